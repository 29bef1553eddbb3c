"""The store's file: its tables, its checksums, and creating and opening it (docs/formats.md)."""

import fcntl
import logging
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import mmh3
import msgspec

from vennd.errors import StoreError
from vennd.grid import Pane
from vennd.store.ledger import Ledger
from vennd.store.shape import Shape

log = logging.getLogger(__name__)

FORMAT = 2
FILE_NAME = "store.sqlite"
RESTORE = "move the data folder aside, start afresh, and `vennd import` a snapshot"

_LARGEST_REBUILT = 4 * 2**30  # Rebuilding a larger file could outlast a start-up timeout.
_APPLICATION_ID = int.from_bytes(b"venn")
_FORMAT_1 = f"""
PRAGMA page_size = 8192;
PRAGMA auto_vacuum = FULL;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = 1;
CREATE TABLE meta (name TEXT PRIMARY KEY, checksum INTEGER NOT NULL, data BLOB NOT NULL);
CREATE TABLE sets (
    id INTEGER PRIMARY KEY, name TEXT NOT NULL, panes INTEGER NOT NULL, period_sum INTEGER NOT NULL
);
CREATE TABLE panes (
    set_id INTEGER NOT NULL, period INTEGER NOT NULL, checksum INTEGER NOT NULL, data BLOB NOT NULL,
    UNIQUE (set_id, period)
);
CREATE INDEX panes_by_period ON panes (period, set_id);
CREATE TABLE damaged (name TEXT NOT NULL, period INTEGER NOT NULL, checksum INTEGER, data BLOB);
"""
# What each later format adds. A new file takes the same steps as an old one, so the two cannot
# differ. No step may read or rewrite the panes, or a large store would be slow to start.
_UPGRADES = {
    2: """
    ALTER TABLE panes ADD COLUMN details_checksum INTEGER;
    ALTER TABLE panes ADD COLUMN details BLOB;
    ALTER TABLE damaged ADD COLUMN details_checksum INTEGER;
    ALTER TABLE damaged ADD COLUMN details BLOB;
    CREATE TABLE journal (
        id INTEGER PRIMARY KEY, run INTEGER NOT NULL, checksum INTEGER NOT NULL, data BLOB NOT NULL,
        details_checksum INTEGER NOT NULL, details BLOB NOT NULL
    );
    CREATE TABLE obsolete (id INTEGER PRIMARY KEY, marks BLOB NOT NULL);
    """,
}

_Record = TypeVar("_Record")


class Catalogue(msgspec.Struct):
    """What the tables `sets`, `damaged` and `journal` must add up to. Ids are never used twice.

    `unscrubbed` says that the file may hold stray copies of deleted rows. Format 1 did not
    record that, so it is assumed. `journal_settings` are those that the journal was written under.
    `erased_keys` is the length of the list of erasures. While `erasing`, panes may still have them.
    """

    last_id: int = 0
    sets_checksum: int = 0
    damaged: int = 0
    unscrubbed: bool = True
    last_block: int = 0
    journal_checksum: int = 0
    journal_settings: dict[str, Any] = msgspec.field(default_factory=dict)
    erased_keys: int = 0
    erasing: bool = False


def checksum(name: str, number: int, data: bytes = b"") -> int:
    """Covers both the bytes and the row that they belong to, so that misplaced bytes fail too."""
    return hash_of(f"{number} {name}".encode()) ^ hash_of(data)


def hash_of(data: bytes) -> int:
    return mmh3.mmh3_x64_128_stupledigest(data)[0]


class DamagedPaneError(StoreError):
    """A pane whose bytes do not match their checksum."""

    code = "damaged"

    def __init__(self, pane: Pane, period: str) -> None:
        super().__init__(
            f"the pane of {pane.name!r} for {period} is damaged (its checksum fails): "
            "run `vennd drop --damaged`, then `vennd import` a snapshot"
        )


def damage(path: Path, fault: object) -> StoreError:
    return StoreError(f"{path} is damaged ({fault}): {RESTORE}", code="damaged")


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turns SQLite's and the system's errors into StoreError."""
    try:
        yield
    except (sqlite3.Error, OSError, UnicodeDecodeError) as error:
        kind = getattr(error, "sqlite_errorname", "").partition("_")[2].partition("_")[0]
        transient = ("FULL", "IOERR", "CANTOPEN", "READONLY", "BUSY", "LOCKED", "NOMEM", "PERM")
        if isinstance(error, OSError) or kind in transient:
            remedy = "check that the disk has room and that the folder is writable"
            raise StoreError(f"cannot use {path} ({error}): {remedy}") from error
        raise damage(path, error) from error


def lock(folder: Path) -> BinaryIO:
    """Keeps other daemons out of the folder until the returned file is closed."""
    folder.mkdir(0o700, parents=True, exist_ok=True)
    file = (folder / "lock").open("ab")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise StoreError(
            f"{folder} is in use by another daemon: stop it, or choose another --data-dir",
            code="in_use",
        ) from None
    return file


def connect(path: Path, *, writable: bool) -> sqlite3.Connection:
    uri = f"{path.absolute().as_uri()}?mode={'rw' if writable else 'ro'}"
    return sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)


def create(path: Path, shape: Shape) -> None:
    """Builds the file under another name, so that an empty one can only mean damage."""
    if Path(f"{path}-wal").exists():
        raise damage(path, "it is missing, but its write-ahead log is there")
    draft = _new_draft(path)
    with closing(connect(draft, writable=True)) as connection:
        connection.executescript(f"PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;{_FORMAT_1}")
        upgrade(connection, 1)
        catalogue = Catalogue(unscrubbed=False)
        for name, record in (("shape", shape), ("catalogue", catalogue), ("ledger", Ledger())):
            write_record(connection, name, record)
    _sync(draft)
    draft.rename(path)
    _sync(path.parent)


def enable_shrinking(connection: sqlite3.Connection, path: Path) -> bool:
    """Rebuilds a file that was made without auto_vacuum, if there is time and room.

    If it returns True, the file has been replaced and the connection closed.
    """
    if connection.execute("PRAGMA auto_vacuum").fetchone()[0]:
        return False
    draft = _new_draft(path)
    try:
        if path.stat().st_size > _LARGEST_REBUILT:
            raise OSError("it is too large to rebuild at start; export it, and import it afresh")
        log.info("rebuilding %s once, so that it can shrink when panes are deleted", path)
        connection.execute("PRAGMA auto_vacuum = FULL")
        connection.execute("VACUUM INTO CAST(? AS TEXT)", (os.fsencode(draft.absolute()),))
        _sync(draft)
        # Leaving WAL mode removes the log, which must never be applied to the new file.
        if connection.execute("PRAGMA journal_mode = DELETE").fetchone()[0] != "delete":
            raise OSError("another program has it open")
    except (sqlite3.Error, OSError) as error:
        log.warning("%s will reuse freed space, but not give it back: %s", path, error)
        draft.unlink()
        return False
    connection.close()
    draft.rename(path)
    _sync(path.parent)
    return True


def require_wal(connection: sqlite3.Connection, path: Path) -> None:
    """SQLite reports no error when it cannot use a write-ahead log: it keeps the old mode."""
    if connection.execute("PRAGMA journal_mode = WAL").fetchone()[0] != "wal":
        raise StoreError(
            f"SQLite cannot use a write-ahead log for {path}: "
            "put the data folder on a local disk, not on a network file system"
        )


def read_format(connection: sqlite3.Connection, path: Path) -> int:
    """The file's format. Raises StoreError unless it is this one or an earlier one."""
    if connection.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
        raise damage(path, "it is empty, or not a vennd store")
    version: int = connection.execute("PRAGMA user_version").fetchone()[0]
    if version < 1:
        raise damage(path, f"it claims format {version}")
    if version > FORMAT:
        raise StoreError(
            f"{path} has format {version}, and this vennd reads formats up to {FORMAT}: "
            "run the newer vennd that wrote it",
            code="newer_format",
        )
    return version


def upgrade(connection: sqlite3.Connection, version: int) -> None:
    """Brings a file of this earlier format up to date, in one transaction."""
    steps = "".join(_UPGRADES[later] for later in range(version + 1, FORMAT + 1))
    connection.executescript(f"BEGIN IMMEDIATE; {steps} PRAGMA user_version = {FORMAT}; COMMIT;")


def write_record(connection: sqlite3.Connection, name: str, record: object) -> None:
    data = msgspec.msgpack.encode(record)
    connection.execute("REPLACE INTO meta VALUES (?, ?, ?)", (name, checksum(name, 0, data), data))


def read_record(
    connection: sqlite3.Connection, path: Path, name: str, kind: type[_Record]
) -> _Record:
    row = connection.execute("SELECT checksum, data FROM meta WHERE name = ?", (name,)).fetchone()
    if not row or not isinstance(row[1], bytes) or row[0] != checksum(name, 0, row[1]):
        raise damage(path, f"the checksum of its {name} fails")
    return msgspec.msgpack.decode(row[1], type=kind)


def _new_draft(path: Path) -> Path:
    draft = path.with_suffix(".new")
    for leftover in path.parent.glob(f"{draft.name}*"):
        leftover.unlink()
    draft.touch(0o600)
    return draft


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
