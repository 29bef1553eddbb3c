"""Copying records that had rejected events to a topic of their own."""

import zlib
from collections.abc import Sequence

from vennd.sources.kafka.client.cluster import Cluster
from vennd.sources.kafka.client.producer import OutgoingRecord, Producer
from vennd.sources.kafka.client.records.chunk import Refusal
from vennd.sources.kafka.client.topics import batch_limit, ensure_topic, topic_settings

_LARGEST = 64 * 2**20  # brokers refuse requests of 100 MiB
_COMMON_CAP = 8 * 2**20  # Hosted services often refuse a topic that allows more.
_MAX_DETAIL = 500


class DeadLetters:
    """`largest` is the size of the largest record that is ever held in memory."""

    def __init__(self, cluster: Cluster, topic: str, largest: int) -> None:
        self._cluster, self._topic, self._largest = cluster, topic, largest
        self._producer: Producer | None = None

    async def open(self) -> Producer:
        """Creates the topic if it is missing, with as much room for a record as is of use."""
        if self._producer is None:
            wanted = min(self._largest + self._largest // 8, _LARGEST)
            sizes = [wanted, _COMMON_CAP] if wanted > _COMMON_CAP else [wanted]
            choices = [{"max.message.bytes": size} for size in sizes]
            await ensure_topic(self._cluster, self._topic, 1, [*choices, {}])
            settings = await topic_settings(self._cluster, self._topic)
            self._producer = Producer(self._cluster, self._topic, batch_limit(settings))
        return self._producer

    async def send(self, refusals: Sequence[Refusal]) -> None:
        """Returns once Kafka has them all."""
        producer = await self.open()
        await producer.write([_letter(refusal, producer.room) for refusal in refusals])


def _letter(refusal: Refusal, room: int) -> OutgoingRecord:
    record = refusal.record
    notes = {
        "vennd.topic": record.partition.topic,
        "vennd.partition": str(record.partition.number),
        "vennd.offset": str(record.offset),
        "vennd.reason": refusal.reason,
        "vennd.detail": refusal.detail[:_MAX_DETAIL],
    }
    headers = [(name, note.encode(errors="replace")) for name, note in notes.items()]
    route = zlib.crc32(str(record.partition).encode())
    whole = OutgoingRecord(route, record.key, record.value, [*record.headers, *headers])
    if whole.size <= room and (record.value is not None or refusal.reason == "tombstone"):
        return whole
    return OutgoingRecord(route, None, None, [*headers, ("vennd.omitted", b"true")])
