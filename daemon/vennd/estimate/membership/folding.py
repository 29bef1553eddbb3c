"""The union of more sketches than fit in memory together.

Coordinated samples of keys that recur are much alike, so a year of panes has far fewer distinct
keys than entries. Uniting them a batch at a time holds only those.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from vennd.estimate.membership.candidates import Check
from vennd.estimate.membership.evidence import Evidence, at_least
from vennd.estimate.membership.expression import Expression, Leaf, limiting_leaf
from vennd.sketch import Sampling


class Needs(NamedTuple):
    """What will be asked of the keys, beyond their weights."""

    attrs: Collection[str]
    keys: bool
    every_attribute: bool


class Folded(Expression):
    """The union of the leaves given to `add`, which it does not keep. Not for `ml`."""

    BATCH = 2**19  # entries

    def __init__(self, needs: Needs, sampling: Sampling, check: Check) -> None:
        super().__init__((), True)
        self._needs, self._sampling, self._check = needs, sampling, check
        self._earlier: list[Evidence] = []
        self._leaves: list[Evidence] = []
        self._united = 0
        self.entries = 0  # held now

    def add(self, leaf: Leaf) -> None:
        self.limit = limiting_leaf([self, leaf])
        self._leaves.append(leaf.evidence(self._sampling, self._check))
        self.entries += len(leaf.sketch)
        # Batches grow with the union, which keeps the work in proportion to the entries.
        if self.entries - self._united >= max(self.BATCH, self._united):
            self._fold()

    def _combine(self, items: Sequence[Evidence], sampling: Sampling, check: Check) -> Evidence:
        return self._fold()

    def _fold(self) -> Evidence:
        # Leaves alone unite faster than leaves with an earlier union.
        fresh = at_least(1, self._leaves, self._check)
        union, needs = at_least(1, [*self._earlier, fresh], self._check), self._needs
        present = union.candidates.attribute_names() if needs.every_attribute else ()
        union.candidates.detach({*needs.attrs, *present}, needs.keys, self._check)
        self._earlier, self._leaves = [union], []
        self.entries = self._united = len(union.levels)
        return union
