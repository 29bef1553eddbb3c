"""Finding the buffers of each array of an Arrow batch, and expanding them within a limit."""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import TypeVar

import cramjam
import numpy as np
import zstandard

from vennd.events.columns import Array, Mask
from vennd.events.formats.arrow.headers import Field, Header, Kind
from vennd.events.reasons import MessageError

_LZ4, _ZSTD = 0, 1
_STORED = -1  # in place of the size of a buffer that compression did not shrink
_MOST_ARRAYS = 2**16

VIEWS = (Kind.BINARY_VIEW, Kind.STRING_VIEW)
TEXTS = {Kind.BINARY: "<i4", Kind.STRING: "<i4", Kind.LARGE_BINARY: "<i8", Kind.LARGE_STRING: "<i8"}
_BUFFER_COUNTS = {  # any other kind has two: which values are present, and the values
    **dict.fromkeys([Kind.NULL, Kind.RUN_END_ENCODED], 0),
    **dict.fromkeys([Kind.STRUCT, Kind.FIXED_SIZE_LIST, Kind.UNION], 1),
    **dict.fromkeys([*TEXTS, Kind.LIST_VIEW, Kind.LARGE_LIST_VIEW], 3),
}

_Item = TypeVar("_Item")


class Allowance:
    """What one message may grow to. A few bytes can stand for any number of bytes or values."""

    def __init__(self, limit: int) -> None:
        self._limit, self._spent, self._arrays = limit, dict[str, int](), 0

    def spend(self, count: int, unit: str) -> None:
        self._spent[unit] = self._spent.get(unit, 0) + count
        if self._spent[unit] > self._limit:
            size = f"expands to at least {self._spent[unit]:,} {unit}"
            limit = f"more than limits.message_size ({self._limit:,})"
            raise MessageError(f"{size}, {limit}; send several messages", "too_large")

    def spend_array(self, length: int) -> None:
        self._arrays += 1
        if self._arrays > _MOST_ARRAYS:
            advice = "send larger batches, or several messages"
            raise MessageError(f"more than {_MOST_ARRAYS:,} Arrow arrays; {advice}", "too_large")
        self.spend(length, "values")


@dataclass(slots=True, eq=False)
class Node:
    """One array. Its buffers are expanded only if they are read."""

    field: Field
    length: int
    null_count: int
    buffers: list[memoryview]
    children: list["Node"]
    codec: int | None
    allowance: Allowance

    def buffer(self, index: int) -> memoryview:
        data = self.buffers[index]
        if self.codec is None or not data:
            self.allowance.spend(len(data), "bytes")
            return data
        [size] = struct.unpack_from("<q", data)
        if size < _STORED:
            raise ValueError("a buffer has a negative size")
        self.allowance.spend(len(data) if size == _STORED else size, "bytes")
        return data[8:] if size == _STORED else _expanded(self.codec, data[8:], size)

    def values(self, dtype: str, count: int) -> Array:
        data = self.buffer(1)
        if len(data) < count * np.dtype(dtype).itemsize:
            raise ValueError("a buffer is too short for its values")
        return np.frombuffer(data, dtype, count)

    def bits(self, index: int) -> Mask:
        data = np.frombuffer(self.buffer(index), np.uint8)
        if 8 * len(data) < self.length:
            raise ValueError("a buffer is too short for its values")
        return np.unpackbits(data, count=self.length, bitorder="little").view(np.bool_)


def _expanded(codec: int, data: memoryview, size: int) -> memoryview:
    room = bytearray(size)  # all that is written, whatever the frame itself claims
    try:
        if codec == _ZSTD:
            frame = zstandard.ZstdDecompressor().stream_reader(data)
            written = frame.readinto(room) + len(frame.read(1))
        else:
            written = cramjam.lz4.decompress_into(bytes(data), room)
    except (zstandard.ZstdError, cramjam.DecompressionError) as error:
        raise ValueError(f"a buffer does not decompress: {error}") from None
    if written != size:
        raise ValueError("a buffer does not decompress to the size that it gives")
    return memoryview(room).toreadonly()


def nodes_of(
    fields: Sequence[Field], batch: Header, body: memoryview, allowance: Allowance
) -> list[Node]:
    """The array of each field."""
    listing = _Listing(batch, body, allowance)
    nodes, rows = [listing.node(field) for field in fields], batch.scalar(0, "Q")
    if listing.has_more() or any(each.length != rows for each in nodes):
        raise ValueError("a batch does not match the schema")
    return nodes


class _Listing:
    """A header's arrays and buffers, which it lists flat, parents first."""

    def __init__(self, batch: Header, body: memoryview, allowance: Allowance) -> None:
        self._body, self._allowance = body, allowance
        self._sizes = struct.iter_unpack("<QQ", batch.vector(1, 16))
        self._places = struct.iter_unpack("<QQ", batch.vector(2, 16))
        self._extras = struct.iter_unpack("<I4x", batch.vector(4, 8))
        self._codec = batch.child(3).scalar(0, "B") if batch.has(3) else None
        if self._codec not in (None, _LZ4, _ZSTD):
            raise ValueError("its compression is neither LZ4 nor zstd")

    def node(self, field: Field) -> Node:
        [(length, null_count)] = _next(self._sizes, 1)
        count = _BUFFER_COUNTS.get(field.kind, 2) + (field.kind is Kind.UNION) * field.size
        if field.kind in VIEWS:
            count += _next(self._extras, 1)[0][0]
        spans = _next(self._places, count)
        if any(start + size > len(self._body) for start, size in spans):
            raise ValueError("a buffer lies outside its batch")
        buffers = [self._body[start : start + size] for start, size in spans]
        children = [self.node(child) for child in field.children]
        return Node(field, length, null_count, buffers, children, self._codec, self._allowance)

    def has_more(self) -> bool:
        return bool(next(self._sizes, None) or next(self._places, None))


def _next(items: Iterator[_Item], count: int) -> list[_Item]:
    if len(found := list(islice(items, count))) < count:
        raise ValueError("a batch does not match the schema")
    return found
