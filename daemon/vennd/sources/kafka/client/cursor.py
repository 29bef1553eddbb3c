"""Following one partition: its position, and noticing that its log has changed.

An offset means nothing once the log has lost its tail and grown again. So a cursor checks its
position whenever that may have happened unseen: at the start, after a failure, and after an
election. There are two checks, since neither is always possible:

1. If the last record read is from an earlier leader epoch, the leader is asked where that epoch
   ends (see `epochs`). This works even if the record has been deleted or compacted away.
2. The last record is fetched again and compared with its fingerprint. This works without epochs.

If either fails, a gap is reported and the partition is read again from its start.

A cursor does no I/O. The fetcher reads its state, sends the request that the state calls for, and
passes the answer to a method. The cursor is in the first of these states that applies:

    state         shown by                   request                 answer goes to
    paused        `ready_at` is ahead        none
    needs bounds  `needs_bounds`             ListOffsets             `apply_bounds`
    check epoch   `epoch_to_check`           OffsetForLeaderEpoch    `check_epoch`
    check record  `fetch_offset` < offset    Fetch, one record back  `unpack`
    reading       `reading`                  Fetch                   `unpack`

A cursor with a stored position starts with the checks, and one without starts in "needs bounds".
A check that passes, or cannot be made, leads to the next state down. The other transitions are:

- A request fails (`fail`): paused briefly, then "check record".
- The leader epoch changes (`follow`): "check epoch". If the new epoch is lower than that of the
  last record read, the leader may have been deposed, so the cursor is first paused for 30 s.
- A check fails (`_rewind`), or the broker says that the offset is out of range: "needs bounds".
  `apply_bounds` then reports any gap, and moves to the earliest offset if it must.
- The topic is deleted and created again (`restart`): the position becomes offset 0.
"""

import logging
import time
from collections.abc import Generator, Iterator, Sequence
from typing import Any, NamedTuple

from vennd.sources.kafka.client.cluster import Partition
from vennd.sources.kafka.client.metadata import NO_EPOCH
from vennd.sources.kafka.client.records import batches, legacy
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
    """A partition's earliest offset, and the offset after its last record."""

    start: int
    end: int
    first_time: float | None  # the timestamp of the record at `start`, in seconds


class TopicRules(NamedTuple):
    """How to read a topic.

    A topic of `sketches` is written only by workers. Its timestamps can be trusted, and an offset
    that is missing from it is a lost delta.
    """

    largest: int  # Records of more bytes than this are refused.
    sketches: bool


class Cursor:
    """Adds records, positions and gaps to `chunk`, which all of a fetcher's cursors share.

    `fresh` means that no position was stored, so reading starts at the earliest offset.
    """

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
        self._end = 0  # the last stable offset, as of the last fetch
        self._verified = self._epoch_checked = False
        self._rewinding = self._diverged = False
        self._damaged_offset: int | None = None  # where a batch last failed its checksum

    @property
    def position(self) -> Position:
        if self._last_record is not None:
            self._fingerprint, self._last_record = batches.fingerprint(self._last_record), None
        return Position(self._offset, self.topic_id, self._crc, self._fingerprint, self._epoch)

    @property
    def fetch_offset(self) -> int:
        """The offset to fetch from. Until the last record read is verified, it is that record's."""
        if self._verified or (self.position.fingerprint is None and self._crc is None):
            return self._offset
        return self._offset - 1

    @property
    def epoch_to_check(self) -> int | None:
        """The epoch whose end must be given to `check_epoch` before the next fetch, if any."""
        if self._epoch_checked or self._epoch is None or self._epoch >= self.leader_epoch:
            return None
        return self._epoch

    @property
    def reading(self) -> bool:
        """Whether it has its bounds and no check is due, so that it only needs more records."""
        checked = self.epoch_to_check is None and self.fetch_offset == self._offset
        return checked and not self.needs_bounds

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
        """`end` is the offset after `epoch_to_check` in the leader's log, or -1 if unknown."""
        self._epoch_checked = True
        if 0 <= end < self._offset:
            self._rewind(diverged=True)

    def fail(self, problem: str) -> None:
        """Pauses after a failed request. The log may change meanwhile, so it is verified again."""
        self.problem, self._verified = problem, False
        self.ready_at = time.monotonic() + _PAUSE

    def restart(self, topic_id: str) -> None:
        """Goes to the first record of a topic that has replaced the one being read."""
        self.topic_id = topic_id
        self._rewinding = self._diverged = False
        if not self._fresh:
            self._move(0)

    def apply_bounds(self, bounds: Bounds) -> None:
        """Moves to the earliest offset if the position is missing or invalid, and reports a gap.

        There is no gap at a fresh start, or when the position was only impossible to check.
        """
        until = (self._rules.sketches and bounds.first_time) or time.time()
        if self._fresh:
            self._move(bounds.start)
            self._chunk.fresh_starts.append(FreshStart(self.partition, self.position, until))
        elif self._offset < bounds.start:
            lost = f"offsets {self._offset} to {bounds.start - 1}"
            self._add_gap(f"Kafka deleted {lost} before they were read", until)
            self._move(bounds.start)
        elif self._offset > bounds.end:
            self._add_gap(f"the log was read up to {self._offset}, but now ends at {bounds.end}")
            self._move(bounds.start)
        elif self._diverged:
            self._add_gap(f"the records before offset {self._offset} are not those that were read")
            self._move(bounds.start)
        elif self._rewinding or self._offset == bounds.start:
            self._move(bounds.start)
        self.needs_bounds = self._fresh = self._rewinding = self._diverged = False

    def unpack(
        self, data: bytes, ends: EndOffsets, aborted: Sequence[tuple[int, int]]
    ) -> Iterator[None]:
        """Adds the committed records of a fetch to the chunk.

        It yields when the chunk is full, and during long work, so that the fetcher can return the
        chunk. `aborted` has the producer id and first offset of each aborted transaction in `data`.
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
                self._add_gap("compaction has removed deltas", next_minute(time.time()))
            last = None
            if not hidden:
                last = yield from self._take(batch, header)
            elif attributes & batches.CONTROL:
                last = yield from batches.find_record(self._pieces(batch, header), end - 1)
            self._offset = end
            self._remember(batch, last)
            if chunk.size >= chunk.budget:
                yield

    def _take(self, batch: bytes, header: Any) -> Generator[None, None, Any]:
        """Adds a batch's records from the position on. Returns the last one added, if any."""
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
            self._add_gap(f"the batch at offset {at} cannot be read to its end: {error}")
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
        """Compares the last record read with its copy in `batch`, and rewinds if they differ."""
        if self.fetch_offset < self._offset and header.base_offset < self._offset:
            expected = self.position.fingerprint
            found = yield from batches.find_record(self._pieces(batch, header), self._offset - 1)
            if expected is not None:
                if found is not None and batches.fingerprint(found) != expected:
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
        """Makes `apply_bounds` go to the log's start, and report a gap if the log has `diverged`.

        The position stays until then. If it were set to 0, records that were deleted long ago would
        be reported as lost.
        """
        self.needs_bounds = self._rewinding = True
        self._diverged = diverged
        self._chunk.ends.pop(self.partition, None)

    def _skip_damaged(self, batch: bytes, following: bytes | None) -> None:
        """Skips a batch that has failed its checksum twice, and reports a gap.

        After the first failure it is fetched again, in case it was damaged in transit.
        """
        if self._damaged_offset != self._offset:
            self._damaged_offset = self._offset
        elif self.fetch_offset < self._offset and batches.first_offset(batch) < self._offset:
            self._move(self._offset)  # it was read before it was damaged
            self._damaged_offset = None
        else:
            # Its header may be what is damaged, so prefer the first offset of the next batch.
            # A compressed message of an older format gives its last offset, not its first.
            end = batches.claimed_end(batch)
            if following and not legacy.is_legacy(following):
                end = batches.first_offset(following)
            end = max(min(end, self._end), self._offset + 1)
            self._add_gap(f"the batch of offsets {self._offset} to {end - 1} fails its checksum")
            self._move(end)

    def _move(self, offset: int) -> None:
        """Jumps to an offset, and forgets the last record read."""
        self._offset = offset
        self._crc = self._fingerprint = self._epoch = self._last_record = None
        self._chunk.positions[self.partition] = self.position

    def _add_gap(self, detail: str, until: float | None = None) -> None:
        self._chunk.gaps.append(Gap(str(self.partition), detail, until or time.time()))


def next_minute(instant: float) -> float:
    """Rounds up. Equal gaps are deduplicated, so a recurring one is reported once a minute."""
    return (instant // 60 + 1) * 60


class _AbortFilter:
    """Hides the control batches and aborted batches of one fetch. Ask it about them in order."""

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
