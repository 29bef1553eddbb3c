"""Correcting a sum over sampled keys by how far the same sample is out on totals that are known.

Registers give the size of a union much more precisely than its sample does. So the unions in a
query, and the union of them all, serve as control variates. With X their sizes by the registers,
x their per-key estimates, and y the answer's, the answer becomes

    y + c' (S + R)^-1 (X - x),    with variance  var(y) - c' (S + R)^-1 c

S holds the covariances of x, c those of x with y, and R those of X. Two sums that count a key with
probabilities p and q covary by (1 / max(p, q) - 1) on its account, which is seen with probability
min(p, q). The correction is linear, so the rows of a `by` still add up.

A control reads no deeper into a sample than the answer does. Keys beyond that say nothing of the
answer's error. In `A - B` they are noise that grows as the answer falls short, which biases it.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from vennd.estimate import hyperloglog
from vennd.estimate.adjusted import Bounds, Sample
from vennd.estimate.answer import Estimates
from vennd.estimate.intervals import Groups, Interval
from vennd.estimate.membership.candidates import Candidates, Floats
from vennd.estimate.membership.evaluation import Evaluation
from vennd.estimate.membership.evidence import is_within_level
from vennd.estimate.membership.expression import AtLeast, Expression, WithTotal, limiting_leaf
from vennd.sketch.registers import MOST_BITS, Registers, unite

_MOST_CONTROLS = 7  # besides the union of them all
# A sample with more keys than there are registers is as precise as they are, so calibration gains
# at most 30%. If it is also this large, that gain would make the query half as slow again.
_AMPLE_KEYS = 2**15
_LEAST_KEYS = 8  # in a control's sample, for its variance to mean anything
# With this much support or less the uncalibrated interval stands, since a few sampled keys say
# little of the covariances. It gives way gradually to the calibrated one.
_FEW, _ENOUGH = 10, 40
_LEAST_VARIANCE = 0.01  # as a share of the uncalibrated variance


class Correction(NamedTuple):
    """For each group of a sum: its variance, and its covariance with each control."""

    variance: Floats
    covariances: Floats

    def times(self, factor: Floats) -> "Correction":
        return Correction(self.variance * factor**2, self.covariances * factor)

    def plus(self, other: "Correction") -> "Correction":
        """For a sum over other keys, which is uncorrelated with this one."""
        return Correction(self.variance + other.variance, self.covariances + other.covariances)


class Calibration(NamedTuple):
    keys: Candidates
    adjusted: Floats  # for each control and key, 1 / p, or 0 for a key that it does not count
    precision: Floats  # (S + R)^-1
    slopes: Floats  # (S + R)^-1 (X - x)
    # Under a fixed threshold the registers far outdo the sample. What error they leave is then
    # no longer skewed as a sum is, so the interval takes its longer side both ways.
    symmetric: bool = False

    @classmethod
    def of(
        cls, arguments: Sequence[Expression], keys: Candidates, evaluation: Evaluation
    ) -> "Calibration | None":
        """`keys` are the candidates of all the arguments. None if registers cannot help."""
        controls = _controls(arguments, keys, evaluation)
        controls = [each for each in controls if np.count_nonzero(each[0] > 1) >= _LEAST_KEYS]
        if not controls:
            return None
        adjusted = np.array([row for row, _ in controls])
        count = min(len(registers) for _, registers in controls)
        overlaps = _overlaps(adjusted)
        # `@` would hand such long rows to BLAS, whose threads cost more here than they save.
        sampled = np.einsum("ik,jk->ij", adjusted, adjusted) - overlaps
        counted = hyperloglog.covariance(overlaps, count)
        estimates, noise = np.diag(overlaps), np.diag(counted)
        # Overlaps that were estimated apart need not fit together as real ones do.
        values, vectors = np.linalg.eigh(counted)
        counted = (vectors * np.abs(values)) @ vectors.T
        # Two unions may differ by a key that was not sampled, and their registers with it.
        counted += np.diag(noise * np.diag(sampled) / estimates**2)
        sizes = np.array([hyperloglog.size(registers) for _, registers in controls])
        sizes /= 1 + noise / estimates**2  # the bias of a reciprocal
        precision = np.linalg.pinv(sampled + counted, hermitian=True)
        symmetric = evaluation.sampling.threshold is not None
        return cls(keys, adjusted, precision, precision @ (sizes - estimates), symmetric)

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
        return Correction(variance, np.array([groups.sums(row) for row in shares]))

    def total(self, result: Estimates, sample: Sample, values: Floats, groups: Groups) -> Estimates:
        """A sum of values, calibrated. Its errors are taken to be in proportion to it."""
        unit = float(np.abs(values[sample.rows]).max(initial=0)) or 1.0  # so no square overflows
        correction, before = self.correction(sample, values, groups, unit), result.interval.estimate
        estimate = before + unit * (self.slopes @ correction.covariances)
        scale = np.clip(np.nan_to_num(estimate / before, nan=1), 0.5, 2)
        signed = values.strides != (0,) and values[sample.rows].min(initial=0) < 0
        return self._moved(result, estimate, correction, 1.0 if signed else scale)

    def ratio(
        self,
        result: Estimates,
        parts: Sequence[Estimates],
        corrections: Sequence[Correction],
        bounds: Sequence[Bounds],
    ) -> Estimates:
        """The ratio r = x / (x + y) of two sums. It errs as (1 - r) x - r y does."""
        x, y = (
            np.clip(
                (part.uncut or part.interval).estimate + self.slopes @ each.covariances, *bound[:2]
            )
            for part, each, bound in zip(parts, corrections, bounds, strict=True)
        )
        before = result.interval.estimate
        estimate = np.where(result.exact | ~(x + y > 0), before, x / (x + y))
        residual = corrections[0].times(1 - before).plus(corrections[1].times(-before))
        # A doubt widens the interval by an amount that calibration must not narrow.
        support = np.where(result.left_open, 0, np.minimum(parts[0].support, parts[1].support))
        moved = self._moved(result._replace(support=support), estimate, residual, 1.0).interval
        stays = result.exact | np.isnan(before)
        return result._replace(
            interval=Interval(*np.where(stays, result.interval, np.clip(moved, 0, 1)))
        )

    def _moved(
        self, result: Estimates, estimate: Floats, correction: Correction, scale: Floats | float
    ) -> Estimates:
        """The result moved to a calibrated estimate, with the interval that goes with it.

        `scale` is how much larger than the sample showed the errors are now thought to be.
        """
        explained = (correction.covariances * (self.precision @ correction.covariances)).sum(axis=0)
        left = np.fmax(1 - explained / correction.variance, _LEAST_VARIANCE)
        # As in any regression on d controls and n keys, the fit hides a share d / n of what is
        # left, and the errors of its slopes add as much again.
        left = np.fmin(left * (1 + 2 * len(self.slopes) / result.support), 1)
        narrowing = np.sqrt(left) * scale
        trust = np.clip((result.support - _FEW) / (_ENOUGH - _FEW), 0, 1)
        trust[~(correction.variance > 0)] = 0
        before = result.interval.estimate
        reaches = [end - before for end in result.interval[1:]]
        if self.symmetric:
            longer = np.where(np.isfinite(reaches[1]), reaches[1], 0)
            reaches[0] = np.minimum(reaches[0], -longer)
        lower, upper = (
            np.where(
                (trust > 0) & np.isfinite(end),
                end + trust * (estimate + narrowing * reach - end),
                end,
            )
            for end, reach in zip(result.interval[1:], reaches, strict=True)
        )
        return result._replace(interval=Interval(estimate, lower, upper).around(estimate))


def _controls(
    arguments: Sequence[Expression], keys: Candidates, evaluation: Evaluation
) -> list[tuple[Floats, Registers]]:
    """Each control's 1 / p for every key, and its registers."""
    unions = list(dict.fromkeys(_unions(arguments)))
    enough = max(_AMPLE_KEYS, 2**evaluation.sampling.register_bits)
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

    controls = [
        control([union], [union.registers]) for union in chosen if union.registers is not None
    ]
    return [*controls, control(unions, stored)] if len(unions) > 1 else controls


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
