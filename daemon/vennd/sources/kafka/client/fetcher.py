"""Fetching partitions from their leaders, with read_committed isolation.

One answer is unpacked at a time, and each broker has at most one other in flight or waiting. So a
slow daemon leaves its backlog in Kafka.

While a broker has a backlog, its next fetch is sent as the unpacking of its last one begins, from
the offsets at which that should leave the cursors. The broker then works while the daemon does. If
a cursor ends up elsewhere, as after a damaged batch, its part of the answer is dropped.
"""

import asyncio
import random
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

from aiokafka.errors import OffsetOutOfRangeError
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.protocol.offset import OffsetRequest

from vennd.sources.kafka.client.cluster import (
    Cluster,
    Partition,
    UnavailableError,
    UnsupportedError,
    by_partition,
    by_topic,
    error_name,
)
from vennd.sources.kafka.client.cursor import Bounds, Cursor, TopicRules
from vennd.sources.kafka.client.epochs import EpochEndRequest, FencedFetch, read_epoch_ends
from vennd.sources.kafka.client.metadata import Address
from vennd.sources.kafka.client.records.batches import claimed_fetch_end
from vennd.sources.kafka.client.records.chunk import Chunk, EndOffsets, Position
from vennd.store import Gap

_FETCH_BYTES = 8 * 2**20
_PARTITION_BYTES = 4 * 2**20
_FETCH_WAIT_MS = 500
_TRICKLE_BYTES = 2**16
# After a fetch of fewer bytes than that, wait for records to gather: each chunk has a fixed cost.
_TRICKLE_PAUSE = 0.02
_READ_WAIT = 0.1
_READ_COMMITTED = 1
_EARLIEST, _LATEST, _FIRST_TIME = -2, -1, 0

T = TypeVar("T")


class _CursorState(NamedTuple):
    """A cursor's state that a request is for. The answer is dropped if it is in another."""

    topic_id: str
    offset: int
    fetch_offset: int
    leader_epoch: int

    @classmethod
    def of(cls, cursor: Cursor) -> "_CursorState":
        return cls(
            cursor.topic_id, cursor.position.offset, cursor.fetch_offset, cursor.leader_epoch
        )


_States = Mapping[Partition, _CursorState]
_Cursors = Mapping[Partition, Cursor]


class _Answer(NamedTuple):
    """`work` applies a broker's answer, and `read` advances it a chunk at a time."""

    work: Iterator[None]
    asked: _States
    after: _States | None = None  # what `work` should lead to, if the broker has more records


class Fetcher:
    def __init__(self, cluster: Cluster, rules: TopicRules) -> None:
        self._cluster, self._rules = cluster, rules
        self._chunk = Chunk()
        self._cursors: dict[Partition, Cursor] = {}
        self._requests: dict[Address, asyncio.Task[_Answer]] = {}
        self._last_bytes: dict[Address, int] = {}  # the size of each broker's last fetch
        self._work: Iterator[None] | None = None  # the rest of the answer being applied
        self._needs_metadata = True

    def __contains__(self, partition: Partition) -> bool:
        return partition in self._cursors

    @property
    def problem(self) -> str | None:
        """Why one of the partitions cannot be read, if that is so. Deleted ones are ignored."""
        for partition in self._cluster.partitions({p.topic for p in self._cursors}):
            if cursor := self._cursors.get(partition):
                if not self._cluster.leader(partition):
                    return f"{partition} has no leader"
                if cursor.problem:
                    return f"cannot read {partition}: {cursor.problem}"
        return None

    def add(self, partition: Partition, position: Position | None) -> None:
        """Without a position, reading begins at the earliest record that Kafka has."""
        topic = self._cluster.metadata.topics.get(partition.topic)
        start = position or Position(0, topic.id if topic else "")
        self._cursors[partition] = Cursor(partition, start, not position, self._rules, self._chunk)
        self._needs_metadata = True

    async def read(self, budget: int) -> Chunk:
        """Returns about `budget` bytes of records, or an empty chunk if none arrive in a moment."""
        self._chunk.budget = budget
        if self._work is None:
            self._work = await self._next_response()
        if self._work is not None:
            began = time.thread_time()
            try:
                next(self._work)
            except StopIteration:
                self._work = None
            self._chunk.cost = time.thread_time() - began
        return self._chunk.take()

    async def committed_bounds(
        self, partitions: Iterable[Partition]
    ) -> dict[Partition, Bounds | str]:
        """Each partition's bounds, up to its last stable offset, or else why they are unknown."""
        found: dict[Partition, Bounds | str] = dict.fromkeys(partitions, "it has no leader")
        for leader, led in self._cluster.by_leader(found).items():
            try:
                found |= await self._bounds(leader, led, _READ_COMMITTED)
            except UnavailableError as error:
                found |= dict.fromkeys(led, error.message)
        return found

    def close(self) -> None:
        for request in self._requests.values():
            request.cancel()

    async def _next_response(self) -> Iterator[None] | None:
        """Sends a request to each idle leader. Returns the work of applying the oldest answer."""
        if self._needs_metadata or self._cluster.stale:
            await self._cluster.refresh()
            self._needs_metadata = False
        self._notice_new_topics()
        for partition, cursor in self._cursors.items():
            cursor.follow(self._cluster.leader_epoch(partition))
        now = time.monotonic()
        ready = {p: cursor for p, cursor in self._cursors.items() if cursor.ready_at <= now}
        led = self._cluster.by_leader(ready)
        for leader, cursors in led.items():
            if leader not in self._requests:
                self._requests[leader] = asyncio.create_task(self._ask(leader, cursors))
        if not self._requests:
            await asyncio.sleep(_READ_WAIT)
            return None
        requests = self._requests.values()
        await asyncio.wait(requests, timeout=_READ_WAIT, return_when=asyncio.FIRST_COMPLETED)
        oldest = next((leader for leader, task in self._requests.items() if task.done()), None)
        if not oldest:
            return None
        answer, cursors = self._requests.pop(oldest).result(), led.get(oldest, {})
        # Fetching ahead would put off a partition that is new, or that needs another request.
        reading = all(cursor.reading for cursor in cursors.values())
        if answer.after and reading and answer.asked == _states(cursors):
            self._requests[oldest] = asyncio.create_task(self._fetch(oldest, answer.after))
        return answer.work

    def _notice_new_topics(self) -> None:
        """Restarts the cursors of each topic whose id has changed, and reports the gap."""
        replaced = set()
        for partition, cursor in self._cursors.items():
            topic = self._cluster.metadata.topics.get(partition.topic)
            if topic and topic.id and cursor.topic_id and topic.id != cursor.topic_id:
                cursor.restart(topic.id)
                replaced.add(partition.topic)
            elif topic and topic.id:
                cursor.topic_id = topic.id
        detail = "the topic was deleted and created again, with whatever had not been read"
        self._chunk.gaps += [Gap(topic, detail, time.time()) for topic in sorted(replaced)]

    async def _ask(self, leader: Address, cursors: _Cursors) -> _Answer:
        """Sends the request that the cursors' states call for (see `cursor`)."""
        if self._last_bytes.get(leader, _TRICKLE_BYTES) < _TRICKLE_BYTES:
            await asyncio.sleep(_TRICKLE_PAUSE)
        unbounded = {p: cursor for p, cursor in cursors.items() if cursor.needs_bounds}
        unchecked = {p: c for p, c in cursors.items() if c.epoch_to_check is not None}
        asked = _states(unbounded or unchecked or cursors)
        try:
            if unbounded:
                work = self._apply(asked, await self._bounds(leader, asked), Cursor.apply_bounds)
            elif unchecked:
                ends = await self._epoch_ends(leader, unchecked)
                work = self._apply(asked, ends, Cursor.check_epoch)
            else:
                return await self._fetch(leader, asked)
        except UnavailableError as error:
            work = self._fail(cursors, error.message)
        return _Answer(work, asked)

    async def _fetch(self, leader: Address, asked: _States) -> _Answer:
        # A broker fills its answer in the order asked, so no partition may always be last.
        order = random.sample(list(asked), len(asked))
        rows = by_topic({p: (asked[p].fetch_offset, _PARTITION_BYTES) for p in order})
        wait = _FETCH_WAIT_MS if leader in self._last_bytes else 0  # report the first lag at once
        request = FetchRequest(wait, 1, _FETCH_BYTES, _READ_COMMITTED, rows)
        epochs = {partition: state.leader_epoch for partition, state in asked.items()}
        try:
            response = await self._cluster.send(leader, FencedFetch(request, epochs), "fetch")
        except UnavailableError as error:
            return _Answer(self._fail(asked, error.message), asked)
        if code := getattr(response, "error_code", 0):
            return _Answer(self._fail(asked, error_name(code)), asked)
        answers = by_partition(response)
        self._last_bytes[leader] = sum(len(answer[-1] or b"") for answer in answers.values())
        return _Answer(self._unpack(asked, answers), asked, _states_after(asked, answers))

    def _fail(self, partitions: Iterable[Partition], problem: str) -> Iterator[None]:
        """A generator, so that a cursor does not fail while it is unpacking an earlier answer."""
        for partition in partitions:
            self._cursors[partition].fail(problem)
        self._needs_metadata = True
        yield from ()

    def _unpack(self, asked: _States, answers: Mapping[Partition, list[Any]]) -> Iterator[None]:
        for partition, (code, high, stable, *middle, data) in answers.items():
            cursor = self._cursors[partition]
            if _CursorState.of(cursor) != asked[partition]:
                continue
            if not code:
                # Where the aborted transactions come differs between versions of the response.
                aborted = next((field for field in middle if isinstance(field, list)), [])
                # A service without transactions may give no last stable offset.
                ends = EndOffsets(high if stable < 0 else stable, high)
                yield from cursor.unpack(data or b"", ends, aborted)
                continue
            self._needs_metadata = True
            if code == OffsetOutOfRangeError.errno:
                cursor.needs_bounds = True
            else:
                cursor.fail(error_name(code))

    async def _epoch_ends(self, leader: Address, asked: _Cursors) -> dict[Partition, int | str]:
        """For each partition, where the epoch of its last record read ends, or an error's name."""
        epochs = {p: (at.leader_epoch, at.position.epoch or 0) for p, at in asked.items()}
        try:
            response = await self._cluster.send(leader, EpochEndRequest(epochs), "fetch")
        except UnsupportedError:
            return dict.fromkeys(asked, -1)
        return read_epoch_ends(response)

    async def _bounds(
        self, leader: Address, asked: Collection[Partition], isolation: int = 0
    ) -> dict[Partition, Bounds | str]:
        """For each partition, its bounds or an error's name."""
        answers = []
        for when in (_EARLIEST, _LATEST, _FIRST_TIME):
            request = OffsetRequest(-1, isolation, by_topic(dict.fromkeys(asked, (when,))))
            answers.append(by_partition(await self._cluster.send(leader, request, "fetch")))
        found: dict[Partition, Bounds | str] = {}
        for partition in asked:
            codes, times, offsets = zip(*(answer[partition] for answer in answers), strict=True)
            if code := codes[0] or codes[1]:
                found[partition] = error_name(code)
            else:
                first_time = times[2] / 1000 if times[2] > 0 else None
                found[partition] = Bounds(offsets[0], offsets[1], first_time)
        return found

    def _apply(
        self, asked: _States, answers: Mapping[Partition, T | str], to: Callable[[Cursor, T], None]
    ) -> Iterator[None]:
        """Passes each answer to a method of its cursor. A string is the name of an error."""
        for partition, answer in answers.items():
            cursor = self._cursors[partition]
            if isinstance(answer, str):
                cursor.fail(answer)
                self._needs_metadata = True
            elif _CursorState.of(cursor) == asked[partition]:
                to(cursor, answer)
        yield


def _states(cursors: _Cursors) -> _States:
    return {partition: _CursorState.of(cursor) for partition, cursor in cursors.items()}


def _states_after(asked: _States, answers: Mapping[Partition, list[Any]]) -> _States | None:
    """Where these answers should leave the cursors. None if one is bad, or no records remain."""
    after, more = dict(asked), False
    for partition, (code, high, stable, *_, data) in answers.items():
        end = claimed_fetch_end(data or b"")
        if code or not (end is None or asked[partition].offset < end <= high):
            return None
        if end is not None:
            after[partition] = asked[partition]._replace(offset=end, fetch_offset=end)
        more |= after[partition].offset < (high if stable < 0 else stable)
    return after if more and after != asked else None
