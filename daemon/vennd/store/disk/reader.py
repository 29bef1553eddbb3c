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
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import repeat
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import NamedTuple

import numpy as np

from vennd.errors import StoreError
from vennd.grid import EARLIEST, LATEST, Grid, Pane, Panes
from vennd.sketch import Encoded
from vennd.store.disk import bulk
from vennd.store.disk.bulk import Integers
from vennd.store.disk.rows import JOURNAL, Row
from vennd.store.disk.schema import DamagedPaneError, damage, explained

# A set with more panes than this is recounted only when its totals change, not by every query.
_MANY_PANES = 1000
_COPIES_IN_MEMORY = 2**20
ENTRY_BYTES = 320  # Python's overhead for each pane that is held in memory.

# If the first checksum is the cached one, nothing after it is read.
_READ = """
SELECT checksum, CASE WHEN checksum = ?1 THEN NULL ELSE data END,
       CASE WHEN checksum = ?1 THEN NULL ELSE details_checksum END, {details}
FROM {row}
"""
_PANE_ROW = "panes WHERE set_id = ?2 AND period = ?3"
_DETAILS = "CASE WHEN checksum = ?1 THEN NULL ELSE details END"
_READ_CORE = _READ.format(details="NULL", row=_PANE_ROW)
_READ_WHOLE = _READ.format(details=_DETAILS, row=_PANE_ROW)
_READ_BLOCK = _READ.format(details=_DETAILS, row="journal WHERE id = ?3")
_RECOUNT = "SELECT count(*), coalesce(sum(period), 0) FROM panes WHERE set_id = ?"


def _whole(pane: Pane) -> str:
    return _READ_BLOCK if pane.name == JOURNAL else _READ_WHOLE


class Cached(NamedTuple):
    checksum: int
    data: bytes
    whole: bool  # otherwise it is only the pane's core


class Cache:
    """An LRU cache for any thread.

    Each pane is kept with its checksum. A reader compares that with the checksum in its own view
    of the file, so readers of different moments can share the cache. A pane's details take up
    room only once something has needed them.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._panes: OrderedDict[Pane, Cached] = OrderedDict()
        self._lock = threading.Lock()
        self.nbytes = 0

    def get(self, pane: Pane) -> Cached | None:
        with self._lock:
            found = self._panes.get(pane)
            if found:
                self._panes.move_to_end(pane)
            return found

    def get_all(self, panes: Iterable[Pane]) -> dict[Pane, Cached]:
        with self._lock:
            found = {pane: entry for pane in panes if (entry := self._panes.get(pane))}
            for pane in found:
                self._panes.move_to_end(pane)
            return found

    def put(self, pane: Pane, entry: Cached) -> None:
        with self._lock:
            self._remove(pane)
            self._panes[pane] = entry
            self.nbytes += len(entry.data) + ENTRY_BYTES
            while self.nbytes > self._capacity:
                self._remove(next(iter(self._panes)))

    def discard(self, pane: Pane) -> None:
        with self._lock:
            self._remove(pane)

    def _remove(self, pane: Pane) -> None:
        if found := self._panes.pop(pane, None):
            self.nbytes -= len(found.data) + ENTRY_BYTES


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
    details_checksum: int | None
    offset: int
    size: int
    details_size: int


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

    def listed(
        self, names: Sequence[str], start: int | None, end: int | None
    ) -> tuple[Panes, Integers]:
        """Up to `MOST_SETS` sets' panes in a window, in no order, and each one's index in `names`.

        It checks the sets' totals too, so that a lost row is noticed.
        """
        start, end = 2 * EARLIEST if start is None else start, 2 * LATEST if end is None else end
        with self._lock, explained(self._shared.path):
            self._require_open()
            ids = self._ids(names)
            found = bulk.listed(self.connection, ids, start, end)
            self._require_totals(names, ids)
            copies = {name: self._copies[name].copy() for name in self._copies.keys() & names}
        known = np.array(ids)
        order = known.argsort()
        sets = order.take(known.searchsorted(found.set_ids, sorter=order), mode="clip")
        panes = Panes(np.array(names, object)[sets], found.periods, found.row_ids)
        if copies:
            kept = ~panes.among({(name, at) for name in copies for at in copies[name]})
            former = [
                (number, at)
                for number, name in enumerate(names)
                for at, copy in copies.get(name, {}).items()
                if copy and start <= at < end
            ]
            more = Panes.of([Pane(names[number], at) for number, at in former])
            panes = Panes.concatenate([panes.take(kept), more])
            sets = np.append(sets[kept], np.array([number for number, _ in former], np.int64))
        if self.dropped:
            kept = ~panes.among(self.dropped)
            return panes.take(kept), sets[kept]
        return panes, sets

    def read_small(self, panes: Panes, *, details: bool) -> Encoded:
        """Those of these listed panes that are small and sound, numbered by their index."""
        with self._lock, explained(self._shared.path):
            self._require_open()
            found = bulk.read_small(self.connection, panes, details=details)
            if not self._copies:
                return found
            # The rows of these panes have changed since the reader began.
            names, periods = panes.names[found.numbers], panes.periods[found.numbers]
            pairs = zip(names.tolist(), periods.tolist(), strict=True)
            changed = [period in self._copies.get(name, ()) for name, period in pairs]
            return found.take(~np.array(changed, np.bool_))

    def cached(self, panes: Sequence[Pane], *, details: bool) -> dict[Pane, bytes]:
        """What `read` would take from the cache for up to `MOST_PANES` panes, by one statement.

        It gives nothing if any of those is out of date.
        """
        hits = self._shared.cache.get_all(panes)
        hits = {pane: hit for pane, hit in hits.items() if hit.whole} if details else hits
        if len(hits) < 2 or not self.dropped.isdisjoint(hits):
            return {}
        with self._lock, explained(self._shared.path):
            self._require_open()
            names, periods = zip(*hits, strict=True)
            rows = zip(self._ids(names), periods, (h.checksum for h in hits.values()), strict=True)
            if self._copies or not bulk.all_match(self.connection, list(rows)):
                return {}
        return {pane: hit.data for pane, hit in hits.items()}

    def read(
        self, pane: Pane, *, details: bool = True, cached: bool = True, set_id: int | None = None
    ) -> bytes | None:
        """A pane's bytes. Raises DamagedPaneError if their checksum fails.

        Without `details`, they may end after the pane's core.
        """
        if pane in self.dropped:
            return None
        shared = self._shared
        hit = shared.cache.get(pane) if cached else None
        if hit and details and not hit.whole:
            hit = None
        with self._lock, explained(shared.path):
            self._require_open()
            if pane.period in self._copies.get(pane.name, ()):
                found, cached = self._read_copy(pane, details), False
            else:
                key = (hit and hit.checksum, set_id or self._id(pane.name), pane.period)
                select = _whole(pane) if details else _READ_CORE
                found = self.connection.execute(select, key).fetchone()
        if found is None:
            return None
        if hit and hit.checksum == found[0]:
            return hit.data
        row = Row(*found)
        if (data := row.verified(pane, details=details)) is None:
            raise DamagedPaneError(pane, shared.grid.label(pane.period))
        if cached:
            whole = details or row.details_checksum is None
            shared.cache.put(pane, Cached(row.checksum, data, whole))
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

    def _require_totals(self, names: Sequence[str], ids: list[int]) -> None:
        shared = self._shared
        for set_id, count, period_sum in bulk.unconfirmed(self.connection, ids, _MANY_PANES):
            if shared.recounted.get(set_id) != (expected := (count, period_sum)):
                if self.connection.execute(_RECOUNT, (set_id,)).fetchone() != expected:
                    name = names[ids.index(set_id)]
                    raise damage(shared.path, f"the list of panes of {name!r} does not add up")
                shared.recounted[set_id] = expected

    def _ids(self, names: Sequence[str]) -> list[int]:
        """As `_id`, with 0 for a set that the file does not have."""
        current = [*map(self._shared.ids.get, names, repeat(0))]
        return [*map(self._former_ids.get, names, current)] if self._former_ids else current

    def _id(self, name: str) -> int | None:
        current = self._shared.ids.get(name)  # read first, as `note_commit` may run in between
        return self._former_ids.get(name, current)

    def _copy(self, pane: Pane) -> _Copy | None:
        key = (None, self._id(pane.name), pane.period)
        if (found := self.connection.execute(_whole(pane), key).fetchone()) is None:
            return None
        row, offset = Row(*found), self._file.seek(self.copied_bytes)
        # A part that is not bytes is copied as empty, which will fail its checksum.
        size, details_size = (
            self._file.write(part if isinstance(part, bytes) else b"")
            for part in (row.data, row.details)
        )
        self.copied_bytes += size + details_size
        return _Copy(row.checksum, row.details_checksum, offset, size, details_size)

    def _read_copy(self, pane: Pane, details: bool) -> Row | None:
        copy = self._copies[pane.name][pane.period]
        if copy is None:
            return None
        self._file.seek(copy.offset)
        data = self._file.read(copy.size)
        rest = self._file.read(copy.details_size) if details else None
        return Row(copy.checksum, data, copy.details_checksum, rest)

    def _require_open(self) -> None:
        if self._ended:
            raise StoreError(
                f"this request lost its view of the store, so try again: {self._ended}"
            )
