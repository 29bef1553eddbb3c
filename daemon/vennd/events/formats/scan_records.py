"""The fast path for many messages of one event each, which makes no Python object for each.

One producer's messages differ only in their values. So a sample message is split into a *layout*:
literal bytes, and the *slots* between them that hold values. In {"key":"a","weight":2} the slots
are a and 2. NumPy then walks all the other messages in parallel, comparing literals and measuring
slots. Those that match become columns. The rest are tried against another layout, and finally left
to `typed`.

Against `typed`, in runs of 10,000, it makes the whole of decoding 1.4 times as fast for a JSON
plate read of six fields, and 2.8 times for two fields. In msgpack the gains are 2.9 and 3.6 times
(`make bench ONLY=scanners`). It would lose on short runs and on records of many fields, so it
stands aside for them.

Many functions take `good`, a mask with an entry for each message. They clear it, in place, for the
messages in which they do not find what they expect.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import count
from typing import Any, NamedTuple

import msgpack
import numpy as np

from vennd.events.columns import (
    Array,
    Flat,
    Indexes,
    Mask,
    characters,
    cut,
    factorise,
    take,
    windows,
)
from vennd.events.formats.documents import (
    MSGPACK_MAPS,
    MSGPACK_STARTS,
    Format,
    load_json,
    load_msgpack,
)
from vennd.events.formats.scan_columns import NUMBER_TYPES, native
from vennd.events.mapping import FieldMap
from vennd.events.mapping.paths import Tree, find
from vennd.events.reasons import MessageError
from vennd.sketch.keys import WIDEST

# Both tables are indexed by a msgpack value's first byte. They give the size of a short text's
# header, and the whole size of a scalar. Other types have 0.
_TEXT_HEADS = np.zeros(256, np.intp)
_TEXT_HEADS[0xA0:0xC0] = 1
_TEXT_HEADS[[0xC4, 0xD9]] = 2
_SCALAR_SIZES = np.zeros(256, np.intp)
_SCALAR_SIZES[[*range(0x80), 0xC0, 0xC2, 0xC3, *range(0xE0, 0x100)]] = 1
_SCALAR_SIZES[0xCA:0xD4] = 5, 9, 2, 3, 5, 9, 2, 3, 5, 9
_SCALAR_SIZES[0xD6:0xD8] = 6, 10
_TIMESTAMP_TYPE = 0xFF


_LONGEST_JSON_VALUE = 512
_SCALAR_BYTES = b"0123456789+-.eE" + b"true false null NaN Infinity".replace(b" ", b"")

# Each slot costs some calls to NumPy, and a pass over all the messages even if nobody reads it.
_FEWEST_A_SLOT = {"json": 400, "msgpack": 128}  # messages
_MOST_SLOTS = {"json": 8, "msgpack": 16}
_LONGEST = 2048  # bytes; longer messages are not scanned
_MOST_LAYOUTS = 8
_MOST_MISSES = 3  # samples that give no layout, before scanning is given up

_JSON_TOKEN = re.compile(rb'"[^"]*"(\s*:)?|[^\s"\[\]{},:]+')


class _Slot(NamedTuple):
    start: int
    end: int
    is_text: bool


class _Layout(NamedTuple):
    """A sample message and its slots.

    `shape` is the sample's wanted fields, parsed, with the index of its slot in place of each
    value.
    """

    format: Format
    sample: bytes
    slots: list[_Slot]
    shape: dict[Any, Any]


def scan_records(
    messages: Sequence[bytes], fields: FieldMap, format: Format, limit: int
) -> tuple[list[tuple[dict[Any, Any], Indexes]], Indexes]:
    """Maps of columns, each with its rows' messages, and the indexes of unmatched messages."""
    tables: list[tuple[dict[Any, Any], Indexes]] = []
    pending: Indexes = np.arange(len(messages))
    buffer, misses = None, 0
    while len(tables) < _MOST_LAYOUTS and misses < _MOST_MISSES and len(pending):
        sample = messages[pending[len(pending) * (misses + 1) // (_MOST_MISSES + 1)]]
        if not _pays(format, len(pending), sample.count(b",") + 1 if format == "json" else 2):
            break
        layout = _layout(sample, format, fields) if len(sample) <= _LONGEST else None
        if layout is None:
            misses += 1
            continue
        if not _pays(format, len(pending), len(layout.slots)):
            break
        buffer = buffer or _MessageBuffer(messages, limit)
        document, matched = buffer.match(layout, pending[buffer.fit[pending]])
        if not fields.holds_columns(document):
            misses += 1
            continue
        tables.append((document, matched))
        misses += _MOST_MISSES * (len(matched) < len(pending) // 3)  # the records are irregular
        buffer.left[matched] = False
        pending = np.flatnonzero(buffer.left)
    return tables, pending


def _pays(format: Format, messages: int, slots: int) -> bool:
    """Whether scanning is quicker than `typed`."""
    return slots <= _MOST_SLOTS[format] and messages >= slots * _FEWEST_A_SLOT[format]


def _layout(sample: bytes, format: Format, fields: FieldMap) -> _Layout | None:
    """The layout of a message, or None if it is not one event that can be scanned."""
    load: Callable[[bytes], Any] = load_json if format == "json" else load_msgpack
    try:
        if type(load(sample)) is not dict:
            return None
        slots = _json_slots(sample) if format == "json" else _msgpack_slots(sample)
        pieces, done = [], 0
        for number, slot in enumerate(slots):
            mark = b"%d" % number if format == "json" else msgpack.packb(number)
            pieces += [sample[done : slot.start], mark]
            done = slot.end
        shape = load(b"".join([*pieces, sample[done:]]))
        shape = {name: value for name, value in shape.items() if name in fields.tree}
    except (MessageError, RecursionError):
        return None
    # A map that is read whole is rejected, and the rejection has to quote that event's own map.
    whole = (find(shape, path) for path in [*fields.part_paths, *fields.only])
    if dict in map(type, whole) or _ends_in_text(shape, fields.tree, slots):
        return None
    if format == "json":  # the quotes are literal too
        slots = [_Slot(start + text, end - text, text) for start, end, text in slots]
    return _Layout(format, sample, slots, shape)


def _ends_in_text(shape: Any, tree: Tree, slots: list[_Slot]) -> bool:
    """Whether a path goes on into a text, which may hold JSON that has to be opened."""
    if not isinstance(shape, dict):
        return slots[int(shape)].is_text
    inside = ((shape[name], inner) for name, inner in tree.items() if inner and name in shape)
    return any(_ends_in_text(value, inner, slots) for value, inner in inside)


def _fill(shape: Any, column: Callable[[int], Any]) -> Any:
    """A copy of a layout's shape, with `column(index)` in place of each slot's index."""
    if isinstance(shape, dict):
        return {name: _fill(value, column) for name, value in shape.items()}
    return column(shape)


def _json_slots(sample: bytes) -> list[_Slot]:
    if b"\\" in sample or b"[" in sample or not sample.lstrip().startswith(b"{"):
        raise MessageError("escapes, lists and byte-order marks are not scanned")
    values = (token for token in _JSON_TOKEN.finditer(sample) if not token[1])
    return [_Slot(*token.span(), token[0].startswith(b'"')) for token in values]


def _msgpack_slots(sample: bytes) -> list[_Slot]:
    reader = msgpack.Unpacker()
    reader.feed(sample)
    return list(_next_slots(reader, sample))


def _next_slots(reader: msgpack.Unpacker, sample: bytes) -> Iterator[_Slot]:
    start = reader.tell()
    if sample[start] in MSGPACK_MAPS:
        for _ in range(reader.read_map_header()):
            reader.skip()
            yield from _next_slots(reader, sample)
    elif sample[start] in MSGPACK_STARTS:
        raise MessageError("lists vary in length, so they are not scanned")
    else:
        reader.skip()
        yield _Slot(start, reader.tell(), bool(_TEXT_HEADS[sample[start]]))


class _MessageBuffer:
    """Messages concatenated in `data`.

    Zeros follow the last one, because walking a message that does not match can read past its end.
    `left` marks the messages that no layout has matched yet.
    """

    def __init__(self, messages: Sequence[bytes], limit: int) -> None:
        lengths = np.fromiter(map(len, messages), np.intp, len(messages))
        fit = (lengths > 0) & (lengths <= min(limit, _LONGEST))
        if lengths.max() > _LONGEST:
            messages = [m if len(m) <= _LONGEST else b"" for m in messages]
            lengths[lengths > _LONGEST] = 0
        self.data = b"".join([*messages, bytes(2 * _LONGEST)])
        self.bytes = np.frombuffer(self.data, np.uint8)
        self.ends = np.cumsum(lengths)
        self.starts = self.ends - lengths
        self.fit = fit
        self.left = np.ones(len(messages), np.bool_)

    def match(self, layout: _Layout, rows: Indexes) -> tuple[dict[Any, Any], Indexes]:
        """The columns of those of these messages that fit the layout, and their indexes."""
        if not len(rows):
            return {}, rows
        good, spans = self._walk(layout, rows)
        wanted: set[int] = set()
        _fill(layout.shape, wanted.add)
        scalars = {}
        for number, slot, (starts, lengths) in zip(count(), layout.slots, spans):
            if slot.is_text and number in wanted:
                good &= (lengths <= WIDEST) & (self.bytes.take(starts + lengths - 1) != 0)
            elif not slot.is_text and layout.format == "json":  # read even if only to be checked
                scalars[number] = _json_scalars(self.data, starts, lengths, good)
        if not good.any():
            return {}, rows[:0]
        kept = slice(None) if good.all() else np.flatnonzero(good)

        def column(number: int) -> Flat:
            if number in scalars:
                return scalars[number] if isinstance(kept, slice) else take(scalars[number], kept)
            starts, lengths = (part[kept] for part in spans[number])
            read = cut if layout.slots[number].is_text else _msgpack_scalars
            return read(self.data, starts, lengths)

        return _fill(layout.shape, column), rows[kept]

    def _walk(self, layout: _Layout, rows: Indexes) -> tuple[Mask, list[tuple[Indexes, Indexes]]]:
        """Which messages have the literal bytes, and each slot's starts and lengths."""
        at: Indexes = self.starts[rows]
        ends = self.ends[rows]
        good = np.ones(len(rows), np.bool_)
        if layout.format == "json" and b"\\" in self.data:
            escaped = np.searchsorted(self.ends, np.flatnonzero(self.bytes == ord("\\")), "right")
            good = ~np.isin(rows, escaped, kind="table")
        spans, done, beyond = [], 0, self.ends[-1] + 1
        for slot in layout.slots:
            at = self._expect(layout.sample[done : slot.start], at, good)
            if layout.format == "json":
                closer = layout.sample[slot.end]
                lengths = _distances(self.data, at, closer, slot.end - slot.start, good)
            else:
                at, lengths = _msgpack_spans(self.data, at, slot.is_text, good)
            spans.append((at, lengths))
            at, done = np.minimum(at + lengths, beyond), slot.end
        at = self._expect(layout.sample[done:], at, good)
        good &= at == ends
        return good, spans

    def _expect(self, literal: bytes, at: Indexes, good: Mask) -> Indexes:
        """Checks for the literal at each offset, and returns the offsets after it."""
        for start in range(0, len(literal), 8):
            piece = literal[start : start + 8]
            words = windows(self.data, at + start, "<u8")
            words &= np.uint64(2 ** (8 * len(piece)) - 1)
            good &= words == np.uint64(int.from_bytes(piece, "little"))
        return at + len(literal)


def _msgpack_spans(data: bytes, at: Indexes, is_text: bool, good: Mask) -> tuple[Indexes, Indexes]:
    """The start and length of the value at each offset. A text's header is left out."""
    buffer = np.frombuffer(data, np.uint8)
    heads = buffer.take(at)
    if not is_text:
        sizes = _SCALAR_SIZES.take(heads)
        good &= sizes > 0
        if (extensions := (heads | 1) == 0xD7).any():
            stamps = (buffer.take(at + 1) == _TIMESTAMP_TYPE) & (
                (heads == 0xD6) | (windows(data, at + 2, ">u4") >> 2 < 10**9)
            )
            good &= ~extensions | stamps
        return at, sizes
    lengths = heads - np.uint8(0xA0)
    if lengths.max() < 32:
        return at + 1, lengths.astype(np.intp)
    sizes = _TEXT_HEADS.take(heads)
    good &= sizes > 0
    return at + sizes, np.where(sizes == 1, lengths, buffer.take(at + 1)).astype(np.intp)


def _msgpack_scalars(data: bytes, starts: Indexes, lengths: Indexes) -> Flat:
    heads = np.frombuffer(data, np.uint8).take(starts)
    if heads.max() < 0x80:
        return heads.astype(np.int64)
    if heads[0] in NUMBER_TYPES and (heads == heads[0]).all():
        return native(windows(data, starts + 1, NUMBER_TYPES[heads[0]]))
    matrix = characters(windows(data, starts, "S10"))
    packed = matrix[np.arange(10) < lengths[:, None]].tobytes()
    return list(load_msgpack(b"\xdd" + len(starts).to_bytes(4) + packed))


def _distances(data: bytes, at: Indexes, byte: int, usual: int, good: Mask) -> Indexes:
    """The distance from each offset to the next such byte. `usual` is that in the sample."""
    found, missed = _distances_within(data, at, byte, min(usual // 8 * 8 + 16, _LONGEST_JSON_VALUE))
    if len(rows := np.flatnonzero(missed & good)):
        found[rows], missed = _distances_within(data, at[rows], byte, _LONGEST_JSON_VALUE)
        good[rows[missed]] = False
    return found


def _distances_within(data: bytes, at: Indexes, byte: int, width: int) -> tuple[Indexes, Mask]:
    hits = characters(windows(data, at, f"S{width}")) == byte
    found = hits.argmax(axis=1)
    return found, (found == 0) & ~hits[:, 0]


def _load_scalars(texts: Array) -> list[Any]:
    matrix = np.full((len(texts), texts.itemsize + 1), ord(","), np.uint8)
    np.maximum(characters(texts), ord(" "), out=matrix[:, :-1])
    return list(load_json(b"[%b]" % matrix.ravel()[:-1].tobytes()))


def _json_scalars(data: bytes, starts: Indexes, lengths: Indexes, good: Mask) -> list[Any]:
    """Parses numbers, true, false and null. The result is 0 wherever `good` ends up clear."""
    last = np.frombuffer(data, np.uint8).take(starts + lengths - 1)
    good &= (lengths > 0) & (lengths <= WIDEST) & (last != 0)
    texts = cut(data, starts, lengths * good)
    texts[~good] = b"0"
    others = texts.tobytes().translate(None, _SCALAR_BYTES)
    if len(others) == texts.nbytes - np.where(good, lengths, 1).sum():  # only the padding
        try:
            return _load_scalars(texts)
        except MessageError:
            pass
    distinct = factorise(texts)
    good &= np.array([_is_scalar(text) for text in distinct.values])[distinct.codes]
    texts[~good] = b"0"
    return _load_scalars(texts)


def _is_scalar(text: bytes) -> bool:
    try:
        load_json(text)
    except MessageError:
        return False
    return not text.translate(None, _SCALAR_BYTES)
