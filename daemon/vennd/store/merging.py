"""Which panes to merge, and which runs of the journal to combine.

No choice made here can change a result, since merging is associative and idempotent. Merging a pane
costs time and writing for its whole size, so it waits until the new entries are worth that. Until
then they cost a little to each query that reads the pane.

- A pane is *due* if merging it cannot wait or pays at once. A checkpoint merges those.
- A pane is *ripe* if merging it is cheap enough to do when there is time.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from itertools import chain
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from vennd.config import Config
from vennd.grid import Pane
from vennd.store.disk.database import Database
from vennd.store.disk.journal import Block

Sizes = NDArray[np.int64]

# A pane is due while it has at most this many bytes with its new entries. Queries read the rows of
# small panes many at a time, but a pane with entries in the journal must be merged alone.
_TINY = 512
_ENTRY_BYTES = 16  # a hash and a short key
# A pane is ripe once its entries are this fraction of its row, counting the pages around the row.
_RIPE_SHARE, _ROW_OVERHEAD = 1 / 4, 2**14
# It is also ripe once its period is over and it has had no entries for this many seconds.
_QUIET = 60
_STEP_BYTES, _STEP_PANES = 2**21, 128  # Merging this much takes a few tens of milliseconds.

# This many runs of like size are combined into one, unless that would be over `_LARGEST_COMBINED`.
_FAN_IN = 16
# The runs' panes are merged instead, if they are at most this many times as large as the runs.
_COMBINING_SHARE = 2
_SMALLEST_RUN = 2**12  # Smaller runs count as this size.
_LARGEST_COMBINED = 2**24
# Past either limit, the panes of the oldest blocks are due. A query reads a block of each run.
_MOST_LARGE_RUNS = 48
_MOST_BYTES = 2**30
_CATCH_UP = 4  # They are then merged this many times as fast as entries are added.
# Past this many panes, or an eighth of the budget, no more enter the journal. That bounds the time
# to read its directories at start-up.
_MOST_PANES, _PANE_BYTES = 50_000, 512


class MergePolicy:
    """For the upkeep thread. `capacity` is the memory that combining runs may use."""

    def __init__(self, config: Config, database: Database, capacity: int) -> None:
        self._database, self._journal, self._grid = database, database.journal, config.grid
        self._full_pane = config.sampling.k * _ENTRY_BYTES
        self._large_run = min(_LARGEST_COMBINED, capacity) // _FAN_IN
        self._most_panes = min(_MOST_PANES, config.store.memory_budget // 8 // _PANE_BYTES)
        self._ripe: list[Pane] = []

    def sizes(self, panes: Sequence[Pane]) -> tuple[Sizes, Sizes]:
        """The bytes that each pane has in its row, and in the journal."""
        numbers, tallies = self._journal.index.numbers_of(panes), self._journal.tallies
        stored, pending = np.zeros((2, len(panes)), np.int64)
        known = numbers >= 0
        stored[known] = tallies["stored"][numbers[known]]
        pending[known] = tallies["pending"][numbers[known]]
        unknown = np.flatnonzero(stored == 0)
        stored[unknown] = self._database.row_sizes([panes[at] for at in unknown.tolist()])
        tallies["stored"][numbers[known]] = stored[known]
        return stored, pending

    def due(self, stored: Sizes, pending: Sizes, staged: Sizes) -> NDArray[np.bool_]:
        """Which of some panes to merge at once, given their `sizes` and their staged bytes."""
        unmerged = pending + staged
        due: NDArray[np.bool_] = (stored == 0) | (stored + unmerged <= _TINY)
        # Merging a pane that is not yet full lowers no threshold, so it would save nothing.
        due |= unmerged >= np.maximum(stored, self._full_pane)
        room = max(self._most_panes - len(self._journal.index.numbers), 0)
        due[np.flatnonzero(~due & (pending == 0))[room:]] = True
        return due

    def appended(self, blocks: Sequence[int], stored: Sizes, monotonic: float) -> None:
        """Notes that these blocks are new. `stored` has the size of each of their panes' rows."""
        index, tallies = self._journal.index, self._journal.tallies
        numbers = np.concatenate([index.blocks[block].numbers for block in blocks])
        tallies["stored"][numbers], tallies["updated"][numbers] = stored, monotonic

    def overdue(self, staged_bytes: int) -> list[Pane]:
        """The panes to merge so that the journal stays within its limits."""
        runs = self._journal.runs()
        large = [run for run in runs if _live_bytes(run) >= self._large_run]
        if len(large) <= _MOST_LARGE_RUNS and self._journal.index.nbytes <= _MOST_BYTES:
            return []
        pending, chosen = self._journal.tallies["pending"].copy(), []
        quota = _CATCH_UP * staged_bytes
        for block in chain(*(large if len(large) > _MOST_LARGE_RUNS else runs)):
            numbers = block.numbers[block.numbers >= 0]
            sizes = pending[numbers]
            chosen += numbers[(sizes > 0) & (np.cumsum(sizes) - sizes < quota)].tolist()
            pending[numbers] = 0
            if (quota := quota - int(sizes.sum())) <= 0:
                break
        return list(map(self._journal.panes.__getitem__, chosen))

    def next_ripe(self, now: float, monotonic: float, hidden: Collection[Pane]) -> list[Pane]:
        """A few ripe panes that are not `hidden`, in order of name, if there are any."""
        if not self._ripe:
            self._ripe = [pane for pane in self._find_ripe(now, monotonic) if pane not in hidden]
        panes = self._ripe[-_STEP_PANES:][::-1]
        stored, pending = self.sizes(panes)
        count = int(np.cumsum(stored + pending).searchsorted(_STEP_BYTES)) + 1
        del self._ripe[-count:]
        return panes[:count]

    def to_combine(self) -> list[Block]:
        """The blocks of some runs that should become one, if there are any."""
        tiers = defaultdict(list)
        for run in self._journal.runs():
            if (size := _live_bytes(run)) < self._large_run:
                tier = (size // _SMALLEST_RUN).bit_length() + 3 >> 2  # each is 16 times the last
                tiers[tier].append(run)
        full = [runs[:_FAN_IN] for runs in tiers.values() if len(runs) >= _FAN_IN]
        return [*chain(*full[0])] if full else []

    def rather_merge(self, blocks: Sequence[Block]) -> list[Pane]:
        """The panes of these blocks, if merging them costs little more than combining them."""
        numbers = np.unique(np.concatenate([block.numbers for block in blocks]))
        tallies = self._journal.tallies[numbers[numbers >= 0]]
        cost = (tallies["stored"] + _ROW_OVERHEAD).sum()
        if not tallies["stored"].all() or cost > _COMBINING_SHARE * _live_bytes(blocks):
            return []
        return self._journal.panes_in(blocks)

    def _find_ripe(self, now: float, monotonic: float) -> list[Pane]:
        """In reverse order of name."""
        panes, tallies = self._journal.panes, self._journal.tallies
        live = tallies["pending"] > 0
        # Neither of these is known for the panes that were in the journal at start-up.
        self.sizes([panes[at] for at in np.flatnonzero(live & (tallies["stored"] == 0)).tolist()])
        tallies["updated"][live & (tallies["updated"] == 0)] = monotonic
        ripe = tallies["pending"] >= (tallies["stored"] + _ROW_OVERHEAD) * _RIPE_SHARE
        over = tallies["period"] < self._grid.floor(now)
        ripe |= live & over & (tallies["updated"] <= monotonic - _QUIET)
        found = map(panes.__getitem__, np.flatnonzero(ripe).tolist())
        return sorted(found, key=itemgetter(0), reverse=True)


def _live_bytes(run: Sequence[Block]) -> int:
    return sum(block.live_bytes for block in run)
