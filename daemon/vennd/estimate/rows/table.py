"""The answers of many rows from their sums, by the steps that `measurement` takes for one."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vennd.estimate.adjusted import Bounds, ratio, within
from vennd.estimate.answer import Answer, Estimates, disputed_weights
from vennd.estimate.calibration.regression import Correction, Regression
from vennd.estimate.estimator import Estimator
from vennd.estimate.intervals import Interval, Missed, interval_of_sums
from vennd.estimate.measurement import warnings_of
from vennd.estimate.measures import KeyMeasure
from vennd.estimate.membership.candidates import Candidates, Flags, Floats, Indices, greatest
from vennd.estimate.membership.expression import Expression, Union, limiting_leaf
from vennd.estimate.rows.controls import Controls
from vennd.estimate.rows.own import OwnKeys
from vennd.estimate.rows.sums import Keys, Rows, Shared, totals
from vennd.sketch import NO_ENTRIES


class _Part(NamedTuple):
    """For each row, the sums over one of the sets that the measure adds up."""

    samples: Floats
    seen: Floats
    estimate: Floats
    variance: Floats
    unseen: Floats  # what the variance would be if each key that was missed weighed 1
    unsettled: Floats  # how many keys may or may not be members
    room: Floats  # and what they would add
    lightest: Floats  # the least weight that a missed member is taken to have


class RowTable:
    """A measure under the estimator `perkey`, in which the empty leaf `own` stands for each row's.

    The rows' sets are `sifted` if a window or a condition leaves out some of their sightings.
    """

    def __init__(
        self, measure: KeyMeasure, own: Expression, estimator: Estimator, *, sifted: bool
    ) -> None:
        self.evaluation = estimator.evaluation(measure.arguments, measure.weighted)
        self._confidence, self._weighted, self._sifted = (
            estimator.confidence,
            measure.weighted,
            sifted,
        )
        with np.errstate(all="ignore"):
            self._shared = shared = Shared(measure, own, self.evaluation)
            numbers = range(len(shared.parts))
            self._totals = [totals(_amounts(shared.keys, number)) for number in numbers]
        self._basis, self._sampled = shared.parts[-1].basis, bool(limiting_leaf(measure.arguments))
        disputed = shared.candidates.disputed
        self._disputes = 0 if disputed is None else int(np.count_nonzero(disputed))
        # Whether a key's weight is its largest in any pane. Otherwise its sightings must be read.
        self._largest_counts = not shared.operands or (
            shared.subject.has_every_sighting and not sifted
        )

    @cached_property
    def applies(self) -> bool:
        """False if every row would be irregular."""
        shared, basis = self._shared, self._basis
        if any(part.possible is not None for part in shared.parts):
            return False
        if self._sampled and self._sifted and self._is_united(shared.measure.arguments):
            return False  # which unions are controls would differ from row to row
        if self.evaluation.mode.plain:
            return True
        if (self._disputes or basis.varied_weights) and not self._largest_counts:
            return False
        unlike = any(part.basis.unlike_weights for part in shared.parts)
        return not self._sampled or not (self._disputes or unlike)

    def answers(self, own: OwnKeys, top: int | None) -> tuple[dict[int, Answer], Flags]:
        """The answers of the regular rows, or of the `top` greatest; and which are irregular."""
        with np.errstate(all="ignore"):
            rows = Rows(self._shared, own)
            parts = [self._part(rows, number) for number in range(len(self._totals))]
            calibration = self._controls.fitted(rows) if self._sampled else None
            rough = self._estimates(parts, calibration, slice(None), intervals=False)
            irregular = rows.irregular | self._unlike(rows) | self._unproved(rough, own)
            chosen = np.flatnonzero(~irregular)
            if top is not None and top < len(chosen):
                sizes = np.nan_to_num(rough.interval.estimate[chosen], nan=-np.inf)
                chosen = np.sort(chosen[np.argsort(-sizes, kind="stable")[:top]])
            result = self._estimates(parts, calibration, chosen, intervals=True)
        calibrated = calibration[0].controls[chosen] > 0 if calibration else False
        undisputed = self._shared.parts[-1]._replace(candidates=Candidates(NO_ENTRIES))
        answers = result.answers(warnings_of(undisputed, self._weighted, False), calibrated)
        disputes = (rows.disputes[chosen] + self._disputes) * self._weighted
        for at in np.flatnonzero(disputes).tolist():
            warning = disputed_weights(int(disputes[at]), sampled=False)
            answers[at] = replace(answers[at], warnings=(warning, *answers[at].warnings))
        return dict(zip(chosen.tolist(), answers, strict=True)), irregular

    @cached_property
    def _controls(self) -> Controls:
        return Controls(self._shared)

    def _is_united(self, expressions: tuple[Expression, ...]) -> bool:
        """Whether the own set is an item of a union."""
        return any(
            (isinstance(each, Union) and self._shared.own in each.items)
            or self._is_united(each.items)
            for each in expressions
            if each not in self._shared.evidence
        )

    def _part(self, rows: Rows, number: int) -> _Part:
        amounts = (_amounts(keys, number) for keys in (rows.before, rows.after))
        sums, basis = rows.sums(self._totals[number], *amounts), self._shared.parts[number].basis
        lightest = np.ones(rows.size)
        if self._sampled and not basis.plain:
            # The lightest of the shared keys that are unsettled may be settled by the row's set.
            (_, shared), (lost, before), (gained, after) = (
                _unsettled(keys, number) for keys in (self._shared.keys, rows.before, rows.after)
            )
            least = shared.min(initial=basis.lightest_sampled)
            if least < basis.lightest_sampled:
                rows.irregular[rows.before_rows[lost[before == least]]] = True
            lightest = -greatest(rows.after_rows[gained], -after, rows.size, -least)
            lightest[lightest == np.inf] = 1
        return _Part._make([*sums, lightest])

    def _estimates(
        self,
        parts: list[_Part],
        calibration: tuple[Regression, Floats] | None,
        rows: Indices | slice,
        *,
        intervals: bool,
    ) -> Estimates:
        """Without `intervals`, which take most of the time, the ends are only what is certain."""
        regression = calibration and calibration[0].take(rows)
        results, bounds, corrections = [], [], []
        for number, whole in enumerate(parts):
            part, sample = _Part(*(sums[rows] for sums in whole)), self._shared.keys.samples[number]
            interval = Interval(part.estimate, part.seen, np.full(len(part.seen), np.inf))
            if intervals and self._sampled:
                chance = sample.evidence.basis.plain and min(sample.floor, 1.0)
                chances = chance or sample.sampling.chance(part.lightest, sample.floor)
                missed = Missed(part.lightest if self._weighted else 1.0, chances)
                step = np.fmax(part.variance / part.unseen, 0)
                interval = interval_of_sums(
                    part.estimate, part.seen, part.variance, step, missed, self._confidence
                )
            support = np.fmin(part.samples, part.estimate**2 / part.variance)
            result = Estimates(interval, np.zeros(len(support), np.bool_), part.samples, support)
            if calibration and regression:
                corrections.append(Correction(part.variance, calibration[1][number][:, rows]))
                if len(parts) == 1:
                    result = regression.total(result, corrections[0])
            most = part.seen + (part.room if sample.bounded else np.inf)
            bounds.append(Bounds(part.seen, most, sample.bounded & (part.unsettled == 0)))
            results.append(within(result, bounds[-1], clip=True))
        if len(parts) == 1:
            return results[0]
        result = ratio(*results)
        return regression.ratio(result, results, corrections, bounds) if regression else result

    def _unlike(self, rows: Rows) -> Flags:
        """The rows whose weights make the general path distrust a sample, or read sightings."""
        own, unlike = rows.own, np.zeros(rows.size, np.bool_)
        if self.evaluation.mode.plain:
            return unlike
        if not self._largest_counts:
            unlike |= own.varied | (rows.disputes > 0)
        if not self._sampled:
            return unlike
        basis, bases = self._basis, [each.basis for each in self._shared.evidence.values()]
        if not self._weighted or basis.sifted or self._sifted:
            # What may have been missed then depends on how the weights are spread.
            if basis.lightest != basis.heaviest:
                return np.ones(rows.size, np.bool_)
            unlike[own.rows[own.weights != basis.lightest]] = True
        heaviest = min(each.heaviest for each in bases if each.floor < np.inf)
        if own.weights.max(initial=0) > heaviest:
            lightest = -greatest(own.rows, -own.weights, rows.size, -np.inf)
            unlike |= (lightest > heaviest) & (lightest < np.inf)
        return unlike | (rows.disputes > 0)

    def _unproved(self, result: Estimates, own: OwnKeys) -> Flags:
        """The rows that are exact, but might not be if nothing were assumed of sampled panes."""
        estimate, arguments = result.interval.estimate, self._shared.measure.arguments
        unproved: Flags = result.exact & ~np.isnan(estimate) & self._sampled
        if any(each.conditional or each.lacks_plain for each in arguments):
            return unproved
        if self.evaluation.mode.plain:
            return np.zeros(len(estimate), np.bool_)
        if self._basis.lightest == self._basis.heaviest == 1:  # a pane's two samples are then one
            others = np.bincount(own.rows[own.weights != 1], minlength=len(estimate))
            unproved &= (estimate != 0) | (others > 0)
        return unproved


def _amounts(keys: Keys, number: int) -> Iterator[Floats]:
    """What each key adds to each sum of a `_Part`."""
    values, inverse = keys.values, keys.adjusted(number)
    counted, adjusted, unsettled = np.sign(inverse), values * inverse, np.zeros(len(values))
    unsettled[keys.samples[number].open] = 1
    yield from (counted, values * counted, adjusted)
    yield adjusted * (adjusted - values)
    yield adjusted * (inverse - 1)
    yield from (unsettled, values * unsettled)


def _unsettled(keys: Keys, number: int) -> tuple[Indices, Floats]:
    sample = keys.samples[number]
    return sample.open, sample.evidence.candidates.weights[sample.open]
