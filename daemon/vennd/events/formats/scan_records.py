"""Reading many single-event messages at once, with no Python object for each.

One producer's messages differ only in their values. So one message is split into literal bytes
and the slots between them, and NumPy walks all the others in step with it. Those that match
become columns. The rest are tried against another layout, and in the end read one by one.
"""

import re
from collections.abc import Callable, Container, Iterator, Sequence
from itertools import count
from typing import Any, NamedTuple, cast

import msgpack
import numpy as np

from vennd.events.columns import Flat, Indexes, Mask, cut, take, windows
from vennd.events.formats import scan_values
from vennd.events.formats.documents import (
    MSGPACK_MAPS,
    MSGPACK_STARTS,
    Format,
    detect,
    load_json,
    load_msgpack,
)
from vennd.events.mapping import FieldMap, Table
from vennd.events.reasons import MessageError
from vennd.sketch.keys import WIDEST

FEWEST = 128  # messages; for fewer, the calls to NumPy cost more than they save
_LONGEST = 2048
_LAYOUTS = 8
_MISSES = 3

_JSON_TOKEN = re.compile(rb'"[^"]*"(\s*:)?|[^\s"\[\]{},:]+')


class _Slot(NamedTuple):
    start: int
    end: int
    is_text: bool


class _Layout(NamedTuple):
    """`shape` is the sample's wanted fields, with a slot's number in place of each value."""

    format: Format
    sample: bytes
    slots: list[_Slot]
    shape: dict[Any, Any]


def scan_records(
    messages: Sequence[bytes | None], fields: FieldMap, format: Format | None, limit: int
) -> tuple[list[tuple[Table, Indexes]], list[int]]:
    """Tables with the message that each row came from, and the messages that are left."""
    try:
        run = _Run(cast("Sequence[bytes]", messages), limit)
    except TypeError:  # a tombstone
        run = _Run([message or b"" for message in messages], limit)
    tables: list[tuple[Table, Indexes]] = []
    pending, misses = run.candidates, 0
    while len(pending) >= FEWEST and len(tables) < _LAYOUTS and misses < _MISSES:
        sample = messages[pending[len(pending) * (misses + 1) // (_MISSES + 1)]] or b""
        layout = _layout(sample, format or detect(sample), fields.roots)
        document, matched = run.match(layout, pending) if layout else ({}, pending[:0])
        if not fields.holds_columns(document):
            misses += 1
            continue
        misses += len(matched) < len(pending) // 8
        tables.append((fields.of_columns(document), matched))
        run.left[matched] = False
        pending = pending[run.left[pending]]
    return tables, np.flatnonzero(run.left).tolist()


def _layout(sample: bytes, format: Format, roots: Container[str]) -> _Layout | None:
    load: Callable[[bytes], Any] = load_json if format == "json" else load_msgpack
    try:
        if format == "arrow" or type(load(sample)) is not dict:
            return None
        slots = _json_slots(sample) if format == "json" else _msgpack_slots(sample)
        pieces, done = [], 0
        for number, slot in enumerate(slots):
            mark = b"%d" % number if format == "json" else msgpack.packb(number)
            pieces += [sample[done : slot.start], mark]
            done = slot.end
        shape = load(b"".join([*pieces, sample[done:]]))
        shape = {name: value for name, value in shape.items() if name in roots}
        _fill(shape, lambda number: None)
    except (MessageError, RecursionError):
        return None
    if format == "json":  # the quotes are literal too
        slots = [_Slot(start + text, end - text, text) for start, end, text in slots]
    return _Layout(format, sample, slots, shape)


def _fill(shape: Any, column: Callable[[int], Any]) -> Any:
    if isinstance(shape, list):
        raise MessageError("a list in one event would be taken for a column")
    if isinstance(shape, dict):
        return {name: _fill(value, column) for name, value in shape.items()}
    return column(shape)


def _json_slots(sample: bytes) -> list[_Slot]:
    if b"\\" in sample or not sample.lstrip().startswith(b"{"):
        raise MessageError("escapes and byte-order marks are not scanned")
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
        for _ in range(reader.read_array_header()):
            yield from _next_slots(reader, sample)
    else:
        reader.skip()
        yield _Slot(start, reader.tell(), bool(scan_values.TEXT_HEADS[sample[start]]))


class _Run:
    """Messages end to end in `data`, with room after them for a walk that has gone astray."""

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
        """Columns of the messages among these that have the layout, and which those are."""
        good, spans = self._walk(layout, rows)
        wanted: set[int] = set()
        _fill(layout.shape, wanted.add)
        scalars = {}
        for number, slot, (starts, lengths) in zip(count(), layout.slots, spans):
            if slot.is_text and number in wanted:
                good &= (lengths <= WIDEST) & (self.bytes.take(starts + lengths - 1) != 0)
            elif not slot.is_text and layout.format == "json":  # read even if only to be checked
                scalars[number] = scan_values.json_scalars(self.data, starts, lengths, good)
        if not good.any():
            return {}, rows[:0]
        kept = slice(None) if good.all() else np.flatnonzero(good)

        def column(number: int) -> Flat:
            if number in scalars:
                return scalars[number] if isinstance(kept, slice) else take(scalars[number], kept)
            starts, lengths = (part[kept] for part in spans[number])
            read = cut if layout.slots[number].is_text else scan_values.msgpack_scalars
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
                lengths = scan_values.distances(self.data, at, closer, slot.end - slot.start, good)
            else:
                at, lengths = scan_values.msgpack_spans(self.data, at, slot.is_text, good)
            spans.append((at, lengths))
            at, done = np.minimum(at + lengths, beyond), slot.end
        at = self._expect(layout.sample[done:], at, good)
        good &= at == ends
        return good, spans

    def _expect(self, literal: bytes, at: Indexes, good: Mask) -> Indexes:
        for start in range(0, len(literal), 8):
            piece = literal[start : start + 8]
            words = windows(self.data, at + start, "<u8")
            words &= np.uint64(2 ** (8 * len(piece)) - 1)
            good &= words == np.uint64(int.from_bytes(piece, "little"))
        return at + len(literal)
