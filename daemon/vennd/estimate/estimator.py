"""Chooses how a measure is estimated, and refuses an estimator that does not apply."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias, TypeVar

import numpy as np

from vennd.errors import QueryError
from vennd.estimate.answer import UNPROVED, Answer
from vennd.estimate.counting import ample
from vennd.estimate.measurement import LIKELIHOOD, MIMIC, Measurement, Method, overlap_answers
from vennd.estimate.measures import (
    Avg,
    Count,
    Hamming,
    Jaccard,
    Measure,
    Share,
    Sightings,
    Sum,
    Total,
    Travel,
)
from vennd.estimate.membership.candidates import Floats
from vennd.estimate.membership.evaluation import ALL_FIELDS, Check, Evaluation, Mode, Needs
from vennd.estimate.membership.expression import Difference, Expression, Intersection, limiting_leaf
from vennd.estimate.membership.folding import Folded
from vennd.estimate.membership.terms import Field, Label
from vennd.estimate.moving import groups, shortcuts
from vennd.estimate.moving.narrowing import narrowed
from vennd.estimate.moving.terms import MovedTerms
from vennd.estimate.moving.union import MovedUnion
from vennd.estimate.sightings.measurement import SightingsMeasurement
from vennd.estimate.sightings.totals import Totals
from vennd.estimate.sightings.travel import TravelTimes
from vennd.sketch import AttrValue, Entries, Sampling
from vennd.sketch.values import attribute_order
from vennd.text import suggestion

ESTIMATORS = ("perkey", "union", "scs", "lcs", *LIKELIHOOD, *MIMIC)
MOST_OVERLAP_ITEMS = 16

Rows: TypeAlias = list[tuple[Label, Answer]]
_Label = TypeVar("_Label")


def _go_on() -> None:
    """The check of a query that cannot be cancelled."""


@dataclass(frozen=True)
class Estimator:
    """Answers measures over sketches that are coordinated with `sampling`.

    `name` is one of `ESTIMATORS`. `check` is called between steps, and cancels by raising.
    Expressions remember their results, so all estimators that share one must have its `needs`.
    """

    sampling: Sampling
    name: str = "perkey"
    confidence: float = 0.95
    check: Check = _go_on
    needs: Needs = ALL_FIELDS

    def __post_init__(self) -> None:
        if self.name not in ESTIMATORS:
            raise QueryError(
                f"the estimators are {', '.join(ESTIMATORS)}, not {self.name!r}"
                + suggestion(self.name, ESTIMATORS)
            )
        if not 0 < self.confidence < 1:
            raise QueryError(f"confidence must be between 0 and 1, as 0.95, not {self.confidence}")

    def answer(self, measure: Measure) -> Answer:
        return self.grouped(measure, ())[0][0][1]

    def by(self, measure: Measure, field: Field) -> Rows:
        """An answer for each value that a counted key has, in order of value; None is first."""
        return self.grouped(measure, (field,))[0]

    def grouped(self, measure: Measure, fields: tuple[Field, ...]) -> tuple[Rows, bool]:
        """The rows of `by`, and whether they are sure to be all that there are.

        With several fields each label is a tuple.
        """
        self.require(measure)
        evaluation = self.evaluation(measure.arguments, measure.weighted)
        if isinstance(measure, Count) and isinstance(measure.of, MovedTerms):
            assert fields == measure.of.terms.fields
            with np.errstate(all="ignore"):
                return groups.count(measure.of, evaluation, self.confidence)
        if not fields and (answer := self._count_by_sums(measure, evaluation)):
            return [(None, answer)], answer.exact
        measure, rest = narrowed(measure, evaluation)
        complete = []

        def rows_by(method: Method) -> Rows:
            measurement: Measurement | SightingsMeasurement
            if isinstance(measure, Travel):
                measurement = TravelTimes(measure, method, fields)
            elif isinstance(measure, Sightings | Total):
                measurement = Totals(measure, method, fields)
            else:
                measurement = Measurement(measure, method, fields, rest=rest)
            complete.append(measurement.whole)
            return measurement.rows()

        return self._proved(measure.arguments, measure.weighted, rows_by, complete), all(complete)

    def overlap(self, items: Sequence[Expression]) -> list[tuple[tuple[int, ...], Answer]]:
        """The count of each of the 2^n - 1 regions, with the indices of the items it is in."""
        if not 1 <= len(items) <= MOST_OVERLAP_ITEMS:
            raise QueryError(f"overlap takes 1 to {MOST_OVERLAP_ITEMS} sets, not {len(items)}")
        if self.name not in ("perkey", "union", "scs"):
            raise self._refusal("does not place keys in regions")
        return self._proved(items, False, lambda method: overlap_answers(items, method))

    def sample(self, of: Expression, most: int | None = None) -> tuple[Entries, Floats]:
        """The counted keys, least rank first, with all their attributes, and their probabilities.

        With `most`, only the first so many; the probabilities stay those of the whole sample.
        """
        if self.name in LIKELIHOOD + MIMIC:
            raise self._refusal("gives keys no probabilities")
        self.require(Count(of))
        with np.errstate(all="ignore"):
            return Measurement(Count(of), self._method([of], False), listing=True).listed(most)

    def warnings(self, of: Expression) -> list[str]:
        """What any answer about this expression warns of, such as weights that disagree."""
        with np.errstate(all="ignore"):
            return Measurement(Count(of), self._method([of], False)).warnings

    def evaluation(self, arguments: Sequence[Expression], weighted: bool) -> Evaluation:
        """How these expressions are evaluated for a measure of their weight, or for any other."""
        mode = Mode.PAPER
        if self.name == "perkey":
            by_weight = weighted or any(argument.lacks_plain for argument in arguments)
            mode = Mode.WEIGHTS if by_weight else Mode.COUNTS
        return Evaluation(self.sampling, mode, self.needs, self.check)

    def require(self, measure: Measure) -> None:
        """Refuses a measure of a form that the estimator does not apply to. Evaluates nothing."""
        if self.name != "perkey" and isinstance(measure, Sightings | Total | Travel):
            raise self._refusal("reads one sighting of each key")
        if self.name == "lcs" and (
            isinstance(measure, Jaccard | Share | Hamming) or not measure.of.unites
        ):
            raise self._refusal(
                "applies only to unions and conditions, since it cannot tell every set that "
                "a sampled key is in"
            )
        if self.name in LIKELIHOOD and isinstance(measure, Sum | Avg):
            raise self._refusal("estimates weights, not attributes")
        if self.name in MIMIC and not isinstance(measure, Jaccard | Share):
            raise self._refusal("applies only to jaccard and share")

    def _count_by_sums(self, measure: Measure, evaluation: Evaluation) -> Answer | None:
        """The answer, if the measure is a count that needs no table of all its keys."""
        if not isinstance(measure, Count) or evaluation.mode is not Mode.COUNTS:
            return None
        with np.errstate(all="ignore"):
            match measure.of:
                case MovedUnion() as union:
                    return shortcuts.count(union, evaluation, self.confidence)
                case Difference(items=(other, MovedUnion() as union)) if other.is_union:
                    return shortcuts.count_outside(other, union, evaluation, self.confidence)
                case Intersection(items=(left, right)):
                    return ample.intersection(left, right, evaluation, self.confidence)
                case Folded() as folded if folded.is_union and not folded.limit:
                    keys = len(folded.evidence(evaluation).levels)
                    return Answer(float(keys), float(keys), float(keys), True, keys)
        return None

    def _refusal(self, reason: str) -> QueryError:
        return Method.refusal(self.name, reason)

    def _method(self, arguments: Sequence[Expression], weighted: bool) -> Method:
        return Method(self.name, self.confidence, self.evaluation(arguments, weighted))

    def _proof(self) -> Method:
        evaluation = Evaluation(self.sampling, Mode.PROOF, self.needs, self.check)
        return Method("perkey", self.confidence, evaluation)

    def _proved(
        self,
        arguments: Sequence[Expression],
        weighted: bool,
        rows_by: Callable[[Method], list[tuple[_Label, Answer]]],
        claims: Sequence[bool] = (),
    ) -> list[tuple[_Label, Answer]]:
        """The rows, of which only those stay exact that are so with nothing assumed.

        Estimating may take a key's weight or attribute to be the same wherever it was not
        sampled. That is good enough for an interval, but not for calling an answer exact.
        `claims` are any others that working out the rows makes, which need proof as well.
        """
        with np.errstate(all="ignore"):
            rows = rows_by(self._method(arguments, weighted))
            claimed = any(claims) or any(answer.exact for _, answer in rows)
            if not claimed or limiting_leaf(arguments) is None:
                return rows
            proofs = {_identity(label): answer for label, answer in rows_by(self._proof())}
        return [(label, _checked(answer, proofs.get(_identity(label)))) for label, answer in rows]


def _identity(label: object) -> object:
    if isinstance(label, tuple):
        return tuple(map(_identity, label))
    return attribute_order(label) if isinstance(label, AttrValue) else label


def _checked(answer: Answer, proof: Answer | None) -> Answer:
    if not answer.exact or answer.estimate is None:
        return answer
    if proof is not None and proof.exact:
        return answer if math.isclose(proof.estimate or 0, answer.estimate) else proof
    lower, upper = (None, None) if proof is None else (proof.lower, proof.upper)
    return replace(
        answer,
        lower=None if lower is None else min(lower, answer.estimate),
        upper=None if upper is None else max(upper, answer.estimate),
        exact=False,
        warnings=(*answer.warnings, UNPROVED),
    )
