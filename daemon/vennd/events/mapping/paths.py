"""What a path like `a.b`, `a.0.b` or `a[0].b` reads in a parsed message.

At each map, a field that is named like the whole rest of the path wins. Otherwise the path's first
step is followed. So `id.orig_h` reads both {"id.orig_h": 1} and {"id": {"orig_h": 1}}.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeAlias

# Continues a path from a value that is not a map. It is given that value and the rest of the path.
Beyond: TypeAlias = Callable[[Any, str], Any]
# The fields of a map that are read. Each has the tree of its own fields, or None if all is read.
Tree: TypeAlias = dict[str, "Tree | None"]

_BRACKETS = re.compile(r"(.+?)\[([0-9]{1,9})\]((?:\[[0-9]{1,9}\])*)", re.DOTALL)
_INDEX = re.compile(r"[0-9]{1,9}")


@dataclass(frozen=True, slots=True)
class IntoList:
    """Takes the place of a value whose path met a list, with `rest` to go and no index."""

    rest: str

    def list_path(self, path: str) -> str:
        """The part of the whole path that leads to the list."""
        return ".".join(steps(path)[: -len(steps(self.rest))])


def one_item(value: Any, path: str) -> Any:
    """The `Beyond` for a part that has one value. An empty list is like an absent field."""
    if type(value) is not list or not value:
        return None
    index, rest = _list_step(path)
    return IntoList(path) if index is None else _item(value, index, rest, one_item)


def every_item(value: Any, path: str) -> Any:
    """The `Beyond` for sets. Without an index, it gives a flat list of what each item has."""
    if type(value) is not list:
        return None
    index, rest = _list_step(path)
    if index is not None:
        return _item(value, index, rest, every_item)
    found: list[Any] = []
    pending = value[::-1]  # a stack, since lists may be nested more deeply than Python recurses
    while pending:
        if type(item := pending.pop()) is list:
            pending += reversed(item)
        elif (inner := find(item, path, every_item)) is not None:
            found += inner if type(inner) is list else [inner]
    return found or None


def find(value: Any, path: str, beyond: Beyond | None = one_item) -> Any:
    """The value at a path, or None. With no `beyond`, the path goes only through maps."""
    while isinstance(value, dict):
        if path in value:
            return value[path]
        head, dot, rest = path.partition(".")
        if dot and head in value:
            value, path = value[head], rest
        elif "]" in head:
            head, indexes = first_step(path)
            if indexes is None:
                return None
            value, path = value.get(head), indexes
        else:
            return None
    return beyond(value, path) if beyond else None


def first_list(value: Any, path: str) -> Any:
    """The value at a path, or else the first on the way to it that is not a map, like a column."""
    return find(value, path, lambda found, _: found)


def field_of_each(records: Sequence[dict[Any, Any]], path: str, beyond: Beyond) -> list[Any]:
    if is_name(path):
        return [record.get(path) for record in records]
    return [find(record, path, beyond) for record in records]


def is_name(path: str) -> bool:
    """Whether a path has only one step, so that it cannot meet a list in a map."""
    return "." not in path and "]" not in path


@lru_cache(4096)
def first_step(path: str) -> tuple[str, str | None]:
    """A path's first step and the rest of it, if any. For `a[0].b` they are `a` and `0.b`."""
    head, dot, rest = path.partition(".")
    if indexed := _BRACKETS.fullmatch(head):
        return indexed[1], indexed[2] + indexed[3] + dot + rest
    return head, rest if dot else None


def steps(path: str) -> list[str]:
    found = []
    rest: str | None = path
    while rest is not None:
        head, rest = first_step(rest)
        found.append(head)
    return found


def starts_with_index(path: str) -> bool:
    return _list_step(path)[0] is not None


@lru_cache(4096)
def _list_step(path: str) -> tuple[int | None, str | None]:
    head, rest = first_step(path)
    return int(head) if _INDEX.fullmatch(head) else None, rest


def _item(items: list[Any], index: int, rest: str | None, beyond: Beyond) -> Any:
    if index >= len(items):
        return None
    return items[index] if rest is None else find(items[index], rest, beyond)


def inside(name: str, paths: Sequence[str]) -> tuple[str, ...] | None:
    """How these paths go on inside the field of this name. None if one of them reads all of it."""
    if name in paths:
        return None
    found = []
    for path in paths:
        if path.startswith(name):
            head, dot, rest = path.partition(".")
            ways = {(head, rest if dot else None), first_step(path)}
            found += [inner for step, inner in ways if step == name and inner is not None]
    return tuple(found)


def in_items(paths: Sequence[str]) -> tuple[str, ...] | None:
    """As `inside`, for the items of a list that these paths have reached."""
    rests = [first_step(path)[1] if starts_with_index(path) else path for path in paths]
    return None if None in rests else tuple(rest for rest in rests if rest is not None)


def tree_of(paths: Iterable[str]) -> Tree:
    """Every field that `find` may look at for these paths.

    Where a message has a list in place of a map of the tree, all of that list may be read.
    """
    whole: set[str] = set()
    inner_paths: dict[str, list[str]] = {}
    for path in paths:
        whole.add(path)
        head, dot, rest = path.partition(".")
        for name, inner in {(head, rest if dot else None), first_step(path)}:
            if inner is None or starts_with_index(inner):
                whole.add(name)
            else:
                inner_paths.setdefault(name, []).append(inner)
    names = sorted({*whole, *inner_paths})
    return {n: None if n in whole else tree_of(inner_paths[n]) for n in names}
