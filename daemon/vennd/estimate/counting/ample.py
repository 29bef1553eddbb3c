"""The count of the intersection of two unions with large samples, such as a month of each set.

They are not calibrated, and neither bounds the count. So only the keys that they share matter,
and there is no need for a table of all their keys.
"""

import math

import numpy as np

from vennd.estimate.answer import Answer
from vennd.estimate.calibration.regression import ample_keys
from vennd.estimate.counting.moments import Moments, counts
from vennd.estimate.membership.evaluation import Evaluation
from vennd.estimate.membership.expression import Expression
from vennd.estimate.moving.union import MovedUnion


def intersection(
    left: Expression, right: Expression, evaluation: Evaluation, confidence: float
) -> Answer | None:
    """None unless both are such unions. `evaluation` must have the mode COUNTS."""
    if not (left.is_union and right.is_union and left.limit and right.limit):
        return None
    ample = ample_keys(evaluation.sampling)
    # A moving union is last, so that its keys are not gathered if the other is small.
    left, right = sorted((left, right), key=lambda union: isinstance(union, MovedUnion))
    if any(len(union.evidence(evaluation).levels) <= ample for union in (left, right)):
        return None
    ours, theirs = left.evidence(evaluation), right.evidence(evaluation)
    hashes = np.concatenate([ours.candidates.hashes, theirs.candidates.hashes])
    order = hashes.argsort(kind="stable")  # merges the two sorted runs, with ours first in a tie
    hashes = hashes.take(order)
    shared = (hashes[1:] == hashes[:-1]).nonzero()[0]
    chances = ours.levels.take(order.take(shared))
    np.minimum(chances, theirs.levels.take(order[1:].take(shared) - len(ours.levels)), out=chances)
    adjusted = 1 / np.minimum(chances, 1, out=chances)
    sums = np.array([[len(adjusted)], [adjusted.sum()], [np.square(adjusted).sum()]])
    floor = np.array([min(ours.basis.floor, theirs.basis.floor)])
    return counts(Moments(*sums), floor, np.array([math.inf]), confidence)[0]
