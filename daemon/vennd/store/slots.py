"""A small number, its slot, for each pane lately seen; and its threshold's rank by slot.

Dicts are the record. With thousands of sets, asking them for each name of each batch would
cost as much as decoding it, so a column of panes is first looked up in NumPy: a pane's hash
picks a cell that holds a guess at its slot, and the guess is checked against that slot's pane.
"""

import math
from collections import defaultdict
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vennd.grid import Pane
from vennd.sketch import Keys, hash_keys

Slots = NDArray[np.int32]

NO_SLOT = 0  # has a threshold that nothing passes

_FEW = 256  # panes, for which the dicts are quicker
_CELLS_A_SLOT = 8  # so that at most about one pane in sixteen has lost its cell to another
_SCATTER = 0x9E3779B1


class SlotTable:
    def __init__(self) -> None:
        self.panes = [Pane("", 0)]
        self.ranks = np.array([-1.0])
        self._slots: defaultdict[int, dict[str, int]] = defaultdict(dict)
        self._cells = np.zeros(_CELLS_A_SLOT, np.int32)
        self._names = np.zeros(1, "S1")  # by slot, once it is in a cell
        self._periods = np.zeros(1, np.int64)

    def add(self, pane: Pane) -> int:
        slot = len(self.panes)
        if slot == len(self.ranks):
            self.ranks = np.concatenate([self.ranks, np.full(slot, math.inf)])
        self.panes.append(pane)
        self._slots[pane.period][pane.name] = slot
        return slot

    def find(self, pane: Pane) -> int:
        slots = self._slots.get(pane.period)
        return slots.get(pane.name, NO_SLOT) if slots else NO_SLOT

    def find_all(self, names: Keys, periods: NDArray[np.int64]) -> Slots:
        """`find` for a column of UTF-8 names and one of periods."""
        if len(names) < _FEW or names.dtype.kind != "S":
            return self._ask(names, periods)
        self._make_room(names.dtype)
        cells = hash_keys(names, 0).view(np.int64) + (periods * _SCATTER >> 24)
        cells &= len(self._cells) - 1
        slots = self._cells.take(cells)
        wrong = (self._names.take(slots) != names) | (self._periods.take(slots) != periods)
        rows = np.flatnonzero(wrong)
        slots[rows] = self._ask(names[rows], periods[rows])
        rows = rows[slots[rows] != NO_SLOT]
        self._cells[cells[rows]] = found = slots[rows]
        self._names[found], self._periods[found] = names[rows], periods[rows]
        return slots

    def _ask(self, names: Keys, periods: NDArray[np.int64]) -> Slots:
        by_name = map(self._slots.__getitem__, periods.tolist())
        slots = map(dict.get, by_name, map(bytes.decode, names.tolist()), repeat(NO_SLOT))
        return np.fromiter(slots, np.int32, len(names))

    def _make_room(self, name_type: np.dtype[Any]) -> None:
        """Forgets every guess if the slots, or the width of names, have outgrown the arrays."""
        size = len(self.ranks)
        if size > len(self._names) or name_type.itemsize > self._names.itemsize:
            self._cells = np.zeros(size * _CELLS_A_SLOT, np.int32)
            self._names = np.zeros(size, np.result_type(name_type, self._names))
            self._periods = np.zeros(size, np.int64)
