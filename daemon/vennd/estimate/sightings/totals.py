"""The number of sightings, and a field added up over them."""

import math
from typing import NamedTuple

import numpy as np

from vennd.estimate.adjusted import Sample
from vennd.estimate.answer import Estimates
from vennd.estimate.attributes import Numbers, numbers_of
from vennd.estimate.intervals import Groups, Interval, gamma_quantile
from vennd.estimate.measurement import Method
from vennd.estimate.measures import OWN_WEIGHT, Sightings, Total
from vennd.estimate.membership.candidates import Candidates, Floats, Indices, greatest
from vennd.estimate.membership.evidence import Basis, Evidence, is_within_level
from vennd.estimate.membership.terms import Field
from vennd.estimate.sightings.measurement import SightingsMeasurement
from vennd.sketch import Entries, repeated
from vennd.sketch.sorting import order_by_hash

# The error of a total is about the square root of the number of keys, times a typical key's. A key
# with this many times as much is one that the interval would not allow for, had it been missed.
_SKEW = 4
_SKEWED = (
    "a few keys have far more than the rest, and a key like them that was not sampled could make "
    "the total larger than its interval allows; raise k, or use shorter panes"
)
_LARGER_MISSING = (
    "each row is one sampled key's own total, and keys with larger ones may not have been sampled"
)


class _Values(NamedTuple):
    own: Floats  # each row's
    reach: Floats  # for each row of the table, the most that a lost sighting would have added
    signed: bool  # whether any value, seen or lost, is negative


class Totals(SightingsMeasurement):
    """Grouped by key, a row is one key's own total, and so is not scaled up for other keys."""

    def __init__(self, measure: Sightings | Total, method: Method, by: tuple[Field, ...]) -> None:
        self._attr = measure.attr if isinstance(measure, Total) else None
        super().__init__("total" if self._attr else "sightings", measure.of, method, by)
        self._by_key = any(not isinstance(field, str) and field.name == "key" for field in by)

    def _estimates(self) -> Estimates:
        values, scaled = self._values(), self._floor < math.inf and not self._by_key
        if scaled and self._is_skewed(values.own):
            self._warnings.append(_SKEWED)
        result = self._widened(self._of_keys(values.own, scaled), values)
        estimate, lower, upper = result.interval
        exact = np.full(len(estimate), not scaled or self._surely_empty) & ~result.left_open
        if self._by_key and self._floor < math.inf:
            self._warnings.append(_LARGER_MISSING)
            complete = self._table.complete[self._table.slots[self._rows]]
            judged = self._proven | self._doubted | self._lost
            partial = self._counts(~(judged & is_within_level(self._fractions, complete))) > 0
            exact[partial], lower[partial], upper[partial] = False, -np.inf, np.inf
        if not values.signed:
            lower = np.maximum(lower, self._sums(values.own, self._proven))
        interval = Interval(estimate, *np.where(exact, estimate, [lower, upper])).around(estimate)
        support = result.support if scaled else np.full(len(estimate), np.inf)
        return result._replace(interval=interval, exact=exact, support=support)

    def _values(self) -> _Values:
        table, shares = self._table, self._table.more["share"]
        if self._attr is None:
            return _Values(np.ones(len(self._rows)), 1 / shares, False)
        if self._attr == OWN_WEIGHT:
            return _Values(table.rows.weights[self._rows], 1 / table.more["cutoff"], False)
        column, low, high = table.ranges(self._attr)
        own = numbers_of(self._attr, column, self._rows[self._proven], self._warnings, "sighting")
        numbers = np.array([0, *(0 if isinstance(v, str) else v for v in column.values)], float)
        reach = np.maximum(abs(numbers[low]), abs(numbers[high])) / shares
        return _Values(np.nan_to_num(own[self._rows]), reach, bool(numbers.min() < 0))

    def _chances(self, levels: Floats) -> Floats:
        return np.ones(len(levels)) if self._by_key else np.minimum(levels, 1)

    def _of_keys(self, values: Floats, scaled: bool) -> Estimates:
        """The sum of the proven sightings, as a sum over keys.

        A key's positive values become one term, and its negative ones another. Each term gets the
        value and the probability that give it the same estimate and variance as its sightings.
        """
        rows, chances = np.flatnonzero(self._proven), self._chances(self._levels.sure)
        pairs, terms = np.unique(2 * self._owners[rows] + (values[rows] < 0), return_inverse=True)
        order, _ = order_by_hash((1 / chances[rows]).view(np.uint64), terms)
        rows, terms = rows[order], terms[order]
        # A power of two, so that scaling is exact and no square overflows.
        unit = 2.0 ** (math.frexp(abs(values[rows]).max(initial=1))[1] - 1)
        kept, scale = abs(values[rows]) / unit / self._shares[rows], 1 / chances[rows]
        totals = Groups(terms, len(pairs)).sums(kept * scale)
        # Two sightings of a key covary by 1 / max(p, p') - 1, which is seen with min(p, p').
        likelier, own = _sums_before(kept * (scale - 1), terms), kept * (scale - self._shares[rows])
        variances = Groups(terms, len(pairs)).sums(kept * scale * (2 * likelier + own))
        rates = np.clip(np.nan_to_num(1 - variances / totals**2, nan=1), 1e-12, 1)

        floor, (_, confidence, evaluation) = self._floor if scaled else math.inf, self._method
        nameless = Entries(np.zeros(len(pairs), np.uint64), repeated(1.0, len(pairs)), None, {})
        evidence = Evidence(Candidates(nameless), rates, -floor, Basis(floor, plain=True))
        groups, signed = self._groups.take(pairs // 2), np.where(pairs % 2, -unit, unit) * totals
        numbers = Numbers(Sample(evidence, evaluation.sampling), signed * rates, groups, confidence)
        result, _ = numbers.sum()
        estimate, lower, upper = result.interval
        if not (pairs % 2).any():
            # A term's value overstates what is certain of its key, and so would the lower end.
            seen, deviation = self._sums(values, self._proven), np.sqrt(groups.sums(variances))
            unseen = gamma_quantile(estimate - seen, unit * deviation, (1 - confidence) / 2)
            half_a_sighting = seen / np.maximum(self._counts(self._proven), 1) / 2
            lower = np.minimum(lower, seen + unseen - half_a_sighting)
        keys = groups.sums(np.where(np.diff(pairs // 2, prepend=-1), 1.0, 0.0))
        return result._replace(interval=Interval(estimate, lower, upper), samples=keys)

    def _widened(self, result: Estimates, values: _Values) -> Estimates:
        """Allows for the sightings in doubt, and for lost ones of a kind of which none was kept."""
        chances, doubted, lost = self._chances(self._levels.possible), self._doubted, self._lost
        rates = self._shares * chances
        adjusted = values.own / rates
        reaches = (values.reach[self._rows] / chances)[lost]
        reach = greatest(self._groups_of(lost).each(len(reaches)), reaches, self._groups.size)
        anywhere = values.reach / self._chances(self._table.levels.possible)
        reach = np.maximum(reach, anywhere[self._in_any_group].max(initial=0))
        # If none was kept of so many, the Poisson limit is this many times what one stands for.
        limit = -math.log((1 - self._method.confidence) / 2)
        deviation = np.sqrt(self._sums(adjusted**2 * (1 - rates), doubted))
        margin = np.hypot(limit * reach, math.sqrt(2 * limit) * deviation)

        estimate, lower, upper = result.interval
        gains, losses = (self._sums(np.maximum(sign * adjusted, 0), doubted) for sign in (1, -1))
        upper = estimate + gains + np.hypot(upper - estimate, margin)
        lower = estimate - losses - np.hypot(estimate - lower, margin if values.signed else 0)
        capped = self._sums(abs(values.own), self._proven & (self._shares < 1))
        is_open = (reach > 0) | (gains + losses > 0) | (capped > 0)
        return result._replace(interval=Interval(estimate, lower, upper), left_open=is_open)

    def _is_skewed(self, values: Floats) -> bool:
        """Whether any key has far more than is typical. One that does not count shows it too."""
        seen = ~self._lost
        sizes = abs(values[seen]) / (abs(values).max(initial=0) or 1) / self._shares[seen]
        terms, owners = np.unique(self._owners[seen], return_inverse=True)
        totals, groups = Groups(owners, len(terms)).sums(sizes), self._groups.take(terms)
        counts = groups.sums(np.sign(totals))
        typical = np.exp(groups.sums(np.log(totals, where=totals > 0, out=0 * totals)) / counts)
        largest = greatest(groups.each(len(terms)), totals, groups.size)
        return bool((largest > _SKEW * typical * np.sqrt(counts)).any())


def _sums_before(values: Floats, owners: Indices) -> Floats:
    """For rows in order of owner, the sum of the earlier values of the same owner."""
    before = values.cumsum() - values
    sums: Floats = before - before[owners.searchsorted(owners)]
    return sums
