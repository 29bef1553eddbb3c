"""Taking erased keys out of the file, in short steps.

1. The longer list is committed, marked as unfinished. From that moment it filters all that comes
   in, and views leave its keys out of every pane that they read.
2. A checkpoint writes what came in before then.
3. The journal is read. Panes that have an erased key there are merged into their rows, which
   leaves only obsolete entries of erased keys.
4. The rows are read, and those that have an erased key are written without it. Merging meanwhile
   cannot put a key back, as the rows are the only place that it could come from.
5. The list is marked as finished. `Deletion` then rewrites the blocks with those obsolete entries,
   empties the log and scrubs the file, as it does after a drop.

Each step can be repeated, so after a crash the work simply starts again from step 2.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from vennd.grid import EARLIEST, Pane
from vennd.sketch import Sampling, decode, decode_core, encode
from vennd.store.disk import schema
from vennd.store.disk.database import Database
from vennd.store.disk.deletion import Deletion
from vennd.store.disk.journal import Block
from vennd.store.disk.schema import DamagedPaneError
from vennd.store.disk.transaction import Transaction
from vennd.store.erasure.listing import NO_ERASURES, Erasures
from vennd.store.write_buffer import WriteBuffer

# A step reads, or else rewrites, about this much. Either takes about a tenth of a second.
_READ_PANES, _READ_BYTES = 2000, 8 * 2**20
_WRITTEN_PANES, _WRITTEN_BYTES = 250, 2 * 2**20


@dataclass
class ErasedPanes:
    """The panes from which the keys of one request have been erased so far."""

    erasures: Erasures
    sets: set[str] = field(default_factory=set)
    panes: int = 0


@dataclass
class _Progress:
    """The id of the last block and row that were read, or None once they all are."""

    flushed: bool = False
    last_block: int | None = 0
    last_row: int | None = 0
    to_merge: list[Pane] = field(default_factory=list)
    to_rewrite: list[Pane] = field(default_factory=list)
    tainted_blocks: set[int] = field(default_factory=set)


class Eraser:
    """For the upkeep thread. Others may read `listed` and `unfinished` under the store's `lock`.

    `publish` is called as each change to the rows is committed.
    """

    def __init__(
        self,
        sampling: Sampling,
        database: Database,
        buffer: WriteBuffer,
        deletion: Deletion,
        lock: threading.Lock,
        checkpoint: Callable[[], None],
        publish: Callable[[Transaction], None],
    ) -> None:
        self._sampling, self._database, self._buffer = sampling, database, buffer
        self._deletion, self._lock = deletion, lock
        self._checkpoint, self._publish = checkpoint, publish
        self.listed, self.unfinished = NO_ERASURES, database.catalogue.erasing
        if database.catalogue.erased_keys:
            with schema.explained(database.path):
                connection = database.writer.connection
                data = schema.read_record(connection, database.path, "erasures", bytes)
            self.listed = Erasures.from_bytes(data)
        self._requests: list[ErasedPanes] = []
        self._progress = _Progress()

    def add(self, erasures: Erasures) -> ErasedPanes:
        """Lists these keys durably. `step` must then be called while the work is `unfinished`."""
        self._record(self.listed.plus(erasures), unfinished=True)
        self._progress = _Progress()
        self._requests.append(request := ErasedPanes(erasures))
        return request

    def forget_before(self, oldest: int) -> None:
        """Takes off the list the keys that are erased only from periods before this one."""
        if len(self.listed) and not self.unfinished and self.listed.span[0] <= oldest:
            self._record(self.listed.since(oldest), unfinished=False)

    def step(self) -> None:
        """No dropped pane may be waiting for deletion. A step that fails can be tried again."""
        progress = self._progress
        if not progress.flushed:
            self._checkpoint()
            progress.flushed = True
        elif progress.to_merge:
            self._take_some(progress.to_merge, self._buffer.merge_now)
        elif progress.last_block is not None:
            progress.last_block = self._search_journal(progress.last_block)
        elif progress.to_rewrite:
            self._take_some(progress.to_rewrite, self._rewrite)
        elif progress.last_row is not None:
            progress.last_row = self._search_rows(progress.last_row)
        else:
            self._finish()

    def _search_journal(self, after: int) -> int | None:
        """Combining gives entries new blocks with later ids, so those are read in their turn."""
        blocks, size = self._database.journal.index.blocks, 0
        for number in sorted(number for number in blocks if number > after):
            if size >= _READ_BYTES or self._progress.to_merge:
                return number - 1
            if self.listed.covers(blocks[number].periods[0]):
                self._progress.to_merge += self._search_block(blocks[number])
                size += blocks[number].nbytes
        return max(blocks) if self._progress.to_merge else None

    def _search_block(self, block: Block) -> list[Pane]:
        """The panes that have an erased key here, and are not yet merged."""
        journal, tainted = self._database.journal, self._progress.tainted_blocks
        if (additions := self._database.read_block(block)) is None:
            tainted.add(block.id)  # Rewriting it gives it up as damaged.
            return []
        panes = set[Pane]()
        for slots, entries in additions.chunks:
            rows = self.listed.find(entries.hashes, EARLIEST)
            numbers = block.numbers[slots[rows]]
            rows, live = rows[numbers >= 0], numbers[numbers >= 0]
            erased = self.listed.find(entries.hashes[rows], journal.tallies["period"][live])
            panes.update(map(journal.panes.__getitem__, np.unique(live[erased]).tolist()))
            if len(erased) or len(live) < len(numbers):
                tainted.add(block.id)
        return sorted(panes)

    def _search_rows(self, after: int) -> int | None:
        """A row keeps its id when it is rewritten, and a new one has no erased key."""
        panes, hashes = [], []
        rows = self._database.cores(after, _READ_PANES, _READ_BYTES)
        for _, pane, core in rows:
            if core is None:
                self._buffer.note_damage(pane)
            elif self.listed.covers(pane.period):
                panes.append(pane)
                hashes.append(decode_core(core, self._sampling).entries.hashes)
        counts = self.listed.count_in([pane.period for pane in panes], hashes)
        self._progress.to_rewrite += map(panes.__getitem__, np.flatnonzero(counts).tolist())
        return rows[-1][0] if rows else None

    def _take_some(self, panes: list[Pane], action: Callable[[Sequence[Pane]], None]) -> None:
        some = panes[-_WRITTEN_PANES:][::-1]
        sizes = np.add(*self._buffer.policy.sizes(some))
        some = some[: int(sizes.cumsum().searchsorted(_WRITTEN_BYTES)) + 1]
        action(some)
        del panes[-len(some) :]

    def _rewrite(self, panes: Sequence[Pane]) -> None:
        self._checkpoint()  # An unwritten version of a pane would bring its keys back.
        written, emptied, held = {}, [], []
        for pane in panes:
            try:
                data = self._database.writer.read(pane, cached=False)
            except DamagedPaneError:
                self._buffer.note_damage(pane)
                continue
            if data is None:
                continue
            before = decode(data, self._sampling)
            if (after := self.listed.from_sketch(pane.period, before)) is not before:
                held.append((pane, before.entries.hashes))
                written[pane] = encode(after)
                if after.exact and not len(after):
                    emptied.append(pane)
        self._database.with_reserve(partial(self._write, written, self._deletable(emptied)))
        for request in self._requests:
            counts = request.erasures.count_in([p.period for p, _ in held], [h for _, h in held])
            request.panes += int(np.count_nonzero(counts))
            request.sets.update(held[at][0].name for at in np.flatnonzero(counts).tolist())

    def _deletable(self, emptied: list[Pane]) -> set[Pane]:
        """Those of these panes that have no other events waiting to be merged.

        The stage must forget them, or it would take later events to be for panes that have rows.
        """
        if not emptied:
            return set()
        with self._lock:
            self._buffer.seal_stage(forget=True)
        staged = (backlog.panes() for backlog in self._buffer.backlogs)
        return set(emptied).difference(self._database.journal.index.numbers, *staged)

    def _write(self, written: dict[Pane, bytes], deleted: set[Pane]) -> None:
        with self._database.transaction(self._publish, deleting=True) as change:
            change.write({pane: data for pane, data in written.items() if pane not in deleted})
            change.delete(deleted)

    def _finish(self) -> None:
        """The file is scrubbed even if no pane had the keys, since a sample may once have."""
        journal = self._database.journal
        journal.unerased.update(self._progress.tainted_blocks.intersection(journal.index.blocks))
        self._record(self.listed, unfinished=False)
        self._deletion.hurry()
        self._requests = []

    def _record(self, listed: Erasures, *, unfinished: bool) -> None:
        def publish(change: Transaction) -> None:
            with self._lock:
                self.listed, self.unfinished = listed, unfinished

        def commit() -> None:
            with self._database.transaction(publish, deleting=True) as change:
                change.catalogue.erased_keys, change.catalogue.erasing = len(listed), unfinished
                if listed is not self.listed:
                    change.write_record("erasures", listed.to_bytes())

        self._database.with_reserve(commit)
