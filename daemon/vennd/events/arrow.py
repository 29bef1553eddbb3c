"""Arrow arrays as columns, with no Python object for each value where that can be avoided."""

import struct
from collections.abc import Container
from typing import Any

import numpy as np
import pyarrow as pa
from msgpack import Timestamp

from vennd.events.arrow_sizes import expanded_size
from vennd.events.columns import Array, Coded, Column, constant, cut, padded, to_list
from vennd.events.reasons import MessageError, shown
from vennd.events.times import FIRST_PLAIN_EPOCH
from vennd.grid import DAY, EARLIEST, LATEST
from vennd.sketch.keys import WIDEST

_FILE_START = b"ARROW1\0\0"  # a file is a stream with this before it and an index after it
_ONE_THREAD = pa.ipc.IpcReadOptions(use_threads=False)
_DAMAGE = (pa.ArrowException, OSError, ValueError, ArithmeticError, LookupError, struct.error)
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_OFFSET_SIZES = {pa.string(): 4, pa.binary(): 4, pa.large_string(): 8, pa.large_binary(): 8}
_VIEWS = (pa.string_view(), pa.binary_view())
_INLINE = 12  # a view holds a text of up to this many bytes itself


def load_arrow(message: bytes, names: Container[str], limit: int) -> list[dict[str, Any]]:
    """The named columns of each record batch of an IPC stream or file."""
    stream = memoryview(message)[len(_FILE_START) if message.startswith(_FILE_START) else 0 :]
    try:
        if (size := expanded_size(stream)) > limit:
            raise _too_large(size, limit)
        reader = pa.ipc.open_stream(pa.py_buffer(stream), options=_ONE_THREAD)
        converter = Converter(limit)
        return [converter.document(batch, names) for batch in reader]
    except _DAMAGE as error:
        raise MessageError(f"not valid Arrow IPC: {shown(str(error))}") from None


def _too_large(size: int, limit: int) -> MessageError:
    return MessageError(
        f"expands to {size:,} bytes, more than limits.message_size ({limit:,})", "too_large"
    )


class Converter:
    """Checks and converts arrays, which may come from anyone. Struct arrays become maps."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._viewed = 0  # views may all point at the same bytes

    def document(self, batch: Any, names: Container[str]) -> dict[str, Any]:
        batch.validate()
        found = enumerate(batch.schema.names)
        return {name: self._nested(batch.column(i)) for i, name in found if name in names}

    def _nested(self, array: Any) -> Any:
        if not isinstance(array, pa.StructArray):
            return self.column(array)
        children = zip(array.type, array.flatten(), strict=True)
        return {field.name: self._nested(child) for field, child in children}

    def column(self, array: Any) -> Column:
        kind = array.type
        if isinstance(array, pa.ExtensionArray):
            if kind.extension_name == "arrow.uuid":
                return [value and str(value) for value in array.to_pylist()]
            return self.column(array.storage)
        if pa.types.is_null(kind) or not len(array):
            return constant(None, len(array))
        if pa.types.is_dictionary(kind):
            return self._coded(array.dictionary, _numbers(array.indices))
        if pa.types.is_run_end_encoded(kind):
            array.run_ends.validate(full=True)
            runs = np.searchsorted(
                _numbers(array.run_ends), np.arange(len(array)) + array.offset, "right"
            )
            return self._coded(array.values, runs)
        if isinstance(array, pa.ListArray | pa.LargeListArray | pa.FixedSizeListArray):
            return self._lists(array)
        if pa.types.is_nested(kind):
            raise MessageError(f"a column of type {shown(str(kind))} cannot be read")
        return self._scalars(array)

    def _coded(self, dictionary: Any, indices: Array) -> Column:
        if pa.types.is_nested(dictionary.type):
            raise MessageError(f"a dictionary of {shown(str(dictionary.type))} cannot be read")
        values = self.column(dictionary)
        codes = indices
        if nulls := isinstance(indices, np.ma.MaskedArray):
            codes = np.ma.filled(indices, len(values))
        if codes.min() < 0 or codes.max() >= len(values) + nulls:
            raise ValueError("an index points outside its dictionary")
        if nulls or isinstance(values, Coded):
            values = [*to_list(values), None]
        return Coded(values, codes.astype(np.intp, copy=False))

    def _lists(self, array: Any) -> list[Any]:
        if isinstance(array, pa.FixedSizeListArray):
            offsets = (np.arange(len(array) + 1) + array.offset) * array.type.list_size
        else:
            offsets = _offsets(
                array, 8 if isinstance(array, pa.LargeListArray) else 4, len(array.values)
            )
        inner = array.values.slice(offsets[0], offsets[-1] - offsets[0])
        group: Any = list
        if isinstance(array, pa.MapArray):
            names, values = (to_list(self._flat(inner.field(i))) for i in (0, 1))
            items, group = list(zip(names, values, strict=True)), dict
        else:
            items = to_list(self._flat(inner))
        edges = (offsets - offsets[0]).tolist()
        spans = zip(edges, edges[1:], _nulls(array).tolist(), strict=False)
        return [None if null else group(items[start:end]) for start, end, null in spans]

    def _flat(self, array: Any) -> Column:
        if pa.types.is_nested(array.type):
            raise MessageError(f"a list of {shown(str(array.type))} cannot be read")
        return self.column(array)

    def _scalars(self, array: Any) -> Column:
        kind = array.type
        if pa.types.is_integer(kind) or pa.types.is_floating(kind):
            return _numbers(array)
        if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
            return _instants(array)
        if kind in _OFFSET_SIZES:
            return _texts(array)
        if kind in _VIEWS:
            data, starts, lengths = _views(array)
            self._viewed += int(lengths.sum())
            if self._viewed > self._limit:
                raise _too_large(self._viewed, self._limit)
            return _pieces(data, starts, lengths)
        if pa.types.is_decimal(kind):
            return [
                v if v is None else int(v) if v == int(v) else float(v) for v in array.to_pylist()
            ]
        if pa.types.is_boolean(kind) or pa.types.is_fixed_size_binary(kind):
            return list(array.to_pylist())
        raise MessageError(f"a column of type {shown(str(kind))} cannot be read")


def _nulls(array: Any) -> Array:
    if not array.null_count:
        return np.zeros(len(array), np.bool_)
    bits = np.unpackbits(np.frombuffer(array.buffers()[0], np.uint8), bitorder="little")
    return bits[array.offset : array.offset + len(array)] == 0  # type: ignore[no-any-return]


def _values(array: Any, letter: str) -> Array:
    """The values, nulls included, in 64 bits. `to_numpy` would import pandas if it could."""
    size = array.type.byte_width
    values = np.frombuffer(array.buffers()[1], f"<{letter}{size}", len(array), size * array.offset)
    if letter == "f" and size < 8:
        return values.astype("S32").astype(np.float64)  # so that 99.85 stays 99.85
    if letter == "u" and size == 8 and values.max() >= 2**63:
        return values
    return values.astype(np.float64 if letter == "f" else np.int64, copy=False)


def _masked(values: Array, array: Any) -> Array:
    return np.ma.MaskedArray(values, _nulls(array)) if array.null_count else values


def _numbers(array: Any) -> Array:
    kind = array.type
    letter = "f" if pa.types.is_floating(kind) else "i" if pa.types.is_signed_integer(kind) else "u"
    return _masked(_values(array, letter), array)


def _instants(array: Any) -> Column:
    """Instants as numbers that read as seconds since the epoch; local times as datetime64."""
    kind, values = array.type, _values(array, "i")
    if pa.types.is_date(kind):
        seconds = values * DAY if kind == pa.date32() else values // 1000
    else:
        seconds = values // _PER_SECOND[kind.unit]
    seconds = np.clip(seconds, EARLIEST - 2 * DAY, LATEST + 2 * DAY)  # still refused, but datetimes
    if pa.types.is_date(kind) or kind.tz is None:
        return _masked(seconds.view("M8[s]"), array)
    present = seconds[~_nulls(array)]
    if ((present >= FIRST_PLAIN_EPOCH) & (present < 10**11)).all():
        return _masked(seconds, array)
    return [s if s is None else Timestamp(s) for s in to_list(_masked(seconds, array))]


def _offsets(array: Any, size: int, most: int) -> Array:
    offsets = np.frombuffer(array.buffers()[1], f"<i{size}", len(array) + 1, size * array.offset)
    if offsets[0] < 0 or offsets[-1] > most or (offsets[1:] < offsets[:-1]).any():
        raise ValueError("offsets are out of order")
    return offsets


def _texts(array: Any) -> Column:
    """Null becomes empty, which means the same in every part of an event."""
    data = memoryview(array.buffers()[2] or b"")
    offsets = _offsets(array, _OFFSET_SIZES[array.type], len(data))
    data, lengths = data[offsets[0] : offsets[-1]], offsets[1:] - offsets[:-1]
    width = int(lengths[0])
    if array.null_count:
        lengths[_nulls(array)] = 0
    elif 0 < width <= WIDEST and (lengths == width).all() and np.frombuffer(data, "u1").all():
        return np.frombuffer(data, f"S{width}")
    return _pieces(padded(data), offsets[:-1] - offsets[0], lengths)


def _views(array: Any) -> tuple[bytes, Array, Array]:
    """Not left to pyarrow, whose cast can crash on views that have passed its own validation."""
    buffers = [memoryview(buffer or b"") for buffer in array.buffers()[1:]]
    views = np.frombuffer(buffers[0], "<u4", 4 * len(array), 16 * array.offset).reshape(-1, 4)
    lengths = np.where(_nulls(array), 0, views[:, 0].astype(np.intp))
    starts = (np.arange(len(array)) + array.offset) * 16 + 4
    far = lengths > _INLINE
    edges = np.cumsum([len(buffer) for buffer in buffers])
    numbers = views[far, 2].astype(np.intp)
    starts[far] = edges[numbers] + views[far, 3]
    if (starts[far] + lengths[far] > edges[numbers + 1]).any():
        raise ValueError("a view points outside its buffer")
    return padded(b"".join(buffers)), starts, lengths


def _pieces(data: bytes, starts: Array, lengths: Array) -> Column:
    last_bytes = np.frombuffer(data, np.uint8).take(starts + lengths - 1)
    if lengths.max() <= WIDEST and (last_bytes.all() or not lengths[last_bytes == 0].any()):
        return cut(data, starts, lengths)
    return [
        data[at : at + size] for at, size in zip(starts.tolist(), lengths.tolist(), strict=True)
    ]
