"""Keeping a consumer's positions in the store, in the ledger's `bookmarks` field.

The keys hold the id that the brokers give for their cluster, so positions survive a change of
`bootstrap_servers` or of the order of sections. These entries are stored, and must not change:

    "kafka <cluster id> <topic>/<partition> <group>"    the fields of a `Position`, as a list
    "kafka-cluster <bootstrap servers>"                 the cluster id last seen at those servers
"""

import time
from collections.abc import Iterator, Mapping
from typing import Any

from vennd.config.kafka import KafkaConfig
from vennd.sources.kafka.client.cluster import Partition
from vennd.sources.kafka.client.records.chunk import Position
from vennd.store import Gap, Store


class StoredPositions:
    def __init__(self, store: Store, settings: KafkaConfig, cluster_id: str) -> None:
        self._store, self._settings, self._cluster_id = store, settings, cluster_id
        self._prefix = f"kafka {cluster_id} "
        self._cluster_name = f"kafka-cluster {settings.servers}"

    def latest(self) -> dict[Partition, Position]:
        """The positions of this source, including those that are not yet checkpointed."""
        return self._own(self._store.ledger.bookmarks)

    def durable(self) -> dict[Partition, Position]:
        """The positions of this source in the last checkpoint."""
        return self._own(self._store.durable_bookmarks)

    def save(self, positions: Mapping[Partition, Position]) -> None:
        group = self._settings.group
        self._store.set_bookmarks(
            {f"{self._prefix}{p} {group}": list(position) for p, position in positions.items()}
        )

    def furthest(self) -> dict[Partition, int]:
        """The highest stored offset of each partition of the cluster, under any group."""
        found = sorted((at.offset, p) for p, _, at in self._each(self._store.ledger.bookmarks))
        return {partition: offset for offset, partition in found}

    def replacement(self) -> Gap | None:
        """The gap to report if these servers belonged to another cluster when last seen."""
        earlier = self._store.ledger.bookmarks.get(self._cluster_name, self._cluster_id)
        if earlier == self._cluster_id:
            return None
        detail = f"cluster {earlier} was replaced, with whatever had not been read"
        return Gap(self._settings.servers, detail, time.time())

    def save_cluster(self) -> None:
        self._store.set_bookmarks({self._cluster_name: self._cluster_id})

    def _own(self, bookmarks: Mapping[str, Any]) -> dict[Partition, Position]:
        ours = self._settings
        each = self._each(bookmarks)
        return {p: at for p, group, at in each if group == ours.group and p.topic in ours.topics}

    def _each(self, bookmarks: Mapping[str, Any]) -> Iterator[tuple[Partition, str, Position]]:
        for name, value in bookmarks.items():
            if name.startswith(self._prefix):
                partition, _, group = name.removeprefix(self._prefix).partition(" ")
                topic, _, number = partition.partition("/")
                yield Partition(topic, int(number)), group, Position(*value)
