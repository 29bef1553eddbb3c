"""The source of a worker. It samples the partitions that it is assigned, and publishes deltas.

A worker has no store. Its only durable state is its group's offsets, which it commits after Kafka
has acknowledged every delta that they cover. The metadata committed with each offset names the
sketch topic that holds those deltas, and has the rest of the `Position`.
"""

import asyncio
import logging
import time
from collections.abc import Mapping
from contextlib import closing
from functools import partial
from typing import Any

import msgspec

from vennd.config import Config
from vennd.config.kafka import KafkaConfig, WorkerConfig
from vennd.ingest.counters import EventCounters
from vennd.sources.kafka.client.cluster import Partition, UnavailableError
from vennd.sources.kafka.client.fetcher import Fetcher
from vennd.sources.kafka.client.membership import Assignment, Membership
from vennd.sources.kafka.client.offsets import MIRRORED, Committed, GroupOffsets
from vennd.sources.kafka.client.records.chunk import FreshStart, Position
from vennd.sources.kafka.scaleout.deltas import GapNotice, StartNotice
from vennd.sources.kafka.scaleout.publisher import Publisher
from vennd.sources.kafka.source import Source, locate
from vennd.store import Gap

log = logging.getLogger(__name__)

_IDLE = 0.05
_CHECK_INTERVAL = 0.25


class _CommitMetadata(msgspec.Struct, frozen=True):
    """The publisher's `destination`, and then the fields of a `Position` that follow its offset."""

    vennd_deltas: str
    topic_id: str
    crc: int | None
    fingerprint: int | None = None
    epoch: int | None = None


class Worker(Source):
    def __init__(
        self, config: Config, settings: KafkaConfig, role: WorkerConfig, counters: EventCounters
    ) -> None:
        super().__init__(config, settings, counters, [role.sketch_topic])
        self.publisher = Publisher(config, self._cluster, role.sketch_topic)
        self.rebalances = 0
        self._session_timeout = role.session_timeout
        self._offsets = GroupOffsets(self._cluster, settings.group)
        self._elsewhere: set[Partition] = set()  # whose earlier deltas are in another topic
        self._topic_ids: dict[str, str] = {}
        self._working: asyncio.Task[None] | None = None
        self._membership_checked = 0.0

    async def run(self) -> None:
        # Cancelling could leave a thread still using the sampler, so the task runs until `finish`.
        self._working = asyncio.create_task(super().run())
        await asyncio.shield(self._working)

    async def finish(self) -> None:
        self._stopping = True
        try:
            if self._working and not self._working.done():
                if not self.progress.up:
                    self._working.cancel()
                await asyncio.wait([self._working])
                if not self._working.cancelled():
                    self._working.result()
        finally:
            self._cluster.close()

    def status(self) -> dict[str, Any]:
        publisher = self.publisher
        return super().status() | {
            "sketch_topic": publisher.topic,
            "rebalances": self.rebalances,
            "deltas": publisher.deltas,
            "published_bytes": publisher.bytes,
            "advice": [publisher.advice] if publisher.advice else [],
        }

    async def _session(self) -> None:
        await self.publisher.open()
        # A worker that cannot publish stays out of the group, and leaves the work to others.
        await self.publisher.publish(reading=False)
        membership = Membership(self.settings, self._cluster.tokens, self._session_timeout)
        try:
            await membership.join()
            while not self._stopping:
                with membership.assignment() as assignment:
                    await (
                        self._work(membership, assignment) if assignment else self._wait(membership)
                    )
        finally:
            await membership.leave()

    async def _wait(self, membership: Membership) -> None:
        """Idles briefly, while the group has given this worker no assignment."""
        self.progress.partitions = ()
        if self._cluster.stale:
            await self._cluster.refresh()
        self._check_membership(membership)
        self._report_problems(None)
        await asyncio.sleep(_IDLE)

    async def _work(self, membership: Membership, assignment: Assignment) -> None:
        """Samples and publishes until the assignment is revoked or the worker stops."""
        self.rebalances += 1
        log.info("assigned %s", ", ".join(map(str, assignment.partitions)) or "no partitions")
        await self._cluster.refresh()
        committed = await self._offsets.fetch(assignment.partitions)
        self.progress.partitions = assignment.partitions
        self.progress.resume(self._starts(assignment, committed))
        with closing(Fetcher(self._cluster, self._rules)) as fetcher:
            for partition in assignment.partitions:
                fetcher.add(partition, self.progress.positions.get(partition))
            due = time.monotonic() + self._config.store.checkpoint_interval
            while not (assignment.revoked or self._stopping):
                await self._sample(fetcher)
                self._check_membership(membership)
                if time.monotonic() >= due or self.publisher.sampler.full:
                    await self._checkpoint(assignment, committed)
                    due = time.monotonic() + self._config.store.checkpoint_interval
            await self._checkpoint(assignment, committed)

    async def _sample(self, fetcher: Fetcher) -> None:
        await asyncio.sleep(0)
        chunk, sampler = await self._read(fetcher), self.publisher.sampler
        for fresh in chunk.fresh_starts:
            self._note_fresh_start(fresh)
        async for step in self._decode(chunk):
            for decoded in step.parts:
                sampler.add(decoded.batch)
                self._counters.count(decoded, partial(locate, chunk))
            if sampler.needs_compaction:
                await asyncio.to_thread(sampler.compact)
        self.progress.advance(chunk)

    async def _checkpoint(
        self, assignment: Assignment, committed: dict[Partition, Committed]
    ) -> None:
        """Publishes every change, and only then commits the positions that have moved."""
        held_back = 0 if self.progress.current else sum(self.progress.held_back().values())
        await self.publisher.publish(self.progress.up and bool(assignment.partitions), held_back)
        offsets = {}
        for partition, position in self.progress.positions.items():
            self._topic_ids[partition.topic], offset = position.topic_id, position.offset
            metadata = _CommitMetadata(self.publisher.destination, *position[1:])
            wanted = Committed(offset, msgspec.json.encode(metadata).decode())
            if wanted != committed.get(partition):
                offsets[partition] = wanted
        try:
            await self._offsets.commit(offsets, assignment.member)
        except UnavailableError as error:
            self.progress.warn(f"{error.message}; some events may be read again")
        else:
            committed.update(offsets)

    def _starts(
        self, assignment: Assignment, committed: Mapping[Partition, Committed]
    ) -> dict[Partition, Position]:
        """Where to resume each partition. Those left out are read from their earliest offset."""
        starts, topics = {}, self._cluster.metadata.topics
        self._elsewhere.clear()
        for partition in assignment.partitions:
            found, topic = committed.get(partition), topics.get(partition.topic)
            if found is None or found.metadata == MIRRORED:
                # Deleting a topic deletes its offsets. The fetcher reports the change of id.
                last_id = self._topic_ids.get(partition.topic)
                if topic and last_id and last_id != topic.id:
                    starts[partition] = Position(0, last_id)
            elif (metadata := _parse_metadata(found.metadata)) is None:  # set by an operator
                starts[partition] = Position(found.offset, "")
            elif metadata.vennd_deltas == self.publisher.destination:
                starts[partition] = Position(found.offset, *msgspec.structs.astuple(metadata)[1:])
            else:
                self._elsewhere.add(partition)
        return starts

    def _note_fresh_start(self, fresh: FreshStart) -> None:
        """Tells the query daemons where reading began, so that they can detect lost offsets."""
        partition, (offset, topic_id, *_) = fresh.partition, fresh.position
        log.info("reading %s from offset %d, its earliest", partition, offset)
        if offset and partition in self._elsewhere:
            detail = (
                f"the deltas for offsets before {offset} went to an earlier sketch topic, "
                "and Kafka no longer has those events"
            )
            self._report_gap(Gap(str(partition), detail, fresh.until))
        notice = StartNotice(self.settings.group, str(partition), topic_id, offset)
        self.publisher.notices.append(notice)

    def _record_gap(self, gap: Gap) -> None:
        self.publisher.notices.append(GapNotice(**msgspec.structs.asdict(gap)))

    def _check_membership(self, membership: Membership) -> None:
        if time.monotonic() - self._membership_checked > _CHECK_INTERVAL:
            self._membership_checked = time.monotonic()
            membership.check(self._cluster.partitions(self.settings.topics))


def _parse_metadata(metadata: str) -> _CommitMetadata | None:
    try:
        return msgspec.json.decode(metadata, type=_CommitMetadata)
    except msgspec.MsgspecError:
        return None
