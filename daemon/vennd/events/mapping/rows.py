"""Parsed records and columns behind one interface, which reads any path as a column."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from vennd.events.columns import (
    Coded,
    Column,
    Indexes,
    Mask,
    constant,
    pruned,
    spread,
    take,
    to_list,
)
from vennd.events.mapping.fieldmap import COLUMNS, MOST_COLUMNS
from vennd.events.mapping.paths import Beyond, field_of_each, find, is_name, one_item
from vennd.events.reasons import MessageError, shown
from vennd.events.tables import Origins

Read: TypeAlias = Callable[[str, Beyond], Column]
Attrs: TypeAlias = dict[Any, Column] | list[Any] | None


class Rows(NamedTuple):
    """`size` records or events. `read(path, beyond)` gives each one's value at a path.

    `attrs` is their field of that name, unless `Fields.attrs` replaces it: a column for each name,
    or a column of maps.
    """

    read: Read
    size: int
    origins: Origins
    attrs: Attrs

    def subset(self, kept: Indexes) -> "Rows":
        attrs: Any = self.attrs
        if isinstance(attrs, dict):
            attrs = {name: select(column, kept) for name, column in attrs.items()}
        elif attrs is not None:
            attrs = take(attrs, kept)
        return Rows(
            lambda path, beyond: select(self.read(path, beyond), kept),
            len(kept),
            Origins.of_rows(*self.origins.locate(kept)),
            attrs,
        )


def of_records(records: list[dict[Any, Any]], origins: Origins, with_attrs: bool) -> Rows:
    attrs = field_of_each(records, "attrs", one_item) if with_attrs else None
    if attrs is not None and attrs.count(None) == len(records):
        attrs = None
    return Rows(partial(field_of_each, records), len(records), origins, attrs)


def of_columns(document: dict[Any, Any], count: int, origins: Origins, with_attrs: bool) -> Rows:
    """The first list that a path meets is its column, and the rest of the path reads each row.

    This, or reading a path, raises MessageError if a column does not have `count` rows.
    """

    def read(path: str, beyond: Beyond) -> Column:
        if path in document or is_name(path):
            return _column(document.get(path), path, count)
        return _column(find(document, path, partial(_in_each_row, beyond=beyond)), path, count)

    attrs = document.get("attrs") if with_attrs else None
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
    return Rows(read, count, origins, attrs)


def _in_each_row(column: Any, path: str, beyond: Beyond) -> Column | None:
    if isinstance(column, Coded) and isinstance(column.values, list):
        return Coded([find(value, path, beyond) for value in column.values], column.codes)
    return [find(value, path, beyond) for value in column] if isinstance(column, list) else None


def _column(value: Any, name: object, count: int) -> Column:
    if not isinstance(value, COLUMNS):
        return constant(value, count)
    if len(value) != count:
        raise MessageError(
            f"{shown(name)} has {len(value):,} values for {count:,} keys; "
            "send one for each key, or one for all without a list"
        )
    return value


def select(column: Column, rows: Indexes) -> Column:
    """These rows of a column. Unlike `take`, it leaves a dictionary-encoded column encoded."""
    if not isinstance(column, Coded):
        return take(column, rows)
    if len(column.values) == 1:
        return Coded(column.values, spread(column.codes[:1], rows))
    return pruned(Coded(column.values, column.codes[rows]))


def shared(column: Column, rows: Indexes) -> Coded:
    """As `select`, for rows that repeat. A long value is then not copied or checked for each."""
    if isinstance(column, Coded):
        return pruned(Coded(column.values, column.codes[rows]))
    return pruned(Coded(column, rows))


def absent(column: Column) -> Mask:
    """The rows that are null or empty. Arrow's columns of text do not tell the two apart."""
    if isinstance(column, Coded):
        return spread(absent(column.values), column.codes)
    values = to_list(column)
    found = (v is None or (type(v) in (str, bytes) and not v) for v in values)
    return np.fromiter(found, np.bool_, len(values))


def all_null(column: Column) -> bool:
    """Whether it is plain, without a look at each value, that no row has one."""
    values = column.values if isinstance(column, Coded) else column
    if not isinstance(values, list) or (values and values[0] is not None):
        return False
    return values.count(None) == len(values)


def first_present(own: Column, otherwise: Callable[[], Coded]) -> Column:
    """Each row's own value or, if that is `absent`, the one from the other column."""
    values = own.values if isinstance(own, Coded) else own
    if all_null(own):
        return otherwise()
    if not (lacking := absent(own)).any():
        return own
    other = otherwise()
    codes = own.codes if isinstance(own, Coded) else np.arange(len(own))
    codes = np.where(lacking, other.codes.astype(np.intp) + len(values), codes)
    return pruned(Coded([*to_list(values), *to_list(other.values)], codes))


def rows_of_type(column: Column, kind: type) -> Mask | None:
    """The rows whose value is of this type, or None if there are none."""
    values = column.values if isinstance(column, Coded) else column
    if not isinstance(values, list) or kind not in set(map(type, values)):
        return None
    found = np.fromiter((type(value) is kind for value in values), np.bool_, len(values))
    return found[column.codes] if isinstance(column, Coded) else found
