"""The shell's line editor: its history, and the keywords, sets and attributes that Tab offers."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress

from prompt_toolkit import PromptSession
from prompt_toolkit.completion import CompleteEvent, Completer, Completion
from prompt_toolkit.document import Document
from prompt_toolkit.history import FileHistory, History, InMemoryHistory
from prompt_toolkit.output import create_output

from vennd.cli.render.terminal import warn
from vennd.client import Client, quote
from vennd.errors import VenndError
from vennd.paths import default_data_dir
from vennd.query import KEYWORDS
from vennd.query.syntax.ast import CLAUSES, ESTIMATORS
from vennd.query.syntax.literals import spelled
from vennd.query.syntax.patterns import unescape
from vennd.text import printable

_MOST_SETS = 200
_TIMEOUT = 5.0
# A quoted name, which may still be open, or a bare word.
_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*(?P<closed>")?|[^\s"()\[\],&|=<>!]+')
_MEASURES: tuple[str, ...] = ("count", "weight", "sum", "avg", "sightings", "total", "travel")
_MEASURES += ("jaccard", "hamming", "share", "overlap", "sample")
_FIELDS = ("key", "weight", "length", "cidr", "hour", "weekday")
_OPERANDS = ("atleast", "each", "repeated")
_WINDOWS = ("today", "yesterday", "last", "this")
_MOVING_WINDOWS = ("trailing", "before", "after")
_CALENDAR = ("week", "month", "year")
_ELSEWHERE = {"explain", "time", *_MEASURES, *CLAUSES, *_FIELDS, *_OPERANDS, *ESTIMATORS}
_ELSEWHERE |= {*_WINDOWS, *_MOVING_WINDOWS, *_CALENDAR}
_FIELD = r'("([^"\\]|\\.)*"|[^\s"(),]+(\s*\([^()]*\))?)'
# Each rule has a pattern for the text before the cursor's word, the kind of stored name that can
# follow it, and the keywords that can. The first rule that matches is used.
_RULES: tuple[tuple[str, str | None, Iterable[str]], ...] = (
    (r"^\s*explain\s+", None, _MEASURES),
    (r"^\s*sets\s+", "set", ()),
    (r"\sduring\s+", None, _WINDOWS),
    (r"\[\s*", None, (*_WINDOWS, *_MOVING_WINDOWS)),
    (r"(\sduring\s+|\[\s*|\.\.\s*)(this|last)\s+", None, _CALENDAR),
    (r"\b(hour|weekday)\s*\(\s*", None, ("time",)),
    (r"\sin\s+cidr\s*\(\s*|\bcidr\s*\(\s*key\s*,\s*", None, ()),
    (r"\b(length|cidr)\s*\(\s*", None, ("key",)),
    (r"\sin\s+", None, ("cidr",)),
    (r"\susing\s+", None, ESTIMATORS),
    (rf"\sby\s+({_FIELD}\s*,\s*)*|\b(sum|avg|total)\s*\(\s*", "attribute", _FIELDS),
    (r"\s(where|and|or)([\s(]+not)*[\s(]+", "attribute", (*_FIELDS, "not")),
    (r"([(,&|]|\s-\s|\s(given|then)\s)\s*", "set", _OPERANDS),
)


def line_reader(socket: str | None, commands: Sequence[str]) -> Callable[[], str]:
    session: PromptSession[str] = PromptSession(
        "vennd> ",
        history=_history(),
        completer=QueryCompleter(socket, commands),
        complete_in_thread=True,
        complete_while_typing=False,
        output=create_output(always_prefer_tty=True),  # keeps the prompt out of `| tee`
    )
    return session.prompt


class _History(FileHistory):
    def store_string(self, string: str) -> None:
        with suppress(OSError, UnicodeError):  # the shell must still work on a full disk
            super().store_string(string)


def _history() -> History:
    """The history file, which only its owner can read, since queries may contain keys."""
    path = default_data_dir() / "shell_history"
    try:
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))
        path.chmod(0o600)
    except OSError as error:
        warn([f"history will not be saved: cannot write {path} ({error.strerror})"])
        return InMemoryHistory()
    return _History(path)


class QueryCompleter(Completer):
    def __init__(self, socket: str | None, commands: Sequence[str]) -> None:
        self._socket, self._openers = socket, (*_MEASURES, "explain", *commands)

    def get_completions(self, document: Document, event: CompleteEvent) -> Iterator[Completion]:
        before, typed = _split(document.current_line_before_cursor)
        quoted = typed.startswith('"')
        # The name's own closing quote must not double one that is already there.
        closed = quoted and document.text_after_cursor.startswith('"')
        for text, kind in self._candidates(before, typed):
            inserted = text.removesuffix('"') if closed else text
            yield Completion(inserted, -len(typed), display=printable(text), display_meta=kind)

    def _candidates(self, before: str, typed: str) -> Iterator[tuple[str, str]]:
        kind, keywords = _expected_after(before) if before.strip() else (None, self._openers)
        if kind:
            yield from self._stored(kind, typed)
        yield from ((word, "") for word in keywords if word.startswith(typed.lower()))

    def _stored(self, kind: str, typed: str) -> Iterator[tuple[str, str]]:
        """The sets or attributes that start with `typed`.

        The daemon is asked each time, since new names keep arriving.
        """
        start = unescape(typed.removeprefix('"'))
        spell = quote if typed.startswith('"') else spelled
        try:
            with Client(self._socket, timeout=_TIMEOUT) as client:
                found = client.sets(quote(start)[1:-1] + "*", limit=_MOST_SETS)
        except VenndError:
            return
        if kind == "attribute":
            for name in found["attributes"]:
                if name.startswith(start):  # unquoted, key and weight are not attributes
                    yield (quote if name in ("key", "weight") else spell)(name), kind
            return
        yield from ((spell(each["name"]), kind) for each in found["sets"])
        # Tab inserts the prefix that all candidates share. If the list was cut short, that prefix
        # may be too long, so add a candidate that is only what was typed.
        if unlisted := found["total"] - len(found["sets"]):
            yield typed, f"and {unlisted:,} more"


def _expected_after(before: str) -> tuple[str | None, Iterable[str]]:
    """The kind of stored name, if any, and the keywords that can follow the text `before`."""
    for pattern, kind, keywords in _RULES:
        if re.search(f"({pattern})$", before, re.IGNORECASE):
            return kind, keywords
    unquoted = _TOKEN.sub("", before)
    if unquoted.count("(") == unquoted.count(")"):
        return None, CLAUSES
    return None, (word for word in KEYWORDS if word not in _ELSEWHERE)


def _split(text: str) -> tuple[str, str]:
    """What precedes the word that is being typed, and that word so far."""
    for found in _TOKEN.finditer(text):
        if found.end() == len(text) and not found["closed"]:
            return text[: found.start()], found[0]
    return text, ""
