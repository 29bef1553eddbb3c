"""Where an event's parts are found in a record: `fields` of a source (docs/events.md)."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple, get_args

from vennd.config.time_format import check_time_format
from vennd.config.types import Section

_PIECE = re.compile(r"\{\{|\}\}|\{([^{}]*)\}|[^{}]+|.", re.DOTALL)
_EXAMPLES = {"set": "origin", "key": "plate", "time": "date"}

Value = str | int | float | bool
Form = Literal["ip", "mac", "uuid"]


class Template(NamedTuple):
    """A text with fields in braces, like `{origin}/{dest}`.

    The value of the field `paths[i]` goes between `texts[i]` and `texts[i + 1]`.
    """

    texts: tuple[str, ...]
    paths: tuple[str, ...]

    @property
    def verbatim(self) -> bool:
        """Whether it is one field and nothing else."""
        return self.texts == ("", "")

    @classmethod
    def parse(cls, source: str, part: str = "set") -> "Template":
        if not source.strip():
            raise ValueError("set must be a name, or a template like '{origin}/{dest}'")
        texts, paths = [""], []
        for piece in _PIECE.finditer(source):
            if path := (piece[1] or "").strip():
                paths.append(path)
                texts.append("")
            elif piece[0] in ("{{", "}}"):
                texts[-1] += piece[0][0]
            elif piece[0][0] in "{}":
                raise ValueError(
                    f"{part} {source!r} has a stray brace at character {piece.start() + 1}; "
                    f"write a field like '{{{_EXAMPLES[part]}}}', and a brace itself twice"
                )
            else:
                texts[-1] += piece[0]
        return cls(tuple(texts), tuple(paths))


class Fields(Section, frozen=True):
    """The field of a record that holds each part of an event.

    None means the part's standard name, like "weight". "" or () means that records lack the part.
    """

    set: str | tuple[str, ...] = "{set}"
    key: str = "key"
    weight: str | None = None
    time: str | None = None
    attrs: tuple[str, ...] | None = None
    each: str | None = None
    time_format: str | None = None
    missing: tuple[str | int | float, ...] = ()
    only: dict[str, Any] | None = None
    forms: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        if not self.templates:
            raise ValueError("set must have at least one name or template")
        if not self.key.strip():
            raise ValueError("key must name a field")
        if not all(path.strip() for path in self.attrs or ()):
            raise ValueError("each of attrs must name a field")
        if self.each is not None and (not self.each.strip() or "{" in self.each):
            raise ValueError("each must be the path of a list, like 'results', with no braces")
        if self.time_format is not None:
            check_time_format(self.time_format)
        for value in self.missing:
            _check_value("missing", value)
        templates = filter(None, [*self.templates, self.key_template])
        used = [path for template in templates for path in template.paths]
        used += [self.key, *(self.attrs or ()), *self.conditions]
        for path in self.path_forms:
            if path not in used:
                raise ValueError(
                    f"a form is given for {path!r}, which no set, key, attribute or condition uses"
                )

    @property
    def templates(self) -> tuple[Template, ...]:
        return tuple(map(Template.parse, [self.set] if isinstance(self.set, str) else self.set))

    @property
    def key_template(self) -> Template | None:
        return _template(self.key, "key")

    @property
    def time_template(self) -> Template | None:
        return _template(self.time or "", "time")

    @property
    def conditions(self) -> dict[str, tuple[Value, ...]]:
        """`only`, as the values that are wanted at each path."""
        return dict(_conditions(self.only or {}, ""))

    @property
    def path_forms(self) -> dict[str, Form]:
        """`forms`, by path."""
        return dict(_forms(self.forms or {}, ""))

    def warnings(self) -> Iterator[str]:
        """A `key` or `time` that fails as a template is a path, since a name may have braces."""
        for part, source in ("key", self.key), ("time", self.time or ""):
            try:
                _strict_template(source, part)
            except ValueError as error:
                yield f"{error}. As it stands, it is read as the name of one field"


def _template(source: str, part: str) -> Template | None:
    """None for a path."""
    try:
        return _strict_template(source, part)
    except ValueError:
        return None


def _strict_template(source: str, part: str) -> Template | None:
    if "{" not in source and "}" not in source:
        return None
    template = Template.parse(source, part)
    if not template.paths:
        raise ValueError(f"{part} {source!r} names no field; write one in single braces, or none")
    return template


def _conditions(only: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, tuple[Value, ...]]]:
    """TOML reads `after.label = "car"` as a table in a table, which here means that path."""
    for name, wanted in only.items():
        if not name.strip():
            raise ValueError("only must name fields, like { type = 'end' }")
        if isinstance(wanted, dict) and wanted:
            yield from _conditions(wanted, f"{prefix}{name}.")
            continue
        values = tuple(wanted) if isinstance(wanted, list | tuple) else (wanted,)
        if not values:
            raise ValueError(f"only.{prefix}{name} is an empty list, which would skip every event")
        for value in values:
            _check_value(f"only.{prefix}{name}", value)
        yield prefix + name, values


def _forms(forms: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Form]]:
    for name, form in forms.items():
        if isinstance(form, dict) and form:
            yield from _forms(form, f"{prefix}{name}.")
        elif known := [each for each in get_args(Form) if each == str(form).strip().lower()]:
            yield prefix + name, known[0]
        else:
            raise ValueError(f"the form of {prefix + name!r} must be ip, mac or uuid, not {form!r}")


def _check_value(setting: str, value: object) -> None:
    inexact = isinstance(value, float) and not math.fabs(value) < 2**53
    if inexact or not isinstance(value, Value):
        raise ValueError(
            f"{setting}: expected text or a plain number, not {value}; put it in quotes"
        )
