"""The union of more sketches than fit in memory together.

Coordinated samples of keys that recur are much alike, so a year of panes has far fewer distinct
keys than entries. Uniting them a batch at a time holds only those, and of their sightings only
the ones that differ in something that the query reads.
"""

from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import replace

from vennd.estimate.membership import gathering
from vennd.estimate.membership.evaluation import Evaluation
from vennd.estimate.membership.evidence import Evidence, at_least
from vennd.estimate.membership.expression import Expression, Leaf, Union, limiting_leaf
from vennd.estimate.membership.table import Table
from vennd.estimate.membership.timing import During
from vennd.sketch.registers import MOST_BITS, unite


class Folded(Expression):
    """The union of the leaves given to `add`, which it does not keep. Not for `ml`.

    It is folded in the mode PAPER or WEIGHTS. The other modes are derived from that one.
    With a `window`, in milliseconds, it has only the sightings that `During` would leave.
    """

    BATCH = 2**19  # entries

    def __init__(self, evaluation: Evaluation, window: tuple[int, int] | None = None) -> None:
        super().__init__((), True)
        self._window, self.conditional = window, window is not None
        self._evaluation, self.registers = evaluation, None
        self._union = at_least(1, [], evaluation.check)
        self._sightings: Table | None = None
        self._leaves: list[Leaf] = []
        self._united = 0
        self.entries = 0  # held now

    def add(self, leaf: Leaf) -> None:
        if not leaf.sketch.exact:
            parts = [self.registers, leaf.registers] if self.limit else [leaf.registers]
            stored = [each for each in parts if each is not None]
            self.registers = unite(stored, [], MOST_BITS) if len(stored) == len(parts) else None
        self.limit = limiting_leaf([self, leaf])
        self.lacks_plain |= leaf.lacks_plain
        self.has_exact |= leaf.has_exact
        self._leaves.append(leaf)
        self.entries += leaf.sketch.rows
        # Batches grow with the union, which keeps the work in proportion to the entries.
        if self.entries - self._united >= max(self.BATCH, self._united):
            self.fold()

    def extended(self, leaves: Iterable[Leaf]) -> "Folded":
        """A new union of these leaves and of all that this one has."""
        self.fold()
        union = copy(self)
        union._evidence, union._tables, union._leaves = {}, {}, []
        for leaf in leaves:
            union.add(leaf)
        union.fold()
        return union

    def fold(self) -> None:
        """Unites the leaves that were added since it last did."""
        if not self._leaves:
            return
        evaluation, needs, earlier = self._evaluation, self._evaluation.needs, self._union
        # Leaves alone unite faster than leaves with an earlier union.
        fresh: Expression = Union(self._leaves)
        if self._window:
            fresh = During(fresh, *self._window)
        union = at_least(1, [earlier, fresh.evidence(evaluation)], evaluation.check)
        if self._window or needs.attrs or needs.every_attribute or needs.weight_tested:
            parts = [(fresh.evidence(evaluation), fresh.table(evaluation))]
            parts += [(earlier, self._sightings)] if self._sightings else []
            united = gathering.united(union, parts, evaluation)
            names = united.rows.attrs if needs.listing else needs.attrs
            self._sightings = united.distinct(names, by_weight=needs.weight_tested)
        present = union.candidates.attribute_names() if needs.every_attribute else ()
        union.candidates.detach({*needs.attrs, *present}, needs.keys, evaluation.check)
        self._union, self._leaves = union, []
        rows = len(self._sightings.rows) if self._sightings else 0
        self.entries = self._united = max(len(union.levels), rows)

    def _combine(self, items: Sequence[Evidence], evaluation: Evaluation) -> Evidence:
        self.fold()
        return self._union.as_plain(evaluation.sampling) if evaluation.mode.plain else self._union

    def _table(self, evaluation: Evaluation) -> Table:
        evidence = self.evidence(evaluation)
        if self._sightings is None:
            return gathering.of_keys(evidence, evaluation)
        complete = evidence.plain_levels(evaluation)
        return replace(self._sightings, complete=complete, topped=complete)
