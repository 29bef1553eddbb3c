"""A pane's bytes as the columns of its row: its core, and then its details (docs/formats.md).

SQLite reads a row only as far as the last column that is asked for, so a query that needs just
the core does not read the pages of the details. Each part can be checked alone. The row's first
checksum still changes with either part, so a cached pane is validated by that column only.

A pane with few details is not split, and neither is a row that format 1 of the store wrote.
"""

from typing import NamedTuple

from vennd.grid import Pane
from vennd.sketch import core_size
from vennd.store.disk.schema import checksum, hash_of

# No set has this name. A block of the journal is read, cached and copied for open views as if it
# were a pane of this set, with its id for a period.
JOURNAL = ""
# Smaller details share a page with the core, so splitting them off would save no reading.
_FEWEST_DETAILS = 256


class Row(NamedTuple):
    """If `details_checksum` is None, `data` is the whole pane. Otherwise it is the core."""

    checksum: int
    data: bytes
    details_checksum: int | None = None
    details: bytes | None = None

    @classmethod
    def of(cls, pane: Pane, data: bytes) -> "Row":
        if len(data) < _FEWEST_DETAILS or len(data) - (size := core_size(data)) < _FEWEST_DETAILS:
            return cls(checksum(*pane, data), data)
        core, details = data[:size], data[size:]
        mark = hash_of(details)
        return cls(checksum(*pane, core) ^ mark, core, mark, details)

    def verified(self, pane: Pane, *, details: bool) -> bytes | None:
        """The whole pane, or at least its core. None if what was asked for is damaged.

        In a damaged file, a column may hold a value of any type.
        """
        expected, data, mark, rest = self
        if not isinstance(data, bytes) or not isinstance(mark, int | None):
            return None
        if checksum(*pane, data) ^ (mark or 0) != expected:
            return None
        if mark is None or not details:
            return data
        return data + rest if isinstance(rest, bytes) and hash_of(rest) == mark else None
