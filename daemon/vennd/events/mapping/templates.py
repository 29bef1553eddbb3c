"""Fills templates: those of sets, which may each give many names, and those of a key or a time."""

from collections.abc import Mapping, Sequence
from datetime import date, time
from typing import Any

import numpy as np

from vennd.config.fields import Template
from vennd.events.columns import (
    Array,
    Coded,
    Column,
    Indexes,
    constant,
    distinct_rows,
    factorise,
    pruned,
    to_list,
    zeros,
)
from vennd.events.validate import rules
from vennd.events.validate.scalars import Unnamed, is_blank, plain_texts
from vennd.sketch import normal_text
from vennd.sketch.keys import WIDEST

# A template copies a field into each name that it makes, so a small message can expand greatly.
# Once a table's names total _NAMES_ROOM characters, each further event gets only _EVENT_ROOM.
_NAMES_ROOM = 2**25
_LONGEST_PART = 2**16
_EVENT_ROOM = 128
_PLAIN_TYPES = {str, bytes, int, float, type(None)}
_ITEM_ROOM = 8  # what an item of a list is charged if it was read and gave no name
_TOO_LONG = Unnamed("the template's names are too many and long; send fewer events at a time")
_TWO_LISTS = Unnamed("only one field of a template may be a list")
_TEXTS_TOO_LONG = Unnamed("the template's texts are too long; send fewer events at a time")


def set_names(templates: Sequence[Template], columns: Mapping[str, Column], count: int) -> Column:
    """Each event's set, or list of sets, given a column for each path of the templates."""
    if len(templates) == 1 and templates[0].verbatim:
        return columns[templates[0].paths[0]]
    if not columns:
        return constant(_names(templates, {}, _NAMES_ROOM)[0], count)
    if len(templates) == 1 and len(templates[0].paths) == 1:
        coded = factorise(columns[templates[0].paths[0]])
        if (wrapped := _wrapped(coded.values, *templates[0].texts)) is not None:
            return Coded(wrapped, coded.codes if len(wrapped) > 1 else zeros(count))
    distinct, codes = _combinations(columns)
    if (plain := _plain_names(templates, distinct)) is not None:
        return Coded(plain, codes if len(plain) > 1 else zeros(count))
    names, room = [], _NAMES_ROOM
    for row in zip(*map(to_list, distinct.values()), strict=True):
        values = dict(zip(columns, row, strict=True))
        found, size = _names(templates, values, max(room, _EVENT_ROOM))
        names.append(found)
        room -= size
    return Coded(names, codes if len(names) > 1 else zeros(count))


def _wrapped(values: Any, before: str, after: str) -> list[str] | None:
    """The fastest path, for the commonest template. None unless all values are short ASCII."""
    try:
        if not isinstance(values, list):
            values = list(map(bytes.decode, values.tolist()))
        texts = list(map(str.strip, values))
    except (TypeError, UnicodeError):
        return None
    if not (texts and all(texts)) or max(map(len, texts)) + len(before + after) > _EVENT_ROOM:
        return None
    return [before + text + after for text in texts] if all(map(str.isascii, texts)) else None


def _combinations(columns: Mapping[str, Column]) -> tuple[dict[str, Coded], Indexes]:
    """The distinct rows of some columns, and for each row its index among them."""
    coded = {path: pruned(factorise(column)) for path, column in columns.items()}
    varying = [column for column in coded.values() if len(column.values) > 1]
    if len(varying) > 1:
        kept, codes = distinct_rows(np.stack([c.codes for c in varying], axis=1).astype(np.uint64))
        return {path: Coded(c.values, c.codes[kept]) for path, c in coded.items()}, codes
    most = max(coded.values(), key=lambda column: len(column.values))
    each, first = np.arange(len(most.values)), zeros(len(most.values))
    return {p: Coded(c.values, each if c is most else first) for p, c in coded.items()}, most.codes


def _plain_names(templates: Sequence[Template], distinct: dict[str, Coded]) -> list[Any] | None:
    """The fast path for `_names`, or None if there are lists, bad values or very long names."""
    texts, longest, blanks = {}, {}, False
    for path, column in distinct.items():
        values = to_list(column.values)
        if not set(map(type, values)) <= _PLAIN_TYPES:
            return None
        if any(len(value) > _EVENT_ROOM for value in values if isinstance(value, str | bytes)):
            return None
        try:
            normal = list(map(normal_text, values))
        except ValueError:
            return None
        texts[path], longest[path] = to_list(Coded(normal, column.codes)), max(map(len, normal))
        blanks = blanks or not all(normal)
    count = len(next(iter(texts.values())))
    sizes = (sum(map(len, t.texts)) + sum(longest[path] for path in t.paths) for t in templates)
    if count * sum(sizes) > _NAMES_ROOM:
        return None
    columns = []
    for template in templates:
        pattern = "%s".join(text.replace("%", "%%") for text in template.texts)
        rows = (
            zip(*(texts[p] for p in template.paths), strict=True)
            if template.paths
            else [()] * count
        )
        columns.append([pattern % row if not blanks or all(row) else None for row in rows])
    if len(columns) == 1:
        return columns[0]
    groups = ([name for name in names if name] for names in zip(*columns, strict=True))
    return [names[0] if len(names) == 1 else names or None for names in groups]


def _names(templates: Sequence[Template], values: dict[str, Any], room: int) -> tuple[Any, int]:
    """One event's set or sets, and how much of the room they take."""
    names = [name for template in templates for name in _fill(template, values, room)]
    if len(names) == 1 and type(names[0]) is str and list not in map(type, values.values()):
        return names[0], len(names[0])
    # With `each`, many events share one list, so reading it must use up room even if in vain.
    unused = sum(len(value) for value in values.values() if type(value) is list) - len(names)
    size = sum(len(name) for name in names if type(name) is str) + _ITEM_ROOM * max(unused, 0)
    return names[0] if len(names) == 1 and type(names[0]) is str else names or None, size


def _fill(template: Template, values: dict[str, Any], room: int) -> list[Any]:
    """The names that a template gives for one event, in at most `room` characters.

    If a value cannot be part of a name, it is returned in place of the names, so that the validator
    rejects the event and quotes the value.
    """
    names = [template.texts[0]]
    for path, after in zip(template.paths, template.texts[1:], strict=True):
        value, parts = values[path], []
        if isinstance(value, list) and (len(names) > 1 or len(value) > room):
            return [_TWO_LISTS if len(names) > 1 else _TOO_LONG]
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


def joined(template: Template, columns: Mapping[str, Column], count: int, part: str) -> Column:
    """The text of each event's key or time. `part` says which of the two it is.

    An event that lacks a field has no key. It has no time if it lacks all the fields. Where no text
    can be made, the column holds an `Unnamed`, or the value that is at fault.
    """
    if template.verbatim:
        return columns[template.paths[0]]
    if not columns:
        return constant(template.texts[0], count)
    if (texts := _joined_plainly(template, columns)) is not None:
        return texts
    distinct, codes = _combinations(columns)
    found, room, least = [], _NAMES_ROOM, min(_EVENT_ROOM, 2 * _NAMES_ROOM // count)
    for row in zip(*map(to_list, distinct.values()), strict=True):
        found.append(_join(template, dict(zip(columns, row, strict=True)), max(room, least), part))
        room -= len(found[-1]) if type(found[-1]) is str else 0
    return Coded(found, codes)


def _join(template: Template, values: dict[str, Any], room: int, part: str) -> Any:
    if blank := [path for path, value in values.items() if is_blank(value)]:
        if part == "key" or len(blank) == len(values):
            return None
        return Unnamed(f"its field {blank[0]!r} is absent, null or empty, but the others are not")
    text = template.texts[0]
    for path, after in zip(template.paths, template.texts[1:], strict=True):
        value = values[path]
        if isinstance(value, str | bytes) and len(value) > min(room, _LONGEST_PART):
            return _TEXTS_TOO_LONG
        try:
            text += _text(value) + after
        except ValueError:
            # For a key, the validator quotes the value, unless keys are secret.
            if part == "key" and not isinstance(value, list):
                return value
            return Unnamed(f"its field {path!r} is not UTF-8 text or a number")
    return text if len(text) <= room else _TEXTS_TOO_LONG


def _text(value: object) -> str:
    return value.isoformat() if isinstance(value, date | time) else normal_text(value)


def _joined_plainly(template: Template, columns: Mapping[str, Column]) -> Array | None:
    """The fast path for `joined`, or None unless every text is short and has all its fields."""
    literals = [text.encode() for text in template.texts]
    if b"\0" in b"".join(literals):
        return None
    parts = {}
    for path, column in columns.items():
        texts, refused = rules.apply(column, _short_text, lambda flat: plain_texts(flat, WIDEST))
        if len(refused) or texts.dtype.kind != "S":
            return None
        parts[path] = texts.astype(f"S{np.strings.str_len(texts).max()}")
    if sum(map(len, literals)) + sum(parts[path].itemsize for path in template.paths) > WIDEST:
        return None
    found: Any = literals[0]
    for path, after in zip(template.paths, literals[1:], strict=True):
        found = np.strings.add(found, np.strings.add(parts[path], after))
    return np.asarray(found, f"S{np.strings.str_len(found).max()}")


def _short_text(value: object) -> bytes:
    if (isinstance(value, str | bytes) and len(value) > WIDEST) or not (text := _text(value)):
        raise ValueError
    return text.encode()
