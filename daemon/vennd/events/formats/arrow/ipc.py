"""The structure of an Arrow IPC stream: its parts, its schema and the buffers of each array.

A stream is a schema followed by dictionaries and record batches. Each such *part* has a FlatBuffers
header and a body. Header fields are read by number, as Message.fbs and Schema.fbs of the Arrow
format define them. Damage raises ValueError or struct.error.
"""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from itertools import islice
from typing import NamedTuple, TypeVar

import cramjam
import numpy as np
import zstandard

from vennd.events.columns import Array, Mask
from vennd.events.reasons import MessageError

_LZ4, _ZSTD = 0, 1
_STORED = -1  # the size that marks a buffer as left uncompressed
_MOST_ARRAYS = 2**16

_Item = TypeVar("_Item")

SCHEMA, DICTIONARY, RECORD_BATCH = 1, 2, 3

_FILE_START = b"ARROW1"  # a file is a stream with this before it and an index after it
_VERSION = 4  # V5, which every Arrow since 1.0 writes
_MOST_PARTS = 8192
_MOST_FIELDS = 2**14
_DEEPEST = 32
_SLOTS = 7  # only this many fields of any table are read
_CACHED = 4096  # bytes; a header up to this size is parsed once and cached


class Kind(IntEnum):
    NULL = 1
    INT = 2
    FLOAT = 3
    BINARY = 4
    STRING = 5
    BOOL = 6
    DECIMAL = 7
    DATE = 8
    TIME = 9
    TIMESTAMP = 10
    INTERVAL = 11
    LIST = 12
    STRUCT = 13
    UNION = 14
    FIXED_SIZE_BINARY = 15
    FIXED_SIZE_LIST = 16
    MAP = 17
    DURATION = 18
    LARGE_BINARY = 19
    LARGE_STRING = 20
    LARGE_LIST = 21
    RUN_END_ENCODED = 22
    BINARY_VIEW = 23
    STRING_VIEW = 24
    LIST_VIEW = 25
    LARGE_LIST_VIEW = 26


VIEWS = (Kind.BINARY_VIEW, Kind.STRING_VIEW)
TEXTS = {Kind.BINARY: "<i4", Kind.STRING: "<i4", Kind.LARGE_BINARY: "<i8", Kind.LARGE_STRING: "<i8"}
_BUFFER_COUNTS = {  # any other kind has two: which values are present, and the values
    **dict.fromkeys([Kind.NULL, Kind.RUN_END_ENCODED], 0),
    **dict.fromkeys([Kind.STRUCT, Kind.FIXED_SIZE_LIST, Kind.UNION], 1),
    **dict.fromkeys([*TEXTS, Kind.LIST_VIEW, Kind.LARGE_LIST_VIEW], 3),
}


class FlatTable:
    """A FlatBuffers table. Its vtable gives the offset of each field, or 0 for an absent one."""

    __slots__ = ("_offsets", "_start", "data")

    def __init__(self, data: bytes, start: int) -> None:
        if (index := start - struct.unpack_from("<i", data, start)[0]) < 0:
            raise ValueError("an offset points outside its header")
        count = min(max(struct.unpack_from("<H", data, index)[0] - 4, 0) // 2, _SLOTS)
        self._offsets = struct.unpack_from(f"<{count}H", data, index + 4) + (0,) * _SLOTS
        self.data, self._start = data, start

    def has(self, field: int) -> bool:
        return bool(self._offsets[field])

    def scalar(self, field: int, code: str, default: int = 0) -> int:
        if not (offset := self._offsets[field]):
            return default
        return int(struct.unpack_from(f"<{code}", self.data, self._start + offset)[0])

    def child(self, field: int) -> "FlatTable":
        if not (offset := self._offsets[field]):
            raise ValueError("a header lacks one of its parts")
        return FlatTable(self.data, _target(self.data, self._start + offset))

    def children(self, field: int) -> Iterator["FlatTable"]:
        return (FlatTable(self.data, _target(self.data, at)) for at in self._items(field, 4))

    def vector(self, field: int, size: int = 1) -> bytes:
        """The bytes of a text, or of a vector of items of this size."""
        items = self._items(field, size)
        return self.data[items.start : items.stop]

    def _items(self, field: int, size: int) -> range:
        if not (offset := self._offsets[field]):
            return range(0)
        at = _target(self.data, self._start + offset)
        if (end := at + 4 + size * struct.unpack_from("<I", self.data, at)[0]) > len(self.data):
            raise ValueError("a list runs past the end of its header")
        return range(at + 4, end, size)


def _target(data: bytes, at: int) -> int:
    return at + int(struct.unpack_from("<I", data, at)[0])


def parts(message: bytes) -> Iterator[tuple[int, FlatTable, memoryview]]:
    """The type, header and body of each part of a stream or file."""
    is_file = message.startswith(_FILE_START)
    stream = memoryview(message[len(_FILE_START) :].lstrip(b"\0") if is_file else message)
    for _ in range(_MOST_PARTS):
        if not stream and not is_file:
            return
        marker, size = struct.unpack_from("<iI", stream)
        if marker != -1:
            raise ValueError("a part lacks its marker")
        if not size:
            if len(stream) > 8 and not is_file:
                raise ValueError("more follows the end of the stream")
            return
        read = _remembered_part if size <= _CACHED else _part
        kind, header, length = read(bytes(stream[8 : 8 + size]))
        if (end := 8 + size + length) > len(stream):
            raise ValueError("it is cut short")
        yield kind, header, stream[8 + size : end]
        stream = stream[end:]
    raise MessageError(f"more than {_MOST_PARTS:,} Arrow batches; send larger ones", "too_large")


def _part(data: bytes) -> tuple[int, FlatTable, int]:
    part = FlatTable(data, _target(data, 0))
    if part.scalar(0, "h") != _VERSION:
        raise ValueError("its metadata version is not V5, that of Arrow 1.0 and later")
    return part.scalar(1, "B"), part.child(2), part.scalar(3, "Q")


class Field(NamedTuple):
    """A column's name and type.

    For a dictionary-encoded column this is the type of the indices, and `dictionary` holds the
    dictionary's id and the type of its values.
    """

    name: str
    kind: Kind
    children: tuple["Field", ...] = ()
    dtype: str = ""  # of numbers, dates and timestamps, for NumPy
    size: int = 0  # of a decimal, a fixed-size binary or list; 1 for a dense union
    scale: int = 0  # the power of ten by which a decimal or a time is divided
    has_zone: bool = False
    is_uuid: bool = False
    dictionary: "tuple[int, Field] | None" = None


def fields_of(schema: FlatTable) -> tuple[Field, ...]:
    return (_remembered_schema if len(schema.data) <= _CACHED else _Schema)(schema).fields


class _Schema:
    def __init__(self, header: FlatTable) -> None:
        if header.scalar(0, "h"):
            raise ValueError("it is big-endian")
        # Tables may share their parts, so a short header can describe an endless schema.
        self._entries, self._text_bytes = _MOST_FIELDS, 4 * len(header.data)
        self.fields = tuple(self._field(field, 1) for field in header.children(1))

    def _text(self, header: FlatTable, field: int) -> str:
        text = header.vector(field)
        self._entries, self._text_bytes = self._entries - 1, self._text_bytes - len(text)
        if min(self._entries, self._text_bytes) < 0:
            raise MessageError(f"an Arrow schema of over {_MOST_FIELDS:,} entries", "too_large")
        return text.decode(errors="surrogateescape")

    def _field(self, header: FlatTable, depth: int) -> Field:
        if depth > _DEEPEST:
            raise ValueError("its types are nested too deeply")
        name = self._text(header, 0)
        children = tuple(self._field(child, depth + 1) for child in header.children(5))
        field = _typed(Field(name, Kind(header.scalar(2, "B")), children), header.child(3))
        if field.kind is Kind.FIXED_SIZE_BINARY and field.size == 16:
            notes = [self._text(note, 1) for note in header.children(6)]
            field = field._replace(is_uuid="arrow.uuid" in notes)
        if not header.has(4):
            return field
        encoding = header.child(4)
        indices = Field(name, Kind.INT, dtype="<i4", dictionary=(encoding.scalar(0, "q"), field))
        return _typed(indices, encoding.child(1)) if encoding.has(1) else indices


# A producer sends the same schema in each message.
_remembered_part = lru_cache(maxsize=256)(_part)
_remembered_schema = lru_cache(maxsize=64)(_Schema)


def _typed(field: Field, details: FlatTable) -> Field:
    match field.kind:
        case Kind.INT:
            size = _one_of(details.scalar(0, "i"), 8, 16, 32, 64) // 8
            return field._replace(dtype=f"<{'i' if details.scalar(1, 'B') else 'u'}{size}")
        case Kind.FLOAT:
            return field._replace(dtype=f"<f{2 << _one_of(details.scalar(0, 'h'), 0, 1, 2)}")
        case Kind.DECIMAL:
            size = _one_of(details.scalar(2, "i", 128), 32, 64, 128, 256) // 8
            return field._replace(size=size, scale=_one_of(details.scalar(1, "i"), *range(-76, 77)))
        case Kind.DATE:
            in_days = _one_of(details.scalar(0, "h", 1), 0, 1) == 0
            return field._replace(dtype="<i4") if in_days else field._replace(dtype="<i8", scale=3)
        case Kind.TIMESTAMP:
            scale = 3 * _one_of(details.scalar(0, "h"), 0, 1, 2, 3)
            return field._replace(dtype="<i8", scale=scale, has_zone=bool(details.vector(1)))
        case Kind.FIXED_SIZE_BINARY | Kind.FIXED_SIZE_LIST:
            return field._replace(size=details.scalar(0, "I"))
        case Kind.UNION:
            return field._replace(size=_one_of(details.scalar(0, "h"), 0, 1))
    return field


def _one_of(value: int, *allowed: int) -> int:
    if value not in allowed:
        raise ValueError("a type has an unknown size or unit")
    return value


class ExpansionBudget:
    """Limits what one message expands to, since a few bytes can stand for any number of values.

    Each unit, such as bytes or values, is counted separately against the same limit.
    """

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
    """One array of a batch. Its buffers are decompressed only if they are read."""

    field: Field
    length: int
    null_count: int
    buffers: list[memoryview]
    children: list["Node"]
    codec: int | None
    budget: ExpansionBudget

    def buffer(self, index: int) -> memoryview:
        data = self.buffers[index]
        if self.codec is None or not data:
            self.budget.spend(len(data), "bytes")
            return data
        [size] = struct.unpack_from("<q", data)
        if size < _STORED:
            raise ValueError("a buffer has a negative size")
        self.budget.spend(len(data) if size == _STORED else size, "bytes")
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
    room = bytearray(size)  # bounds the output, whatever size the frame itself claims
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
    fields: Sequence[Field], batch: FlatTable, body: memoryview, budget: ExpansionBudget
) -> list[Node]:
    """The array of each field."""
    listing = _NodeCursor(batch, body, budget)
    nodes, rows = [listing.node(field) for field in fields], batch.scalar(0, "Q")
    if listing.has_more() or any(each.length != rows for each in nodes):
        raise ValueError("a batch does not match the schema")
    return nodes


class _NodeCursor:
    """Rebuilds the tree of arrays from a batch's header, which lists them flat, parents first."""

    def __init__(self, batch: FlatTable, body: memoryview, budget: ExpansionBudget) -> None:
        self._body, self._budget = body, budget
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
        return Node(field, length, null_count, buffers, children, self._codec, self._budget)

    def has_more(self) -> bool:
        return bool(next(self._sizes, None) or next(self._places, None))


def _next(items: Iterator[_Item], count: int) -> list[_Item]:
    if len(found := list(islice(items, count))) < count:
        raise ValueError("a batch does not match the schema")
    return found
