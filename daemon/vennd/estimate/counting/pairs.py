"""The count of the intersection of each of some unions with each of some others.

A key counts towards a pair if both unions' samples hold it, with the smaller of its two
probabilities. A union's keys fall into a few *classes* of equal probability: with equal weights,
one for each pane. So one sparse product, of classes by keys with keys by classes, gives how many
keys each two classes share. Every sum that an answer needs is a sum over those *cells*.

The controls of a pair are its two unions and their union. Their sums over shared keys come from
the cells too, and those over all of one union's keys from running totals of its classes.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from vennd.estimate.answer import Answer
from vennd.estimate.calibration import hyperloglog
from vennd.estimate.calibration.regression import Regression, ample_keys
from vennd.estimate.counting.moments import Moments, adjusted, counts, fit_two_unions, powers
from vennd.estimate.membership.candidates import Flags, Floats, Indices, distinct, greatest
from vennd.estimate.membership.evaluation import Evaluation
from vennd.estimate.membership.evidence import count_within_level
from vennd.estimate.membership.expression import Expression
from vennd.sketch.registers import MOST_BITS, Registers, unite

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A block of pairs is worked out at once. These bound its scratch memory and its time to cancel.
_BLOCK_PAIRS, _BLOCK_CELLS, _BLOCK_MATCHES = 2**12, 2**19, 2**25
_REGISTERS_AT_ONCE = 2**18  # as 32-bit floats, these stay in the processor's cache


class _Union:
    """One union's sample, by class.

    The keys of one probability are two classes if only some rank below the union's least
    threshold, where it is also known which keys it lacks.
    """

    def __init__(self, expression: Expression, evaluation: Evaluation) -> None:
        evidence = expression.evidence(evaluation)
        self.hashes, self.floor = evidence.candidates.hashes, evidence.basis.floor
        self.ranks = evidence.ranks(evaluation.sampling)
        levels, self.stored = evidence.levels, expression.registers
        self._exact_hashes = [self.hashes[levels == np.inf]] if expression.has_exact else []
        if len(levels) and levels.min() < levels.max():
            ladder, codes = np.unique(levels, return_inverse=True)
        else:
            ladder, codes = levels[:1], np.zeros(len(levels), np.intp)
        # Running totals of `powers` over the probabilities in order.
        terms = np.bincount(codes) * powers(adjusted(ladder))
        self._ladder, self._totals = ladder, np.zeros((4, len(ladder) + 1))
        np.cumsum(terms, axis=1, out=self._totals[:, 1:])
        codes *= 2
        codes[count_within_level(self.ranks, self.floor) :] += 1
        present = np.bincount(codes) > 0
        self.classes: Indices = (present.cumsum() - 1)[codes]
        self.levels, self.past_floor = ladder[present.nonzero()[0] // 2], present.nonzero()[0] % 2

    def at_depth(self, depths: Floats) -> Floats:
        """The four totals, if no key were read beyond each of these probabilities."""
        totals = self._totals[:, self._ladder.searchsorted(depths, "right")]
        read = np.where(
            depths < self._ladder.max(initial=0),
            count_within_level(self.ranks, depths),
            len(self.ranks),
        )
        cut: Floats = totals + (read - totals[0]) * powers(adjusted(depths))
        return cut

    def registers(self, bits: int) -> Registers:
        return unite([] if self.stored is None else [self.stored], self._exact_hashes, bits)


class _Side:
    """The unions on one side of the table, with their classes end to end."""

    def __init__(self, unions: Sequence[_Union], bits: int) -> None:
        self.unions, self._bits = unions, bits
        self.floors = np.array([union.floor for union in unions])
        self.sizes = np.array([len(union.hashes) for union in unions])
        self.has_registers = np.array([union.stored is not None for union in unions])
        self.owners = np.repeat(np.arange(len(unions)), [len(union.levels) for union in unions])
        self.starts = self.owners.searchsorted(np.arange(len(unions) + 1))
        self.levels = np.concatenate([union.levels for union in unions])
        self.past_floor = np.concatenate([union.past_floor for union in unions])

    def classes(self) -> Indices:
        """That of each entry."""
        pairs = zip(self.unions, self.starts.tolist(), strict=False)
        return np.concatenate([union.classes + start for union, start in pairs])

    @cached_property
    def registers(self) -> list[Registers]:
        return [union.registers(self._bits) for union in self.unions]

    @cached_property
    def register_sizes(self) -> Floats:
        return np.array([hyperloglog.size(each) for each in self.registers])


class _Cells(NamedTuple):
    """For each two classes that share keys: their pair, how many, and the two probabilities."""

    pairs: Indices
    keys: Floats
    left: Floats
    right: Floats
    size: int  # the number of pairs

    def sums(self, values: Floats | Flags | Indices) -> Floats:
        return np.bincount(self.pairs, self.keys * values, self.size).astype(np.float64)


def intersections(
    lefts: Sequence[Expression],
    rights: Sequence[Expression],
    evaluation: Evaluation,
    confidence: float,
) -> Iterator[Answer]:
    """The count of each left with each right, a left at a time.

    All must be plain unions, evaluated in the mode COUNTS.
    """
    unions = {each: _Union(each, evaluation) for each in dict.fromkeys([*lefts, *rights])}
    lengths = [len(union.stored) for union in unions.values() if union.stored is not None]
    bits = min(lengths, default=2**MOST_BITS).bit_length() - 1
    left, right = (_Side([unions[each] for each in side], bits) for side in (lefts, rights))
    by_class, by_key = _matrices(left, right, evaluation)
    matches = np.bincount(left.owners, by_class @ np.diff(by_key.indptr), len(lefts))
    cells = np.minimum(matches, np.diff(left.starts) * len(right.levels))
    shares = len(rights) / _BLOCK_PAIRS + cells / _BLOCK_CELLS + matches / _BLOCK_MATCHES
    edges = np.unique(shares.cumsum().astype(np.intp), return_index=True)[1].tolist()
    for first, last in zip(edges, [*edges[1:], len(lefts)], strict=True):
        evaluation.check()
        block = _Side(left.unions[first:last], bits)
        shared = by_class[left.starts[first] : left.starts[last]] @ by_key
        with np.errstate(all="ignore"):
            answers = _answers(block, right, shared, evaluation, confidence)
        yield from answers


def _matrices(left: _Side, right: _Side, evaluation: Evaluation) -> tuple["csr_array", "csr_array"]:
    """Which keys each class of the left has, and which classes of the right each key is in."""
    from scipy.sparse import csr_array  # a twentieth of a second, which most daemons never spend

    hashes, slots = distinct([u.hashes for u in (*left.unions, *right.unions)], evaluation.check)
    ours, theirs = np.split(slots.astype(np.int32), [left.sizes.sum()])
    ones = np.ones(len(slots), np.int32)
    by_class = ones[: len(ours)], (left.classes().astype(np.int32), ours)
    by_key = ones[: len(theirs)], (theirs, right.classes().astype(np.int32))
    return (
        csr_array(by_class, shape=(len(left.levels), len(hashes))),
        csr_array(by_key, shape=(len(hashes), len(right.levels))),
    )


def _answers(
    left: _Side, right: _Side, shared: "csr_array", evaluation: Evaluation, confidence: float
) -> list[Answer]:
    ours = np.repeat(np.arange(len(left.levels)), np.diff(shared.indptr))
    theirs, width = shared.indices.astype(np.intp), len(right.unions)
    pairs = left.owners[ours] * width + right.owners[theirs]
    size = len(left.unions) * width
    cells = _Cells(pairs, shared.data * 1.0, left.levels[ours], right.levels[theirs], size)
    terms = powers(adjusted(np.minimum(cells.left, cells.right)))
    moments = Moments(*map(cells.sums, terms[:3]))

    # An exact union bounds the count. Its keys that the other cannot rule out are unsettled.
    unsettled = np.full((len(left.unions), width), np.inf)
    for table, exact, other, past_floor in (
        (unsettled, left, right, right.past_floor[theirs]),
        (unsettled.T, right, left, left.past_floor[ours]),
    ):
        if len(rows := np.flatnonzero(exact.floors == np.inf)):
            settled = cells.sums(past_floor).reshape(-1, width)
            settled = settled if exact is left else settled.T
            for row in rows.tolist():
                ranks = exact.unions[row].ranks
                table[row] = len(ranks) - count_within_level(ranks, other.floors) - settled[row]

    floors = np.minimum.outer(left.floors, right.floors).ravel()
    calibration = _calibration(left, right, cells, moments, evaluation)
    return counts(moments, floors, unsettled.ravel(), confidence, calibration)


def _calibration(
    left: _Side, right: _Side, cells: _Cells, moments: Moments, evaluation: Evaluation
) -> tuple[Regression, Floats] | None:
    """Each pair's regression on the left, the right and their union, and their covariances."""
    enough, shape = ample_keys(evaluation.sampling), (len(left.unions), len(right.unions))
    ample = ((side.floors == np.inf) | (side.sizes > enough) for side in (left, right))
    known = ((side.floors == np.inf) | side.has_registers for side in (left, right))
    usable = left.has_registers[:, None], right.has_registers, np.logical_and.outer(*known)
    used = np.stack(np.broadcast_arrays(*usable), axis=2).reshape(-1, 3)
    used &= (~np.logical_and.outer(*ample).ravel() & (moments.keys > 0))[:, None]
    if not used.any():
        return None

    levels = np.minimum(cells.left, cells.right)
    depths = greatest(cells.pairs, levels, cells.size).reshape(shape)
    depths[depths == 0] = np.inf
    ours = np.stack([u.at_depth(d) for u, d in zip(left.unions, depths, strict=True)], axis=1)
    theirs = np.stack([u.at_depth(d) for u, d in zip(right.unions, depths.T, strict=True)], axis=2)
    depth = depths.ravel()[cells.pairs]
    x, y = adjusted(np.minimum(cells.left, depth)), adjusted(np.minimum(cells.right, depth))
    sizes = np.empty((*shape, 3))
    sizes[..., 0], sizes[..., 1] = left.register_sizes[:, None], right.register_sizes
    count = len(right.registers[0])
    step = max(_REGISTERS_AT_ONCE // count, 1)
    for at in range(0, shape[1], step):
        evaluation.check()
        some = right.registers[at : at + step]
        sizes[:, at : at + step, 2] = hyperloglog.sizes_of_unions(left.registers, some)
    totals, sampling = (ours.reshape(4, -1), theirs.reshape(4, -1)), evaluation.sampling
    regression = fit_two_unions(
        totals, (x, y), cells.sums, sizes.reshape(-1, 3), used, count, sampling
    )
    own, controls = np.maximum(x, y), (x, y, np.minimum(x, y))
    return regression, np.array([cells.sums(own * (control - 1)) for control in controls])
