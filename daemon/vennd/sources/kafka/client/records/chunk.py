"""What one `Fetcher.read` returns: records, the positions after them, and what was unreadable."""

import copy
from bisect import bisect_right
from collections.abc import Container, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from aiokafka.errors import CorruptRecordException
from aiokafka.record.default_records import DefaultRecordBatch
from numpy.typing import NDArray

from vennd.events import Envelopes
from vennd.sources.kafka.client.cluster import Partition
from vennd.sources.kafka.client.records import batches
from vennd.store import Gap


class Position(NamedTuple):
    """The next offset to read, with the evidence that a cursor needs to notice a changed log.

    The fields are stored in this order, so new ones go at the end, with defaults.
    """

    offset: int
    topic_id: str
    crc: int | None = None  # of the previous batch; older positions have this and not the next two
    fingerprint: int | None = None  # of the previous record
    epoch: int | None = None  # the leader epoch in which that record was written


class EndOffsets(NamedTuple):
    """A partition's last stable offset and high watermark.

    The records between them cannot be read until an open transaction ends.
    """

    stable: int
    high: int


class Record(NamedTuple):
    partition: Partition
    offset: int
    key: bytes | None = None
    value: bytes | None = None
    headers: Sequence[tuple[str, bytes | None]] = ()

    @property
    def location(self) -> str:
        return f"{self.partition} offset {self.offset}"


class Refusal(NamedTuple):
    """A record of which some or all events were rejected."""

    record: Record
    reason: str
    detail: str


class FreshStart(NamedTuple):
    """Where reading began in a partition that had no position.

    Any earlier records, which Kafka has deleted, were written before the time `until`.
    """

    partition: Partition
    position: Position
    until: float


class Chunk:
    """The values and timestamps of about `budget` bytes of records, from any partitions.

    It keeps no object for a record, since the garbage collector's work on them would multiply the
    cost by five. For the few that are rejected, `record` parses the batch again.
    """

    def __init__(self, budget: int = 0) -> None:
        self.budget = budget
        self.size = 0
        self.cost = 0.0  # processor seconds spent in unpacking it
        self.values: list[bytes | None] = []
        self.refusals: list[Refusal] = []
        self.gaps: list[Gap] = []
        self.fresh_starts: list[FreshStart] = []
        self.positions: dict[Partition, Position] = {}
        self.ends: dict[Partition, EndOffsets] = {}
        self._times: list[int | None] = []
        self._batches: list[bytes] = []
        self._batch_ends: list[int] = []
        self._batch_partitions: list[Partition] = []
        self._opened: tuple[int, list[Any]] = (-1, [])

    def take(self) -> "Chunk":
        """Moves the contents to a new chunk. The cursors go on adding to this one."""
        taken = copy.copy(self)
        vars(self).update(vars(Chunk(self.budget)))
        return taken

    def add(self, partition: Partition, batch: bytes, skip_before: int | None) -> Any | None:
        """Takes the records of an uncompressed batch. Returns the last one taken, if any."""
        values, times, first = self.values, self._times, len(self.values)
        record = None
        try:
            records = DefaultRecordBatch(batch)
            if skip_before is not None:
                records = [record for record in records if record.offset >= skip_before]
            for record in records:
                values.append(record.value)
                times.append(record.timestamp)
        except (CorruptRecordException, ValueError):
            del values[first:], times[first:]
            return self._add_singly(partition, batch, skip_before)
        self.size += len(batch)
        self._batches.append(batch)
        self._batch_ends.append(len(values))
        self._batch_partitions.append(partition)
        return record

    def times(self) -> NDArray[np.int64]:
        """Each record's time in milliseconds since the epoch, or -1."""
        try:
            return np.fromiter(self._times, np.int64, len(self._times))
        except TypeError:
            return np.array([-1 if time is None else time for time in self._times], np.int64)

    def envelopes(self, parts: Container[str]) -> Envelopes | None:
        """Each record's "topic", "key" or "headers", for those among `parts`.

        Keys and headers are found by parsing the batches again, so they cost nothing unless used.
        """
        topics: list[str] = []
        keys: list[bytes | None] = []
        headers: list[Sequence[tuple[str, bytes | None]]] = []
        spans = pairwise([0, *self._batch_ends])
        for batch, where, (start, end) in zip(
            self._batches, self._batch_partitions, spans, strict=True
        ):
            if "topic" in parts:
                topics += [where.topic] * (end - start)
            if end > start and ("key" in parts or "headers" in parts):
                records = list(DefaultRecordBatch(batch))[start - end :]  # those not skipped
                keys += [record.key for record in records] if "key" in parts else []
                headers += [record.headers for record in records] if "headers" in parts else []
        if not (topics or keys or headers):
            return None
        return Envelopes(topics or None, keys or None, headers or None)

    def mentions(self, text: bytes) -> bool:
        """Whether these bytes occur anywhere in the records, which is quick to rule out."""
        return any(text in batch for batch in self._batches)

    def partition(self, index: int) -> Partition:
        return self._batch_partitions[bisect_right(self._batch_ends, index)]

    def record(self, index: int) -> Record:
        """The whole record that `values[index]` came from."""
        number = bisect_right(self._batch_ends, index)
        if self._opened[0] != number:
            self._opened = number, list(DefaultRecordBatch(self._batches[number]))
        found = self._opened[1][index - self._batch_ends[number]]
        return Record(self.partition(index), found.offset, found.key, found.value, found.headers)

    def _add_singly(self, partition: Partition, batch: bytes, skip_before: int | None) -> Any:
        """Adds records one by one, so that a malformed one is refused without its neighbours."""
        last = None
        for single in batches.singly(batch):
            try:
                list(DefaultRecordBatch(single))
            except (CorruptRecordException, ValueError) as error:
                record = Record(partition, batches.record_offset(single))
                if skip_before is None or record.offset >= skip_before:
                    detail = f"the Kafka record is malformed: {error}"
                    self.refusals.append(Refusal(record, "bad_message", detail))
            else:
                last = self.add(partition, single, skip_before)
        return last
