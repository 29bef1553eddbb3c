"""Zeroing the unused space in the file's pages, which `secure_delete` misses.

When SQLite rebalances a table, it may repack a page and leave old bytes in the gap between the
page's list of cells and the cells themselves. Those bytes can be a copy of a row that has moved
to another page, and deleting the row later does not touch the copy. No SQL statement short of
VACUUM clears the gap, so it is overwritten here. SQLite never reads it, so a write that is cut
short does no harm. The layout is that of https://www.sqlite.org/fileformat2.html.

Writing behind SQLite's back is safe on these conditions, which `Database` keeps:

- The write lock is held and the log is empty. The main file is then the whole database, and
  neither a commit nor a checkpoint of the log can change a page between its read and its write.
- Readers may go on, since no byte that they interpret changes.
- The descriptor stays open until every connection is closed. Closing any descriptor of a file
  drops all the POSIX locks that the process has on it, including SQLite's.

The pointer map, which auto_vacuum keeps, says which pages belong to a b-tree. Each page of the
map describes the pages that follow it, and one such group is scrubbed at a time. Groups are
taken from the end of the file, because shrinking moves pages towards its start. Commits go on
between the steps, and rebalancing can renumber a page into a group that is already done. So each
step also scrubs the pages that were written since the last one.
"""

import os
import struct
from pathlib import Path

_BTREE_KINDS = (1, 5)  # in the pointer map: a root page, and any other b-tree page
_TABLE_LEAF = 13
_LEAF_HEADER = struct.Struct(">BHHHx")  # kind, first free block, cell count, start of the cells
_MAP_ENTRY = 5
_LOG_HEADER, _FRAME_HEADER = 32, 24  # in the log; a frame's header begins with its page number
_LOCK_BYTE = 2**30  # the page that holds this offset is never used


class Scrubber:
    """Close it after SQLite's connections: closing a file releases the process's locks on it."""

    def __init__(self, path: Path) -> None:
        self._file = os.open(path, os.O_RDWR)
        header = os.pread(self._file, 100, 0)
        self._page_size = int.from_bytes(header[16:18])
        has_map, reserved_bytes = any(header[52:56]), header[20]
        self.possible = has_map and not reserved_bytes and self._page_size >= 512
        self._group_pages = self._page_size // _MAP_ENTRY + 1
        self._written: set[int] = set()
        self.groups_left = 0

    def close(self) -> None:
        os.close(self._file)

    def restart(self) -> None:
        if self.possible:
            self.groups_left = (self._page_count() - 2) // self._group_pages + 1

    def note_commit(self, log: Path) -> None:
        """Remembers the pages in the log, if a scrub is under way."""
        if self.groups_left:
            with log.open("rb", buffering=0) as file:  # SQLite takes no lock on this file
                frames = range(_LOG_HEADER, log.stat().st_size, _FRAME_HEADER + self._page_size)
                self._written.update(
                    int.from_bytes(os.pread(file.fileno(), 4, at)) for at in frames
                )

    def scrub_group(self) -> None:
        """The caller holds SQLite's write lock with an empty log, and then drops its page cache."""
        first = (self.groups_left - 1) * self._group_pages + 2
        pages = sorted(self._written.union(range(first, first + self._group_pages)))
        if sum(self._scrub(number) for number in pages if self._in_btree(number)):
            os.fsync(self._file)
        self._written.clear()
        self.groups_left -= 1

    def _in_btree(self, number: int) -> bool:
        """Whether the pointer map gives this page to a b-tree. Page 1 has no entry in it."""
        map_page = (number - 2) // self._group_pages * self._group_pages + 2
        if map_page == _LOCK_BYTE // self._page_size + 1:
            map_page += 1
        if not 2 <= map_page < number <= self._page_count():
            return False
        entry = (map_page - 1) * self._page_size + (number - map_page - 1) * _MAP_ENTRY
        return os.pread(self._file, 1, entry)[0] in _BTREE_KINDS

    def _scrub(self, number: int) -> bool:
        """True if the page had to be changed. One that does not look sound is left alone."""
        page = os.pread(self._file, self._page_size, (number - 1) * self._page_size)
        kind, free_block, cells, end = _LEAF_HEADER.unpack_from(page)
        start = _LEAF_HEADER.size + 2 * cells
        if kind != _TABLE_LEAF or not start < end <= len(page):
            return False
        zeros = bytes(end - start)
        if page[start:end] == zeros:
            return False
        offsets = struct.unpack_from(f">{cells}H", page, _LEAF_HEADER.size)
        if min((*offsets, free_block or end)) < end:
            return False
        os.pwrite(self._file, zeros, (number - 1) * self._page_size + start)
        return True

    def _page_count(self) -> int:
        return os.fstat(self._file).st_size // self._page_size
