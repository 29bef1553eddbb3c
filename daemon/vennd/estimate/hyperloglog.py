"""The size of a union from its registers, and how the errors of two such sizes go together.

The size is that of Ertl's improved estimator (2017), which needs no table of corrections. With
m registers it is m^2 / (2 ln 2 z), where z adds up 2^-value, and a correction for the zeros.
"""

import math

import numpy as np

from vennd.estimate.membership.candidates import Floats
from vennd.sketch.registers import Registers

_STEPS = np.arange(20)  # beyond 2^20 of a register's usual load, no value has any probability
_BELOW_USUAL = 5


def size(registers: Registers) -> float:
    count, zeros = len(registers), len(registers) - int(np.count_nonzero(registers))
    if zeros == count:
        return 0.0
    # These are the bits of the 32-bit float 2^-value.
    powers = ((127 - registers).astype(np.uint32) << 23).view(np.float32)
    z = float(powers.sum()) - zeros + count * _sigma(zeros / count)[0]
    return count**2 / (2 * math.log(2) * z)


def covariance(overlaps: Floats, count: int) -> Floats:
    """Of the sizes that `count` registers give for some unions, from the keys that each two share.

    If keys arrive as a Poisson process, the registers are independent, and a union of n keys has
    a value of at most r with probability exp(-n / count / 2^r). An estimate is nearly a sum of
    one function of each register, so Hoeffding's formula gives the covariance of two. The
    variance of the Poisson number of shared keys is then taken out. For unions much larger than
    `count`, the result approaches 1.08 / count, times their sizes, times their Jaccard.
    """
    loads = np.diag(overlaps) / count
    values = np.maximum(np.floor(np.log2(loads)) - _BELOW_USUAL, 0)[:, None] + _STEPS
    tails = 2.0**-values
    gains = tails / 2  # how much z falls when a register passes each value
    for row in np.flatnonzero(values[:, 0] == 0).tolist():
        gains[row, 0] = _sigma(math.exp(-loads[row]))[1] - 0.5
    gains *= np.exp(-loads[:, None] * tails)
    gains /= (gains * tails).sum(axis=1, keepdims=True)  # a key adds 1 to the estimate on average
    shared = np.minimum(tails[:, None, :, None], tails[None, :, None, :])
    joint = np.expm1(shared * (overlaps / count)[:, :, None, None])
    summed: Floats = np.einsum("ir,js,ijrs->ij", gains, gains, joint)
    return count * summed - overlaps


def _sigma(x: float) -> tuple[float, float]:
    """Ertl's x + sum of x^(2^j) 2^(j-1), and its slope, where x is the share of zeros."""
    total, slope, power, factor = x, 1.0, x * x, 1.0
    while power * factor * factor > 1e-17 * x:
        total, slope = total + power * factor, slope + 2 * factor * factor * power / x
        power, factor = power * power, 2 * factor
    return total, slope
