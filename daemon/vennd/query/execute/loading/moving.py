"""The union of a window that moves forward, in which each row builds on the one before."""

from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise

from vennd.estimate import Expression, Folded, Leaf, Union
from vennd.estimate.moving.terms import MovedTerms, MovingTerms
from vennd.estimate.moving.union import Moved, MovingKeys
from vennd.query.plan.nodes import Run, Slice


class MovingUnion:
    """Gives the union for each step of a run, in order. `empty` is a union of nothing.

    This is the queue of two stacks. The window is an older block of panes followed by a newer one.
    For the older block, the union of each suffix that a step will start at is made ahead of time,
    from the last pane backwards. For the newer block, one union grows as panes enter. When the
    window's start leaves the older block, the newer one takes its place. So each pane is united
    twice, however many steps it stays for. A window whose start never moves needs only the growing
    union.
    """

    def __init__(self, run: Run, empty: Folded) -> None:
        self._run, self._empty = run, empty
        self._suffixes: dict[int, Expression] = {}  # of the older block, by their first pane
        self._suffix_entries = 0
        self._start = 0  # the first pane of the newer block
        self._leaves: list[Leaf] = []  # of the newer block, unless the run keeps its start
        self._leaf_entries = 0
        self._newer = empty

    @property
    def entries(self) -> int:
        """The most that it holds until its next step."""
        return self._suffix_entries + self._leaf_entries + self._newer.entries

    def step(self, step: Slice, entering: Iterable[Leaf], room: int) -> Expression:
        """The union of a step's panes, given those that the step before did not have.

        `room` is the number of entries that it may hold.
        """
        if self._run.keeps_start:
            self._newer = self._newer.extended(entering)
            return self._newer
        if step.first > self._start:
            self._turn_over(step.first, room // 2)
        fresh = list(entering)
        self._leaves += fresh
        self._leaf_entries += sum(leaf.sketch.rows for leaf in fresh)
        self._newer = self._newer.extended(fresh)
        for passed in [start for start in self._suffixes if start < step.first]:
            del self._suffixes[passed]
        older = self._suffixes.get(step.first)
        return self._newer if older is None else Union([older, self._newer])

    def _turn_over(self, first: int, room: int) -> None:
        """Make the newer block the older one, as far back as the pane `first`."""
        leaves, offset, end = self._leaves, self._start, self._start + len(self._leaves)
        self._start, self._leaves, self._newer = max(first, end), [], self._empty
        self._suffixes, self._suffix_entries, self._leaf_entries = {}, 0, 0
        starts = self._run.starts
        wanted = sorted(set(starts[bisect_left(starts, first) : bisect_left(starts, end)]))
        union, folded_from = self._empty, end
        for start in reversed(wanted):
            more = leaves[start - offset : folded_from - offset]
            if self._suffix_entries + union.entries < room:
                union, folded_from = union.extended(more), start
                self._suffixes[start] = union
                self._suffix_entries += union.entries
            else:  # with no room to hold more unions, each step unites these panes for itself
                self._suffixes[start] = Union([*more, union])
        self._suffix_entries += sum(
            leaf.sketch.rows for leaf in leaves[first - offset : folded_from - offset]
        )


class KeyWindow:
    """As `MovingUnion`, for a window of which only the keys' weights and some `terms` are read.

    A step then costs as much as the panes that enter and leave, however large the union is.
    """

    def __init__(self, run: Run, keys: MovingKeys, terms: MovingTerms | None) -> None:
        self._run, self._keys, self._terms = run, keys, terms
        self._queues: list[MovingKeys | MovingTerms] = [keys, terms] if terms else [keys]
        self._firsts: deque[int] = deque()  # the first pane of each block that may leave
        self._last = 0

    @property
    def entries(self) -> int:
        return sum(queue.entries for queue in self._queues)

    def step(
        self, step: Slice, leaves: Callable[[int, int], Iterable[Leaf]], room: int
    ) -> Moved | None:
        """The union of a step's panes, which is good until the next step.

        `leaves` reads the run's panes from one index up to another. The result is None if it
        would hold over `room` entries, or a pane cannot give terms. It is then of no more use.
        """
        while self._firsts and self._firsts[0] < step.first:
            self._firsts.popleft()
            for queue in self._queues:
                queue.leave()
        # The entering panes are cut wherever a later step will start.
        starts, first = self._run.starts, max(step.first, self._last)
        cuts = starts[bisect_right(starts, first) : bisect_left(starts, step.last)]
        for start, end in pairwise(sorted({first, *cuts, step.last})):
            for batch in _batches(leaves(start, end)):
                if self._terms and any(a.sketch.format == 1 or a.sketch.imported for a in batch):
                    return None
                block = Union(batch)
                for queue in self._queues:
                    queue.enter(block)
                if self.entries > room:
                    return None
                if not self._run.keeps_start:
                    self._firsts.append(start)
        self._last, union = step.last, self._keys.union()
        return MovedTerms(self._terms, union) if self._terms else union


def _batches(leaves: Iterable[Leaf]) -> Iterator[list[Leaf]]:
    """As many leaves at a time as a fold takes."""
    batch, rows = [], 0
    for leaf in leaves:
        batch.append(leaf)
        rows += leaf.sketch.rows
        if rows >= Folded.BATCH:
            yield batch
            batch, rows = [], 0
    if batch:
        yield batch
