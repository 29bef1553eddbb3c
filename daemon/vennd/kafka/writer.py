"""Writing records to a topic: in order, and acknowledged by every in-sync replica."""

import asyncio
import time
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from aiokafka.protocol.produce import ProduceRequest
from aiokafka.record.default_records import DefaultRecordBatch, DefaultRecordBatchBuilder

from vennd.kafka.cluster import (
    REQUEST_TIMEOUT_MS,
    Cluster,
    Partition,
    UnavailableError,
    by_partition,
    by_topic,
    require,
)

_ALL_REPLICAS = -1
_BATCH_BYTES = 10**6
_RECORD_OVERHEAD = 32
_HEADER_OVERHEAD = 10
_BATCH_OVERHEAD = 128
_TRIES = 8  # enough to outlast a change of leader
_PAUSE = 0.25


class Outgoing(NamedTuple):
    """Records with the same `route` go to the same partition."""

    route: int
    key: bytes | None
    value: bytes | None
    headers: Sequence[tuple[str, bytes | None]] = ()

    @property
    def size(self) -> int:
        headers = (len(k.encode()) + len(v or b"") + _HEADER_OVERHEAD for k, v in self.headers)
        return _RECORD_OVERHEAD + len(self.key or b"") + len(self.value or b"") + sum(headers)


class Writer:
    """`room` is the greatest `size` of a record that the topic accepts."""

    def __init__(self, cluster: Cluster, topic: str, batch_limit: int) -> None:
        self._cluster, self._topic = cluster, topic
        # Compression adds a little to what it cannot shrink.
        self.room = batch_limit - batch_limit // 128 - _BATCH_OVERHEAD

    async def write(self, records: Sequence[Outgoing]) -> int:
        """Gives the bytes sent. If it raises, each partition may have some of its first records."""
        partitions = self._cluster.partitions([self._topic])
        if not partitions:
            raise UnavailableError(f"topic {self._topic!r} no longer exists")
        queues = await asyncio.to_thread(self._pack, records, partitions)
        sent = sum(len(batch) for queue in queues.values() for batch in queue)
        failures = 0
        while waiting := {partition: queue for partition, queue in queues.items() if queue}:
            try:
                await self._send_firsts(waiting)
            except UnavailableError:
                if (failures := failures + 1) == _TRIES:
                    raise
                await asyncio.sleep(_PAUSE)
                await self._cluster.refresh()
        return sent

    def _pack(
        self, records: Iterable[Outgoing], partitions: Sequence[Partition]
    ) -> dict[Partition, deque[bytes]]:
        routed = defaultdict(list)
        for record in records:
            routed[partitions[record.route % len(partitions)]].append(record)
        limit = min(self.room, _BATCH_BYTES)
        return {partition: deque(_batches(some, limit)) for partition, some in routed.items()}

    async def _send_firsts(self, queues: Mapping[Partition, deque[bytes]]) -> None:
        for partition in queues:
            if not self._cluster.leader(partition):
                raise UnavailableError(f"cannot write to {partition}, which has no leader")
        for leader, led in self._cluster.by_leader(queues).items():
            rows = by_topic({partition: (queue[0],) for partition, queue in led.items()})
            request = ProduceRequest(None, _ALL_REPLICAS, REQUEST_TIMEOUT_MS, rows)
            answers = by_partition(await self._cluster.send(leader, request, "write"))
            for partition, (code, *_) in answers.items():
                if not code:
                    queues[partition].popleft()
            for partition, (code, *_) in answers.items():
                require(code, f"write to {partition}")


def _batches(records: Iterable[Outgoing], limit: int) -> Iterable[bytes]:
    now = int(time.time() * 1000)
    builder, count, size = _builder(), 0, 0
    for record in records:
        if count and size + record.size > limit:
            yield bytes(builder.build())
            builder, count, size = _builder(), 0, 0
        builder.append(count, now, record.key, record.value, list(record.headers))
        count, size = count + 1, size + record.size
    yield bytes(builder.build())


def _builder() -> Any:
    return DefaultRecordBatchBuilder(
        magic=2,
        compression_type=DefaultRecordBatch.CODEC_ZSTD,
        is_transactional=0,
        producer_id=-1,
        producer_epoch=-1,
        base_sequence=-1,
        batch_size=2**31 - 1,
    )
