"""What is still to be merged into some panes, and merging it.

`Additions` are in any order, as the stage or the journal gives them. A `Run` is the same sorted by
pane, so that it can be cut into parts, to be merged or written to the journal one at a time.
Merging either twice changes nothing.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, chain, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from vennd.grid import Pane
from vennd.sketch import Entries, Sampling, Sketch, merge_groups, registers
from vennd.sketch.sorting import Indices, order_by_group
from vennd.store.stage.filters import RAISE_MASK, SLOT_SHIFT, RaisedRow, Raises, with_raises
from vennd.store.stage.slots import Slots

RAISE_BYTES = 4  # in the journal

# This much is merged at once, which fits the CPU's cache and takes about ten milliseconds.
_GROUP_ROWS = 2**17
_GROUP_PANES = 1024
_FLOOD = 6  # A pane's new events are a flood if there are over this many times k.
_LONG_STRETCH = 16  # rows of one pane, one after another


class Chunk(NamedTuple):
    """Events, with the number of each one's pane."""

    slots: Slots
    entries: Entries


class Merged(NamedTuple):
    """A pane's sketch after merging."""

    pane: Pane
    after: Sketch


class Additions(NamedTuple):
    """Each part names its pane by a number, which is an index in some list of panes."""

    chunks: Sequence[Chunk] = ()
    raises: Sequence[Raises] = ()
    rows: Sequence[tuple[int, RaisedRow]] = ()
    sketches: Sequence[tuple[int, Sketch]] = ()

    def __bool__(self) -> bool:
        return any(self)

    @classmethod
    def join(cls, parts: Sequence["Additions"]) -> "Additions":
        """The parts together. They must number their panes alike."""
        return cls(*([*chain(*lists)] for lists in zip(cls(), *parts, strict=True)))

    def renumbered(self, numbers: Slots) -> "Additions":
        """With pane n as `numbers[n]`, and without the panes for which that is negative."""
        chunks, raises = [], []
        for slots, entries in self.chunks:
            found = numbers.take(slots)
            if len(kept := np.flatnonzero(found >= 0)) == len(found):
                chunks.append(Chunk(found, entries))
            elif len(kept):
                chunks.append(Chunk(found.take(kept), entries.take(kept)))
        for words in self.raises:
            moved = numbers.take(words >> SLOT_SHIFT).astype(np.int64)
            moved <<= SLOT_SHIFT
            moved |= words & RAISE_MASK
            raises.append(moved if moved.min(initial=0) >= 0 else moved[moved >= 0])
        return Additions(
            chunks,
            [*filter(len, raises)],
            [(int(numbers[slot]), row) for slot, row in self.rows if numbers[slot] >= 0],
            [(int(numbers[slot]), each) for slot, each in self.sketches if numbers[slot] >= 0],
        )

    def with_rows_as_raises(self, chosen: NDArray[np.bool_]) -> "Additions":
        """The same, but with no raised rows for the panes that are true in `chosen`."""
        raises = (row.as_raises(slot) for slot, row in self.rows if chosen[slot])
        rows = [(slot, row) for slot, row in self.rows if not chosen[slot]]
        return self._replace(raises=[*self.raises, *filter(len, raises)], rows=rows)

    def sizes(self, count: int) -> NDArray[np.int64]:
        """Roughly the bytes that each of `count` panes has here: at least 1 if it has anything."""
        sizes = np.zeros(count, np.int64)
        parts = [(slots, entries.nbytes // len(entries)) for slots, entries in self.chunks]
        raises = ((each >> SLOT_SHIFT, RAISE_BYTES) for each in self.raises)
        for slots, size in chain(parts, raises):
            _tally(sizes, slots, size)
        for slot, row in self.rows:
            sizes[slot] += 1 + RAISE_BYTES * np.count_nonzero(row.after > row.before)
        for slot, _ in self.sketches:
            sizes[slot] += 1
        return sizes


@dataclass(frozen=True, slots=True, eq=False)
class Run:
    """Pane i has the rows `order[edges[i] : edges[i + 1]]` of `entries`.

    `order` is None if the rows are in that order already. `raises` are sorted.
    """

    panes: Sequence[Pane]
    edges: Indices
    entries: Entries
    order: Indices | None
    raises: Raises
    rows: Mapping[int, Sequence[RaisedRow]]
    sketches: Mapping[int, Sequence[Sketch]]

    @classmethod
    def of(cls, panes: Sequence[Pane], additions: Additions) -> "Run":
        slots, entries = join_chunks(additions.chunks)
        edges = np.zeros(len(panes) + 1, np.intp)
        _tally(edges[1:], slots, 1)
        np.cumsum(edges, out=edges)
        order = order_by_code(slots, len(panes)) if (slots[1:] < slots[:-1]).any() else None
        raises = join_raises(additions.raises)
        raises.sort()
        rows, sketches = defaultdict(list), defaultdict(list)
        for slot, row in additions.rows:
            rows[slot].append(row)
        for slot, sketch in additions.sketches:
            sketches[slot].append(sketch)
        return cls(panes, edges, entries, order, raises, rows, sketches)

    @property
    def raise_edges(self) -> Indices:
        """As `edges`, for `raises`."""
        return self.raises.searchsorted(np.arange(len(self.edges)) << SLOT_SHIFT)

    def additions(self) -> Additions:
        slots = np.repeat(np.arange(len(self.panes), dtype=np.int32), np.diff(self.edges))
        return Additions(
            [Chunk(slots, self._entries(0, len(self.panes)))] if len(slots) else [],
            [self.raises],
            [(slot, row) for slot, rows in self.rows.items() for row in rows],
            [(slot, each) for slot, sketches in self.sketches.items() for each in sketches],
        )

    def part(self, start: int, stop: int) -> "Run":
        """The run of `panes[start:stop]`, with its rows in order."""
        first, last = self.raises.searchsorted([start << SLOT_SHIFT, stop << SLOT_SHIFT])
        return Run(
            self.panes[start:stop],
            self.edges[start : stop + 1] - self.edges[start],
            self._entries(start, stop),
            None,
            self.raises[first:last] - (start << SLOT_SHIFT),
            _between(self.rows, start, stop),
            _between(self.sketches, start, stop),
        )

    def merge(
        self, sampling: Sampling, load: Callable[[Pane], Sketch | None]
    ) -> Iterator[list[Merged]]:
        """Merges each pane that has something here with the sketch that `load` returns for it.

        Yields a group of panes at a time, which bounds memory and the time of each step.
        """
        edges, raise_edges = self.edges.tolist(), self.raise_edges.tolist()
        stop = 0
        while (start := stop) < len(self.panes):
            panes: list[Pane] = []
            inputs, counts = [], []
            rows = 0
            while stop < len(self.panes) and rows < _GROUP_ROWS and len(panes) < _GROUP_PANES:
                slot, stop = stop, stop + 1
                count, first, last = edges[stop] - edges[slot], raise_edges[slot], raise_edges[stop]
                if not (count or first < last or slot in self.rows or slot in self.sketches):
                    continue
                panes.append(self.panes[slot])
                inputs.append([*self.sketches.get(slot, ())])
                if (base := load(panes[-1])) is not None:
                    raised = with_raises(base, self.raises[first:last], self.rows.get(slot, ()))
                    inputs[-1].insert(0, raised)
                counts.append(count)
                rows += count + sum(sketch.rows for sketch in inputs[-1])
            if panes:
                after = _merge_many(sampling, inputs, self._entries(start, stop), counts)
                yield list(map(Merged, panes, after))

    def _entries(self, start: int, stop: int) -> Entries:
        rows = slice(self.edges[start], self.edges[stop])
        return self.entries.take(rows if self.order is None else self.order[rows])


def _merge_many(
    sampling: Sampling, inputs: Sequence[Sequence[Sketch]], events: Entries, counts: Sequence[int]
) -> list[Sketch]:
    """`merge_groups`, for events that are in order of group, with `counts` in each.

    Of a flood of equal weights, only the least hashes are sorted. If more than k of those are
    distinct, the others are past both thresholds, and can only raise registers.
    """
    floods, kept, sizes = {}, np.ones(len(events), np.bool_), [*counts]
    if events.equal_weight and max(counts) > _FLOOD * sampling.k:
        for group, (start, stop) in enumerate(pairwise(accumulate(counts, initial=0))):
            if len(hashes := events.hashes[start:stop]) > _FLOOD * sampling.k:
                least = hashes <= np.uint64(int(hashes.max()) // len(hashes) * 2 * sampling.k)
                if np.count_nonzero(np.diff(np.sort(hashes[least]))) >= sampling.k:
                    floods[group], kept[start:stop] = hashes, least
                    sizes[group] = int(np.count_nonzero(least))
    events = events.take(np.flatnonzero(kept)) if floods else events
    after = merge_groups(sampling, inputs, events, np.repeat(np.arange(len(sizes)), sizes))
    for group, hashes in floods.items():
        if (found := after[group].registers) is not None:
            raised = registers.unite([found], [hashes], sampling.register_bits)
            after[group] = replace(after[group], registers=raised)
    return after


def _tally(totals: NDArray[np.int64], slots: NDArray[np.integer[Any]], size: int) -> None:
    """Adds `size` to the total of each row's slot."""
    changes = slots[1:] != slots[:-1]
    if np.count_nonzero(changes) < len(slots) // _LONG_STRETCH:  # `bincount` is slowest at these
        lasts = np.append(np.flatnonzero(changes), len(slots) - 1)
        np.add.at(totals, slots.take(lasts), np.diff(lasts, prepend=-1) * size)
    elif len(slots) < len(totals) // 8:
        np.add.at(totals, slots, size)
    else:
        totals += np.bincount(slots, minlength=len(totals)) * size


def cuts(sizes: NDArray[np.integer[Any]], most: int) -> Iterator[tuple[int, int]]:
    """Cuts a list of things into ranges of about `most` in size. A larger thing stands alone."""
    ends = np.cumsum(sizes)
    large = np.flatnonzero(sizes > most)
    steps = np.flatnonzero(np.diff((ends - sizes) // most)) + 1
    return pairwise(np.unique(np.concatenate([[0, len(sizes)], steps, large])).tolist())


def order_by_code(codes: Slots | Indices, count: int) -> Indices:
    """The rows in order of their codes, which are below `count`."""
    # The second pass of a radix sort is slow once the rows outgrow the processor's cache.
    if count >= 2**16 or (count >= 2**8 and len(codes) > 2**16):
        return order_by_group(codes)
    return codes.astype(np.min_scalar_type(count)).argsort(kind="stable")  # a radix sort


def join_raises(parts: Sequence[Raises]) -> Raises:
    return np.concatenate([np.empty(0, np.int64), *parts])


def join_chunks(chunks: Sequence[Chunk]) -> Chunk:
    slots = np.concatenate([np.empty(0, np.int32), *(chunk.slots for chunk in chunks)])
    return Chunk(slots, Entries.concatenate([chunk.entries for chunk in chunks]))


def _between(found: Mapping[int, Any], start: int, stop: int) -> dict[int, Any]:
    slots = range(start, stop) if found else ()
    return {slot - start: found[slot] for slot in slots if slot in found}
