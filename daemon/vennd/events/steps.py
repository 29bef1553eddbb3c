"""Cutting a costly message into steps, each of which the store can make durable in a moment.

Every `ingest` waits for a checkpoint, and a checkpoint writes all that was added before it. So
a message that touches 600,000 panes, if added at once, would make every other sender wait for
a minute. Merging is commutative, so its events may be added in any order and in any groups.
They are grouped by pane, so that most panes are still written only once.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from vennd.events.batch import Batch
from vennd.events.columns import Indexes, Mask
from vennd.events.cost import Cost, changes, days
from vennd.grid import DAY, Grid

# Work is counted in panes. Merging and writing a small one takes about 0.1 ms.
STEP = 2048
UNCUT = 12_000  # a message of no more work is one step, and shares its checkpoint with others
_BYTES_A_PANE = 4096  # these take about as long as one pane does
_VALUES_A_PANE = 16  # distinct values of attributes, which a merge sorts in Python
_EDGES_A_PANE = 200  # period starts that the grid computes, for each distinct day

Batches = list[tuple[Batch, int]]  # each with its number of events


def cut(batches: Batches, cost: Cost, grid: Grid) -> Iterator[Batches]:
    """At least one step. Together they hold each event once, with all of its sets.

    `cost` is that of the batches' rows, in order. It is not kept, and nor is what it refers to.
    """
    values = cost.values / _VALUES_A_PANE
    day = DAY / grid.span / _EDGES_A_PANE
    if cost.most_panes * (1 + day) + cost.most_bytes / _BYTES_A_PANE + values <= UNCUT:
        return iter([batches])
    row = (cost.nbytes / _BYTES_A_PANE + values) / max(cost.rows, 1)
    work = _Work(day, row)
    if not cost.rows or work.of(cost.panes) <= UNCUT:
        return iter([batches])
    return _steps([batch for batch, _ in batches], cost.panes, work)


@dataclass(frozen=True)
class _Work:
    """The work for each distinct day, and for each row, on top of that for each pane."""

    day: float
    row: float

    def of(self, panes: NDArray[np.uint64]) -> float:
        ordered = np.sort(panes)
        distinct = ordered[changes(ordered)]
        day_count = int(np.count_nonzero(changes(days(distinct))))
        return len(distinct) + day_count * self.day + len(panes) * self.row


def _steps(batches: Sequence[Batch], panes: NDArray[np.uint64], work: _Work) -> Iterator[Batches]:
    starts = ~np.concatenate([batch.continuations() for batch in batches])
    order = np.argsort(_home_panes(panes, starts), kind="stable")
    edges = np.cumsum([0, *map(len, batches)])
    pending = [order]
    while pending:
        rows = pending.pop()
        if work.of(panes[rows]) > STEP and (middle := _middle_event(starts[rows])):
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
    """These rows, with only the names that they use: the store looks up every name."""
    used, sets = np.unique(batch.sets[rows], return_inverse=True)
    continues = None if batch.continues is None else batch.continues[rows]
    return Batch(batch.names[used], sets, batch.seconds[rows], batch.entries.take(rows), continues)
