"""The stage: the events that passed their pane's filter.

Most events change neither a sample nor a register, and end here at the cost of a few NumPy
operations a batch (see `filters`). An event that may enter a sample is kept whole, and one that may
only raise a register takes one word at most. Both are merged later, many panes at a time.

Nothing here knows where panes are kept, and nothing locks: one thread at a time uses a
`Stage`, while a `Backlog` can be read by any.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from vennd.events.batch import Batch
from vennd.events.columns import broadcast
from vennd.grid import Grid, Pane
from vennd.sketch import Sampling, Sketch
from vennd.sketch.sorting import Indices
from vennd.store.stage.filters import SLOT_SHIFT, Filters
from vennd.store.stage.runs import (
    Additions,
    Chunk,
    Merged,
    Run,
    join_chunks,
    join_raises,
    order_by_code,
)
from vennd.store.stage.slots import NO_SLOT, Slots, SlotTable

# Estimates of the memory that Python takes for each of these.
_SLOT_BYTES = 320
_SKETCH_BYTES = 1024
_LONG_KEY_BYTES = 128
# Concatenate small chunks once there are this many. Queries scan every staged chunk, and each
# costs a NumPy call.
_SMALL_CHUNKS = 32
_SMALL_CHUNK_ROWS = 4096
_MIN_COMPACTION_ROWS = 2**16
# If a batch has this many rows for each pane, they are grouped by pane while they are in the
# processor's cache, so that compaction reads them in sequence.
_SHORTEST_GROUP = 8

_Part = TypeVar("_Part")


class _Parts(Generic[_Part]):
    """A growing list of chunks or of arrays of raises, in which small ones are concatenated."""

    def __init__(self, join: Callable[[Sequence[_Part]], _Part]) -> None:
        self.rows = self._small_rows = 0
        self._join = join
        self._large: list[_Part] = []
        self._small: list[_Part] = []

    def tolist(self) -> list[_Part]:
        return [*self._large, *self._small]

    def append(self, part: _Part, rows: int) -> None:
        self.rows += rows
        if rows >= _SMALL_CHUNK_ROWS:
            self._large.append(part)
            return
        self._small.append(part)
        self._small_rows += rows
        if len(self._small) >= _SMALL_CHUNKS:
            self._small = [self._join(self._small)]
            if self._small_rows >= _SMALL_CHUNK_ROWS:
                self._large.append(self._small.pop())
                self._small_rows = 0


@dataclass(frozen=True, slots=True, eq=False)
class Backlog:
    """What was staged at one moment. Merging it twice changes nothing."""

    sampling: Sampling
    nbytes: int
    _table: SlotTable
    _filters: Filters
    _new_slots: range
    _additions: Additions  # by slot
    _removed: frozenset[Pane] = frozenset()

    def __bool__(self) -> bool:
        return bool(self._additions)

    def new_panes(self) -> list[Pane]:
        """The panes that got their slots in this backlog. Its others were in an earlier one."""
        panes = self._table.panes[self._new_slots.start : self._new_slots.stop]
        return [pane for pane in panes if pane not in self._removed] if self._removed else panes

    def panes(self) -> list[Pane]:
        """The panes that have something staged."""
        touched, staged = np.zeros(self._new_slots.stop, np.bool_), self._additions
        for chunk in staged.chunks:
            touched[chunk.slots] = True
        for raises in staged.raises:
            touched[raises >> SLOT_SHIFT] = True
        touched[[slot for slot, _ in (*staged.rows, *staged.sketches)]] = True
        return list(map(self._table.panes.__getitem__, np.flatnonzero(touched).tolist()))

    def contents(self) -> tuple[Sequence[Pane], Additions]:
        """All that it has, and the panes that its numbers stand for. Some may have nothing."""
        return self._table.panes[: self._new_slots.stop], self._additions

    def additions_to(self, panes: Sequence[Pane]) -> Additions:
        """What it has for these panes, numbered as they are."""
        slots = np.fromiter(map(self._table.find, panes), np.intp, len(panes))
        here = np.flatnonzero((slots != NO_SLOT) & (slots < self._new_slots.stop))
        if not len(here):
            return Additions()
        numbers = np.full(self._new_slots.stop, -1, np.int32)
        numbers[slots[here]] = here
        return self._additions.renumbered(numbers)

    def without(self, panes: Collection[Pane]) -> "Backlog":
        """This backlog, less all that it has for these panes."""
        known = self._table.panes[: self._new_slots.stop]
        removed = frozenset(filter(panes.__contains__, known))
        if not removed:
            return self
        numbers = [-1 if pane in removed else slot for slot, pane in enumerate(known)]
        kept = self._additions.renumbered(np.array(numbers, np.int32))
        return replace(self, _additions=kept, _removed=self._removed | removed)

    def stand_in(self, pane: Pane) -> Sketch | None:
        """What `load` must return for a pane whose sketch is lost, in the compacting thread.

        It is empty, but has the thresholds by which the pane's events were filtered. Without them,
        the events that passed would be taken for all that there were. It has no registers, because
        the hashes that the lost ones already covered were not staged.
        """
        slot = self._table.find(pane)
        if pane in self._removed or slot >= self._new_slots.stop:
            return None
        return self._filters.empty_sketch(slot)

    def compact(self, load: Callable[[Pane], Sketch | None]) -> Iterator[list[Merged]]:
        """Merges each pane that has something staged, as `Run.merge` does."""
        panes = self.panes()
        return Run.of(panes, self.additions_to(panes)).merge(self.sampling, load)


class Stage:
    """Holds events until they are taken as a `Backlog`, in about `capacity` bytes.

    Its filters' copies of registers take up to `filter_capacity` bytes more.
    `on_set` is called with the set's name whenever a pane gets a new slot.
    """

    def __init__(
        self,
        sampling: Sampling,
        grid: Grid,
        capacity: int,
        filter_capacity: int,
        on_set: Callable[[str], None] = lambda name: None,
    ) -> None:
        self._sampling, self._grid, self._capacity, self._on_set = sampling, grid, capacity, on_set
        self._filter_capacity = filter_capacity
        self._table, self._filters = SlotTable(), Filters(sampling, filter_capacity)
        self._held = np.empty(0, np.int64)  # by slot, the sightings of its pane when last merged
        # By slot, whether its pane has had events in this stage.
        self._touched = np.empty(0, np.bool_)
        self._worthwhile_rows = 0  # It only rises until `take`, so it is seldom worked out.
        self._clear()

    @property
    def filter_bytes(self) -> int:
        return self._filters.nbytes

    @property
    def nbytes(self) -> int:
        """The memory that the staged events will take once they are joined into one table."""
        row = 20 + self._key_bytes + self._time_bytes + 2 * len(self._attribute_names)
        raised = self._raises.rows * 8 + self._filters.raised_bytes
        return self._events.rows * row + raised + self._other_bytes

    @property
    def needs_compaction(self) -> bool:
        """Whether to compact now: it is full, or fresher thresholds would repay the work.

        Merging reads every sighting that its panes hold, and rewrites their registers, so it
        waits for twice as many new ones. A pane counts as at least k.
        """
        if self._events.rows >= self._worthwhile_rows:
            held = int(self._held[self._touched].sum())
            self._worthwhile_rows = max(_MIN_COMPACTION_ROWS, 2 * held)
        return self._events.rows >= self._worthwhile_rows or self.nbytes >= self._capacity

    def add(self, batch: Batch) -> None:
        """Stages the events that may change a sketch."""
        if not len(batch):
            return
        slots, periods, codes = self._slots(batch)
        self._make_room()
        self._touched[slots] = True
        sampled, raises = self._filters.sift(batch.entries, slots, codes)
        if len(sampled):
            if 1 < len(slots) < len(sampled) // _SHORTEST_GROUP:
                sampled = sampled.take(order_by_code(codes.take(sampled), len(slots)))
            found = codes.take(sampled)
            timed = bool(self._sampling.sightings)  # Otherwise no time may reach the journal.
            times = _times_in_panes(batch, sampled, periods, found) if timed else None
            entries = replace(batch.entries, times=None).take(sampled)
            self._keep(Chunk(slots.take(found), replace(entries, times=times)))
        if len(raises):
            self._raises.append(raises, len(raises))

    def add_sketch(self, pane: Pane, sketch: Sketch) -> None:
        """Stages a sketch of part of a pane."""
        self._sketches.append((self._table.find(pane) or self._new_slot(pane), sketch))
        self._other_bytes += sketch.nbytes + _SKETCH_BYTES

    def peek(self) -> Backlog:
        """Returns all staged events, and keeps them staged."""
        new_slots = range(self._first_new, len(self._table.panes))
        rows = self._filters.raised_rows()
        staged = Additions(self._events.tolist(), self._raises.tolist(), rows, [*self._sketches])
        return Backlog(self._sampling, self.nbytes, self._table, self._filters, new_slots, staged)

    def take(self, *, forget: bool = False) -> Backlog:
        """Removes and returns all staged events.

        Pass `forget=True` before deleting panes. Otherwise a deleted pane's cached threshold
        would filter out events for its replacement.
        """
        backlog = self.peek()
        if forget or len(self._table.panes) * _SLOT_BYTES > self._capacity:
            self._table, self._filters = SlotTable(), Filters(self._sampling, self._filter_capacity)
            self._held = np.empty(0, np.int64)
        self._clear()
        return backlog

    def tighten(self, group: Iterable[Merged]) -> None:
        """Gives the filters the thresholds and registers that merging produced."""
        self._make_room()
        for pane, sketch in group:
            if slot := self._table.find(pane):
                self._filters.update(slot, sketch)
                self._held[slot] = max(sketch.rows, self._sampling.k)

    def _make_room(self) -> None:
        if (slots := len(self._table.panes)) > len(self._held):
            self._held = np.append(self._held, np.full(slots, self._sampling.k))
            self._filters.make_room(len(self._held))
            self._touched = np.append(self._touched, np.zeros(slots, np.bool_))

    def _clear(self) -> None:
        self._events, self._raises = _Parts(join_chunks), _Parts(join_raises)
        self._touched = np.zeros(len(self._held), np.bool_)
        self._worthwhile_rows = _MIN_COMPACTION_ROWS
        self._filters.clear_raised()
        self._sketches: list[tuple[int, Sketch]] = []
        self._attribute_names: set[str] = set()
        self._first_new = len(self._table.panes)
        self._key_bytes = self._time_bytes = self._other_bytes = 0

    def _new_slot(self, pane: Pane) -> int:
        self._on_set(pane.name)
        self._other_bytes += _SLOT_BYTES + len(pane.name)
        return self._table.add(pane)

    def _slots(self, batch: Batch) -> tuple[Slots, NDArray[np.int64], Indices]:
        """The slot and period of each distinct pane of the batch, and each row's index in those."""
        names, codes = batch.names, batch.sets.astype(np.intp, copy=False)
        distinct, period_codes = self._grid.periods(batch.seconds)
        if period_codes is None:
            periods = np.full(len(names), distinct[0])
        else:
            pairs, codes = np.unique(period_codes * len(names) + codes, return_inverse=True)
            names, periods = names[pairs % len(names)], np.take(distinct, pairs // len(names))
        slots = self._table.find_all(names, periods)
        if not slots.all():
            used = np.bincount(codes, minlength=len(names)) > 0
            new = np.flatnonzero(used & (slots == NO_SLOT))
            panes = map(Pane, map(bytes.decode, names[new].tolist()), periods[new].tolist())
            slots[new] = [self._table.find(pane) or self._new_slot(pane) for pane in panes]
        return slots, periods, codes

    def _keep(self, chunk: Chunk) -> None:
        entries = chunk.entries
        self._events.append(chunk, len(entries))
        if entries.times is not None:
            self._time_bytes = entries.times.itemsize
        self._attribute_names.update(entries.attrs)
        long_keys = entries.keys is not None and entries.keys.dtype.kind == "O"
        if entries.keys is not None:
            width = _LONG_KEY_BYTES if long_keys else entries.keys.itemsize
            self._key_bytes = max(self._key_bytes, width)
        if long_keys or entries.attrs:
            self._other_bytes += entries.nbytes


def _times_in_panes(
    batch: Batch, rows: Indices, periods: NDArray[np.int64], codes: Indices
) -> NDArray[np.uint32] | None:
    """The times of these rows, counted from the start of their panes, which is `periods[codes]`."""
    if (times := batch.entries.times) is None:
        return None
    count = len(rows)
    if times.strides == batch.seconds.strides == (0,):
        rows, codes = rows[:1], codes[:1]
    times, past = times[rows], (batch.seconds[rows] - periods.take(codes)).astype(np.uint32)
    times = (times + past * np.uint32(1000)) * (times > 0)
    return times if len(times) == count else broadcast(times, count)
