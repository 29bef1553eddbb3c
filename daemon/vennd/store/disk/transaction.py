"""One transaction's changes to the store's file."""

import sqlite3
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from typing import TYPE_CHECKING

import numpy as np

from vennd.grid import Pane
from vennd.store.disk import schema
from vennd.store.disk.blocks import encode_run
from vennd.store.disk.journal import ABSENT, Block, JournalChange
from vennd.store.disk.reader import Cached
from vennd.store.disk.rows import Row
from vennd.store.disk.schema import checksum
from vennd.store.stage.runs import Additions, Run

if TYPE_CHECKING:
    from vennd.store.disk.database import Database

_UPDATE = """
UPDATE panes SET checksum = ?, data = ?, details_checksum = ?, details = ?
WHERE set_id = ? AND period = ?
"""


class Transaction:
    """Changes to the file, and the values that the fields of `Database` take if they commit.

    `merged` is for the panes whose rows now include all their entries in the journal.
    """

    def __init__(self, database: "Database", connection: sqlite3.Connection) -> None:
        self._database, self._connection = database, connection
        self.catalogue, self.ledger = copy(database.catalogue), database.ledger
        self.quarantined = database.quarantined
        self.new_ids: dict[str, int] = {}
        self.emptied: set[str] = set()
        self.written: list[Pane] = []
        self.deleted: list[Pane] = []
        self.merged: list[Pane] = []
        self.erased: list[Pane] = []  # those deleted, and those dropped and then written afresh
        self.lost: list[Pane] = []
        self.journal = JournalChange(database.journal.index, connection, self.catalogue, self._keep)
        self.counts: Counter[str] = Counter()
        self._period_sums: Counter[str] = Counter()

    def read(self, pane: Pane) -> bytes | None:
        set_id = self._id(pane.name)
        return self._database.writer.read(pane, cached=False, set_id=set_id) if set_id else None

    def write(self, panes: Mapping[Pane, bytes]) -> None:
        execute = self._connection.execute
        for pane, data in panes.items():
            set_id, row = self._id(pane.name), Row.of(pane, data)
            if not set_id or not execute(_UPDATE, (*row, set_id, pane.period)).rowcount:
                place = (set_id or self._new_id(pane.name), pane.period)
                execute("INSERT INTO panes VALUES (?, ?, ?, ?, ?, ?)", (*place, *row))
                self._count(pane, 1)
            self._database.cache.put(pane, Cached(row.checksum, data, whole=True))
            self.written.append(pane)
        self.erased += self._database.writer.dropped.intersection(panes)

    def delete(self, panes: Iterable[Pane]) -> None:
        for pane in panes:
            key = (self._id(pane.name), pane.period)
            delete = "DELETE FROM panes WHERE set_id = ? AND period = ?"
            self._count(pane, -self._connection.execute(delete, key).rowcount)
            self._database.cache.discard(pane)
            self.deleted.append(pane)
            self.erased.append(pane)

    def quarantine(self, pane: Pane) -> None:
        """Moves a damaged pane's bytes aside, to make way for its new events."""
        self.catalogue.damaged += self._connection.execute(
            "INSERT INTO damaged SELECT ?, period, checksum, data, details_checksum, details "
            "FROM panes WHERE set_id = ? AND period = ?",
            (pane.name, self._id(pane.name), pane.period),
        ).rowcount
        self.delete([pane])
        self.quarantined |= {pane}

    def give_up(self, block: Block) -> None:
        """Deletes a damaged block, and lists its panes as damaged. Their rows stay."""
        panes = self._database.journal.panes_in([block])
        insert = "INSERT INTO damaged (name, period) VALUES (?, ?)"
        self._connection.executemany(insert, panes)
        self.catalogue.damaged += len(panes)
        self.quarantined = self.quarantined.union(panes)
        self.lost += panes
        self.journal.remove(block)

    def rewrite(self, blocks: Sequence[Block], run: int | None = None) -> None:
        """Replaces blocks with ones that hold only their live entries, in a new run by default.

        The same transaction must not merge or delete panes.
        """
        journal, parts = self._database.journal, []
        panes = journal.panes_in(blocks)
        places = np.full(journal.index.size + 1, ABSENT, np.int32)
        places[journal.index.numbers_of(panes)] = np.arange(len(panes))
        for block in blocks:
            found = self._database.read_block(block) if block.live_bytes else Additions()
            if found is None:
                self.give_up(block)
            else:
                parts.append(found.renumbered(places.take(block.numbers)))
                self.journal.remove(block)
        self.journal.append(encode_run(Run.of(panes, Additions.join(parts))), run)

    def release(self, panes: Iterable[Pane]) -> None:
        """Discards what is in quarantine for these panes."""
        for pane in self.quarantined.intersection(panes):
            delete = "DELETE FROM damaged WHERE name = ? AND period = ?"
            self.catalogue.damaged -= self._connection.execute(delete, pane).rowcount
            self.quarantined -= {pane}

    def write_record(self, name: str, record: object) -> None:
        schema.write_record(self._connection, name, record)

    def finish(self, *, deleting: bool) -> None:
        """Brings the journal, `sets`, the catalogue and the ledger up to date, for the commit."""
        execute = self._connection.execute
        self.journal.make_obsolete(self.merged + self.erased, keep_blocks=deleting)
        for name, count in self.counts.items():
            set_id, period_sum = self._id(name), self._period_sums[name]
            if name in self.new_ids:
                execute("INSERT INTO sets VALUES (?, ?, ?, ?)", (set_id, name, count, period_sum))
                continue
            execute(
                "UPDATE sets SET panes = panes + ?, period_sum = period_sum + ? WHERE id = ?",
                (count, period_sum, set_id),
            )
            if count < 0 and execute("DELETE FROM sets WHERE id=? AND panes=0", (set_id,)).rowcount:
                self.catalogue.sets_checksum ^= checksum(name, set_id)
                self.emptied.add(name)
        if self.catalogue != self._database.catalogue:
            self.write_record("catalogue", self.catalogue)
        if self.ledger != self._database.ledger:
            self.write_record("ledger", self.ledger)

    def _keep(self, address: Pane, row: Row) -> None:
        data = row.data + (row.details or b"")
        self._database.cache.put(address, Cached(row.checksum, data, whole=True))

    def _id(self, name: str) -> int:
        return self._database.ids.get(name) or self.new_ids.get(name, 0)

    def _new_id(self, name: str) -> int:
        self.catalogue.last_id = self.new_ids[name] = self.catalogue.last_id + 1
        self.catalogue.sets_checksum ^= checksum(name, self.catalogue.last_id)
        return self.catalogue.last_id

    def _count(self, pane: Pane, change: int) -> None:
        if change:
            self.counts[pane.name] += change
            self._period_sums[pane.name] += change * pane.period
