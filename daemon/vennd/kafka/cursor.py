"""A place in one partition, and every way in which the log can turn out to have changed."""

import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from vennd.kafka import batches
from vennd.kafka.chunk import Chunk, Origin, Position, Record, Refusal
from vennd.kafka.cluster import Partition
from vennd.store import Gap

_PAUSE = 0.25  # seconds before a partition that failed is tried again


class Bounds(NamedTuple):
    start: int
    end: int
    first_time: float | None  # of the record at `start`


class Rules(NamedTuple):
    """`sketches` topics are written by workers, so their offsets and times can be relied on."""

    largest: int  # bytes of a record
    sketches: bool


class Cursor:
    """Puts what it finds in `chunk`, which it shares with the other partitions' cursors."""

    def __init__(
        self, partition: Partition, position: Position, fresh: bool, rules: Rules, chunk: Chunk
    ) -> None:
        self.partition, self._rules, self._chunk = partition, rules, chunk
        self._offset, self.topic_id, self._crc = position
        self.needs_bounds = self._fresh = fresh
        self.trouble: str | None = None
        self.ready_at = 0.0
        self._end = 0
        self._verified = False
        self._suspect: int | None = None

    @property
    def position(self) -> Position:
        return Position(self._offset, self.topic_id, self._crc)

    @property
    def fetch_offset(self) -> int:
        """After any break the last batch is fetched again, to see that it is still there."""
        return self._offset if self._verified or self._crc is None else self._offset - 1

    def fail(self, trouble: str) -> None:
        self.trouble, self._verified = trouble, False
        self.ready_at = time.monotonic() + _PAUSE

    def restart(self, topic_id: str) -> None:
        """Goes to the first record of a topic that has replaced the one being read."""
        self.topic_id = topic_id
        if not self._fresh:
            self._move(0)

    def settle(self, bounds: Bounds) -> None:
        """Finds a place to read from, when there is none or the broker refused it."""
        until = (self._rules.sketches and bounds.first_time) or time.time()
        if self._fresh:
            self._move(bounds.start)
            self._chunk.origins.append(Origin(self.partition, self.position, until))
        elif self._offset < bounds.start:
            lost = f"offsets {self._offset} to {bounds.start - 1}"
            self._lose(f"Kafka deleted {lost} before they were read", until)
            self._move(bounds.start)
        elif self._offset == bounds.start:
            self._move(bounds.start)
        elif self._offset > bounds.end:
            self._lose(f"the log was read up to {self._offset}, but now ends at {bounds.end}")
            self._move(bounds.start)
        self.needs_bounds = self._fresh = False

    def unpack(self, data: bytes, end: int, aborted: Sequence[tuple[int, int]]) -> Iterator[None]:
        """Takes the committed records of a fetch. Yields when the chunk should be handed on.

        `aborted` has the producer and first offset of each aborted transaction in `data`.
        """
        self.trouble = None
        self._chunk.ends[self.partition] = self._end = end
        before = self.position
        for _ in self._unpack(data, _Aborts(aborted)):
            self._chunk.positions[self.partition] = self.position
            yield
        if self.position != before:
            self._chunk.positions[self.partition] = self.position

    def _unpack(self, data: bytes, aborts: "_Aborts") -> Iterator[None]:
        chunk = self._chunk
        for batch in (rest := batches.split(data)):
            header = batches.header(batch)
            if header is None:
                self._pass_damaged(batch, next(rest, None))
                return
            first, end, attributes = header.base_offset, header.next_offset, header.attributes
            if not self._verified and not self._verify(batch, header):
                return
            hidden = attributes & (batches.TRANSACTIONAL | batches.CONTROL) and aborts.hide(header)
            if end <= self._offset:
                continue
            if self._rules.sketches and (first > self._offset or batches.compacted(batch)):
                self._lose("compaction has removed deltas", next_minute(time.time()))
            if not hidden:
                yield from self._take(batch, attributes, first)
            self._offset, self._crc = end, header.crc
            if chunk.size >= chunk.budget:
                yield

    def _take(self, batch: bytes, attributes: int, first: int) -> Iterator[None]:
        chunk, largest = self._chunk, self._rules.largest
        skip_before = self._offset if first < self._offset else None
        try:
            if not attributes & batches.CODEC and len(batch) <= batches.SMALL:
                chunk.add(self.partition, batch, skip_before)
                return
            for piece in batches.pieces(batch, largest):
                if piece is None or chunk.size >= chunk.budget:
                    yield
                if isinstance(piece, bytes):
                    chunk.add(self.partition, piece, skip_before)
                elif piece and piece.offset >= self._offset:
                    detail = f"the record has {piece.size} bytes, more than limits.message_size"
                    record = Record(self.partition, piece.offset)
                    chunk.refusals.append(Refusal(record, "too_large", detail))
        except ValueError as error:
            self._lose(f"the batch at offset {first} cannot be read to its end: {error}")

    def _verify(self, batch: bytes, header: Any) -> bool:
        """Whether the log is still the one that was read. If not, it is read again."""
        self._verified = True
        comparable = self._crc is not None and header.base_offset < self._offset
        if not comparable or header.crc == self._crc or batches.compacted(batch):
            return True
        self._lose(f"the records before offset {self._offset} are not those that were read")
        self._move(0)
        return False

    def _pass_damaged(self, batch: bytes, following: bytes | None) -> None:
        """Fetches it once more, in case it was damaged on the way, and then goes on without it."""
        if self._suspect != self._offset:
            self._suspect = self._offset
        elif self.fetch_offset < self._offset and batches.first_offset(batch) < self._offset:
            self._move(self._offset)  # it was read before it was damaged
            self._suspect = None
        else:
            # Its header may be what is damaged, so the next batch's word comes first.
            end = batches.first_offset(following) if following else batches.claimed_end(batch)
            end = max(min(end, self._end), self._offset + 1)
            self._lose(f"the batch of offsets {self._offset} to {end - 1} fails its checksum")
            self._move(end)

    def _move(self, offset: int) -> None:
        self._offset, self._crc = offset, None
        self._chunk.positions[self.partition] = self.position

    def _lose(self, detail: str, until: float | None = None) -> None:
        self._chunk.gaps.append(Gap(str(self.partition), detail, until or time.time()))


def next_minute(instant: float) -> float:
    """An `until` that a run of like gaps shares, so that it is reported once a minute."""
    return (instant // 60 + 1) * 60


class _Aborts:
    """Which batches of one fetch a read_committed reader must not see."""

    def __init__(self, aborted: Sequence[tuple[int, int]]) -> None:
        self._ahead = sorted(((first, producer) for producer, first in aborted), reverse=True)
        self._open: set[int] = set()

    def hide(self, header: Any) -> bool:
        while self._ahead and self._ahead[-1][0] < header.next_offset:
            self._open.add(self._ahead.pop()[1])
        if header.attributes & batches.CONTROL:
            self._open.discard(header.producer_id)
            return True
        return header.producer_id in self._open
