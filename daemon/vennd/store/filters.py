"""Which events can change a pane, judged by a copy of its thresholds and registers.

An event can enter a sample if it is below either of the pane's thresholds. Any other can only raise
a register. Thresholds only fall and registers only rise, so a copy that is stale or missing lets
more events through and changes no result.
"""

import math
from typing import NamedTuple

import numpy as np

from vennd.sketch import NO_ENTRIES, Entries, Sampling, Sketch, Threshold, registers
from vennd.sketch.sightings import NOT_KEPT, ONE_EACH
from vennd.sketch.sorting import Indices, Words
from vennd.store.slots import Slots

# Copied thresholds are widened by this factor, as two ways to compute a rank may round apart.
_SLACK = 1 + 1e-12
# The pool's first two rows are shared. Every hash raises a register of the first, which is for
# panes whose registers are not in the pool. None raises the second, for panes that have none.
_UNKNOWN, _NO_REGISTERS, _SHARED_ROWS = 0, 1, 2


class _Thresholds(NamedTuple):
    weighted: Threshold
    plain: Threshold | None


class Filters:
    """The filter of each slot's pane. The copies of registers take at most `capacity` bytes.

    They are the rows of one array, so that one NumPy call tests the events of many panes. When it
    is full, the row that was given out longest ago is taken for the next pane.
    """

    def __init__(self, sampling: Sampling, capacity: int) -> None:
        self._sampling, self._bits = sampling, sampling.register_bits
        self._thresholds: dict[int, _Thresholds] = {}  # of full panes only
        # These three are indexed by slot. The plain threshold is a rank at weight 1.
        self._weighted, self._plain = np.empty(0), np.empty(0)
        self._rows = np.empty(0, np.intp)
        self._pool = np.zeros((_SHARED_ROWS, 2**self._bits), np.uint8)
        self._pool[_NO_REGISTERS] = registers.GREATEST
        self._most_rows = capacity >> self._bits
        self._owners: list[int] = []  # the slot of each row after the shared ones
        self._next_evicted = 0

    @property
    def nbytes(self) -> int:
        return len(self._owners) << self._bits

    def make_room(self, slots: int) -> None:
        """Makes sure that this many slots have a filter. A new one lets every event through."""
        if slots > len(self._rows):
            more = max(slots, 2 * len(self._rows)) - len(self._rows)
            self._weighted = np.append(self._weighted, np.full(more, math.inf))
            self._plain = np.append(self._plain, np.full(more, math.inf))
            self._rows = np.append(self._rows, np.full(more, _NO_REGISTERS))

    def sift(self, entries: Entries, slots: Slots, codes: Indices) -> tuple[Indices, Indices]:
        """The rows that may enter a sample, and the other rows that may raise a register.

        Row i is of the pane in `slots[codes[i]]`. The caller must stage both kinds, because the
        copies of the registers are raised here, so that a key that recurs is staged only once.
        """
        if len(slots) == 1:
            codes = codes[:1]
        weighted, plain = self._weighted[slots], self._plain[slots]
        if weight := entries.equal_weight:
            limits = np.maximum(weighted * weight, plain).take(codes)
        else:
            limits = np.maximum(weighted.take(codes) * entries.weights, plain.take(codes))
        passed = self._sampling.rank(entries.hashes, 1.0) <= limits
        sampled, rows = np.flatnonzero(passed), self._rows[slots]
        if len(sampled) == len(entries) or (rows == _NO_REGISTERS).all():
            return sampled, sampled[:0]
        return sampled, self._raise(entries.hashes, (rows << self._bits).take(codes), sampled)

    def update(self, slot: int, sketch: Sketch) -> None:
        """Copies the thresholds and registers of the sketch of this slot's pane."""
        if sketch.exact:
            return
        self._thresholds[slot] = _Thresholds(sketch.threshold, sketch.plain)
        self._weighted[slot] = sketch.threshold.rank * _SLACK
        self._plain[slot] = -1.0 if sketch.plain is None else sketch.plain.rank * _SLACK
        if sketch.registers is None:
            self._rows[slot] = _NO_REGISTERS
            return
        if self._rows[slot] < _SHARED_ROWS:
            self._rows[slot] = self._free_row(slot)
        if self._rows[slot] != _UNKNOWN:
            # A pane that began at a smaller k has fewer registers, and each stands for several.
            row = self._pool[self._rows[slot]].reshape(len(sketch.registers), -1)
            row[:] = sketch.registers[:, None]

    def empty_sketch(self, slot: int) -> Sketch | None:
        """A sketch with no keys and no registers, under the slot's thresholds if it has any."""
        if not (known := self._thresholds.get(slot)):
            return None
        sightings = NOT_KEPT if known.plain is None else ONE_EACH
        return Sketch(self._sampling, NO_ENTRIES, known.weighted, False, known.plain, sightings)

    def _raise(self, hashes: Words, starts: Indices, skipped: Indices) -> Indices:
        """Raises the registers of the pool rows at these offsets. Returns which hashes did."""
        cells, values = registers.locate(hashes, self._bits)
        cells += starts
        pool = self._pool.reshape(-1)
        values[skipped] = 0
        raised = np.flatnonzero(values > pool.take(cells))
        copied = raised[cells[raised] >> self._bits != _UNKNOWN]
        pool[cells[copied]] = values[copied]
        return raised

    def _free_row(self, slot: int) -> int:
        if len(self._owners) < self._most_rows:
            self._owners.append(slot)
            if _SHARED_ROWS + len(self._owners) > len(self._pool):
                rows = _SHARED_ROWS + min(2 * len(self._owners), self._most_rows)
                self._pool.resize((rows, 2**self._bits), refcheck=False)  # No view outlives a call.
            return _SHARED_ROWS + len(self._owners) - 1
        if not self._owners:
            return _UNKNOWN
        index, self._next_evicted = self._next_evicted, (self._next_evicted + 1) % len(self._owners)
        if self._rows[self._owners[index]] == _SHARED_ROWS + index:
            self._rows[self._owners[index]] = _UNKNOWN
        self._owners[index] = slot
        return _SHARED_ROWS + index
