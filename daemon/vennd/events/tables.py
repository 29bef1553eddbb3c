"""Joining the tables of many messages, so that NumPy is called once for all of them."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from vennd.events.batch import Batch
from vennd.events.columns import NO_ROWS, Coded, Indexes, concatenate, form, zeros
from vennd.events.mapping import Table
from vennd.sketch import NO_ENTRIES, Entries

NO_EVENTS = Batch(np.empty(0, "S1"), NO_ROWS, np.empty(0, np.int64), NO_ENTRIES)


class Placed(NamedTuple):
    """A table, and where its rows came from, as runs of consecutive events.

    Run i has `counts[i]` events of message `messages[i]`, starting with event `firsts[i]`.
    """

    table: Table
    messages: Indexes
    firsts: Indexes
    counts: Indexes

    @classmethod
    def whole(cls, table: Table, message: int, first: int = 0) -> "Placed":
        return cls(table, *np.array([[message], [first], [len(table)]]))

    @classmethod
    def singles(cls, table: Table, messages: Indexes) -> "Placed":
        return cls(table, messages, zeros(len(table)), np.ones(len(table), np.intp))

    def origins(self, rows: Indexes) -> tuple[Indexes, Indexes]:
        """The message of each of these rows, and its number there."""
        ends = np.cumsum(self.counts)
        runs = np.searchsorted(ends, rows, "right")
        return self.messages[runs], rows - (ends - self.counts - self.firsts)[runs]


def join_alike(tables: Iterable[Placed]) -> list[Placed]:
    groups: defaultdict[Hashable, list[Placed]] = defaultdict(list)
    for placed in tables:
        if len(placed.table):
            groups[_form(placed.table)].append(placed)
    return [_join(group) for group in groups.values()]


def _form(table: Table) -> Hashable:
    attrs: Hashable = None
    if isinstance(table.attrs, dict):
        attrs = tuple((repr(name), form(column)) for name, column in table.attrs.items())
    return form(table.set), form(table.key), form(table.weight), form(table.time), attrs


def _join(group: list[Placed]) -> Placed:
    if len(group) == 1:
        return group[0]
    tables, *places = zip(*group, strict=True)
    parts = zip(*((t.set, t.key, t.weight, t.time) for t in tables), strict=True)
    sets, keys, weights, times = map(concatenate, parts)
    if isinstance(tables[0].attrs, dict):
        columns = zip(*(table.attrs.values() for table in tables), strict=True)
        attrs = dict(zip(tables[0].attrs, map(concatenate, columns), strict=True))
    else:
        attrs = concatenate([table.attrs for table in tables])
    return Placed(Table(sets, keys, weights, times, attrs), *map(np.concatenate, places))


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
