"""Slots: small integers that stand for recently seen panes, and index their filters.

Python dicts hold the true mapping. With thousands of sets, looking up every name of every batch
in them would cost as much as decoding the batch. So a direct-mapped cache in NumPy is tried
first: a pane's hash picks a cell, the cell holds a slot, and that slot's pane is compared with
the one sought. Only the misses go to the dicts.
"""

from collections import defaultdict
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vennd.grid import Pane
from vennd.sketch import Keys, hash_keys

Slots = NDArray[np.int32]

NO_SLOT = 0

_FEW = 256  # For fewer panes than this, the dicts are quicker than the cache.
_CELLS_A_SLOT = 8  # Then at most about one pane in sixteen has lost its cell to another.
_SCATTER = 0x9E3779B1


class SlotTable:
    def __init__(self) -> None:
        self.panes = [Pane("", 0)]
        self._slots: defaultdict[int, dict[str, int]] = defaultdict(dict)
        self._cells = np.zeros(_CELLS_A_SLOT, np.int32)
        self._names = np.zeros(1, "S1")  # Each cached slot's set name.
        self._periods = np.zeros(1, np.int64)

    def add(self, pane: Pane) -> int:
        slot = len(self.panes)
        self.panes.append(pane)
        self._slots[pane.period][pane.name] = slot
        return slot

    def find(self, pane: Pane) -> int:
        slots = self._slots.get(pane.period)
        return slots.get(pane.name, NO_SLOT) if slots else NO_SLOT

    def find_all(self, names: Keys, periods: NDArray[np.int64]) -> Slots:
        """`find` for a column of UTF-8 names and one of periods."""
        if len(names) < _FEW or names.dtype.kind != "S":
            return self._find_in_dicts(names, periods)
        self._make_room(names.dtype)
        cells = hash_keys(names, 0).view(np.int64) + (periods * _SCATTER >> 24)
        cells &= len(self._cells) - 1
        slots = self._cells.take(cells)
        wrong = (self._names.take(slots) != names) | (self._periods.take(slots) != periods)
        rows = np.flatnonzero(wrong)
        slots[rows] = self._find_in_dicts(names[rows], periods[rows])
        rows = rows[slots[rows] != NO_SLOT]
        self._cells[cells[rows]] = found = slots[rows]
        self._names[found], self._periods[found] = names[rows], periods[rows]
        return slots

    def _find_in_dicts(self, names: Keys, periods: NDArray[np.int64]) -> Slots:
        by_name = map(self._slots.__getitem__, periods.tolist())
        slots = map(dict.get, by_name, map(bytes.decode, names.tolist()), repeat(NO_SLOT))
        return np.fromiter(slots, np.int32, len(names))

    def _make_room(self, name_type: np.dtype[Any]) -> None:
        """Empties the cache if the slots, or the width of names, have outgrown the arrays."""
        size = 2 ** (len(self.panes) - 1).bit_length()
        if size > len(self._names) or name_type.itemsize > self._names.itemsize:
            self._cells = np.zeros(size * _CELLS_A_SLOT, np.int32)
            self._names = np.zeros(size, np.result_type(name_type, self._names))
            self._periods = np.zeros(size, np.int64)
