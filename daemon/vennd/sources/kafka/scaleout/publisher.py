"""Getting a worker's samples and notices into the sketch topic."""

import asyncio
import time

from vennd.config import Config
from vennd.sources.kafka.client.cluster import Cluster, ReplacedError
from vennd.sources.kafka.client.producer import Producer
from vennd.sources.kafka.client.topics import (
    batch_limit,
    check_sketch_topic,
    ensure_sketch_topic,
    topic_settings,
)
from vennd.sources.kafka.scaleout.deltas import VERSION, AliveNotice, Notice, notice_record
from vennd.sources.kafka.scaleout.sampler import Sampler

_ALIVE_INTERVAL = 30.0


class Publisher:
    """`destination` names the very topic that holds what `sampler` takes to be published."""

    def __init__(self, config: Config, cluster: Cluster, topic: str) -> None:
        self._config, self._cluster, self.topic = config, cluster, topic
        self._budget = config.store.memory_budget // len(config.kafka)
        self.sampler = Sampler(config, self._budget)
        self.notices: list[Notice] = []
        self.destination = ""
        self.advice: str | None = None
        self.deltas = self.bytes = self.forgotten = 0
        self._producer = Producer(cluster, topic, batch_limit({}))
        self._alive_due, self._alive_count = 0.0, 0

    async def open(self) -> None:
        """Creates and checks the topic. If it is not the same one, all must be sent again."""
        await ensure_sketch_topic(self._cluster, self.topic, self._config)
        settings = await topic_settings(self._cluster, self.topic)
        self._producer = Producer(self._cluster, self.topic, batch_limit(settings))
        if (found := self._found()) != self.destination:
            self.advice = check_sketch_topic(self.topic, settings, self._config)
            self.sampler, self.destination = Sampler(self._config, self._budget), found

    async def publish(self, reading: bool) -> None:
        """Returns once Kafka has everything. What a failure leaves is sent by the next call."""
        if self._found() != self.destination:
            raise ReplacedError(f"the sketch topic {self.topic!r} was deleted")
        if self.notices:
            self.bytes += await self._producer.write(list(map(notice_record, self.notices)))
            self.notices.clear()
        await asyncio.to_thread(self.sampler.compact)
        groups = self.sampler.unpublished(self._producer.room)
        while group := await asyncio.to_thread(next, groups, None):
            panes, records = group
            self.bytes += await self._producer.write(records)
            self.deltas += len(records)
            self.forgotten += self.sampler.acknowledge(panes)
        if reading and time.monotonic() >= self._alive_due:
            # Each partition gets its turn, so that its oldest record dates its retention.
            record = notice_record(AliveNotice(vennd=VERSION), self._alive_count)
            self.bytes += await self._producer.write([record])
            self._alive_count += 1
            self._alive_due = time.monotonic() + _ALIVE_INTERVAL

    def _found(self) -> str:
        metadata = self._cluster.metadata
        topic = metadata.topics.get(self.topic)
        return f"{metadata.cluster_id}/{self.topic}/{topic.id}" if topic else "none"
