"""The fast path for many msgpack messages of one event each. It makes no Python object for each.

One producer's messages differ only in their values. So a sample message is split into a *layout*:
literal bytes, and the *slots* between them that hold values. In {"key":"a","weight":2} the slots
are a and 2. NumPy then walks all the other messages in parallel, comparing literals and measuring
slots. Those that match become columns. The rest are tried against another layout, and finally left
to `typed`.

Many functions take `good`, a mask with an entry for each message. They clear it, in place, for the
messages in which they do not find what they expect.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import msgpack
import numpy as np

from vennd.events.columns import Flat, Indexes, Mask, characters, cut, windows
from vennd.events.formats.documents import MSGPACK_MAPS, MSGPACK_STARTS, load_msgpack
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

FEWEST_TO_SCAN = 128  # messages; for fewer, the calls to NumPy cost more than they save
_LONGEST = 2048  # bytes; longer messages go to the general parser
_MOST_LAYOUTS = 8
_MOST_MISSES = 3  # layouts that match few messages, before scanning is given up


class _Slot(NamedTuple):
    start: int
    end: int
    is_text: bool


class _Layout(NamedTuple):
    """A sample message and its slots.

    `shape` is the sample's wanted fields, parsed, with the index of its slot in place of each
    value.
    """

    sample: bytes
    slots: list[_Slot]
    shape: dict[Any, Any]


def scan_records(
    messages: Sequence[bytes], fields: FieldMap, limit: int
) -> tuple[list[tuple[dict[Any, Any], Indexes]], Indexes]:
    """Maps of columns, each with its rows' messages, and the indexes of unmatched messages."""
    run = _MessageBuffer(messages, limit)
    tables: list[tuple[dict[Any, Any], Indexes]] = []
    pending, misses = run.candidates, 0
    while len(pending) >= FEWEST_TO_SCAN and len(tables) < _MOST_LAYOUTS and misses < _MOST_MISSES:
        sample = messages[pending[len(pending) * (misses + 1) // (_MOST_MISSES + 1)]]
        layout = _layout(sample, fields)
        document, matched = run.match(layout, pending) if layout else ({}, pending[:0])
        if not fields.holds_columns(document):
            misses += 1
            continue
        misses += len(matched) < len(pending) // 8
        tables.append((document, matched))
        run.left[matched] = False
        pending = pending[run.left[pending]]
    return tables, np.flatnonzero(run.left)


def _layout(sample: bytes, fields: FieldMap) -> _Layout | None:
    """The layout of a message, or None if it is not one event that can be scanned."""
    try:
        if type(load_msgpack(sample)) is not dict:
            return None
        slots = _slots(sample)
        pieces, done = [], 0
        for number, slot in enumerate(slots):
            pieces += [sample[done : slot.start], msgpack.packb(number)]
            done = slot.end
        shape = load_msgpack(b"".join([*pieces, sample[done:]]))
        shape = {name: value for name, value in shape.items() if name in fields.tree}
        _fill(shape, lambda number: None)
    except (MessageError, RecursionError):
        return None
    if any(isinstance(find(shape, path), dict) for path in [*fields.part_paths, *fields.only]):
        return None  # the event is rejected, and the rejection has to quote its own map
    return None if _ends_in_text(shape, fields.tree, slots) else _Layout(sample, slots, shape)


def _ends_in_text(shape: Any, tree: Tree, slots: list[_Slot]) -> bool:
    """Whether a path goes on into a text, which may hold JSON that has to be opened."""
    if not isinstance(shape, dict):
        return slots[int(shape)].is_text
    return any(
        _ends_in_text(shape[n], inner, slots) for n, inner in tree.items() if inner and n in shape
    )


def _fill(shape: Any, column: Callable[[int], Any]) -> Any:
    """A copy of a layout's shape, with `column(index)` in place of each slot's index."""
    if isinstance(shape, list):
        raise MessageError("a list in one event would be taken for a column")
    if isinstance(shape, dict):
        return {name: _fill(value, column) for name, value in shape.items()}
    return column(shape)


def _slots(sample: bytes) -> list[_Slot]:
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
        for _ in range(reader.read_array_header()):
            yield from _next_slots(reader, sample)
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
        self.candidates: Indexes = np.flatnonzero(fit)
        self.left = np.ones(len(messages), np.bool_)

    def match(self, layout: _Layout, rows: Indexes) -> tuple[dict[Any, Any], Indexes]:
        """The columns of those of these messages that fit the layout, and their indexes."""
        good, spans = self._walk(layout, rows)
        wanted: set[int] = set()
        _fill(layout.shape, wanted.add)
        for number in wanted:
            if layout.slots[number].is_text:
                starts, lengths = spans[number]
                good &= (lengths <= WIDEST) & (self.bytes.take(starts + lengths - 1) != 0)
        if not good.any():
            return {}, rows[:0]
        kept = slice(None) if good.all() else np.flatnonzero(good)

        def column(number: int) -> Flat:
            starts, lengths = (part[kept] for part in spans[number])
            read = cut if layout.slots[number].is_text else _scalars
            return read(self.data, starts, lengths)

        return _fill(layout.shape, column), rows[kept]

    def _walk(self, layout: _Layout, rows: Indexes) -> tuple[Mask, list[tuple[Indexes, Indexes]]]:
        """Which messages have the literal bytes, and each slot's starts and lengths."""
        at: Indexes = self.starts[rows]
        ends = self.ends[rows]
        good = np.ones(len(rows), np.bool_)
        spans, done, beyond = [], 0, self.ends[-1] + 1
        for slot in layout.slots:
            at = self._expect(layout.sample[done : slot.start], at, good)
            at, lengths = _spans(self.data, at, slot.is_text, good)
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


def _spans(data: bytes, at: Indexes, is_text: bool, good: Mask) -> tuple[Indexes, Indexes]:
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


def _scalars(data: bytes, starts: Indexes, lengths: Indexes) -> Flat:
    heads = np.frombuffer(data, np.uint8).take(starts)
    if heads.max() < 0x80:
        return heads.astype(np.int64)
    if heads[0] in NUMBER_TYPES and (heads == heads[0]).all():
        return native(windows(data, starts + 1, NUMBER_TYPES[heads[0]]))
    matrix = characters(windows(data, starts, "S10"))
    packed = matrix[np.arange(10) < lengths[:, None]].tobytes()
    return list(load_msgpack(b"\xdd" + len(starts).to_bytes(4) + packed))
