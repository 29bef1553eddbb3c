"""Intervals for sums of adjusted values, for many groups at once.

A sampled key of value h and probability p stands for h(1-p)/p more that was not seen, with
variance h^2(1-p)/p^2. The unseen part is given the gamma distribution of that mean and
variance. For the upper end one more key is added, the largest that could have been missed
(after Fay and Feuer, 1997), so that an empty sample still has a width. Keys come whole, so
each end moves out by half of one.

Differences and ratios of such sums combine the distances from each estimate to its ends as
independent errors. Adjusted values of different keys are uncorrelated (Lemmas 4.2 and 4.4).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from vennd.estimate.membership.candidates import Floats, Indices


class Interval(NamedTuple):
    """An estimate and its interval for each group. NaN is no estimate; infinity is no bound."""

    estimate: Floats
    lower: Floats
    upper: Floats

    def around(self, estimate: Floats) -> "Interval":
        """Another estimate, with the interval stretched to hold it."""
        return Interval(estimate, np.fmin(self.lower, estimate), np.fmax(self.upper, estimate))


class Missed(NamedTuple):
    """The key outside the sample that would have added most: its value and its probability."""

    value: Floats | float
    chance: Floats | float


class Rest(NamedTuple):
    """Further keys of one value, given by their number and their sums of 1 / p and of 1 / p^2."""

    value: float
    keys: float
    total: float
    squares: float

    @property
    def variance(self) -> float:
        """Of their count."""
        return max(self.squares - self.total, 0.0)


class Groups(NamedTuple):
    """The group, from 0 to `size` - 1, of each of some keys. No codes is one group of all."""

    codes: Indices | None = None
    size: int = 1

    def take(self, rows: Indices) -> "Groups":
        return self if self.codes is None else Groups(self.codes[rows], self.size)

    def sums(self, values: Floats) -> Floats:
        if self.codes is None:
            return np.asarray(values.sum(keepdims=True))
        return np.bincount(self.codes, values, self.size).astype(np.float64, copy=False)

    def each(self, count: int) -> Indices:
        """The codes, given the number of keys."""
        return np.zeros(count, np.intp) if self.codes is None else self.codes


def gamma_interval(
    values: Floats,
    chances: Floats,
    groups: Groups,
    missed: Missed,
    confidence: float,
    rest: Rest | None = None,
) -> tuple[Interval, Floats]:
    """The sum of values that are not negative, and its variance."""
    adjusted = values / chances
    variances = adjusted * (adjusted - values)
    estimate, seen, variance = groups.sums(adjusted), groups.sums(values), groups.sums(variances)
    spread = groups.sums(adjusted * (1 - chances) / chances)
    if rest:
        estimate, seen = estimate + rest.value * rest.total, seen + rest.value * rest.keys
        spread += rest.value * rest.variance
        variance += rest.value * rest.value * rest.variance
    step = np.fmax(variance / spread, 0)
    return interval_of_sums(estimate, seen, variance, step, missed, confidence), variance


def interval_of_sums(
    estimate: Floats,
    seen: Floats,
    variance: Floats,
    step: Floats,
    missed: Missed,
    confidence: float,
) -> Interval:
    """`seen` is the plain sum of the sampled values, and `step` a typical value that was missed."""
    deviation, tail = np.sqrt(variance), (1 - confidence) / 2
    low = gamma_quantile(estimate - seen, deviation, tail) - step / 2

    reach, lost = np.divide(missed.value, missed.chance), 1 - missed.chance
    mean, deviation = estimate - seen + reach * lost, np.hypot(deviation, reach * lost**0.5)
    step = np.maximum(step, np.where(lost, missed.value, 0))
    high = gamma_quantile(mean, deviation, 1 - tail) + step / 2
    high[~np.isfinite(deviation)] = np.inf
    lower = np.minimum(seen + np.maximum(low, 0), estimate)
    return Interval(estimate, lower, np.maximum(seen + high, estimate))


def gamma_quantile(mean: Floats, deviation: Floats, level: float) -> Floats:
    shape = (mean / deviation) ** 2
    return np.fmax(gammaincinv(shape, level) / shape * mean, 0)  # fmax reads 0/0 as 0


def minus(x: Interval, y: Interval) -> Interval:
    estimate = x.estimate - y.estimate
    down = np.hypot(x.estimate - x.lower, y.upper - y.estimate)
    up = np.hypot(x.upper - x.estimate, y.estimate - y.lower)
    return Interval(estimate, estimate - down, estimate + up)


def fraction(x: Interval, y: Interval) -> Interval:
    """x / (x + y), for parts that are not negative."""
    estimate = x.estimate / (x.estimate + y.estimate)
    return Interval(estimate, _least_fraction(x, y), 1 - _least_fraction(y, x)).around(estimate)


def _least_fraction(x: Interval, y: Interval) -> Floats:
    """From the odds R at which the interval of x - R y starts at 0, a root of a quadratic."""
    total = x.estimate + y.upper
    a, a_low, b, b_high = x.estimate / total, x.lower / total, y.estimate / total, y.upper / total
    constant = a_low * (2 * a - a_low)
    root = np.sqrt(np.maximum((a * b) ** 2 - constant * b_high * (2 * b - b_high), 0))
    return np.fmax(constant / (constant + a * b + root), 0)
