"""A source's positions, lag and problems, as `status`, the metrics and the log report them."""

import logging
import time
from collections import deque
from collections.abc import Collection
from typing import Any

from vennd.config.kafka import KafkaConfig
from vennd.sources.interface import CURRENT_FOR
from vennd.sources.kafka.client.cluster import Partition
from vennd.sources.kafka.client.records.chunk import Chunk, EndOffsets, Position

log = logging.getLogger(__name__)

_LOG_INTERVAL = 60.0
_WATERMARK_INTERVAL = 1.0


class Progress:
    """`positions` advance only past records that have been applied.

    `up` says whether every partition can be read, and `problem` says what is wrong, if anything.
    """

    def __init__(self, settings: KafkaConfig) -> None:
        self._topics = ", ".join(settings.topics)
        self._name = f"Kafka at {settings.servers} ({self._topics})"
        self.up = False
        self.problem: str | None = "not connected yet"
        self.partitions: Collection[Partition] = ()
        self.positions: dict[Partition, Position] = {}
        self._ends: dict[Partition, EndOffsets] = {}
        self._caught_up: float | None = None  # when Kafka last had nothing that is still unread
        self._resumed = time.monotonic()
        # Busy transactional producers always have a transaction open, so the present high
        # watermarks are never reached. Instead, each recent time at which only open transactions
        # were left unread is kept with its high watermarks. Once those are reached, the source
        # counts as having caught up at that time.
        self._watermarks: deque[tuple[float, dict[Partition, int]]] = deque(
            maxlen=int(CURRENT_FOR / _WATERMARK_INTERVAL)
        )
        self._logged: dict[str, float] = {}
        self._warned = False

    @property
    def current(self) -> bool:
        """Whether, at some time in the last 30 s, the source had read all that Kafka had."""
        return self._caught_up is not None and time.monotonic() - self._caught_up < CURRENT_FOR

    def lag(self, partition: Partition) -> int | None:
        """The records left to read as of the last fetch, including those that are held back."""
        if partition not in self._ends or partition not in self.positions:
            return None
        return max(self._ends[partition].high - self.positions[partition].offset, 0)

    def held_back(self) -> dict[Partition, int]:
        """The number of records behind an open transaction, in the partitions that have any."""
        ends = ((p, self._ends[p]) for p in self.partitions if p in self._ends)
        return {p: end.high - end.stable for p, end in ends if end.high > end.stable}

    def lasting_transaction(self) -> str | None:
        """The problem to report, if an open transaction has kept the source from being current."""
        if self.current or time.monotonic() - self._resumed < CURRENT_FOR:
            return None
        for partition in sorted(self.held_back()):
            if self._read_to(partition, offset := self._ends[partition].stable):
                return (
                    f"an open transaction holds back {partition} from offset {offset}, until its "
                    "producer ends it or it times out"
                )
        return None

    def total_lag(self) -> int | None:
        lags = [self.lag(partition) for partition in self.partitions]
        known = [lag for lag in lags if lag is not None]
        return sum(known) if known or (self.up and not lags) else None

    def caveat(self) -> str | None:
        """The warning for answers, if any. It names no broker, as answers also go out by HTTP."""
        if self.current:
            return None
        lag, held = self.total_lag(), sum(self.held_back().values())
        if not (lag and self.up):
            why = "it is not being read"
        elif held >= lag:
            why = f"an open transaction holds back {held} records"
        else:
            why = f"{lag} records are still to be read"
        return f"events in {self._topics} may be missing, as {why}; see `vennd status`"

    def resume(self, positions: dict[Partition, Position]) -> None:
        """Starts again from these positions, and forgets the end offsets that were known."""
        self.positions, self._ends, self._resumed = positions, {}, time.monotonic()
        self._watermarks.clear()

    def advance(self, chunk: Chunk) -> None:
        """Takes the positions of a chunk that has been applied, and notes if it has caught up."""
        self.positions.update(chunk.positions)
        self._ends.update(chunk.ends)
        fetched = chunk.ends or chunk.positions  # a large fetch gives its ends before its records
        if not (self.up and fetched):
            return
        now, waiting, ends = time.monotonic(), self._watermarks, self._ends
        while waiting and all(self._read_to(*each) for each in waiting[0][1].items()):
            self._caught_up = waiting.popleft()[0]
        if not all(p in ends and self._read_to(p, ends[p].stable) for p in self.partitions):
            return
        if not (held := self.held_back()):
            self._caught_up = now
            waiting.clear()
        elif not waiting or now - waiting[-1][0] >= _WATERMARK_INTERVAL:
            waiting.append((now, {partition: ends[partition].high for partition in held}))

    def _read_to(self, partition: Partition, offset: int) -> bool:
        return partition in self.positions and self.positions[partition].offset >= offset

    def report(self, up: bool, problem: str | None) -> None:
        self.up, self.problem = up, problem
        if problem:
            self._warned |= self.warn(problem)
        elif self._warned:
            self._warned = False
            log.info("%s: reading again", self._name)

    def warn(self, problem: str) -> bool:
        """Logs a problem unless it was logged in the last minute. Returns whether it did."""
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
            "held_back": sum(self.held_back().values()),
            "partitions": [
                {"topic": p.topic, "partition": p.number, "offset": offsets.get(p), "lag": lag}
                for p in sorted(self.partitions)
                for lag in [self.lag(p)]
            ],
        }
