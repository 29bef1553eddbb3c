"""Estimates what valid events will cost the store, and splits a costly message into steps.

A message's size says little about its cost. An event is copied into each set that it names, a value
that is sent once for all events is stored in each of their panes, and every pane has a fixed cost
of its own.

Every `ingest` waits for a checkpoint, and a checkpoint writes all that was added before it. So a
message that touches 600,000 panes, if added at once, would make every other sender wait for a
minute. Merging is commutative, so its events may be added in any order and in any groups. They are
grouped by pane, so that most panes are still written only once.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vennd.events.batch import Batch
from vennd.events.columns import GOLDEN_RATIO, Array, Indexes, Mask, broadcast
from vennd.events.validate.validator import CheckedTable
from vennd.grid import DAY, EARLIEST, Grid
from vennd.sketch import AttrValue, hash_keys

EXPANSION = 8  # how many times limits.message_size a message may come to in the store
ROW_BYTES = 20  # a staged row's pane, hash and weight
_TIME_BYTES = 4
PANE_BYTES = 128  # a pane's header, and its entries in the store's indexes
_FEW_SETS = 64  # within the default limits, this many copies of an event stay below 16 MiB
_DAY_SHIFT = np.uint64(40)

# The unit of work is merging and writing one small pane, which takes about 0.1 ms.
STEP = 2048  # the most work in one step of a message that is split
UNCUT = 12_000  # a message of up to this much work is not split
# Each of these amounts takes about one unit of work.
_BYTES_A_PANE = 4096
_VALUES_A_PANE = 16  # distinct values of attributes, which a merge sorts in Python
_EDGES_A_PANE = 200  # period starts that the grid computes, for each distinct day

Batches = list[tuple[Batch, int]]  # each with its number of events


@dataclass
class _AttributeSize:
    rows: int = 0  # the number of rows that have a value
    text: int = 0  # bytes of the value of every row
    distinct_text: int = 0  # bytes of each distinct value once


class Cost:
    """The cost of the valid events of some tables. A row is one event in one set."""

    def __init__(self, parts: Sequence[CheckedTable], grid: Grid, now: float) -> None:
        self._span, self._anchor = grid.span, grid.floor(now)
        self._parts = [(part, *part.valid_memberships()) for part in parts]
        self._parts = [each for each in self._parts if len(each[1])]
        self.rows = sum(len(sets) for _, sets, _ in self._parts)
        cells = [cell for part, _, _ in self._parts for cell in part.cells]
        # The distinct values of attributes, counted afresh in each table.
        self.values = sum(len(cell.attribute.values) for cell in cells)

    def exceeds(self, limit: int) -> bool:
        """Whether the events take more bytes than this. Cheap upper bounds are tried first."""
        return self._plainly_most() > limit and self.most_bytes > limit and self.nbytes > limit

    def _plainly_most(self) -> int:
        """The bytes if each row had a pane of its own and the longest of all values."""
        row = ROW_BYTES + _TIME_BYTES + PANE_BYTES
        for part, _, _ in self._parts:
            row += _widest(part.memberships.names) + (
                0 if part.keys is None else _widest(part.keys)
            )
            for name, _, attribute in part.cells:
                row += 1 + _text_size(name) + max(map(_text_size, attribute.values), default=0)
        return self.rows * row

    @cached_property
    def _attributes(self) -> dict[str, _AttributeSize]:
        sizes: defaultdict[str, _AttributeSize] = defaultdict(_AttributeSize)
        for part, _, events in self._parts:
            _measure(part, events, sizes)
        return sizes

    @cached_property
    def most_panes(self) -> int:
        """An upper bound on the number of panes touched, computed without sorting."""
        most = 0
        for part, sets, events in self._parts:
            one_time = part.seconds.strides == (0,)
            seconds = part.seconds[:1] if one_time else _at(part.seconds, events)
            periods = self._period(int(seconds.max())) - self._period(int(seconds.min())) + 1
            most += min(len(sets), len(part.memberships.names) * periods)
        return most

    @cached_property
    def most_bytes(self) -> int:
        """An upper bound on `nbytes`, computed without sorting."""
        names = (_sizes(part.memberships.names).max() for part, _, _ in self._parts)
        name_bytes = self.most_panes * int(max(names, default=0))
        return self._bytes(self.most_panes, name_bytes) + self._key_bytes(padded=True)

    @cached_property
    def nbytes(self) -> int:
        """An estimate of the bytes that the events take once each is in all of its panes."""
        if not self.rows:
            return 0
        order = np.argsort(self.panes)
        firsts = order[_changes(self.panes[order])]
        sizes = [_sizes(part.memberships.names)[sets] for part, sets, _ in self._parts]
        name_bytes = int(np.concatenate(sizes)[firsts].sum())
        return self._bytes(len(firsts), name_bytes) + self._key_bytes(padded=False)

    @cached_property
    def panes(self) -> NDArray[np.uint64]:
        """An identifier for each row's pane: its day in the high bits, then 40 bits of a hash.

        Daylight saving is ignored, so a pane may occasionally count as two.
        """
        panes, done = np.empty(self.rows, np.uint64), 0
        for part, sets, events in self._parts:
            periods = self._period(_at(part.seconds, events))
            day = (periods * self._span + self._anchor - EARLIEST) // DAY + 1
            names = hash_keys(part.memberships.names, 0)[sets]
            mixed = (names + periods.astype(np.uint64) * GOLDEN_RATIO) >> (
                np.uint64(64) - _DAY_SHIFT
            )
            panes[done : done + len(sets)] = day.astype(np.uint64) << _DAY_SHIFT | mixed
            done += len(sets)
        return panes

    def _period(self, seconds: Any) -> Any:
        return (seconds - self._anchor) // self._span

    def _key_bytes(self, *, padded: bool) -> int:
        """With `padded`, a fixed-width column counts its full width, which is quicker."""
        total = 0
        for part, sets, events in self._parts:
            if part.keys is None:
                continue
            if padded and part.keys.dtype.kind != "O":
                total += len(sets) * part.keys.itemsize
            else:
                total += int(_at(_sizes(part.keys), events).sum())
        return total

    def _bytes(self, panes: int, name_bytes: int) -> int:
        """The stored size of everything except the keys."""
        # Each row has a code for every attribute, including those that only other rows use.
        total = self.rows * (ROW_BYTES + len(self._attributes))
        if any(part.times is not None for part, _, _ in self._parts):
            total += self.rows * _TIME_BYTES
        total += panes * PANE_BYTES + name_bytes
        for name, size in self._attributes.items():  # a pane holds a name, or a value, once
            total += min(size.rows, panes) * _text_size(name)
            total += min(size.text, panes * size.distinct_text)
        return total


def _measure(part: CheckedTable, events: Indexes | None, sizes: dict[str, _AttributeSize]) -> None:
    """Adds a table's attributes to the totals. `events` gives the event of each row."""
    copies = None  # the number of rows of each event
    if events is not None and part.cells:
        copies = np.bincount(events, minlength=len(part.hashes))
    for name, rows, attribute in part.cells:
        weights = None if copies is None else _at(copies, rows)
        uses = np.bincount(attribute.codes, weights, len(attribute.values) + 1)[1:]
        text = np.fromiter(map(_text_size, attribute.values), np.int64, len(uses))
        size = sizes[name]
        size.rows += int(uses.sum())
        size.text += int((uses * text).sum())
        size.distinct_text += int(text[uses > 0].sum())


def reject_oversized_events(part: CheckedTable, most: int) -> None:
    """Rejects each event whose copies, one in each of its sets, take more than `most` bytes.

    An event is stored whole or not at all, so its work cannot be cut into steps.
    """
    events = part.memberships.rows
    if events is None:
        return
    copies = np.bincount(events, minlength=len(part.hashes))
    if copies.max() <= _FEW_SETS:
        return
    sizes = np.zeros(len(copies), np.int64)
    if part.keys is not None:
        sizes += _sizes(part.keys)
    for name, rows, attribute in part.cells:
        name_size = _text_size(name)
        by_code = np.array([0, *(name_size + _text_size(value) for value in attribute.values)])
        sizes[slice(None) if rows is None else rows] += by_code[attribute.codes]
    part.faults.add(
        "too_large",
        np.flatnonzero((copies > _FEW_SETS) & (sizes * copies > most)),
        lambda row: (
            f"{sizes[row]:,} bytes in each of {copies[row]:,} sets are more than "
            f"limits.message_size ({most:,}); send it as several events with fewer sets"
        ),
    )


def _changes(values: Array) -> NDArray[np.bool_]:
    """Which values differ from the one before. The first does."""
    changed = np.ones(len(values), np.bool_)
    np.not_equal(values[1:], values[:-1], out=changed[1:])
    return changed


def _at(values: Array, rows: Indexes | None) -> Array:
    return values if rows is None else values[rows]


def _sizes(column: Array) -> Array:
    """The bytes of each key or name."""
    if column.dtype.kind == "O":
        return np.fromiter(map(len, column), np.int32, len(column))
    if column.itemsize <= 8:
        return broadcast(np.array([column.itemsize], np.int32), len(column))
    return np.strings.str_len(column).astype(np.int32)


def _widest(column: Array) -> int:
    return max(map(len, column), default=0) if column.dtype.kind == "O" else column.itemsize


def _text_size(value: AttrValue) -> int:
    if not isinstance(value, str):
        return 0
    return len(value) if value.isascii() else len(value.encode())


def cut(batches: Batches, cost: Cost, grid: Grid) -> Iterator[Batches]:
    """Splits batches into one or more steps. An event stays in one step with all of its sets.

    `cost` must describe the batches' rows, in order. No reference to it is kept, so the tables
    behind it can be freed while the steps are stored.
    """
    values = cost.values / _VALUES_A_PANE
    day = DAY / grid.span / _EDGES_A_PANE
    if cost.most_panes * (1 + day) + cost.most_bytes / _BYTES_A_PANE + values <= UNCUT:
        return iter([batches])
    row = (cost.nbytes / _BYTES_A_PANE + values) / max(cost.rows, 1)
    work = partial(_work, per_day=day, per_row=row)
    if not cost.rows or work(cost.panes) <= UNCUT:
        return iter([batches])
    return _steps([batch for batch, _ in batches], cost.panes, work)


def _work(panes: NDArray[np.uint64], per_day: float, per_row: float) -> float:
    """The work of storing rows in these panes: 1 for each pane, plus that of days and rows."""
    ordered = np.sort(panes)
    distinct = ordered[_changes(ordered)]
    day_count = int(np.count_nonzero(_changes(distinct >> _DAY_SHIFT)))
    return len(distinct) + day_count * per_day + len(panes) * per_row


def _steps(batches: list[Batch], panes: Array, work: Callable[[Array], float]) -> Iterator[Batches]:
    """Orders the events by pane, then halves them until each group is at most `STEP` of work."""
    starts = ~np.concatenate([batch.continuations() for batch in batches])
    order = np.argsort(_home_panes(panes, starts), kind="stable")
    edges = np.cumsum([0, *map(len, batches)])
    pending = [order]
    while pending:
        rows = pending.pop()
        if work(panes[rows]) > STEP and (middle := _middle_event(starts[rows])):
            pending += [rows[middle:], rows[:middle]]
            continue
        groups = np.split(rows := np.sort(rows), np.searchsorted(rows, edges[1:-1]))
        yield [
            (_take(batch, group - first), int(np.count_nonzero(starts[group])))
            for batch, group, first in zip(batches, groups, edges, strict=False)
            if len(group)
        ]


def _home_panes(panes: NDArray[np.uint64], starts: Mask) -> NDArray[np.uint64]:
    """For each row, the pane with the fewest rows among those of its event.

    Events that feed a set of their own and one called "all" are thus grouped by their own.
    """
    if starts.all():
        return panes
    distinct, counts = np.unique(panes, return_counts=True)
    ranks = np.searchsorted(distinct, panes)
    ranks |= counts[ranks] << 32
    firsts = np.flatnonzero(starts)
    homes = np.minimum.reduceat(ranks, firsts) & (2**32 - 1)
    return np.repeat(distinct[homes], np.diff(firsts, append=len(panes)))


def _middle_event(starts: Mask) -> int:
    """The first row of the middle event, which is 0 if there is only one event."""
    firsts = np.flatnonzero(starts)
    return int(firsts[len(firsts) // 2])


def _take(batch: Batch, rows: Indexes) -> Batch:
    """These rows, with only the set names that they use, because the store looks up every name."""
    used, sets = np.unique(batch.sets[rows], return_inverse=True)
    continues = None if batch.continues is None else batch.continues[rows]
    return Batch(batch.names[used], sets, batch.seconds[rows], batch.entries.take(rows), continues)
