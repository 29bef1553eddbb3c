"""Where an event's parts are found in a record: `fields` of a `[[kafka]]` source."""

import re
from typing import NamedTuple

from vennd.config.types import Section

_PIECE = re.compile(r"\{\{|\}\}|\{([^{}]*)\}|[^{}]+|.", re.DOTALL)


class Template(NamedTuple):
    """A set's name with fields in braces, like `{origin}/{dest}`.

    The value of the field `paths[i]` goes between `texts[i]` and `texts[i + 1]`.
    """

    texts: tuple[str, ...]
    paths: tuple[str, ...]

    @classmethod
    def parse(cls, source: str) -> "Template":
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
                    f"set {source!r} has a stray brace at character {piece.start() + 1}; "
                    "write a field like '{origin}', and a brace itself twice"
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

    def __post_init__(self) -> None:
        if not self.templates:
            raise ValueError("set must have at least one name or template")
        if not self.key.strip():
            raise ValueError("key must name a field")
        if not all(path.strip() for path in self.attrs or ()):
            raise ValueError("each of attrs must name a field")

    @property
    def templates(self) -> tuple[Template, ...]:
        return tuple(map(Template.parse, [self.set] if isinstance(self.set, str) else self.set))
