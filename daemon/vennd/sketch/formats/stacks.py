"""Decoding many exact sketches at once, into one set of columns.

It reads the bytes that `encoding` writes. Where that takes one sketch's fields in turn, this keeps
an array of offsets, one for each sketch, and takes each field from all the sketches together.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from itertools import count
from typing import Any, NamedTuple

import msgpack
import numpy as np
from numpy.typing import NDArray

from vennd.sketch.entries import Attribute, Entries, repeated
from vennd.sketch.formats import encoding
from vennd.sketch.formats.encoding import KeyForm
from vennd.sketch.keys import Keys
from vennd.sketch.sampling import EXACT, Sampling
from vennd.sketch.sightings import Sightings
from vennd.sketch.sketch import Sketch

Integers = NDArray[np.int64]
Floats = NDArray[np.float64]

# `encoding._HEADER` and `encoding._OTHERS`, as NumPy reads them.
_BYTE_FIELDS = [(name, "u1") for name in ("imported", "form", "width", "flags")]
_HEADER = np.dtype(
    [("count", "<u4"), *_BYTE_FIELDS, ("mark", "<u8"), ("value", "<f8"), ("weight", "<f8")]
)
_OTHERS = np.dtype([("capped", "<u4"), ("most", "<u4"), ("timed", "u1"), ("weight", "<f8")])
_KIND = encoding.FORMAT_2 | encoding.KEEPS_SIGHTINGS


class Encoded(NamedTuple):
    """Encoded sketches, each `data[start:end]`, and the caller's number for each."""

    data: bytes
    starts: Integers
    ends: Integers
    numbers: Integers

    @classmethod
    def of(cls, sketches: Sequence[bytes], numbers: Sequence[int]) -> "Encoded":
        sizes = np.fromiter(map(len, sketches), np.int64, len(sketches))
        ends = sizes.cumsum()
        return cls(b"".join(sketches), ends - sizes, ends, np.array(numbers, np.int64))

    def take(self, rows: NDArray[Any]) -> "Encoded":
        return Encoded(self.data, self.starts[rows], self.ends[rows], self.numbers[rows])


class Details(NamedTuple):
    """Which details to decode. `attrs` is None for all of them."""

    keys: bool
    times: bool
    attrs: Collection[str] | None


class Stack(NamedTuple):
    """Exact sketches of one format, end to end as if they were one.

    Unlike a true sketch's, the hashes of `sketch` repeat and are not in order.
    """

    sketch: Sketch
    numbers: Integers  # of its sketches
    sizes: Integers  # how many entries each has
    varied_weights: bool  # whether a key may have several weights within one of them


def decode_stacks(encoded: Encoded, sampling: Sampling, details: Details | None) -> Iterator[Stack]:
    """The exact sketches among these, or with no `details` their cores, in a stack for each kind.

    A few rare kinds are left out too: with details, those that came from a Theta sketch; and with
    keys, those that lack some or have very long ones. If times are wanted, the sketches of a stack
    either all have some or all have none.
    """
    if not len(encoded.starts):
        return
    headers = _read(encoded.data, _HEADER, encoded.starts)
    flags, forms = headers["flags"], headers["form"]
    usable = (headers["mark"] == encoding.FIXED) & (headers["value"] == np.inf)
    kinds = flags & _KIND
    if details:
        usable &= headers["imported"] == 0
        if details.keys:
            usable &= (forms == KeyForm.INTEGERS) | (headers["width"] > 0)
        if details.times:
            timed = (flags & encoding.TIMES) > 0
            usable &= timed | ((flags & encoding.FURTHER) == 0)  # else only the others would tell
            kinds |= flags & encoding.TIMES
    for kind in np.flatnonzero(np.bincount(kinds[usable])).tolist():
        rows = np.flatnonzero(usable & (kinds == kind))
        alike = encoded if len(rows) == len(kinds) else encoded.take(rows)
        yield _stack(alike, headers.take(rows), kind, sampling, details)


def _stack(
    encoded: Encoded, headers: NDArray[Any], kind: int, sampling: Sampling, details: Details | None
) -> Stack:
    flags, sizes = headers["flags"], headers["count"].astype(np.int64)
    cursor = _Cursor(encoded.data, encoded.starts + _HEADER.itemsize)
    hashes = cursor.column("<u8", sizes)
    weights = cursor.weights(sizes, headers["weight"])
    kept, further = bool(kind & encoding.KEEPS_SIGHTINGS), (flags & encoding.FURTHER) > 0
    sightings, varied_weights = Sightings(kept), False
    if not kept and further.any():
        varied = np.flatnonzero(hashes >= encoding.TOP_BIT)
        hashes &= ~encoding.TOP_BIT
        sightings = Sightings(False, capped=varied, cutoffs=np.zeros(len(varied)))
    keys, times, attrs = None, None, {}
    if details:
        keys = cursor.keys(sizes, headers["form"], headers["width"], wanted=details.keys)
        times = cursor.times(sizes, (flags & encoding.TIMES) > 0, wanted=details.times)
        if kept and further.any():
            sightings, varied_weights = _further(cursor, headers, hashes, further, details)
        attrs = cursor.attributes(sizes, encoded.ends, details.attrs)
    plain = EXACT if kind & encoding.FORMAT_2 else None
    entries = Entries(hashes, weights, keys, attrs, times)
    sketch = Sketch(sampling, entries, EXACT, False, plain, sightings)
    return Stack(sketch, encoded.numbers, sizes, varied_weights)


def _further(
    outer: "_Cursor",
    headers: NDArray[Any],
    hashes: NDArray[np.uint64],
    present: NDArray[np.bool_],
    details: Details,
) -> tuple[Sightings, bool]:
    """The sightings beyond each key's greatest, and whether any may differ from it in weight."""
    sizes = headers["count"].astype(np.int64)
    firsts, sizes = (sizes.cumsum() - sizes)[present], sizes[present]
    cursor = _Cursor(outer.data, outer.at[present])
    ends = cursor.at + 4 + _read(outer.data, "<u4", cursor.at)
    outer.at[present] = ends
    heads = _read(outer.data, _OTHERS, cursor.at + 4)
    cursor.at += 4 + _OTHERS.itemsize
    lost = heads["capped"].astype(np.int64)
    capped = cursor.column("<u4", lost) + firsts.repeat(lost)
    cutoffs = cursor.column("<f8", lost)
    by_key = cursor.codes(sizes, heads["most"])
    counts, owners = _sums(by_key, sizes), _places(firsts, sizes, 1).repeat(by_key)
    weights = cursor.weights(counts, heads["weight"])
    times = cursor.times(counts, heads["timed"] > 0, wanted=details.times)
    attrs = cursor.attributes(counts, ends, details.attrs)
    others = Entries(hashes[owners], weights, None, attrs, times)
    same = (heads["weight"] > 0) & (heads["weight"] == headers["weight"][present])
    return Sightings(True, others, owners, capped, cutoffs), bool((~same & (counts > 0)).any())


class _Cursor:
    """An offset into each sketch. A method reads `sizes` rows from each, and moves past them."""

    def __init__(self, data: bytes, at: Integers) -> None:
        self.data, self.at = data, at

    def column(self, kind: str, sizes: Integers) -> NDArray[Any]:
        width = np.dtype(kind).itemsize
        column = _read(self.data, kind, _places(self.at, sizes, width))
        self.at += sizes * width
        return column

    def weights(self, sizes: Integers, equal: Floats) -> Floats:
        if equal[0] and (equal == equal[0]).all():
            return repeated(float(equal[0]), int(sizes.sum()))
        weights = equal.repeat(sizes)
        weights[weights == 0] = self.column("<f8", sizes * (equal == 0))
        return weights

    def times(
        self, sizes: Integers, present: NDArray[np.bool_], *, wanted: bool
    ) -> NDArray[np.uint32] | None:
        if not wanted or not present.any():
            self.at += 4 * sizes * present
            return None
        times = np.zeros(int(sizes.sum()), np.uint32)
        times[present.repeat(sizes)] = self.column("<u4", sizes * present)
        return times

    def codes(self, sizes: Integers, greatest: NDArray[Any]) -> Integers:
        """Numbers of the type that `code_type` gives for each sketch's greatest."""
        if greatest.max(initial=0) < 2**8:
            return self.column("u1", sizes).astype(np.int64)
        widths = np.select([greatest < 2**8, greatest < 2**16], [1, 2], 4)
        codes = np.zeros(int(sizes.sum()), np.int64)
        for width in (1, 2, 4):
            alike = widths == width
            codes[alike.repeat(sizes)] = self.column(f"<u{width}", sizes * alike)
        return codes

    def keys(
        self, sizes: Integers, forms: NDArray[Any], widths: NDArray[Any], *, wanted: bool
    ) -> Keys | None:
        integers, packed = forms == KeyForm.INTEGERS, forms == KeyForm.PACKED
        if wanted and integers.all():
            return self.column("<i8", sizes)
        widths = np.where(integers, 8, widths).astype(np.int64)
        if not (wanted or packed.any()):
            self.at += sizes * widths
            return None
        lengths = widths.repeat(sizes)
        lengths[packed.repeat(sizes)] = self.column("<u2", sizes * packed)
        totals, widest = _sums(lengths, sizes), int(widths.max())
        if not wanted:
            self.at += totals
            return None
        starts = lengths.cumsum() - lengths + (self.at - totals.cumsum() + totals).repeat(sizes)
        self.at += totals
        keys = _read(self.data + bytes(widest), f"S{widest}", starts)
        if (lengths < widest).any():
            keys.view(np.uint8).reshape(-1, widest)[np.arange(widest) >= lengths[:, None]] = 0
        return keys

    def attributes(
        self, sizes: Integers, ends: Integers, wanted: Collection[str] | None
    ) -> dict[str, Attribute]:
        """Each round takes the next attribute of every sketch that has one more."""
        firsts = sizes.cumsum() - sizes
        found = defaultdict[str, list[tuple[Integers, Attribute]]](list)
        while (wanted is None or wanted) and len(left := np.flatnonzero(self.at < ends)):
            starts = self.at[left] + 4
            cursor = _Cursor(self.data, starts + _read(self.data, "<u4", starts - 4))
            # Small sketches often list the same values, so each distinct list is unpacked once.
            numbers = defaultdict[bytes, int](count().__next__)
            spans = zip(starts.tolist(), cursor.at.tolist(), strict=True)
            lists = np.array([numbers[self.data[start:end]] for start, end in spans])
            names, values = zip(*map(msgpack.unpackb, numbers), strict=True)
            lengths = np.fromiter(map(len, values), np.int64, len(values))
            codes = cursor.codes(sizes[left], lengths[lists])
            self.at[left] = cursor.at
            rows, lists = _places(firsts[left], sizes[left], 1), lists.repeat(sizes[left])
            for name in set(names) if wanted is None else set(names).intersection(wanted):
                named = np.array([each == name for each in names])
                offsets = (lengths * named).cumsum() - lengths
                chosen = np.flatnonzero(named[lists] & (codes > 0))
                listed = [each for at in np.flatnonzero(named).tolist() for each in values[at]]
                part = _distinct(listed, codes[chosen] - 1 + offsets[lists[chosen]])
                found[name].append((rows[chosen], part))
        return {name: _scattered(found[name], int(sizes.sum())) for name in sorted(found)}


def _distinct(values: list[Any], rows: Integers) -> Attribute:
    """The attribute whose values are `values[rows]`."""
    numbers = defaultdict[tuple[type, Any], int](count().__next__)  # with types, as True == 1
    typed = zip(map(type, values), values, strict=True)
    places = np.fromiter(map(numbers.__getitem__, typed), np.intp, len(values))
    ordered = Attribute.of(value for _, value in numbers)
    return Attribute(ordered.values, ordered.codes[places][rows])


def _scattered(parts: Sequence[tuple[Integers, Attribute]], size: int) -> Attribute:
    """One attribute, from its values in some rows and in others."""
    rows, columns = zip(*parts, strict=True)
    joined = columns[0] if len(parts) == 1 else Attribute.concatenate(columns, [*map(len, rows)])
    codes = np.zeros(size, joined.codes.dtype)
    codes[np.concatenate(rows)] = joined.codes
    return Attribute(joined.values, codes)


def _read(data: bytes, kind: str | np.dtype[Any], places: Integers) -> NDArray[Any]:
    """The values that start at these offsets, which need not be aligned."""
    width = np.dtype(kind).itemsize
    everywhere = np.ndarray((len(data) - width + 1,), f"V{width}", data, 0, (1,))
    values: NDArray[Any] = everywhere[places].view(kind)
    return values


def _places(starts: Integers, sizes: Integers, step: int) -> Integers:
    """From each start, so many offsets, `step` apart."""
    before = (sizes.cumsum() - sizes) * step
    places: Integers = (starts - before).repeat(sizes)
    places += np.arange(0, len(places) * step, step)
    return places


def _sums(values: Integers, sizes: Integers) -> Integers:
    """The sum of each run of values. A run may be empty."""
    sums: Integers = np.diff(np.append(0, values.cumsum())[sizes.cumsum()], prepend=0)
    return sums
