"""A moving union's keys and weights, as an expression for each row. It has no attributes.

A key's *strength* in a pane is its weight times its level, which alone decides how likely it was
to be sampled. In a union it has the greatest of its strengths. Once weights are seen to differ,
each key's greatest weight and the reciprocal of its least are kept too.
"""

from abc import abstractmethod
from collections import deque
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vennd.estimate.counting.moments import powers
from vennd.estimate.membership import gathering
from vennd.estimate.membership.candidates import Candidates, Flags, Floats, Hashes, shared_weight
from vennd.estimate.membership.evaluation import Evaluation
from vennd.estimate.membership.evidence import Basis, Evidence, hash_within_level
from vennd.estimate.membership.expression import (
    Expression,
    Leaf,
    limiting_leaf,
)
from vennd.estimate.membership.table import Table
from vennd.estimate.moving.maxima import Keyed, MovingMaxima
from vennd.sketch import Entries, repeated
from vennd.sketch.registers import MOST_BITS, Registers, unite


class _Summary(NamedTuple):
    """All that is known of some panes but their keys. The fields are as in an `Expression`."""

    basis: Basis = Basis()
    limit: Leaf | None = None
    registers: Registers | None = None
    lacks_plain: bool = False
    has_exact: bool = False

    def plus(self, other: "_Summary") -> "_Summary":
        sampled = [each for each in (self, other) if each.limit]
        stored = [each.registers for each in sampled if each.registers is not None]
        return _Summary(
            Basis.of([self.basis, other.basis]),
            limiting_leaf(each.limit for each in sampled if each.limit),
            unite(stored, [], MOST_BITS) if stored and len(stored) == len(sampled) else None,
            self.lacks_plain or other.lacks_plain,
            self.has_exact or other.has_exact,
        )


class MovingKeys:
    """A queue of blocks of panes. `evaluation` has the mode PAPER or WEIGHTS."""

    def __init__(self, evaluation: Evaluation, *, only_grows: bool) -> None:
        self._evaluation, self._only_grows = evaluation, only_grows
        self.maxima = MovingMaxima(only_grows=only_grows)
        self.weight: float | None = None  # of every key, until the maxima are widened
        self.totals = np.zeros(4)  # of `powers` over the keys
        # Summaries make two stacks as the maxima do: each older one covers those after it too.
        self._older: deque[_Summary] = deque()
        self._newer: list[_Summary] = []
        self._all_newer = _Summary()

    @property
    def entries(self) -> int:
        return self.maxima.entries

    @property
    def equal_weights(self) -> bool:
        return self.maxima.width == 1

    def enter(self, block: Expression) -> None:
        """Adds a plain union of panes."""
        evidence = block.evidence(self._evaluation)
        keys = evidence.candidates
        if len(keys) and self.equal_weights:
            weight = self.weight = self.weight or float(keys.weights[0])
            if shared_weight([keys]) != weight:
                self.maxima.widen(lambda held: [np.sign(held) * weight, np.sign(held) / weight])
        columns = [evidence.levels * keys.weights]
        if not self.equal_weights:
            disputed = False if keys.disputed is None else keys.disputed
            columns += [keys.weights, np.where(disputed, np.inf, 1 / keys.weights)]
        self._count(*self.maxima.enter(Keyed(keys.hashes, columns)))
        summary = _Summary(
            evidence.basis, block.limit, block.registers, block.lacks_plain, block.has_exact
        )
        self._all_newer = self._all_newer.plus(summary)
        if not self._only_grows:
            self._newer.append(summary)

    def leave(self) -> None:
        """Takes away the block that entered first."""
        self._count(*self.maxima.leave())
        if not self._older:
            for summary in reversed(self._newer):
                self._older.appendleft(summary.plus(self._older[0]) if self._older else summary)
            self._newer, self._all_newer = [], _Summary()
        self._older.popleft()

    def union(self) -> "MovedUnion":
        """The union as it is now, which is good only until the next change."""
        summary = self._older[0].plus(self._all_newer) if self._older else self._all_newer
        return MovedUnion(self, summary)

    def evidence(self, basis: Basis, among: Hashes | None) -> Evidence:
        hashes, (strengths, *more) = (
            self.maxima.all() if among is None else self.maxima.among(among)
        )
        weights, disputed = repeated(self.weight or 1.0, len(hashes)), None
        if more:
            weights, differ = more[0], more[1] != 1 / more[0]
            disputed = differ if differ.any() else None
        candidates = Candidates(Entries(hashes, weights, None, {}).folded(), disputed=disputed)
        return Evidence(candidates, strengths / weights, -basis.floor, basis)

    def outside(self, hashes: Hashes, depth: float) -> tuple[float, float, float]:
        """The number of the other keys, and their sums of 1 / p and 1 / p^2, to this depth."""
        strengths = self.maxima.outside(hashes, hash_within_level(depth))
        chances = self._evaluation.sampling.chance(1.0, strengths[strengths > 0])
        inverses = np.reciprocal(np.minimum(chances, depth, out=chances), out=chances)
        return len(inverses), float(inverses.sum()), float(np.square(inverses).sum())

    def _count(self, before: Floats, after: Floats) -> None:
        changed = (before != after).nonzero()[0]
        for strengths, sign in ((before.take(changed), -1), (after.take(changed), 1)):
            chances = self._evaluation.sampling.chance(1.0, strengths[strengths > 0])
            self.totals += sign * powers(1 / chances).sum(axis=1)


class Moved(Expression):
    """A moving window in one row, or those of its sightings that meet a condition."""

    @property
    @abstractmethod
    def whole(self) -> "MovedUnion":
        """The window without the condition."""

    @abstractmethod
    def among(self, hashes: Hashes) -> "Moved":
        """The part of it that is among these keys."""


class MovedUnion(Moved):
    """A moving union in one row. Its keys are gathered only if they are asked for.

    With `among`, it has only those keys. It is then no control, since its registers have them all.
    """

    def __init__(self, keys: MovingKeys, summary: _Summary, among: Hashes | None = None) -> None:
        super().__init__((), True)
        self._keys, self._summary, self._among = keys, summary, among
        _, self.limit, registers, self.lacks_plain, self.has_exact = summary
        self.registers = registers if among is None else None
        self.floor, self.equal_weights = summary.basis.plain_floor, keys.equal_weights
        # The sums of `powers`. An exact union's are free of the rounding of panes that have left.
        self.totals = keys.totals.copy() if self.limit else keys.totals[0] * np.array([1, 1, 1, 0])

    @property
    def whole(self) -> "MovedUnion":
        return self

    @property
    def weight(self) -> float:
        """That of every key, if they have `equal_weights`."""
        return self._keys.weight or 1.0

    def outside(self, hashes: Hashes, depth: float) -> tuple[float, float, float]:
        return self._keys.outside(hashes, depth)

    def holds(self, hashes: Hashes) -> Flags:
        """Which of these keys it has."""
        return self._keys.maxima.holds(hashes)

    def among(self, hashes: Hashes) -> "MovedUnion":
        return MovedUnion(self._keys, self._summary, hashes)

    @cached_property
    def _union(self) -> Evidence:
        return self._keys.evidence(self._summary.basis, self._among)

    def _combine(self, items: Sequence[Evidence], evaluation: Evaluation) -> Evidence:
        return self._union.as_plain(evaluation.sampling) if evaluation.mode.plain else self._union

    def _table(self, evaluation: Evaluation) -> Table:
        return gathering.of_keys(self.evidence(evaluation), evaluation)
