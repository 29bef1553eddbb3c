"""How a source is getting on, for `status`, metrics and the log."""

import logging
import time
from collections.abc import Collection
from typing import Any

from vennd.config.kafka import KafkaConfig
from vennd.kafka.chunk import Chunk, Position
from vennd.kafka.cluster import Partition

log = logging.getLogger(__name__)

_LOG_INTERVAL = 60.0
_PATIENCE = 30.0  # seconds behind Kafka, after which a source is no longer current


class Progress:
    """`positions` covers only records that have been applied."""

    def __init__(self, settings: KafkaConfig) -> None:
        self._topics = ", ".join(settings.topics)
        self._name = f"Kafka at {settings.servers} ({self._topics})"
        self.up = False
        self.problem: str | None = "not connected yet"
        self.partitions: Collection[Partition] = ()
        self.positions: dict[Partition, Position] = {}
        self._ends: dict[Partition, int] = {}
        self._caught_up: float | None = None
        self._logged: dict[str, float] = {}
        self._complained = False

    @property
    def current(self) -> bool:
        """Whether it has lately had everything that Kafka had."""
        return self._caught_up is not None and time.monotonic() - self._caught_up < _PATIENCE

    def lag(self, partition: Partition) -> int | None:
        """As of the last fetch."""
        if partition not in self._ends or partition not in self.positions:
            return None
        return max(self._ends[partition] - self.positions[partition].offset, 0)

    def total_lag(self) -> int | None:
        lags = [self.lag(partition) for partition in self.partitions]
        known = [lag for lag in lags if lag is not None]
        return sum(known) if known or (self.up and not lags) else None

    def caveat(self) -> str | None:
        """Without addresses, since answers also go out over HTTP."""
        if self.current:
            return None
        lag = self.total_lag()
        why = f"{lag} records are still to be read" if lag and self.up else "it is not being read"
        return f"events in {self._topics} may be missing, as {why}; see `vennd status`"

    def resume(self, positions: dict[Partition, Position]) -> None:
        self.positions, self._ends = positions, {}

    def advance(self, chunk: Chunk) -> None:
        self.positions.update(chunk.positions)
        self._ends.update(chunk.ends)
        fetched = chunk.ends or chunk.positions  # a large fetch gives its ends before its records
        if self.up and fetched and all(self.lag(p) == 0 for p in self.partitions):
            self._caught_up = time.monotonic()

    def report(self, up: bool, problem: str | None) -> None:
        self.up, self.problem = up, problem
        if problem:
            self._complained |= self.complain(problem)
        elif self._complained:
            self._complained = False
            log.info("%s: reading again", self._name)

    def complain(self, problem: str) -> bool:
        """Logs a problem, unless it was logged lately."""
        now = time.monotonic()
        self._logged = {text: at for text, at in self._logged.items() if now - at < _LOG_INTERVAL}
        if new := problem not in self._logged:
            self._logged[problem] = now
            log.warning("%s: %s", self._name, problem)
        return new

    def status(self) -> dict[str, Any]:
        offsets = {partition: position.offset for partition, position in self.positions.items()}
        return {
            "up": self.up,
            "problem": self.problem,
            "current": self.current,
            "lag": self.total_lag(),
            "partitions": [
                {"topic": p.topic, "partition": p.number, "offset": offsets.get(p), "lag": lag}
                for p in sorted(self.partitions)
                for lag in [self.lag(p)]
            ],
        }
