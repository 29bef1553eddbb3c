"""Standing queries, answered on an interval and kept for scrapes to read (docs/metrics.md)."""

import asyncio
import heapq
import logging
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from vennd.config import Config
from vennd.errors import ConfigError, QueryError, VenndError
from vennd.query.syntax.parser import parse
from vennd.service.labels import Labels, labels_of
from vennd.service.query_pool import QueryParams
from vennd.service.state import Service

log = logging.getLogger(__name__)

Row = dict[str, Any]

# Each metric's name, its field in an answer, the value that stands for null, and its help text.
_FIGURES = (
    ("vennd_watch", "estimate", math.nan, "A standing query's estimate."),
    ("vennd_watch_lower", "lower", -math.inf, "The lower end of its 95% interval."),
    ("vennd_watch_upper", "upper", math.inf, "The upper end of its 95% interval."),
    ("vennd_watch_partial", "partial", 0, "1 if its row's span has not ended."),
)


def check(config: Config) -> None:
    """Raises ConfigError for a watch that does not parse, or that cannot be a metric."""
    for name, text in config.watch.items():
        _check(name, text, config)


def _check(name: str, text: str, config: Config) -> None:
    if not name.strip():
        raise ConfigError('watch: give each query a name, as in everyone = "count(*)"')
    try:
        query = parse(text, config.limits)
    except QueryError as error:
        place = "" if error.position is None else f" at character {error.position + 1}"
        raise ConfigError(f"watch.{name}{place}: {error.message}") from None
    if query.explain or query.measure.name == "sample":
        raise ConfigError(f"watch.{name}: explain and sample give no number to export: use count")
    if query.by and query.by.kind == "key" and not config.console.show_keys:
        raise ConfigError(
            f"watch.{name}: by key or cidr would show sampled keys to all who can read /metrics: "
            "group by an attribute, or start the daemon with show_keys = true under [console]"
        )


@dataclass
class _Watch:
    name: str
    text: str
    rows: dict[Labels, Row] = field(default_factory=dict)
    omitted: int = 0
    warnings: frozenset[str] = frozenset()
    error: str | None = None
    last_success: float = 0

    def succeed(self, result: Row, max_rows: int) -> None:
        rows = [row for row in result.get("rows", [result]) if row["estimate"] is not None]
        largest = heapq.nlargest(max_rows, rows, key=lambda row: row["estimate"])
        self.rows = dict(zip(labels_of(largest), largest, strict=True))
        self.omitted = len(rows) - len(self.rows)
        parts = (result, *self.rows.values())
        warnings = frozenset(text for part in parts for text in part["warnings"])
        if self.error:
            log.info("watch %s works again", self.name)
        if warnings and not self.warnings:
            log.warning("watch %s: %s", self.name, min(warnings))
        self.warnings, self.error, self.last_success = warnings, None, time.time()

    def fail(self, error: str) -> None:
        self.rows, self.omitted, self.warnings, self.error = {}, 0, frozenset(), error


class Watches(Collector):
    """For the event loop's thread only, so that a scrape sees each answer whole."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._watches: dict[str, _Watch] = {}
        self._reloaded = asyncio.Event()
        self.reload(service.config)
        service.registry.register(self)

    async def run(self) -> None:
        """Evaluates the watches until it is cancelled."""
        while True:
            self._reloaded.clear()
            rounds = asyncio.create_task(self._rounds())
            try:
                await self._reloaded.wait()
            finally:
                rounds.cancel()

    def reload(self, config: Config) -> None:
        """Takes another configuration's watches, or raises ConfigError and changes nothing."""
        check(config)
        for name, text in config.watch.items():  # also under the settings that need a restart
            _check(name, text, self._service.config)
        unchanged = {n: w for n, w in self._watches.items() if config.watch.get(n) == w.text}
        self._watches = {n: unchanged.get(n) or _Watch(n, q) for n, q in config.watch.items()}
        self._settings = config.watching
        self._reloaded.set()

    async def _rounds(self) -> None:
        """Runs one query at a time and sleeps between rounds, so as not to crowd out users."""
        while True:
            for watch in self._watches.values():
                await self._evaluate(watch)
            await asyncio.sleep(self._settings.interval)

    async def _evaluate(self, watch: _Watch) -> None:
        try:
            result = await self._service.storage().queries.query(QueryParams(watch.text))
            watch.succeed(result, self._settings.max_rows)
        except VenndError as error:
            if error.message != watch.error:
                log.warning("watch %s failed: %s", watch.name, error.message)
            watch.fail(error.message)
        except Exception as error:
            if repr(error) != watch.error:
                log.exception("watch %s failed", watch.name)
            watch.fail(repr(error))

    def collect(self) -> Iterator[Metric]:
        if self._watches:
            yield from self._figures()
            yield from self._conditions()

    def _figures(self) -> Iterator[Metric]:
        for name, part, null, documentation in _FIGURES:
            family = GaugeMetricFamily(name, documentation)
            for watch in self._watches.values():
                for labels, row in watch.rows.items():
                    value = null if row.get(part) is None else row[part]
                    family.add_sample(name, dict(labels, name=watch.name), value)
            yield family

    def _conditions(self) -> Iterator[Metric]:
        families = [
            GaugeMetricFamily(f"vennd_watch_{name}", documentation, labels=["name"])
            for name, documentation in (
                ("error", "1 if the last evaluation failed."),
                ("warnings", "Warnings that came with the exported rows."),
                ("omitted_rows", "Rows left out to keep within watching.max_rows."),
                ("last_success_timestamp_seconds", "When it was last answered; 0 if never."),
            )
        ]
        for watch in self._watches.values():
            values = (bool(watch.error), len(watch.warnings), watch.omitted, watch.last_success)
            for family, value in zip(families, values, strict=True):
                family.add_metric([watch.name], value)
        yield from families
