"""Zeroing the unused space in the file's pages, which `secure_delete` misses.

When SQLite rebalances a table, it may repack a page and leave old bytes in the gap between the
page's list of cells and the cells themselves. Those bytes can be a copy of a row that has moved
to another page, and deleting the row later does not touch the copy. No SQL statement short of
VACUUM clears the gap, so it is overwritten here. SQLite never reads it, so a write that is cut
short does no harm. The layout is that of https://www.sqlite.org/fileformat2.html.

The pointer map, which auto_vacuum keeps, says which pages belong to a b-tree. Each page of the
map describes the pages that follow it, and one such group is scrubbed at a time. Groups are
taken from the end of the file, because shrinking moves pages towards its start.
"""

import os
import struct
from pathlib import Path

_BTREE_KINDS = (1, 5)  # in the pointer map: a root page, and any other b-tree page
_TABLE_LEAF = 13
_LEAF_HEADER = struct.Struct(">BHHHx")  # kind, first free block, cell count, start of the cells
_MAP_ENTRY = 5
_LOCK_BYTE = 2**30  # the page that holds this offset is never used


class Scrubber:
    """Close it after SQLite's connections: closing a file releases the process's locks on it."""

    def __init__(self, path: Path) -> None:
        self._file = os.open(path, os.O_RDWR)
        header = os.pread(self._file, 100, 0)
        self._page_size = int.from_bytes(header[16:18])
        has_map, reserved_bytes = any(header[52:56]), header[20]
        self._possible = has_map and not reserved_bytes and self._page_size >= 512
        self._group_pages = self._page_size // _MAP_ENTRY + 1
        self.groups_left = 0

    def close(self) -> None:
        os.close(self._file)

    def restart(self) -> None:
        if self._possible:
            self.groups_left = (self._page_count() - 2) // self._group_pages + 1

    def scrub_group(self) -> None:
        """The caller holds SQLite's write lock with an empty log, and then drops its page cache."""
        map_page = (self.groups_left - 1) * self._group_pages + 2
        end = min(map_page + self._group_pages, self._page_count() + 1)
        if map_page == _LOCK_BYTE // self._page_size + 1:
            map_page += 1
        kinds = self._read(map_page)[::_MAP_ENTRY]
        pages = zip(range(map_page + 1, end), kinds, strict=False)
        if sum(self._scrub(number) for number, kind in pages if kind in _BTREE_KINDS):
            os.fsync(self._file)
        self.groups_left -= 1

    def _scrub(self, number: int) -> bool:
        """True if the page had to be changed. One that does not look sound is left alone."""
        page = self._read(number)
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

    def _read(self, number: int) -> bytes:
        return os.pread(self._file, self._page_size, (number - 1) * self._page_size)

    def _page_count(self) -> int:
        return os.fstat(self._file).st_size // self._page_size
