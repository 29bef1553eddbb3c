"""For each key, the greatest of its values in a queue of blocks.

A maximum cannot be undone, so this is the queue of two stacks. Each key has one maximum over the
older blocks and one over the newer. A block that enters raises the newer one. When a block must
leave and there are no older ones, the newer become the older: their maximum is made again from
the last block backwards, and each block notes what it overwrote. To leave, it puts that back.

A block's keys are looked up only as it enters. From then on it holds their numbers.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vennd.estimate.membership.candidates import Flags, Floats, Hashes, Indices
from vennd.estimate.moving.index import KeyIndex, Numbered


class Keyed(NamedTuple):
    """Keys in order of hash, with columns of values. Values are positive, and 0 is none."""

    hashes: Hashes
    columns: list[Floats]


class _Block(NamedTuple):
    numbers: Indices
    columns: list[Floats]


class MovingMaxima:
    """If it `only_grows`, no block may leave, and it needs half the memory.

    `enter` and `leave` return the first column of their block's keys as it was before, and as it
    is after.
    """

    def __init__(self, *, only_grows: bool, width: int = 1) -> None:
        self._index, self._only_grows = KeyIndex(), only_grows
        # The maxima of each column by key number, with room for further keys.
        self._newer: list[Floats] = [np.zeros(1) for _ in range(width)]
        self._older: list[Floats] = [] if only_grows else [np.zeros(1) for _ in range(width)]
        self._entered: list[_Block] = []  # the newer blocks
        self._overwritten: deque[_Block] = deque()  # by each of the older blocks
        self._queued = 0  # the keys of all those blocks

    @property
    def width(self) -> int:
        return len(self._newer)

    @property
    def entries(self) -> int:
        return self._index.size + self._queued

    def enter(self, block: Keyed) -> tuple[Floats, Floats]:
        numbers = self._index.add(block.hashes)
        if (size := self._index.size) >= len(self._newer[0]):
            for stack in (self._newer, self._older):
                stack[:] = [_extended(held, 2 * size) for held in stack]
        before = self._greatest(numbers, 0)
        for held, column in zip(self._newer, block.columns, strict=True):
            held[numbers] = np.maximum(held.take(numbers), column)
        if not self._only_grows:
            self._entered.append(_Block(numbers, block.columns))
            self._queued += len(numbers)
        return before, np.maximum(before, block.columns[0])

    def leave(self) -> tuple[Floats, Floats]:
        """Takes away the block that entered first."""
        if not self._overwritten:
            self._turn_over()
        numbers, columns = self._overwritten.popleft()
        self._queued -= len(numbers)
        newer = self._newer[0].take(numbers)
        before = np.maximum(newer, self._older[0].take(numbers))
        for held, column in zip(self._older, columns, strict=True):
            held[numbers] = column
        return before, np.maximum(newer, columns[0])

    def widen(self, more: Callable[[Floats], list[Floats]]) -> None:
        """Gives every key further columns, which are made from its only one."""
        blocks = (block.columns for block in (*self._entered, *self._overwritten))
        for columns in (self._newer, self._older, *blocks):
            columns += [made for first in columns for made in more(first)]

    def all(self) -> Keyed:
        """The keys that are in any block."""
        return self._present(self._index.all())

    def among(self, hashes: Hashes) -> Keyed:
        """Those of these keys that are in any block."""
        return self._present(Numbered(hashes, self._index.find(hashes)))

    def holds(self, hashes: Hashes) -> Flags:
        return self._greatest(self._index.find(hashes), 0) > 0

    def outside(self, hashes: Hashes, end: int) -> Floats:
        """The first column of the keys other than these whose hashes are below `end`, or 0."""
        values = self._newer[0][: self._index.size + 1]
        values = np.maximum(values, self._older[0][: len(values)]) if self._older else values.copy()
        values[self._index.find(hashes)] = values[self._index.beyond(end)] = 0
        return values

    def _present(self, keys: Numbered) -> Keyed:
        first = self._greatest(keys.numbers, 0)
        if not first.all():
            rows = (first > 0).nonzero()[0]
            keys, first = keys.take(rows), first.take(rows)
        others = [self._greatest(keys.numbers, column) for column in range(1, self.width)]
        return Keyed(keys.hashes, [first, *others])

    def _greatest(self, numbers: Indices, column: int) -> Floats:
        values = self._newer[column].take(numbers)
        if self._older:
            np.maximum(values, self._older[column].take(numbers), out=values)
        return values

    def _turn_over(self) -> None:
        """Also drops the keys that have left."""
        renumbered = self._index.keep(self._newer[0][: self._index.size + 1] > 0)
        for stack in (self._newer, self._older):
            stack[:] = [np.zeros(2 * self._index.size + 1) for _ in stack]
        for block in reversed(self._entered):
            numbers = renumbered.take(block.numbers)
            overwritten = [held.take(numbers) for held in self._older]
            for held, old, new in zip(self._older, overwritten, block.columns, strict=True):
                held[numbers] = np.maximum(old, new)
            self._overwritten.appendleft(_Block(numbers, overwritten))
        self._entered = []


def _extended(values: Floats, size: int) -> Floats:
    extended = np.zeros(size)
    extended[: len(values)] = values
    return extended
