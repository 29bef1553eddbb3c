"""Set expressions over sketches. Each is evaluated once in a mode, when first needed.

An expression stands for some sightings, and a key is a member if it has one there. `evidence`
gives each key's membership, and `table` the sightings themselves.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from itertools import count

import numpy as np

from vennd.errors import QueryError
from vennd.estimate.membership import gathering
from vennd.estimate.membership.candidates import Indices
from vennd.estimate.membership.conditions import Clause, Predicate, Test
from vennd.estimate.membership.evaluation import Evaluation, Mode
from vennd.estimate.membership.evidence import (
    Evidence,
    at_least,
    count_disputes,
    difference,
    of_sketch,
)
from vennd.estimate.membership.table import Table
from vennd.sketch import Entries, Sketch, is_kept
from vennd.sketch.registers import MOST_BITS, Registers, unite

_leaf_numbers = count()


class Expression(ABC):
    """A set of keys."""

    def __init__(self, items: Iterable["Expression"], unites: bool) -> None:
        self.items = tuple(items)
        self.limit: Leaf | None = limiting_leaf(self.items)
        # Whether it is made of unions and conditions alone, as the LCS requires.
        self.unites: bool = unites and all(item.unites for item in self.items)
        self.conditional: bool = any(item.conditional for item in self.items)
        # Whether some pane that left keys out is of format 1, and so has no plain sample.
        self.lacks_plain: bool = any(item.lacks_plain for item in self.items)
        self.has_exact: bool = any(item.has_exact for item in self.items)
        self._evidence: dict[Mode, Evidence] = {}
        self._tables: dict[Mode, Table] = {}

    @property
    def is_union(self) -> bool:
        """Whether it is a plain union of sketches."""
        return self.unites and not self.conditional

    @property
    def has_every_sighting(self) -> bool:
        """Whether every sighting that its sketches have of a member is one of its own."""
        return self.is_union

    @cached_property
    def registers(self) -> Registers | None:
        """For a plain union, those of its sketches that left keys out, if each of them has any."""
        full = [item.registers for item in self.items if limiting_leaf([item])]
        stored = [each for each in full if each is not None]
        return unite(stored, [], MOST_BITS) if stored and len(stored) == len(full) else None

    def evidence(self, evaluation: Evaluation) -> Evidence:
        mode = self._mode(evaluation)
        if mode not in self._evidence:
            evaluation.check()
            items = [item.evidence(evaluation) for item in self.items]
            self._evidence[mode] = self._combine(items, evaluation)
        return self._evidence[mode]

    def table(self, evaluation: Evaluation) -> Table:
        mode = self._mode(evaluation)
        if mode not in self._tables:
            evaluation.check()
            self._tables[mode] = self._table(evaluation)
        return self._tables[mode]

    @property
    def rows_held(self) -> int:
        """The sightings in its own tables."""
        return sum(len(table.rows) for table in self._tables.values())

    def _mode(self, evaluation: Evaluation) -> Mode:
        assumes = self.conditional or self.lacks_plain
        return Mode.COUNTS if evaluation.mode is Mode.PROOF and not assumes else evaluation.mode

    def _of_members(self, items: Sequence["Expression"], evaluation: Evaluation) -> Table:
        """The sightings that these items have of this expression's members."""
        evidence = self.evidence(evaluation)
        parts = [(item.evidence(evaluation), item.table(evaluation)) for item in items]
        united = gathering.united(evidence, parts, evaluation)
        return united.of_members(gathering.key_levels(evidence, evaluation))

    @abstractmethod
    def _combine(self, items: Sequence[Evidence], evaluation: Evaluation) -> Evidence: ...

    @abstractmethod
    def _table(self, evaluation: Evaluation) -> Table: ...


class Leaf(Expression):
    """The set that one sketch stands for. `label` is the caller's own, such as the pane.

    `start` is when its pane starts, in milliseconds. Two leaves never share a sighting.
    """

    def __init__(self, sketch: Sketch, label: object = None, start: int = 0) -> None:
        self.start, self._number = start, next(_leaf_numbers) % 2**31
        self.sketch, self.label = sketch, label
        self.items, self.limit, self.unites, self.conditional = (), None, True, False
        self.lacks_plain = sketch.format == 1 and not sketch.exact
        self.has_exact = sketch.exact
        self._evidence, self._tables = {}, {}

    @cached_property
    def registers(self) -> Registers | None:
        return self.sketch.read_registers()

    def source(self, evaluation: Evaluation) -> gathering.Source:
        """The part of the sketch that is read. The paper's sample has no times or sightings."""
        sketch, needs = self.sketch, evaluation.needs
        if evaluation.mode is Mode.PAPER and not (
            sketch.exact or needs.times or needs.each_sighting
        ):
            weighted = sketch.weighted_sample()
            sketch = sketch if len(weighted) == len(sketch) == sketch.plain_size else weighted
        return gathering.Source(sketch, self.start, self._number)

    def _combine(self, items: Sequence[Evidence], evaluation: Evaluation) -> Evidence:
        if self.sketch.sampling is not evaluation.sampling:
            evaluation.sampling.require_coordinated(self.sketch.sampling)
        read = self.source(evaluation).sketch
        partial = self.sketch.format == 1 or (
            read is not self.sketch and bool(self.sketch.sightings)
        )
        return of_sketch(read, evaluation.mode, partial=partial)

    def _table(self, evaluation: Evaluation) -> Table:
        return gathering.of_sketches(
            self.evidence(evaluation), [self.source(evaluation)], evaluation
        )


class AtLeast(Expression):
    """The keys in at least `m` of the items; exactly empty if there are fewer items."""

    def __init__(self, m: int, items: Iterable[Expression]) -> None:
        if m < 1:
            raise QueryError(f"atleast needs a number of sets that is 1 or more, not {m}")
        super().__init__(items, m == 1)
        self.m = m

    @property
    def has_every_sighting(self) -> bool:
        in_all = self.m == len(self.items)
        return all(item.has_every_sighting if in_all else item.is_union for item in self.items)

    def _combine(self, items: Sequence[Evidence], evaluation: Evaluation) -> Evidence:
        return at_least(self.m, items, evaluation.check)

    def _table(self, evaluation: Evaluation) -> Table:
        leaves = [item for item in self.items if isinstance(item, Leaf)]
        if self.m > len(self.items):
            return self._of_members([], evaluation)
        if self.m > 1 or len(leaves) < len(self.items):
            return self._of_members(self.items, evaluation)
        return gathering.of_sketches(
            self.evidence(evaluation),
            [leaf.source(evaluation) for leaf in dict.fromkeys(leaves)],
            evaluation,
        )


class Union(AtLeast):
    """The keys in any item; exactly empty if there are no items."""

    def __init__(self, items: Iterable[Expression]) -> None:
        super().__init__(1, items)


class Intersection(AtLeast):
    """The keys in every one of one or more items."""

    def __init__(self, items: Sequence[Expression]) -> None:
        super().__init__(len(items), items)


class Difference(Expression):
    """The sightings in `left` of the keys that are not in `right`."""

    def __init__(self, left: Expression, right: Expression) -> None:
        super().__init__((left, right), False)

    @property
    def has_every_sighting(self) -> bool:
        return self.items[0].has_every_sighting and self.items[1].is_union

    def _combine(self, items: Sequence[Evidence], evaluation: Evaluation) -> Evidence:
        return difference(items[0], items[1], evaluation.check)

    def _table(self, evaluation: Evaluation) -> Table:
        return self._of_members(self.items[:1], evaluation)


class Where(Expression):
    """The sightings of `item` that meet a condition.

    The condition is a clause, or else a predicate that gives one flag for each row of some
    entries. They have hashes and weights, the attributes named in `attrs` (less any that none of
    them has), and keys only if `keys` is set. They are never empty. If a key or an attribute
    that is asked for was not kept, QueryError is raised before the predicate is called.
    """

    def __init__(
        self,
        item: Expression,
        condition: Clause | Predicate,
        attrs: Collection[str] = (),
        keys: bool = False,
    ) -> None:
        super().__init__((item,), True)
        self.clause = condition if isinstance(condition, Clause) else Test(condition, attrs, keys)
        self.conditional = True

    def _combine(self, items: Sequence[Evidence], evaluation: Evaluation) -> Evidence:
        (item,), clause = items, self.clause
        basis, rows = item.basis, item.members(evaluation.sampling)
        if clause.attrs:
            basis = basis._replace(read_partial=basis.read_partial or basis.partial)
        if self._by_sighting(evaluation):
            for name in clause.attrs:
                item.candidates.kept_column(name, rows, evaluation.check)
            subtracts = basis.subtracts or (clause.subtracts and basis.floor < math.inf)
            sifted = item._replace(basis=basis._replace(subtracts=subtracts, sifted=True))
            return sifted.with_chances(*self.table(evaluation).of_keys(), evaluation.sampling)

        disputes = dict(basis.disputes)
        for name in clause.attrs:
            if found := count_disputes(item, name, rows, evaluation.check):
                disputes[name] = max(found, disputes.get(name, 0))
        item = item._replace(basis=basis._replace(disputes=disputes))
        if item.possible is not None:
            rows = np.union1d(rows, np.flatnonzero(item.possible > 0))
        if not len(rows):
            return item
        failing = rows[~clause.holds(self._entries(item, rows, clause.attrs, evaluation))]
        # A key's attributes are known as often as the key is, so its level only changes sign.
        levels, possible = item.levels.copy(), item.possible
        if possible is None:
            levels[failing] *= -1
            return item._replace(levels=levels)
        possible = possible.copy()
        levels[failing] = possible[failing] = -possible[failing]
        return item._replace(levels=levels, possible=possible)

    def _table(self, evaluation: Evaluation) -> Table:
        if not self._by_sighting(evaluation):
            return self._of_members(self.items, evaluation)
        item, table = self.items[0].evidence(evaluation), self.items[0].table(evaluation)
        if not len(table.rows):
            return table
        keys = self._entries(item, np.arange(len(item.levels)), (), evaluation)
        return table.filtered(self.clause.levels(table, keys))

    def _by_sighting(self, evaluation: Evaluation) -> bool:
        clause, evidence = self.clause, self.items[0].evidence(evaluation)
        basis = evidence.basis
        # The largest weight seen is not the key's largest if a heavier sighting was not sampled.
        unsure = basis.has_sightings and basis.floor < math.inf
        if clause.weight and unsure and evidence.candidates.disputed is not None:
            return True
        return sightings_differ(self.items[0], evidence, clause.attrs, clause.weight, evaluation)

    def _entries(
        self, item: Evidence, rows: Indices, attrs: Collection[str], evaluation: Evaluation
    ) -> Entries:
        entries = item.candidates.entries(rows, attrs, self.clause.keys, evaluation.check)
        if self.clause.keys:
            require_keys(entries)
        return entries


class WithTotal(Expression):
    """`item`, whose total weight the caller knows. Only the `ml` estimators use the total."""

    def __init__(self, item: Expression, total: float) -> None:
        if not 0 <= total < math.inf:
            raise QueryError(f"a set's total weight must be a finite number from 0, not {total}")
        super().__init__((item,), True)
        self.total = float(total)

    def _combine(self, items: Sequence[Evidence], evaluation: Evaluation) -> Evidence:
        return items[0]

    def _table(self, evaluation: Evaluation) -> Table:
        return self.items[0].table(evaluation)


def sightings_differ(
    expression: Expression,
    evidence: Evidence,
    attrs: Collection[str],
    weight: bool,
    evaluation: Evaluation,
) -> bool:
    """Whether reading these attributes, or the weight, takes a look at each sighting.

    Where no sampled key shows two values of an attribute, it is taken to be the key's own, as
    the paper takes it, so that any one sighting tells it. Panes of format 1 allow nothing else.
    `evidence` is any that was combined from the expression's sketches.
    """
    basis, candidates = evidence.basis, evidence.candidates
    if not basis.has_sightings or not (attrs or weight):
        return False
    if evaluation.mode is Mode.PROOF:
        return True
    weights_vary = basis.varied_weights or candidates.disputed is not None
    if weight and weights_vary and not expression.has_every_sighting:
        return True
    return any(candidates.column(name, evaluation.check).varies for name in attrs)


def require_keys(entries: Entries) -> None:
    if len(entries) and (entries.keys is None or not is_kept(entries.keys).all()):
        raise QueryError(
            "the query needs keys, but only the hashes of some were kept (keep_keys is "
            "false, or they came from a Theta sketch): test an attribute instead"
        )


def limiting_leaf(expressions: Iterable[Expression]) -> Leaf | None:
    """The leaf of least threshold, which limits the precision. None if every leaf is exact."""
    best, least = None, math.inf
    for expression in expressions:
        leaf = expression if isinstance(expression, Leaf) else expression.limit
        if leaf is not None and leaf.sketch.threshold.rank < least:
            best, least = leaf, leaf.sketch.threshold.rank
    return best
