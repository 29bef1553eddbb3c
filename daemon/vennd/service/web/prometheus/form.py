"""The parameters of a request, which come in its URL, in a posted form, or in both."""

import re
from contextlib import suppress
from datetime import datetime
from urllib.parse import parse_qsl

from vennd.errors import VenndError

_MOST_FIELDS = 100
_LATEST = 2**37  # The year 6325. A time in milliseconds is later than this.
_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800, "y": 31536000}
_TERM = re.compile(r"([0-9]{1,12})(ms|[smhdwy])")


class Form:
    """Ignores the parameters that nothing asks for, as Prometheus does."""

    def __init__(self, *encoded: str | bytes) -> None:
        self._values: dict[str, list[str]] = {}
        try:
            for part in encoded:
                text = part if isinstance(part, str) else part.decode()
                for name, value in parse_qsl(text, errors="strict", max_num_fields=_MOST_FIELDS):
                    self._values.setdefault(name, []).append(value)
        except ValueError:
            message = f"expected at most {_MOST_FIELDS} parameters, URL-encoded from UTF-8"
            raise VenndError(message, code="bad_params") from None

    def all(self, name: str) -> list[str]:
        return self._values.get(name, [])

    def text(self, name: str) -> str:
        if name not in self._values:
            message = f"the parameter {name} is missing: send it in the URL, or post it as a form"
            raise VenndError(message, code="bad_params")
        return self._values[name][0]

    def time(self, name: str, default: float | None = None) -> float:
        """An instant, in seconds since the epoch."""
        if default is not None and name not in self._values:
            return default
        text = self.text(name)
        with suppress(ValueError):
            if 0 <= (seconds := _instant(text)) < _LATEST:
                return seconds
        raise _expected(name, "seconds since 1970, or a time like 2026-07-04T09:00:00Z", text)

    def duration(self, name: str) -> float:
        """A length of time, in seconds."""
        text = self.text(name)
        with suppress(ValueError):
            if 0.001 <= (seconds := _duration(text)) <= 100 * _SECONDS["y"]:
                return seconds
        raise _expected(name, "seconds, or a duration like 1h30m, from 1ms to 100y", text)

    def limit(self) -> int | None:
        """How many items to list at most. 0 is no limit."""
        text = (self.all("limit") or ["0"])[0]
        if not re.fullmatch(r"[0-9]{1,18}", text):
            raise _expected("limit", "a whole number", text)
        return int(text) or None


def _instant(text: str) -> float:
    with suppress(ValueError):
        return float(text)
    moment = datetime.fromisoformat(text)
    if moment.tzinfo is None:
        raise ValueError("it has no offset from UTC")
    return moment.timestamp()


def _duration(text: str) -> float:
    if _TERM.sub("", text):
        return float(text)
    return sum(int(count) * _SECONDS[unit] for count, unit in _TERM.findall(text))


def _expected(name: str, what: str, found: str) -> VenndError:
    return VenndError(f"{name}: expected {what}, found {found!r:.80}", code="bad_params")
