"""Panes in SQLite: one writer, and any number of readers that each see one moment."""

import sqlite3
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from copy import copy
from pathlib import Path

from vennd.errors import StoreError
from vennd.grid import EARLIEST, LATEST, Grid, Pane
from vennd.store import schema
from vennd.store.cache import Cache
from vennd.store.ledger import Ledger
from vennd.store.schema import Catalogue, DamagedPaneError, checksum, damage, explained
from vennd.store.shape import Shape, require_shape

_MANY_PANES = 1000  # a set with more is not recounted by every query

_READ = """
SELECT checksum, CASE WHEN checksum = ? THEN NULL ELSE data END
FROM panes WHERE set_id = ? AND period = ?
"""
_PERIODS = """
SELECT (SELECT panes FROM sets WHERE id = :id), (SELECT period_sum FROM sets WHERE id = :id),
       group_concat(period)
FROM panes WHERE set_id = :id AND period >= :start AND period < :end
"""
_RECOUNT = "SELECT count(*), coalesce(sum(period), 0) FROM panes WHERE set_id = ?"


class Database:
    """An open, locked data folder. One thread at a time may use `writer` and `transaction`."""

    ids: dict[str, int]
    catalogue: Catalogue
    ledger: Ledger
    quarantined: frozenset[Pane]
    pane_count: int

    def __init__(self, folder: Path, shape: Shape, grid: Grid, cache: Cache) -> None:
        self.path, self.grid, self.cache = folder / schema.FILE_NAME, grid, cache
        self.recounted: dict[int, tuple[int, int]] = {}
        self._idle: list[sqlite3.Connection] = []
        with explained(self.path), ExitStack() as stack:
            stack.enter_context(schema.lock(folder))
            if not self.path.exists():
                schema.create(self.path, shape)
            connection = schema.connect(self.path, writable=True)
            stack.callback(connection.close)
            schema.require_format(connection, self.path)
            stored = schema.read_record(connection, self.path, "shape", dict)
            remedy = "restore those settings, or use a new data folder"
            require_shape(shape, stored, f"the store in {folder}", remedy)
            self._load(connection)
            connection.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = ON;"
                f"PRAGMA journal_size_limit = {32 * 2**20}; SELECT count(*) FROM meta;"
            )
            self.writer = Reader(self, connection)
            self._resources = stack.pop_all()

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()
        self._resources.close()

    def begin_reading(self) -> "Reader":
        """A reader of this moment, to give back to `end_reading`."""
        with explained(self.path):
            try:
                connection = self._idle.pop()
            except IndexError:
                connection = schema.connect(self.path, writable=False)
            connection.executescript("BEGIN; SELECT 1 FROM meta LIMIT 1;")
        return Reader(self, connection)

    def end_reading(self, reader: "Reader") -> None:
        reader.connection.rollback()
        self._idle.append(reader.connection)

    @contextmanager
    def transaction(self) -> Iterator["Transaction"]:
        """Durable when the block ends. If it raises, neither the file nor this object changes."""
        connection = self.writer.connection
        change = Transaction(self, connection)
        try:
            with explained(self.path):
                connection.execute("BEGIN IMMEDIATE")
                yield change
                change.finish()
                connection.commit()
        except BaseException:
            with suppress(sqlite3.Error):
                connection.rollback()
            raise
        self.ids.update(change.new_ids)
        for name in change.emptied:
            self.recounted.pop(self.ids.pop(name), None)
        self.catalogue, self.ledger = change.catalogue, change.ledger
        self.quarantined = change.quarantined
        self.pane_count += change.counts.total()

    def _load(self, connection: sqlite3.Connection) -> None:
        self.catalogue = schema.read_record(connection, self.path, "catalogue", Catalogue)
        self.ledger = schema.read_record(connection, self.path, "ledger", Ledger)
        self.ids = {}
        self.pane_count = connection.execute(
            "SELECT CAST(total(panes) AS INTEGER) FROM sets"
        ).fetchone()[0]
        found = 0
        for set_id, name in connection.execute("SELECT id, name FROM sets"):
            self.ids[name] = set_id
            found ^= checksum(name, set_id)
        damaged = connection.execute("SELECT name, period FROM damaged").fetchall()
        if (found, len(damaged)) != (self.catalogue.sets_checksum, self.catalogue.damaged):
            raise damage(self.path, "the checksum of its list of sets fails")
        self.quarantined = frozenset(map(Pane._make, damaged))


class Reader:
    def __init__(self, database: Database, connection: sqlite3.Connection) -> None:
        self._database, self.connection = database, connection

    def periods(self, name: str, start: int | None, end: int | None) -> list[int]:
        """A set's periods in a window. Its panes are counted, so none goes missing unnoticed."""
        database = self._database
        set_id = database.ids.get(name)
        if set_id is None:
            return []
        bounds = {
            "id": set_id,
            "start": 2 * EARLIEST if start is None else start,
            "end": 2 * LATEST if end is None else end,
        }
        with explained(database.path):
            count, period_sum, listed = self.connection.execute(_PERIODS, bounds).fetchone()
            expected = (count or 0, period_sum or 0)
            if database.recounted.get(set_id) != expected:
                if self.connection.execute(_RECOUNT, (set_id,)).fetchone() != expected:
                    raise damage(database.path, f"the list of panes of {name!r} does not add up")
                if expected[0] > _MANY_PANES:
                    database.recounted[set_id] = expected
        return [int(period) for period in listed.split(",")] if listed else []

    def read(self, pane: Pane, *, cached: bool = True) -> bytes | None:
        """A pane's bytes. Raises DamagedPaneError if their checksum fails."""
        set_id = self._database.ids.get(pane.name)
        return None if set_id is None else self.read_by_id(set_id, pane, cached=cached)

    def read_by_id(self, set_id: int, pane: Pane, *, cached: bool) -> bytes | None:
        database = self._database
        held = database.cache.get(pane) if cached else None
        with explained(database.path):
            row = self.connection.execute(_READ, (held and held[0], set_id, pane.period)).fetchone()
        if row is None:
            return None
        expected, data = row
        if held and held[0] == expected:
            return held[1]
        if not isinstance(data, bytes) or checksum(*pane, data) != expected:
            raise DamagedPaneError(pane, database.grid.label(pane.period))
        if cached:
            database.cache.put(pane, expected, data)
        return data

    def missing(self, pane: Pane) -> StoreError:
        """The error for a pane that was listed and then not found."""
        if pane.name not in self._database.ids:
            return StoreError(f"{pane.name!r} was dropped or expired meanwhile: try again")
        return damage(self._database.path, f"a listed pane of {pane.name!r} is not there")

    def older_than(self, period: int, limit: int) -> list[Pane]:
        with explained(self._database.path):
            rows = self.connection.execute(
                "SELECT name, period FROM panes CROSS JOIN sets ON id = set_id "
                "WHERE period < ? LIMIT ?",
                (period, limit),
            )
            return list(map(Pane._make, rows))


class Transaction:
    """Changes to the file, and what they will make of the database's own fields."""

    def __init__(self, database: Database, connection: sqlite3.Connection) -> None:
        self._database, self._connection = database, connection
        self.catalogue, self.ledger = copy(database.catalogue), database.ledger
        self.quarantined = database.quarantined
        self.new_ids: dict[str, int] = {}
        self.emptied: list[str] = []
        self.counts: Counter[str] = Counter()
        self._period_sums: Counter[str] = Counter()

    def read(self, pane: Pane) -> bytes | None:
        set_id = self._id(pane.name)
        return self._database.writer.read_by_id(set_id, pane, cached=False) if set_id else None

    def write(self, panes: Mapping[Pane, bytes]) -> None:
        execute = self._connection.execute
        for pane, data in panes.items():
            set_id, mark = self._id(pane.name), checksum(*pane, data)
            update = "UPDATE panes SET checksum = ?, data = ? WHERE set_id = ? AND period = ?"
            if not set_id or not execute(update, (mark, data, set_id, pane.period)).rowcount:
                row = (set_id or self._new_id(pane.name), pane.period, mark, data)
                execute("INSERT INTO panes VALUES (?, ?, ?, ?)", row)
                self._count(pane, 1)
            self._database.cache.put(pane, mark, data)

    def delete(self, panes: Iterable[Pane]) -> None:
        for pane in panes:
            place = (self._id(pane.name), pane.period)
            delete = "DELETE FROM panes WHERE set_id = ? AND period = ?"
            self._count(pane, -self._connection.execute(delete, place).rowcount)
            self._database.cache.discard(pane)

    def quarantine(self, pane: Pane) -> None:
        """Moves a damaged pane's bytes aside, to make way for its new events."""
        self.catalogue.damaged += self._connection.execute(
            "INSERT INTO damaged SELECT ?, period, checksum, data FROM panes "
            "WHERE set_id = ? AND period = ?",
            (pane.name, self._id(pane.name), pane.period),
        ).rowcount
        self.delete([pane])
        self.quarantined |= {pane}

    def release(self, panes: Iterable[Pane]) -> None:
        """Discards what is in quarantine for these panes."""
        for pane in self.quarantined.intersection(panes):
            delete = "DELETE FROM damaged WHERE name = ? AND period = ?"
            self.catalogue.damaged -= self._connection.execute(delete, pane).rowcount
            self.quarantined -= {pane}

    def finish(self) -> None:
        execute = self._connection.execute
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
                self.emptied.append(name)
        if self.catalogue != self._database.catalogue:
            schema.write_record(self._connection, "catalogue", self.catalogue)
        if self.ledger != self._database.ledger:
            schema.write_record(self._connection, "ledger", self.ledger)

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
