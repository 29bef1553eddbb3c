"""Chooses how a measure is estimated, and refuses an estimator that does not apply."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from vennd.errors import QueryError
from vennd.estimate.adjusted import Sample, ratio, union_cut, within
from vennd.estimate.answer import (
    Answer,
    Estimates,
    attribute_warning,
    text_warning,
    weight_warnings,
)
from vennd.estimate.attributes import Numbers
from vennd.estimate.intervals import Groups
from vennd.estimate.measures import Avg, Count, Hamming, Jaccard, Measure, Share, Sum, Weight
from vennd.estimate.membership.candidates import Floats
from vennd.estimate.membership.evidence import (
    Evidence,
    aligned,
    at_least,
    count_disputes,
    difference,
)
from vennd.estimate.membership.expression import Expression
from vennd.estimate.paper import mimic, ml
from vennd.estimate.regions import placed, region_bounds
from vennd.sketch import AttrValue, Entries, Sampling, repeated
from vennd.text import suggestion

_LIKELIHOOD = ("ml", "ml_lcs")
_MIMIC = ("mimic", "mimic_wsr", "mimic_wsrd", "mimic_wsrc")
ESTIMATORS = ("perkey", "union", "scs", "lcs", *_LIKELIHOOD, *_MIMIC)
MOST_OVERLAP_ITEMS = 16


def _go_on() -> None:
    """The check of a query that cannot be cancelled."""


@dataclass(frozen=True)
class Estimator:
    """Answers measures over sketches that are coordinated with `sampling`.

    `name` is one of `ESTIMATORS`. `check` is called between steps, and cancels by raising.
    """

    sampling: Sampling
    name: str = "perkey"
    confidence: float = 0.95
    check: Callable[[], object] = _go_on

    def __post_init__(self) -> None:
        if self.name not in ESTIMATORS:
            raise QueryError(
                f"the estimators are {', '.join(ESTIMATORS)}, not {self.name!r}"
                + suggestion(self.name, ESTIMATORS)
            )
        if not 0 < self.confidence < 1:
            raise QueryError(f"confidence must be between 0 and 1, as 0.95, not {self.confidence}")

    def answer(self, measure: Measure) -> Answer:
        return self._rows(measure, None)[0][1]

    def by(self, measure: Measure, attr: str) -> list[tuple[AttrValue | None, Answer]]:
        """An answer for each value that a counted key has, in order of value; None is first."""
        return self._rows(measure, attr)

    def overlap(self, items: Sequence[Expression]) -> list[tuple[tuple[int, ...], Answer]]:
        """The count of each of the 2^n - 1 regions, with the indices of the items it is in."""
        if not 1 <= len(items) <= MOST_OVERLAP_ITEMS:
            raise QueryError(f"overlap takes 1 to {MOST_OVERLAP_ITEMS} sets, not {len(items)}")
        if self.name not in ("perkey", "union", "scs"):
            raise self._refusal("does not place keys in regions")
        operands = aligned([self._evidence(item) for item in items], self.check)
        evidence, groups = placed(operands)
        with np.errstate(all="ignore"):
            sample = self._sample(evidence)
            ones = repeated(1.0, len(evidence.levels))
            result = sample.total(ones, groups, sample.missed(False), self.confidence)
            bounds = region_bounds(operands, sample, groups, self.check)
            answers = within(result, bounds, self.name == "perkey").answers(_warnings(evidence))
        return [
            (tuple(bit for bit in range(len(items)) if region >> bit & 1), answers[region])
            for region in range(1, groups.size)
        ]

    def sample(self, of: Expression, most: int | None = None) -> tuple[Entries, Floats]:
        """The counted keys, least rank first, with all their attributes, and their probabilities.

        With `most`, only the first so many; the probabilities stay those of the whole sample.
        """
        if self.name in _LIKELIHOOD + _MIMIC:
            raise self._refusal("gives keys no probabilities")
        self.require(Count(of))
        sample = self._sample(self._evidence(of))
        candidates = sample.evidence.candidates
        order = candidates.ranks(self.sampling)[sample.rows].argsort(kind="stable")[:most]
        names = sorted(candidates.attribute_names())
        entries = candidates.entries(sample.rows[order], names, True, self.check)
        return entries, sample.chances[order]

    def counts_every_key(self, measure: Measure) -> bool:
        """Whether the measure rests on all of its keys, so that `by` can miss no group."""
        with np.errstate(all="ignore"):
            return all(self._sample(part).whole for part in self._parts(measure))

    def warnings(self, of: Expression) -> list[str]:
        """What any answer about this expression warns of, such as weights that disagree."""
        return _warnings(self._evidence(of))

    def require(self, measure: Measure) -> None:
        """Refuses a measure of a form that the estimator does not apply to. Evaluates nothing."""
        if self.name == "lcs" and (
            isinstance(measure, Jaccard | Share | Hamming) or not measure.of.unites
        ):
            raise self._refusal(
                "applies only to unions and conditions, since it cannot tell every set that "
                "a sampled key is in"
            )
        if self.name in _LIKELIHOOD and isinstance(measure, Sum | Avg):
            raise self._refusal("estimates weights, not attributes")
        if self.name in _MIMIC and not isinstance(measure, Jaccard | Share):
            raise self._refusal("applies only to jaccard and share")

    def _refusal(self, reason: str) -> QueryError:
        return QueryError(f"the estimator {self.name} {reason}; perkey, the default, can answer")

    def _evidence(self, expression: Expression) -> Evidence:
        return expression.evidence(self.sampling, self.check)

    def _parts(self, measure: Measure) -> list[Evidence]:
        """The set to add up; for a ratio, the numerator and the rest of the denominator."""
        if not isinstance(measure, Jaccard | Share | Hamming):
            return [self._evidence(measure.of)]
        check = self.check
        left, right = aligned([self._evidence(measure.left), self._evidence(measure.right)], check)
        only = difference(right, left, check)
        if not isinstance(measure, Share):
            only = at_least(1, [only, difference(left, right, check)], check)
        return [only] if isinstance(measure, Hamming) else [at_least(2, [left, right], check), only]

    def _sample(self, evidence: Evidence) -> Sample:
        self.check()
        if self.name in ("perkey", "lcs"):
            return Sample(evidence, self.sampling)
        if self.name in ("union", "mimic_wsr", "mimic_wsrd") and (
            self.name == "union" or evidence.basis.floor < math.inf
        ):
            return Sample(evidence, self.sampling, union_cut(evidence, self.sampling))
        return Sample(evidence, self.sampling, evidence.basis.floor)

    def _rows(self, measure: Measure, by: str | None) -> list[tuple[AttrValue | None, Answer]]:
        self.require(measure)
        with np.errstate(all="ignore"):
            samples = [self._sample(part) for part in self._parts(measure)]
            warnings = _warnings(samples[-1].evidence)
            groups, labels = Groups(), list[AttrValue | None]([None])
            if by is not None:
                warnings += self._attribute_warnings(by, samples)
                groups, labels = self._groups(by, samples)
            if isinstance(measure, Sum | Avg):
                result = self._of_attribute(measure, samples[0], groups, warnings)
            else:
                result = self._of_weights(measure, samples, groups)
        rows = list(zip(labels, result.answers(list(dict.fromkeys(warnings))), strict=False))
        if by is None:
            return rows
        listed = sum(groups.take(s.rows).sums(np.ones(len(s.rows))) for s in samples)
        return [rows[group] for group in np.flatnonzero(listed).tolist()]

    def _groups(self, by: str, samples: Sequence[Sample]) -> tuple[Groups, list[AttrValue | None]]:
        """Group 0 is the missing value. A last group, with no label, takes uncounted values."""
        attribute = samples[0].evidence.candidates.column(by, self.check).attribute
        used = np.zeros(len(attribute.values) + 1, np.bool_)
        used[0] = True
        for sample in samples:
            used[attribute.codes[sample.rows]] = True
        labels = [None, *(attribute.values[code] for code in np.flatnonzero(used[1:]).tolist())]
        recoded = np.where(used, used.cumsum() - 1, len(labels))
        return Groups(recoded[attribute.codes], len(labels) + 1), labels

    def _attribute_warnings(self, name: str, samples: Sequence[Sample]) -> list[str]:
        count = sum(count_disputes(s.evidence, name, s.rows, self.check) for s in samples)
        return [attribute_warning(name, count)] if count else []

    def _of_attribute(
        self, measure: Sum | Avg, sample: Sample, groups: Groups, warnings: list[str]
    ) -> Estimates:
        warnings += self._attribute_warnings(measure.attr, [sample])
        attribute = sample.evidence.candidates.column(measure.attr, self.check).attribute
        table = [math.nan if isinstance(value, str) else value for value in attribute.values]
        values = np.array([math.nan, *table], np.float64)[attribute.codes]
        codes, missing = attribute.codes[sample.rows], np.isnan(values[sample.rows])
        if len(texts := codes[missing & (codes > 0)]):
            if missing.all():
                raise QueryError(
                    f"attribute {measure.attr!r} must hold numbers to be added up, but holds text "
                    f"such as {attribute.values[texts[0] - 1]!r}: send numbers without quotes"
                )
            warnings.append(text_warning(measure.attr, len(texts)))
        numbers, clip = Numbers(sample, values, groups, self.confidence), self.name == "perkey"
        return numbers.sum(clip) if isinstance(measure, Sum) else numbers.average(clip)

    def _of_weights(
        self,
        measure: Count | Weight | Jaccard | Hamming | Share,
        samples: Sequence[Sample],
        groups: Groups,
    ) -> Estimates:
        weighted = not isinstance(measure, Count)
        weights = samples[0].evidence.candidates.weights
        values = weights if weighted else repeated(1.0, len(weights))
        clip = self.name not in ("union", "scs", "lcs")
        parts = []
        for sample in samples:
            part = sample.total(values, groups, sample.missed(weighted), self.confidence)
            parts.append(within(part, sample.bounds(values, groups), clip))
        result = ratio(*parts) if len(parts) == 2 else parts[0]
        if self.name in _LIKELIHOOD + _MIMIC and not result.exact.all():
            basis = samples[0].evidence.basis
            if basis.lightest < basis.heaviest:
                if self.sampling.ranks != "exponential":
                    raise self._refusal("needs ranks = 'exponential' where weights are unequal")
                if not weighted:
                    raise self._refusal("estimates weights, so counts only keys of equal weight")
            if self.name in _MIMIC:
                return mimic.selectivity(self.name, samples, groups, result, self.check)
            solver = ml.Solver(self.sampling, self.confidence, self.check, self.name == "ml_lcs")
            return solver.result(measure, samples, groups, parts)
        return result


def _warnings(evidence: Evidence) -> list[str]:
    disputes = sorted(evidence.basis.disputes.items())
    return weight_warnings(evidence) + [attribute_warning(*dispute) for dispute in disputes]
