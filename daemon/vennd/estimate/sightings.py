"""Measures that take every sighting, and not each key once: totals, and times of travel.

A sighting is seen if its key is sampled in its pane, with probability p, and if it then survives
the key's cap, with probability s. It counts as 1 / (p s) sightings. The sightings of one key are
sampled together, so errors are worked out by key.
"""

import math
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from vennd.estimate.adjusted import Sample
from vennd.estimate.answer import Answer, Estimates
from vennd.estimate.attributes import Numbers, numbers_of
from vennd.estimate.intervals import Groups, Interval, gamma_quantile
from vennd.estimate.measurement import Method
from vennd.estimate.measures import OWN_WEIGHT, Sightings, Total, Travel
from vennd.estimate.membership.candidates import Candidates, Flags, Floats, Indices, greatest
from vennd.estimate.membership.evidence import Basis, Evidence, is_within_level
from vennd.estimate.membership.table import SEEN
from vennd.estimate.membership.terms import Field, Label, SightingTerms, listed_groups
from vennd.estimate.membership.timing import require_sightings
from vennd.sketch import Entries, fractions, repeated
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


class SightingsMeasurement:
    """The arrays have an element for each sighting within each of its groups."""

    def __init__(
        self, measure: Sightings | Total | Travel, method: Method, by: tuple[Field, ...]
    ) -> None:
        self._measure, self._method, self._by, context = measure, method, by, method.context
        evidence = measure.of.evidence(context)
        require_sightings(evidence.basis, type(measure).__name__.lower())
        self._keys, self._floor = Sample(evidence, context.sampling), evidence.basis.floor
        self._terms = SightingTerms(measure.of, [evidence], context, by)
        self._table, self._rows, self._owners, self._levels = self._terms.sightings()
        self._fractions = fractions(self._table.rows.hashes[self._rows])
        self._proven = is_within_level(self._fractions, self._levels.sure)
        noticed = is_within_level(self._fractions, self._levels.possible) & ~self._proven
        seen = self._table.kinds[self._rows] == SEEN
        self._doubted, self._lost = noticed & seen, noticed & ~seen
        self._shares = self._table.more["share"][self._rows]
        self._by_key = any(not isinstance(field, str) and field.name == "key" for field in by)
        self._warnings: list[str] = []

    @property
    def whole(self) -> bool:
        unsure = self._doubted.any() or self._lost.any() or len(self._terms.ranged)
        return not unsure and (self._floor == math.inf or self._is_empty)

    @property
    def _is_empty(self) -> bool:
        return self._keys.certain and not len(self._keys.members) and not len(self._rows)

    @cached_property
    def _grouping(self) -> tuple[Groups, list[Label]]:
        """The group of each term, and the labels."""
        _, groups, labels = listed_groups(
            self._terms.group, [self._owners[self._proven]], len(self._by)
        )
        return groups, labels

    def rows(self) -> list[tuple[Label, Answer]]:
        measure, (groups, labels) = self._measure, self._grouping
        result = self._travel(measure.quantile) if isinstance(measure, Travel) else self._total()
        rows = list(zip(labels, result.answers(self._warnings), strict=False))
        listed = groups.take(self._owners[self._proven]).sums(np.ones(self._proven.sum()))
        return [rows[group] for group in np.flatnonzero(listed).tolist()] if self._by else rows

    def _of_groups(self, chosen: Flags) -> Groups:
        return self._grouping[0].take(self._owners[chosen])

    def _values(self) -> tuple[Floats, Floats]:
        """Each row's value; and for each row of the table, the most that a lost sighting adds."""
        table, measure = self._table, self._measure
        if not isinstance(measure, Total):
            return np.ones(len(self._rows)), 1 / table.more["share"]
        if measure.attr == OWN_WEIGHT:
            return table.rows.weights[self._rows], 1 / table.more["cutoff"]
        column, low, high = table.ranges(measure.attr)
        values = numbers_of(
            measure.attr, column, self._rows[self._proven], self._warnings, "sighting"
        )
        sizes = np.array([0, *(0 if isinstance(v, str) else abs(v) for v in column.values)], float)
        return np.nan_to_num(values[self._rows]), np.maximum(sizes[low], sizes[high]) / table.more[
            "share"
        ]

    def _total(self) -> Estimates:
        (values, reaches), proven, doubted = self._values(), self._proven, self._doubted
        size, floor = self._grouping[0].size, math.inf if self._by_key else self._floor
        chances = np.ones(len(values)) if self._by_key else np.minimum(self._levels.sure, 1)
        result = self._of_keys(values, chances, floor)
        estimate, lower, upper = result.interval
        signed = bool((values < 0).any())
        if floor < math.inf and self._is_skewed(values):
            self._warnings.append(_SKEWED)

        # A sighting that may be in the expression widens one end. So might one that was lost.
        rates = self._shares * (1 if self._by_key else np.minimum(self._levels.possible, 1))
        adjusted, groups = (values / rates)[doubted], self._of_groups(doubted)
        lost = reaches[self._rows] / (1 if self._by_key else np.minimum(self._levels.possible, 1))
        reach = greatest(self._of_groups(self._lost).each(self._lost.sum()), lost[self._lost], size)
        ranged = self._terms.ranged
        anywhere = reaches[ranged] / (
            1 if self._by_key else np.minimum(self._table.levels.possible[ranged], 1)
        )
        reach = np.maximum(reach, anywhere.max(initial=0))
        tail = -math.log((1 - self._method.confidence) / 2)
        margin = np.hypot(
            tail * reach, np.sqrt(2 * tail * groups.sums(adjusted**2 * (1 - rates[doubted])))
        )
        upper = estimate + groups.sums(np.maximum(adjusted, 0)) + np.hypot(upper - estimate, margin)
        lower = (
            estimate
            + groups.sums(np.minimum(adjusted, 0))
            - np.hypot(estimate - lower, margin * signed)
        )
        is_open = (reach > 0) | (groups.sums(abs(adjusted)) > 0)
        is_open |= (
            self._of_groups(proven).sums(np.where(self._shares < 1, abs(values), 0.0)[proven]) > 0
        )

        exact = ~is_open & (floor == math.inf or self._is_empty)
        if self._by_key and self._floor < math.inf:
            self._warnings.append(_LARGER_MISSING)
            unseen = ~is_within_level(
                self._fractions, self._table.complete[self._table.slots[self._rows]]
            )
            unseen |= ~(proven | doubted | self._lost)
            partial = self._of_groups(unseen).sums(np.ones(unseen.sum())) > 0
            exact, upper[partial], lower[partial] = exact & ~partial, np.inf, -np.inf
        if not signed:
            lower = np.maximum(lower, self._of_groups(proven).sums(values[proven]))
        interval = Interval(
            estimate, np.where(exact, estimate, lower), np.where(exact, estimate, upper)
        )
        support = np.full(size, np.inf) if floor == math.inf else result.support
        return Estimates(
            interval.around(estimate), exact, result.samples, support, left_open=is_open
        )

    def _is_skewed(self, values: Floats) -> bool:
        """Whether any key has far more than is typical. One that does not count shows it too."""
        seen, groups = ~self._lost, self._grouping[0]
        sizes = abs(values[seen]) / (abs(values).max(initial=0) or 1) / self._shares[seen]
        terms, owners = np.unique(self._owners[seen], return_inverse=True)
        totals, groups = np.bincount(owners, sizes, len(terms)).astype(float), groups.take(terms)
        counts = groups.sums((totals > 0).astype(float))
        typical = np.exp(groups.sums(np.log(totals, where=totals > 0, out=0 * totals)) / counts)
        largest = greatest(groups.each(len(terms)), totals, groups.size)
        return bool((largest > _SKEW * typical * np.sqrt(counts)).any())

    def _of_keys(self, values: Floats, chances: Floats, floor: float) -> Estimates:
        """The sum, with each key's gains, and its losses, as one term of the same variance."""
        rows = np.flatnonzero(self._proven)
        pairs, terms = np.unique(2 * self._owners[rows] + (values[rows] < 0), return_inverse=True)
        order, _ = order_by_hash((1 / chances[rows]).view(np.uint64), terms)
        rows, terms = rows[order], terms[order]
        unit = 2.0 ** (
            math.frexp(abs(values[rows]).max(initial=1))[1] - 1
        )  # so that no square overflows
        kept, scale = abs(values[rows]) / unit / self._shares[rows], 1 / chances[rows]
        totals = np.bincount(terms, kept * scale, len(pairs))
        # Two sightings of a key covary by 1 / max(p, p') - 1, which is seen with min(p, p').
        likelier = _sums_before(kept * (scale - 1), terms)
        own = kept * (scale - self._shares[rows])
        variances = np.bincount(terms, kept * scale * (2 * likelier + own), len(pairs))
        rates = np.clip(np.nan_to_num(1 - variances / totals**2, nan=1), 1e-12, 1)

        keys = Candidates(
            Entries(np.zeros(len(pairs), np.uint64), repeated(1.0, len(pairs)), None, {})
        )
        sample = Sample(
            Evidence(keys, rates, -floor, Basis(floor, plain=True)), self._keys.sampling
        )
        groups = self._grouping[0].take(pairs // 2)
        signed = np.where(pairs % 2, -unit, unit) * totals * rates
        result, _ = Numbers(sample, signed, groups, self._method.confidence).sum()
        if floor == math.inf:  # adding up the values themselves rounds as SQL would
            whole = (
                self._grouping[0].take(self._owners[rows]).sums(values[rows] / self._shares[rows])
            )
            result = result._replace(interval=result.interval.around(whole))
        if not (pairs % 2).any():
            # Such a term overstates what is certain of its key, and so would the lower end.
            seen = self._grouping[0].take(self._owners[rows]).sums(values[rows])
            (estimate, lower, upper), tail = result.interval, (1 - self._method.confidence) / 2
            deviation = unit * np.sqrt(groups.sums(variances.astype(np.float64)))
            lower = np.minimum(lower, seen + gamma_quantile(estimate - seen, deviation, tail))
            result = result._replace(interval=Interval(estimate, lower, upper))
        first = np.diff(pairs // 2, prepend=-1) > 0
        return result._replace(samples=groups.sums(first.astype(np.float64)))

    def _travel(self, quantile: float) -> Estimates:
        """The quantile among the keys that every pane would have sampled, in seconds."""
        groups = self._grouping[0]
        sampled = is_within_level(self._fractions, self._floor)
        rows = np.flatnonzero(sampled & (self._proven | self._doubted | self._lost))
        codes = groups.take(self._owners[rows]).each(len(rows))
        order = codes.argsort(kind="stable")
        edges = codes[order].searchsorted(np.arange(groups.size + 1)).tolist()
        columns = np.empty((5, groups.size))
        for group in range(groups.size):
            self._method.context.check()
            columns[:, group] = self._quantile(
                rows[order[edges[group] : edges[group + 1]]], quantile
            )
        estimate, lower, upper, samples, unsure = columns
        is_open = (unsure > 0) | bool(len(self._terms.ranged))
        if len(self._terms.ranged):  # lost sightings may be in any group
            lower, upper = np.zeros(groups.size), np.full(groups.size, np.inf)
        exact = ~is_open & (self._floor == math.inf)
        support = np.full(groups.size, np.inf) if self._floor == math.inf else samples
        interval = Interval(estimate, lower, upper).around(estimate)
        return Estimates(interval, exact, samples, support, left_open=is_open)

    def _quantile(self, rows: Indices, quantile: float) -> tuple[float, float, float, float, float]:
        """One group's estimate, ends, number of keys, and whether the cap bears on it.

        The interval is Woodruff's: that of the share of sightings below the estimate, read back
        as quantiles. Sightings in doubt go at their least for one end and greatest for the other.
        """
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


def _sums_before(values: Floats, owners: Indices) -> Floats:
    """For rows in order of owner, the sum of the earlier values of the same owner."""
    before = values.cumsum() - values
    sums: Floats = before - before[owners.searchsorted(owners)]
    return sums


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
