"""The controls of an expression: its unions and the union of them all, key by key.

A control reads no deeper into a sample than the answer does. Keys beyond that say nothing of the
answer's error. In `A - B` they are noise that grows as the answer falls short, which biases it.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from vennd.estimate.adjusted import Sample
from vennd.estimate.answer import Estimates
from vennd.estimate.calibration import hyperloglog
from vennd.estimate.calibration.regression import LEAST_KEYS, Correction, Regression, ample_keys
from vennd.estimate.intervals import Groups
from vennd.estimate.membership.candidates import Candidates, Floats
from vennd.estimate.membership.evaluation import Evaluation
from vennd.estimate.membership.evidence import is_within_level
from vennd.estimate.membership.expression import AtLeast, Expression, WithTotal, limiting_leaf
from vennd.sketch.registers import MOST_BITS, Registers, unite

_MOST_CONTROLS = 7  # besides the union of them all


class Calibration(NamedTuple):
    keys: Candidates
    adjusted: Floats  # for each control and key, 1 / p, or 0 for a key that it does not count
    regression: Regression

    @classmethod
    def of(
        cls, arguments: Sequence[Expression], keys: Candidates, evaluation: Evaluation
    ) -> "Calibration | None":
        """`keys` are the candidates of all the arguments. None if registers cannot help."""
        controls = _controls(arguments, keys, evaluation)
        controls = [each for each in controls if np.count_nonzero(each[0] > 1) >= LEAST_KEYS]
        if not controls:
            return None
        adjusted = np.array([row for row, _ in controls])
        count = min(len(registers) for _, registers in controls)
        # `@` would hand such long rows to BLAS, whose threads cost more here than they save.
        products = np.einsum("ik,jk->ij", adjusted, adjusted)
        sizes = np.array([[hyperloglog.size(registers) for _, registers in controls]])
        regression = Regression.fit(
            *(_overlaps(adjusted)[None], products[None], sizes),
            *(np.ones(sizes.shape, np.bool_), count, evaluation.sampling),
        )
        return cls(keys, adjusted, regression)

    def correction(
        self, sample: Sample, values: Floats, groups: Groups, unit: float = 1.0
    ) -> Correction:
        """For the sum of these values, one for each of the sample's candidates."""
        candidates, rows = sample.evidence.candidates, sample.rows
        same = candidates is self.keys
        theirs = self.adjusted.take(rows if same else self.keys.places(candidates)[rows], axis=1)
        own, values, groups = 1 / sample.chances, values[rows] / unit, groups.take(rows)
        shares = np.maximum(theirs, own) * np.maximum(np.minimum(theirs, own) - 1, 0) * values
        variance = groups.sums(values**2 * own * (own - 1))
        if rest := sample.rest:  # which no control counts
            variance += (rest.value / unit) ** 2 * rest.variance
        return Correction(variance, np.array([groups.sums(row) for row in shares]))

    def total(self, result: Estimates, sample: Sample, values: Floats, groups: Groups) -> Estimates:
        """A sum of values, calibrated."""
        unit = float(np.abs(values[sample.rows]).max(initial=0)) or 1.0  # so no square overflows
        signed = values.strides != (0,) and values[sample.rows].min(initial=0) < 0
        correction = self.correction(sample, values, groups, unit)
        return self.regression.total(result, correction, unit, signed=bool(signed))


def chosen_controls(
    arguments: Sequence[Expression], evaluation: Evaluation
) -> list[tuple[list[Expression], list[Registers]]]:
    """For each control, the unions that it unites and their stored registers."""
    unions = list(dict.fromkeys(_unions(arguments)))
    enough = ample_keys(evaluation.sampling)
    if all(
        len(union.evidence(evaluation).levels) > enough for union in unions if _is_sampled(union)
    ):
        return []
    unions = [union for union in unions if union.registers is not None or not _is_sampled(union)]
    stored = [union.registers for union in unions if union.registers is not None]
    if not stored:
        return []
    chosen = [union for union in unions if _is_sampled(union)]
    if len(chosen) > _MOST_CONTROLS:
        chosen = []
    for union in chosen:  # the list grows, so that items are split in their turn
        items = [item for item in union.items if _is_sampled(item) and item not in chosen]
        if 1 < len(union.items) <= _MOST_CONTROLS and len(chosen) + len(items) <= _MOST_CONTROLS:
            chosen += dict.fromkeys(items)

    controls = [([union], [union.registers]) for union in chosen if union.registers is not None]
    return [*controls, (unions, stored)] if len(unions) > 1 else controls


def _controls(
    arguments: Sequence[Expression], keys: Candidates, evaluation: Evaluation
) -> list[tuple[Floats, Registers]]:
    """Each control's 1 / p for every key, and its registers."""
    if not (chosen := chosen_controls(arguments, evaluation)):
        return []
    depth = _depth(arguments, evaluation)

    @cache
    def chances_in(part: Expression) -> Floats:
        evidence, sampling = part.evidence(evaluation), evaluation.sampling
        found = evidence.chances(slice(None), np.minimum(evidence.levels, depth), sampling)
        if evidence.levels.max(initial=0) > depth:
            found[~is_within_level(evidence.ranks(sampling), depth)] = 0
        return found

    def control(
        parts: Sequence[Expression], registers: Sequence[Registers]
    ) -> tuple[Floats, Registers]:
        chances, exact = np.zeros(len(keys)), []
        for part in parts:
            evaluation.check()
            evidence = part.evidence(evaluation)
            at, found = keys.places(evidence.candidates), chances_in(part)
            chances[at] = found if part is parts[0] else np.maximum(chances[at], found)
            if part.has_exact:
                exact.append(evidence.candidates.hashes[evidence.levels == np.inf])
        adjusted = np.divide(1, chances, out=chances, where=chances > 0)
        return adjusted, unite(registers, exact, MOST_BITS)

    return [control(*each) for each in chosen]


def _depth(arguments: Sequence[Expression], evaluation: Evaluation) -> float:
    """The greatest level at which the answer counts a key.

    A measure of several sets counts a key only where it is known to be in or out of each.
    """
    depths = []
    for argument in arguments:
        evidence = argument.evidence(evaluation)
        absent = -evidence.default if len(arguments) > 1 else 0
        depths.append(float(evidence.levels.max(initial=absent)) or np.inf)
    return min(depths)


def _unions(expressions: Sequence[Expression]) -> Iterator[Expression]:
    """The largest plain unions within some expressions."""
    for expression in expressions:
        while isinstance(expression, AtLeast | WithTotal) and len(expression.items) == 1:
            expression = expression.items[0]
        yield from [expression] if expression.is_union else _unions(expression.items)


def _is_sampled(expression: Expression) -> bool:
    return limiting_leaf([expression]) is not None


def _overlaps(adjusted: Floats) -> Floats:
    """The estimated number of keys in both of each two controls."""
    overlaps, counted = np.diag(adjusted.sum(axis=1)), adjusted > 0
    for first in range(len(adjusted)):
        for second in range(first):
            rarer = np.maximum(adjusted[first], adjusted[second])
            rarer *= counted[first] & counted[second]
            overlaps[first, second] = overlaps[second, first] = rarer.sum()
    return overlaps
