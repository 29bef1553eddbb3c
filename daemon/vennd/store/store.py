"""`Store`, through which events come in, views are taken and panes are deleted.

Invariants:

1. A pane's sketch is the merge of its row in the file, its entries in the journal, its unwritten
   version and its staged events. Data leaves one of these layers only after it has reached
   another. Merging is idempotent, so data that is in two layers at once does no harm.
2. The Kafka positions in the file never run ahead of the rows and the journal in the file.
3. A cached threshold is never below its pane's true one. Thresholds only fall, except when a
   pane is deleted, so deleting forgets them all.
4. A view shows one moment, whatever is added, compacted, written or deleted afterwards.
5. Upkeep that fails leaves its input where it was, to be tried again.

Threads: the methods under "Upkeep" are for one thread at a time, and the others for any thread.

Locks: `_lock` guards the state in memory, which is the ledger, the list of erasures, `Admission`,
`Retention` and the `WriteBuffer`. It is never held while panes are merged or written.
`Database.view_gate` keeps a view from starting between a change to the file and the matching change
in memory. Take the gate first if you need both.

Deleting has two steps. `drop` hides panes at once, without writing. `reclaim` then deletes their
rows, a short batch at each call. In the same way, `erase` hides keys and `reclaim` removes them.
"""

import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from vennd.config import Config
from vennd.errors import StoreError
from vennd.events.batch import Batch
from vennd.grid import Pane
from vennd.sketch import Sketch, decode, encode, merge
from vennd.store.admission import Admission
from vennd.store.disk.database import Database
from vennd.store.disk.deletion import Deletion
from vennd.store.disk.reader import Cache
from vennd.store.disk.transaction import Transaction
from vennd.store.erasure.eraser import ErasedPanes, Eraser
from vennd.store.erasure.listing import Erasures
from vennd.store.ledger import Gap, Ledger
from vennd.store.retention import Clock, Retention, system_clock
from vennd.store.view import StoreView
from vennd.store.write_buffer import WriteBuffer

_EXPIRED_AT_ONCE = 10_000


class Store:
    def __init__(self, folder: Path, config: Config, clock: Clock = system_clock) -> None:
        self.sampling, self.grid = config.sampling, config.grid
        self._cache = Cache(config.store.memory_budget * 3 // 8)
        database = Database(folder, self.sampling, self.grid, self._cache)
        self._database, self.path = database, database.path
        self._lock = threading.Lock()
        self._ledger = database.ledger.copy()
        self._admission = Admission(config.limits, database.ids, self._ledger)
        self._deletion = Deletion(database, self._note_deletion)
        self.buffer = WriteBuffer(config, database, self._admission, self._lock, clock)
        self.retention = Retention(config, self._ledger, database, self._lock, clock)
        try:
            parts = database, self.buffer, self._deletion, self._lock
            self._eraser = Eraser(self.sampling, *parts, self.checkpoint, self._note_deletion)
            self.buffer.adopt_journal()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._database.close()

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
        return self.buffer.staged_bytes + self.buffer.unwritten_bytes + self._cache.nbytes

    @property
    def disk_bytes(self) -> int:
        return self._database.disk_bytes()

    @property
    def journal_bytes(self) -> int:
        return self._database.journal.index.nbytes

    @property
    def ledger(self) -> Ledger:
        """A copy of the current ledger, which may be ahead of the one on disk."""
        with self._lock:
            return self._ledger.copy()

    @property
    def durable_bookmarks(self) -> Mapping[str, Any]:
        """The sources' positions as of the last checkpoint."""
        return self._database.ledger.bookmarks

    @property
    def damaged(self) -> Collection[Pane]:
        return self.buffer.damaged

    @property
    def erasures(self) -> Erasures:
        return self._eraser.listed

    @property
    def erasing(self) -> bool:
        """Whether erased keys are still being taken out of the panes."""
        return self._eraser.unfinished

    def add(self, batch: Batch) -> dict[str, int]:
        """Stages events. Returns how many were refused for passing a limit, by reason."""
        with self._lock:
            admitted, refused = self._admission.admit(self.erasures.from_events(batch))
            self.buffer.stage.add(admitted)
        return dict(refused)

    def merge(self, pane: Pane, sketch: Sketch) -> str | None:
        """Stages a sketch of part of a pane. Returns the reason if it is refused."""
        with self._lock:
            if (rest := self.erasures.from_delta(pane.period, sketch)) is None:
                return None
            if reason := self._admission.refusal([pane.name], rest.attribute_names):
                return reason
            self.buffer.stage.add_sketch(pane, rest)
            for name in rest.attribute_names:
                self._admission.add_attribute(name, pane.period)
        return None

    def require_room(self, sets: Iterable[str], attributes: Iterable[str]) -> None:
        """Raises VenndError if adding these names would pass a limit."""
        with self._lock:
            self._admission.require_room(sets, attributes)

    def set_bookmarks(self, bookmarks: Mapping[str, Any]) -> None:
        """Records the sources' positions. Call it after adding the events that they cover."""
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
        """Frees the attribute names that no pane has, after a drop.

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
        with self._database.view_gate, self._lock:
            self.retention.observe()
            hidden = None if expired else self.retention.hidden(now)
            reader = self._database.begin_reading()
            view = StoreView(
                self.sampling,
                self.grid,
                self._ledger.copy(),
                self.retention.settings,
                now,
                hidden,
                self._admission.set_names(),
                reader,
                self.buffer.unwritten.copy(),
                [self.buffer.unmerged(reader)],
                self.buffer.damaged,
                self.buffer.note_damage,
                self.erasures,
                self.erasing,
            )
        try:
            yield view
        finally:
            self._database.end_reading(reader)

    # Upkeep

    def compact(self) -> None:
        """Empties the stage: into its panes where that pays, and otherwise into the journal."""
        self._seal_stage()
        self.buffer.compact()

    def checkpoint(self) -> None:
        """Makes durable all that was added before the call, with the sources' positions."""
        self.buffer.compact(self._seal_stage())

    def merge_ripe(self) -> bool:
        """Takes a short step in merging the journal, for the sake of queries. False if none."""
        return self.buffer.merge_ripe()

    def expire(self) -> int:
        """Drops some of the panes past retention, unless they are held. Returns their count.

        Call it and `reclaim` in turn until neither has more to do.
        """
        oldest = self.retention.deletable_before(self.buffer)
        if oldest is None or self._deletion.pending:
            return 0
        panes = {pane for pane in self.damaged if pane.period < oldest}
        panes.update(self._database.older_than(oldest, _EXPIRED_AT_ONCE))
        self.drop(panes)
        if not panes:  # Shortening the list takes room, which deleting panes may have to make.
            self._eraser.forget_before(oldest)
        return len(panes)

    def drop(self, panes: Collection[Pane]) -> None:
        """Removes these panes from memory and from later views. `reclaim` makes that durable."""
        if panes:
            with self._database.view_gate:
                names = self.buffer.discard(frozenset(panes))
                self._deletion.add(panes)
                self._forget_sets(names.difference(self._database.ids))

    def erase(self, erasures: Erasures) -> ErasedPanes:
        """Durably keeps these keys out of later views and additions. `reclaim` removes them."""
        return self._eraser.add(erasures)

    def reclaim(self, *, scrub_now: bool = False) -> bool:
        """Takes a short step in deleting dropped panes and erased keys. True if there are more.

        The last steps scrub the file of stray copies: at most hourly, unless `scrub_now`.
        """
        if self.erasing and not self._deletion.pending:
            try:
                self._eraser.step()
            except StoreError:  # On a full disk, finishing a drop may make room.
                if not self._deletion.step(scrub_now=False):
                    raise
            return True
        return self._deletion.step(scrub_now=scrub_now) or self.erasing

    def erasure_warnings(self) -> list[str]:
        """Why the files may still hold dropped keys, once `reclaim` has no more to do."""
        return self._database.erasure_warnings()

    def drop_damaged(self, now: float) -> list[Pane]:
        """Gives up on damaged panes, and records the loss. Their newer events stay.

        Call `reclaim` afterwards.
        """
        panes = sorted(self.damaged)
        gaps = Ledger()
        for pane in panes:
            detail = f"the damaged pane of {pane.name!r} for {self.grid.label(pane.period)}"
            gaps.add_gap(Gap("store", detail, min(now, self.grid.after(pane.period) - 1)))
        with self._lock:
            self.buffer.seal_stage(forget=True)
        with suppress(StoreError):  # the disk may be full
            self.checkpoint()

        def publish(change: Transaction) -> None:
            self._forget_sets(change.emptied)
            with self._lock:
                self._ledger.take_history(gaps)
                self.buffer.damaged -= set(panes)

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
            for pane, whole in sketches:
                if (sketch := self.erasures.from_part(pane.period, whole)) is None:
                    continue
                before = change.read(pane)
                known = [] if before is None else [decode(before, self.sampling)]
                if (after := encode(merge(self.sampling, [*known, sketch]))) != before:
                    change.write({pane: after})
                for name in sketch.attribute_names:
                    history.saw_attribute(name, pane.period)
            history.take_history(ledger)
            self.require_room(change.new_ids, history.attributes)
            change.ledger = change.ledger.copy()
            record(change.ledger)

    def _seal_stage(self) -> Ledger:
        """Returns the ledger that matches the events in the backlogs."""
        self.buffer.write_if_over_budget()
        with self._lock:
            self.buffer.seal_stage()
            return self._ledger.copy()

    def _note_deletion(self, change: Transaction) -> None:
        self._forget_sets(change.emptied)

    def _forget_sets(self, names: set[str]) -> None:
        """Frees the names of sets that the file no longer has, unless they have new events."""
        if names:
            with self._lock:
                self._admission.remove_sets(names - {pane.name for pane in self.buffer.panes()})
