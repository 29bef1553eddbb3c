"""Keys with their hashes, weights and attributes, as columns. Never changed once built."""

import struct
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from vennd.sketch.keys import Keys
from vennd.sketch.values import AttrValue, attribute_order

Rows: TypeAlias = NDArray[np.integer[Any]] | slice

_FLOAT = struct.Struct("d")
_OBJECT_BYTES = 80  # a short Python string and the pointer to it


@lru_cache(4096)  # the arrays are read-only
def repeated(weight: float, count: int) -> NDArray[np.float64]:
    """`count` equal weights in the memory of one. `Entries.equal_weight` recognises these."""
    return np.ndarray((count,), np.float64, _FLOAT.pack(weight), 0, (0,))


def code_type(values: int) -> np.dtype[np.unsignedinteger[Any]]:
    """The narrowest type for the codes of an attribute with this many values."""
    return np.dtype("<u1" if values < 2**8 else "<u2" if values < 2**16 else "<u4")


@dataclass(frozen=True, slots=True, eq=False)
class Attribute:
    """One attribute of many keys. Code 0 is a missing value, and code i is `values[i - 1]`.

    Values are normalised. They are distinct and in `attribute_order`, so that codes compare
    as values do, in a sketch and in the result of `of` and `concatenate`.
    """

    values: Sequence[AttrValue]
    codes: NDArray[np.integer[Any]]

    @classmethod
    def of(cls, values: Iterable[AttrValue | None]) -> "Attribute":
        marks = [None if value is None else attribute_order(value) for value in values]
        distinct = sorted(mark for mark in set(marks) if mark is not None)
        code = {mark: index for index, mark in enumerate([None, *distinct])}
        codes = np.fromiter(map(code.__getitem__, marks), code_type(len(distinct)), len(marks))
        return cls([value for _, value in distinct], codes)

    @classmethod
    def concatenate(cls, parts: Sequence["Attribute | None"], sizes: Sequence[int]) -> "Attribute":
        """The parts end to end; None stands for that many missing values."""
        merged = cls.of(value for part in parts if part for value in (None, *part.values))
        codes = np.zeros(sum(sizes), merged.codes.dtype)
        row = value = 0
        for part, size in zip(parts, sizes, strict=True):
            if part:
                np.take(merged.codes[value:], part.codes, out=codes[row : row + size], mode="clip")
                value += len(part.values) + 1
            row += size
        return cls(merged.values, codes)

    def take(self, rows: Rows) -> "Attribute":
        """These rows, with only the values that they use."""
        codes = self.codes[rows]
        used = np.zeros(len(self.values) + 1, np.bool_)
        used[codes] = True
        used[0] = False
        kept = np.flatnonzero(used).tolist()
        if len(kept) == len(self.values):
            return Attribute(self.values, codes)
        recoded = np.cumsum(used, dtype=code_type(len(kept)))
        return Attribute([self.values[code - 1] for code in kept], recoded[codes])

    def tolist(self) -> list[AttrValue | None]:
        values = [None, *self.values]
        return [values[code] for code in self.codes.tolist()]


@dataclass(frozen=True, slots=True, eq=False)
class Entries:
    """Parallel columns, with a sighting in each row. `keys` is None when no key was kept.

    A time is 1 more than the milliseconds since the start of the sighting's pane, and 0 if the
    sighting has none. `times` may be None when none has.
    """

    hashes: NDArray[np.uint64]
    weights: NDArray[np.float64]
    keys: Keys | None
    attrs: Mapping[str, Attribute]
    times: NDArray[np.uint32] | None = None

    def __len__(self) -> int:
        return len(self.hashes)

    @property
    def equal_weight(self) -> float | None:
        """The weight of every entry if they are stored as one, as in any equal-weight sketch."""
        if not len(self.weights):
            return 1.0
        return float(self.weights[0]) if self.weights.strides == (0,) else None

    @property
    def nbytes(self) -> int:
        """Roughly the memory held."""
        size = self.hashes.nbytes + len(self) * self.weights.strides[0]
        if self.times is not None:
            size += self.times.nbytes
        if self.keys is not None:
            size += self.keys.nbytes
            if self.keys.dtype.kind == "O":
                size += sum(map(_size, self.keys))
        for column in self.attrs.values():
            size += column.codes.nbytes + sum(map(_size, column.values))
        return size

    def take(self, rows: Rows) -> "Entries":
        """These rows, less the attributes that none of them has."""
        hashes, weight = _take(self.hashes, rows), self.equal_weight
        attrs = {}
        for name, column in self.attrs.items():
            if (taken := column.take(rows)).values:
                attrs[name] = taken
        return Entries(
            hashes,
            _take(self.weights, rows) if weight is None else repeated(weight, len(hashes)),
            None if self.keys is None else _take(self.keys, rows),
            attrs,
            None if self.times is None else _take(self.times, rows),
        )

    def folded(self) -> "Entries":
        """The same rows, with their weights stored as one if they are all equal."""
        weights = self.weights
        if self.equal_weight or weights[0] != weights[-1] or (weights != weights[0]).any():
            return self
        return replace(self, weights=repeated(weights[0], len(weights)))

    @classmethod
    def concatenate(cls, parts: Sequence["Entries"]) -> "Entries":
        """The parts end to end, with attributes in order of name."""
        parts = [part for part in parts if len(part)]
        if not parts:
            return NO_ENTRIES
        hashes = np.concatenate([part.hashes for part in parts])
        weight, *other_weights = {part.equal_weight for part in parts}
        if weight is None or other_weights:
            weights = np.concatenate([part.weights for part in parts])
        else:
            weights = repeated(weight, len(hashes))
        keys = None
        if any(part.keys is not None for part in parts):
            keys = np.concatenate(
                [np.full(len(part), None) if part.keys is None else part.keys for part in parts]
            )
        sizes = [len(part) for part in parts]
        attrs = {
            name: Attribute.concatenate([part.attrs.get(name) for part in parts], sizes)
            for name in sorted({name for part in parts for name in part.attrs})
        }
        times = None
        if any(part.times is not None for part in parts):
            times = np.concatenate(
                [np.zeros(len(p), np.uint32) if p.times is None else p.times for p in parts]
            )
        return cls(hashes, weights, keys, attrs, times)


def _take(column: NDArray[Any], rows: Rows) -> NDArray[Any]:
    """`column[rows]`. `take` is quicker, except that it first copies a column that has gaps."""
    if isinstance(rows, slice) or not column.flags.c_contiguous:
        return column[rows]
    return column.take(rows)


def _size(value: object) -> int:
    return _OBJECT_BYTES + (len(value) if isinstance(value, str | bytes) else 0)


NO_ENTRIES = Entries(np.empty(0, np.uint64), repeated(1.0, 0), None, {})
