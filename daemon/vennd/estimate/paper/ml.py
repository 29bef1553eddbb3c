"""The `ml` estimators: which likelihood fits a measure, given the totals that are known."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vennd.errors import QueryError
from vennd.estimate.adjusted import Sample, ratio
from vennd.estimate.answer import Estimates
from vennd.estimate.intervals import Groups, Interval
from vennd.estimate.measures import Count, Hamming, Jaccard, Share, Weight
from vennd.estimate.membership.candidates import Floats, Indices
from vennd.estimate.membership.evaluation import Evaluation
from vennd.estimate.membership.evidence import Evidence, aligned, at_least, difference
from vennd.estimate.membership.expression import (
    AtLeast,
    Difference,
    Expression,
    Leaf,
    Where,
    WithTotal,
)
from vennd.estimate.paper.arrival_order import Arrivals
from vennd.estimate.paper.likelihood import Likelihood, to_come, unsampled_weight

_Measure = Count | Weight | Jaccard | Hamming | Share

_BEYOND_DOUBT = 1 - 1e-9  # a total outside the interval of this confidence is refused
_ROUNDING = 1e-9  # between two ways of adding up the same weights


class _Part(NamedTuple):
    """What one set adds to a union, and how much each sampled key adds to its error."""

    weight: Floats  # estimate, lower, upper
    rows: Indices
    errors: Floats


@dataclass(frozen=True)
class Solver:
    evaluation: Evaluation
    confidence: float
    lcs: bool  # use the LCS forms, even where Lemma 8.4 applies

    def result(
        self,
        measure: _Measure,
        samples: Sequence[Sample],
        groups: Groups,
        parts: Sequence[Estimates],
    ) -> Estimates:
        """`parts` are the SCS's results for the `samples`; they lend their intervals."""
        unit = samples[0].lightest if isinstance(measure, Count) else 1.0
        scs = ratio(*parts) if len(parts) == 2 else parts[0]
        numbers = self._with_totals(measure) if groups.codes is None else None
        if numbers is not None:
            estimate, *ends = (numbers / unit).reshape(3, 1)
            return scs._replace(
                interval=Interval(estimate, *np.sort(ends, axis=0)).around(estimate)
            )
        if self.lcs:
            raise QueryError(
                "the estimator ml_lcs needs the total weight of each set, in a union or a measure "
                "of two sets, with no `by`; only exact panes know theirs, so use ml"
            )
        whole = isinstance(measure, Count | Weight) and groups.codes is None and _ends(measure.of)
        solved = []
        for sample, part in zip(samples, parts, strict=True):
            estimate = self._without_totals(sample, groups, whole) / unit
            estimate = np.where(part.exact, part.interval.estimate, estimate)
            uncut = part.uncut and part.uncut.around(estimate)
            solved.append(part._replace(interval=part.interval.around(estimate), uncut=uncut))
        return ratio(*solved) if len(solved) == 2 else solved[0]

    def _without_totals(self, sample: Sample, groups: Groups, ended_by_member: bool) -> Floats:
        estimates = np.zeros(groups.size)
        for group, arrivals in Arrivals.of([sample]).split(groups):
            self.evaluation.check()
            unseen = unsampled_weight(arrivals.weights, arrivals.end, ended_by_member)
            estimates[group] = arrivals.weights.sum() + unseen
        return estimates

    def _with_totals(self, measure: _Measure) -> Floats | None:
        """The estimate and the two ends, or None if a total that they need is unknown."""
        form = measure.of if isinstance(measure, Count | Weight) else measure
        while isinstance(form, AtLeast) and len(form.items) == 1:
            form = form.items[0]
        if isinstance(form, Jaccard | Hamming | Share):
            return self._of_pair(form, form.left, form.right)
        numbers = None
        if isinstance(form, AtLeast | Difference) and len(form.items) == 2:
            numbers = self._of_pair(form, *form.items)
        return self._of_union(form) if numbers is None else numbers

    def _of_pair(self, form: object, left: Expression, right: Expression) -> Floats | None:
        a, b = self._total(left), self._total(right)
        x = self._common(self._evidence(left), a, self._evidence(right), b)
        match form:
            case Jaccard():
                numbers = x / (a + b - x)
            case Share():
                numbers = x / b
            case Hamming():
                numbers = a + b - 2 * x
            case Difference():
                numbers = a - x
            case AtLeast(m=1):
                numbers = a + b - x
            case _:
                numbers = x
        return None if np.isnan(numbers).any() else np.maximum(numbers, 0)

    def _common(self, left: Evidence, a: float, right: Evidence, b: float) -> Floats:
        """The weight of the intersection. NaN stands for what is unknown."""
        if math.isnan(a) or (right.basis.floor < left.basis.floor and not math.isnan(b)):
            left, a, right, b = right, b, left, a
        if math.isnan(a):
            return np.full(3, np.nan)
        left, right = aligned([left, right], self.evaluation.check)
        cut = min(left.basis.floor, right.basis.floor)
        both = Sample(
            at_least(2, [left, right], self.evaluation.check), self.evaluation.sampling, cut
        )
        lone = [
            difference(left, right, self.evaluation.check),
            difference(right, left, self.evaluation.check),
        ]
        only_left, only_right = (Sample(part, self.evaluation.sampling, cut) for part in lone)
        weights = left.candidates.weights
        most = np.fmin(a - weights[only_left.rows].sum(), b - weights[only_right.rows].sum())
        if self.lcs or math.isnan(b):
            return self._against(Arrivals.of([both, only_left]), a, 1, most)
        return self._against(Arrivals.of([both, only_left, only_right]), a + b, 2, most)

    def _against(self, arrivals: Arrivals, total: float, c: int, most: float) -> Floats:
        """The weight x of the first set among the arrivals, where the rest weighs total - c x."""
        own, rival = arrivals.weights[arrivals.first], arrivals.weights[~arrivals.first]
        seen = float(own.sum())
        if not len(arrivals.rows) or arrivals.end == math.inf:
            return np.full(3, seen if len(arrivals.rows) else np.nan)
        room = max(total - c * seen - float(rival.sum()), 0.0)
        most = max(min(most - seen, room / c), 0.0)
        likelihood = Likelihood(to_come(own), most, (1 - c) * arrivals.end, to_come(rival), room, c)
        ends = likelihood.interval(self.confidence) if most else (0.0, 0.0)
        return np.array([seen + y for y in (likelihood.best(), *ends)])

    def _of_union(self, of: Expression) -> Floats | None:
        """Adds up, for each set, its weight outside all the sets of greater threshold."""
        core = of
        while isinstance(core, Where):
            core = core.items[0]
        operands = self._operands(core)
        if not operands:
            return None
        operands.sort(key=lambda operand: operand[0].basis.floor)
        root = self._evidence(of)
        samples = [Sample(item, self.evaluation.sampling, item.basis.floor) for item, _ in operands]
        slots = [
            root.candidates.hashes.searchsorted(item.candidates.hashes) for item, _ in operands
        ]
        owner = np.full(len(root.levels), -1)
        for index, sample in enumerate(samples):
            owner[slots[index][sample.members]] = index
        owner[root.levels < 0] = -1
        parts = [
            self._part(samples[index], total, slots[index], owner, index)
            for index, (_, total) in enumerate(operands[:-1] if core is of else operands)
        ]
        numbers = _added(parts) + (operands[-1][1] if core is of else 0.0)
        return None if np.isnan(numbers).any() else numbers

    def _part(
        self, sample: Sample, total: float, slots: Indices, owner: Indices, index: int
    ) -> _Part:
        self.evaluation.check()
        arrivals = Arrivals.of([sample])
        rows = slots[arrivals.rows]
        arrivals = arrivals._replace(first=owner[rows] == index)
        if not total:
            return _Part(np.zeros(3), rows, arrivals.weights)
        weight = self._against(arrivals, total, 1, total)
        chances = -np.expm1(-arrivals.weights * arrivals.end)
        errors = (
            (arrivals.first - weight[0] / total) * arrivals.weights / chances * np.sqrt(1 - chances)
        )
        return _Part(weight, rows, errors)

    def _operands(self, of: Expression) -> list[tuple[Evidence, float]] | None:
        """The sets that are united, if every one has a known total."""
        if not math.isnan(total := self._total(of)):
            return [(self._evidence(of), total)]
        if not isinstance(of, AtLeast) or of.m != 1:
            return None
        operands = []
        for item in of.items:
            if (found := self._operands(item)) is None:
                return None
            operands += found
        return operands

    def _total(self, of: Expression) -> float:
        while isinstance(of, AtLeast) and len(of.items) == of.m == 1:
            of = of.items[0]
        evidence = self._evidence(of)
        if not isinstance(of, WithTotal) and evidence.basis.floor < math.inf:
            return math.nan
        sample = Sample(evidence, self.evaluation.sampling)
        weights = evidence.candidates.weights
        interval = sample.total(weights, Groups(), sample.missed(True), _BEYOND_DOUBT).interval
        estimate, lower, upper = (float(column[0]) for column in interval)
        if not isinstance(of, WithTotal):
            return estimate
        if not lower * (1 - _ROUNDING) <= of.total <= upper * (1 + _ROUNDING):
            raise QueryError(
                f"a set was given the total {of.total:g}, but its sample shows about {estimate:g}: "
                "give the weight of its distinct keys, each counted once"
            )
        return of.total

    def _evidence(self, of: Expression) -> Evidence:
        return of.evidence(self.evaluation)


def _added(parts: Sequence[_Part]) -> Floats:
    """The sum. Parts that share sampled keys err together, which widens the interval."""
    if not parts:
        return np.zeros(3)
    estimates, lowers, uppers = np.transpose([part.weight for part in parts])
    errors = np.concatenate([part.errors for part in parts])
    together = np.bincount(np.concatenate([part.rows for part in parts]), errors)
    widening = np.sqrt(np.fmax((together**2).sum() / (errors**2).sum(), 1))
    down = min(widening * math.hypot(*estimates - lowers), (estimates - lowers).sum())
    up = min(widening * math.hypot(*uppers - estimates), (uppers - estimates).sum())
    numbers: Floats = estimates.sum() + np.array([0, -down, up])
    return numbers


def _ends(of: Expression) -> bool:
    """Whether the SCS ends at a key of this set: it is a plain union, cut at a key's rank."""
    limit = of if isinstance(of, Leaf) else of.limit
    at_key = limit is not None and limit.sketch.threshold.negated_weight > -math.inf
    return at_key and of.unites and _unconditional(of)


def _unconditional(of: Expression) -> bool:
    return not isinstance(of, Where) and all(map(_unconditional, of.items))
