"""Arrow IPC messages as columns, with no Python object for each value where that can be avoided.

pyarrow is not used. It puts no limit on decompression, and some arrays that pass its full
validation abort the process: a union in a struct with nulls, or a damaged view. Here a sender's
bytes are read only through NumPy and `struct`, which check every bound.
"""

import struct
from collections.abc import Collection, Iterable, Iterator
from itertools import pairwise, repeat
from typing import Any, TypeAlias
from uuid import UUID

import numpy as np
from msgpack import Timestamp

from vennd.events.columns import Array, Coded, Column, Mask, constant, cut, padded, take, to_list
from vennd.events.formats.arrow import ipc
from vennd.events.formats.arrow.ipc import Field, Kind, Node
from vennd.events.mapping.paths import in_items, inside
from vennd.events.reasons import MessageError, shown
from vennd.events.validate.times.stamps import FIRST_PLAIN_EPOCH
from vennd.grid import DAY, EARLIEST, LATEST
from vennd.sketch.keys import WIDEST
from vennd.text import printable

_LISTS = {Kind.LIST: "<i4", Kind.MAP: "<i4", Kind.LARGE_LIST: "<i8", Kind.FIXED_SIZE_LIST: ""}
_OBJECT = 3  # extra values charged to the budget for one that becomes a Python object
_INLINE = 12  # a view holds a text of up to this many bytes itself
_UTF8 = (Kind.STRING, Kind.LARGE_STRING, Kind.STRING_VIEW)
_NAMED = 16  # unused columns are given as null up to this many, so that errors can name them

_Paths: TypeAlias = tuple[str, ...] | None  # None if everything is wanted


def load_arrow(
    message: bytes, paths: Collection[str] | None, limit: int, *, decode_text: bool = False
) -> list[dict[str, Any]]:
    """For each record batch, the columns that these paths need, or else all. Structs are maps.

    Text is held as bytes, like binary values, unless `decode_text` is set.
    """
    try:
        with np.errstate(all="ignore"):  # a null value may hold any bits
            return list(_StreamReader(paths, limit, decode_text).documents(message))
    except struct.error:
        problem = "it is cut short, or a header is damaged"
    except ValueError as error:
        problem = printable(str(error)[:200])
    raise MessageError(f"not valid Arrow IPC: {problem}")


class _StreamReader:
    def __init__(self, paths: Collection[str] | None, limit: int, decode_text: bool) -> None:
        self._decode_text = decode_text
        self._paths, self._budget = (
            None if paths is None else tuple(paths),
            ipc.ExpansionBudget(limit),
        )
        self._dictionaries: dict[int, Column] = {}
        self._unread: dict[
            int, list[tuple[ipc.FlatTable, memoryview]]
        ] = {}  # until a column needs them

    def documents(self, message: bytes) -> Iterator[dict[str, Any]]:
        stream = ipc.parts(message)
        if (first := next(stream, None)) is None or first[0] != ipc.SCHEMA:
            raise ValueError("it does not begin with a schema")
        fields = ipc.fields_of(first[1])
        for kind, header, body in stream:
            if kind == ipc.DICTIONARY:
                self._unread.setdefault(header.scalar(0, "q"), []).append((header, body))
            elif kind == ipc.RECORD_BATCH:
                nodes = ipc.nodes_of(fields, header, body, self._budget)
                yield self._document(nodes, self._paths, None)
            else:
                raise ValueError("a part is neither a dictionary nor a record batch")

    def _document(self, nodes: list[Node], paths: _Paths, nulls: Mask | None) -> dict[str, Any]:
        document: dict[str, Any] = {}
        for node in nodes:
            name, inner = node.field.name, None
            if paths is not None and (inner := inside(name, paths)) == ():
                continue
            if name in document:
                raise MessageError(f"two columns are called {shown(name)}")
            if node.field.kind is Kind.STRUCT:
                self._budget.spend_array(node.length)
                children = _children(node, len(node.children), node.length)
                document[name] = self._document(children, inner, _nulls(node, nulls))
            else:
                document[name] = self._column(node, nulls, inner)
        if len(document) < len(nodes):
            return dict.fromkeys(node.field.name for node in nodes[:_NAMED]) | document
        return document

    def _column(self, node: Node, nulls: Mask | None = None, paths: _Paths = None) -> Column:
        """`nulls` are those of the structs that hold the array. `paths` go on into its lists."""
        field = node.field
        self._budget.spend_array(node.length)
        if field.kind is Kind.NULL or not node.length:
            return constant(None, node.length)
        if field.kind is Kind.RUN_END_ENCODED:
            return self._runs(node, nulls)
        if field.kind is Kind.UNION:
            raise _unreadable(field)
        nulls = _nulls(node, nulls)
        if field.dictionary:
            return _coded(self._dictionary(*field.dictionary), _numbers(node), nulls)
        if field.kind in _LISTS:
            return _without(self._lists(node, paths), nulls)
        if self._decode_text and field.kind in _UTF8:
            self._budget.spend(_OBJECT * node.length, "values")
            return [
                v and v.decode(errors="surrogateescape") for v in to_list(_scalars(node, nulls))
            ]
        return _scalars(node, nulls)

    def _flat(self, node: Node) -> Column:
        """A column that must not be nested, such as a dictionary's values."""
        if node.children:
            raise _unreadable(node.field, " inside a map or an encoding")
        return self._column(node)

    def _items(self, node: Node, paths: _Paths) -> list[Any]:
        """The items of lists as Python values, with a map for each struct."""
        if node.field.kind is not Kind.STRUCT:
            return to_list(self._column(node, None, paths))
        self._budget.spend_array(node.length)
        columns = {}
        for child in _children(node, len(node.children), node.length):
            name = child.field.name
            if (inner := paths and inside(name, paths)) == ():
                continue
            if name in columns:
                raise MessageError(f"two columns are called {shown(name)}")
            self._budget.spend(_OBJECT * node.length, "values")
            columns[name] = self._items(child, inner)
        self._budget.spend(_OBJECT * node.length, "values")
        rows = zip(*columns.values(), strict=True) if columns else repeat((), node.length)
        maps = (dict(zip(columns, row, strict=True)) for row in rows)
        return _without(maps, _nulls(node, None))

    def _dictionary(self, number: int, field: Field) -> Column:
        for header, body in self._unread.pop(number, ()):
            [node] = ipc.nodes_of([field], header.child(1), body, self._budget)
            values = self._flat(node)
            if header.scalar(2, "B"):  # a delta, which adds to what there is
                known = self._dictionaries.get(number, [])
                self._budget.spend(len(known), "values")
                values = [*to_list(known), *to_list(values)]
            self._dictionaries[number] = values
        return self._dictionaries.get(number, [])

    def _runs(self, node: Node, nulls: Mask | None) -> Column:
        ends, values = _children(node, 2)
        if ends.field.kind is not Kind.INT or ends.length != values.length:
            raise ValueError("runs do not match their values")
        column, edges = self._flat(values), _numbers(ends)
        if (edges[1:] <= edges[:-1]).any():
            raise ValueError("runs are out of order")
        return _coded(column, np.searchsorted(edges, np.arange(node.length), "right"), nulls)

    def _lists(self, node: Node, paths: _Paths) -> list[Any]:
        [inner], kind = _children(node, 1), node.field.kind
        if kind is Kind.FIXED_SIZE_LIST:
            if node.length * node.field.size > inner.length:
                raise ValueError("a list lies outside its values")
            offsets = np.arange(node.length + 1) * node.field.size
        else:
            offsets = _offsets(node, _LISTS[kind], inner.length)
        self._budget.spend(_OBJECT * (2 * node.length + inner.length), "values")
        spans = pairwise(offsets.tolist())
        if kind is not Kind.MAP:
            items = self._items(inner, paths and in_items(paths))
            return [items[start:end] for start, end in spans]
        names, values = (to_list(self._flat(each)) for each in _children(inner, 2, inner.length))
        names = [n.decode(errors="surrogateescape") if type(n) is bytes else n for n in names]
        return [dict(zip(names[start:end], values[start:end], strict=True)) for start, end in spans]


def _unreadable(field: Field, where: str = "") -> MessageError:
    kind = field.kind.name.lower()
    return MessageError(
        f"{shown(field.name)} has the Arrow type {kind}, which is not read{where}; "
        "cast it to text or a number"
    )


def _children(node: Node, count: int, length: int | None = None) -> list[Node]:
    if len(node.children) != count or any(length not in (None, c.length) for c in node.children):
        raise ValueError("an array does not match those inside it")
    return node.children


def _nulls(node: Node, outer: Mask | None) -> Mask | None:
    """Which values are null, in this array or in the structs that hold it. None if none is."""
    if not node.null_count:
        return outer
    nulls = ~node.bits(0)
    if np.count_nonzero(nulls) != node.null_count:
        raise ValueError("an array miscounts its nulls")
    return nulls if outer is None else nulls | outer


def _masked(values: Array, nulls: Mask | None) -> Array:
    return values if nulls is None else np.ma.MaskedArray(values, nulls)


def _without(values: Iterable[Any], nulls: Mask | None) -> list[Any]:
    kept = list(values)
    for row in () if nulls is None else np.flatnonzero(nulls).tolist():
        kept[row] = None
    return kept


def _coded(values: Column, codes: Array, nulls: Mask | None) -> Column:
    if nulls is not None:
        if nulls.all():
            return constant(None, len(codes))
        codes = np.where(nulls, 0, codes)
    if codes.min() < 0 or codes.max() >= len(values):
        raise ValueError("an index points outside its dictionary")
    codes = codes.astype(np.intp, copy=False)
    # Later work follows the dictionary's size, and many small batches may share a large one.
    if len(values) > len(codes):
        used, codes = np.unique(codes, return_inverse=True)
        values = take(values, used)
    if isinstance(values, Coded):
        codes = values.codes.take(codes).astype(np.intp, copy=False)
        values = values.values
    if nulls is None:
        return Coded(values, codes)
    return Coded([*to_list(values), None], np.where(nulls, len(values), codes))


def _scalars(node: Node, nulls: Mask | None) -> Column:
    field = node.field
    if field.kind in (Kind.INT, Kind.FLOAT):
        return _masked(_numbers(node), nulls)
    if field.kind in (Kind.DATE, Kind.TIMESTAMP):
        return _instants(node, nulls)
    if field.kind in ipc.TEXTS:
        return _texts(node, nulls)
    if field.kind in ipc.VIEWS:
        return _views(node, nulls)
    if field.kind is Kind.BOOL:
        return _coded([False, True], node.bits(1).view(np.uint8), nulls)
    if field.kind not in (Kind.DECIMAL, Kind.FIXED_SIZE_BINARY):
        raise _unreadable(field)
    node.budget.spend(_OBJECT * node.length, "values")
    data = node.values("u1", node.length * field.size).tobytes()
    cells = (data[row * field.size : (row + 1) * field.size] for row in range(node.length))
    if field.kind is not Kind.DECIMAL:
        return _without((str(UUID(bytes=c)) for c in cells) if field.is_uuid else cells, nulls)
    if (numbers := _short_decimals(data, field)) is not None:
        return _masked(numbers, nulls)
    return _without((_decimal(cell, field.scale) for cell in cells), nulls)


def _short_decimals(data: bytes, field: Field) -> Array | None:
    """The fast path for `_decimal`, or None unless every value is exact in 64 bits.

    Databases often export their ids as decimals.
    """
    words = np.frombuffer(data, f"<i{min(field.size, 8)}").reshape(-1, max(field.size // 8, 1))
    digits = words[:, 0].astype(np.int64)
    if (words[:, 1:] != digits[:, None] >> 63).any():
        return None
    if not field.scale:
        return digits
    exact = 0 < field.scale <= 22 and -(2**53) < digits.min() <= digits.max() < 2**53
    return digits / 10.0**field.scale if exact else None


def _decimal(cell: bytes, scale: int) -> int | float:
    digits: int = int.from_bytes(cell, "little", signed=True) * 10 ** max(-scale, 0)
    unit: int = 10 ** max(scale, 0)
    return digits / unit if digits % unit else digits // unit


def _numbers(node: Node) -> Array:
    """The values, widened to 64 bits. Those in null positions are arbitrary."""
    values = node.values(node.field.dtype, node.length)
    if values.dtype.kind == "f":  # a short float goes by its shortest text: 99.85 stays 99.85
        return values if values.itemsize == 8 else values.astype("S32").astype(np.float64)
    if values.dtype == np.uint64 and values.max(initial=0) >= 2**63:
        return values
    return values.astype(np.int64, copy=False)


def _instants(node: Node, nulls: Mask | None) -> Column:
    """Instants as numbers that read as seconds since the epoch; the others as datetime64."""
    field, values = node.field, _numbers(node)
    first, last = EARLIEST - 2 * DAY, LATEST + 2 * DAY  # Clipping keeps bad times convertible.
    if field.kind is Kind.DATE:
        days = values if field.dtype == "<i4" else values // (DAY * 1000)
        return _masked(np.clip(days, first // DAY, last // DAY).view("M8[D]"), nulls)
    if field.scale:
        milliseconds = np.clip(values // 10 ** (field.scale - 3), first * 1000, last * 1000)
    else:
        milliseconds = np.clip(values, first, last) * 1000
    if not field.has_zone:
        return _masked(milliseconds.view("M8[ms]"), nulls)
    seconds = milliseconds // 1000
    present = seconds if nulls is None else seconds[~nulls]
    if not len(present) or FIRST_PLAIN_EPOCH <= present.min() <= present.max() < 10**11:
        whole = not field.scale or (seconds * 1000 == milliseconds).all()
        return _masked(seconds if whole else milliseconds / 1000, nulls)
    return _without((Timestamp.from_unix_nano(m * 10**6) for m in milliseconds.tolist()), nulls)


def _offsets(node: Node, dtype: str, most: int) -> Array:
    offsets = node.values(dtype, node.length + 1)
    if offsets[0] < 0 or int(offsets[-1]) > most or (offsets[1:] < offsets[:-1]).any():
        raise ValueError("offsets are out of order")
    return offsets


def _texts(node: Node, nulls: Mask | None) -> Column:
    """Null becomes empty, which means the same in every part of an event."""
    data = node.buffer(2)
    offsets = _offsets(node, ipc.TEXTS[node.field.kind], len(data))
    data, lengths = data[offsets[0] : offsets[-1]], offsets[1:] - offsets[:-1]
    width = int(lengths[0])
    if nulls is not None:
        lengths[nulls] = 0
    elif 0 < width <= WIDEST and (lengths == width).all():
        first = bytes(data[:width])
        if first == bytes(data[-width:]) and first * node.length == bytes(data):
            return constant(first, node.length)
        if np.frombuffer(data, np.uint8)[width - 1 :: width].all():
            return np.frombuffer(data, f"S{width}")
    return _pieces(padded(data), offsets[:-1] - offsets[0], lengths)


def _views(node: Node, nulls: Mask | None) -> Column:
    """An array of Arrow's string or binary views, which hold short values inline."""
    views = node.values("<u4", 4 * node.length).reshape(-1, 4)
    buffers = [memoryview(views.tobytes()), *map(node.buffer, range(2, len(node.buffers)))]
    lengths = views[:, 0].astype(np.intp)
    if nulls is not None:
        lengths[nulls] = 0
    node.budget.spend(int(lengths.sum()), "bytes of text")  # views may share their bytes
    starts, far = np.arange(node.length) * 16 + 4, lengths > _INLINE
    edges = np.cumsum([len(buffer) for buffer in buffers])
    numbers = views[far, 2].astype(np.intp)
    if (numbers + 1 >= len(edges)).any():
        raise ValueError("a view points outside its buffer")
    starts[far] = edges[numbers] + views[far, 3]
    if (starts[far] + lengths[far] > edges[numbers + 1]).any():
        raise ValueError("a view points outside its buffer")
    return _pieces(padded(b"".join(buffers)), starts, lengths)


def _pieces(data: bytes, starts: Array, lengths: Array) -> Column:
    """Slices of the data, as a fixed-width column if they fit one, and otherwise as a list."""
    last_bytes = np.frombuffer(data, np.uint8).take(starts + lengths - 1)
    if lengths.max() <= WIDEST and (last_bytes.all() or not lengths[last_bytes == 0].any()):
        return cut(data, starts, lengths)
    return [
        data[at : at + size] for at, size in zip(starts.tolist(), lengths.tolist(), strict=True)
    ]
