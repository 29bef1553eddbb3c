"""The dead-letter topic, which gets a copy of each record that had a rejected event."""

import zlib

from vennd.sources.kafka.client.cluster import Cluster
from vennd.sources.kafka.client.producer import OutgoingRecord, Producer
from vennd.sources.kafka.client.records.chunk import Refusal
from vennd.sources.kafka.client.topics import ensure_topic

_LARGEST = 64 * 2**20  # brokers refuse requests of 100 MiB
_COMMON_CAP = 8 * 2**20  # Hosted services often refuse a topic that allows more.
_MAX_DETAIL = 500  # characters


async def open_dead_letters(cluster: Cluster, topic: str, largest: int) -> Producer:
    """Creates the topic if it is missing, large enough for a record of `largest` bytes.

    If the brokers refuse that size, it gets a smaller one, and larger records are omitted.
    """
    wanted = min(largest + largest // 8, _LARGEST)
    sizes = [wanted, _COMMON_CAP] if wanted > _COMMON_CAP else [wanted]
    choices = [{"max.message.bytes": size} for size in sizes]
    return Producer(cluster, topic, await ensure_topic(cluster, topic, 1, [*choices, {}]))


def dead_letter(refusal: Refusal, room: int, *, hide_keys: bool = False) -> OutgoingRecord:
    """A copy of the record, with headers that say where it was and why it was rejected.

    Only those headers are sent if the copy would exceed `room` bytes, or the value was unreadable.
    With `hide_keys` they are all that is ever sent, less the detail, which may quote a key.
    """
    record = refusal.record
    notes = {
        "vennd.topic": record.partition.topic,
        "vennd.partition": str(record.partition.number),
        "vennd.offset": str(record.offset),
        "vennd.reason": refusal.reason,
        "vennd.detail": refusal.detail[:_MAX_DETAIL],
    }
    if hide_keys:
        del notes["vennd.detail"]
    headers = [(name, note.encode(errors="replace")) for name, note in notes.items()]
    route = zlib.crc32(str(record.partition).encode())
    whole = OutgoingRecord(route, record.key, record.value, [*record.headers, *headers])
    readable = record.value is not None or refusal.reason == "tombstone"
    if whole.size <= room and readable and not hide_keys:
        return whole
    return OutgoingRecord(route, None, None, [*headers, ("vennd.omitted", b"true")])
