"""Users' text in messages and on terminals."""

import difflib
from collections.abc import Iterable
from itertools import islice

_CANDIDATES = 20_000  # difflib takes about a second for 100,000


def printable(text: str) -> str:
    """The text with control and direction characters spelled out, so that it stays text."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def suggestion(wrong: str, known: Iterable[str]) -> str:
    """A clause like "; did you mean 'x'?" to end a message with, or "" if nothing is near."""
    by_folded = {name.casefold(): name for name in islice(known, _CANDIDATES)}
    near = difflib.get_close_matches(wrong.casefold()[:200], by_folded, n=1)
    return f"; did you mean {by_folded[near[0]]!r}?" if near else ""
