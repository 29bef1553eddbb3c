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


def distinct_with_last_run(runs: Sequence[Words]) -> tuple[Words, Indices]:
    """The distinct hashes of some sorted runs, none of them empty, and the last run that has each.

    The hashes of a sample are small, so their words often have room for the number of their run.
    One sort of those words then does it all, with no rows to look up afterwards.
    """
    bits = np.uint64((len(runs) - 1).bit_length())
    if int(max(run[-1] for run in runs)).bit_length() + bits <= 64:
        words, at = np.empty(sum(map(len, runs)), np.uint64), 0
        for number, run in enumerate(runs):
            part = words[at : (at := at + len(run))]
            np.bitwise_or(np.left_shift(run, bits, out=part), np.uint64(number), out=part)
        words.sort()
        words = words.take(_last_of_each(words >> bits))
        return words >> bits, (words & (np.uint64(1) << bits) - np.uint64(1)).view(np.intp)
    rows, hashes = order_by_hash(np.concatenate(runs))
    last = _last_of_each(hashes)
    numbers = np.repeat(np.arange(len(runs), dtype=np.int32), list(map(len, runs)))
    return hashes.take(last), numbers.take(rows.take(last)).astype(np.intp)


def _last_of_each(ordered: Words) -> Indices:
    last = np.ones(len(ordered), np.bool_)
    np.not_equal(ordered[1:], ordered[:-1], out=last[:-1])
    return last.nonzero()[0]


def _order(words: Words) -> Indices:
    """Overwrites each word's last bits with its row number, and sorts the words in place."""
    row_mask = np.uint64(2 ** len(words).bit_length() - 1)
    words &= ~row_mask
    words |= np.arange(2**_BITS, 2**_BITS + len(words), dtype=np.uint64)
    words.view(np.float64).sort()
    return (words & row_mask).view(np.intp)
