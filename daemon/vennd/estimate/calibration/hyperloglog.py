"""The size of a union from its registers, and how the errors of two such sizes go together.

The size is that of Ertl's improved estimator (2017), which needs no table of corrections. With
m registers it is m^2 / (2 ln 2 z), where z adds up 2^-value, and a correction for the zeros.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from vennd.estimate.membership.candidates import Floats, Hashes, Indices
from vennd.sketch.registers import Registers, locate

_STEPS = 20  # beyond 2^20 of a register's usual load, no value has any probability
_BELOW_USUAL = 5
_DOUBLINGS = 2.0 ** np.arange(1, 29)  # enough terms of Ertl's series for one key in 2^20 registers
_NEGLIGIBLE = 90.0  # e to minus this is as good as 0, and is not so small as to be slow


def size(registers: Registers) -> float:
    count, zeros = len(registers), len(registers) - int(np.count_nonzero(registers))
    if zeros == count:
        return 0.0
    return float(_size(np.float64(_powers(registers).sum()), np.float64(zeros), count))


def sizes_of_unions(lefts: Sequence[Registers], rights: Sequence[Registers]) -> Floats:
    """`size` for the union of each of `lefts` with each of `rights`. All have one length."""
    count, powers = len(rights[0]), _powers(np.array(rights))
    empty = np.packbits(powers == 1, axis=1)
    empty = empty.view(np.uint64) if count >= 64 else empty
    sums, zeros = np.empty((2, len(lefts), len(rights)))
    least = np.empty_like(powers)
    for row, left in enumerate(lefts):
        sums[row] = np.einsum("jr->j", np.minimum(powers, _powers(left), out=least))
        zeros[row] = np.bitwise_count(empty & np.packbits(left == 0).view(empty.dtype)).sum(axis=1)
    return np.where(zeros < count, _size(sums, zeros, count), 0)


def sizes_with(registers: Registers, rows: Indices, hashes: Hashes, count: int) -> Floats:
    """`size` for each of `count` rows, if that row's keys joined those of these registers."""
    bits = len(registers).bit_length() - 1
    places, values = locate(hashes, bits)
    raising = np.flatnonzero(values > registers[places])
    # A row may raise a register twice. In sorted words, the greater value is the later.
    words = np.sort((rows[raising] << bits | places[raising]) << 8 | values[raising])
    words = words[np.diff(words >> 8, append=-1) != 0]
    rows, before = words >> 8 + bits, registers[words >> 8 & len(registers) - 1]
    falls = _powers(before) - _powers(words.astype(np.uint8))
    sums = _powers(registers).sum(dtype=np.float64) - np.bincount(rows, falls, count)
    zeros = np.count_nonzero(registers == 0) - np.bincount(rows, before == 0, count)
    return _size(sums, zeros.astype(np.float64), len(registers))


def _powers(registers: Registers) -> NDArray[np.float32]:
    """2^-value, put together from the bits of a 32-bit float."""
    return ((127 - registers).astype(np.uint32) << 23).view(np.float32)


def _size(sums: Floats | np.float64, zeros: Floats | np.float64, count: int) -> Floats:
    """From the sum of 2^-value over the registers, and the number of them that are 0."""
    share = zeros / count
    sigma = share + (_squares(-np.log(np.maximum(share, 1e-300))) * _DOUBLINGS).sum(axis=-1) / 2
    sizes: Floats = count**2 / (2 * math.log(2) * (sums - zeros + count * sigma))
    return sizes


def _squares(loads: Floats) -> Floats:
    """x^2, x^4, x^8 and so on along a new axis, where x = exp(-load) is the share of zeros.

    Ertl's correction for the zeros is sigma(x) = x + the sum of x^(2^j) 2^(j-1).
    """
    return np.exp(-np.minimum(loads[..., None] * _DOUBLINGS, _NEGLIGIBLE))


def covariance(overlaps: Floats, count: int) -> Floats:
    """Of the sizes that `count` registers give for some unions, from the keys that each two share.

    If keys arrive as a Poisson process, the registers are independent, and a union of n keys has
    a value of at most r with probability exp(-n / count / 2^r). An estimate is nearly a sum of
    one function of each register, so Hoeffding's formula gives the covariance of two. The
    variance of the Poisson number of shared keys is then taken out. For unions much larger than
    `count`, the result approaches 1.08 / count, times their sizes, times their Jaccard.

    The last two axes of `overlaps` are the unions. Any before them are separate cases.
    """
    loads = overlaps.diagonal(0, -2, -1) / count
    least = np.maximum(np.floor(np.log2(loads)) - _BELOW_USUAL, 0)[..., None]
    start = least.min(axis=-2, keepdims=True)
    values = start + np.arange(_STEPS + (least - start).max())  # one range for all the unions
    tails = 2.0**-values
    # How much z falls when a register passes each value, times the chance that it is there.
    chances = np.exp(-np.minimum(loads[..., None] * tails, _NEGLIGIBLE))
    gains = tails / 2 * chances * ((least <= values) & (values < least + _STEPS))
    # Leaving 0 changes sigma too, whose slope times x is x + the sum of x^(2^j) 4^j / 2.
    leaving_zero = (chances[..., 0] + (_squares(loads) * _DOUBLINGS**2).sum(axis=-1)) / 2
    gains[..., 0] = np.where(least[..., 0] == 0, leaving_zero, gains[..., 0])
    gains /= (gains * tails).sum(axis=-1, keepdims=True)  # a key adds 1 to the estimate on average
    # Two registers' values go together according to the greater of them, so the double sum over
    # both is a single sum over that.
    joint = np.expm1(np.minimum(tails[..., None, :] * (overlaps / count)[..., None], _NEGLIGIBLE))
    up_to = gains.cumsum(axis=-1) - gains / 2
    half: Floats = np.einsum("...ir,...jr,...ijr->...ij", gains, up_to, joint)
    return count * (half + half.swapaxes(-1, -2)) - overlaps
