"""Logs on standard error, one line a record, as text or JSON."""

import json
import logging
import sys
from datetime import UTC, datetime

from vennd.config.settings import LogConfig
from vennd.text import printable


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, message = record.levelname.lower(), record.getMessage()
        trace = self.formatException(record.exc_info) if record.exc_info else ""
        if self._as_json:
            fields = {"time": time, "level": level, "logger": record.name, "message": message}
            return json.dumps(fields | ({"exception": trace} if trace else {}))
        lines = [f"{time} {level:<7} {message}", *(f"  {line}" for line in trace.splitlines())]
        return "\n".join(map(printable, lines))


def configure(config: LogConfig) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(config.format == "json"))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    set_level(config)


def set_level(config: LogConfig) -> None:
    # Libraries stay at warnings: aiokafka's debug log prints SASL requests, passwords and all.
    logging.getLogger("vennd").setLevel(config.level.upper())
