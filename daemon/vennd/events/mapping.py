"""Finding each event's set, key, weight, time and attributes in what was sent."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from vennd.config.fields import Fields, Template
from vennd.events.columns import (
    Coded,
    Column,
    Indexes,
    constant,
    distinct_rows,
    factorise,
    take,
    to_list,
    zeros,
)
from vennd.events.reasons import MessageError, shown
from vennd.events.validate.scalars import Unnamed
from vennd.sketch import normal_text

_COLUMNS = (list, np.ndarray, Coded)
MOST_COLUMNS = 2**14  # each costs calls to NumPy, even if it is all null
# A template copies a field into each name that it makes, so a small message can expand greatly.
# Once a table's names total _NAMES_ROOM characters, each further event gets only _EVENT_ROOM.
_NAMES_ROOM = 2**25
_LONGEST_PART = 2**16
_EVENT_ROOM = 128
_TOO_LONG = Unnamed("the template's names are too many and long; send fewer events at a time")
_TWO_LISTS = Unnamed("only one field of a template may be a list")


@dataclass(frozen=True, slots=True, eq=False)
class Table:
    """Events as sent, not yet checked. `attrs` is a column for each name, or a column of maps."""

    set: Column
    key: Column
    weight: Column
    time: Column
    attrs: dict[Any, Column] | list[Any]

    def __len__(self) -> int:
        return len(self.key)


class FieldMap:
    """Applies `Fields`. A path like "a.b" is the field of that name, or else `b` inside `a`.

    Each field's column passes through `clean` before it is used.
    """

    def __init__(self, fields: Fields, clean: Callable[[Column], Column] = lambda c: c) -> None:
        self._clean = clean
        self.templates = fields.templates
        self.key = fields.key
        self.weight = "weight" if fields.weight is None else fields.weight
        self.time = "time" if fields.time is None else fields.time
        self.attrs = fields.attrs
        self.set_paths = list(dict.fromkeys(p for t in self.templates for p in t.paths))
        attr_paths = ["attrs"] if self.attrs is None else self.attrs
        others = [self.key, self.weight, self.time, *attr_paths]
        self.paths = [path for path in dict.fromkeys([*self.set_paths, *others]) if path]
        self.roots = {root for path in self.paths for root in (path, path.partition(".")[0])}
        self.verbatim = [t.texts for t in self.templates] == [("", "")]

    def holds_columns(self, document: dict[Any, Any]) -> bool:
        """Whether a map holds columns of events rather than one event. Its key decides."""
        return isinstance(_find(document, self.key), _COLUMNS)

    def of_records(self, records: list[dict[Any, Any]]) -> Table:
        """The table for a list of maps that are each one event."""
        count = len(records)
        attrs = _field_of_each(records, "attrs") if self.attrs is None else None
        if attrs is not None and attrs.count(None) == count:
            attrs = None
        return self._table(partial(_field_of_each, records), count, attrs)

    def of_columns(self, document: dict[Any, Any]) -> Table:
        """The table for a map of columns. Raises MessageError if their lengths differ."""
        keys = _find(document, self.key)
        if not isinstance(keys, _COLUMNS):
            names = ", ".join(map(shown, list(document)[:8]))
            raise MessageError(f"expected a column {self.key!r}" + (names and f", found {names}"))
        count = len(keys)
        attrs = document.get("attrs") if self.attrs is None else None
        if isinstance(attrs, dict):
            if len(attrs) > MOST_COLUMNS:
                raise MessageError(
                    f"{len(attrs):,} columns of attributes are far more than "
                    "limits.attribute_names; send only those that have values",
                    "too_many_attributes",
                )
            attrs = {name: _column(value, name, count) for name, value in attrs.items()}
        elif attrs is not None:
            attrs = to_list(_column(attrs, "attrs", count))
        return self._table(
            lambda path: _column(_find(document, path, _field_of_column), path, count), count, attrs
        )

    def _table(self, field: Callable[[str], Column], count: int, attrs: Any) -> Table:
        def column(path: str) -> Column:
            return self._clean(field(path))

        nothing = constant(None, count)
        return Table(
            self.sets({path: column(path) for path in self.set_paths}, count),
            column(self.key),
            column(self.weight) if self.weight else nothing,
            column(self.time) if self.time else nothing,
            attrs or {path: column(path) for path in self.attrs or ()},
        )

    def sets(self, columns: dict[str, Column], count: int) -> Column:
        """Each event's set, or list of sets, given a column for each of `set_paths`."""
        if self.verbatim:
            return columns[self.set_paths[0]]
        if not columns:
            return constant(self._names({}, _NAMES_ROOM)[0], count)
        coded = [factorise(column) for column in columns.values()]
        kept, codes = distinct_rows(np.stack([c.codes for c in coded], axis=1).astype(np.uint64))
        names, room = [], _NAMES_ROOM
        for row in zip(*(to_list(take(column, kept)) for column in coded), strict=True):
            found, size = self._names(dict(zip(columns, row, strict=True)), max(room, _EVENT_ROOM))
            names.append(found)
            room -= size
        return Coded(names, codes if len(names) > 1 else zeros(count))

    def _names(self, values: dict[str, Any], room: int) -> tuple[Any, int]:
        """One event's set or sets, and how many characters they take."""
        names = [name for template in self.templates for name in _fill(template, values, room)]
        size = sum(len(name) for name in names if type(name) is str)
        return names[0] if len(names) == 1 and type(names[0]) is str else names or None, size


def _fill(template: Template, values: dict[str, Any], room: int) -> list[Any]:
    """The names that a template gives for one event, in at most `room` characters.

    If a value cannot be part of a name, it is returned in place of the names, so that the validator
    rejects the event and quotes the value.
    """
    names = [template.texts[0]]
    for path, after in zip(template.paths, template.texts[1:], strict=True):
        value, parts = values[path], []
        if isinstance(value, list) and len(names) > 1:
            return [_TWO_LISTS]
        for item in value if isinstance(value, list) else [value]:
            if isinstance(item, str | bytes) and len(item) > _LONGEST_PART:
                return [item]
            try:
                parts.append(normal_text(item))
            except ValueError:
                return [item]
        before = sum(map(len, names)) + len(names) * len(after)
        if before * len(parts) + len(names) * sum(map(len, parts)) > room:
            return [_TOO_LONG]
        names = [name + part + after for name in names for part in parts if part]
    return names


def _find(value: Any, path: str, otherwise: Callable[[Any, str], Any] | None = None) -> Any:
    """The value at a dotted path. `otherwise` continues a path that runs into a list."""
    while isinstance(value, dict):
        if path in value:
            return value[path]
        head, dot, path = path.partition(".")
        if not dot:
            return None
        value = value.get(head)
    return otherwise(value, path) if otherwise else None


def _field_of_each(records: Sequence[dict[Any, Any]], path: str) -> list[Any]:
    if "." in path:
        return [_find(record, path) for record in records]
    return [record.get(path) for record in records]


def _field_of_column(column: Any, path: str) -> list[Any] | None:
    return [_find(value, path) for value in column] if isinstance(column, list) else None


def _column(value: Any, name: object, count: int) -> Column:
    if not isinstance(value, _COLUMNS):
        return constant(value, count)
    if len(value) != count:
        raise MessageError(
            f"{shown(name)} has {len(value):,} values for {count:,} keys; "
            "send one for each key, or one for all without a list"
        )
    return value


def flatten(groups: Sequence[Iterable[Any]], sizes: Iterable[int]) -> tuple[Indexes, list[Any]]:
    """The items of all the groups, and for each the number of its group."""
    owners = np.repeat(np.arange(len(groups)), np.fromiter(sizes, np.intp, len(groups)))
    return owners, list(chain.from_iterable(groups))
