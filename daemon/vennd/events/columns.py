"""Columns of values as they were sent, in whichever form was cheapest to parse.

A column has one of three forms, and the functions here accept any of them:

- a list of Python values;
- a NumPy array of numbers or datetimes, masked where null, or of fixed-width UTF-8 (dtype "S").
  NumPy strips trailing NULs from the latter, so a value that ends in one is never put there;
- `Coded`, which is dictionary-encoded.
"""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate, chain
from operator import itemgetter
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from vennd.sketch.keys import WIDEST

Array: TypeAlias = NDArray[Any]
Indexes: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Flat: TypeAlias = list[Any] | Array

NO_ROWS: Indexes = np.empty(0, np.intp)

_ZERO = bytes(8)
GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)
_FIRST_BYTES = np.array([2 ** (8 * count) - 1 for count in range(9)], "<u8")
_FEW_TEXTS = 400  # up to here, NumPy's own conversion is quicker than finding the texts' ends
_TEXT_OR_NULL = {str, type(None)}
_SCALARS = {str, bytes, int, float, bool, type(None)}


@dataclass(frozen=True, slots=True, eq=False)
class Coded:
    """A dictionary-encoded column: row i is `values[codes[i]]`."""

    values: Flat
    codes: Indexes

    def __len__(self) -> int:
        return len(self.codes)


Column: TypeAlias = Flat | Coded


def is_masked(column: Column) -> bool:
    return isinstance(column, np.ma.MaskedArray)


def holds_lists(values: Flat) -> bool:
    return isinstance(values, list) and list in set(map(type, values))


def zeros(count: int) -> Indexes:
    """A read-only array of zeros that takes no memory for its length, since its stride is 0."""
    return np.ndarray((count,), np.intp, _ZERO, 0, (0,))


def broadcast(single: Array, count: int) -> Array:
    """A read-only array of `count` times one value. `np.broadcast_to` takes far longer."""
    if single.dtype.kind == "O":
        return np.broadcast_to(single, count)
    return np.ndarray((count,), single.dtype, single.tobytes(), 0, (0,))


def constant(value: object, count: int) -> Coded:
    return Coded([value], zeros(count))


def spread(values: Array, codes: Indexes) -> Array:
    """`values[codes]`. A single value is broadcast rather than copied for each row."""
    return broadcast(values, len(codes)) if len(values) == 1 else values.take(codes)


def take(column: Column, rows: Indexes) -> Flat:
    if isinstance(column, Coded):
        return take(column.values, column.codes[rows])
    return [column[row] for row in rows.tolist()] if isinstance(column, list) else column[rows]


def pruned(column: Coded) -> Coded:
    """The column without the values that no row uses, if there are more values than rows."""
    if len(column.values) <= len(column):
        return column
    used, codes = np.unique(column.codes, return_inverse=True)
    return Coded(take(column.values, used), codes)


def to_list(column: Column) -> list[Any]:
    if isinstance(column, Coded):
        return list(map(to_list(column.values).__getitem__, column.codes.tolist()))
    return column if isinstance(column, list) else column.tolist()


def value_at(column: Column, row: int) -> Any:
    return to_list(take(column, np.array([row])))[0]


def form(column: Column) -> Hashable:
    """A key that is equal for the columns that `concatenate` can join."""
    if isinstance(column, Coded):
        return "coded", form(column.values)
    if isinstance(column, list):
        return "list"
    kind = column.dtype.kind  # Dates must not be joined to times, which would make them midnights.
    return is_masked(column), column.dtype.str if kind == "M" else kind


def concatenate(columns: Sequence[Any]) -> Any:
    """Columns of one `form`, end to end."""
    first = columns[0]
    if len(columns) == 1:
        return first
    if isinstance(first, list):
        return list(chain.from_iterable(columns))
    if not isinstance(first, Coded):
        return (np.ma.concatenate if is_masked(first) else np.concatenate)(columns)
    codes = np.empty(sum(map(len, columns)), np.intp)
    if all(column.values is first.values for column in columns) or _same_constant(columns):
        if len(first.values) == 1:
            return Coded(first.values, zeros(len(codes)))
        return Coded(first.values, np.concatenate([column.codes for column in columns], out=codes))
    before = 0
    for column, end in zip(columns, accumulate(map(len, columns)), strict=True):
        np.add(column.codes, before, out=codes[end - len(column) : end], dtype=np.intp)
        before += len(column.values)
    return Coded(concatenate([column.values for column in columns]), codes)


def _same_constant(columns: Sequence[Coded]) -> bool:
    if not all(isinstance(c.values, list) and len(c.values) == 1 for c in columns):
        return False
    return len(set(_marks([column.values[0] for column in columns]))) == 1


def factorise(column: Column) -> Coded:
    """Dictionary-encodes a column, so that work is done once for each distinct value.

    A value may occasionally appear twice in the dictionary, which costs only time.
    """
    if isinstance(column, Coded):
        few = isinstance(column.values, list) and len(column.values) <= _FEW_TEXTS
        if len(column.values) == 1 or (few and 2 * len(column.values) < len(column)):
            return column
        inner = factorise(column.values)
        if len(inner.values) == len(inner):
            return column
        return Coded(inner.values, inner.codes.take(column.codes))
    if isinstance(column, list) or is_masked(column):
        return _factorise_list(to_list(column))
    width = -(-column.itemsize // 8)
    words = np.ascontiguousarray(column, f"S{8 * width}" if column.dtype.kind == "S" else None)
    kept, codes = distinct_rows(words.view(np.uint64).reshape(len(column), width))
    return Coded(column[kept], codes)


def _marks(values: list[Any]) -> list[Any]:
    """A hashable key for each value, which tells 1, 1.0 and true apart.

    Lists and maps are compared by identity.
    """
    types = set(map(type, values))
    if types <= _SCALARS and len(types & {int, float, bool}) < 2:
        return values
    return [v if type(v) is str else (type(v), v) if type(v) in _SCALARS else id(v) for v in values]


def _factorise_list(values: list[Any]) -> Coded:
    if len(values) > 1 and type(values[0]) in _TEXT_OR_NULL:
        # One pass will do for texts and nulls, since no value of another type is equal to one.
        numbers: dict[Any, int] = defaultdict(itertools.count().__next__)
        with suppress(TypeError):  # a list or a map
            found = itemgetter(*values)(numbers)
            if set(map(type, numbers)) <= _TEXT_OR_NULL:
                small = len(numbers) <= 256
                codes = np.frombuffer(bytes(found), np.uint8) if small else found
                return Coded(list(numbers), np.array(codes, np.intp))
    marks = _marks(values)
    distinct = dict(zip(marks, values, strict=True))
    code = dict(zip(distinct, range(len(distinct)), strict=True))
    codes = np.fromiter(map(code.__getitem__, marks), np.intp, len(marks))
    return Coded(list(distinct.values()), codes)


def distinct_rows(words: NDArray[np.uint64]) -> tuple[Indexes, Indexes]:
    """Deduplicates a matrix: the indexes of the rows to keep, and each row's index among those.

    Rows are scattered into a hash table, where the last writer wins. Those that differ from their
    slot's winner try again with another hash, and after four attempts are kept as they are. This is
    several times quicker than sorting.
    """
    count = len(words)
    winners = _winners(words, GOLDEN_RATIO)
    pending = np.flatnonzero(_differ(words, winners))
    for attempt in range(1, 4):
        if not len(pending):
            break
        rest = words[pending]
        found = _winners(rest, np.uint64(pow(int(GOLDEN_RATIO), attempt + 1, 2**64)))
        winners[pending] = pending[found]
        pending = pending[_differ(rest, found)]
    winners[pending] = pending
    won = np.zeros(count, np.bool_)
    won[winners] = True
    kept = np.flatnonzero(won)
    place = np.empty(count, np.intp)
    place[kept] = np.arange(len(kept))
    return kept, place.take(winners)


def _winners(words: NDArray[np.uint64], factor: np.uint64) -> Indexes:
    """For each row, the index of the row that won its slot in the hash table."""
    bits = min(len(words).bit_length() + 2, 20)
    slots = words[:, 0] * factor
    for word in words.T[1:]:
        slots ^= slots >> np.uint64(29)
        slots += word
        slots *= factor
    slots >>= np.uint64(64 - bits)
    table = np.empty(2**bits, np.intp)
    table[slots.view(np.int64)] = np.arange(len(words))
    return table.take(slots.view(np.int64))


def _differ(words: NDArray[np.uint64], others: Indexes) -> Mask:
    differ: Mask = words[:, 0].take(others) != words[:, 0]
    for word in words.T[1:]:
        differ |= word.take(others) != word
    return differ


def padded(data: bytes | memoryview) -> bytes:
    """The data followed by zeros, so that `windows` can read past the end of the last value."""
    return b"".join((data, bytes(WIDEST + 16)))


def windows(data: bytes, starts: Indexes, dtype: str) -> Array:
    """Reads a value of a fixed-width dtype at each of these byte offsets."""
    places = len(data) - np.dtype(dtype).itemsize + 1
    found: Array = np.ndarray((places,), dtype, data, 0, (1,))[starts]
    return found


def cut(data: bytes, starts: Indexes, lengths: Indexes) -> Array:
    """Slices of `padded` data, each of at most `WIDEST` bytes, as a fixed-width column."""
    longest = int(lengths.max(initial=1))
    width = -(-longest // 8)
    texts = windows(data, starts, "<u8" if width == 1 else f"S{8 * width}")
    words = texts.view("<u8").reshape(-1, width)
    for index in range(int(lengths.min(initial=longest)) // 8, width):
        words[:, index] &= _FIRST_BYTES.take(lengths - 8 * index, mode="clip")
    return texts.view(f"S{8 * width}")


def characters(texts: Array) -> NDArray[np.uint8]:
    """A fixed-width column as a matrix of bytes."""
    return np.ascontiguousarray(texts).view(np.uint8).reshape(len(texts), texts.itemsize)


def _ascii_column(values: list[str], joined: str) -> Array | None:
    """The two cases of `fixed_width` that take one call to NumPy: one length, and few values."""
    count, width = len(values), len(values[0])
    if 0 < width <= WIDEST and len(joined) + 1 == count * (width + 1):
        data = joined.encode()
        if data[width :: width + 1].count(0) == count - 1:
            return np.ndarray((count,), f"S{width}", data, 0, (width + 1,)).astype(_words(width))
    if count <= _FEW_TEXTS and (width := max(map(len, values))) <= WIDEST:
        return np.array(values, _words(width))
    return None


def _words(width: int) -> str:
    """The dtype for texts of up to this many bytes. As in `cut`, it has whole 8-byte words."""
    return f"S{max(-(-width // 8), 1) * 8}"


def fixed_width(values: list[Any]) -> Array:
    """Texts and integers as a fixed-width column.

    A value of another type, or one that is too long or holds a NUL, becomes empty. Fast paths leave
    empty values to the rule, which sees the original.
    """
    try:
        joined = "\0".join(values)
    except TypeError:
        values = [v if type(v) is str else str(v) if type(v) is int else "" for v in values]
        joined = "\0".join(values)
    if joined.count("\0") >= len(values):
        joined = "\0".join(["" if "\0" in value else value for value in values])
    elif joined.isascii() and (texts := _ascii_column(values, joined)) is not None:
        return texts
    data = padded(joined.encode(errors="surrogatepass"))
    ends = np.flatnonzero(np.frombuffer(data, np.uint8) == 0)[: len(values)]
    starts = np.concatenate([[0], ends + 1])[:-1]
    lengths = ends - starts
    lengths[lengths > WIDEST] = 0
    return cut(data, starts, lengths)
