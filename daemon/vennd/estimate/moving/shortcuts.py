"""Answers about a moving union that do not go through all its keys."""

import math

import numpy as np

from vennd.estimate.answer import Answer
from vennd.estimate.calibration import hyperloglog
from vennd.estimate.calibration.regression import LEAST_KEYS, Regression, ample_keys
from vennd.estimate.counting.moments import Moments, adjusted, counts, fit_two_unions, powers
from vennd.estimate.membership.candidates import Flags, Floats
from vennd.estimate.membership.evaluation import Evaluation
from vennd.estimate.membership.evidence import count_within_level, is_within_level
from vennd.estimate.membership.expression import (
    Expression,
    limiting_leaf,
)
from vennd.estimate.moving.union import MovedUnion
from vennd.sketch.registers import Registers, unite


def count(union: MovedUnion, evaluation: Evaluation, confidence: float) -> Answer:
    """The union's count, from its running totals. The mode must be COUNTS."""
    moments, regression = Moments(*union.totals[:3, None]), own_regression(union, evaluation)
    calibration = regression and (regression, moments.variance[None])
    unsettled = np.array([math.inf if union.limit else 0])
    return counts(moments, np.array([union.floor]), unsettled, confidence, calibration)[0]


def own_regression(union: MovedUnion, evaluation: Evaluation) -> Regression | None:
    """The regression with the union as its only control, if its registers are worth using."""
    keys, total, squares, sampled = union.totals[:, None]
    if union.registers is None or keys > ample_keys(evaluation.sampling):
        return None
    registers = _all_registers(union, evaluation)
    sizes = np.array([[hyperloglog.size(registers)]])
    return Regression.fit(
        *(total[:, None, None], squares[:, None, None], sizes, sampled[None] >= LEAST_KEYS),
        *(len(registers), evaluation.sampling),
    )


def count_outside(
    other: Expression, union: MovedUnion, evaluation: Evaluation, confidence: float
) -> Answer:
    """The count of `other - union`, for another plain union. The mode must be COUNTS."""
    ours = other.evidence(evaluation)
    ranks, held = ours.ranks(evaluation.sampling), union.holds(ours.candidates.hashes)
    outside = (~held).nonzero()[0]
    levels = np.minimum(ours.levels.take(outside), union.floor)
    settled = is_within_level(ranks.take(outside), union.floor)
    moments = Moments(*powers(adjusted(levels[settled])).sum(axis=1, keepdims=True)[:3])
    floor, calibration = min(ours.basis.floor, union.floor), None
    if floor < math.inf and moments.keys:
        calibration = _calibration(other, union, held, levels.max(), moments, evaluation)
    unsettled = len(outside) - moments.keys if ours.basis.floor == math.inf else [math.inf]
    return counts(moments, np.array([floor]), np.array(unsettled), confidence, calibration)[0]


def is_control(union: MovedUnion, depth: float, evaluation: Evaluation) -> bool:
    """Whether its registers are worth using, where no key is read beyond this probability."""
    keys = union.totals[1] * min(union.floor, depth)
    return union.registers is not None and bool(keys <= ample_keys(evaluation.sampling))


def _calibration(
    other: Expression,
    union: MovedUnion,
    held: Flags,
    depth: float,
    moments: Moments,
    evaluation: Evaluation,
) -> tuple[Regression, Floats] | None:
    """For `other - union`. `held` marks the keys of `other` that the union has."""
    ours, sampling = other.evidence(evaluation), evaluation.sampling
    theirs_known = union.limit is None or is_control(union, depth, evaluation)
    ours_known = limiting_leaf([other]) is None or other.registers is not None
    used = np.array(
        [[other.registers is not None, union.limit and theirs_known, theirs_known]], bool
    )
    used[0, 2] &= ours_known
    if not used.any() or (len(ours.levels) > ample_keys(sampling) and not used[0, 1]):
        return None
    read = int(count_within_level(ours.ranks(sampling), depth))
    x, y = adjusted(np.minimum(ours.levels[:read], depth)), adjusted(np.array([depth]))
    # The depth is within the union's floor, so there its keys all have the one probability.
    their_keys, registers = 0, [_all_registers(other, evaluation)] * 3
    if theirs_known:
        their_keys = int(count_within_level(union.evidence(evaluation).ranks(sampling), depth))
        registers[1] = _all_registers(union, evaluation)
        registers[2] = unite(registers[:2], [], sampling.register_bits)
    sizes = [
        hyperloglog.size(each) if use else 0 for each, use in zip(registers, used[0], strict=True)
    ]
    regression = fit_two_unions(
        (powers(x).sum(axis=1, keepdims=True), powers(y) * their_keys),
        (x[held[:read]], y),
        lambda values: values.sum(keepdims=True),
        *(np.array([sizes]), used, len(registers[2]), sampling),
    )
    return regression, moments.variance * [[1], [0], [1]]


def _all_registers(union: Expression, evaluation: Evaluation) -> Registers:
    """Those of its sampled panes, with the keys of its exact ones."""
    exact = []
    if union.has_exact:
        evidence = union.evidence(evaluation)
        exact.append(evidence.candidates.hashes[evidence.levels == np.inf])
    stored = [] if union.registers is None else [union.registers]
    return unite(stored, exact, evaluation.sampling.register_bits)
