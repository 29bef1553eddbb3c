"""The regression of an answer on its controls, for one answer or for each row of a table.

With X the controls' sizes by the registers, x their per-key estimates, and y the answer's, the
answer becomes

    y + c' (S + R)^-1 (X - x),    with variance  var(y) - c' (S + R)^-1 c

S holds the covariances of x, c those of x with y, and R those of X. Two sums that count a key with
probabilities p and q covary by (1 / max(p, q) - 1) on its account, which is seen with probability
min(p, q). The correction is linear, so the rows of a `by` still add up.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vennd.estimate.adjusted import Bounds
from vennd.estimate.answer import Estimates
from vennd.estimate.calibration import hyperloglog
from vennd.estimate.intervals import Interval
from vennd.estimate.membership.candidates import Flags, Floats, Indices
from vennd.sketch import Sampling

LEAST_KEYS = 8  # in a control's sample, for its variance to mean anything

_AMPLE_KEYS = 2**15
# With this much support or less the uncalibrated interval stands, since a few sampled keys say
# little of the covariances. It gives way gradually to the calibrated one.
_FEW, _ENOUGH = 10, 40
_LEAST_VARIANCE = 0.01  # as a share of the uncalibrated variance
_SINGULAR = 1e-15  # an eigenvalue this far below the largest is only rounding error


def ample_keys(sampling: Sampling) -> int:
    """A union with more sampled keys than this is not worth using as a control.

    A sample with more keys than there are registers is as precise as they are, so calibration
    gains at most 30%. If it is also large, that gain would make the query half as slow again.
    """
    return max(_AMPLE_KEYS, 1 << sampling.register_bits)


class Correction(NamedTuple):
    """For each group of a sum, its variance; and for each control and group, their covariance."""

    variance: Floats
    covariances: Floats

    def times(self, factor: Floats) -> "Correction":
        return Correction(self.variance * factor**2, self.covariances * factor)

    def plus(self, other: "Correction") -> "Correction":
        """For a sum over other keys, which is uncorrelated with this one."""
        return Correction(self.variance + other.variance, self.covariances + other.covariances)


class Regression(NamedTuple):
    """The first axis of each array has an item for each group, or one that all the groups share."""

    precision: Floats  # (S + R)^-1
    slopes: Floats  # (S + R)^-1 (X - x)
    controls: Floats  # how many are used
    # Under a fixed threshold the registers far outdo the sample. What error they leave is then
    # no longer skewed as a sum is, so the interval takes its longer side both ways.
    symmetric: bool

    @classmethod
    def fit(
        cls,
        overlaps: Floats,
        products: Floats,
        sizes: Floats,
        used: Flags,
        register_count: int,
        sampling: Sampling,
    ) -> "Regression":
        """For each two controls, `overlaps` has the estimated number of keys in both, and
        `products` the sum over those keys of 1 / (p q). `sizes` are by the registers.

        A control that is not `used` is ignored, whatever its numbers.
        """
        both, identity = used[:, :, None] & used[:, None, :], np.eye(used.shape[1])
        sampled = np.where(both, products - overlaps, 0)
        overlaps = np.where(both, overlaps, identity)
        counted = hyperloglog.covariance(overlaps, register_count) * both
        estimates = overlaps.diagonal(0, 1, 2)
        relative = counted.diagonal(0, 1, 2) / estimates**2
        # Overlaps that were estimated apart need not fit together as real ones do.
        values, vectors = np.linalg.eigh(counted)
        counted = _recomposed(np.abs(values), vectors)
        # Two unions may differ by a key that was not sampled, and their registers with it.
        counted += identity * sampled * relative[:, None]
        values, vectors = np.linalg.eigh(sampled + counted)
        regular = np.abs(values) > _SINGULAR * np.abs(values).max(axis=1, keepdims=True)
        precision = _recomposed(regular / np.where(regular, values, 1), vectors) * both
        errors = np.where(used, sizes / (1 + relative) - estimates, 0)  # a reciprocal is biased
        slopes = np.einsum("gij,gj->gi", precision, errors)
        return cls(precision, slopes, used.sum(axis=1), sampling.threshold is not None)

    def take(self, groups: Indices | slice) -> "Regression":
        precision, slopes, controls, symmetric = self
        return Regression(precision[groups], slopes[groups], controls[groups], symmetric)

    def total(
        self, result: Estimates, correction: Correction, unit: float = 1.0, *, signed: bool = False
    ) -> Estimates:
        """A sum of multiples of `unit`. Unless `signed`, its errors are in proportion to it."""
        before = result.interval.estimate
        estimate = before + unit * self._shift(correction)
        scale = np.clip(np.nan_to_num(estimate / before, nan=1), 0.5, 2)
        return self._moved(result, estimate, correction, 1.0 if signed else scale)

    def _shift(self, correction: Correction) -> Floats:
        shift: Floats = (self.slopes.T * correction.covariances).sum(axis=0)
        return shift

    def ratio(
        self,
        result: Estimates,
        parts: Sequence[Estimates],
        corrections: Sequence[Correction],
        bounds: Sequence[Bounds],
    ) -> Estimates:
        """The ratio r = x / (x + y) of two sums. It errs as (1 - r) x - r y does."""
        x, y = (
            np.clip((part.uncut or part.interval).estimate + self._shift(each), *bound[:2])
            for part, each, bound in zip(parts, corrections, bounds, strict=True)
        )
        before = result.interval.estimate
        estimate = np.where(result.exact | ~(x + y > 0), before, x / (x + y))
        residual = corrections[0].times(1 - before).plus(corrections[1].times(-before))
        # A doubt widens the interval by an amount that calibration must not narrow.
        support = np.where(result.left_open, 0, np.minimum(parts[0].support, parts[1].support))
        moved = self._moved(result._replace(support=support), estimate, residual, 1.0).interval
        stays = result.exact | np.isnan(before)
        return result._replace(
            interval=Interval(*np.where(stays, result.interval, np.clip(moved, 0, 1)))
        )

    def _moved(
        self, result: Estimates, estimate: Floats, correction: Correction, scale: Floats | float
    ) -> Estimates:
        """The result moved to a calibrated estimate, with the interval that goes with it.

        `scale` is how much larger than the sample showed the errors are now thought to be.
        """
        covariances = correction.covariances.T
        explained = np.einsum("gi,gij,gj->g", covariances, self.precision, covariances)
        left = np.fmax(1 - explained / correction.variance, _LEAST_VARIANCE)
        # As in any regression on d controls and n keys, the fit hides a share d / n of what is
        # left, and the errors of its slopes add as much again.
        left = np.fmin(left * (1 + 2 * self.controls / result.support), 1)
        narrowing = np.sqrt(left) * scale
        trust = np.clip((result.support - _FEW) / (_ENOUGH - _FEW), 0, 1)
        trust[~(correction.variance > 0)] = 0
        before = result.interval.estimate
        reaches = [end - before for end in result.interval[1:]]
        if self.symmetric:
            longer = np.where(np.isfinite(reaches[1]), reaches[1], 0)
            reaches[0] = np.minimum(reaches[0], -longer)
        lower, upper = (
            np.where(
                (trust > 0) & np.isfinite(end),
                end + trust * (estimate + narrowing * reach - end),
                end,
            )
            for end, reach in zip(result.interval[1:], reaches, strict=True)
        )
        return result._replace(interval=Interval(estimate, lower, upper).around(estimate))


def _recomposed(values: Floats, vectors: Floats) -> Floats:
    """The symmetric matrices with these eigenvalues and eigenvectors."""
    matrices: Floats = (vectors * values[:, None, :]) @ vectors.swapaxes(1, 2)
    return matrices
