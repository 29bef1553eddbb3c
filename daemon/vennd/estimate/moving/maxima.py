"""For each key, the greatest of its values in a queue of blocks.

A maximum cannot be undone, so this is the queue of two stacks. Each key has one maximum over the
older blocks and one over the newer. A block that enters raises the newer one. When a block must
leave and there are no older ones, the newer become the older: their maximum is made again from
the last block backwards, and each block notes what it overwrote. To leave, it puts that back.

The keys are kept in a few sorted runs, each much longer than the next. New keys start a
run, so that adding them does not copy all the others. Searching every run for a key that is in
none is slow, so a Bloom filter turns most such keys away.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from vennd.estimate.membership.candidates import Flags, Floats, Hashes, Indices
from vennd.estimate.moving.bloom import BloomFilter

_GROWTH = 1.5  # a run is merged into the one before unless that is this many times as long


class Keyed(NamedTuple):
    """Keys in order of hash, with columns of values. Values are positive, and 0 is none."""

    hashes: Hashes
    columns: list[Floats]

    def take(self, rows: Indices) -> "Keyed":
        return Keyed(self.hashes.take(rows), [column.take(rows) for column in self.columns])


_Place: TypeAlias = tuple[Keyed, Indices, Indices]


class MovingMaxima:
    """If it `only_grows`, no block may leave, and it needs half the memory.

    A run's columns are the newer maxima, and then the older ones. `enter` and `leave` return
    the first column of their block's keys as it was before, and as it is after.
    """

    def __init__(self, *, only_grows: bool, width: int = 1) -> None:
        self._stacks, self.width = 1 if only_grows else 2, width
        self._runs: list[Keyed] = []
        self._filter = BloomFilter(0)  # of the keys in the runs
        self._newer: list[Keyed] = []
        self._overwritten: deque[Keyed] = deque()
        self._last_search: tuple[Hashes, list[_Place]] | None = None  # until the runs change

    @property
    def entries(self) -> int:
        return sum(len(each.hashes) for each in (*self._runs, *self._newer, *self._overwritten))

    def enter(self, block: Keyed) -> tuple[Floats, Floats]:
        before = np.zeros(len(block.hashes))
        unknown = np.ones(len(block.hashes), np.bool_)
        for run, rows, own in self._found(block.hashes):
            before[own], unknown[own] = self._greatest(run, rows, 0), False
            for held, column in zip(run.columns, block.columns, strict=False):
                held[rows] = np.maximum(held.take(rows), column.take(own))
        if unknown.any():
            run = block.take(unknown.nonzero()[0])
            run.columns.extend(np.zeros(((self._stacks - 1) * self.width, len(run.hashes))))
            self._runs.append(run)
            self._last_search = None
            if self._keys_in_runs() > self._filter.capacity:
                self._renew_filter()
            else:
                self._filter.add(run.hashes)
            while len(self._runs) > 1 and self._is_crowded():
                self._runs[-2:] = [_merged(self._runs[-2:])]
        if self._stacks == 2:
            self._newer.append(block)
        return before, np.maximum(before, block.columns[0])

    def leave(self) -> tuple[Floats, Floats]:
        """Takes away the block that entered first."""
        if not self._overwritten:
            self._turn_over()
        block = self._overwritten.popleft()
        before, after = np.empty((2, len(block.hashes)))
        for run, rows, own in self._found(block.hashes):
            before[own] = self._greatest(run, rows, 0)
            for held, column in zip(run.columns[self.width :], block.columns, strict=True):
                held[rows] = column.take(own)
            after[own] = self._greatest(run, rows, 0)
        return before, after

    def widen(self, more: Callable[[Floats], list[Floats]]) -> None:
        """Gives every key further columns, which are made from its only one."""
        for each in (*self._runs, *self._newer, *self._overwritten):
            each.columns[:] = [made for first in each.columns for made in (first, *more(first))]
        self.width += len(more(np.empty(0)))

    def all(self) -> Keyed:
        """The keys that are in any block."""
        if len(self._runs) > 1:
            self._runs, self._last_search = [_merged(self._runs)], None
        return self._present([(run, np.arange(len(run.hashes))) for run in self._runs])

    def among(self, hashes: Hashes) -> Keyed:
        """Those of these keys that are in any block."""
        return self._present([(run, rows) for run, rows, _ in self._found(hashes)])

    def holds(self, hashes: Hashes) -> Flags:
        held = np.zeros(len(hashes), np.bool_)
        for run, rows, own in self._found(hashes):
            held[own] = self._greatest(run, rows, 0) > 0
        return held

    def _present(self, parts: list[tuple[Keyed, Indices]]) -> Keyed:
        found = []
        for run, rows in parts:
            columns = [self._greatest(run, rows, number) for number in range(self.width)]
            keys = Keyed(run.hashes.take(rows), columns)
            found.append(keys if columns[0].all() else keys.take((columns[0] > 0).nonzero()[0]))
        if not found:
            return Keyed(np.empty(0, np.uint64), [np.empty(0)] * self.width)
        return _merged(found) if len(found) > 1 else found[0]

    def _greatest(self, run: Keyed, rows: Indices, number: int) -> Floats:
        values = run.columns[number].take(rows)
        if self._stacks == 2:
            np.maximum(values, run.columns[self.width + number].take(rows), out=values)
        return values

    def _found(self, hashes: Hashes) -> list[_Place]:
        """For each run, the rows in it of those keys that it has, and their own rows.

        The last search is remembered, since a pane is often looked up just before it enters.
        """
        if self._last_search and np.array_equal(self._last_search[0], hashes):
            return self._last_search[1]
        places: list[_Place] = []
        self._last_search = hashes, places
        own = self._filter.passing(hashes)
        hashes = hashes.take(own)
        for run in self._runs:
            rows = run.hashes.searchsorted(hashes)
            held = run.hashes.take(rows, mode="clip") == hashes
            if len(found := held.nonzero()[0]):
                places.append((run, rows.take(found), own.take(found)))
                rest = (~held).nonzero()[0]
                own, hashes = own.take(rest), hashes.take(rest)
        return places

    def _keys_in_runs(self) -> int:
        return sum(len(run.hashes) for run in self._runs)

    def _renew_filter(self) -> None:
        self._filter = BloomFilter(2 * self._keys_in_runs())
        for run in self._runs:
            self._filter.add(run.hashes)

    def _is_crowded(self) -> bool:
        return len(self._runs[-2].hashes) < _GROWTH * len(self._runs[-1].hashes)

    def _turn_over(self) -> None:
        hashes = self.all().hashes  # without the keys that have left
        older = np.zeros((self.width, len(hashes)))
        for block in reversed(self._newer):
            rows = hashes.searchsorted(block.hashes)
            self._overwritten.appendleft(Keyed(block.hashes, [held.take(rows) for held in older]))
            for held, old, new in zip(older, self._overwritten[0][1], block.columns, strict=True):
                held[rows] = np.maximum(old, new)
        self._runs = [Keyed(hashes, [*np.zeros_like(older), *older])] if len(hashes) else []
        self._newer, self._last_search = [], None
        self._renew_filter()


def _merged(runs: list[Keyed]) -> Keyed:
    """One run with the keys of several, which have none in common."""
    hashes = np.concatenate([run.hashes for run in runs])
    columns = [np.concatenate(parts) for parts in zip(*(run.columns for run in runs), strict=True)]
    return Keyed(hashes, columns).take(hashes.argsort(kind="stable"))  # which merges sorted runs
