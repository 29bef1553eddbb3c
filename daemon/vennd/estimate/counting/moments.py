"""A count, its interval and its calibration, from sums of powers of 1 / p over the counted keys."""

from typing import NamedTuple

import numpy as np

from vennd.estimate.adjusted import Bounds, within
from vennd.estimate.answer import Answer, Estimates
from vennd.estimate.calibration.regression import Correction, Regression
from vennd.estimate.intervals import Missed, interval_of_sums
from vennd.estimate.membership.candidates import Floats


class Moments(NamedTuple):
    """For each row, sums over some sampled keys, each of which had a probability p of that."""

    keys: Floats  # how many there are
    total: Floats  # the sum of 1 / p, which estimates how many they stand for
    squares: Floats  # the sum of 1 / p^2

    @property
    def variance(self) -> Floats:
        return np.maximum(self.squares - self.total, 0)


def counts(
    moments: Moments,
    floor: Floats,
    unsettled: Floats,
    confidence: float,
    calibration: tuple[Regression, Floats] | None = None,
) -> list[Answer]:
    """The count of each row's keys.

    `floor` is the least probability that a member was counted. `unsettled` is the most members
    that can have been missed, which may be infinite. `calibration` has a regression for each row,
    and each control's covariance with each count.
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
    return within(result, bounds, clip=True).answers((), calibrated)
