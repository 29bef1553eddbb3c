"""`Fields` compiled for use, and the table of events that applying them gives."""

import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from vennd.config.fields import Fields, Template
from vennd.events.columns import Coded, Column, Indexes
from vennd.events.mapping.envelopes import part_of
from vennd.events.mapping.matching import ValueSet
from vennd.events.mapping.paths import find, first_list, is_name, tree_of
from vennd.events.mapping.templates import set_names

COLUMNS = (list, np.ndarray, Coded)
MOST_COLUMNS = 2**14  # each costs calls to NumPy, even if it is all null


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


class Part:
    """Where the key, weight or time is. `text` is a path or a template, or "" for nowhere.

    `paths` are the fields that it is made of. `lookups` adds the template itself, since a field
    may have braces in its name.
    """

    def __init__(self, name: str, text: str, template: Template | None = None) -> None:
        self.name, self.text, self.template = name, text, template
        self.paths = _distinct(template.paths if template else filter(None, [text]))
        self.lookups = [text, *self.paths] if template else self.paths
        self.is_name = not template and is_name(text)


class FieldMap:
    """Which parts of a message a mapping reads. `mapper.Mapper` applies it.

    A parser may leave out whatever is not in `tree`, or not under the names in `roots`. It may also
    give many records as one column for each of `paths`, unless `each` is set or a record
    `holds_columns`. With `flags`, advice names the flags of `vennd ingest` rather than settings.
    """

    def __init__(self, fields: Fields, *, flags: bool = False) -> None:
        self._flags = flags
        self.templates = fields.templates
        self.key = fields.key
        self.weight = "weight" if fields.weight is None else fields.weight
        self.time = "time" if fields.time is None else fields.time
        self.key_part = Part("key", self.key, fields.key_template)
        self.weight_part = Part("weight", self.weight)
        self.time_part = Part("time", self.time, fields.time_template)
        # Until some event has the time that the settings name, its absence gets a warning, since
        # the path may be misspelt. `vennd ingest` has a warning of its own for that.
        self.awaits_time = bool(fields.time) and not flags
        self.attrs = fields.attrs
        self.each = fields.each
        self.missing = ValueSet(fields.missing) if fields.missing else None
        self.forms = fields.path_forms
        self.only = {path: ValueSet(values) for path, values in fields.conditions.items()}

        self.set_paths = _distinct(*(template.paths for template in self.templates))
        self.key_paths, self.time_paths = self.key_part.paths, self.time_part.paths
        self._key_lookups = [] if self.each else self.key_part.lookups
        # One event's weight or time is never a list, so a list there shows that a map is columns.
        self._singles = [self.weight, self.time] if self._key_lookups else []
        if all(map(is_name, self.key_paths)):
            self._singles = []
        self.column_signs = [*self._key_lookups, *filter(None, self._singles)]
        parts = self.key_part.lookups, self.weight_part.lookups, self.time_part.lookups
        self.part_paths = _distinct(self.set_paths, *parts, self.attrs or ())
        others = [*self.only, *([self.each] if self.each else [])]
        self.paths = _distinct(self.part_paths, ["attrs"] if self.attrs is None else [], others)
        # The same from the top of a message, for parsers that can also skip fields of list items.
        in_items = [f"{self.each}.{path}" for path in self.paths if self.each and path != self.each]
        whole_list = self.each in (*self.part_paths, *self.only)
        outside = [path for path in self.paths if whole_list or path != self.each]
        self.paths_from_root = (*outside, *in_items)
        self.tree = tree_of(self.paths)
        self.roots = set(self.tree)
        self.nested = not all(map(is_name, self.paths))
        self.envelope_parts = frozenset(filter(None, map(part_of, self.paths)))
        self.verbatim = len(self.templates) == 1 and self.templates[0].verbatim
        # The paths that the settings name, or that no event can do without.
        named = [[self.weight] if fields.weight else [], self.time_paths if fields.time else []]
        self.required = _distinct(self.set_paths, self.key_paths, *named, self.attrs or (), others)
        # Whether the parts are more than the columns at their paths.
        self.reshapes = any(
            [others, fields.missing, self.forms, self.key_part.template, self.time_part.template]
        )

    def holds_columns(self, document: dict[Any, Any]) -> bool:
        """Whether a map holds columns of events rather than one record.

        It does if its key is a list. If the key is inside a list, as `car.plate` or `label.0` may
        be, one record could look the same, so the weight or the time must be a list too.
        """
        for path in self._key_lookups:
            if isinstance(key := find(document, path, None), COLUMNS):
                return True
            if key is not None and path == self.key:  # it wins over the fields of a template
                return False
        for path in self._singles:
            if path and isinstance(find(document, path, None), COLUMNS):
                return any(isinstance(first_list(document, p), COLUMNS) for p in self.key_paths)
        return False

    def sets(self, columns: dict[str, Column], count: int) -> Column:
        """Each event's set, or list of sets, given a column for each of `set_paths`."""
        return set_names(self.templates, columns, count)

    def advice(self, setting: str, value: str) -> str:
        """How to give one of the `Fields` a value, in the terms of the source."""
        if self._flags:
            return f"give --{setting} {shlex.quote(value)}"
        return f'set fields.{setting} = "{value}"'

    def form_advice(self, path: str) -> str:
        if self._flags:
            return self.advice("form", f"{path}=ip")
        return f'set fields.forms = {{ "{path}" = "ip" }}'


def _distinct(*groups: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(chain(*groups)))


def flatten(groups: Sequence[Iterable[Any]], sizes: Iterable[int]) -> tuple[Indexes, list[Any]]:
    """The items of all the groups, and for each the number of its group."""
    owners = np.repeat(np.arange(len(groups)), np.fromiter(sizes, np.intp, len(groups)))
    return owners, list(chain.from_iterable(groups))
