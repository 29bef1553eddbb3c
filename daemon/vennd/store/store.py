"""The store: panes on their way from staged events to the file.

    add, merge  ->  stage  -- compact -->  unwritten panes  -- checkpoint -->  SQLite

`add`, `merge`, `view` and the properties are for any thread. The methods under "Upkeep" are
for one thread at a time. Whatever fails there leaves its input where it was, to be tried
again: merging twice is harmless.

Deleting has two stages. `drop` takes panes out of memory and out of every later view, all at
once and without writing. `reclaim` then deletes their rows, a short batch at each call.
"""

import logging
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any

from vennd.config import Config
from vennd.errors import StoreError
from vennd.events.batch import Batch
from vennd.grid import Pane
from vennd.sketch import Sketch, decode, encode, merge
from vennd.store.admission import Admission
from vennd.store.disk.cache import ENTRY_BYTES, Cache
from vennd.store.disk.database import Database, Transaction
from vennd.store.disk.deletion import Deletion
from vennd.store.disk.schema import DamagedPaneError
from vennd.store.ledger import Gap, Ledger
from vennd.store.retention import Clock, Held, Retention, explain_hold, system_clock
from vennd.store.shape import shape_of
from vennd.store.staging import Backlog, Stage
from vennd.store.view import Hidden, StoreView

log = logging.getLogger(__name__)

_MOST_STAGED = 64 * 2**20  # a query scans what is staged, so more would slow it
_EXPIRED_AT_ONCE = 10_000


class Store:
    def __init__(self, folder: Path, config: Config, clock: Clock = system_clock) -> None:
        self.sampling, self.grid = config.sampling, config.grid
        self.shape = shape_of(self.sampling, self.grid)
        # Of the budget, 3/8 is cache and 2/8 unwritten panes. The rest is for the stage, the
        # backlog being compacted, and compaction's copy of that.
        budget = config.store.memory_budget
        self._stage_capacity = min(budget // 8, _MOST_STAGED)
        self._unwritten_capacity = budget // 4
        self._cache = Cache(budget * 3 // 8)
        self._database = Database(folder, self.shape, self.grid, self._cache)

        self._lock = threading.Lock()
        self._ledger = self._database.ledger.copy()
        self._admission = Admission(config.limits, self._database.ids, self._ledger)
        self._retention = Retention(config.time, self.grid, self._ledger, clock)
        self._deletion = Deletion(self._database, self._forget_emptied)
        self._stage = Stage(self.sampling, self.grid, self._stage_capacity, self._admission.add_set)
        self._backlogs: list[Backlog] = []
        self._unwritten: dict[Pane, bytes] = {}
        self._unwritten_bytes = 0
        self._held_panes = 0
        self._damaged = self._database.quarantined

    def close(self) -> None:
        self._database.close()

    @property
    def path(self) -> Path:
        return self._database.path

    @property
    def set_count(self) -> int:
        with self._lock:
            return len(self._admission.set_names())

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
    def needs_compaction(self) -> bool:
        """Whether `compact` is due."""
        return self._stage.needs_compaction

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

    @property
    def held(self) -> Held | None:
        """The panes past retention whose deletion is on hold, as the last `expire` counted."""
        with self._lock:
            self._retention.observe()
            hold, panes = self._retention.hold, self._held_panes
        return Held(panes, hold.cause, hold.seconds_left) if hold and panes else None

    def oldest_period(self, now: float) -> int | None:
        """The first period that retention keeps."""
        return self._retention.oldest_period(now)

    def add(self, batch: Batch) -> dict[str, int]:
        """Takes events in. Counts those that would pass a limit of the store, by reason."""
        with self._lock:
            admitted, refused = self._admission.admit(batch)
            self._stage.add(admitted)
        return dict(refused)

    def merge(self, pane: Pane, sketch: Sketch) -> str | None:
        """Takes in a sketch of part of a pane, or gives the reason for refusing it."""
        with self._lock:
            if reason := self._admission.refusal([pane.name], sketch.entries.attrs):
                return reason
            self._stage.add_sketch(pane, sketch)
            for name in sketch.entries.attrs:
                self._admission.add_attribute(name, pane.period)
        return None

    def require_room(self, sets: Iterable[str], attributes: Iterable[str]) -> None:
        """Raises VenndError if adding these names would pass a limit."""
        with self._lock:
            self._admission.require_room(sets, attributes)

    def count_refusals(self, rejected: Mapping[str, int]) -> None:
        """Takes note of rejected events, by reason, in case the clock proves wrong."""
        with self._lock:
            self._retention.count_refusals(rejected)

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

    def free_attributes(self, now: float, check: Callable[[], None]) -> None:
        """Frees the attribute names that no pane has. It is for after a drop.

        Finding them reads every pane, so it is done only if names are scarce or no set is left.
        """
        with self._lock:
            if self._admission.set_names() and not self._admission.short_of_attributes:
                return
            uses = self._admission.attribute_uses()
        with self.view(now, expired=True) as view:
            unused = view.unused_attributes(uses, check)
        with self._lock:
            self._admission.remove_attributes({name: uses[name] for name in unused})

    @contextmanager
    def view(self, now: float, *, expired: bool = False) -> Iterator[StoreView]:
        """Everything taken in so far, durable or not, and nothing that comes later.

        Panes past retention are left out, unless `expired` is true.
        """
        with self._database.moment, self._lock:
            self._retention.observe()
            hidden = None if expired else self._hidden(now)
            reader = self._database.begin_reading()
            view = StoreView(
                self.sampling,
                self.grid,
                self._ledger.copy(),
                self._retention.settings,
                now,
                hidden,
                self._admission.set_names(),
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

    def compact(self) -> Ledger:
        """Merges what is staged into its panes. Gives the ledger that goes with them."""
        self._write_if_over_budget()
        with self._lock:
            if backlog := self._stage.take():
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

    def expire(self) -> int:
        """Drops some of the panes past retention, unless they are held, and gives their count.

        Call it and `reclaim` in turn until neither has more to do.
        """
        with self._lock:
            oldest = self.oldest_period(self._retention.observe())
            if oldest is None:
                return 0
            if self._retention.hold:
                stored = chain(self._waiting(), self._damaged)
                first = self._database.first_period
                if (first is None or first >= oldest) and all(p.period >= oldest for p in stored):
                    self._retention.release()
            if not (hold := self._retention.hold):
                self._ledger.expire(oldest)
        self._held_panes = self._database.count_older_than(oldest) if hold else 0
        if hold or self._deletion.pending:
            return 0
        panes = {pane for pane in self._damaged if pane.period < oldest}
        panes.update(self._database.older_than(oldest, _EXPIRED_AT_ONCE))
        self.drop(panes)
        return len(panes)

    def release_hold(self) -> None:
        """Lets `expire` drop the panes that are held."""
        with self._lock:
            self._retention.observe()
            self._retention.release()

    def count_expired(self, now: float) -> int:
        """The stored panes that are past retention, held or not."""
        oldest = self.oldest_period(now)
        return 0 if oldest is None else self._database.count_older_than(oldest)

    def drop(self, panes: Collection[Pane]) -> None:
        """Removes these panes from memory and from later views. `reclaim` makes that durable."""
        if not panes:
            return
        doomed = frozenset(panes)
        with self._database.moment:
            self._forget_thresholds()
            names = {pane.name for pane in self._waiting(staged=False) if pane in doomed}
            backlogs = [backlog.without(doomed) for backlog in self._backlogs]
            self._deletion.add(panes)
            with self._lock:
                self._backlogs = [backlog for backlog in backlogs if backlog]
                for pane in doomed.intersection(self._unwritten):
                    self._unwritten_bytes -= len(self._unwritten.pop(pane)) + ENTRY_BYTES
                self._damaged = self._damaged - doomed
                self._forget_sets(names.difference(self._database.ids))

    def reclaim(self, *, scrub_now: bool = False) -> bool:
        """Takes a short step in deleting dropped panes from the file. True if there are more.

        The last steps scrub the file of stray copies: at most hourly, unless `scrub_now`.
        """
        return self._deletion.step(scrub_now=scrub_now)

    def drop_damaged(self, now: float) -> list[Pane]:
        """Gives up on damaged panes, and records the loss. Their newer events stay.

        Call `reclaim` afterwards.
        """
        panes = sorted(self._damaged)
        gaps = Ledger()
        for pane in panes:
            detail = f"the damaged pane of {pane.name!r} for {self.grid.label(pane.period)}"
            gaps.add_gap(Gap("store", detail, min(now, self.grid.after(pane.period) - 1)))
        self._forget_thresholds()
        with suppress(StoreError):  # the disk may be full
            self.checkpoint()

        def publish(change: Transaction) -> None:
            self._forget_emptied(change)
            with self._lock:
                self._ledger.take_history(gaps)
                self._damaged = self._damaged.difference(panes)

        def delete() -> None:
            with self._database.transaction(publish, deleting=True) as change:
                change.delete(pane for pane in panes if pane not in change.quarantined)
                change.release(panes)
                change.ledger = change.ledger.copy()
                change.ledger.take_history(gaps)

        self._database.with_reserve(delete)
        return panes

    def absorb(
        self,
        sketches: Iterable[tuple[Pane, Sketch]],
        ledger: Ledger,
        unfinished: Gap | None = None,
        *,
        last: bool = True,
    ) -> None:
        """Merges sketches, and the gaps and attributes that go with them, in one transaction.

        An import that takes several calls passes the same `unfinished` gap to each. The gap is
        recorded with the sketches, except that the `last` call removes it.
        """
        history = Ledger(gaps=[unfinished] if unfinished and not last else [])

        def record(target: Ledger) -> None:
            target.gaps = [gap for gap in target.gaps if gap != unfinished]
            target.take_history(history)

        def publish(change: Transaction) -> None:
            with self._lock:
                for pane in change.written:
                    self._admission.add_set(pane.name)
                for name, second in history.attributes.items():
                    self._admission.add_attribute(name, second)
                record(self._ledger)

        self.checkpoint()
        with self._database.transaction(publish) as change:
            for pane, sketch in sketches:
                self._absorb(change, pane, sketch)
                for name in sketch.entries.attrs:
                    history.saw_attribute(name, pane.period)
            history.take_history(ledger)
            self.require_room(change.new_ids, history.attributes)
            change.ledger = change.ledger.copy()
            record(change.ledger)

    def _absorb(self, change: Transaction, pane: Pane, sketch: Sketch) -> None:
        before = change.read(pane)
        known = [] if before is None else [decode(before, self.sampling)]
        after = encode(merge(self.sampling, [*known, sketch]))
        if after != before:
            change.write({pane: after})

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
                    self._admission.add_set(pane.name)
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

    def _hidden(self, now: float) -> Hidden | None:
        oldest, first = self.oldest_period(now), self._database.first_period
        if oldest is None:
            return None
        hold = self._retention.hold
        if hold and first is not None and first < oldest:
            return Hidden(oldest, first, explain_hold(hold.cause, hold.seconds_left))
        return Hidden(oldest)

    def _forget_thresholds(self) -> None:
        """A deleted pane's cached threshold would filter out events for its replacement."""
        with self._lock:
            if backlog := self._stage.take(forget=True):
                self._backlogs.append(backlog)

    def _waiting(self, *, staged: bool = True) -> Iterator[Pane]:
        """The panes that the file may not have yet. Hold the lock if `staged` is true."""
        backlogs = [*self._backlogs, self._stage.peek()] if staged else self._backlogs
        return chain(self._unwritten, *(backlog.new_panes() for backlog in backlogs))

    def _forget_emptied(self, change: Transaction) -> None:
        with self._lock:
            self._forget_sets(set(change.emptied))

    def _forget_sets(self, names: set[str]) -> None:
        if names:
            self._admission.remove_sets(names - {pane.name for pane in self._waiting()})

    def _note_damage(self, pane: Pane) -> None:
        if pane not in self._damaged:
            log.error("%s", DamagedPaneError(pane, self.grid.label(pane.period)).message)
            with self._lock:
                self._damaged |= {pane}

    def _staged_bytes(self) -> int:
        return self._stage.nbytes + sum(backlog.nbytes for backlog in [*self._backlogs])
