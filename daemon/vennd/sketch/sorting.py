"""Stable orders of rows, found by sorting packed words.

NumPy sorts plain numbers several times faster than `argsort` sorts indices. So each row becomes
one word, which holds the leading bits of its sort key and then its row number.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.intp]
Words = NDArray[np.uint64]

# Words from 2^61 to 2^62 keep their order when they are read as floats, which sort faster still.
_BITS = 61


def order_by_group(groups: NDArray[np.integer[Any]]) -> Indices:
    """The rows in order of group. Groups and rows must both be numbered below 2^30."""
    return _order(groups.astype(np.uint64) << np.uint64(len(groups).bit_length()))


def order_by_hash(hashes: Words, groups: Indices | None = None) -> tuple[Indices, Words]:
    """The rows in order of group and then of hash, and their hashes in that order."""
    hash_bits = _BITS - (0 if groups is None else int(groups.max(initial=0)).bit_length())
    spare = hash_bits - int(hashes.max(initial=0)).bit_length()
    words = hashes << np.uint64(spare) if spare > 0 else hashes >> np.uint64(-spare)
    if groups is not None:
        words |= groups.view(np.uint64) << np.uint64(hash_bits)
    rows = _order(words)
    hashes = hashes.take(rows)

    # Hashes that agree in all their leading bits are still in order of row. That is rare.
    falls = np.flatnonzero(hashes[1:] < hashes[:-1])
    row_bits = np.uint64(len(rows).bit_length())
    if len(tied := falls[words[falls] >> row_bits == words[falls + 1] >> row_bits]):
        words >>= row_bits
        runs = np.flatnonzero(np.isin(words, words[tied]))
        mended = runs[np.lexsort((hashes[runs], words[runs]))]
        rows[runs], hashes[runs] = rows[mended], hashes[mended]
    return rows, hashes


def distinct_with_last_part(parts: Sequence[Words]) -> tuple[Words, Indices]:
    """The distinct hashes in order, and the last part that has each.

    A sample of a large pane has only small hashes. That leaves room in each word for the number
    of its part, and then one sort in place does it all.
    """
    words, bits = np.concatenate(parts), (len(parts) - 1).bit_length()
    numbers = np.arange(len(parts), dtype=np.min_scalar_type(len(parts)))
    numbers = numbers.repeat(list(map(len, parts)))
    if int(words.max()).bit_length() + bits > 64:
        hashes, rows = distinct_with_last_row(words)
        return hashes, numbers.take(rows).astype(np.intp)
    words <<= np.uint64(bits)
    words |= numbers
    words.sort()
    mask, last = np.uint64(2**bits - 1), np.ones(len(words), np.bool_)
    np.greater(words[1:] ^ words[:-1], mask, out=last[:-1])
    words = words.take(last.nonzero()[0])
    return words >> np.uint64(bits), (words & mask).view(np.intp)


def distinct_with_last_row(hashes: Words) -> tuple[Words, Indices]:
    """The distinct hashes in order, and the last row that has each.

    Hashes are spread evenly, so most need no sorting: written into a table by their leading bits,
    they land in order. Only those that lose their cell to another hash are sorted.
    """
    shift = max(int(hashes.max()).bit_length() - len(hashes).bit_length() - 1, 0)
    cells = (hashes >> np.uint64(shift)).view(np.intp)
    table = np.zeros(2 << len(hashes).bit_length(), np.int32)
    table[cells] = np.arange(1, len(hashes) + 1, dtype=np.int32)  # of equal cells the last stays
    placed = table.take((table != 0).nonzero()[0]).astype(np.intp) - 1
    winners = hashes.take(table.take(cells).astype(np.intp) - 1)
    displaced = (winners != hashes).nonzero()[0]
    order, others = order_by_hash(hashes.take(displaced))
    last = np.ones(len(others), np.bool_)
    np.not_equal(others[1:], others[:-1], out=last[:-1])
    rows = np.concatenate([placed, displaced.take(order[last])])
    hashes = hashes.take(rows)
    order = hashes.argsort(kind="stable")  # merges the two sorted runs
    return hashes.take(order), rows.take(order)


def _order(words: Words) -> Indices:
    """Overwrites each word's last bits with its row number, and sorts the words in place."""
    row_mask = np.uint64(2 ** len(words).bit_length() - 1)
    words &= ~row_mask
    words |= np.arange(2**_BITS, 2**_BITS + len(words), dtype=np.uint64)
    words.view(np.float64).sort()
    return (words & row_mask).view(np.intp)
