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

# Panes are read this many at a time, which bounds the memory and the time between checks.
BLOCK = 8192
_FEWEST_PANES = 8  # for a block to repay the fixed cost of reading it in bulk
_LONGEST_BLOCK = 45 * DAY  # A pool's times are milliseconds from its start, in 32 bits.


class PoolReader:
    def __init__(self, context: Context, needs: Needs) -> None:
        self._view, self._check = context.view, context.check
        self._clock = {f.kind: f for f in fields_read(context.query) if f.of_time}.values()
        self._reads_hours = any(field.kind == "hour" for field in self._clock)
        self.details: Details | None = None
        if needs.attrs or needs.keys or needs.times or needs.each_sighting:
            timed = needs.times or needs.each_sighting or bool(self._clock)
            every = needs.every_attribute or needs.each_sighting
            self.details = Details(needs.keys, timed, None if every else needs.attrs)

    def leaves(self, panes: Panes) -> Iterator[Leaf]:
        """Leaves whose union is that of these panes, which are in order of period.

        Each is labelled with its pane, or a pool with the first of its panes.
        """
        for block in self._blocks(panes):
            single = np.ones(len(block), np.bool_)
            if len(block) >= _FEWEST_PANES:
                for stack in self.stacks(block):
                    if self._reads_hours and times.lacks_times(stack.sketch):
                        continue  # so that a refusal can name the pane
                    single[stack.numbers] = False
                    yield self._pool(stack, block)
            yield from self._singly(block.take(single))

    def stacks(self, panes: Panes) -> Iterator[Stack]:
        """Those of at most `BLOCK` panes that can be read in bulk, each numbered by its index."""
        self._check()
        if isinstance(view := self._view, BulkView):
            encoded = view.small_panes(panes, details=bool(self.details))
            yield from decode_stacks(encoded, view.sampling, self.details)

    def _blocks(self, panes: Panes) -> Iterator[Panes]:
        """The clock is read for one period at a time."""
        at, timed = 0, self.details and self.details.times
        while at < len(panes):
            end = at + BLOCK
            if timed:
                last = panes.periods[at] + (0 if self._clock else _LONGEST_BLOCK)
                end = min(end, int(panes.periods.searchsorted(last, "right")))
            yield panes[at:end]
            at = end

    def _pool(self, stack: Stack, block: Panes) -> Pool:
        first, sketch = block[int(stack.numbers.min())], stack.sketch
        if self._clock:
            sketch = times.with_clock(sketch, first.period, self._view.grid, self._clock)
        elif sketch.entries.times is not None and block.periods[-1] > first.period:
            delays = ((block.periods[stack.numbers] - first.period) * 1000).repeat(stack.sizes)
            others = _delayed(sketch.sightings.others, delays[sketch.sightings.owners])
            sightings = replace(sketch.sightings, others=others)
            sketch = replace(sketch, entries=_delayed(sketch.entries, delays), sightings=sightings)
        return Pool(stack._replace(sketch=sketch), first, first.period * 1000)

    def _singly(self, panes: Panes) -> Iterator[Leaf]:
        listed, grid = list(panes), self._view.grid
        sketches = self._view.sketches(listed, details=bool(self.details)) if listed else ()
        for pane, sketch in zip(listed, sketches, strict=True):
            self._check()
            if self._clock:
                sketch = times.with_clock(sketch, pane.period, grid, self._clock)
            yield Leaf(sketch, pane, pane.period * 1000)


def _delayed(rows: Entries, delays: NDArray[np.int64]) -> Entries:
    if rows.times is None:
        return rows
    return replace(rows, times=np.where(rows.times > 0, rows.times + delays, 0).astype(np.uint32))
