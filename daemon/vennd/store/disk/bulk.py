"""Listing and reading many panes with one SQL statement, and so with no Python row for each.

SQLite joins each column of the result into one value, which NumPy takes apart again. It does so
without the interpreter lock, whereas `sqlite3` would take the lock back after every row.
"""

import sqlite3
from collections.abc import Sequence
from contextlib import closing
from functools import cache
from itertools import chain
from typing import NamedTuple

import msgspec
import numpy as np
from mmh3 import mmh3_x64_128_digest as digest
from numpy.typing import NDArray

from vennd.grid import Panes
from vennd.sketch import Encoded

Integers = NDArray[np.int64]

MOST_SETS, MOST_PANES = 512, 256  # in one statement; an old SQLite takes only 999 parameters
# A larger pane gains little from being read in bulk, and would miss the cache.
_LARGEST_PANE = 2048

# `| 0` makes an integer of whatever a damaged file holds.
_LIST = """
SELECT count(*), group_concat(set_id | 0), group_concat(period | 0), group_concat(rowid)
FROM panes WHERE period >= ? AND period < ? AND set_id IN ({ids})
"""
_UNCONFIRMED = """
SELECT id, panes, period_sum FROM sets WHERE (panes > ? OR (panes, period_sum) IS NOT (
    SELECT count(*), coalesce(sum(period), 0) FROM panes WHERE set_id = id
)) AND id IN ({ids})
"""
_MATCHING = """
SELECT count(*) FROM (VALUES {ids}) CROSS JOIN panes
ON set_id = column1 AND period = column2 AND checksum = column3
"""
_READ = """
SELECT CAST(group_concat({data}, '') AS BLOB), count(*),
       group_concat(wanted.key << 16 | length(data)), group_concat(checksum | 0),
       group_concat(ifnull(details_checksum, 0) | 0){more}
FROM json_each(?) AS wanted CROSS JOIN panes ON panes.rowid = wanted.value WHERE {size} <= {most}
"""
_DETAILS_SIZE = "ifnull(length(details), 0)"
_READ_CORES = _READ.format(data="data", more="", size="length(data)", most=_LARGEST_PANE)
_READ_WHOLE = _READ.format(
    data="data || ifnull(details, '')",
    more=f", group_concat({_DETAILS_SIZE})",
    size=f"length(data) + {_DETAILS_SIZE}",
    most=_LARGEST_PANE,
)


class Listed(NamedTuple):
    set_ids: Integers
    periods: Integers
    row_ids: Integers


def listed(connection: sqlite3.Connection, ids: Sequence[int], start: int, end: int) -> Listed:
    """These sets' rows with start <= period < end, in no order. It reads only an index."""
    count, *columns = connection.execute(_with_ids(_LIST, len(ids)), (start, end, *ids)).fetchone()
    found = Listed(*map(_integers, columns))
    if any(len(column) != count for column in found):
        raise sqlite3.DatabaseError("its index of panes has an empty field")
    return found


def unconfirmed(
    connection: sqlite3.Connection, ids: Sequence[int], many: int
) -> list[tuple[int, int, int]]:
    """The id and totals of each set whose rows do not add up to them, or number over `many`."""
    return connection.execute(_with_ids(_UNCONFIRMED, len(ids)), (many, *ids)).fetchall()


def all_match(connection: sqlite3.Connection, rows: Sequence[tuple[int, int, int]]) -> bool:
    """Whether the file has a row with each set id, period and checksum. Up to `MOST_PANES`."""
    select = _with_ids(_MATCHING, len(rows), "(?,?,?)")
    return bool(connection.execute(select, [*chain(*rows)]).fetchone()[0] == len(rows))


def read_small(connection: sqlite3.Connection, panes: Panes, *, details: bool) -> Encoded:
    """Those of the panes that are small and match their checksums. An address is a row's id.

    A checksum covers its pane's name and period, so a row that is not the pane's fails it too.
    """
    if not _is_supported():
        return Encoded.of([], [])
    order = panes.addresses.argsort(kind="stable")  # so that each page is read once
    wanted = msgspec.json.encode(panes.addresses[order].tolist()).decode()
    select = _READ_WHOLE if details else _READ_CORES
    data, count, *joined = connection.execute(select, (wanted,)).fetchone()
    places, checksums, marks, *more = columns = [*map(_integers, joined)]
    if not data or any(len(column) != count for column in columns):
        return Encoded.of([], [])
    numbers, core_sizes = order[places >> 16], places & 0xFFFF
    sizes = core_sizes + sum(more)
    ends = sizes.cumsum()
    starts = ends - sizes
    middles = starts + core_sizes
    sound = _labels(panes.take(numbers)) ^ _hashes(data, starts, middles) ^ marks == checksums
    if details:
        split = np.flatnonzero((marks != 0) | (ends > middles))
        sound[split] &= _hashes(data, middles[split], ends[split]) == marks[split]
    return Encoded(data, starts, ends, numbers).take(sound)


def _labels(panes: Panes) -> Integers:
    """The part of `schema.checksum` that comes from each pane's name and period."""
    periods, codes = np.unique(panes.periods, return_inverse=True)
    labels = np.array([f"{period} " for period in periods.tolist()], object)[codes] + panes.names
    return _first_halves([*map(digest, map(str.encode, labels.tolist()))])


def _hashes(data: bytes, starts: Integers, ends: Integers) -> Integers:
    """`schema.hash_of` for each of these stretches of bytes."""
    spans = zip(starts.tolist(), ends.tolist(), strict=True)
    return _first_halves([digest(data[start:end]) for start, end in spans])


def _first_halves(digests: list[bytes]) -> Integers:
    return np.frombuffer(b"".join(digests), "<i8")[::2]


def _integers(joined: str | None) -> Integers:
    return np.fromstring(joined or "", np.int64, sep=",")


@cache
def _with_ids(statement: str, count: int, each: str = "?") -> str:
    return statement.format(ids=",".join([each] * count))


@cache
def _is_supported() -> bool:
    """An old SQLite may lack JSON, or end joined bytes at a zero. Panes are then read singly."""
    probe = "SELECT CAST(group_concat(x'00' || x'01', '') AS BLOB) FROM json_each('[1, 2]')"
    with closing(sqlite3.connect(":memory:")) as connection:
        try:
            return bool(connection.execute(probe).fetchone()[0] == b"\0\1\0\1")
        except sqlite3.OperationalError:
            return False
