"""Resizes tables for validation, and keeps track of the message that each row came from.

Small tables are concatenated, so that one NumPy call serves many messages. A very long table is
split into sections, which bounds the scratch memory of validation and the time for which any one
call holds the GIL.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from vennd.events.batch import Batch, Rejection
from vennd.events.columns import (
    NO_ROWS,
    Coded,
    Column,
    Indexes,
    broadcast,
    concatenate,
    form,
    holds_lists,
    pruned,
)
from vennd.events.mapping import Table
from vennd.events.reasons import Faults
from vennd.sketch import NO_ENTRIES, Entries

NO_EVENTS = Batch(np.empty(0, "S1"), NO_ROWS, np.empty(0, np.int64), NO_ENTRIES)

EXAMPLES = 5  # the most rejections that are described for each message and reason

# The size of a section. An event counts once for each of its sets, and for each entry of a map of
# attributes.
_SECTION = 2**17


class Origins(NamedTuple):
    """Where the rows of a table came from, as runs of consecutive events.

    Run i has `counts[i]` events of message `messages[i]`, starting with event `firsts[i]`.
    """

    messages: Indexes
    firsts: Indexes
    counts: Indexes

    @classmethod
    def of_rows(cls, messages: Indexes, events: Indexes) -> "Origins":
        """A run for each row, given its message and its index in that message."""
        return cls(messages, events, np.ones(len(messages), np.intp))

    def locate(self, rows: Indexes) -> tuple[Indexes, Indexes]:
        """For each of these rows, the index of its message and its index in that message."""
        ends = np.cumsum(self.counts)
        runs = np.searchsorted(ends, rows, "right")
        return self.messages[runs], rows - (ends - self.counts - self.firsts)[runs]


TracedTable = tuple[Table, Origins]


def describe(origins: Origins, start: int, faults: Faults) -> Iterator[Rejection]:
    """The first few faults of each reason in each message. Their row 0 is row `start`."""
    for code, (reason, detail) in enumerate(faults.kinds, 1):
        rows = np.flatnonzero(faults.codes == code)
        messages, events = origins.locate(start + rows)
        early = np.ones(len(rows), np.bool_)
        early[EXAMPLES:] = messages[EXAMPLES:] != messages[:-EXAMPLES]
        for row, message, event in np.stack([rows, messages, events])[:, early].T.tolist():
            yield Rejection(reason, detail(row), message, event)


def join_alike(tables: Iterable[TracedTable]) -> list[TracedTable]:
    """Concatenates the tables whose columns have the same forms, and drops the empty ones."""
    groups: defaultdict[Hashable, list[TracedTable]] = defaultdict(list)
    for table, origins in tables:
        if len(table):
            groups[_form(table)].append((table, origins))
    return [_join(group) for group in groups.values()]


def _form(table: Table) -> Hashable:
    attrs: Hashable = None
    if isinstance(table.attrs, dict):
        attrs = tuple((repr(name), form(column)) for name, column in table.attrs.items())
    return form(table.set), form(table.key), form(table.weight), form(table.time), attrs


def _join(group: list[TracedTable]) -> TracedTable:
    if len(group) == 1:
        return group[0]
    tables, origins = zip(*group, strict=True)
    columns = zip(*((t.set, t.key, t.weight, t.time, t.attrs) for t in tables), strict=True)
    runs = map(np.concatenate, zip(*origins, strict=True))
    return Table(*map(_concatenate, columns)), Origins(*runs)


def _concatenate(columns: Sequence[Any]) -> Any:
    if not isinstance(columns[0], dict):
        return concatenate(columns)
    by_name = zip(*(attrs.values() for attrs in columns), strict=True)
    return dict(zip(columns[0], map(concatenate, by_name), strict=True))


def sections(table: Table) -> Iterator[tuple[int, Table]]:
    """Splits a long table into consecutive slices, each with the index of its first row."""
    sizes = _sizes(table.set)
    if isinstance(table.attrs, list):
        maps = (len(attrs) if type(attrs) is dict else 0 for attrs in table.attrs)
        sizes = sizes + np.fromiter(maps, np.intp, len(table))
    if sizes.strides == (0,):
        edges = [*range(0, len(table), _SECTION), len(table)]
    else:
        cuts = np.flatnonzero(np.diff((np.cumsum(sizes) - 1) // _SECTION)) + 1
        edges = [0, *cuts.tolist(), len(table)]
    if len(edges) == 2:
        yield 0, table
        return
    for start, end in pairwise(edges):
        rows = slice(start, end)
        columns = (table.set, table.key, table.weight, table.time, table.attrs)
        yield start, Table(*(_slice(column, rows) for column in columns))


def _sizes(sets: Column) -> Indexes:
    """How many sets each event names, and at least 1."""
    values = sets.values if isinstance(sets, Coded) else sets
    if not holds_lists(values):
        return broadcast(np.ones(1, np.intp), len(sets))
    sizes = np.fromiter((len(v) or 1 if type(v) is list else 1 for v in values), np.intp)
    return sizes[sets.codes] if isinstance(sets, Coded) else sizes


def _slice(column: Any, rows: slice) -> Any:
    if isinstance(column, dict):
        return {name: _slice(inner, rows) for name, inner in column.items()}
    if isinstance(column, Coded):
        return pruned(Coded(column.values, column.codes[rows]))
    return column[rows]


def join_batches(batches: Sequence[Batch]) -> Batch:
    batches = [batch for batch in batches if len(batch)]
    if len(batches) < 2:
        return batches[0] if batches else NO_EVENTS
    sets = concatenate([Coded(batch.names, batch.sets) for batch in batches])
    return Batch(
        sets.values,
        sets.codes,
        np.concatenate([batch.seconds for batch in batches]),
        Entries.concatenate([batch.entries for batch in batches]),
        np.concatenate([batch.continuations() for batch in batches]),
    )
