"""An offset in one partition, and every way in which the log can turn out to have changed.

An offset means nothing once the log has lost its tail and grown again, so a cursor checks its
offset whenever that may have happened unseen: at the start, after a failure, and after an
election. There are two checks, since neither is always possible:

1. If the last record read is from an earlier leader epoch, the leader is asked where that epoch
   ends (see `epochs`). This works even if the record has been deleted or compacted away.
2. The last record is fetched again and compared with its fingerprint. This works without epochs.

If either fails, the partition is read again from its start, which is harmless.
"""

import logging
import time
from collections.abc import Generator, Iterator, Sequence
from typing import Any, NamedTuple

from vennd.sources.kafka.client.cluster import Partition
from vennd.sources.kafka.client.metadata import NO_EPOCH
from vennd.sources.kafka.client.records import batches, legacy
from vennd.sources.kafka.client.records.batches import find_record, fingerprint
from vennd.sources.kafka.client.records.chunk import (
    Chunk,
    EndOffsets,
    FreshStart,
    Position,
    Record,
    Refusal,
)
from vennd.store import Gap

log = logging.getLogger(__name__)

_PAUSE = 0.25  # seconds before a partition that failed is tried again
_DEPOSED_LEADER_WAIT = 30.0


class Bounds(NamedTuple):
    start: int
    end: int
    first_time: float | None  # of the record at `start`


class TopicRules(NamedTuple):
    """`sketches` topics are written by workers, so their offsets and times can be relied on."""

    largest: int  # bytes of a record
    sketches: bool


class Cursor:
    """Puts what it finds in `chunk`, which it shares with the other partitions' cursors."""

    def __init__(
        self, partition: Partition, position: Position, fresh: bool, rules: TopicRules, chunk: Chunk
    ) -> None:
        self.partition, self._rules, self._chunk = partition, rules, chunk
        self._offset, self.topic_id, self._crc, self._fingerprint, self._epoch = position
        self._last_record: Any = None  # Its fingerprint is computed only if a position is wanted.
        self.needs_bounds = self._fresh = fresh
        self.leader_epoch = NO_EPOCH
        self.problem: str | None = None
        self.ready_at = 0.0
        self._end = 0
        self._verified = self._epoch_checked = False
        self._rewinding = self._diverged = False
        self._damaged_offset: int | None = None

    @property
    def position(self) -> Position:
        if self._last_record is not None:
            self._fingerprint, self._last_record = fingerprint(self._last_record), None
        return Position(self._offset, self.topic_id, self._crc, self._fingerprint, self._epoch)

    @property
    def fetch_offset(self) -> int:
        """After any break the last record is fetched again, to see that it is still there."""
        if self._verified or (self.position.fingerprint is None and self._crc is None):
            return self._offset
        return self._offset - 1

    @property
    def epoch_to_check(self) -> int | None:
        """The epoch whose end must be given to `check_epoch` before the next fetch, if any."""
        if self._epoch_checked or self._epoch is None or self._epoch >= self.leader_epoch:
            return None
        return self._epoch

    def follow(self, leader_epoch: int) -> None:
        """Takes note of the partition's current leader epoch."""
        if leader_epoch == self.leader_epoch:
            return
        self.leader_epoch, self.ready_at = leader_epoch, 0.0
        self._verified = self._epoch_checked = False
        if self._epoch is not None and NO_EPOCH < leader_epoch < self._epoch:
            # A deposed leader's log would look truncated, so wait to hear of its successor. Do
            # not wait for ever: a cluster that is restored from a backup has lower epochs too.
            self.problem = f"its leader is of epoch {leader_epoch}, but {self._epoch} has been read"
            self.ready_at = time.monotonic() + _DEPOSED_LEADER_WAIT

    def check_epoch(self, end: int) -> None:
        """`end` is the offset after `epoch_to_check` in the leader's log, if the leader knows."""
        self._epoch_checked = True
        if 0 <= end < self._offset:
            self._rewind(diverged=True)

    def fail(self, problem: str) -> None:
        self.problem, self._verified = problem, False
        self.ready_at = time.monotonic() + _PAUSE

    def restart(self, topic_id: str) -> None:
        """Goes to the first record of a topic that has replaced the one being read."""
        self.topic_id = topic_id
        self._rewinding = self._diverged = False
        if not self._fresh:
            self._move(0)

    def apply_bounds(self, bounds: Bounds) -> None:
        """Finds a place to read from, when there is none or the broker refused it."""
        until = (self._rules.sketches and bounds.first_time) or time.time()
        if self._fresh:
            self._move(bounds.start)
            self._chunk.fresh_starts.append(FreshStart(self.partition, self.position, until))
        elif self._offset < bounds.start:
            lost = f"offsets {self._offset} to {bounds.start - 1}"
            self._report_gap(f"Kafka deleted {lost} before they were read", until)
            self._move(bounds.start)
        elif self._offset > bounds.end:
            self._report_gap(f"the log was read up to {self._offset}, but now ends at {bounds.end}")
            self._move(bounds.start)
        elif self._diverged:
            self._report_gap(
                f"the records before offset {self._offset} are not those that were read"
            )
            self._move(bounds.start)
        elif self._rewinding or self._offset == bounds.start:
            self._move(bounds.start)
        self.needs_bounds = self._fresh = self._rewinding = self._diverged = False

    def unpack(
        self, data: bytes, ends: EndOffsets, aborted: Sequence[tuple[int, int]]
    ) -> Iterator[None]:
        """Takes the committed records of a fetch. Yields when the chunk should be handed on.

        `aborted` has the producer and first offset of each aborted transaction in `data`.
        """
        self.problem = None
        self._chunk.ends[self.partition], self._end = ends, ends.stable
        before = self.position
        for _ in self._unpack(data, _AbortFilter(aborted)):
            self._chunk.positions[self.partition] = self.position
            yield
        if self.position != before:
            self._chunk.positions[self.partition] = self.position

    def _unpack(self, data: bytes, aborts: "_AbortFilter") -> Iterator[None]:
        chunk = self._chunk
        for batch in (rest := batches.split(data)):
            header = batches.header(batch)
            if header is None and (header := legacy.header(batch)) is None:
                self._skip_damaged(batch, next(rest, None))
                return
            first, end, attributes = header.base_offset, header.next_offset, header.attributes
            if not self._verified and end >= self._offset:
                yield from self._verify(batch, header)
                if self._rewinding:
                    return
            hidden = attributes & (batches.TRANSACTIONAL | batches.CONTROL) and aborts.hide(header)
            if end <= self._offset:
                continue
            if self._rules.sketches and (first > self._offset or batches.compacted(batch)):
                self._report_gap("compaction has removed deltas", next_minute(time.time()))
            last = None
            if not hidden:
                last = yield from self._take(batch, header)
            elif attributes & batches.CONTROL:
                last = yield from find_record(self._pieces(batch, header), end - 1)
            self._offset = end
            self._remember(batch, last)
            if chunk.size >= chunk.budget:
                yield

    def _take(self, batch: bytes, header: Any) -> Generator[None, None, Any]:
        """Returns the last record that it took, if any."""
        chunk, first, last = self._chunk, header.base_offset, None
        skip_before = self._offset if first < self._offset else None
        compressed = header.attributes & batches.CODEC
        try:
            if header.magic == 2 and not compressed and len(batch) <= batches.SMALL:
                return chunk.add(self.partition, batch, skip_before)
            for piece in self._pieces(batch, header):
                if piece is None or chunk.size >= chunk.budget:
                    yield
                if isinstance(piece, bytes):
                    last = chunk.add(self.partition, piece, skip_before)
                elif piece and piece.offset >= self._offset:
                    detail = f"the record has {piece.size} bytes, more than limits.message_size"
                    record = Record(self.partition, piece.offset)
                    chunk.refusals.append(Refusal(record, "too_large", detail))
        except ValueError as error:
            at = first or self._offset
            self._report_gap(f"the batch at offset {at} cannot be read to its end: {error}")
        return last

    def _pieces(self, batch: bytes, header: Any) -> Iterator[bytes | batches.Oversized | None]:
        cut = batches.pieces if header.magic == 2 else legacy.pieces
        return cut(batch, self._rules.largest)

    def _remember(self, batch: bytes, last: Any) -> None:
        """Keeps the epoch of the batch just read, and `last` if that is its final record."""
        self._crc = self._fingerprint = None
        self._last_record = last if last is not None and last.offset == self._offset - 1 else None
        self._epoch = batches.leader_epoch(batch)

    def _verify(self, batch: bytes, header: Any) -> Iterator[None]:
        """Rewinds unless the log is still the one that was read, or there is no way to tell."""
        if self.fetch_offset < self._offset and header.base_offset < self._offset:
            expected = self.position.fingerprint
            found = yield from find_record(self._pieces(batch, header), self._offset - 1)
            if expected is not None:
                if found is not None and fingerprint(found) != expected:
                    self._rewind(diverged=True)
            elif header.crc == self._crc or batches.compacted(batch):
                self._remember(batch, found)
            else:
                # A batch's checksum also changes when a service rebuilds it, so this is no
                # evidence of a loss. Reading again makes sure of every record that Kafka has.
                log.info("reading %s again, as its stored offset cannot be checked", self.partition)
                self._rewind(diverged=False)
        self._verified = True

    def _rewind(self, diverged: bool) -> None:
        """Has `apply_bounds` go to the log's start, and record a gap if the log has `diverged`.

        The position stays until then. At offset 0, records that were deleted long ago would
        look lost.
        """
        self.needs_bounds = self._rewinding = True
        self._diverged = diverged
        self._chunk.ends.pop(self.partition, None)

    def _skip_damaged(self, batch: bytes, following: bytes | None) -> None:
        """Fetches it once more, in case it was damaged on the way, and then goes on without it."""
        if self._damaged_offset != self._offset:
            self._damaged_offset = self._offset
        elif self.fetch_offset < self._offset and batches.first_offset(batch) < self._offset:
            self._move(self._offset)  # it was read before it was damaged
            self._damaged_offset = None
        else:
            # Its header may be what is damaged, so the next batch's word comes first.
            # A compressed message of an older format gives its last offset, not its first.
            end = batches.claimed_end(batch)
            if following and not legacy.is_legacy(following):
                end = batches.first_offset(following)
            end = max(min(end, self._end), self._offset + 1)
            self._report_gap(f"the batch of offsets {self._offset} to {end - 1} fails its checksum")
            self._move(end)

    def _move(self, offset: int) -> None:
        self._offset = offset
        self._crc = self._fingerprint = self._epoch = self._last_record = None
        self._chunk.positions[self.partition] = self.position

    def _report_gap(self, detail: str, until: float | None = None) -> None:
        self._chunk.gaps.append(Gap(str(self.partition), detail, until or time.time()))


def next_minute(instant: float) -> float:
    """An `until` that a run of like gaps shares, so that it is reported once a minute."""
    return (instant // 60 + 1) * 60


class _AbortFilter:
    """Which batches of one fetch a read_committed fetcher must not see."""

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
