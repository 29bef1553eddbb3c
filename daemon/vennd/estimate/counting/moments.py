"""A count, its interval and its calibration, from sums of powers of 1 / p over the counted keys."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vennd.estimate.adjusted import Bounds, within
from vennd.estimate.answer import Answer, Estimates
from vennd.estimate.calibration.regression import LEAST_KEYS, Correction, Regression
from vennd.estimate.intervals import Missed, interval_of_sums
from vennd.estimate.membership.candidates import Flags, Floats
from vennd.estimate.slack import Slack, loosened, widened
from vennd.sketch import Sampling


class Moments(NamedTuple):
    """For each row, sums over some sampled keys, each of which had a probability p of that."""

    keys: Floats  # how many there are
    total: Floats  # the sum of 1 / p, which estimates how many they stand for
    squares: Floats  # the sum of 1 / p^2

    @property
    def variance(self) -> Floats:
        return np.maximum(self.squares - self.total, 0)


def adjusted(levels: Floats) -> Floats:
    """1 / p, for levels that are probabilities or, in an exact pane, infinite."""
    return 1 / np.minimum(levels, 1)


def powers(inverses: Floats) -> Floats:
    """From each key's 1 / p, what it adds to the three moments, and whether p is below 1."""
    return np.array([np.ones_like(inverses), inverses, inverses**2, inverses > 1])


def fit_two_unions(
    totals: tuple[Floats, Floats],
    shared: tuple[Floats, Floats],
    sums: Callable[[Floats | Flags], Floats],
    sizes: Floats,
    used: Flags,
    register_count: int,
    sampling: Sampling,
) -> Regression:
    """Each row's regression on three controls: two unions, and the union of both.

    `totals` has each union's sums of `powers`. `shared` has 1 / p in each union of the keys that
    are in both, and `sums` adds up such a column by row. The rest is as for `Regression.fit`.
    """
    (_, a, aa, a_sampled), (_, b, bb, b_sampled), (x, y) = *totals, shared
    likelier, rarer = np.minimum(x, y), np.maximum(x, y)
    sampled = np.array([a_sampled, b_sampled, a_sampled + b_sampled - sums(rarer > 1)])
    both, ab = sums(rarer), sums(x * y)
    au, bu = aa - sums(x * (x - likelier)), bb - sums(y * (y - likelier))
    overlaps = np.array([[a, both, a], [both, b, b], [a, b, a + b - both]])
    products = np.array([[aa, ab, au], [ab, bb, bu], [au, bu, aa + bb - sums(rarer**2)]])
    used = used & (sampled.T >= LEAST_KEYS)
    return Regression.fit(overlaps.T, products.T, sizes, used, register_count, sampling)


def counts(
    moments: Moments,
    floor: Floats,
    unsettled: Floats,
    confidence: float,
    calibration: tuple[Regression, Floats] | None = None,
    slack: Slack | None = None,
) -> list[Answer]:
    """The count of each row's keys.

    `floor` is the least probability that a member was counted. `unsettled` is the most members
    that can have been missed, which may be infinite. `calibration` has a regression for each row,
    and each control's covariance with each count. `slack` is what lost sightings may add.
    """
    keys, total, variance = moments.keys, moments.total, moments.variance
    missed, step = Missed(1.0, np.minimum(floor, 1)), np.sign(variance)
    interval = interval_of_sums(total, keys, variance, step, missed, confidence)
    support = np.fmin(keys, total**2 / variance)
    result = Estimates(interval, np.zeros(len(keys), np.bool_), keys, support)
    calibrated = np.zeros(len(keys), np.bool_)
    if calibration:
        regression, covariances = calibration
        result = regression.total(result, Correction(variance, covariances))
        calibrated = regression.controls > 0
    bounds = Bounds(keys, keys + unsettled, unsettled == 0)
    if slack:
        result, bounds = widened(result, slack), loosened(bounds, slack)
    return within(result, bounds, clip=True).answers((), calibrated)
