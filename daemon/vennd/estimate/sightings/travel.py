"""A quantile of the seconds between the two sightings of a `Then`."""

import math

import numpy as np
from scipy.special import stdtrit

from vennd.estimate.answer import Estimates
from vennd.estimate.intervals import Interval
from vennd.estimate.measurement import Method
from vennd.estimate.measures import Travel
from vennd.estimate.membership.candidates import Floats, Indices
from vennd.estimate.membership.evidence import is_within_level
from vennd.estimate.membership.terms import Field
from vennd.estimate.sightings.measurement import SightingsMeasurement


class TravelTimes(SightingsMeasurement):
    """Only the keys that every pane would have sampled count, since all their times are known."""

    def __init__(self, measure: Travel, method: Method, by: tuple[Field, ...]) -> None:
        super().__init__("travel", measure.of, method, by)
        self._wanted = measure.quantile

    def _estimates(self) -> Estimates:
        size, judged = self._groups.size, self._proven | self._doubted | self._lost
        rows = np.flatnonzero(judged & is_within_level(self._fractions, self._floor))
        codes = self._groups.take(self._owners[rows]).each(len(rows))
        order = codes.argsort(kind="stable")
        columns = np.empty((5, size))
        for group, own in enumerate(
            np.split(rows[order], codes[order].searchsorted(range(1, size)))
        ):
            self._method.evaluation.check()
            columns[:, group] = self._quantile(own)
        estimate, lower, upper, samples, unsure = columns
        if len(self._in_any_group):
            lower[:], upper[:], unsure[:] = 0, self._table.more["gap_limit"][0] / 1000, 1
        sampled, is_open = self._floor < math.inf, unsure > 0
        support = samples if sampled else np.full(size, np.inf)
        interval = Interval(estimate, lower, upper).around(estimate)
        return Estimates(interval, ~is_open & (not sampled), samples, support, left_open=is_open)

    def _quantile(self, rows: Indices) -> tuple[float, float, float, float, float]:
        """One group's estimate, ends, number of keys, and whether the cap bears on it.

        The interval is Woodruff's: that of the share of sightings below the estimate, read back
        as quantiles. Sightings in doubt go at their least for one end and greatest for the other.
        """
        quantile = self._wanted
        more, proven, shares = self._table.more, self._proven[rows], self._shares[rows]
        gaps, weights = more["gap"][self._rows[rows]] / 1000, 1 / shares
        doubted = ~proven | more["gap_open"][self._rows[rows]]
        _, keys = np.unique(self._owners[rows[proven]], return_inverse=True)
        count, is_open = int(keys.max(initial=-1)) + 1, bool(doubted.any() or (shares < 1).any())
        if not count:
            return math.nan, 0.0, math.inf, 0, is_open
        # Where the sighting before may have been lost, the gap is only known not to be longer.
        used = proven if doubted.all() else ~doubted
        estimate = _interpolated(gaps[used], weights[used], quantile)
        if self._floor == math.inf and not is_open:
            return estimate, estimate, estimate, count, False
        missed, total, own = 1 - min(self._floor, 1), weights[proven].sum(), weights[proven]
        residuals = own * ((gaps[proven] <= estimate) - quantile)
        # Few keys can hide the spread, so it is at least that of independent sightings.
        independent = quantile * (1 - quantile) * own**2
        variance = missed * max((np.bincount(keys, residuals) ** 2).sum(), independent.sum())
        variance += (1 - missed) * (independent * (1 - shares[proven])).sum()
        freedom = max((count if missed else len(own)) - 1, 1)
        reach = (
            float(stdtrit(freedom, (1 + self._method.confidence) / 2)) * math.sqrt(variance) / total
        )
        reach += own.max() / total / 2
        lower = _at_rank(np.where(doubted, 0, gaps), weights, quantile - reach, 0.0)
        limit = float(more["gap_limit"][0]) / 1000
        return estimate, lower, _at_rank(gaps, weights, quantile + reach, limit), count, is_open


def _interpolated(values: Floats, weights: Floats, quantile: float) -> float:
    """With equal weights this is the usual linear interpolation, as SQL's percentile_cont."""
    order = values.argsort(kind="stable")
    middles = weights[order].cumsum() - weights[order] / 2
    return float(
        np.interp(middles[0] + quantile * (middles[-1] - middles[0]), middles, values[order])
    )


def _at_rank(values: Floats, weights: Floats, share: float, beyond: float) -> float:
    """The value that has this share of the weight at or below it, or `beyond` if none has."""
    if not 0 < share < 1:
        return beyond
    order = values.argsort(kind="stable")
    reached = weights[order].cumsum()
    return float(values[order[reached.searchsorted(share * reached[-1])]])
