"""Writing records to a topic: in order, and acknowledged by every in-sync replica."""

import asyncio
import logging
import time
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from aiokafka.errors import UnsupportedForMessageFormatError
from aiokafka.protocol.produce import ProduceRequest
from aiokafka.record.default_records import DefaultRecordBatch, DefaultRecordBatchBuilder

from vennd.sources.kafka.client.cluster import (
    REQUEST_TIMEOUT_MS,
    UNSUPPORTED_COMPRESSION_TYPE,
    Cluster,
    Partition,
    UnavailableError,
    by_partition,
    by_topic,
    require,
)

log = logging.getLogger(__name__)

_ALL_REPLICAS = -1
_BATCH_BYTES = 10**6
_RECORD_OVERHEAD = 32
_HEADER_OVERHEAD = 10
_BATCH_OVERHEAD = 128
_TRIES = 8  # enough to outlast a change of leader
_PAUSE = 0.25
_FIRST_PRODUCE_WITH_ZSTD = 7
_ZSTD_REFUSALS = (UNSUPPORTED_COMPRESSION_TYPE, UnsupportedForMessageFormatError.errno)


class _NoZstdError(Exception):
    """The broker or the topic does not take batches that are compressed with zstd."""


class _ZstdProduce(NamedTuple):
    """A request with zstd batches, which a broker that is too old would take to be corrupt."""

    produce: ProduceRequest

    def prepare(self, versions: Mapping[int, tuple[int, int]]) -> Any:
        """Called by the connection, with the range of versions that its broker speaks."""
        request = self.produce.prepare(versions)
        if request.API_VERSION < _FIRST_PRODUCE_WITH_ZSTD:
            raise _NoZstdError
        return request


class OutgoingRecord(NamedTuple):
    """Records with the same `route` go to the same partition."""

    route: int
    key: bytes | None
    value: bytes | None
    headers: Sequence[tuple[str, bytes | None]] = ()

    @property
    def size(self) -> int:
        headers = (len(k.encode()) + len(v or b"") + _HEADER_OVERHEAD for k, v in self.headers)
        return _RECORD_OVERHEAD + len(self.key or b"") + len(self.value or b"") + sum(headers)


class Producer:
    """Writes to one topic, whose `settings` give its size limit.

    `room` is the greatest `size` of a record that the topic accepts.
    """

    def __init__(self, cluster: Cluster, topic: str, settings: Mapping[str, str]) -> None:
        self._cluster, self._topic = cluster, topic
        self._zstd = True
        batch_limit = int(settings.get("max.message.bytes", _BATCH_BYTES))
        # Compression adds a little to what it cannot shrink.
        self.room = batch_limit - batch_limit // 128 - _BATCH_OVERHEAD

    async def write(self, records: Sequence[OutgoingRecord]) -> int:
        """Returns the bytes sent. If it raises, each partition may have a prefix of its records."""
        try:
            return await self._write(records)
        except _NoZstdError:
            log.info("topic %s does not take zstd, so it is written uncompressed", self._topic)
            self._zstd = False
            return await self._write(records)

    async def _write(self, records: Sequence[OutgoingRecord]) -> int:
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
        self, records: Iterable[OutgoingRecord], partitions: Sequence[Partition]
    ) -> dict[Partition, deque[bytes]]:
        routed = defaultdict(list)
        for record in records:
            routed[partitions[record.route % len(partitions)]].append(record)
        limit = min(self.room, _BATCH_BYTES)
        return {p: deque(_batches(some, limit, self._zstd)) for p, some in routed.items()}

    async def _send_firsts(self, queues: Mapping[Partition, deque[bytes]]) -> None:
        """Sends the first batch of each queue, and removes those that are acknowledged."""
        for partition in queues:
            if not self._cluster.leader(partition):
                raise UnavailableError(f"cannot write to {partition}, which has no leader")
        for leader, led in self._cluster.by_leader(queues).items():
            rows = by_topic({partition: (queue[0],) for partition, queue in led.items()})
            request = ProduceRequest(None, _ALL_REPLICAS, REQUEST_TIMEOUT_MS, rows)
            request = _ZstdProduce(request) if self._zstd else request
            answers = by_partition(await self._cluster.send(leader, request, "write"))
            for partition, (code, *_) in answers.items():
                if not code:
                    queues[partition].popleft()
            for partition, (code, *_) in answers.items():
                if self._zstd and code in _ZSTD_REFUSALS:
                    raise _NoZstdError
                require(code, f"write to {partition}")


def _batches(records: Iterable[OutgoingRecord], limit: int, zstd: bool) -> Iterable[bytes]:
    now = int(time.time() * 1000)
    builder, count, size = _builder(zstd), 0, 0
    for record in records:
        if count and size + record.size > limit:
            yield bytes(builder.build())
            builder, count, size = _builder(zstd), 0, 0
        builder.append(count, now, record.key, record.value, list(record.headers))
        count, size = count + 1, size + record.size
    yield bytes(builder.build())


def _builder(zstd: bool) -> Any:
    return DefaultRecordBatchBuilder(
        magic=2,
        compression_type=DefaultRecordBatch.CODEC_ZSTD if zstd else DefaultRecordBatch.CODEC_NONE,
        is_transactional=0,
        producer_id=-1,
        producer_epoch=-1,
        base_sequence=-1,
        batch_size=2**31 - 1,
    )
