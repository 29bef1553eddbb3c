"""Applies `each`: every item of a record's list becomes a row.

A path is looked up in the item, and then in its record. A path that starts with the list's own,
like `results.plate` for the list `results`, reads only the item. The list's path alone is the item.

The items share their record's values, which are not copied. A small message can still stand for a
great deal, so one whose events would be too large if they were spelled out is refused.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import chain
from typing import Any

import numpy as np

from vennd.config import Limits
from vennd.events.batch import Rejection
from vennd.events.columns import Coded, Column, Indexes, constant, to_list
from vennd.events.mapping.explain import kind_of
from vennd.events.mapping.fieldmap import FieldMap
from vennd.events.mapping.paths import (
    Beyond,
    IntoList,
    every_item,
    field_of_each,
    find,
    one_item,
    starts_with_index,
    steps,
)
from vennd.events.mapping.rows import Rows, first_present, shared
from vennd.events.tables import Origins
from vennd.events.validate.scalars import is_blank

# Spelled out, a message's events may take this many times limits.message_size. An event counts
# _EVENT_BYTES, and each value that it inherits counts its length and _VALUE_BYTES.
_EXPANSION = 8
_EVENT_BYTES = 32
_VALUE_BYTES = 8

NO_LIST = "the list is absent or null"


@dataclass(frozen=True, slots=True)
class NoList:
    """The one item of a record that lacks the list. `only` may skip it, or else it is rejected."""

    detail: str


def expand(
    records: Rows, fields: FieldMap, limits: Limits, first: int
) -> tuple[Rows, list[Rejection]]:
    """The items, and the messages that are too large. A message's items count from `first`."""
    each = fields.each or ""
    in_record = cache(records.read)
    lists: list[list[Any]] = [
        value if type(value) is list else _in_place_of_list(value, each)
        for value in to_list(in_record(each, one_item))
    ]
    sizes = np.fromiter(map(len, lists), np.intp, len(lists))
    messages = np.repeat(records.origins.messages, records.origins.counts)
    attrs = _shared_attrs(records, limits)
    inherited: list[Column] = [attrs] if attrs else []
    if sizes.max() > _EXPANSION:  # otherwise, copies cannot take too much
        paths = [p for p in fields.part_paths if within(p, each) is None]
        inherited += [
            in_record(p, every_item if p in fields.set_paths else one_item) for p in paths
        ]
    refused = list(_too_large(messages, sizes, inherited, fields, limits))
    if refused:
        dropped = np.isin(messages, [rejection.message for rejection in refused])
        lists = [[] if gone else items for items, gone in zip(lists, dropped, strict=True)]
        sizes[dropped] = 0
    items, owners = list(chain.from_iterable(lists)), np.repeat(np.arange(len(lists)), sizes)
    all_maps = set(map(type, items)) <= {dict}

    def in_items(path: str, beyond: Beyond) -> list[Any]:
        if all_maps:
            return field_of_each(items, path, beyond)
        # An item that is itself a list is read by index. Any other path goes on to the record.
        through = beyond if starts_with_index(path) else None
        return [find(item, path, beyond if type(item) is dict else through) for item in items]

    def read(path: str, beyond: Beyond) -> Column:
        if (inner := within(path, each)) is not None:
            return in_items(inner, beyond) if inner else items
        return first_present(
            in_items(path, beyond), lambda: shared(in_record(path, beyond), owners)
        )

    maps = None
    if fields.attrs is None:
        own = in_items("attrs", one_item)
        maps = to_list(first_present(own, lambda: _of_owners(attrs, owners)))
        maps = None if maps.count(None) == len(maps) else maps
    return Rows(read, len(items), _numbered(messages[owners], first), maps), refused


def _of_owners(attrs: list[Any] | None, owners: Indexes) -> Coded:
    return Coded(attrs, owners) if attrs else constant(None, len(owners))


def _in_place_of_list(value: Any, each: str) -> list[NoList]:
    if isinstance(value, IntoList):
        outer = value.list_path(each)
        return _no_list(each, f"it is inside the list {outer!r}, and only one list can be read")
    return _no_list(
        each, NO_LIST if value is None else f"expected a list, but it is {kind_of(value)}"
    )


@cache
def _no_list(each: str, problem: str) -> list[NoList]:
    return [NoList(f"each {each!r}: {problem}")]


@cache
def within(path: str, each: str) -> str | None:
    """The rest of a path that starts with the list's, unless an index comes next."""
    outer, whole = steps(each), steps(path)
    rest = ".".join(whole[len(outer) :])
    return rest if whole[: len(outer)] == outer and not starts_with_index(rest) else None


def _numbered(messages: Indexes, first: int) -> Origins:
    """The origins of rows from these messages. Each message's rows are adjacent."""
    starts = np.flatnonzero(np.diff(messages, prepend=-1))
    counts = np.diff(starts, append=len(messages))
    return Origins(messages[starts], np.full(len(starts), first), counts)


def _shared_attrs(records: Rows, limits: Limits) -> list[Any] | None:
    """Each record's map of attributes, cut short so that it is quick to read for every item.

    One that has too many values keeps just enough of them to be rejected for it.
    """
    attrs = records.attrs
    if isinstance(attrs, dict):
        rows = zip(*map(to_list, attrs.values()), strict=True)
        attrs = [dict(zip(attrs, row, strict=True)) for row in rows]
    return attrs and [_cut(each, limits.attributes) for each in attrs]


def _cut(attrs: Any, most: int) -> Any:
    if type(attrs) is not dict or len(attrs) <= most:
        return attrs
    # NaN, which is a missing value too, is the only one that differs from itself.
    present = [(name, v) for name, v in attrs.items() if not is_blank(v) and v == v]
    return dict(present[: most + 1])


def _too_large(
    messages: Indexes, sizes: Indexes, inherited: list[Column], fields: FieldMap, limits: Limits
) -> Iterator[Rejection]:
    """Refuses the messages that are too large alone, and then those with too many sets together."""
    each_item = np.full(len(sizes), max(_EVENT_BYTES, _VALUE_BYTES * len(fields.attrs or ())))
    listed, long = np.zeros(len(sizes), np.int64), np.flatnonzero(sizes > _EXPANSION)
    for column in inherited:
        # Many records may share one long value, from their envelope. It is measured only once.
        coded = shared(column, long)
        values = to_list(coded.values)
        each_item[long] += np.array(list(map(_size, values)), np.int64)[coded.codes]
        lengths = [len(value) if type(value) is list else 0 for value in values]
        listed[long] += np.array(lengths, np.int64)[coded.codes]
    limit = max(limits.message_size, Limits().message_size)
    costs, pairs = sizes * each_item.astype(np.float64), sizes * listed.astype(np.float64)
    if costs.sum() <= _EXPANSION * limit and pairs.sum() <= limit // 4:
        return
    distinct, groups = np.unique(messages, return_inverse=True)
    costs, pairs = np.bincount(groups, costs), np.bincount(groups, pairs)
    advice = "send fewer in each message"
    for group in np.flatnonzero(costs > _EXPANSION * limit).tolist():
        detail = (
            f"with the message's fields in each, the items of {fields.each!r} come to "
            f"{costs[group]:,.0f} bytes, past {_EXPANSION} times limits.message_size ({limit:,})"
        )
        pairs[group] = 0
        yield Rejection("too_large", f"{detail}; {advice}", int(distinct[group]), None)
    # Items times sets grows as the square of a message's size, so many small messages that each
    # fit could exhaust memory together. The smallest are kept.
    order = np.argsort(pairs, kind="stable")
    for group in order[np.cumsum(pairs[order]) > limit // 4].tolist():
        detail = (
            f"the items of {fields.each!r} are in their message's sets {pairs[group]:,.0f} times, "
            f"and the messages that are read together may have {limit // 4:,} in all"
        )
        yield Rejection("too_large", f"{detail}; {advice}", int(distinct[group]), None)


def _size(value: Any) -> int:
    """The length of a text, or of the texts in a list or a map. Deeper ones are never read."""
    if isinstance(value, list | dict):
        inner = chain(value, value.values()) if isinstance(value, dict) else value
        return sum(_VALUE_BYTES + (len(v) if isinstance(v, str | bytes) else 0) for v in inner)
    return len(value) if isinstance(value, str | bytes) else 0
