"""Which events can change a pane, judged by a copy of its thresholds and registers.

An event can enter a sample if it is below either of the pane's thresholds. Any other can only raise
a register. Thresholds only fall and registers only rise, so a copy that is stale or missing lets
more events through and changes no result.

While many events come for few panes, they only raise the copies of those panes' registers, and each
backlog takes its own copy of those. Otherwise that would slow every query or checkpoint. An event
that may raise a register then becomes a *raise*, which is one word: from the top, the slot of its
pane, the register's index and the new value. Sorting raises thus groups them by pane.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from vennd.sketch import NO_ENTRIES, Entries, Sampling, Sketch, Threshold, registers
from vennd.sketch.registers import Registers
from vennd.sketch.sightings import NOT_KEPT, ONE_EACH
from vennd.sketch.sorting import Indices
from vennd.store.stage.slots import Slots

Raises: TypeAlias = NDArray[np.int64]
_Cells: TypeAlias = NDArray[np.unsignedinteger[Any]]  # indexes in the flattened pool

_VALUE_BITS = 6
SLOT_SHIFT = registers.MOST_BITS + _VALUE_BITS
RAISE_MASK = 2**SLOT_SHIFT - 1  # leaves the register's index and the value

_BLOCK = 2**14  # the working arrays of this many events stay in the processor's cache
# Copied thresholds are widened by this factor, as two ways to compute a rank may round apart.
_SLACK = 1 + 1e-12
# The pool's first two rows are shared. Every hash raises a register of the first, which is for
# panes whose registers are not in the pool. None raises the second, for panes that have none.
_UNKNOWN, _NO_REGISTERS, _SHARED_ROWS = 0, 1, 2
# At most one row in this many is raised in place, because each view must copy all of those.
_IN_PLACE_SHARE = 4
# Copying a row pays if the stage takes at least one event for each this many of its registers.
_REGISTERS_AN_EVENT = 8
# Decoding a batch pushes the pool out of the processor's cache. So rows are raised in place only
# once this many events or blocks of them wait, or when the rows are read.
_MOST_WAITING_EVENTS, _MOST_WAITING_BLOCKS = 2**19, 256
_WAITING_BYTES = 5  # an index in the pool and a value
_CACHE_LINE = 64


class _Thresholds(NamedTuple):
    weighted: Threshold
    plain: Threshold | None


class RaisedRow(NamedTuple):
    """A copy of a pane's registers, before and after events raised it in place."""

    before: Registers
    after: Registers

    def as_raises(self, slot: int) -> Raises:
        cells = np.flatnonzero(self.after > self.before)
        shift = SLOT_SHIFT - (len(self.after).bit_length() - 1)
        return slot << SLOT_SHIFT | cells << shift | self.after.take(cells)


def with_raises(sketch: Sketch, raises: Raises, rows: Sequence[RaisedRow]) -> Sketch:
    """The sketch with its registers, if it has any, raised by its pane's raises and pool rows."""
    if sketch.registers is None or not (rows or len(raises)):
        return sketch
    raised = sketch.registers.copy()
    for row in rows:
        np.maximum(raised, registers.fold(row.after, len(raised)), out=raised)
    # An index is written as if there were the most registers, so it serves for any number.
    cells = raises >> SLOT_SHIFT - (len(raised).bit_length() - 1) & len(raised) - 1
    np.maximum.at(raised, cells, raises.astype(np.uint8) & 2**_VALUE_BITS - 1)
    return replace(sketch, registers=raised)


class Filters:
    """The filter of each slot's pane. The copies of registers take at most `capacity` bytes.

    They are the rows of one array, so that one NumPy call tests the events of many panes. When it
    is full, the row that was given out longest ago is taken for the next pane, unless it has been
    raised in place and so holds the only trace of some events.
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
        self._raised: dict[int, int] = {}  # the row of each slot that was raised in place
        self._before: dict[int, Registers] = {}  # by slot, each of those rows as it was till then
        self._copies: Sequence[tuple[int, RaisedRow]] | None = None  # of them, until they change
        self._waiting: list[tuple[_Cells, Registers]] = []
        self._events = self._earlier_events = 0  # sifted in this stage, and in the one before
        self._waiting_events, self._most_waiting = 0, min(_MOST_WAITING_EVENTS, capacity // 64)

    @property
    def nbytes(self) -> int:
        return (len(self._owners) << self._bits) + self._waiting_events * _WAITING_BYTES

    @property
    def raised_bytes(self) -> int:
        return 2 * len(self._raised) << self._bits

    def raised_rows(self) -> Sequence[tuple[int, RaisedRow]]:
        """With its slot, a copy of each row that was raised in place since `clear_raised`."""
        if self._copies is None:
            self._raise_waiting()
            self._copies = [
                (slot, RaisedRow(self._before[slot], self._pool[row].copy()))
                for slot, row in self._raised.items()
            ]
        return self._copies

    def clear_raised(self) -> None:
        self._raised, self._before, self._copies = {}, {}, None
        self._events, self._earlier_events = 0, self._events

    def make_room(self, slots: int) -> None:
        """Makes sure that this many slots have a filter. A new one lets every event through."""
        if slots > len(self._rows):
            more = max(slots, 2 * len(self._rows)) - len(self._rows)
            self._weighted = np.append(self._weighted, np.full(more, math.inf))
            self._plain = np.append(self._plain, np.full(more, math.inf))
            self._rows = np.append(self._rows, np.full(more, _NO_REGISTERS))

    def sift(self, entries: Entries, slots: Slots, codes: Indices) -> tuple[Indices, Raises]:
        """The rows that may enter a sample, and the raises that the other rows may make.

        Row i is of the pane in `slots[codes[i]]`. The caller must stage both, and `raised_rows`
        too, because the copies of the registers are raised here, so that a key that recurs is
        staged only once.
        """
        self._events += len(entries)
        weighted, plain = self._weighted[slots], self._plain[slots]
        if weight := entries.equal_weight:
            chances = self._sampling.chance(1.0, np.maximum(weighted * weight, plain))
            limits = (chances * (2.0**63 * _SLACK)).astype(np.uint64)
            passed = entries.hashes <= (limits if len(slots) == 1 else limits.take(codes))
        else:
            ranks = np.maximum(weighted.take(codes) * entries.weights, plain.take(codes))
            passed = self._sampling.rank(entries.hashes, 1.0) <= ranks
        sampled, rows = np.flatnonzero(passed), self._rows[slots]
        if len(sampled) == len(entries) or (rows == _NO_REGISTERS).all():
            return sampled, np.empty(0, np.int64)

        if self._claim_in_place(slots, rows):
            self._waiting += [located[1:] for located in self._locate(entries, rows, codes)]
            self._waiting_events += len(entries)
            if (
                self._waiting_events >= self._most_waiting
                or len(self._waiting) >= _MOST_WAITING_BLOCKS
            ):
                self._raise_waiting()
            return sampled, np.empty(0, np.int64)

        pool, found = self._pool.reshape(-1), []
        self._prefetch(len(entries))
        # Adding this to a shifted index in the pool puts the pane's slot in place of its row.
        shift = SLOT_SHIFT - self._bits
        to_slot = (slots - rows).astype(np.int64) << SLOT_SHIFT
        for block, narrow, values in self._locate(entries, rows, codes):
            cells = narrow.astype(np.intp)
            raised = np.flatnonzero((values > pool.take(cells, mode="clip")) & ~passed[block])
            cells, values = cells.take(raised), values.take(raised)
            pool[cells] = values * (cells >> self._bits != _UNKNOWN)
            found.append((cells << shift | values) + to_slot.take(codes[block].take(raised)))
        return sampled, np.concatenate(found)

    def update(self, slot: int, sketch: Sketch) -> None:
        """Copies the thresholds and registers of the sketch of this slot's pane."""
        if sketch.exact:
            return
        self._thresholds[slot] = _Thresholds(sketch.threshold, sketch.plain)
        self._weighted[slot] = sketch.threshold.rank * _SLACK
        self._plain[slot] = 0.0 if sketch.plain is None else sketch.plain.rank * _SLACK
        if sketch.registers is None:
            self._rows[slot] = _NO_REGISTERS
            if self._raised.pop(slot, None):
                self._raise_waiting()  # before its row can pass to another pane
            return
        if self._rows[slot] < _SHARED_ROWS:
            self._rows[slot] = self._free_row(slot)
        if self._rows[slot] != _UNKNOWN:
            # A pane that began at a smaller k has fewer registers, and each stands for several.
            row = self._pool[self._rows[slot]].reshape(len(sketch.registers), -1)
            if slot in self._raised:  # by events that came after those in the sketch
                np.maximum(row, sketch.registers[:, None], out=row)
            else:
                row[:] = sketch.registers[:, None]

    def empty_sketch(self, slot: int) -> Sketch | None:
        """A sketch with no keys and no registers, under the slot's thresholds if it has any."""
        if not (known := self._thresholds.get(slot)):
            return None
        sightings = NOT_KEPT if known.plain is None else ONE_EACH
        return Sketch(self._sampling, NO_ENTRIES, known.weighted, False, known.plain, sightings)

    def _claim_in_place(self, slots: Slots, rows: Indices) -> bool:
        """Marks the rows of these slots as raised in place, unless that would not pay."""
        own, most = rows >= _SHARED_ROWS, self._most_rows // _IN_PLACE_SHARE
        most = min(
            most, max(self._events, self._earlier_events) * _REGISTERS_AN_EVENT >> self._bits
        )
        if np.count_nonzero(own) > most or (rows == _UNKNOWN).any():
            return False
        raised = self._raised | dict(zip(slots[own].tolist(), rows[own].tolist(), strict=True))
        if len(raised) > most:
            return False
        for slot in raised.keys() - self._raised.keys():
            self._before[slot] = self._pool[raised[slot]].copy()
        self._raised, self._copies = raised, None
        return True

    def _raise_waiting(self) -> None:
        self._prefetch(self._waiting_events)
        for cells, values in self._waiting:
            np.maximum.at(self._pool.reshape(-1), cells.astype(np.intp), values)
        self._waiting, self._waiting_events = [], 0

    def _prefetch(self, events: int) -> None:
        """Reads the pool in order, if that loads the cache faster than so many misses would."""
        if events * _CACHE_LINE >= len(self._owners) << self._bits:
            self._pool[: _SHARED_ROWS + len(self._owners)].max()

    def _locate(
        self, entries: Entries, rows: Indices, codes: Indices
    ) -> Iterator[tuple[slice, _Cells, Registers]]:
        """Each block of the events, with their cells and their values."""
        starts: _Cells = (rows << self._bits).astype(np.min_scalar_type(self._pool.size - 1))
        for start in range(0, len(entries), _BLOCK):
            block = slice(start, start + _BLOCK)
            cells, values = registers.locate(entries.hashes[block], self._bits)
            yield block, cells + (starts if len(starts) == 1 else starts.take(codes[block])), values

    def _free_row(self, slot: int) -> int:
        if len(self._owners) < self._most_rows:
            self._owners.append(slot)
            if _SHARED_ROWS + len(self._owners) > len(self._pool):
                rows = _SHARED_ROWS + min(2 * len(self._owners), self._most_rows)
                self._pool.resize((rows, 2**self._bits), refcheck=False)  # No view outlives a call.
            return _SHARED_ROWS + len(self._owners) - 1
        if not self._owners:
            return _UNKNOWN
        index = self._next_evicted
        while self._raised.get(self._owners[index]) == _SHARED_ROWS + index:
            index = (index + 1) % len(self._owners)
        self._next_evicted = (index + 1) % len(self._owners)
        if self._rows[self._owners[index]] == _SHARED_ROWS + index:
            self._rows[self._owners[index]] = _UNKNOWN
        self._owners[index] = slot
        return _SHARED_ROWS + index
