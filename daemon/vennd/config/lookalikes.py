"""Names the characters that look like plain ones, which come with text pasted from a page."""

import unicodedata
from collections.abc import Iterator, Mapping
from typing import Any

_PLAIN = dict.fromkeys("\u201c\u201d\u201e\u00ab\u00bb", 'a straight quote (")')
_PLAIN |= dict.fromkeys("\u2018\u2019\u201a", "a straight quote (')")
_PLAIN |= dict.fromkeys("\u2010\u2011\u2013\u2014\u2212", "a hyphen (-)")


def is_invisible(character: str) -> bool:
    return not character.isascii() and unicodedata.category(character) in ("Zs", "Zl", "Zp", "Cf")


def lookalike(text: str) -> str | None:
    """A phrase that names the first such character in a text, and says what to do about it."""
    for character in text:
        if character in _PLAIN:
            remedy = f"replace it with {_PLAIN[character]}"
        elif is_invisible(character):
            remedy = "replace it with a plain space" if character.isspace() else "delete it"
        else:
            continue
        return f"a {unicodedata.name(character).lower()} (U+{ord(character):04X}); {remedy}"
    return None


def invisible_characters(value: Any, place: str = "") -> Iterator[str]:
    """A warning for each text among some settings that holds a character which cannot be seen."""
    if isinstance(value, Mapping):
        for name, inner in value.items():
            yield from invisible_characters(inner, f"{place}.{name}" if place else name)
    elif isinstance(value, list | tuple):
        for number, inner in enumerate(value):
            yield from invisible_characters(inner, f"{place}[{number}]")
    elif isinstance(value, str) and (found := lookalike("".join(filter(is_invisible, value)))):
        yield f"{place} holds {found}, unless it is meant"
