"""Panes in SQLite: one writer, and any number of readers that each see one moment.

"The log" is SQLite's write-ahead log. It is emptied when it grows large and after a deletion,
since it holds old versions of pages, deleted keys included.
"""

import logging
import os
import sqlite3
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TypeVar

from vennd.errors import StoreError
from vennd.grid import Grid, Pane
from vennd.sketch import Sampling
from vennd.store.disk import schema
from vennd.store.disk.blocks import decode_block
from vennd.store.disk.journal import Block, Journal
from vennd.store.disk.reader import Cache, PaneReader, Shared
from vennd.store.disk.reserve import Reserve
from vennd.store.disk.rows import Row
from vennd.store.disk.schema import Catalogue, DamagedPaneError, checksum, damage, explained
from vennd.store.disk.scrubbing import Scrubber
from vennd.store.disk.transaction import Transaction
from vennd.store.ledger import Ledger
from vennd.store.shape import fixed_settings, require_shape, shape_of
from vennd.store.stage.runs import Additions

log = logging.getLogger(__name__)

_LOG_LIMIT = 32 * 2**20
# Empty the log once readers have this many changed panes to copy, so that no pause is long.
_MOST_CHANGES = 20_000
# All readers' copies together may take this many bytes, plus twice the file's largest size.
_COPY_ALLOWANCE = 256 * 2**20
_BUSY_MILLISECONDS = 100  # Only another program can make the writer wait.

_ROW_SIZE = """
SELECT length(data) + coalesce(length(details), 0) FROM panes WHERE set_id = ? AND period = ?
"""

_CORES = """
SELECT panes.rowid, name, period, checksum, data, details_checksum
FROM panes CROSS JOIN sets ON id = set_id WHERE panes.rowid > ? ORDER BY panes.rowid LIMIT ?
"""

_Result = TypeVar("_Result")


class Database:
    """An open, locked data folder.

    `begin_reading` and `end_reading` are for any thread, and the rest for one at a time.
    No reader can begin while `view_gate` is held. Take it before the store's own lock.
    The fields below, and `journal`, are as of the last commit. `on_loss` is called with the panes
    that lose entries when a damaged block is taken out of the journal.
    """

    catalogue: Catalogue
    ledger: Ledger
    quarantined: frozenset[Pane]
    pane_count: int
    first_period: int | None

    def __init__(self, folder: Path, sampling: Sampling, grid: Grid, cache: Cache) -> None:
        self._sampling, shape = sampling, shape_of(sampling, grid)
        self.path, self.cache = folder / schema.FILE_NAME, cache
        self.view_gate = threading.RLock()
        self._shared = Shared(self.path, grid, cache)
        self.ids = self._shared.ids
        self._reserve = Reserve(folder)
        self._idle: list[sqlite3.Connection] = []
        self._readers: set[PaneReader] = set()
        self._largest_size = 0
        self.on_loss: Callable[[list[Pane]], None] = lambda panes: None
        with explained(self.path), ExitStack() as stack:
            # If the file is a symbolic link, SQLite keeps the log beside its target.
            self._log = Path(f"{os.path.realpath(self.path)}-wal")
            stack.enter_context(schema.lock(folder))
            self._reserve.spend_if_disk_is_full()
            if not self.path.exists():
                schema.create(self.path, shape)
                log.info("created a store in %s. %s", folder, fixed_settings(shape))
            connection = schema.connect(self.path, writable=True)
            stack.callback(connection.close)
            version = schema.read_format(connection, self.path)
            stored = schema.read_record(connection, self.path, "shape", dict)
            remedy = "restore those settings, or use a new data folder"
            require_shape(shape, stored, f"the store in {folder}", remedy)
            self._load(connection)
            connection.execute("PRAGMA secure_delete = ON")
            if schema.enable_shrinking(connection, self.path):
                connection = schema.connect(self.path, writable=True)
                stack.callback(connection.close)
            schema.require_wal(connection, self.path)
            connection.executescript("PRAGMA synchronous = FULL; PRAGMA secure_delete = ON;")
            if version < schema.FORMAT:
                schema.upgrade(connection, version)
                log.info("upgraded %s from format %d to %d", self.path, version, schema.FORMAT)
            connection.executescript(
                f"PRAGMA journal_size_limit = {_LOG_LIMIT};"
                f"PRAGMA busy_timeout = {_BUSY_MILLISECONDS}; SELECT count(*) FROM meta;"
            )
            self.journal = Journal(connection, self.path, self.catalogue)
            self.writer = PaneReader(self._shared, connection, frozenset())
            # A crash may have come between a deletion and the emptying of the log.
            self._log_has_deleted = _size(self._log) > 0
            self.needs_scrubbing = self._log_has_deleted or self.catalogue.unscrubbed
            self.scrubber = Scrubber(self.path)
            self._resources = stack.pop_all()

    def close(self) -> None:
        # The scrubber closes last: closing its descriptor drops every connection's POSIX lock.
        for reader in self._readers.copy():
            reader.end("the daemon is stopping")
            reader.connection.close()
        self.writer.end()
        while self._idle:
            self._idle.pop().close()
        self._resources.close()
        self.scrubber.close()

    def begin_reading(self) -> PaneReader:
        """Opens a reader of the last commit. Pass it to `end_reading` afterwards."""
        with self.view_gate, explained(self.path):
            try:
                connection = self._idle.pop()
            except IndexError:
                connection = schema.connect(self.path, writable=False)
            reader = PaneReader(self._shared, connection, self.writer.dropped)
            reader.begin()
            self._readers.add(reader)
        return reader

    def end_reading(self, reader: PaneReader) -> None:
        """This does not wait for `view_gate`, since the event loop may call it."""
        self._readers.discard(reader)
        reader.end()
        self._idle.append(reader.connection)

    def disk_bytes(self) -> int:
        return _size(self.path) + _size(self._log)

    @property
    def unscrubbed(self) -> bool:
        """Whether a scrub is due or under way."""
        return self.needs_scrubbing or self.scrubber.groups_left > 0

    def erasure_warnings(self) -> list[str]:
        """Why the files may still hold deleted keys, after a deletion has done all that it can."""
        if not self.scrubber.possible:
            return [
                f"the keys are deleted, but {self.path} cannot be scrubbed and may keep stray "
                "copies of them: export it, and import into a new data folder"
            ]
        if self._log_has_deleted or self.unscrubbed:
            return [
                "the keys are deleted, but the store's files may still hold copies, since "
                f"another program is reading {self.path}: close it, so that they can be erased"
            ]
        return []

    def older_than(self, period: int, limit: int) -> list[Pane]:
        with explained(self.path):
            rows = self.writer.connection.execute(
                "SELECT name, period FROM panes CROSS JOIN sets ON id = set_id "
                "WHERE period < ? LIMIT ?",
                (period, limit),
            )
            return list(map(Pane._make, rows))

    def count_older_than(self, period: int) -> int:
        with explained(self.path):
            count = "SELECT count(*) FROM panes WHERE period < ?"
            return int(self.writer.connection.execute(count, (period,)).fetchone()[0])

    def row_size(self, pane: Pane) -> int:
        """The bytes that a pane's row holds; 0 if there is none."""
        if not (set_id := self.ids.get(pane.name)):
            return 0
        row = self.writer.connection.execute(_ROW_SIZE, (set_id, pane.period)).fetchone()
        return (row and row[0]) or 0

    def row_sizes(self, panes: Iterable[Pane]) -> list[int]:
        """`row_size` for each pane, but 0 for one that is dropped."""
        with explained(self.path):
            return [0 if pane in self.writer.dropped else self.row_size(pane) for pane in panes]

    def cores(self, after: int, count: int, size: int) -> list[tuple[int, Pane, bytes | None]]:
        """The id, pane and core of the rows after this id, until they reach a count or a size.

        A core that is damaged is None.
        """
        found, execute = [], self.writer.connection.execute
        with explained(self.path), closing(execute(_CORES, (after, count))) as rows:
            for row_id, name, period, *columns in rows:
                pane = Pane(name, period)
                found.append((row_id, pane, core := Row(*columns).verified(pane, details=False)))
                if (size := size - len(core or b"")) <= 0:
                    break
        return found

    def read_block(self, block: Block) -> Additions | None:
        """All that a block of the journal holds, obsolete or not. None if it is damaged."""
        with suppress(DamagedPaneError):
            if data := self.writer.read(block.address):
                return decode_block(data, self._sampling)
        return None

    @contextmanager
    def transaction(
        self, publish: Callable[[Transaction], None] | None = None, *, deleting: bool = False
    ) -> Iterator[Transaction]:
        """Durable when the block ends. If it raises, neither the file nor this object changes.

        `publish` is called after the commit, and no reader begins between the two.
        """
        connection = self.writer.connection
        change = Transaction(self, connection)
        try:
            with explained(self.path):
                connection.execute("BEGIN IMMEDIATE")
                yield change
                erasing = deleting or bool(change.erased)
                change.catalogue.unscrubbed = erasing or self.unscrubbed
                change.finish(deleting=deleting)
                first_period = _first_period(connection)
                if not deleting:
                    self._keep_reserve()
                # A view's index of the journal must not list a block that its reader lacks.
                with self.view_gate if publish or change.journal.removed else nullcontext():
                    connection.commit()
                    self._committed(change, first_period)
                    if publish:
                        publish(change)
        except BaseException:
            with suppress(sqlite3.Error):
                connection.rollback()
            raise
        self._log_has_deleted |= erasing
        self.needs_scrubbing |= erasing
        try:
            self.scrubber.note_commit(self._log)
        except OSError:  # the commit stands, so scrub the whole file again instead
            self.needs_scrubbing = True
        changes = sum(len(reader.changed) for reader in self._readers.copy())
        if _size(self._log) > _LOG_LIMIT or changes > _MOST_CHANGES:
            with suppress(StoreError):  # the commit stands, and the next one tries again
                self._empty_log()

    def with_reserve(self, deletion: Callable[[], _Result]) -> _Result:
        """Runs a deletion. If it fails, as on a full disk, makes room and runs it once more."""
        try:
            return deletion()
        except StoreError as error:
            if error.code != StoreError.code:
                raise
        with explained(self.path):
            self._reserve.spend()
        try:
            self._empty_log()
        finally:
            for reader in self._readers.copy():
                if reader.has_copies_on_disk:
                    reader.end("the disk is full, and its copies of deleted panes took up room")
        return deletion()

    def erase_deleted(self) -> None:
        """Takes deleted panes out of the log and the main file, and gives their space back."""
        if self._log_has_deleted:
            self.with_reserve(self._empty_log)
            with suppress(OSError):
                self._keep_reserve()

    def scrub(self) -> bool:
        """Scrubs the next part of the file. False if another program is in the way."""
        connection = self.writer.connection
        self.with_reserve(self._empty_log)
        with explained(self.path):
            connection.execute("BEGIN IMMEDIATE")
            try:
                if self._log.stat().st_size:  # a log that cannot be seen must not pass as empty
                    return False
                self.scrubber.scrub_group()
            finally:
                connection.rollback()
                connection.execute("PRAGMA shrink_memory")  # Cached pages still have the bytes.
        return True

    def _committed(self, change: Transaction, first_period: int | None) -> None:
        with self.view_gate:
            removed = {name: self.ids[name] for name in change.emptied}
            changed = change.written + change.deleted + change.journal.removed
            for reader in self._readers.copy():
                reader.note_commit(changed, removed)
            self.journal.apply(change.journal, change.erased)
            for address in change.journal.removed:
                self.cache.discard(address)
            self.ids.update(change.new_ids)
            for name in removed:
                self._shared.recounted.pop(self.ids.pop(name), None)
            if not self.writer.dropped.isdisjoint(change.written):
                self.writer.dropped = self.writer.dropped.difference(change.written)
            self.catalogue, self.ledger = change.catalogue, change.ledger
            self.quarantined, self.first_period = change.quarantined, first_period
            self.pane_count += change.counts.total()
            if change.lost:
                self.on_loss(change.lost)

    def _empty_log(self) -> None:
        """Moves the log's pages into the main file, and truncates the log.

        Readers advance twice. The first time lets every page be moved. After the second,
        they read the main file alone, which lets the log be truncated.
        """
        execute = self.writer.connection.execute
        with explained(self.path):
            self._largest_size = max(self._largest_size, self.path.stat().st_size)
            self._advance_readers()
            execute("PRAGMA wal_checkpoint(PASSIVE)").fetchone()
            with self.view_gate:
                self._advance_readers()
                busy = execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]
        if not busy:
            self._log_has_deleted = False

    def _advance_readers(self) -> None:
        room = _COPY_ALLOWANCE + 2 * self._largest_size
        with self.view_gate:  # waits for a reader that is just beginning
            readers = sorted(self._readers.copy(), key=lambda reader: reader.copied_bytes)
        for reader in readers:
            if room < 0 and reader.changed:
                reader.end("too many long requests were open while the store changed")
            reader.advance()
            room -= reader.copied_bytes

    def _keep_reserve(self) -> None:
        size = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
        needed = self.writer.connection.execute(size).fetchone()[0]
        self._reserve.keep(needed - self.path.stat().st_size)

    def _load(self, connection: sqlite3.Connection) -> None:
        self.catalogue = schema.read_record(connection, self.path, "catalogue", Catalogue)
        self.ledger = schema.read_record(connection, self.path, "ledger", Ledger)
        self.first_period = _first_period(connection)
        self.pane_count = connection.execute(
            "SELECT CAST(total(panes) AS INTEGER) FROM sets"
        ).fetchone()[0]
        found = 0
        for set_id, name in connection.execute("SELECT id, name FROM sets"):
            if not isinstance(name, str):  # Two such rows would cancel out in the checksum.
                raise damage(self.path, "a set has no name")
            self.ids[name] = set_id
            found ^= checksum(name, set_id)
        damaged = connection.execute("SELECT name, period FROM damaged").fetchall()
        if (found, len(damaged)) != (self.catalogue.sets_checksum, self.catalogue.damaged):
            raise damage(self.path, "the checksum of its list of sets fails")
        self.quarantined = frozenset(map(Pane._make, damaged))


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError:
        return 0


def _first_period(connection: sqlite3.Connection) -> int | None:
    period = connection.execute("SELECT min(period) FROM panes").fetchone()[0]
    return period if isinstance(period, int) else None
