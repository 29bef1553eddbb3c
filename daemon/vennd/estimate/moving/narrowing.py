"""Measures of a large moving union and another set, at a cost that follows the other set.

The union is only looked up for the other set's keys. If the measure also counts the union's other
keys, they all stand alike towards that set, and so are added up apart.
"""

import math
from dataclasses import replace

from vennd.estimate.intervals import Rest
from vennd.estimate.measures import Avg, Count, Hamming, Jaccard, Measure, Share, Sum, Weight
from vennd.estimate.membership.evaluation import Evaluation, Mode
from vennd.estimate.membership.expression import Difference, Expression, Intersection, Where
from vennd.estimate.moving.shortcuts import is_control
from vennd.estimate.moving.union import Moved, MovedUnion


def narrowed(measure: Measure, evaluation: Evaluation) -> tuple[Measure, Rest | None]:
    """An equal measure, given the keys that its last sum has lost.

    This is sound only at the top of an expression, or under conditions. An operator further out
    could rely on knowing that the union's other keys are not members.
    """
    if evaluation.mode is Mode.PAPER or any(each.lacks_plain for each in measure.arguments):
        return measure, None

    weighted = measure.weighted
    match measure:
        case Share(Moved() as moved, other):
            return replace(measure, left=_beside(other, moved, weighted, evaluation)), None
        case (
            Share(other, MovedUnion() as union)
            | Jaccard(other, MovedUnion() as union)
            | Jaccard(MovedUnion() as union, other)
            | Hamming(other, MovedUnion() as union)
            | Hamming(MovedUnion() as union, other)
        ):
            some, rest = _with_rest(other, union, weighted, evaluation)
            return replace(measure, left=other, right=some), rest
        case Count(Difference(items=(MovedUnion() as union, other))):
            some, rest = _with_rest(other, union, weighted, evaluation)
            return Count(Difference(some, other)), rest
        case Count() | Weight() | Sum() | Avg():
            return replace(measure, of=_inside(measure.of, weighted, evaluation)), None
    return measure, None


def _inside(expression: Expression, weighted: bool, evaluation: Evaluation) -> Expression:
    """The expression, narrowed if its members are all keys of the other set."""
    match expression:
        case Where(items=(item,)) if (narrow := _inside(item, weighted, evaluation)) is not item:
            return Where(narrow, expression.clause)
        case Difference(items=(other, Moved() as moved)):
            return Difference(other, _beside(other, moved, weighted, evaluation))
        case Intersection(items=(other, Moved() as moved) | (Moved() as moved, other)):
            return Intersection([other, _beside(other, moved, weighted, evaluation)])
    return expression


def _beside(other: Expression, moved: Moved, weighted: bool, evaluation: Evaluation) -> Moved:
    """The window among the other set's keys; or all of it, if the answer needs that."""
    theirs, union = other.evidence(evaluation), moved.whole
    bounds = union.limit is None and theirs.basis.floor < math.inf
    if bounds or is_control(union, theirs.basis.plain_floor, evaluation):
        return moved
    if weighted and not union.equal_weights:
        return moved
    return moved.among(theirs.candidates.hashes)


def _with_rest(
    other: Expression, union: MovedUnion, weighted: bool, evaluation: Evaluation
) -> tuple[Moved, Rest | None]:
    """As `_beside`, with the keys that were left out and are known not to be in the other set."""
    if (some := _beside(other, union, weighted, evaluation)) is union:
        return union, None
    theirs, weight = other.evidence(evaluation), 1.0
    depth = min(-theirs.default, 1.0)
    if weighted:
        weight = union.weight
        if theirs.basis.lightest < weight or theirs.basis.heaviest > weight:
            return union, None
        depth = float(evaluation.sampling.chance(weight, -theirs.default))
    return some, Rest(weight, *union.outside(theirs.candidates.hashes, depth))
