"""The store: panes on their way from staged events to the file.

    add, merge  ->  stage  -- compact -->  unwritten panes  -- checkpoint -->  SQLite

`add`, `merge`, `view` and the properties are for any thread. The methods under "Upkeep" are
for one thread at a time. Whatever fails there leaves its input where it was, to be tried
again: merging twice is harmless.
"""

import logging
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from vennd.config import Config
from vennd.errors import VenndError
from vennd.events.batch import Batch
from vennd.grid import Pane
from vennd.sketch import Sketch, decode, encode, merge
from vennd.store.cache import ENTRY_BYTES, Cache
from vennd.store.database import Database, Transaction
from vennd.store.ledger import Gap, Ledger
from vennd.store.schema import DamagedPaneError
from vennd.store.shape import shape_of
from vennd.store.staging import Backlog, Stage
from vennd.store.view import StoreView

log = logging.getLogger(__name__)

_MOST_STAGED = 64 * 2**20  # a query scans what is staged, so more would slow it
_EXPIRED_AT_ONCE = 2000


class Store:
    def __init__(self, folder: Path, config: Config) -> None:
        self.sampling, self.grid = config.sampling, config.grid
        self.shape = shape_of(self.sampling, self.grid)
        self._limits, self._retention = config.limits, config.time.retention
        # Of the budget, 3/8 is cache and 2/8 unwritten panes. The rest is for the stage, the
        # backlog being compacted, and compaction's copy of that.
        budget = config.store.memory_budget
        self._stage_capacity = min(budget // 8, _MOST_STAGED)
        self._unwritten_capacity = budget // 4
        self._cache = Cache(budget * 3 // 8)
        self._database = Database(folder, self.shape, self.grid, self._cache)

        self._lock = threading.Lock()
        self._stage = Stage(self.sampling, self.grid, self._stage_capacity, self._admit)
        self._backlogs: list[Backlog] = []
        self._unwritten: dict[Pane, bytes] = {}
        self._unwritten_bytes = 0
        self._names = set(self._database.ids)
        self._ledger = self._database.ledger.copy()
        self._damaged = self._database.quarantined

    def close(self) -> None:
        self._database.close()

    @property
    def path(self) -> Path:
        return self._database.path

    @property
    def set_count(self) -> int:
        return len(self._names)

    @property
    def pane_count(self) -> int:
        """As of the last checkpoint."""
        return self._database.pane_count

    @property
    def nbytes(self) -> int:
        return self._staged_bytes() + self._unwritten_bytes + self._cache.nbytes

    @property
    def disk_bytes(self) -> int:
        size = 0
        for path in (self.path, Path(f"{self.path}-wal")):
            with suppress(OSError):
                size += path.stat().st_size
        return size

    @property
    def ripe(self) -> bool:
        """Whether `compact` is due."""
        return self._stage.ripe

    @property
    def full(self) -> bool:
        """Whether sources must wait for upkeep before they add more."""
        return self._staged_bytes() >= 2 * self._stage_capacity

    @property
    def ledger(self) -> Ledger:
        with self._lock:
            return self._ledger.copy()

    @property
    def durable_bookmarks(self) -> Mapping[str, Any]:
        return self._database.ledger.bookmarks

    @property
    def damaged(self) -> Collection[Pane]:
        return self._damaged

    def add(self, batch: Batch) -> dict[str, int]:
        """Takes events in. Gives the rows that passed a limit of the store, by reason."""
        with self._lock:
            admitted = self._admit_attributes(batch)
            refused = {
                "too_many_attributes": len(batch) - len(admitted),
                "too_many_sets": len(self._stage.add(admitted)),
            }
        return {reason: count for reason, count in refused.items() if count}

    def merge(self, pane: Pane, sketch: Sketch) -> str | None:
        """Takes in a sketch of part of a pane, or gives the reason for refusing it."""
        with self._lock:
            if not self._has_room(self._ledger, sketch.entries.attrs):
                return "too_many_attributes"
            if not self._stage.add_sketch(pane, sketch):
                return "too_many_sets"
            for name in sketch.entries.attrs:
                self._ledger.saw_attribute(name, pane.period)
        return None

    def set_bookmarks(self, bookmarks: Mapping[str, Any]) -> None:
        """Says how far sources have been read. Call it after adding what they cover."""
        with self._lock:
            self._ledger.bookmarks.update(bookmarks)

    def add_gap(self, gap: Gap) -> None:
        with self._lock:
            self._ledger.add_gap(gap)

    def clear_gaps(self) -> int:
        with self._lock:
            gaps, self._ledger.gaps = self._ledger.gaps, []
        return len(gaps)

    @contextmanager
    def view(self, now: float) -> Iterator[StoreView]:
        """Everything taken in so far, durable or not, and nothing that comes later."""
        with self._lock:
            reader = self._database.begin_reading()
            view = StoreView(
                self.sampling,
                self.grid,
                self._ledger.copy(),
                self._retention,
                now,
                self._names,
                reader,
                self._unwritten.copy(),
                [backlog for backlog in (*self._backlogs, self._stage.peek()) if backlog],
                self._damaged,
                self._note_damage,
            )
        try:
            yield view
        finally:
            self._database.end_reading(reader)

    # Upkeep

    def compact(self, *, forget: bool = False) -> Ledger:
        """Merges what is staged into its panes. Gives the ledger that goes with them."""
        self._write_if_over_budget()
        with self._lock:
            if backlog := self._stage.take(forget=forget):
                self._backlogs.append(backlog)
            ledger = self._ledger.copy()
        while self._backlogs:
            self._compact(self._backlogs[0])
            with self._lock:
                del self._backlogs[0]
        return ledger

    def checkpoint(self) -> None:
        """Makes durable all that was taken in before the call, with its bookmarks."""
        self._write(self.compact())

    def expire(self, now: float) -> int:
        """Deletes the panes that ended more than `retention` ago."""
        oldest = self.oldest_period(now)
        if oldest is None:
            return 0
        with self._lock:
            self._ledger.expire(oldest)
        if damaged := [pane for pane in self._damaged if pane.period < oldest]:
            self._delete(damaged, damaged)
        expired = 0
        while panes := self._database.writer.older_than(oldest, _EXPIRED_AT_ONCE):
            self._delete(panes, panes)
            expired += len(panes)
        return expired

    def oldest_period(self, now: float) -> int | None:
        """The first period that retention keeps."""
        return None if self._retention is None else self.grid.floor(max(now - self._retention, 0))

    def drop(self, choose: Callable[[StoreView], list[Pane]], now: float) -> list[Pane]:
        """Deletes the panes that `choose` picks, all or none."""
        self._write(self.compact(forget=True))
        with self.view(now) as view:
            panes = choose(view)
        self._delete(panes, panes)
        return panes

    def drop_damaged(self, now: float) -> list[Pane]:
        """Gives up on damaged panes, and records the loss. Their newer events stay."""
        panes = sorted(self._damaged)
        for pane in panes:
            detail = f"the damaged pane of {pane.name!r} for {self.grid.label(pane.period)}"
            self.add_gap(Gap("store", detail, min(now, self.grid.after(pane.period) - 1)))
        self._write(self.compact(forget=True))
        self._delete([pane for pane in panes if pane not in self._database.quarantined], panes)
        return panes

    def absorb(self, sketches: Iterable[tuple[Pane, Sketch]], ledger: Ledger) -> None:
        """Merges sketches, and the gaps and attributes that go with them, all or none."""
        self.checkpoint()
        with self._database.transaction() as change:
            change.ledger = change.ledger.copy()
            for pane, sketch in sketches:
                self._absorb(change, pane, sketch)
            change.ledger.take_history(ledger)
            if not self._has_room(self._database.ledger, change.ledger.attributes):
                raise _past_limit("attribute_names", self._limits.attribute_names)
        with self._lock:
            self._names.update(change.new_ids)
            self._ledger.take_history(change.ledger)

    def _absorb(self, change: Transaction, pane: Pane, sketch: Sketch) -> None:
        before = change.read(pane)
        known = [] if before is None else [decode(before, self.sampling)]
        after = encode(merge(self.sampling, [*known, sketch]))
        if after != before:
            change.write({pane: after})
        for name in sketch.entries.attrs:
            change.ledger.saw_attribute(name, pane.period)
        if change.new_ids and len(self._database.ids) + len(change.new_ids) > self._limits.sets:
            raise _past_limit("sets", self._limits.sets)

    def _compact(self, backlog: Backlog) -> None:
        loaded: dict[Pane, bytes] = {}

        def load(pane: Pane) -> Sketch | None:
            data = self._unwritten.get(pane) or self._read_or_quarantine(pane)
            if data is None:
                return None
            loaded[pane] = data
            return decode(data, self.sampling)

        for group in backlog.compact(load):
            encoded = ((merged.pane, encode(merged.after)) for merged in group)
            changed = {pane: data for pane, data in encoded if data != loaded.pop(pane, None)}
            with self._lock:
                for pane, data in changed.items():
                    replaced = self._unwritten.get(pane)
                    self._unwritten_bytes += len(data) - (len(replaced or b"") or -ENTRY_BYTES)
                    self._unwritten[pane] = data
                    self._names.add(pane.name)
                self._stage.tighten(backlog, group)
            self._write_if_over_budget()

    def _read_or_quarantine(self, pane: Pane) -> bytes | None:
        try:
            known_sound = pane not in self._damaged
            return self._database.writer.read(pane, cached=known_sound)
        except DamagedPaneError:
            self._note_damage(pane)
            with self._database.transaction() as change:
                change.quarantine(pane)
            return None

    def _write_if_over_budget(self) -> None:
        # Panes may run ahead of their bookmarks: after a crash, replay changes nothing.
        if self._unwritten_bytes > self._unwritten_capacity:
            self._write(self._database.ledger)

    def _write(self, ledger: Ledger) -> None:
        if self._unwritten or ledger != self._database.ledger:
            with self._database.transaction() as change:
                change.write(self._unwritten)
                change.ledger = ledger
            with self._lock:
                self._unwritten, self._unwritten_bytes = {}, 0

    def _delete(self, panes: list[Pane], repaired: list[Pane]) -> None:
        with self._database.transaction() as change:
            change.delete(panes)
            change.release(repaired)
        with self._lock:
            waiting = [self._unwritten, *(b.new_panes() for b in self._backlogs)]
            waiting.append(self._stage.peek().new_panes())
            self._names -= set(change.emptied) - {p.name for each in waiting for p in each}
            self._damaged = self._damaged.difference(repaired)

    def _note_damage(self, pane: Pane) -> None:
        if pane not in self._damaged:
            log.error("%s", DamagedPaneError(pane, self.grid.label(pane.period)).message)
            with self._lock:
                self._damaged |= {pane}

    def _staged_bytes(self) -> int:
        return self._stage.nbytes + sum(backlog.nbytes for backlog in [*self._backlogs])

    def _admit(self, name: str) -> bool:
        if len(self._names) < self._limits.sets:
            self._names.add(name)
        return name in self._names

    def _has_room(self, ledger: Ledger, attributes: Iterable[str]) -> bool:
        new = set(attributes).difference(ledger.attributes)
        return not new or len(ledger.attributes) + len(new) <= self._limits.attribute_names

    def _admit_attributes(self, batch: Batch) -> Batch:
        """The batch, less its rows with an attribute for whose name there is no room."""
        refused = []
        for name, column in batch.entries.attrs.items():
            if not column.codes.any():
                continue
            if self._has_room(self._ledger, [name]):
                self._ledger.saw_attribute(name, int(batch.seconds.max()))
            else:
                refused.append(column.codes > 0)
        if not refused:
            return batch
        rows = np.flatnonzero(~np.any(refused, axis=0))
        return Batch(batch.names, batch.sets[rows], batch.seconds[rows], batch.entries.take(rows))


def _past_limit(name: str, limit: int) -> VenndError:
    message = f"nothing was imported, as it would pass limits.{name} ({limit}): raise that limit"
    return VenndError(message, code="limit_exceeded")
