"""Creating and checking the sketch topic, and publishing a worker's deltas and notices to it."""

import asyncio
import logging
import math
import time
import uuid
from collections.abc import Mapping

from vennd.config import Config
from vennd.errors import ConfigError
from vennd.grid import DAY
from vennd.sources.kafka.client.cluster import Cluster, ReplacedError
from vennd.sources.kafka.client.producer import Producer
from vennd.sources.kafka.client.topics import Settings, ensure_topic
from vennd.sources.kafka.scaleout.deltas import AliveNotice, Notice, notice_record
from vennd.sources.kafka.scaleout.sampler import Sampler
from vennd.units import format_span

log = logging.getLogger(__name__)

_PARTITIONS = 6
_ALIVE_INTERVAL = 30.0


class Publisher:
    """`destination` identifies the sketch topic by its cluster id, name and topic id.

    What `sampler` counts as published is in that topic, so a new destination needs a new sampler.
    """

    def __init__(self, config: Config, cluster: Cluster, topic: str) -> None:
        self._config, self._cluster, self.topic = config, cluster, topic
        self._budget = config.store.memory_budget // len(config.kafka)
        self.sampler = Sampler(config, self._budget)
        self.notices: list[Notice] = []
        self.destination = ""
        self.advice: str | None = None
        self.deltas = self.bytes = self.forgotten = 0
        self._producer = Producer(cluster, topic, {})
        self._alive_due, self._alive_count = 0.0, 0
        self._id, self._held_back = uuid.uuid4().hex, False

    async def open(self) -> None:
        """Creates the topic if it is missing. If it is new to this worker, sampling starts anew."""
        wanted = _wanted_settings(self._config)
        settings = await ensure_topic(self._cluster, self.topic, _PARTITIONS, [wanted])
        self._producer = Producer(self._cluster, self.topic, settings)
        if (found := self._current_destination()) != self.destination:
            self.advice = check_sketch_topic(self.topic, settings, self._config)
            self.sampler, self.destination = Sampler(self._config, self._budget), found

    async def publish(self, reading: bool, held_back: int = 0) -> None:
        """Returns once Kafka has acknowledged every notice and delta.

        After a failure, the next call sends what is left. Heartbeats are sent only while `reading`.
        One is sent early when the worker begins or ceases to be held back by an open transaction.
        """
        if self._current_destination() != self.destination:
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
        if reading and (time.monotonic() >= self._alive_due or bool(held_back) != self._held_back):
            # Heartbeats go to each partition in turn. The time of a partition's oldest record then
            # shows how far back its retention reaches, even if it gets few deltas.
            record = notice_record(AliveNotice(self._id, held_back), self._alive_count)
            self.bytes += await self._producer.write([record])
            self._alive_count += 1
            self._held_back = bool(held_back)
            self._alive_due = time.monotonic() + _ALIVE_INTERVAL

    def _current_destination(self) -> str:
        metadata = self._cluster.metadata
        topic = metadata.topics.get(self.topic)
        return f"{metadata.cluster_id}/{self.topic}/{topic.id}" if topic else "none"


def _wanted_settings(config: Config) -> Settings:
    needed = _history(config)
    return {
        "cleanup.policy": "delete",
        "retention.ms": -1 if needed == math.inf else int((needed + DAY) * 1000),
        "retention.bytes": -1,
    }


def check_sketch_topic(name: str, settings: Mapping[str, str], config: Config) -> str | None:
    """Logs and returns advice if the topic's settings may lose deltas that are still needed.

    Raises ConfigError if the topic is compacted.
    """
    if "compact" in settings.get("cleanup.policy", ""):
        raise ConfigError(
            f"the sketch topic {name!r} is compacted, which would discard all but the last delta "
            "of each pane: set its cleanup.policy to 'delete', or use another topic"
        )
    needed = _history(config)
    if not settings:
        fault = "cannot be checked, as DescribeConfigs is not permitted or not offered"
    elif 0 <= (kept := int(settings.get("retention.ms", -1)) / 1000) < needed:
        wanted = "-1" if needed == math.inf else f"{math.ceil(needed * 1000)} or more"
        fault = f"keeps deltas for only {format_span(kept)}: set its retention.ms to {wanted}"
    elif int(settings.get("retention.bytes", -1)) >= 0:
        fault = "deletes deltas by size: set its retention.bytes to -1"
    else:
        return None
    advice = f"a new query daemon may miss history, since the sketch topic {name!r} {fault}"
    log.warning("%s", advice)
    return advice


def _history(config: Config) -> float:
    """The longest that a pane can outlive its first delta, in seconds."""
    time = config.time
    return math.inf if time.retention is None else time.retention + time.pane + time.max_future
