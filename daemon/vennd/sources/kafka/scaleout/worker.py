"""A source of a worker: it samples its share of the partitions, and publishes deltas.

Its only durable state is the group's offsets, committed after Kafka has acknowledged every delta
that they cover. The note beside each says which topic holds those deltas and which log was read.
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
from vennd.sources.kafka.client.fetcher import Reader
from vennd.sources.kafka.client.membership import Membership, Share
from vennd.sources.kafka.client.offsets import MIRRORED, Committed, GroupOffsets
from vennd.sources.kafka.client.records.chunk import Origin, Position
from vennd.sources.kafka.scaleout.deltas import VERSION, Began, Lost
from vennd.sources.kafka.scaleout.publisher import Publisher
from vennd.sources.kafka.source import Source, locate
from vennd.store import Gap

log = logging.getLogger(__name__)

_IDLE = 0.05
_CHECK_INTERVAL = 0.25


class _Note(msgspec.Struct, frozen=True):
    """Where the deltas went, and then the fields of a `Position` that follow its offset."""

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
        # Cancelling would leave the sampler with a thread, so the work goes on until `finish`.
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
        membership = Membership(self.settings, self._session_timeout)
        try:
            await membership.join()
            while not self._stopping:
                with membership.share() as share:
                    await (self._work(membership, share) if share else self._wait(membership))
        finally:
            await membership.leave()

    async def _wait(self, membership: Membership) -> None:
        self.progress.partitions = ()
        if self._cluster.stale:
            await self._cluster.refresh()
        self._check_membership(membership)
        self._check(None)
        await asyncio.sleep(_IDLE)

    async def _work(self, membership: Membership, share: Share) -> None:
        self.rebalances += 1
        log.info("assigned %s", ", ".join(map(str, share.partitions)) or "no partitions")
        await self._cluster.refresh()
        committed = await self._offsets.fetch(share.partitions)
        self.progress.partitions = share.partitions
        self.progress.resume(self._starts(share, committed))
        with closing(Reader(self._cluster, self._rules)) as reader:
            for partition in share.partitions:
                reader.add(partition, self.progress.positions.get(partition))
            due = time.monotonic() + self._config.store.checkpoint_interval
            while not (share.revoked or self._stopping):
                await self._sample(reader)
                self._check_membership(membership)
                if time.monotonic() >= due or self.publisher.sampler.full:
                    await self._checkpoint(share, committed)
                    due = time.monotonic() + self._config.store.checkpoint_interval
            await self._checkpoint(share, committed)

    async def _sample(self, reader: Reader) -> None:
        await asyncio.sleep(0)
        chunk, sampler = await self._read(reader), self.publisher.sampler
        for origin in chunk.origins:
            self._begin(origin)
        async for step in self._decode(chunk):
            for decoded in step.parts:
                sampler.add(decoded.batch)
                self._counters.count(decoded, partial(locate, chunk))
            if sampler.needs_compaction:
                await asyncio.to_thread(sampler.compact)
        self.progress.advance(chunk)

    async def _checkpoint(self, share: Share, committed: dict[Partition, Committed]) -> None:
        await self.publisher.publish(reading=self.progress.up and bool(share.partitions))
        offsets = {}
        for partition, position in self.progress.positions.items():
            self._topic_ids[partition.topic], offset = position.topic_id, position.offset
            note = msgspec.json.encode(_Note(self.publisher.destination, *position[1:])).decode()
            if Committed(offset, note) != committed.get(partition):
                offsets[partition] = Committed(offset, note)
        try:
            await self._offsets.commit(offsets, share.member)
        except UnavailableError as error:
            self.progress.complain(f"{error.message}; some events may be read again")
        else:
            committed.update(offsets)

    def _starts(
        self, share: Share, committed: Mapping[Partition, Committed]
    ) -> dict[Partition, Position]:
        """Where to resume. Partitions that are left out are read from their earliest."""
        starts, topics = {}, self._cluster.metadata.topics
        self._elsewhere.clear()
        for partition in share.partitions:
            found, topic = committed.get(partition), topics.get(partition.topic)
            if found is None or found.note == MIRRORED:
                # Deleting a topic deletes its offsets. The reader reports the change of id.
                last_id = self._topic_ids.get(partition.topic)
                if topic and last_id and last_id != topic.id:
                    starts[partition] = Position(0, last_id)
            elif (note := _read_note(found.note)) is None:  # set by an operator
                starts[partition] = Position(found.offset, "")
            elif note.vennd_deltas == self.publisher.destination:
                starts[partition] = Position(found.offset, *msgspec.structs.astuple(note)[1:])
            else:
                self._elsewhere.add(partition)
        return starts

    def _begin(self, origin: Origin) -> None:
        partition, (offset, topic_id, *_) = origin.partition, origin.position
        log.info("reading %s from offset %d, its earliest", partition, offset)
        if offset and partition in self._elsewhere:
            detail = (
                f"the deltas for offsets before {offset} went to an earlier sketch topic, "
                "and Kafka no longer has those events"
            )
            self._lose(Gap(str(partition), detail, origin.until))
        group = self.settings.group
        self.publisher.notices.append(
            Began(
                vennd=VERSION,
                group=group,
                partition=str(partition),
                topic_id=topic_id,
                offset=offset,
            )
        )

    def _record_gap(self, gap: Gap) -> None:
        self.publisher.notices.append(Lost(vennd=VERSION, **msgspec.structs.asdict(gap)))

    def _check_membership(self, membership: Membership) -> None:
        if time.monotonic() - self._membership_checked > _CHECK_INTERVAL:
            self._membership_checked = time.monotonic()
            membership.check(self._cluster.partitions(self.settings.topics))


def _read_note(note: str) -> _Note | None:
    try:
        return msgspec.json.decode(note, type=_Note)
    except msgspec.MsgspecError:
        return None
