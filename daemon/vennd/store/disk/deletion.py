"""Deleting dropped panes from the file, in batches that take little time and little disk.

Until its row is deleted, a dropped pane is listed in the writer's `dropped`, which hides it
from the writer and from new readers. If new events rewrite the pane first, it leaves that list
and is not deleted. The list is in memory only: a crash brings back the panes not yet deleted.

Deleting a row makes the pane's entries in the journal obsolete, in the same transaction. The blocks
that hold them are rewritten afterwards, or at the next start if a crash comes first.
"""

import math
import time
from collections.abc import Callable, Collection
from functools import partial

from vennd.errors import StoreError
from vennd.grid import Pane
from vennd.store.disk.database import Database
from vennd.store.disk.transaction import Transaction

_BATCH_PANES = 2000
_BATCH_BYTES = 2 * 2**20  # Deleting writes up to twice this to the log, which the reserve covers.
# Seconds between scrubs after ordinary expiry. A scrub reads much of the file.
_SCRUB_INTERVAL = 3600


class Deletion:
    """For the upkeep thread. `publish` is called as each batch is committed."""

    def __init__(self, database: Database, publish: Callable[[Transaction], None]) -> None:
        self._database, self._publish = database, publish
        self._queue: list[Pane] = []
        self._last_scrub = -math.inf

    @property
    def pending(self) -> bool:
        return bool(self._queue)

    def add(self, panes: Collection[Pane]) -> None:
        self._database.writer.dropped = self._database.writer.dropped.union(panes)
        self._queue += panes

    def hurry(self) -> None:
        """Lets the next scrub begin at once."""
        self._last_scrub = -math.inf

    def step(self, *, scrub_now: bool) -> bool:
        """Deletes one batch, or else scrubs part of the file. True if there is more to do."""
        database, most = self._database, _BATCH_PANES
        while self._queue:
            try:
                done = database.with_reserve(partial(self._delete, most))
            except StoreError:
                # Small panes that are scattered over many pages need more room than their size.
                if most == 1:
                    raise
                most = max(most // 8, 1)
            else:
                del self._queue[-done:]
                break
        if self._queue:
            return True
        database.writer.dropped = frozenset()
        if database.journal.unerased:
            database.with_reserve(self._erase_from_journal)
        if database.journal.unerased:
            return True
        database.erase_deleted()
        due = scrub_now or time.monotonic() - self._last_scrub >= _SCRUB_INTERVAL
        if database.needs_scrubbing and due:
            database.scrubber.restart()
            database.needs_scrubbing, self._last_scrub = False, time.monotonic()
        scrubber = database.scrubber
        return scrubber.groups_left > 0 and database.scrub() and scrubber.groups_left > 0

    def _delete(self, most: int) -> int:
        """Deletes panes from the end of the queue, and returns their count."""
        batch, size = [], 0
        with self._database.transaction(self._publish, deleting=True) as change:
            for pane in reversed(self._queue[-most:]):
                batch.append(pane)
                if pane in self._database.writer.dropped:
                    size += self._database.row_size(pane)
                    change.delete([pane])
                if size >= _BATCH_BYTES:
                    break
            change.release(batch)
        return len(batch)

    def _erase_from_journal(self) -> None:
        """Rewrites a batch of blocks without their obsolete entries."""
        journal, size = self._database.journal, 0
        with self._database.transaction(deleting=True) as change:
            for block in map(journal.index.blocks.__getitem__, sorted(journal.unerased)):
                change.rewrite([block], block.run)
                # It is written twice: as zeros, and as a new block.
                if (size := size + 2 * block.nbytes) >= _BATCH_BYTES:
                    break
