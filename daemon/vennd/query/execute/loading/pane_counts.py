"""Counting the distinct panes of some leaves, which may overlap."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import count

import numpy as np
from numpy.typing import NDArray

from vennd.grid import EARLIEST, Pane, Panes
from vennd.query.plan.nodes import Node, Run, SetPanes

Ids = NDArray[np.uint64]

_SET_BITS = np.uint64(24)  # A plan has fewer sets than this, and a period fits the other 40.
_NAMES_AT_ONCE = 2**16


class PaneCounter:
    """It indexes the largest leaf, so that rows that share it need not go through it again."""

    def __init__(self, check: Callable[[], None]) -> None:
        self._check = check
        self._numbers = defaultdict[str, int](count().__next__)
        self._names: dict[Node | Run, set[str]] = {}
        self._sets: dict[Node, frozenset[Pane]] = {}
        self._united: dict[tuple[Node, ...], Ids] = {}
        self._indexes: dict[Node | Run, tuple[Ids, NDArray[np.intp]]] = {}

    def count(self, leaves: Sequence[Node]) -> int:
        if len(leaves) < 2:
            return leaves[0].size if leaves else 0
        if len(leaves) == 2 and self._names_in(leaves[0]).isdisjoint(self._names_in(leaves[1])):
            return leaves[0].size + leaves[1].size
        largest = max(leaves, key=lambda node: node.size)
        others = [node.all_panes() for node in leaves if node is not largest]
        if isinstance(largest.all_panes(), Panes):
            return largest.size + self._count_outside(largest, others)
        if largest not in self._sets:
            self._sets[largest] = frozenset(largest.all_panes())
        return largest.size + len(set[Pane]().union(*others) - self._sets[largest])

    def count_with_each(
        self, leaves: Sequence[Node], pieces: Sequence[SetPanes], sets: list[int]
    ) -> list[int]:
        """For each of these sets, the distinct panes of the leaves and of that set together."""
        if (key := tuple(leaves)) not in self._united:
            self._united[key] = np.unique(self._ids([leaf.all_panes() for leaf in leaves]))
        shared, counts = self._united[key], np.zeros(max(sets, default=0) + 1, np.intp)
        for panes, owners, _ in pieces:
            rows = np.flatnonzero(np.isin(owners, sets))
            if len(shared):
                ids = self._ids([panes.take(rows)])
                rows = rows[shared[shared.searchsorted(ids) % len(shared)] != ids]
            counts += np.bincount(owners[rows], minlength=len(counts))
        found: list[int] = (counts[sets] + len(shared)).tolist()
        return found

    def release(self, node: Node) -> None:
        self._names.pop(node, None)
        self._sets.pop(node, None)
        self._indexes.pop(node, None)

    def _names_in(self, node: Node) -> set[str]:
        source = node.slice.run if node.slice else node
        if source not in self._names:
            panes = source.panes
            names = panes.names.tolist() if isinstance(panes, Panes) else (p.name for p in panes)
            self._names[source] = set(names)
        return self._names[source]

    def _count_outside(self, node: Node, others: Sequence[Sequence[Pane]]) -> int:
        source, first, last = node.slice or (node, 0, node.size)
        if source not in self._indexes:
            ids = self._ids([source.panes])
            order = ids.argsort(kind="stable")
            self._indexes[source] = ids[order], order
        ids, order = self._indexes[source]
        wanted = np.sort(self._ids(others), kind="stable")
        wanted = wanted[np.append(True, wanted[1:] != wanted[:-1])]
        at = ids.searchsorted(wanted) % len(ids)
        return int(
            np.count_nonzero((ids[at] != wanted) | (order[at] < first) | (order[at] >= last))
        )

    def _ids(self, parts: Sequence[Sequence[Pane]]) -> Ids:
        """A number for each pane, which rises with its period."""
        few = Panes.of([pane for part in parts if not isinstance(part, Panes) for pane in part])
        panes = Panes.concatenate([few, *(part for part in parts if isinstance(part, Panes))])
        ids = (panes.periods - 2 * EARLIEST).astype(np.uint64) << _SET_BITS
        for at in range(0, len(ids), _NAMES_AT_ONCE):
            self._check()
            names = panes.names[at : at + _NAMES_AT_ONCE].tolist()
            ids[at : at + len(names)] |= np.fromiter(
                map(self._numbers.__getitem__, names), np.uint64
            )
        return ids
