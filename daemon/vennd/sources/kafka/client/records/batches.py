"""Kafka's record batches (format 2): checking them, cutting them up, and finding a record."""

import struct
from collections.abc import Generator, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import google_crc32c
import numpy as np
from aiokafka.errors import CorruptRecordException
from aiokafka.record.default_records import DefaultRecordBatch
from aiokafka.record.util import decode_varint

from vennd.sources.kafka.client.records.compression import decompress

CODEC = 0x07
TRANSACTIONAL = 0x10
CONTROL = 0x20
SMALL = 2**20  # an uncompressed batch of up to this size is read whole
PIECE = 2**17  # a larger one is cut into pieces of about this size

_DELETE_HORIZON = 0x40
_PREFIX = struct.Struct(">qI")  # the first offset, and the length of the rest
_EPOCH_AT = 12
_MAGIC_AT = 16
_CHECKED_FROM = 21
_ATTRIBUTES_AT = 22  # their low byte
_COUNT_AT = 57
_HEADER = 61
_RECORD_HEAD = 32  # holds a record's length, attributes, time and offset


class Oversized(NamedTuple):
    """A record that is too large, and was skipped without being held in memory."""

    offset: int
    size: int


def split(data: bytes) -> Iterator[bytes]:
    """The batches in a fetch, without the last if the broker cut it short."""
    return (data[span] for span in _spans(data))


def claimed_fetch_end(data: bytes) -> int | None:
    """The offset after the last whole batch in a fetch, if it has one, going by its header."""
    spans = list(_spans(data))
    return claimed_end(memoryview(data)[spans[-1]][:_HEADER].tobytes()) if spans else None


def _spans(data: bytes) -> Iterator[slice]:
    at, end = 0, len(data)
    while at + _PREFIX.size <= end:
        start, at = at, at + _PREFIX.size + _PREFIX.unpack_from(data, at)[1]
        if at <= end:
            yield slice(start, at)


def header(batch: bytes) -> Any | None:
    """aiokafka's view of a batch, or None if it is damaged or of another format."""
    if len(batch) < _HEADER or batch[_MAGIC_AT] != 2:
        return None
    found = DefaultRecordBatch(batch)
    # aiokafka's own check takes twelve times as long. An array avoids copying the batch, and
    # google_crc32c does not accept a memoryview.
    checked = np.frombuffer(batch, np.uint8, offset=_CHECKED_FROM)
    return found if google_crc32c.value(checked) == found.crc else None


def first_offset(batch: bytes) -> int:
    offset: int = _PREFIX.unpack_from(batch)[0]
    return offset


def leader_epoch(batch: bytes) -> int | None:
    """The leader epoch in which the batch was written, if it has one."""
    epoch = int.from_bytes(batch[_EPOCH_AT:_MAGIC_AT], signed=True)
    return epoch if batch[_MAGIC_AT] == 2 and epoch >= 0 else None


def claimed_end(batch: bytes) -> int:
    """The offset after a damaged batch, if its header can be believed."""
    if len(batch) < _HEADER or batch[_MAGIC_AT] != 2:
        return first_offset(batch) + 1
    return int(DefaultRecordBatch(batch).next_offset)


def compacted(batch: bytes) -> bool:
    """Whether Kafka's log cleaner has rewritten the batch. Older formats do not show that."""
    if batch[_MAGIC_AT] != 2:
        return False
    whole = _count(batch) == claimed_end(batch) - first_offset(batch)
    return not whole or bool(batch[_ATTRIBUTES_AT] & _DELETE_HORIZON)


def pieces(batch: bytes, largest: int) -> Iterator[bytes | Oversized | None]:
    """A batch as small uncompressed ones, without the records that are over `largest` bytes.

    None is a pause in the work. Raises ValueError after the last record that can be found.
    """
    blocks = decompress(batch[_ATTRIBUTES_AT] & CODEC, batch[_HEADER:])
    held = bytearray()
    for block in blocks:
        held += block
        if len(held) > SMALL:
            yield from _walk(batch, held, blocks, largest, PIECE)
            return
    yield _rebuilt(batch, held, _count(batch))


def singly(batch: bytes) -> Iterator[bytes]:
    """Each record of an uncompressed batch as a batch of its own."""
    walk = _walk(batch, bytearray(batch[_HEADER:]), iter(()), len(batch), 1)
    return (piece for piece in walk if isinstance(piece, bytes))


def plain_batch(first: int, records: Sequence[bytes]) -> bytes:
    """An uncompressed batch of encoded records, with only the fields that parsing it reads."""
    head = bytearray(_HEADER)
    _PREFIX.pack_into(head, 0, first, 0)
    head[_MAGIC_AT] = 2
    return _rebuilt(bytes(head), b"".join(records), len(records))


def record_offset(batch: bytes) -> int:
    """The offset of the first record of an uncompressed batch."""
    return first_offset(batch) + _offset_delta(batch[_HEADER : _HEADER + _RECORD_HEAD])


def _walk(
    batch: bytes, held: bytearray, blocks: Iterator[bytes], largest: int, piece: int
) -> Iterator[bytes | Oversized | None]:
    """Cuts the records in `held`, and then in `blocks`, into batches of about `piece` bytes."""
    left = _count(batch)
    while left > 0:
        yield from fill(held, blocks, piece + _RECORD_HEAD)
        size, count = _whole_records(held, left, piece)
        if not count:
            size, count = _record_size(bytes(held[:_RECORD_HEAD])), 1
        if count == 1 and size > largest:
            offset = first_offset(batch) + _offset_delta(bytes(held[:_RECORD_HEAD]))
            yield from discard(held, blocks, size)
            yield Oversized(offset, size)
        else:
            yield from fill(held, blocks, size)
            if len(held) < size:
                raise ValueError("it ends before its last record")
            yield _rebuilt(batch, held[:size], count)
            del held[:size]
        left -= count


def _whole_records(held: bytearray, most: int, limit: int) -> tuple[int, int]:
    """The size and number of the leading records that end within `limit` bytes."""
    at = count = 0
    limit = min(limit, len(held) - _RECORD_HEAD)  # decode_varint checks no bounds
    while count < most and at < limit:
        length, start = decode_varint(held, at)
        if length <= 0 or start + length > limit:
            break
        at, count = start + length, count + 1
    return at, count


def _record_size(head: bytes) -> int:
    length, start = decode_varint(head + bytes(_RECORD_HEAD), 0)
    if length <= 0:
        raise ValueError("a record has no valid length")
    return int(start + length)


def _offset_delta(head: bytes) -> int:
    padded = head + bytes(2 * _RECORD_HEAD)
    value = at = 0
    for _ in ("length", "attributes", "time", "offset"):
        value, at = decode_varint(padded, at)
    return value


def fill(held: bytearray, blocks: Iterator[bytes], size: int) -> Iterator[None]:
    """Adds blocks to `held` until it has `size` bytes or they run out. Yields to pause."""
    while len(held) < size and (block := next(blocks, None)) is not None:
        held += block
        if size > SMALL:
            yield None


def discard(held: bytearray, blocks: Iterator[bytes], size: int) -> Iterator[None]:
    """Drops the next `size` bytes, holding one block at a time. Yields to pause."""
    while len(held) < size:
        size -= len(held)
        if (block := next(blocks, None)) is None:
            raise ValueError("it ends before its last record")
        held[:] = block
        yield None
    del held[:size]


def _count(batch: bytes) -> int:
    return int.from_bytes(batch[_COUNT_AT:_HEADER], signed=True)


def _rebuilt(batch: bytes, records: bytes | bytearray, count: int) -> bytes:
    """These records under the batch's header. Its length and CRC are stale, but are never read."""
    attributes = bytes([batch[_ATTRIBUTES_AT] & ~CODEC])
    middle = batch[_ATTRIBUTES_AT + 1 : _COUNT_AT]
    number = count.to_bytes(4, signed=True)
    return b"".join([batch[:_ATTRIBUTES_AT], attributes, middle, number, records])


def fingerprint(record: Any) -> int:
    """A checksum that shows whether the record at an offset is the one that was read there.

    It covers the timestamp, key and value. It does not cover the batch, since some Kafka services
    build batches anew for each fetch. It is stored with positions, so it must never change.
    """
    key = record.key or b""
    head = b"%d %d " % (-1 if record.timestamp is None else record.timestamp, len(key))
    checksum: int = google_crc32c.extend(google_crc32c.value(head + key), record.value or b"")
    return checksum


def find_record(parts: Iterable[object], offset: int) -> Generator[None, None, Any | None]:
    """Returns the record at `offset`, or None if it is absent or unreadable. Yields to pause."""
    try:
        for piece in parts:
            if isinstance(piece, bytes) and (record := _find_in(piece, offset)) is not None:
                return record
            yield
    except ValueError:
        pass
    return None


def _find_in(batch: bytes, offset: int) -> Any | None:
    try:
        return next((each for each in DefaultRecordBatch(batch) if each.offset == offset), None)
    except (CorruptRecordException, ValueError):  # A malformed neighbour must not hide it.
        for single in singly(batch):
            if single != batch and record_offset(single) == offset:
                return _find_in(single, offset)
        return None
