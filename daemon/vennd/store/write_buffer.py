"""What the store has taken in and not yet written: staged events, then unwritten panes.

Compaction takes the staged events as a `Backlog`, and then:

1. It combines small runs of the journal, if there are enough, unless it pays to merge their panes.
2. It merges each pane that is due (see `merging`) with its entries in the journal and its staged
   events, and keeps the encoded result as an unwritten pane.
3. In one transaction, it writes the unwritten panes, marks their entries in the journal obsolete,
   and appends the other panes' events to the journal. A checkpoint always takes this step, and
   adds its ledger. Otherwise the step is taken only if there is something to append.

Events are filtered by the thresholds of unwritten panes, and step 3 keeps such events from reaching
the file before those thresholds do. A backlog is discarded only once all of it is merged or
committed, and an unwritten pane only once it is committed, so a step that fails can be run again.
"""

import logging
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from vennd.config import Config
from vennd.grid import Pane
from vennd.sketch import Sampling, Sketch, decode, encode
from vennd.store.admission import Admission
from vennd.store.disk.blocks import encode_run
from vennd.store.disk.database import Database
from vennd.store.disk.journal import Block
from vennd.store.disk.reader import ENTRY_BYTES, PaneReader
from vennd.store.disk.schema import DamagedPaneError
from vennd.store.ledger import Ledger
from vennd.store.merging import MergePolicy, Sizes
from vennd.store.stage.runs import Additions, Run, cuts
from vennd.store.stage.staging import Backlog, Stage
from vennd.store.unmerged import Unmerged

log = logging.getLogger(__name__)

_MAX_STAGED_BYTES = 64 * 2**20  # Every query scans the stage, so a larger one would slow queries.
# Panes are loaded about this many bytes at a time, counting each as at least `_PANE_BYTES`.
_LOADED_BYTES, _PANE_BYTES = 2**22, 2**12
# The settings that affect merging, and may differ from one start to the next.
_CHANGEABLE = ("k", "keep_keys", "threshold", "sightings", "registers")


class _Rest(NamedTuple):
    """For the journal: the panes of `run` from `start` on, with the sizes of their rows."""

    run: Run
    start: int
    stored: Sizes


class WriteBuffer:
    """`lock` is the store's lock. The methods that change anything are for the upkeep thread.

    Only that thread changes `backlogs` and `unwritten`, so it reads them without the lock.
    `damaged` holds the panes whose checksum failed, whether or not they are quarantined yet.
    """

    def __init__(
        self,
        config: Config,
        database: Database,
        admission: Admission,
        lock: threading.Lock,
        clock: Callable[[], tuple[float, float]],
    ) -> None:
        self._sampling, self._grid = config.sampling, config.grid
        self._settings = {name: getattr(self._sampling, name) for name in _CHANGEABLE}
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
        self.policy, self._clock = MergePolicy(config, database, self._stage_capacity), clock
        # The panes that were merged since the last write, whether or not that changed them.
        self._merged: set[Pane] = set()
        self._damaged_blocks: set[int] = set()
        database.on_loss = self._note_loss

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

    def unmerged(self, reader: PaneReader) -> Unmerged:
        """For a view that has this reader. Hold the database's `view_gate`, and the lock."""
        backlogs = [each for each in (*self.backlogs, self.stage.peek()) if each]
        index = self._database.journal.index
        return Unmerged(self._sampling, self._grid, backlogs, index, reader, self._note_block)

    def compact(self, ledger: Ledger | None = None) -> None:
        """Empties the backlogs. With a ledger, it is a checkpoint."""
        for block in self._database.journal.index.blocks.keys() & self._damaged_blocks.copy():
            self._give_up(self._database.journal.index.blocks[block])
        chosen: list[Pane] = []
        while self.backlogs and (blocks := self.policy.to_combine()):
            if chosen := self.policy.rather_merge(blocks):
                break
            with self._database.transaction() as change:
                change.rewrite(blocks)
        if rest := self._merge_due(chosen):
            self._write(ledger or self._database.ledger, rest)
        with self._lock:
            self.backlogs = []
        if (ledger or chosen) and not rest:
            self._write(ledger or self._database.ledger)

    def merge_ripe(self) -> bool:
        """Merges and writes a few panes that have entries in the journal. False if none is ripe."""
        if panes := self.policy.next_ripe(*self._clock(), self._database.writer.dropped):
            self.merge_now(panes)
        return bool(panes)

    def merge_now(self, panes: Sequence[Pane]) -> None:
        """Merges these panes' entries in the journal into their rows, and writes those."""
        self._merge(Run.of(panes, Additions()), self._sampling)
        self._write(self._database.ledger)

    def adopt_journal(self) -> None:
        """At start-up, merges a journal that was written under other settings, and under those.

        Otherwise a change of k, say, would affect just the events that happened to be unmerged.
        """
        journal, earlier = self._database.journal, self._database.catalogue.journal_settings
        if not journal.index.length or earlier == self._settings:
            return
        log.info("[sketch] has changed, so the journal is first merged under the earlier settings")
        sampling = replace(self._sampling, **earlier)
        panes = journal.panes_in(journal.index.blocks.values())
        stored, pending = self.policy.sizes(panes)
        self._merge_in_parts(Run.of(panes, Additions()), stored + pending, sampling)
        self._write(self._database.ledger)

    def write_if_over_budget(self) -> None:
        """Writes panes ahead of their Kafka positions. After a crash, the replay is harmless."""
        if self.unwritten_bytes > self._unwritten_capacity:
            self._write(self._database.ledger)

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
        self._merged -= panes
        return names

    def note_damage(self, pane: Pane) -> None:
        """Logs and remembers that a pane failed its checksum. Any thread may call it."""
        if pane not in self.damaged:
            log.error("%s", DamagedPaneError(pane, self._grid.label(pane.period)).message)
            with self._lock:
                self.damaged |= {pane}

    def _note_block(self, block: Block) -> None:
        """As `note_damage`, for a block of the journal. The next compaction gives it up."""
        index = self._database.journal.index
        if block.id in index.blocks:
            self._damaged_blocks.add(block.id)
            self._note_loss(index.panes_of(index.blocks[block.id]))

    def _note_loss(self, panes: Collection[Pane]) -> None:
        if lost := set(panes) - self.damaged - self._database.writer.dropped:
            self.note_damage(min(lost))
            log.error("the damage is in the journal, and affects %d pane(s)", len(lost))
            with self._lock:
                self.damaged |= lost

    def _give_up(self, block: Block) -> None:
        with self._database.transaction() as change:
            change.give_up(block)

    def _merge_due(self, chosen: Sequence[Pane]) -> _Rest | None:
        """Merges the panes that are chosen or due. Returns what the backlogs have for the rest."""
        if not self.backlogs:
            return None
        dropped = self._database.writer.dropped
        overdue = self.policy.overdue(sum(backlog.nbytes for backlog in self.backlogs))
        overdue = [pane for pane in dict.fromkeys([*chosen, *overdue]) if pane not in dropped]
        listed, additions = _together(self.backlogs, overdue)
        staged = additions.sizes(len(listed))
        staged[: len(overdue)] += 1
        touched = sorted(np.flatnonzero(staged).tolist(), key=lambda at: listed[at][0])
        panes, slots = list(map(listed.__getitem__, touched)), np.array(touched, np.intp)
        stored, pending = self.policy.sizes(panes)
        if self.unwritten:
            stored = np.maximum(stored, [len(self.unwritten.get(pane, b"")) for pane in panes])

        due = np.zeros(len(listed), np.bool_)
        due[slots] = self.policy.due(stored, pending, staged[slots])
        due[: len(overdue)] = True
        due[[slot for slot, _ in additions.sketches]] = True  # The journal takes no sketches.
        if self.damaged or dropped:
            due[slots] |= [pane in self.damaged or pane in dropped for pane in panes]
        if additions.rows:
            additions = additions.with_rows_as_raises(~due)
            staged = additions.sizes(len(listed))

        first, second = np.flatnonzero(due[slots]), np.flatnonzero((~due & (staged > 0))[slots])
        order, numbers = np.concatenate([first, second]), np.full(len(listed), -1, np.int32)
        numbers[slots[order]] = np.arange(len(order))
        run = Run.of(list(map(panes.__getitem__, order.tolist())), additions.renumbered(numbers))
        self._merge_in_parts(run, (stored + pending + staged[slots])[first], self._sampling)
        return _Rest(run, len(first), stored[second]) if len(second) else None

    def _merge_in_parts(self, run: Run, sizes: Sizes, sampling: Sampling) -> None:
        """Merges the run's first panes, which have these sizes."""
        most = min(_LOADED_BYTES, self._stage_capacity)
        for start, stop in cuts(np.maximum(sizes, _PANE_BYTES), most):
            self._merge(run.part(start, stop), sampling)
            self.write_if_over_budget()

    def _merge(self, run: Run, sampling: Sampling) -> None:
        """Makes unwritten panes of the run's panes, with their entries in the journal."""
        # The rows come first, because quarantining one makes its entries obsolete too. They were
        # filtered by its thresholds, and would otherwise pass for all the events that there were.
        rows = {p: self.unwritten.get(p) or self._read_or_quarantine(p) for p in run.panes}
        if journalled := self._read_journal(run.panes):
            run = Run.of(run.panes, Additions.join([run.additions(), *journalled]))
        for group in run.merge(sampling, partial(self._decode, rows, sampling)):
            encoded = ((merged.pane, encode(merged.after)) for merged in group)
            changed = {pane: data for pane, data in encoded if data != rows[pane]}
            with self._lock:
                for pane, data in changed.items():
                    replaced = self.unwritten.get(pane)
                    self.unwritten_bytes += len(data) - (len(replaced or b"") or -ENTRY_BYTES)
                    self.unwritten[pane] = data
                    self._admission.add_set(pane.name)
                if sampling is self._sampling:  # A damaged pane may soon be deleted.
                    self.stage.tighten(each for each in group if each.pane not in self.damaged)
            self._merged.update(merged.pane for merged in group)

    def _read_journal(self, panes: Sequence[Pane]) -> list[Additions]:
        database, found = self._database, []
        for block, places in database.journal.index.find(panes, database.writer.dropped):
            if (additions := database.read_block(block)) is None:
                self._give_up(block)
            else:
                found.append(additions.renumbered(places))
        return found

    def _decode(
        self, rows: dict[Pane, bytes | None], sampling: Sampling, pane: Pane
    ) -> Sketch | None:
        if data := rows[pane]:
            return decode(data, sampling)
        # The latest filter is the tightest.
        stand_ins = (backlog.stand_in(pane) for backlog in reversed(self.backlogs))
        return next((each for each in stand_ins if each is not None), None)

    def _write(self, ledger: Ledger, rest: _Rest | None = None) -> None:
        """Commits the unwritten panes, this ledger and any new run of the journal together."""
        if not (rest or self._merged or ledger != self._database.ledger):
            return
        with self._database.transaction() as change:
            change.write(self.unwritten)
            change.ledger, change.merged = ledger, list(self._merged)
            if rest:
                change.catalogue.journal_settings = self._settings
                change.journal.append(encode_run(rest.run, rest.start))
        with self._lock:
            self.unwritten, self.unwritten_bytes = {}, 0
        self._merged = set()
        if rest:
            blocks = [new.block.id for new in change.journal.added]
            self.policy.appended(blocks, rest.stored, self._clock()[1])

    def _read_or_quarantine(self, pane: Pane) -> bytes | None:
        if pane.name not in self._database.ids:
            return None
        try:
            return self._database.writer.read(pane, cached=pane not in self.damaged)
        except DamagedPaneError:
            self.note_damage(pane)
            with self._database.transaction() as change:
                change.quarantine(pane)
            return None


def _together(
    backlogs: Sequence[Backlog], first: Sequence[Pane]
) -> tuple[Sequence[Pane], Additions]:
    """All that the backlogs have, numbered by a list of panes that begins with `first`."""
    if len(backlogs) == 1 and not first:
        return backlogs[0].contents()
    panes = list(dict.fromkeys(chain(first, *(backlog.panes() for backlog in backlogs))))
    return panes, Additions.join([backlog.additions_to(panes) for backlog in backlogs])
