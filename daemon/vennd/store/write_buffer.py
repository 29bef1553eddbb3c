"""What the store has taken in and not yet written: staged events, then unwritten panes.

Compaction takes the staged events as a `Backlog`, merges each pane's share with the pane's
current sketch, and keeps the encoded result as an unwritten pane. A checkpoint then writes all
unwritten panes in one transaction. A backlog is discarded only once all of it is merged, and an
unwritten pane only once it is committed, so a step that fails can simply be run again.
"""

import logging
import threading
from collections.abc import Iterator
from itertools import chain

from vennd.config import Config
from vennd.grid import Pane
from vennd.sketch import Sketch, decode, encode
from vennd.store.admission import Admission
from vennd.store.disk.database import Database
from vennd.store.disk.reader import ENTRY_BYTES
from vennd.store.disk.schema import DamagedPaneError
from vennd.store.ledger import Ledger
from vennd.store.staging import Backlog, Stage

log = logging.getLogger(__name__)

_MAX_STAGED_BYTES = 64 * 2**20  # Every query scans the stage, so a larger one would slow queries.


class WriteBuffer:
    """`lock` is the store's lock. The methods that change anything are for the upkeep thread.

    Only that thread changes `backlogs` and `unwritten`, so it reads them without the lock.
    `damaged` holds the panes whose checksum failed, whether or not they are quarantined yet.
    """

    def __init__(
        self, config: Config, database: Database, admission: Admission, lock: threading.Lock
    ) -> None:
        self._sampling, self._grid = config.sampling, config.grid
        self._database, self._admission, self._lock = database, admission, lock
        # In sixteenths of the budget, the cache takes 6, unwritten panes 3 and the filters 1. The
        # stage, the backlog that is being compacted, and compaction's copy of it take 2 each.
        budget = config.store.memory_budget
        self._stage_capacity = min(budget // 8, _MAX_STAGED_BYTES)
        self._unwritten_capacity = budget * 3 // 16
        self.stage = Stage(
            self._sampling, self._grid, self._stage_capacity, budget // 16, admission.add_set
        )
        self.backlogs: list[Backlog] = []
        self.unwritten: dict[Pane, bytes] = {}
        self.unwritten_bytes = 0
        self.damaged = database.quarantined

    @property
    def staged_bytes(self) -> int:
        staged = self.stage.nbytes + sum(backlog.nbytes for backlog in [*self.backlogs])
        return staged + self.stage.filter_bytes

    @property
    def full(self) -> bool:
        """Whether sources must wait for compaction before they add more."""
        return self.staged_bytes - self.stage.filter_bytes >= 2 * self._stage_capacity

    def panes(self, *, staged: bool = True) -> Iterator[Pane]:
        """The panes that the file may not have yet. Hold the lock if `staged` is true."""
        backlogs = [*self.backlogs, self.stage.peek()] if staged else self.backlogs
        return chain(self.unwritten, *(backlog.new_panes() for backlog in backlogs))

    def seal_stage(self, *, forget: bool = False) -> None:
        """Moves the staged events to a new backlog (see `Stage.take`). Hold the lock."""
        if backlog := self.stage.take(forget=forget):
            self.backlogs.append(backlog)

    def compact(self) -> None:
        """Merges every backlog into unwritten panes."""
        while self.backlogs:
            self._compact(self.backlogs[0])
            with self._lock:
                del self.backlogs[0]

    def write(self, ledger: Ledger) -> None:
        """Commits the unwritten panes and this ledger in one transaction."""
        if self.unwritten or ledger != self._database.ledger:
            with self._database.transaction() as change:
                change.write(self.unwritten)
                change.ledger = ledger
            with self._lock:
                self.unwritten, self.unwritten_bytes = {}, 0

    def write_if_over_budget(self) -> None:
        """Writes panes ahead of their Kafka positions. After a crash, the replay is harmless."""
        if self.unwritten_bytes > self._unwritten_capacity:
            self.write(self._database.ledger)

    def discard(self, panes: frozenset[Pane]) -> set[str]:
        """Forgets all that is buffered for these panes. Returns the names of the sets affected."""
        with self._lock:
            self.seal_stage(forget=True)
        names = {pane.name for pane in self.panes(staged=False) if pane in panes}
        backlogs = [backlog.without(panes) for backlog in self.backlogs]
        with self._lock:
            self.backlogs = [backlog for backlog in backlogs if backlog]
            for pane in panes.intersection(self.unwritten):
                self.unwritten_bytes -= len(self.unwritten.pop(pane)) + ENTRY_BYTES
            self.damaged -= panes
        return names

    def note_damage(self, pane: Pane) -> None:
        """Logs and remembers that a pane failed its checksum. Any thread may call it."""
        if pane not in self.damaged:
            log.error("%s", DamagedPaneError(pane, self._grid.label(pane.period)).message)
            with self._lock:
                self.damaged |= {pane}

    def _compact(self, backlog: Backlog) -> None:
        loaded: dict[Pane, bytes] = {}

        def load(pane: Pane) -> Sketch | None:
            data = self.unwritten.get(pane) or self._read_or_quarantine(pane)
            if data is None:
                return backlog.stand_in(pane)
            loaded[pane] = data
            return decode(data, self._sampling)

        for group in backlog.compact(load):
            encoded = ((merged.pane, encode(merged.after)) for merged in group)
            changed = {pane: data for pane, data in encoded if data != loaded.pop(pane, None)}
            with self._lock:
                for pane, data in changed.items():
                    replaced = self.unwritten.get(pane)
                    self.unwritten_bytes += len(data) - (len(replaced or b"") or -ENTRY_BYTES)
                    self.unwritten[pane] = data
                    self._admission.add_set(pane.name)
                self.stage.tighten(backlog, group)
            self.write_if_over_budget()

    def _read_or_quarantine(self, pane: Pane) -> bytes | None:
        try:
            return self._database.writer.read(pane, cached=pane not in self.damaged)
        except DamagedPaneError:
            self.note_damage(pane)
            with self._database.transaction() as change:
                change.quarantine(pane)
            return None
