"""Disk space set aside in a file, so that panes can be deleted when the disk is full.

SQLite needs room to delete: each change goes to the write-ahead log first, and the log can be
emptied only after the main file has grown to hold the log's new pages. The reserve covers that
growth and one batch of deletions. Only a deletion may spend it: any other transaction fails
unless the reserve is whole.
"""

import os
import shutil
from pathlib import Path

_FOR_DELETING = 8 * 2**20
_STEP = 2**20  # Sizes are rounded up to this, so that most commits leave the file alone.


class Reserve:
    def __init__(self, folder: Path) -> None:
        self._path = folder / "reserve"
        self._size: int | None = None

    def keep(self, growth: int) -> None:
        """Sets aside enough for the main file to grow by this many bytes. May raise OSError."""
        size = _FOR_DELETING + -(-max(growth, 0) // _STEP) * _STEP
        if size == self._size:
            return
        self._size = None
        descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o600)
        try:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(descriptor, 0, size)
            else:
                while (end := os.lseek(descriptor, 0, os.SEEK_END)) < size:
                    os.write(descriptor, bytes(min(size - end, _STEP)))
            os.ftruncate(descriptor, size)
        finally:
            os.close(descriptor)
        self._size = size

    def spend_if_disk_is_full(self) -> None:
        """SQLite needs a little room even to open the store."""
        if shutil.disk_usage(self._path.parent).free < _STEP:
            self.spend()

    def spend(self) -> None:
        self._size = None
        self._path.unlink(missing_ok=True)
