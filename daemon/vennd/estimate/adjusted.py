"""Sums of adjusted values: a sampled key of value h and probability p counts as h / p.

The per-key, LCS, SCS and union-sketch estimators differ only in the rank at which they stop
reading keys (Cohen and Kaplan, sections 4 and 6).
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vennd.estimate.answer import Estimates
from vennd.estimate.intervals import Groups, Interval, Missed, Rest, fraction, gamma_interval
from vennd.estimate.membership.candidates import Flags, Floats, Indices
from vennd.estimate.membership.evidence import Evidence, is_within_level
from vennd.sketch import Sampling

_LIGHTEST_FEW = 5  # more would widen the intervals of mildly unequal weights for little gain


def union_cut(evidence: Evidence, sampling: Sampling) -> float:
    """The threshold of the bottom-k sketch of all the sets united."""
    k = evidence.basis.k
    if len(evidence.candidates) <= k:
        return evidence.basis.floor
    return min(evidence.basis.floor, float(np.partition(evidence.ranks(sampling), k)[k]))


class Bounds(NamedTuple):
    """What is certain of each group's sum."""

    least: Floats
    most: Floats
    known: Flags


class Sample:
    """The members of an expression that rank below `cut`, with their probabilities.

    Methods take one value, and one group, for each candidate. `rest` has any further members,
    which are not candidates; there is then only one group.
    """

    rest: Rest | None = None

    def __init__(self, evidence: Evidence, sampling: Sampling, cut: float = math.inf) -> None:
        self.evidence, self.sampling = evidence, sampling
        self.floor = min(cut, evidence.basis.floor)
        self.members = self.rows = evidence.members(sampling)
        levels = evidence.levels[self.rows]
        if cut < math.inf:
            self.rows = self.rows[is_within_level(evidence.ranks(sampling)[self.rows], cut)]
            levels = np.minimum(evidence.levels[self.rows], cut)
        self.chances = evidence.chances(self.rows, levels, sampling)
        self.bounded = evidence.default == -math.inf  # every possible member is a candidate
        self.open = self._open()
        self.lightest = self._lightest()
        self.least_chance = self._chance(self.lightest)

    def _chance(self, weight: float) -> float:
        """The least probability that a member of this weight is counted."""
        if self.evidence.basis.plain:
            return min(self.floor, 1.0)
        return float(self.sampling.chance(weight, self.floor))

    def _open(self) -> Indices:
        """The candidates that may or may not be members, where that matters."""
        evidence, basis = self.evidence, self.evidence.basis
        if basis.floor == math.inf or not (self.bounded or basis.lightest < basis.heaviest):
            return np.empty(0, np.intp)
        unsettled = ~evidence.settled(self.sampling)
        if not evidence.trusted:
            unsettled |= (evidence.levels < 0) & np.isfinite(evidence.levels)
        return unsettled.nonzero()[0]

    def _lightest(self) -> float:
        """The least weight that a missed member is taken to have."""
        basis = self.evidence.basis
        if basis.plain:
            return 1.0
        lightest = basis.lightest if self.floor < basis.floor else basis.lightest_sampled
        lightest = float(self.evidence.candidates.weights[self.open].min(initial=lightest))
        return lightest if lightest < math.inf else 1.0

    @property
    def certain(self) -> bool:
        """Whether `members` is the whole set."""
        doubt = self.evidence.basis.subtracts and not self.evidence.trusted
        return self.bounded and not len(self.open) and not doubt

    @property
    def whole(self) -> bool:
        """Whether every key of the set is counted. A cut can leave out keys of exact panes."""
        return self.certain and len(self.rows) == len(self.members)

    def missed(self, weighted: bool) -> Missed:
        basis, weights = self.evidence.basis, self.evidence.candidates.weights
        if not weighted:
            return Missed(1.0, self._chance(self.lightest * self._thinning))
        if basis.plain:
            return Missed(float(weights.max(initial=0)) or 1.0, self.least_chance)
        missed = Missed(
            basis.heaviest if basis.unlike_weights else self.lightest, self.least_chance
        )
        if basis.sifted and len(self.open):
            # A heavy key outside a plain sample is not ruled out by the sighting that was kept.
            levels = np.abs(self.evidence.levels[self.open])
            chances = self.evidence.chances(self.open, levels, self.sampling)
            worst = (weights[self.open] / chances).argmax()
            if (value := weights[self.open][worst]) / chances[worst] > missed.value / missed.chance:
                return Missed(float(value), float(chances[worst]))
        return missed

    @cached_property
    def _thinning(self) -> float:
        """How far weights may go on below the lightest seen: as far as the lightest few spread.

        Light keys are seldom sampled, yet each counts as one. Where weights have a floor, the
        lightest few crowd against it, and this is near 1.
        """
        basis, candidates = self.evidence.basis, self.evidence.candidates
        if basis.lightest >= basis.heaviest or self.floor == math.inf:
            return 1.0
        weights = candidates.weights[candidates.ranks(self.sampling) < self.floor]
        if not len(weights):
            return 1.0
        last = min(_LIGHTEST_FEW, len(weights)) - 1
        return float(weights.min() / np.partition(weights, last)[last])

    def bounds(self, values: Floats, groups: Groups) -> Bounds:
        """For values that are not negative. Group 0 holds the keys whose group is unknown."""
        least = groups.take(self.members).sums(values[self.members])
        least += self.rest.value * self.rest.keys if self.rest else 0
        most = np.full(groups.size, np.inf)
        if self.bounded:
            room = groups.take(self.open).sums(values[self.open])
            room[1:] += room[0]
            most = least + room
        return Bounds(least, most, np.full(groups.size, self.certain))

    def total(self, values: Floats, groups: Groups, missed: Missed, confidence: float) -> Estimates:
        """For values that are not negative, before any certain bound is applied."""
        groups = groups.take(self.rows)
        interval, variance = gamma_interval(
            values[self.rows], self.chances, groups, missed, confidence, self.rest
        )
        samples = groups.sums(np.ones(len(self.rows))) + (self.rest.keys if self.rest else 0)
        support = np.fmin(samples, interval.estimate**2 / variance)
        return Estimates(interval, np.zeros(groups.size, np.bool_), samples, support)


def within(result: Estimates, bounds: Bounds, clip: bool) -> Estimates:
    """The result with its interval, and with `clip` its estimate, inside certain bounds."""
    (estimate, lower, upper), (least, most, known) = result.interval, bounds
    # An interval wholly past a bound is known to be wrong, so it keeps its width instead.
    width = upper - lower
    lower, upper = (
        np.where(lower >= most, most - width, lower),
        np.where(upper <= least, least + width, upper),
    )
    lower, upper = np.minimum(np.fmax(lower, least), most), np.maximum(np.fmin(upper, most), least)
    if clip:
        estimate = np.minimum(np.maximum(estimate, least), most)
    interval = Interval(estimate, lower, upper).around(estimate)
    return result._replace(
        interval=interval, exact=known & (estimate == least), uncut=result.interval
    )


def ratio(both: Estimates, only: Estimates) -> Estimates:
    """both / (both + only).

    `fraction` takes the distance from each estimate to its ends as a random error. An end that
    was cut at a certain bound understates that error, so the uncut intervals go in, and the
    result is then cut to the least and greatest ratio that the bounded intervals allow.
    """
    x, y = both.interval, only.interval
    uncut, estimate = (
        fraction(both.uncut or x, only.uncut or y),
        x.estimate / (x.estimate + y.estimate),
    )
    least, most = x.lower / (x.lower + y.upper), 1 - y.lower / (y.lower + x.upper)
    interval = Interval(estimate, np.fmax(uncut.lower, least), np.fmin(uncut.upper, most)).around(
        estimate
    )
    exact = both.exact & only.exact
    exact |= both.exact & (x.upper == 0) & (y.lower > 0)
    exact |= only.exact & (y.upper == 0) & (x.lower > 0)
    unknown = np.isnan(interval.estimate)
    lower = np.where(unknown, 0.0, np.where(exact, interval.estimate, interval.lower))
    upper = np.where(unknown, 1.0, np.where(exact, interval.estimate, interval.upper))
    support = np.where(exact, np.inf, both.support + only.support)
    samples, left_open = both.samples + only.samples, both.left_open | only.left_open
    interval = Interval(interval.estimate, lower, upper)
    return Estimates(interval, exact, samples, support, left_open=left_open)
