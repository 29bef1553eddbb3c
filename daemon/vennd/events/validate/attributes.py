"""Validates attributes.

They are kept as sparse columns until the batch's names have been chosen. Every event may bring
names of its own, and a full column for each would then take quadratic memory.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from vennd.config import Limits
from vennd.events.columns import Column, Indexes, factorise, spread, take, to_list, value_at
from vennd.events.mapping import flatten
from vennd.events.reasons import Faults, shown
from vennd.events.validate import rules
from vennd.events.validate.scalars import is_blank, refuse_overlong, sized_text
from vennd.sketch import Attribute, AttrValue, normal_attribute
from vennd.sketch.entries import code_type

# This many times limits.attribute_names are read, since some names have only null values and
# others normalise to the same name.
_NAME_HEADROOM = 4


class SparseColumn(NamedTuple):
    """One attribute's values in some rows of a table. `rows` is None if it covers them all."""

    name: str
    rows: Indexes | None
    attribute: Attribute

    def present(self) -> Indexes:
        """The rows of the table that have a value."""
        found = np.flatnonzero(self.attribute.codes)
        return found if self.rows is None else self.rows[found]


def read_attributes(
    attrs: dict[Any, Column] | list[Any], limits: Limits, faults: Faults
) -> list[SparseColumn]:
    """The valid attributes of a table. Rows with any other are added to the faults."""
    if isinstance(attrs, dict) and len(attrs) > _NAME_HEADROOM * limits.attribute_room():
        attrs = _as_maps(attrs, len(faults.codes))
    columns: Iterable[tuple[Any, Indexes | None, Column]]
    if isinstance(attrs, dict):
        if len(attrs) > limits.attributes:
            _limit_each_event(sum(map(_has_value, attrs.values())), limits, faults)
        columns = [(name, None, column) for name, column in attrs.items()]
    else:
        maps = _maps(attrs, faults)
        if max(map(len, maps)) > limits.attributes:
            maps = list(map(_with_values, maps))
            _limit_each_event(np.fromiter(map(len, maps), np.intp, len(maps)), limits, faults)
        columns = _by_name(maps, limits, faults)
    if faults.kinds and faults.codes.all():
        return []
    cells, refused = [], []
    for name, rows, column in columns:
        found, bad = _read(name, rows, column, limits)
        cells += found
        refused.append(bad if rows is None else rows[bad])
    if refused:
        faults.add("bad_attribute", np.concatenate(refused), partial(_complaint, attrs, limits))
    return cells


def _limit_each_event(counts: Any, limits: Limits, faults: Faults) -> None:
    """Enforces `limits.attributes`, given each event's number of attributes.

    The counts leave out missing values, since a message of columns cannot omit those.
    """
    faults.add(
        "too_many_attributes",
        np.flatnonzero(counts > limits.attributes),
        lambda row: f"{counts[row]:,} is more than limits.attributes ({limits.attributes:,})",
    )


def _is_missing(value: object) -> bool:
    return is_blank(value) or (isinstance(value, float) and math.isnan(value))


def _has_value(column: Column) -> Indexes:
    """1 for each row whose value is not missing, and otherwise 0."""
    coded = factorise(column)
    missing = np.fromiter(map(_is_missing, to_list(coded.values)), np.bool_)
    return spread((~missing).astype(np.int32), coded.codes)


def _with_values(attrs: dict[Any, Any]) -> dict[Any, Any]:
    return {name: value for name, value in attrs.items() if not _is_missing(value)}


def _as_maps(columns: dict[Any, Column], count: int) -> list[Any]:
    """Each row's attributes, less the missing ones."""
    maps: list[dict[Any, Any]] = [{} for _ in range(count)]
    for name, column in columns.items():
        rows = np.flatnonzero(_has_value(column))
        for row, value in zip(rows.tolist(), to_list(take(column, rows)), strict=True):
            maps[row][name] = value
    return maps


def _maps(attrs: list[Any], faults: Faults) -> list[dict[Any, Any]]:
    """Each event's attributes as a map. An event that sent something else gets a fault."""
    if set(map(type, attrs)) == {dict}:
        return attrs
    odd = [row for row, value in enumerate(attrs) if not (value is None or type(value) is dict)]
    faults.add(
        "bad_attribute",
        np.array(odd, np.intp),
        lambda row: f"attrs {shown(attrs[row])}: expected a map",
    )
    return [value if type(value) is dict else {} for value in attrs]


def _by_name(
    maps: list[dict[Any, Any]], limits: Limits, faults: Faults
) -> Iterator[tuple[Any, Indexes, Column]]:
    """Transposes maps into each name, the rows that have it, and their values.

    If there are too many names to read, the events that use the rarest get a fault.
    """
    maps = [attrs if len(attrs) <= limits.attributes else {} for attrs in maps]
    most = _NAME_HEADROOM * limits.attribute_room()  # each name that is read costs calls to NumPy
    owners, sent_names = flatten(maps, map(len, maps))
    names = factorise(sent_names)
    if len(names.values) > most:  # names with no value must not count towards the limit
        maps = list(map(_with_values, maps))
        owners, sent_names = flatten(maps, map(len, maps))
        names = factorise(sent_names)
    values = [value for attrs in maps for value in attrs.values()]
    order = np.argsort(names.codes.astype(code_type(len(names.values))), kind="stable")
    uses = np.bincount(names.codes)
    ends, commonest = np.cumsum(uses), np.argsort(-uses, kind="stable")
    flood = owners[rules.rows_with(names, commonest[most:])]
    faults.add("too_many_attributes", flood, lambda _: _too_many_names(limits.attribute_names))
    for code in np.sort(commonest[:most]).tolist():
        cells = order[ends[code] - uses[code] : ends[code]]
        yield names.values[code], owners[cells], take(values, cells)


def _too_many_names(most: int) -> str:
    return f"more attribute names in all than limits.attribute_names ({most:,})"


def _read(
    name: object, rows: Indexes | None, column: Column, limits: Limits
) -> tuple[list[SparseColumn], Indexes]:
    """One attribute, normalised (if it has any valid value), and the indexes of bad values."""
    coded = factorise(column)
    values, refused = rules.each(to_list(coded.values), partial(_value, limit=limits.value_size))
    kept = [value for value in values if value is not None]
    present = np.array([value is not None for value in values], np.bool_)
    try:
        normal_name = _name(name, limits.name_size)
    except ValueError:
        return [], rules.rows_with(coded, np.concatenate([refused, np.flatnonzero(present)]))
    recoded = (np.cumsum(present) * present).astype(code_type(len(kept)))
    cells = SparseColumn(normal_name, rows, Attribute(kept, spread(recoded, coded.codes)))
    return [cells] if kept else [], rules.rows_with(coded, refused)


def _name(name: object, limit: int) -> str:
    if text := sized_text(name, "name_size", limit):
        return text.decode()
    raise ValueError("expected a name")


def _value(value: object, limit: int) -> AttrValue | None:
    refuse_overlong(value, "value_size", limit)
    normal = normal_attribute(value)
    if isinstance(normal, str) and 4 * len(normal) > limit:
        sized_text(normal, "value_size", limit)
    return normal


def _complaint(attrs: dict[Any, Column] | list[Any], limits: Limits, row: int) -> str:
    """The error message for the first bad attribute of a row."""
    sent = (
        {n: value_at(c, row) for n, c in attrs.items()} if isinstance(attrs, dict) else attrs[row]
    )
    value_rule = partial(_value, limit=limits.value_size)
    name_rule = partial(_name, limit=limits.name_size)
    for name, value in sent.items():
        [normal], refused = rules.each([value], value_rule)
        if len(refused):
            return rules.complaint(f"attribute {shown(name)} =", value_rule, value)
        if normal is not None and len(rules.each([name], name_rule)[1]):
            break
    return rules.complaint("attribute name", name_rule, name)


def keep_commonest_names(
    tables: Sequence[tuple[list[SparseColumn], Faults]], limits: Limits
) -> None:
    """Bounds the names of one batch, by rejecting the events that use the rarest.

    A flood of new names thus costs only its own events. The store decides what it has room for.
    """
    most = limits.attribute_room()
    if len({part.name for cells, _ in tables for part in cells}) <= most:
        return
    uses = Counter[str]()
    for cells, faults in tables:
        for part in cells:
            uses[part.name] += int(np.count_nonzero(faults.codes[part.present()] == 0))
    kept = set(sorted(uses, key=lambda name: (-uses[name], name))[:most])
    detail = _too_many_names(most)
    for cells, faults in tables:
        if dropped := [part.present() for part in cells if part.name not in kept]:
            faults.add("too_many_attributes", np.concatenate(dropped), lambda _: detail)
        cells[:] = [part for part in cells if part.name in kept]


def dense(cells: list[SparseColumn], count: int) -> dict[str, Attribute]:
    """A full column for each name. If two names normalise to one, the greater value is kept."""
    columns: dict[str, Attribute] = {}
    for name, rows, attribute in cells:
        if rows is not None:
            codes = np.zeros(count, attribute.codes.dtype)
            codes[rows] = attribute.codes
            attribute = Attribute(attribute.values, codes)
        if name in columns:
            both = Attribute.concatenate([columns[name], attribute], [count, count])
            attribute = Attribute(both.values, both.codes.reshape(2, count).max(axis=0))
        columns[name] = attribute
    return columns
