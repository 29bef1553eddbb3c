"""What Tab offers in the shell: keywords, and the daemon's sets and attributes."""

import re
from collections.abc import Iterator, Sequence

from prompt_toolkit.completion import CompleteEvent, Completer, Completion
from prompt_toolkit.document import Document

from vennd.client import Client, quote
from vennd.errors import VenndError
from vennd.query import KEYWORDS
from vennd.query.names import spelled
from vennd.query.patterns import unescape
from vennd.text import printable

_MOST_SETS = 200
_PATIENCE = 5.0
# A quoted name, which may still be open, or a bare word.
_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*(?P<closed>")?|[^\s"()\[\],&|=<>!]+')
# Where an attribute must come next, and so no set can.
_BEFORE_FIELD = re.compile(r"(?:\s(?:where|by|and|or|not)[\s(]+|\b(?:sum|avg)\s*\(\s*)$", re.I)
_OPENERS = (
    *("count", "weight", "sum", "avg", "jaccard", "hamming", "share", "overlap", "sample"),
    "explain",
)


class QueryCompleter(Completer):
    def __init__(self, socket: str | None, commands: Sequence[str]) -> None:
        self._socket, self._commands = socket, commands

    def get_completions(self, document: Document, event: CompleteEvent) -> Iterator[Completion]:
        before, typed = _split(document.current_line_before_cursor)
        quoted = typed.startswith('"')
        # The name's own closing quote must not double one that is already there.
        closed = quoted and document.text_after_cursor.startswith('"')
        for text, kind in self._candidates(before, typed):
            inserted = text.removesuffix('"') if closed else text
            yield Completion(inserted, -len(typed), display=printable(text), display_meta=kind)

    def _candidates(self, before: str, typed: str) -> Iterator[tuple[str, str]]:
        if before.strip().lower() in ("", "explain"):
            words = _OPENERS if before.strip() else (*_OPENERS, *self._commands)
            yield from ((word, "") for word in words if word.startswith(typed.lower()))
            return
        quoted = typed.startswith('"')
        start, spell = unescape(typed.removeprefix('"')), quote if quoted else spelled
        sets, attributes = self._stored(start)
        if _BEFORE_FIELD.search(before):
            for name in attributes:
                # Bare, these two would mean the key's own.
                yield (quote if name in ("key", "weight") else spell)(name), "attribute"
        else:
            yield from ((spell(name), "set") for name in sets)
        if typed or before.rstrip().endswith(")"):
            yield from ((word, "keyword") for word in KEYWORDS if word.startswith(typed.lower()))

    def _stored(self, start: str) -> tuple[list[str], list[str]]:
        """The sets and attributes that begin so. Asked each time, as new ones keep arriving."""
        try:
            with Client(self._socket, timeout=_PATIENCE) as client:
                found = client.sets(quote(start)[1:-1] + "*", limit=_MOST_SETS)
        except VenndError:
            return [], []
        attributes = [name for name in found["attributes"] if name.startswith(start)]
        return [each["name"] for each in found["sets"]], attributes


def _split(text: str) -> tuple[str, str]:
    """What precedes the word that is being typed, and that word so far."""
    for found in _TOKEN.finditer(text):
        if found.end() == len(text) and not found["closed"]:
            return text[: found.start()], found[0]
    return text, ""
