"""A consumer group's committed offsets."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from aiokafka.protocol.commit import OffsetCommitRequest, OffsetFetchRequest
from aiokafka.protocol.coordination import FindCoordinatorRequest

from vennd.sources.kafka.client.cluster import (
    Cluster,
    Partition,
    UnavailableError,
    by_partition,
    by_topic,
    require,
)
from vennd.sources.kafka.client.metadata import Address

# The metadata of offsets that a daemon with a store commits for lag tools. Workers do not resume
# from them, since no deltas were published for those records.
MIRRORED = "vennd checkpoint"

_LANE = "group"
_BROKERS_RETENTION = -1


class Committed(NamedTuple):
    offset: int
    metadata: str


class Member(NamedTuple):
    """Who commits. Kafka refuses a commit from a member of an earlier generation of the group."""

    generation: int
    id: str


NO_MEMBER = Member(-1, "")


class GroupOffsets:
    def __init__(self, cluster: Cluster, group: str) -> None:
        self._cluster, self._group = cluster, group
        self._coordinator: Address | None = None

    async def fetch(self, partitions: Collection[Partition]) -> dict[Partition, Committed]:
        """The committed offsets of those partitions that have one."""
        if not partitions:
            return {}
        nested = by_topic(dict.fromkeys(partitions, ()))
        rows = [(topic, [number for (number,) in numbers]) for topic, numbers in nested]
        answers = await self._ask(OffsetFetchRequest(self._group, rows), "read")
        return {p: Committed(at, text or "") for p, (at, text, _) in answers.items() if at >= 0}

    async def commit(self, offsets: Mapping[Partition, Committed], member: Member) -> None:
        """Commits the offsets, except those of partitions that no longer exist."""
        existing = self._cluster.partitions({partition.topic for partition in offsets})
        if rows := by_topic({p: offsets[p] for p in existing if p in offsets}):
            request = OffsetCommitRequest(self._group, *member, _BROKERS_RETENTION, rows)
            await self._ask(request, "commit")

    async def _ask(self, request: Any, verb: str) -> dict[Partition, list[Any]]:
        action = f"{verb} the offsets of group {self._group!r}"
        try:
            self._coordinator = self._coordinator or await self._find(action)
            response = await self._cluster.send(self._coordinator, request, _LANE)
            answers = by_partition(response)
            for code in (getattr(response, "error_code", 0), *(a[-1] for a in answers.values())):
                require(code, action)
        except UnavailableError:
            self._coordinator = None
            raise
        return answers

    async def _find(self, action: str) -> Address:
        request = FindCoordinatorRequest(self._group, 0)
        found = await self._cluster.send(self._cluster.contact, request, _LANE)
        require(found.error_code, action)
        return found.host, found.port
