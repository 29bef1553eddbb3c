"""Message formats 0 and 1, which a log keeps for whatever was written to it in them.

Each message is an entry of the log, like a batch of format 2:

    offset (8 bytes), length (4), CRC-32 (4), format (1), attributes (1),
    timestamp (8, in format 1 only), key length (4), key, value length (4), value

The value of a compressed message is a run of inner messages, and its offset is that of the last
of them. Inner offsets are absolute in format 0, and relative in format 1. Messages are converted
to small batches of format 2, so that the rest of the fetcher knows only one format.
"""

import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from aiokafka.record.util import encode_varint

from vennd.sources.kafka.client.records import batches
from vennd.sources.kafka.client.records.batches import CODEC, PIECE, Oversized
from vennd.sources.kafka.client.records.compression import decompress

_HEAD = struct.Struct(">qiIbB")  # the offset, length, checksum, format and attributes
_PREFIX = 12  # bytes that the length does not count
_CHECKED_FROM = 16
_LOG_APPEND_TIME = 0x08
_NO_TIME = -1


class Header(NamedTuple):
    """What a cursor reads of a batch's header.

    `base_offset` is 0 for a compressed message, whose first offset only expanding it would show.
    """

    base_offset: int
    next_offset: int
    magic: int
    crc: int
    attributes: int = 0  # These formats have no transactions.


class _Message(NamedTuple):
    offset: int
    time: int
    key: bytes | None
    value: bytes | None


def is_legacy(entry: bytes) -> bool:
    return len(entry) >= _HEAD.size and entry[_CHECKED_FROM] in (0, 1)


def header(entry: bytes) -> Header | None:
    """The header of a message, or None if the message is damaged or of another format."""
    if not is_legacy(entry):
        return None
    offset, _, crc, magic, attributes = _HEAD.unpack_from(entry)
    if zlib.crc32(memoryview(entry)[_CHECKED_FROM:]) != crc:
        return None
    return Header(0 if attributes & CODEC else offset, offset + 1, magic, crc)


def pieces(entry: bytes, largest: int) -> Iterator[bytes | Oversized | None]:
    """As `batches.pieces`, for a message of format 0 or 1."""
    records: list[bytes] = []
    first = size = 0
    for message in _messages(entry, largest):
        if not isinstance(message, _Message):
            yield message
            continue
        first = first if records else message.offset
        records.append(_record(message, message.offset - first))
        if (size := size + len(records[-1])) >= PIECE:
            yield batches.plain_batch(first, records)
            records, size = [], 0
    if records:
        yield batches.plain_batch(first, records)


def _messages(entry: bytes, largest: int) -> Iterator[_Message | Oversized | None]:
    """The message itself or, if it is compressed, those within it, with absolute offsets."""
    offset, _, _, magic, attributes = _HEAD.unpack_from(entry)
    if not attributes & CODEC:
        yield Oversized(offset, len(entry)) if len(entry) > largest else _parse(entry)
        return
    outer, shift = _parse(entry), 0
    if magic:
        # Only the last relative offset tells the base. Expanding twice keeps memory small.
        for message in _walk(decompress(attributes & CODEC, outer.value or b""), 0):
            if message is None:
                yield None
            else:
                shift = offset - message.offset
    for message in _walk(decompress(attributes & CODEC, outer.value or b""), largest):
        if isinstance(message, _Message) and magic and attributes & _LOG_APPEND_TIME:
            message = message._replace(time=outer.time)
        yield message and message._replace(offset=message.offset + shift)


def _walk(blocks: Iterator[bytes], largest: int) -> Iterator[_Message | Oversized | None]:
    """The inner messages. None is a pause in the work."""
    held, walked = bytearray(), 0
    while True:
        yield from batches.fill(held, blocks, _HEAD.size)
        if not held:
            return
        if len(held) < _HEAD.size:
            raise ValueError("it ends within a message")
        offset, length, _, _, attributes = _HEAD.unpack_from(held)
        if (size := _PREFIX + length) < _HEAD.size or attributes & CODEC:
            raise ValueError("an inner message is malformed")
        if size > largest:
            yield from batches.discard(held, blocks, size)
            yield Oversized(offset, size)
        else:
            yield from batches.fill(held, blocks, size)
            yield _parse(bytes(held[:size]))
            del held[:size]
        if (walked := walked + size) >= PIECE:
            walked = 0
            yield None


def _parse(entry: bytes) -> _Message:
    offset, _, _, magic, _ = _HEAD.unpack_from(entry)
    at, time = _HEAD.size, _NO_TIME
    if magic:
        at, time = at + 8, int.from_bytes(entry[at : at + 8], signed=True)
    fields = []
    for _ in ("key", "value"):
        length = int.from_bytes(entry[at : at + 4], signed=True)
        start, at = at + 4, at + 4 + max(length, 0)
        fields.append(None if length < 0 else entry[start:at])
    if at != len(entry):
        raise ValueError("a message's key and value do not fit its length")
    return _Message(offset, time, *fields)


def _record(message: _Message, offset_delta: int) -> bytes:
    """A record of format 2, for a batch whose base timestamp is 0."""
    body = bytearray(1)  # its attributes
    encode_varint(message.time, body.append)
    encode_varint(offset_delta, body.append)
    for field in (message.key, message.value):
        encode_varint(-1 if field is None else len(field), body.append)
        body += field or b""
    body.append(0)  # the number of its headers
    length = bytearray()
    encode_varint(len(body), length.append)
    return bytes(length + body)
