"""Sums of adjusted values: a sampled key of value h and probability p counts as h / p.

The per-key, LCS, SCS and union-sketch estimators differ only in the rank at which they stop
reading keys (Cohen and Kaplan, sections 4 and 6).
"""

import math
from typing import NamedTuple

import numpy as np

from vennd.estimate.answer import FEW_KEYS, Result
from vennd.estimate.candidates import Flags, Floats, Indices, greatest
from vennd.estimate.evidence import Evidence, is_below
from vennd.estimate.intervals import Groups, Missed, Span, fraction, gamma_span, minus
from vennd.sketch import Sampling

_LEAST_POOL = 5  # with fewer values seen than this, nothing is assumed about the unseen ones


def union_cut(evidence: Evidence, sampling: Sampling) -> float:
    """The threshold of the bottom-k sketch of all the sets united."""
    k = evidence.basis.k
    if len(evidence.candidates) <= k:
        return evidence.basis.floor
    ranks = evidence.candidates.ranks(sampling)
    return min(evidence.basis.floor, float(np.partition(ranks, k)[k]))


class Bounds(NamedTuple):
    """What is certain of each group's sum."""

    least: Floats
    most: Floats
    known: Flags


class Sample:
    """The members of an expression that rank below `cut`, with their probabilities.

    Methods take one value, and one group, for each candidate.
    """

    def __init__(self, evidence: Evidence, sampling: Sampling, cut: float = math.inf) -> None:
        self.evidence, self.sampling = evidence, sampling
        self.floor = min(cut, evidence.basis.floor)
        candidates = evidence.candidates
        self.members = self.rows = evidence.members(sampling)
        if cut < math.inf:
            self.rows = self.rows[is_below(candidates.ranks(sampling)[self.rows], cut)]
        self.chances = sampling.chance(
            candidates.equal_weight or candidates.weights[self.rows],
            np.minimum(evidence.levels[self.rows], cut),
        )
        self.bounded = evidence.default == -math.inf  # every possible member is a candidate
        self.open = self._open()
        self.lightest = self._lightest()
        self.least_chance = float(sampling.chance(self.lightest, self.floor))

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
        lightest = basis.lightest if self.floor < basis.floor else basis.lightest_sampled
        lightest = float(self.evidence.candidates.weights[self.open].min(initial=lightest))
        return lightest if lightest < math.inf else 1.0

    @property
    def certain(self) -> bool:
        """Whether `members` is the whole set."""
        doubt = self.evidence.basis.subtracts and not self.evidence.trusted
        return self.bounded and not len(self.open) and not doubt

    def missed(self, weighted: bool) -> Missed:
        basis = self.evidence.basis
        weight = basis.heaviest if basis.unlike_weights else self.lightest
        return Missed(weight if weighted else 1.0, self.least_chance)

    def bounds(self, values: Floats, groups: Groups) -> Bounds:
        """For values that are not negative. Group 0 holds the keys whose group is unknown."""
        least = groups.take(self.members).sums(values[self.members])
        most = np.full(groups.size, np.inf)
        if self.bounded:
            room = groups.take(self.open).sums(values[self.open])
            room[1:] += room[0]
            most = least + room
        return Bounds(least, most, np.full(groups.size, self.certain))

    def total(self, values: Floats, groups: Groups, missed: Missed, confidence: float) -> Result:
        """For values that are not negative, before any certain bound is applied."""
        groups = groups.take(self.rows)
        span, variance = gamma_span(values[self.rows], self.chances, groups, missed, confidence)
        samples = groups.sums(np.ones(len(self.rows)))
        support = np.fmin(samples, span.estimate**2 / variance)
        return Result(span, np.zeros(groups.size, np.bool_), samples, support)


def within(result: Result, bounds: Bounds, clip: bool) -> Result:
    """The result with its interval, and with `clip` its estimate, inside certain bounds."""
    (estimate, lower, upper), (least, most, known) = result.span, bounds
    # An interval wholly past a bound is known to be wrong, so it keeps its width instead.
    width = upper - lower
    lower, upper = (
        np.where(lower >= most, most - width, lower),
        np.where(upper <= least, least + width, upper),
    )
    lower, upper = np.minimum(np.fmax(lower, least), most), np.maximum(np.fmin(upper, most), least)
    if clip:
        estimate = np.minimum(np.maximum(estimate, least), most)
    span = Span(estimate, lower, upper).around(estimate)
    return result._replace(span=span, exact=known & (estimate == least))


def ratio(both: Result, only: Result) -> Result:
    """both / (both + only)."""
    x, y = both.span, only.span
    span = fraction(x, y)
    exact = both.exact & only.exact
    exact |= both.exact & (x.upper == 0) & (y.lower > 0)
    exact |= only.exact & (y.upper == 0) & (x.lower > 0)
    unknown = np.isnan(span.estimate)
    lower = np.where(unknown, 0.0, np.where(exact, span.estimate, span.lower))
    upper = np.where(unknown, 1.0, np.where(exact, span.estimate, span.upper))
    support = np.where(exact, np.inf, both.support + only.support)
    return Result(Span(span.estimate, lower, upper), exact, both.samples + only.samples, support)


class Numbers:
    """A numeric attribute of a sample's candidates, NaN where there is no number."""

    def __init__(self, sample: Sample, values: Floats, groups: Groups, confidence: float) -> None:
        self._sample, self._confidence, self._groups = sample, confidence, groups
        # A power of two, so that scaling is exact and no square overflows.
        self._unit = 2.0 ** (math.frexp(np.nanmax(np.abs(values), initial=0))[1] - 1)
        self._values = values / self._unit
        self._pool = self._values[~np.isnan(values)]
        valued = ~np.isnan(values[sample.rows])
        rows = sample.rows[valued]
        self._seen, self._chances = self._values[rows], sample.chances[valued]
        self._seen_groups = groups.take(rows)
        self._samples = self._seen_groups.sums(np.ones(len(rows)))
        weights = sample.evidence.candidates.weights[rows]
        self._rarity = sample.least_chance / sample.sampling.chance(weights, sample.floor)

    def sum(self, clip: bool) -> Result:
        high, low = self._pool.max(initial=0), self._pool.min(initial=0)
        span = self._signed(self._seen, high if high or low else 1 / self._unit, -low)
        result = Result(span, np.zeros(self._groups.size, np.bool_), self._samples, self._samples)
        return self._unscaled(within(result, self._bounds(), clip))

    def average(self, clip: bool) -> Result:
        sample, groups = self._sample, self._seen_groups
        whole = sample.certain and (clip or bool((sample.chances == 1).all()))
        whole &= len(sample.rows) == len(sample.members)
        adjusted = np.ones(len(self._seen)) if whole else 1 / self._chances
        count = groups.sums(adjusted)
        mean = groups.sums(self._seen * adjusted) / count
        exact = np.full(groups.size, whole)
        if whole:
            support = np.full(groups.size, np.inf)
            return self._unscaled(Result(Span(mean, mean, mean), exact, self._samples, support))
        high, low = self._pool.max(initial=-np.inf), self._pool.min(initial=np.inf)
        spread = high - low if high > low else max(abs(high), 1 / self._unit)
        error = self._signed(self._seen - mean[groups.each(len(self._seen))], spread, spread)
        lower = np.minimum(mean + error.lower / count, mean)
        upper = np.maximum(mean + error.upper / count, mean)
        if low >= 0 and len(self._pool) >= _LEAST_POOL:
            lower = np.maximum(lower, 0)
        support = np.fmin(self._samples, count**2 / groups.sums(adjusted * (adjusted - 1)))
        return self._unscaled(Result(Span(mean, lower, upper), exact, self._samples, support))

    def _signed(self, values: Floats, above: float, below: float) -> Span:
        """`above` and `below` are how far a missed value may go, where a group has few keys."""
        span = minus(
            self._one_sign(np.maximum(values, 0), above),
            self._one_sign(np.maximum(-values, 0), below),
        )
        if len(self._pool) < _LEAST_POOL and self._sample.floor < math.inf:
            unbounded = np.full(len(span.estimate), np.inf)
            return Span(span.estimate, -unbounded, unbounded)
        return span

    def _one_sign(self, values: Floats, pooled: float) -> Span:
        groups = self._seen_groups
        own = greatest(groups.each(len(values)), values * self._rarity, groups.size)
        largest = np.where((self._samples >= FEW_KEYS) & (own > 0), own, pooled)
        missed = Missed(largest, self._sample.least_chance)
        return gamma_span(values, self._chances, groups, missed, self._confidence)[0]

    def _bounds(self) -> Bounds:
        sample, groups = self._sample, self._groups
        unknown = np.full(groups.size, np.inf)
        if not sample.bounded or np.isnan(self._values[sample.open]).any():
            return Bounds(-unknown, unknown, np.zeros(groups.size, np.bool_))
        gains = sample.bounds(np.fmax(self._values, 0), groups)
        losses = sample.bounds(np.fmax(-self._values, 0), groups)
        return Bounds(gains.least - losses.most, gains.most - losses.least, gains.known)

    def _unscaled(self, result: Result) -> Result:
        return result._replace(span=Span(*(column * self._unit for column in result.span)))
