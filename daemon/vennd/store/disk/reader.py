"""Reading the file as it was at one moment, without pinning SQLite's write-ahead log.

A reader starts as an SQLite read transaction. The log cannot be emptied while an old one is
open, so overlapping readers would make it grow without limit, and keep deleted keys in it.
The writer therefore tells each reader which panes it changes. To empty the log, it calls
`advance`: the reader copies its own version of those panes to a temporary file, and moves to a
new read transaction. Its copies then take precedence, so it still sees the same moment.
"""

import sqlite3
import threading
from collections import OrderedDict, defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import NamedTuple

from vennd.errors import StoreError
from vennd.grid import EARLIEST, LATEST, Grid, Pane
from vennd.store.disk.schema import DamagedPaneError, checksum, damage, explained

# A set with more panes than this is recounted only when its totals change, not by every query.
_MANY_PANES = 1000
_COPIES_IN_MEMORY = 2**20
ENTRY_BYTES = 320  # Python's overhead for each pane that is held in memory.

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


class Cache:
    """An LRU cache for any thread.

    Each pane is kept with its checksum. A reader compares that with the checksum in its own view
    of the file, so readers of different moments can share the cache.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._panes: OrderedDict[Pane, tuple[int, bytes]] = OrderedDict()
        self._lock = threading.Lock()
        self.nbytes = 0

    def get(self, pane: Pane) -> tuple[int, bytes] | None:
        with self._lock:
            found = self._panes.get(pane)
            if found:
                self._panes.move_to_end(pane)
            return found

    def put(self, pane: Pane, checksum: int, data: bytes) -> None:
        with self._lock:
            self._remove(pane)
            self._panes[pane] = checksum, data
            self.nbytes += len(data) + ENTRY_BYTES
            while self.nbytes > self._capacity:
                self._remove(next(iter(self._panes)))

    def discard(self, pane: Pane) -> None:
        with self._lock:
            self._remove(pane)

    def _remove(self, pane: Pane) -> None:
        if found := self._panes.pop(pane, None):
            self.nbytes -= len(found[1]) + ENTRY_BYTES


@dataclass
class Shared:
    """What the writer and all readers have in common. `ids` is as of the last commit.

    `recounted` has, by set id, the count and sum of periods that a recount last confirmed.
    """

    path: Path
    grid: Grid
    cache: Cache
    ids: dict[str, int] = field(default_factory=dict)
    recounted: dict[int, tuple[int, int]] = field(default_factory=dict)


class _Copy(NamedTuple):
    checksum: int
    offset: int
    size: int


class PaneReader:
    """One thread reads through it, while the writer's may call `note_commit`, `advance` or `end`.

    `dropped` are panes that count as deleted although their rows may remain.
    """

    def __init__(
        self, shared: Shared, connection: sqlite3.Connection, dropped: frozenset[Pane]
    ) -> None:
        self._shared, self.connection, self.dropped = shared, connection, dropped
        self.changed: set[Pane] = set()  # Panes committed since its read transaction began.
        self.copied_bytes = 0
        self._lock = threading.Lock()  # guards the connection and the copies
        self._former_ids: dict[str, int] = {}
        # By set and period. None stands for a pane that did not exist.
        self._copies: defaultdict[str, dict[int, _Copy | None]] = defaultdict(dict)
        self._file = SpooledTemporaryFile(_COPIES_IN_MEMORY, dir=str(shared.path.parent))  # noqa: SIM115
        self._ended: str | None = None

    @property
    def has_copies_on_disk(self) -> bool:
        return self.copied_bytes > _COPIES_IN_MEMORY

    def periods(self, name: str, start: int | None, end: int | None) -> list[int]:
        """A set's periods in a window, in no order."""
        start, end = 2 * EARLIEST if start is None else start, 2 * LATEST if end is None else end
        with self._lock, explained(self._shared.path):
            self._require_open()
            periods = self._listed(name, start, end)
            if copies := self._copies.get(name):
                periods = [period for period in periods if period not in copies]
                periods += [at for at, copy in copies.items() if copy and start <= at < end]
        if self.dropped:
            return [period for period in periods if (name, period) not in self.dropped]
        return periods

    def read(self, pane: Pane, *, cached: bool = True, set_id: int | None = None) -> bytes | None:
        """A pane's bytes. Raises DamagedPaneError if their checksum fails."""
        if pane in self.dropped:
            return None
        shared = self._shared
        hit = shared.cache.get(pane) if cached else None
        with self._lock, explained(shared.path):
            self._require_open()
            if pane.period in self._copies.get(pane.name, ()):
                row, cached = self._read_copy(pane), False
            else:
                key = (hit and hit[0], set_id or self._id(pane.name), pane.period)
                row = self.connection.execute(_READ, key).fetchone()
        if row is None:
            return None
        expected, data = row
        if hit and hit[0] == expected:
            return hit[1]
        if not isinstance(data, bytes) or checksum(*pane, data) != expected:
            raise DamagedPaneError(pane, shared.grid.label(pane.period))
        if cached:
            shared.cache.put(pane, expected, data)
        return data

    def missing(self, pane: Pane) -> StoreError:
        """The error for a pane that was listed and then not found."""
        return damage(self._shared.path, f"a listed pane of {pane.name!r} is not there")

    def begin(self) -> None:
        self.connection.executescript("BEGIN; SELECT 1 FROM meta LIMIT 1;")

    def end(self, reason: str = "it had ended") -> None:
        """Lets go of the file. Any further read raises StoreError, giving this reason."""
        with self._lock:
            if not self._ended:
                self._ended, self.copied_bytes = reason, 0
                self.changed.clear()
                self._copies.clear()
                with suppress(OSError):
                    self._file.close()
                self.connection.rollback()

    def note_commit(self, changed: Iterable[Pane], removed_ids: Mapping[str, int]) -> None:
        """The writer must call this before it takes `removed_ids` out of the shared ones."""
        if not self._ended:
            self.changed.update(changed)
            for name, set_id in removed_ids.items():
                self._former_ids.setdefault(name, set_id)

    def advance(self) -> None:
        """Moves to a read transaction of the last commit. For the writer, between commits."""
        try:
            with self._lock, explained(self._shared.path):
                if not self._ended:
                    for pane in self.changed:
                        if pane.period not in self._copies[pane.name]:
                            self._copies[pane.name][pane.period] = self._copy(pane)
                    self._file.flush()
                    self.changed.clear()
                    self.connection.rollback()
                    self.begin()
        except StoreError as error:
            self.end(error.message)

    def _listed(self, name: str, start: int, end: int) -> list[int]:
        """The periods in the file. Checks the set's totals too, so that a lost row is noticed."""
        shared, set_id = self._shared, self._id(name)
        if set_id is None:
            return []
        bounds = {"id": set_id, "start": start, "end": end}
        count, period_sum, listed = self.connection.execute(_PERIODS, bounds).fetchone()
        expected = (count or 0, period_sum or 0)
        if shared.recounted.get(set_id) != expected:
            if self.connection.execute(_RECOUNT, (set_id,)).fetchone() != expected:
                raise damage(shared.path, f"the list of panes of {name!r} does not add up")
            if expected[0] > _MANY_PANES:
                shared.recounted[set_id] = expected
        return [int(period) for period in listed.split(",")] if listed else []

    def _id(self, name: str) -> int | None:
        current = self._shared.ids.get(name)  # read first, as `note_commit` may run in between
        return self._former_ids.get(name, current)

    def _copy(self, pane: Pane) -> _Copy | None:
        row = self.connection.execute(_READ, (None, self._id(pane.name), pane.period)).fetchone()
        if row is None:
            return None
        data = row[1] if isinstance(row[1], bytes) else b""  # which will fail its checksum
        offset = self._file.seek(self.copied_bytes)
        self.copied_bytes += self._file.write(data)
        return _Copy(row[0], offset, len(data))

    def _read_copy(self, pane: Pane) -> tuple[int, bytes] | None:
        copy = self._copies[pane.name][pane.period]
        if copy is None:
            return None
        self._file.seek(copy.offset)
        return copy.checksum, self._file.read(copy.size)

    def _require_open(self) -> None:
        if self._ended:
            raise StoreError(
                f"this request lost its view of the store, so try again: {self._ended}"
            )
