"""One measure, worked out by one estimator: from the evidence to an answer for each group.

The steps are the same for every measure. Its expression gives one set to add up, or two for a
ratio. Their sampled terms are summed with an interval, which is then calibrated, widened for
what the cap leaves open, and cut to what is certain.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vennd.errors import QueryError
from vennd.estimate.adjusted import Sample, ratio, union_cut, within
from vennd.estimate.answer import (
    ONE_SIGHTING,
    Answer,
    Estimates,
    attribute_warning,
    weight_warnings,
)
from vennd.estimate.attributes import Numbers, numbers_of
from vennd.estimate.calibration.controls import Calibration
from vennd.estimate.intervals import Interval, Rest
from vennd.estimate.measures import Avg, Hamming, Jaccard, KeyMeasure, Share, Sum
from vennd.estimate.membership.candidates import Floats
from vennd.estimate.membership.evaluation import Evaluation, Mode
from vennd.estimate.membership.evidence import Evidence, aligned, at_least, difference
from vennd.estimate.membership.expression import Expression, Union
from vennd.estimate.membership.terms import Field, Label, Terms, listed_groups
from vennd.estimate.paper import mimic, ml
from vennd.estimate.regions import placed, region_bounds, region_doubts
from vennd.estimate.slack import Slack, loosened, widened
from vennd.sketch import Entries, repeated

LIKELIHOOD = ("ml", "ml_lcs")
MIMIC = ("mimic", "mimic_wsr", "mimic_wsrd", "mimic_wsrc")


class Method(NamedTuple):
    name: str
    confidence: float
    evaluation: Evaluation

    @staticmethod
    def refusal(name: str, reason: str) -> QueryError:
        return QueryError(f"the estimator {name} {reason}; perkey, the default, can answer")

    def cut(self, evidence: Evidence) -> float:
        """The rank at which the estimator stops reading keys."""
        floor = evidence.basis.floor
        if self.name == "union" or (self.name in ("mimic_wsr", "mimic_wsrd") and floor < math.inf):
            return union_cut(evidence, self.evaluation.sampling)
        return math.inf if self.name in ("perkey", "lcs") else floor

    def calibration(
        self, arguments: Sequence[Expression], evidence: Evidence
    ) -> Calibration | None:
        if self.evaluation.mode in (Mode.PAPER, Mode.PROOF) or evidence.basis.floor == math.inf:
            return None
        return Calibration.of(arguments, evidence.candidates, self.evaluation)


class Measurement:
    """With `listing`, the terms are prepared for `listed`, which reads every attribute.

    `rest` is added to the measure's last sum, which must have no groups.
    """

    def __init__(
        self,
        measure: KeyMeasure,
        method: Method,
        by: Sequence[Field] = (),
        *,
        listing: bool = False,
        rest: Rest | None = None,
    ) -> None:
        self._measure, self._method, self._by, evaluation = measure, method, by, method.evaluation
        self._field = measure.attr if isinstance(measure, Sum | Avg) else None
        subject, parts = parts_of(measure, evaluation)
        self._evidence, values = parts[-1], [] if self._field is None else [self._field]
        self._listed = sorted(self._evidence.candidates.attribute_names()) if listing else []
        self._terms = terms = Terms.of(
            *(subject, parts, evaluation),
            by=by,
            values=[*values, *self._listed],
            weighted=measure.weighted or listing,
        )
        if self._field is not None:
            terms.count_by_values_of(self._field)
        evaluation.check()
        cut = method.cut(self._evidence)
        self._samples = [Sample(part, evaluation.sampling, cut) for part in terms.parts]
        self._samples[-1].rest = rest
        self._doubts = [terms.doubts(n, measure.weighted, self._field) for n in range(len(parts))]
        counted = [sample.rows for sample in self._samples]
        self._group_of, self._groups, self._labels = listed_groups(terms.group, counted, len(by))

    @property
    def whole(self) -> bool:
        """Whether every term is counted, and none is in doubt."""
        return all(sample.whole for sample in self._samples) and not any(self._doubts)

    @cached_property
    def warnings(self) -> list[str]:
        fields = [field for field in (*self._by, self._field) if isinstance(field, str)]
        warnings = warnings_of(self._evidence, self._measure.weighted, bool(fields))
        for name in dict.fromkeys(fields):
            found = (self._terms.disputes(name, s.evidence, s.rows) for s in self._samples)
            count, has_sightings = sum(found), self._evidence.basis.has_sightings
            if count and (name == self._field or not has_sightings):
                warnings.append(attribute_warning(name, count, summed=has_sightings))
        return warnings

    def listed(self, most: int | None) -> tuple[Entries, Floats]:
        (sample,), terms = self._samples, self._terms
        candidates = sample.evidence.candidates
        order = candidates.ranks(sample.sampling)[sample.rows].argsort(kind="stable")[:most]
        columns = {name: terms.values(name) for name in self._listed}
        entries = Entries(candidates.hashes, terms.weights, terms.texts(), columns)
        return entries.take(sample.rows[order]), sample.chances[order]

    def rows(self) -> list[tuple[Label, Answer]]:
        warnings, groups, labels = self.warnings, self._groups, self._labels
        calibration = None
        if not isinstance(self._measure, Avg):
            calibration = self._method.calibration(self._measure.arguments, self._evidence)
        if self._field is None:
            result = self._of_weights(calibration)
        else:
            result = self._of_field(self._field, calibration)
        answers = result.answers(list(dict.fromkeys(warnings)), calibration is not None)
        rows = list(zip(labels, answers, strict=False))
        if not self._by:
            return rows
        listed = sum(groups.take(s.rows).sums(np.ones(len(s.rows))) for s in self._samples)
        return [rows[group] for group in np.flatnonzero(listed).tolist()]

    def _slack(self, number: int) -> Slack | None:
        doubts, size = self._doubts[number], self._groups.size
        return doubts and Slack.of(doubts, self._group_of, size, self._method.confidence)

    def _of_weights(self, calibration: Calibration | None) -> Estimates:
        (name, confidence, evaluation), weighted = self._method, self._measure.weighted
        groups, weights = self._groups, self._terms.weights
        values = weights if weighted else repeated(1.0, len(weights))
        clip, is_ratio = name not in ("union", "scs", "lcs"), len(self._samples) == 2
        parts, bounds = [], []
        for number, sample in enumerate(self._samples):
            part = sample.total(values, groups, sample.missed(weighted), confidence)
            if calibration and not is_ratio:
                part = calibration.total(part, sample, values, groups)
            bound = sample.bounds(values, groups)
            if slack := self._slack(number):
                part, bound = widened(part, slack), loosened(bound, slack)
            parts.append(within(part, bound, clip))
            bounds.append(bound)
        result = ratio(*parts) if is_ratio else parts[0]
        if calibration and is_ratio:
            corrections = [calibration.correction(s, values, groups) for s in self._samples]
            return calibration.regression.ratio(result, parts, corrections, bounds)
        if name not in LIKELIHOOD + MIMIC or result.exact.all() or any(self._doubts):
            return result
        basis = self._evidence.basis
        if basis.floor == math.inf and basis.has_sightings:
            return result
        if basis.lightest < basis.heaviest:
            if evaluation.sampling.ranks != "exponential":
                raise Method.refusal(name, "needs ranks = 'exponential' where weights are unequal")
            if not weighted:
                raise Method.refusal(name, "estimates weights, so counts only keys of equal weight")
        if name in MIMIC:
            return mimic.selectivity(name, self._samples, groups, result, evaluation.check)
        assert not isinstance(self._measure, Sum | Avg)
        solver = ml.Solver(evaluation, confidence, name == "ml_lcs")
        return solver.result(self._measure, self._samples, groups, parts)

    def _of_field(self, field: Field, calibration: Calibration | None) -> Estimates:
        (sample,), groups, clip = self._samples, self._groups, self._method.name == "perkey"
        name = field if isinstance(field, str) else field.name
        values = numbers_of(
            name, self._terms.values(field), sample.rows, self.warnings, "sampled key"
        )
        numbers, slack = Numbers(sample, values, groups, self._method.confidence), self._slack(0)
        low, high = self._terms.spread(field) if slack else (0.0, 0.0)
        if isinstance(self._measure, Avg):
            if not slack:
                return numbers.average(clip)
            result = numbers.average(clip, (slack.seen > 0) & (sample.floor < math.inf))
            # Each key in doubt moves the mean by at most its share of the values' range.
            slack = slack.scaled((high - low) / numbers.counts)
            result = widened(result, slack, slack)
            estimate, lower, upper = result.interval
            bounded = np.where(
                result.left_open, [np.fmax(lower, low), np.fmin(upper, high)], [lower, upper]
            )
            return result._replace(interval=Interval(estimate, *bounded).around(estimate))
        result, bounds = numbers.sum()
        if calibration:
            result = calibration.total(result, sample, np.nan_to_num(values), groups)
        if slack:
            slack = slack.scaled(max(high, 0) - min(low, 0))
            result, bounds = widened(result, slack, slack), loosened(bounds, slack, slack)
            bounds = bounds._replace(
                least=np.maximum(bounds.least, 0 if low >= 0 and sample.bounded else -np.inf)
            )
        return within(result, bounds, clip)


def overlap_answers(
    items: Sequence[Expression], method: Method
) -> list[tuple[tuple[int, ...], Answer]]:
    evaluation = method.evaluation
    operands = aligned([item.evidence(evaluation) for item in items], evaluation.check)
    evidence, groups = placed(operands)
    sample = Sample(evidence, evaluation.sampling, method.cut(evidence))
    ones = repeated(1.0, len(evidence.levels))
    result = sample.total(ones, groups, sample.missed(False), method.confidence)
    if calibration := method.calibration(items, evidence):
        result = calibration.total(result, sample, ones, groups)
    if doubts := region_doubts(operands, sample, groups, evaluation.check):
        result = widened(
            result, Slack.of(doubts, np.arange(groups.size), groups.size, method.confidence)
        )
    bounds = region_bounds(operands, sample, groups, evaluation.check)
    result = within(result, bounds, method.name == "perkey")
    answers = result.answers(warnings_of(evidence, False, False), calibration is not None)
    return [
        (tuple(bit for bit in range(len(items)) if region >> bit & 1), answers[region])
        for region in range(1, groups.size)
    ]


def parts_of(measure: KeyMeasure, evaluation: Evaluation) -> tuple[Expression, list[Evidence]]:
    """What has the sightings, and the set to add up; for a ratio, its numerator and the rest."""
    if not isinstance(measure, Jaccard | Share | Hamming):
        return measure.of, [measure.of.evidence(evaluation)]
    check, subject = evaluation.check, Union(measure.arguments)
    left, right = aligned([argument.evidence(evaluation) for argument in measure.arguments], check)
    only = difference(right, left, check)
    if not isinstance(measure, Share):
        only = at_least(1, [only, difference(left, right, check)], check)
    return subject, [only] if isinstance(measure, Hamming) else [
        at_least(2, [left, right], check),
        only,
    ]


def warnings_of(evidence: Evidence, weighted: bool, reads_attribute: bool) -> list[str]:
    basis = evidence.basis
    warnings = weight_warnings(evidence) if weighted or not basis.plain else []
    for name, count in sorted(basis.disputes.items()):
        warnings.append(attribute_warning(name, count, summed=False))
    return warnings + [ONE_SIGHTING] * (basis.read_partial or (reads_attribute and basis.partial))
