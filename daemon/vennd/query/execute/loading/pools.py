"""Reading the panes of a large union: the small exact ones in bulk, as pools, and others singly."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from vennd.estimate import Leaf, Needs, Pool
from vennd.grid import DAY, Panes
from vennd.query.context import Context
from vennd.query.execute import times
from vennd.query.syntax.ast import fields_read
from vennd.query.view import BulkView
from vennd.sketch import Details, Entries, Stack, decode_stacks

Integers = NDArray[np.int64]

# Panes are read this many at a time, which bounds the memory and the time between checks.
BLOCK = 8192
_FEWEST_PANES = 8  # for a block to repay the fixed cost of reading it in bulk
_LONGEST_BLOCK = 45 * DAY  # A pool's times are milliseconds from its start, in 32 bits.


class PoolReader:
    def __init__(self, context: Context, needs: Needs) -> None:
        self._view, self._check = context.view, context.check
        self._clock = {f.kind: f for f in fields_read(context.query) if f.of_time}.values()
        self.reads_hours = any(field.kind == "hour" for field in self._clock)
        self.details: Details | None = None
        if needs.attrs or needs.keys or needs.times or needs.each_sighting:
            timed = needs.times or needs.each_sighting or bool(self._clock)
            every = needs.every_attribute or needs.each_sighting
            self.details = Details(needs.keys, timed, None if every else needs.attrs)

    def leaves(self, panes: Panes) -> Iterator[Leaf]:
        """Leaves whose union is that of these panes, which are in order of period.

        Each is labelled with its pane, or a pool with the first of its panes.
        """
        return (leaf for leaf, _, _ in self.numbered(panes))

    def numbered(self, panes: Panes) -> Iterator[tuple[Leaf, Integers, Integers]]:
        """Each of `leaves`, with the index of each of its panes, and how many entries each has."""
        for first, block in self._blocks(panes):
            single = np.ones(len(block), np.bool_)
            for stack in self._stacks(block):
                if self.reads_hours and times.lacks_times(stack.sketch):
                    continue  # so that a refusal can name the pane
                single[stack.numbers] = False
                yield self._pool(stack, block), first + stack.numbers, stack.sizes
            rest = np.flatnonzero(single)
            for index, leaf in zip(
                (first + rest)[:, None], self.singly(block.take(rest)), strict=True
            ):
                yield leaf, index, np.array([len(leaf.sketch)])

    def _stacks(self, block: Panes) -> Iterator[Stack]:
        self._check()
        if len(block) >= _FEWEST_PANES and isinstance(view := self._view, BulkView):
            encoded = view.small_panes(block, details=bool(self.details))
            in_order = encoded.take(encoded.numbers.argsort(kind="stable"))
            yield from decode_stacks(in_order, view.sampling, self.details)

    def _blocks(self, panes: Panes) -> Iterator[tuple[int, Panes]]:
        """The clock is read for one period at a time."""
        at, timed = 0, self.details and self.details.times
        while at < len(panes):
            end = at + BLOCK
            if timed:
                last = panes.periods[at] + (0 if self._clock else _LONGEST_BLOCK)
                end = min(end, int(panes.periods.searchsorted(last, "right")))
            yield at, panes[at:end]
            at = end

    def _pool(self, stack: Stack, block: Panes) -> Pool:
        first, sketch = block[int(stack.numbers[0])], stack.sketch
        if self._clock:
            sketch = times.with_clock(sketch, first.period, self._view.grid, self._clock)
        elif sketch.entries.times is not None and block.periods[-1] > first.period:
            delays = ((block.periods[stack.numbers] - first.period) * 1000).repeat(stack.sizes)
            others = _delayed(sketch.sightings.others, delays[sketch.sightings.owners])
            sightings = replace(sketch.sightings, others=others)
            sketch = replace(sketch, entries=_delayed(sketch.entries, delays), sightings=sightings)
        return Pool(stack._replace(sketch=sketch), first, first.period * 1000)

    def singly(self, panes: Panes) -> Iterator[Leaf]:
        """A leaf for each pane, in order."""
        listed, grid = list(panes), self._view.grid
        sketches = self._view.sketches(listed, details=bool(self.details)) if listed else ()
        for pane, sketch in zip(listed, sketches, strict=True):
            self._check()
            if self._clock:
                sketch = times.with_clock(sketch, pane.period, grid, self._clock)
            yield Leaf(sketch, pane, pane.period * 1000)


def _delayed(rows: Entries, delays: Integers) -> Entries:
    if rows.times is None:
        return rows
    return replace(rows, times=np.where(rows.times > 0, rows.times + delays, 0).astype(np.uint32))
