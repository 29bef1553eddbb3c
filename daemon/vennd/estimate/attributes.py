"""Sums and averages of an attribute, whose values the sample alone cannot bound.

Positive and negative values are added apart, and an average is a sum of residuals. The value
of the key that was missed has to be guessed; the constants trade the coverage of skewed values
against the width of even ones, and tests/evaluation/coverage.py measures both.
"""

import math

import numpy as np

from vennd.errors import QueryError
from vennd.estimate.adjusted import Bounds, Sample
from vennd.estimate.answer import FEW_KEYS, Estimates
from vennd.estimate.intervals import Groups, Interval, gamma_interval, minus
from vennd.estimate.membership.candidates import Flags, Floats, Indices, greatest
from vennd.sketch import Attribute

_LEAST_POOL = 5  # with fewer values seen than this, nothing is assumed about the unseen ones
_TAIL_KEYS = 40  # beyond this many keys, the variance itself begins to show the largest values
_LIGHT = 4  # a key up to this much heavier than the lightest shows what a missed key may hold
_ROUNDING = 1e-12


def numbers_of(
    name: str, column: Attribute, counted: Indices, warnings: list[str], noun: str
) -> Floats:
    """A column as numbers, with NaN for none. Text among the counted rows warns, or is refused."""
    table = [math.nan if isinstance(value, str) else value for value in column.values]
    values: Floats = np.array([math.nan, *table], np.float64)[column.codes]
    codes, missing = column.codes[counted], np.isnan(values[counted])
    if len(texts := codes[missing & (codes > 0)]):
        if missing.all():
            raise QueryError(
                f"attribute {name!r} must hold numbers to be added up, but holds text "
                f"such as {column.values[texts[0] - 1]!r}: send numbers without quotes"
            )
        some = f"{len(texts)} {noun}{'s' * (len(texts) > 1)}"
        warnings.append(
            f"attribute {name!r} is text for {some}, left out; send numbers without quotes"
        )
    return values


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
        chances = sample.evidence.chances(rows, np.full(len(rows), sample.floor), sample.sampling)
        self._lightness = np.minimum(_LIGHT * sample.least_chance / chances, 1)

    def sum(self) -> tuple[Estimates, Bounds]:
        """The sum before any certain bound is applied, and those bounds."""
        high, low = self._pool.max(initial=0), self._pool.min(initial=0)
        interval = self._signed(self._seen, high if high or low else 1 / self._unit, -low)
        result = Estimates(
            interval, np.zeros(self._groups.size, np.bool_), self._samples, self._samples
        )
        least, most, known = self._bounds()
        return self._unscaled(result), Bounds(least * self._unit, most * self._unit, known)

    @property
    def counts(self) -> Floats:
        """The estimated number of keys that have a number, in each group."""
        return self._seen_groups.sums(1 / self._chances)

    def average(self, clip: bool, doubted: Flags | np.bool_ = np.False_) -> Estimates:
        """In the groups that are `doubted`, a sighting that was not sampled may change a value."""
        sample, groups = self._sample, self._seen_groups
        whole = sample.whole and (clip or bool((sample.chances == 1).all()))
        adjusted = np.ones(len(self._seen)) if whole else 1 / self._chances
        count = groups.sums(adjusted)
        mean = groups.sums(self._seen * adjusted) / count
        exact = np.full(groups.size, whole) & ~doubted
        high, low = self._pool.max(initial=-np.inf), self._pool.min(initial=np.inf)
        spread = high - low if high > low else max(abs(high), 1 / self._unit)
        residuals = self._seen - mean[groups.each(len(self._seen))]
        # Rounding in the mean must not pass for a spread of values, and so close an end.
        residuals[np.abs(residuals) <= _ROUNDING * np.abs(self._seen)] = 0
        error = self._signed(residuals, spread, spread)
        lower = np.minimum(mean + error.lower / count, mean)
        upper = np.maximum(mean + error.upper / count, mean)
        if len(self._pool) >= _LEAST_POOL:
            lower = np.maximum(lower, np.maximum(mean - spread, 0 if low >= 0 else -np.inf))
            upper = np.minimum(upper, mean + spread)
        support = np.fmin(self._samples, count**2 / groups.sums(adjusted * (adjusted - 1)))
        interval = Interval(mean, np.where(exact, mean, lower), np.where(exact, mean, upper))
        support = np.where(exact, np.inf, support)
        return self._unscaled(Estimates(interval, exact, self._samples, support))

    def _signed(self, values: Floats, above: float, below: float) -> Interval:
        """`above` and `below` are how far a missed value may go, where a group has few keys."""
        interval = minus(
            self._one_sign(np.maximum(values, 0), above),
            self._one_sign(np.maximum(-values, 0), below),
        )
        if len(self._pool) < _LEAST_POOL and self._sample.floor < math.inf:
            unbounded = np.full(len(interval.estimate), np.inf)
            return Interval(interval.estimate, -unbounded, unbounded)
        return interval

    def _one_sign(self, values: Floats, pooled: float) -> Interval:
        missed = self._sample.missed(False)._replace(value=self._missed_value(values, pooled))
        return gamma_interval(values, self._chances, self._seen_groups, missed, self._confidence)[0]

    def _missed_value(self, values: Floats, pooled: float) -> Floats:
        """For each group, the greatest of three guesses at the value of a key that was missed."""
        groups, samples = self._seen_groups, self._samples
        present = (values > 0) / self._chances
        logs = np.log(values, out=np.zeros(len(values)), where=values > 0)
        typical = np.exp(groups.sums(logs * present) / groups.sums(present))
        extreme = greatest(groups.each(len(values)), values * self._lightness, groups.size)
        extreme *= np.minimum(np.sqrt(_TAIL_KEYS / samples), 1)
        borrowed = pooled * (1 - samples / FEW_KEYS)
        return np.where(extreme > 0, np.maximum(np.maximum(typical, extreme), borrowed), pooled)

    def _bounds(self) -> Bounds:
        sample, groups = self._sample, self._groups
        unknown = np.full(groups.size, np.inf)
        if not sample.bounded or np.isnan(self._values[sample.open]).any():
            return Bounds(-unknown, unknown, np.zeros(groups.size, np.bool_))
        gains = sample.bounds(np.fmax(self._values, 0), groups)
        losses = sample.bounds(np.fmax(-self._values, 0), groups)
        return Bounds(gains.least - losses.most, gains.most - losses.least, gains.known)

    def _unscaled(self, result: Estimates) -> Estimates:
        return result._replace(
            interval=Interval(*(column * self._unit for column in result.interval))
        )
