"""The source of a daemon with a store. It reads every partition, from its checkpointed position."""

import asyncio
import logging
from contextlib import closing
from functools import partial

from vennd.config import Config
from vennd.config.kafka import KafkaConfig
from vennd.errors import ConfigError
from vennd.ingest.scheduler import Scheduler
from vennd.sources.kafka.client.cluster import Partition, UnavailableError
from vennd.sources.kafka.client.fetcher import Fetcher
from vennd.sources.kafka.client.offsets import MIRRORED, NO_MEMBER, Committed, GroupOffsets
from vennd.sources.kafka.client.records.chunk import Chunk, FreshStart
from vennd.sources.kafka.positions import StoredPositions
from vennd.sources.kafka.source import Source, locate
from vennd.store import Gap

log = logging.getLogger(__name__)

_MIRROR_PAUSE = 0.2
_MIRROR_TRIES = 10  # a group's coordinator takes a moment to be chosen
_LAST_MIRROR_TIME = 3.0

Claims = dict[tuple[str, str, str], "Consumer"]


class Consumer(Source):
    """Adds events to the store, and then their positions, so that a checkpoint holds both.

    A daemon's consumers share `claims`, which says which of them reads each (cluster id, group,
    topic). Two that read the same one would overwrite each other's positions.
    """

    def __init__(
        self, config: Config, settings: KafkaConfig, scheduler: Scheduler, claims: Claims
    ) -> None:
        super().__init__(config, settings, scheduler.counters)
        self._scheduler, self._claims = scheduler, claims
        self._offsets = GroupOffsets(self._cluster, settings.group)
        self._stored: StoredPositions | None = None
        self._furthest: dict[Partition, int] = {}  # the offset up to which each is accounted for

    async def finish(self) -> None:
        try:
            if self._stored and self.progress.up:
                async with asyncio.timeout(_LAST_MIRROR_TIME):
                    await self._mirror(self._stored)
        except TimeoutError:
            log.warning("the last positions were not copied to group %s", self.settings.group)
        finally:
            self._cluster.close()

    async def _session(self) -> None:
        stored = self._stored = self._open_positions()
        self.progress.resume(stored.latest())
        mirroring = asyncio.create_task(self._keep_mirroring(stored))
        try:
            with closing(Fetcher(self._cluster, self._rules)) as fetcher:
                for partition, position in self.progress.positions.items():
                    fetcher.add(partition, position)
                await self._consume(fetcher, stored)
        finally:
            mirroring.cancel()

    async def _consume(self, fetcher: Fetcher, stored: StoredPositions) -> None:
        seen = None
        while True:
            if seen is not self._cluster.metadata:
                seen = self._cluster.metadata
                await self._add_new_partitions(fetcher)
            chunk = await self._read(fetcher)
            # `turn` blocks during checkpoints. Wait for it only if there are records to add, so
            # that fetching continues meanwhile.
            await (self._scheduler.turn() if chunk.values else asyncio.sleep(0))
            for fresh in chunk.fresh_starts:
                self._note_fresh_start(fresh)
            await self._apply(chunk)
            stored.save(chunk.positions)
            self.progress.advance(chunk)

    async def _add_new_partitions(self, fetcher: Fetcher) -> None:
        """Starts to fetch the partitions that the metadata shows for the first time.

        A partition that is added to a topic already being read is expected to start at offset 0.
        """
        self.progress.partitions = self._cluster.partitions(self.settings.topics)
        known = {partition.topic for partition in self._furthest}
        for partition in self.progress.partitions:
            if partition not in fetcher:
                fetcher.add(partition, None)
                if partition.topic in known:
                    self._furthest.setdefault(partition, 0)

    def _note_fresh_start(self, fresh: FreshStart) -> None:
        """Reports a gap if the partition starts later than this store expected.

        Records that were deleted before the daemon was first told to read the topic are no gap.
        """
        partition, start = fresh.partition, fresh.position.offset
        if start > (due := self._furthest.setdefault(partition, start)):
            detail = f"Kafka deleted offsets {due} to {start - 1} before they were read"
            self._report_gap(Gap(str(partition), detail, fresh.until))
        log.info("reading %s from offset %d, its earliest", partition, start)

    async def _apply(self, chunk: Chunk) -> None:
        async for step in self._decode(chunk):
            for number, part in enumerate(step.parts):
                if number:
                    await self._scheduler.turn()
                self._scheduler.add(part, partial(locate, chunk))
            if not step.last:
                # Another client's checkpoint then has at most one step of this chunk to write.
                await self._scheduler.try_checkpoint()
                await self._scheduler.turn()

    def _record_gap(self, gap: Gap) -> None:
        self._scheduler.store.add_gap(gap)

    def _open_positions(self) -> StoredPositions:
        cluster_id, group = self._cluster.metadata.cluster_id, self.settings.group
        for topic in self.settings.topics:
            if self._claims.setdefault((cluster_id, group, topic), self) is not self:
                raise ConfigError(
                    f"two [[kafka]] sections read topic {topic!r} of one cluster as group "
                    f"{group!r}: remove one, or give each its own group"
                )
        stored = StoredPositions(self._scheduler.store, self.settings, cluster_id)
        if gap := stored.replacement():
            self._report_gap(gap)
        stored.save_cluster()
        self._furthest = stored.furthest()
        return stored

    async def _keep_mirroring(self, stored: StoredPositions) -> None:
        """Commits the positions to the group after each checkpoint."""
        while True:
            checkpointed = asyncio.ensure_future(self._scheduler.checkpointed())
            try:
                await self._mirror(stored)
                await asyncio.sleep(_MIRROR_PAUSE)
                await checkpointed
            finally:
                checkpointed.cancel()

    async def _mirror(self, stored: StoredPositions) -> None:
        """Commits checkpointed positions to the group, for lag tools. Nothing reads them back."""
        for tries_left in reversed(range(_MIRROR_TRIES)):
            offsets = {p: Committed(at.offset, MIRRORED) for p, at in stored.durable().items()}
            try:
                return await self._offsets.commit(offsets, NO_MEMBER)
            except UnavailableError as error:
                if not tries_left:
                    self.progress.warn(
                        f"{error.message}; only lag tools are affected. If the group has "
                        "members, such as workers, give this daemon a group of its own"
                    )
                await asyncio.sleep(_MIRROR_PAUSE)
        return None
