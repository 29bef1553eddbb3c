"""The source of a query daemon. It merges the deltas that workers publish into the store."""

import asyncio
import time
from typing import Any

from vennd.config import Config
from vennd.config.kafka import KafkaConfig
from vennd.errors import FormatError, MismatchError
from vennd.grid import Pane
from vennd.ingest.scheduler import Scheduler
from vennd.sketch import Sketch
from vennd.sources.kafka.client.cluster import Partition
from vennd.sources.kafka.client.cursor import next_minute
from vennd.sources.kafka.client.fetcher import Fetcher
from vennd.sources.kafka.client.records.chunk import Chunk, FreshStart, Record, Refusal
from vennd.sources.kafka.client.topics import topic_settings
from vennd.sources.kafka.consumer import Claims, Consumer
from vennd.sources.kafka.scaleout.deltas import AliveNotice, Codec, GapNotice, StartNotice
from vennd.sources.kafka.scaleout.publisher import check_sketch_topic
from vennd.store import Gap

_TURN_SECONDS = 0.005
_BYTES_ON_LOOP = 2**17  # a larger delta is checked in a thread
_CHUNK_BYTES = 2**18
_STALE_SECONDS = 300.0  # Answers warn once the workers have published nothing for this long.


class Merger(Consumer):
    def __init__(
        self, config: Config, settings: KafkaConfig, scheduler: Scheduler, claims: Claims
    ) -> None:
        super().__init__(config, settings, scheduler, claims)
        self.deltas = 0
        self._codec = Codec(config)
        self._advice: dict[tuple[str, str], str | None] = {}  # by topic name and topic id
        self._published: dict[Partition, float] = {}  # the time of the last record merged
        self._held_back: dict[str, tuple[float, int]] = {}  # by worker: when it last said, and what
        self._started = time.time()

    def freshness(self) -> float:
        """The age in seconds of the newest record merged.

        While any partition lags, it is the age of the record last merged from the most delayed one.
        """
        behind = [p for p in self.progress.partitions if self.progress.lag(p)]
        newest = max(self._published.values(), default=self._started)
        reached = min((self._published.get(p, self._started) for p in behind), default=newest)
        return max(time.time() - reached, 0.0)

    def caveat(self) -> str | None:
        if behind := super().caveat():
            return behind
        if (age := self.freshness()) >= _STALE_SECONDS:
            ago = f"{age // 60:.0f} minutes ago"
            return f"newer events may be missing, as workers last published {ago}"
        if held := sum(records for _, records in self._recently_held_back().values()):
            return (
                f"events may be missing, as an open transaction holds back {held} records from "
                "the workers; see `vennd status` on them"
            )
        return None

    def status(self) -> dict[str, Any]:
        advice = [text for text in self._advice.values() if text]
        merged = {"deltas": self.deltas, "freshness": self.freshness(), "advice": advice}
        return super().status() | merged

    def _budget(self) -> int:
        return _CHUNK_BYTES

    async def _add_new_partitions(self, fetcher: Fetcher) -> None:
        for name, topic in self._cluster.metadata.topics.items():
            if name in self.settings.topics and (name, topic.id) not in self._advice:
                settings = await topic_settings(self._cluster, name)
                self._advice[name, topic.id] = check_sketch_topic(name, settings, self._config)
        await super()._add_new_partitions(fetcher)

    def _note_fresh_start(self, fresh: FreshStart) -> None:
        """Reports a gap if Kafka has deleted deltas whose panes could still be within retention."""
        partition, start = fresh.partition, fresh.position.offset
        if start and self._retained(fresh.until + self._config.time.max_future):
            detail = f"the sketch topic's start is deleted: its earliest offset is {start}"
            self._report_gap(Gap(str(partition), detail, fresh.until))

    async def _apply(self, chunk: Chunk) -> None:
        refusals = list(chunk.refusals)
        for refusal in refusals:
            self._report_lost_delta(refusal.record.partition, refusal.detail, time.time())
        turn_ends = time.monotonic() + _TURN_SECONDS
        for index, milliseconds in enumerate(chunk.times().tolist()):
            published = min(milliseconds / 1000, time.time()) if milliseconds > 0 else time.time()
            if fault := await self._merge(chunk, index, published):
                refusals.append(Refusal(chunk.record(index), *fault))
            if time.monotonic() > turn_ends:
                await self._scheduler.turn()
                turn_ends = time.monotonic() + _TURN_SECONDS
        await self._refuse(refusals)

    async def _merge(self, chunk: Chunk, index: int, published: float) -> tuple[str, str] | None:
        """Applies one record. Returns the reason and detail if it is rejected."""
        value, partition = chunk.values[index], chunk.partition(index)
        try:
            if value and len(value) > _BYTES_ON_LOOP:
                message = await asyncio.to_thread(self._codec.read, value)
            else:
                message = self._codec.read(value)
        except (FormatError, MismatchError) as error:
            self._report_lost_delta(partition, error.message, published)
            return "mismatch" if isinstance(error, MismatchError) else "bad_message", error.message
        if message is None:
            return "bad_message", "not a delta: format = 'sketches' reads only workers' output"
        self._published[partition] = published
        if isinstance(message, tuple):
            self._merge_delta(*message, chunk.record(index), published)
        elif isinstance(message, GapNotice):
            self._report_if_retained(Gap(message.source[:300], message.detail[:500], message.until))
        elif isinstance(message, StartNotice):
            self._check_worker_start(message, published)
        else:
            self._note_heartbeat(message, published)
        return None

    def _note_heartbeat(self, notice: AliveNotice, published: float) -> None:
        """Heartbeats go to different partitions, so an older one may be read after a newer."""
        recent = self._recently_held_back()
        if published >= recent.get(notice.worker, (0.0, 0))[0]:
            recent[notice.worker] = published, max(notice.held_back, 0)
        self._held_back = recent

    def _recently_held_back(self) -> dict[str, tuple[float, int]]:
        """Leaves out the workers that have fallen silent, whose partitions have gone to others."""
        oldest = time.time() - _STALE_SECONDS
        return {worker: said for worker, said in self._held_back.items() if said[0] > oldest}

    def _merge_delta(self, pane: Pane, delta: Sketch, record: Record, published: float) -> None:
        if self._scheduler.merge(pane, delta, record.location):
            self.deltas += 1
        elif self._retained(pane.period):
            # Workers never send a key twice, so a pane that lacks one delta stays wrong.
            detail = "a delta was refused, as it would pass limits.sets or limits.attribute_names"
            self._report_lost_delta(record.partition, detail, published)

    def _report_lost_delta(self, partition: Partition, detail: str, published: float) -> None:
        self._report_if_retained(Gap(partition.topic, detail, next_minute(published)))

    def _report_if_retained(self, gap: Gap) -> None:
        """A new daemon reads old gaps again, but those past retention affect no answer."""
        if self._retained(gap.until):
            self._report_gap(gap)

    def _retained(self, instant: float) -> bool:
        oldest = self._scheduler.store.retention.oldest_period(time.time())
        return oldest is None or instant >= oldest

    def _check_worker_start(self, notice: StartNotice, published: float) -> None:
        """Reports a gap if the workers' group has begun this partition before, from other records.

        A worker cannot tell a first start from the loss of its group's offsets. A query daemon can,
        because it stores the topic id and offset of the last start.
        """
        store, cluster_id = self._scheduler.store, self._cluster.metadata.cluster_id
        name = f"kafka-start {cluster_id} {notice.partition} {notice.group}"
        start = [notice.topic_id, notice.offset]
        topic_id, offset = store.ledger.bookmarks.get(name, start)
        if topic_id != notice.topic_id:
            detail = "the topic was deleted and created again, with whatever had not been read"
            self._report_if_retained(Gap(notice.partition, detail, published))
        elif offset < notice.offset:
            detail = f"the workers' offsets were lost, and Kafka has none before {notice.offset}"
            self._report_if_retained(Gap(notice.partition, detail, published))
        store.set_bookmarks({name: start})
