"""The fast path for a long message of columns, which makes no Python object for each value.

msgspec checks the message's syntax and finds its fields without decoding them. NumPy then slices
out any list of short, plain texts or of numbers of one type. Other values go to the general parser.

With 2,000 events a message, it makes the whole of decoding 2.4 times as fast for plate reads in
msgpack, and 3.1 times for two columns of text. In JSON the gains are 1.3 and 1.7 times
(`make bench ONLY=scanners`).
"""

from typing import Any

import msgspec
import numpy as np

from vennd.events.columns import Array, Flat, cut, padded, windows
from vennd.events.formats.documents import (
    MSGPACK_MAPS,
    FieldName,
    Format,
    TooManyNamesError,
    at_most_names,
    load_json,
    load_msgpack,
)
from vennd.events.mapping import MOST_COLUMNS, FieldMap
from vennd.events.reasons import MessageError
from vennd.sketch.keys import WIDEST

_SHORTEST_TO_SCAN = 2048  # bytes; below this, the calls to NumPy cost more than they save

_MOST_PADDED = 2**26  # the most bytes in a fixed-width column, which its longest text pads
_UNCOUNTED = 2**18  # bytes; a shorter map is built first, and its fields counted afterwards
NUMBER_TYPES = {0xCB: ">f8", 0xCD: ">u2", 0xCE: ">u4", 0xCF: ">u8", 0xD2: ">i4", 0xD3: ">i8"}
_ARRAY_HEADS = {0xDC: 3, 0xDD: 5}


def scan_columns(message: bytes, fields: FieldMap, format: Format) -> dict[str, Any] | None:
    """The wanted fields of a long column message; None for any other message."""
    if len(message) < _SHORTEST_TO_SCAN:
        return None
    try:
        raw = _fields(message, format)
        document = {name: _value(raw[name], format) for name in raw if name in fields.roots}
    except TooManyNamesError:
        raise MessageError(
            f"a map has more than {MOST_COLUMNS:,} fields, far more than limits.attribute_names; "
            "send only those that are used",
            "too_large",
        ) from None
    except (ValueError, RecursionError, MessageError):
        return None
    return document if fields.holds_columns(document) else None


def _fields(data: bytes | msgspec.Raw, format: Format) -> dict[str, msgspec.Raw]:
    decode = msgspec.json.decode if format == "json" else msgspec.msgpack.decode
    if len(data) <= _UNCOUNTED:
        fields = decode(data, type=dict[str, msgspec.Raw])
        if len(fields) > MOST_COLUMNS:
            raise TooManyNamesError
        return fields
    raw = decode(data, type=dict[FieldName, msgspec.Raw], dec_hook=at_most_names(MOST_COLUMNS))
    return {str(name): value for name, value in raw.items()}


def _value(raw: msgspec.Raw, format: Format, nested: bool = False) -> Any:
    data = memoryview(raw)
    if len(data) >= _SHORTEST_TO_SCAN // 2:
        column = _json_list(data) if format == "json" else _msgpack_list(data)
        if column is not None:
            return column
        if not nested and (data[0] == ord("{") or data[0] in MSGPACK_MAPS):
            return {name: _value(item, format, True) for name, item in _fields(raw, format).items()}
    return (load_json if format == "json" else load_msgpack)(bytes(data))


def _json_list(view: memoryview) -> Flat | None:
    """A list of short texts with no escapes and uniform separators, or None for anything else."""
    if bytes(view[:2]) != b'["' or bytes(view[-2:]) != b'"]':
        return None
    data = padded(view)
    if b"\\" in data:
        return None
    buffer = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(buffer == ord('"'))
    starts, ends = quotes[::2] + 1, quotes[1::2]
    lengths = ends - starts
    separator = data[ends[0] + 1 : starts[1] - 1] if len(starts) > 1 else b""
    if lengths.max() > min(WIDEST, _MOST_PADDED // len(lengths)) or separator not in (b",", b", "):
        return None
    gap = b'%b"' % separator
    if (
        windows(data, ends[:-1] + 1, "<u4") & (256 ** len(gap) - 1) != int.from_bytes(gap, "little")
    ).any():
        return None
    return cut(data, starts, lengths)


def _msgpack_list(view: memoryview) -> Flat | None:
    """A list of numbers of one type, or of short texts, or None for anything else."""
    if view[0] not in _ARRAY_HEADS:
        return None
    header = _ARRAY_HEADS[view[0]]
    count, body = int.from_bytes(view[1:header]), view[header:]
    items = np.frombuffer(body, np.uint8)
    head, size = body[0], len(body) // count
    if count == len(body) and items.view(np.int8).min() >= -32:  # integers of one byte each
        return items.view(np.int8).astype(np.int64)
    if size * count == len(body) and items[::size].tobytes().count(head) == count:
        if head in NUMBER_TYPES and size == np.dtype(NUMBER_TYPES[head]).itemsize + 1:
            return native(np.ndarray((count,), NUMBER_TYPES[head], body, 1, (size,)))
        if 0xA0 < head == 0xA0 + size - 1 < 0xC0 and 0 not in items[size - 1 :: size].tobytes():
            return np.ndarray((count,), f"S{size - 1}", body, 1, (size,)).copy()
    # In a list of short ASCII texts, the bytes from 0x80 up are the headers.
    data, (heads,) = padded(body), (items >= 0x80).nonzero()
    if len(heads) != count or heads[0] or data.index(0) < len(body):
        return None
    sizes = items.take(heads) - np.uint8(0xA0)
    starts, lengths = heads + 1, sizes.astype(np.intp)
    if (
        sizes.max() > min(31, _MOST_PADDED // count)
        or (starts + lengths)[:-1].tobytes() != heads[1:].tobytes()
    ):
        return None
    return cut(data, starts, lengths)


def native(numbers: Array) -> Flat:
    """Converts big-endian numbers to native 64-bit ones."""
    if numbers.dtype.kind == "f":
        return numbers.astype(np.float64)
    return numbers.astype(np.int64 if numbers.max() < 2**63 else np.uint64)
