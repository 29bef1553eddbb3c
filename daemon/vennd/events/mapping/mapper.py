"""Applies a `FieldMap` to the messages of one call of the decoder, or to a part of a file."""

from collections import Counter
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from vennd.config import Limits
from vennd.events.batch import Notice, Rejection
from vennd.events.columns import (
    Coded,
    Column,
    Indexes,
    Mask,
    constant,
    factorise,
    to_list,
    value_at,
    zeros,
)
from vennd.events.mapping import addresses, explain, items
from vennd.events.mapping import rows as sources
from vennd.events.mapping.envelopes import Envelopes, part_of
from vennd.events.mapping.fieldmap import COLUMNS, FieldMap, Part, Table
from vennd.events.mapping.items import NoList
from vennd.events.mapping.paths import Beyond, IntoList, every_item, first_list, is_name, one_item
from vennd.events.mapping.rows import (
    Rows,
    absent,
    all_null,
    first_present,
    rows_of_type,
    select,
    shared,
)
from vennd.events.mapping.templates import joined
from vennd.events.reasons import Faults, MessageError, flaw_in, shown
from vennd.events.tables import Origins, TracedTable, describe
from vennd.events.validate.scalars import Unnamed

_NO_EVENTS = Table([], [], [], [], {})


class Mapper:
    """Turns records and columns into tables, each with the origins of its rows.

    Afterwards, `skipped_in` has the message of each event that `only` left out, and `notices` has
    warnings by kind. `refused` lists what could not become a row of a table: each entry is a
    rejection, and the number of its message's rejections that it stands for.
    """

    def __init__(
        self, fields: FieldMap, limits: Limits, envelopes: Envelopes | None = None
    ) -> None:
        self.fields, self._limits = fields, limits
        self._in_envelopes = (
            cache(envelopes.column) if envelopes and fields.envelope_parts else None
        )
        self.skipped_in: list[Indexes] = []
        self.notices: dict[str, Notice] = {}
        self.refused: list[tuple[Rejection, int]] = []

    @property
    def skipped(self) -> int:
        return sum(map(len, self.skipped_in))

    def records(self, records: list[dict[Any, Any]], origins: Origins | None = None) -> TracedTable:
        """For maps that are each one record. By default, record i is message i."""
        origins = origins or _one_each(len(records))
        return self._map(sources.of_records(records, origins, self.fields.attrs is None))[0]

    def rows(self, rows: Rows) -> TracedTable:
        """For records that their parser can itself read by path."""
        return self._map(rows)[0]

    def transposed(self, document: dict[Any, Any], origins: Origins | None = None) -> TracedTable:
        """For columns whose rows were records. A column may be named by its whole path.

        By default, row i is message i.
        """
        count = int(origins.counts.sum()) if origins else self._row_count(document)
        origins = origins or _one_each(count)
        return self._map(sources.of_columns(document, count, origins, self.fields.attrs is None))[0]

    def columns(self, documents: Sequence[dict[Any, Any]], message: int) -> list[TracedTable]:
        """For the maps of columns that make up one message. Raises MessageError to refuse it."""
        counts = [self._row_count(document) for document in documents]
        self._check_size(sum(counts), 4 * sum(counts))
        before = len(self.skipped_in), len(self.refused)
        tables, first, values = [], 0, 0
        try:
            for document, count in zip(documents, counts, strict=True):
                run = np.array([message, first, count])
                origins = Origins(run[:1], run[1:2], run[2:])
                rows = sources.of_columns(document, count, origins, self.fields.attrs is None)
                (table, origins), events = self._map(rows, first)
                tables.append((table, origins))
                first += events
                values += len(table) * max(4, len(table.attrs) if type(table.attrs) is dict else 0)
                self._check_size(max(first, sum(counts)), values)
        except MessageError:
            del self.skipped_in[before[0] :], self.refused[before[1] :]
            raise
        if documents and (detail := explain.mixed_key(documents[0], self.fields)):
            self.notices.setdefault("key_list", Notice("key_list", detail, message))
        return tables

    def _row_count(self, document: dict[Any, Any]) -> int:
        fields = self.fields
        if isinstance(keys := document.get(fields.key), COLUMNS) and not fields.each:
            return len(keys)
        wanted = [fields.each] if fields.each else fields.key_part.lookups
        # A key that comes from the envelope has no column, so any other gives the number of rows.
        for path in [*wanted, *(fields.paths if any(map(part_of, wanted)) else ())]:
            if isinstance(column := first_list(document, path), COLUMNS):
                return len(column)
        names = ", ".join(map(shown, list(document)[:8]))
        path = fields.each or (fields.key_paths or wanted)[0]
        raise MessageError(f"expected a column {path!r}" + (names and f", found {names}"))

    def _check_size(self, events: int, values: int) -> None:
        """Limits the number of values, since one value sent for all events is repeated for each."""
        if values > (limit := self._limits.message_size):
            raise MessageError(
                f"{events:,} events, spelled out, are more than "
                f"limits.message_size ({limit:,}); send them in several messages",
                "too_large",
            )

    def _map(self, rows: Rows, first: int = 0) -> tuple[TracedTable, int]:
        """The table, and the number of events before any were skipped or refused."""
        if self._in_envelopes:
            rows = self._with_envelopes(rows)
        if self.fields.each and rows.size:
            rows, too_large = items.expand(rows, self.fields, self._limits, first)
            self.refused += [(rejection, 1) for rejection in too_large]
        events = rows.size
        if self.fields.forms and rows.size:
            rows = self._with_forms(rows)
        if (self.fields.each or self.fields.only) and rows.size:
            rows = self._wanted(rows)
        return self._table(rows), events

    def _with_envelopes(self, rows: Rows) -> Rows:
        def read(path: str, beyond: Beyond) -> Column:
            own = rows.read(path, beyond)
            column = self._in_envelopes(path, beyond) if self._in_envelopes else None
            if column is None:
                return own
            messages = np.repeat(rows.origins.messages, rows.origins.counts)
            return first_present(own, lambda: shared(column, messages))

        return rows._replace(read=read)

    def _with_forms(self, rows: Rows) -> Rows:
        def read(path: str, beyond: Beyond) -> Column:
            column, form = rows.read(path, beyond), self.fields.forms.get(path)
            return addresses.spelled(column, form) if form else column

        return rows._replace(read=read)

    def _wanted(self, rows: Rows) -> Rows:
        """Drops the events that `only` leaves out, and refuses the records that lack their list."""
        fields, faults = self.fields, Faults(rows.size)
        own_items = rows.read(fields.each, one_item) if fields.each else []
        listless = rows_of_type(own_items, NoList)
        columns = {path: rows.read(path, one_item) for path in fields.only}
        wanted, flawed = np.ones(rows.size, np.bool_), {}
        for path, column in columns.items():
            column = factorise(column)
            values = to_list(column.values)
            # A value that was not valid JSON may have been meant to match.
            flawed[path] = np.array([flaw_in(value) is not None for value in values])[column.codes]
            matches = fields.only[path].mask(column) | flawed[path]
            if listless is not None:  # the field may be one of the items that are not there
                matches = matches | (listless & absent(column))
            if (into_list := rows_of_type(column, IntoList)) is not None:
                matches = matches | into_list
            wanted &= matches
        if listless is not None:
            found = np.flatnonzero(listless & wanted)
            faults.add("bad_message", found, lambda row: value_at(own_items, row).detail)
        self._refuse_lists(faults, "bad_event", "only", columns, wanted)
        for path, column in columns.items():
            _refuse_flaws(faults, f"only {path!r}", column, wanted & flawed[path])
        self.skipped_in.append(rows.origins.locate(np.flatnonzero(~wanted))[0])
        self._record(faults, rows.origins)
        wanted &= faults.codes == 0
        return rows if wanted.all() else rows.subset(np.flatnonzero(wanted))

    def _table(self, rows: Rows) -> TracedTable:
        fields, count, faults = self.fields, rows.size, Faults(rows.size)
        key = self._part(fields.key_part, rows, faults)
        if fields.key != "key" and not fields.key_part.template:
            self._refuse_list_keys(faults, key)
        in_sets = self._columns(fields.set_paths, rows, every_item)
        weight = self._part(fields.weight_part, rows, faults)
        time = self._part(fields.time_part, rows, faults)
        attrs = self._clean_attrs(rows.attrs) or {}
        named = self._columns(fields.attrs or (), rows, one_item)
        if not count:
            return _NO_EVENTS, rows.origins
        if named:
            attrs = {
                path: factorise(self._without_lists("attribute", path, column, rows.origins))
                for path, column in named.items()
            }
            self._notice_packed(attrs, rows.origins)
        if fields.awaits_time:
            self._notice_no_time(time, rows.origins)
        if not fields.verbatim:  # filling the templates needs this, and it speeds up the check
            in_sets = {path: factorise(column) for path, column in in_sets.items()}
        if fields.set_paths != ["set"]:
            self._notice_packed(in_sets, rows.origins)
        table = Table(fields.sets(in_sets, count), key, weight, time, attrs)
        if not faults.kinds:
            return table, rows.origins
        self._record(faults, rows.origins)
        valid = rows._replace(attrs=attrs).subset(kept := np.flatnonzero(faults.codes == 0))
        sets, key, weight, time = (select(part, kept) for part in (table.set, key, weight, time))
        return Table(sets, key, weight, time, valid.attrs or {}), valid.origins

    def _columns(self, paths: Sequence[str], rows: Rows, beyond: Beyond) -> dict[str, Column]:
        if missing := self.fields.missing:
            return {path: missing.without(rows.read(path, beyond)) for path in paths}
        return {path: rows.read(path, beyond) for path in paths}

    def _part(self, part: Part, rows: Rows, faults: Faults) -> Column:
        """The column of keys, weights or times."""
        if not part.text:
            return constant(None, rows.size)
        if part.is_name and not self.fields.missing:
            return rows.read(part.text, one_item)
        found, bad = self._columns(part.lookups, rows, one_item), f"bad_{part.name}"
        if part.name != "key" and part.template is None:
            return self._without_lists(part.name, part.text, found[part.text], rows.origins)
        own, reason = found[part.text], "no_key" if part.name == "key" else bad
        among = None if part.template is None or all_null(own) else absent(own)
        self._refuse_lists(faults, reason, part.name, found, among)
        if part.template is None or not rows.size:
            return own
        inner = {path: found[path] for path in part.paths}
        self._notice_packed(inner, rows.origins)
        column = joined(part.template, inner, rows.size, part.name)
        if not all_null(own):  # A field that is named like the whole template wins.
            made = shared(column, np.arange(rows.size))
            column = first_present(own, lambda: made)
        _refuse_unnamed(faults, bad, f"{part.name} {part.text!r}", column)
        return column

    def _notice_no_time(self, times: Column, origins: Origins) -> None:
        if all_null(times):
            detail = "events got the time of their record or arrival, for lack of "
            self._notice("time_absent", detail + repr(self.fields.time), origins, 0)
        else:
            self.fields.awaits_time = False

    def _without_lists(self, name: str, path: str, column: Column, origins: Origins) -> Column:
        """An event can do without this part, so a path that meets a list only gets a warning."""
        if is_name(path) or (marked := rows_of_type(column, IntoList)) is None:
            return column
        for row in np.flatnonzero(marked)[:1].tolist():
            detail = explain.into_list(name, path, value_at(column, row), self.fields)
            self._notice("path_list", f"{detail}. Meanwhile it is read as null", origins, row)
        return [None if type(value) is IntoList else value for value in to_list(column)]

    def _notice_packed(self, columns: dict[str, Column], origins: Origins) -> None:
        """Bytes are read as trimmed text, which can make distinct binary values alike."""
        for path, column in () if "value_packed" in self.notices else columns.items():
            if (row := addresses.first_packed(column)) is not None:
                self._notice("value_packed", explain.packed(path, self.fields), origins, row)
                return

    def _notice(self, kind: str, detail: str, origins: Origins, row: int) -> None:
        messages, events = origins.locate(np.array([row]))
        self.notices.setdefault(kind, Notice(kind, detail, int(messages[0]), int(events[0])))

    def _clean_attrs(self, attrs: sources.Attrs) -> sources.Attrs:
        if not attrs or not (missing := self.fields.missing):
            return attrs
        if isinstance(attrs, dict):
            return {name: missing.without(column) for name, column in attrs.items()}
        distinct = {id(each): each for each in attrs}  # the items of `each` share their maps
        cleaned = {mark: missing.without_in_map(each) for mark, each in distinct.items()}
        return [cleaned[id(each)] for each in attrs]

    def _refuse_lists(
        self,
        faults: Faults,
        reason: str,
        name: str,
        columns: dict[str, Column],
        among: Mask | None = None,
    ) -> None:
        """Marks the rows in which one of these paths ran into a list."""
        masks = {p: rows_of_type(c, IntoList) for p, c in columns.items() if not is_name(p)}
        if not (found := {path: mask for path, mask in masks.items() if mask is not None}):
            return

        def detail(row: int) -> str:
            path = next(path for path, mask in found.items() if mask[row])
            return explain.into_list(name, path, value_at(columns[path], row), self.fields)

        marked = np.logical_or.reduce(list(found.values()))
        faults.add(reason, np.flatnonzero(marked if among is None else marked & among), detail)

    def _refuse_list_keys(self, faults: Faults, keys: Column) -> None:
        """The validator would reject these too, but could not say which path to use."""
        if (lists := rows_of_type(keys, list)) is not None:
            detail = explain.list_key(self.fields.key, self.fields)
            faults.add("bad_key", np.flatnonzero(lists), lambda _: detail)

    def _record(self, faults: Faults, origins: Origins) -> None:
        """Adds faults to `refused`. A message's last example stands for those that have none."""
        if not faults.kinds:
            return
        left = Counter[tuple[str, int]]()
        for code, (reason, _) in enumerate(faults.kinds, 1):
            messages, _ = origins.locate(np.flatnonzero(faults.codes == code))
            distinct, counts = np.unique(messages, return_counts=True)
            left.update({(reason, m): n for m, n in np.stack([distinct, counts]).T.tolist()})
        examples = list(describe(origins, 0, faults))[::-1]
        left.subtract((each.reason, each.message) for each in examples)
        counted = [(each, 1 + left.pop((each.reason, each.message), 0)) for each in examples]
        self.refused += reversed(counted)


def _refuse_unnamed(faults: Faults, reason: str, name: str, column: Column) -> None:
    if isinstance(column, Coded) and (found := rows_of_type(column, Unnamed)) is not None:
        rows = np.flatnonzero(found)
        faults.add(reason, rows, lambda row: f"{name}: {value_at(column, row).problem}")


def _refuse_flaws(faults: Faults, name: str, column: Column, rows: Mask) -> None:
    def detail(row: int) -> str:
        return f"{name}: {flaw_in(value_at(column, row))}"

    faults.add("bad_event", np.flatnonzero(rows), detail)


def _one_each(count: int) -> Origins:
    return Origins.of_rows(np.arange(count), zeros(count))
