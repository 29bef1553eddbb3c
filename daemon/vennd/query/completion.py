"""What may be typed next in a query: keywords, sets, attributes and their values.

The shell and the console both complete with this. It reads the text with patterns and not with
the parser, since a query that is being typed does not parse.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple, Protocol

from vennd.errors import VenndError
from vennd.query.syntax.ast import CLAUSES, ESTIMATORS
from vennd.query.syntax.literals import in_quotes, spelled
from vennd.query.syntax.parser import KEYWORDS
from vennd.query.syntax.patterns import unescape

_LONGEST_TEXT = 2000  # characters. The patterns can take time in the square of this.
_MOST_OFFERED = 200
_MOST_GROUPS = 2000  # The commonest values, among which those that match are offered.
# Values are looked for in this many sets, and in about this many of their latest panes in all.
_SETS_READ, _PANES_READ = 20, 100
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
_BEFORE_SET = r"([(,&|]|\s-\s|\s(given|then)\s)\s*"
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
    (r"\sin\s*\([^()]*|[=<>]\s*", None, ()),
    (r"\susing\s+", None, ESTIMATORS),
    (rf"\sby\s+({_FIELD}\s*,\s*)*|\b(sum|avg|total)\s*\(\s*", "attribute", _FIELDS),
    (r"\s(where|and|or)([\s(]+not)*[\s(]+", "attribute", (*_FIELDS, "not")),
    (_BEFORE_SET, "set", _OPERANDS),
)
_COMPARED = re.compile(
    r'(?<![^\s(])(?P<field>"(?:[^"\\]|\\.)*"|[^\s"(),=<>!]+)'
    r'(\s*(!=|[<>]=?|=)\s*|(\s+not)?\s+in\s*\(\s*(("([^"\\]|\\.)*"|[^\s"(),]+)\s*,\s*)*)$',
    re.IGNORECASE,
)


class Stored(Protocol):
    """The socket's `sets` and `query`, as a `Client` has them. Either may raise VenndError."""

    def sets(self, match: str, /, *, limit: int) -> Mapping[str, Any]: ...

    def query(self, q: str, /) -> Mapping[str, Any]: ...


class Candidate(NamedTuple):
    text: str  # as a query must spell it
    kind: str  # "set", "attribute" or "value"; "" for a keyword


class Completions(NamedTuple):
    typed: str  # the end of the text, which a candidate replaces
    candidates: list[Candidate]
    unlisted: int = 0  # how many more sets or values there are


def complete(text: str, stored: Stored, commands: Sequence[str] = ()) -> Completions:
    """What can finish the last word of `text`, which is a query as far as the cursor.

    `commands` are other words that may open a line. `stored` is asked each time, since new names
    keep arriving; if it fails, keywords alone are offered.
    """
    if len(text) > _LONGEST_TEXT:
        return Completions("", [])
    before, typed = _split(text)
    if compared := _COMPARED.search(before):
        with suppress(VenndError):
            return _values(before[: compared.start()], compared["field"], typed, stored)
        return Completions(typed, [])
    openers = (*_MEASURES, "explain", *commands)
    kind, keywords = _expected_after(before) if before.strip() else (None, openers)
    names: list[Candidate] = []
    unlisted = 0
    with suppress(VenndError):
        if kind == "set":
            names, unlisted = _sets(typed, stored)
        elif kind == "attribute":
            names = _attributes(typed, stored)
    words = (Candidate(word, "") for word in keywords if word.startswith(typed.lower()))
    return Completions(typed, [*names, *words], unlisted)


def spelled_attribute(name: str) -> str:
    """An attribute as a query must write it. Unquoted, key and weight are not attributes."""
    return in_quotes(name) if name in ("key", "weight") else spelled(name)


def spelled_value(value: str | float) -> str:
    """An attribute's value as a query must write it."""
    if isinstance(value, str):
        return '"' + re.sub(r'[\\"]', r"\\\g<0>", value) + '"'
    return str(value).lower()


def latest_of(sets: Sequence[Mapping[str, Any]]) -> str:
    """The union of these rows of `sets`, with a window on each that keeps it quick to read."""
    parts, share = [], max(1, _PANES_READ // len(sets))
    for each in sets:
        window = ""
        if each["panes"] > share:
            first, last = map(datetime.fromisoformat, (each["first"], each["last"]))
            start = last - (last - first) * ((share - 1) / each["panes"])
            window = f"[{start.isoformat(timespec='seconds') if last.tzinfo else start.date()}..]"
        parts.append(in_quotes(each["name"]) + window)
    return " | ".join(parts)


def _start(typed: str) -> str:
    return unescape(typed.removeprefix('"'))


def _sets(typed: str, stored: Stored) -> tuple[list[Candidate], int]:
    found = stored.sets(in_quotes(_start(typed))[1:-1] + "*", limit=_MOST_OFFERED)
    spell = in_quotes if typed.startswith('"') else spelled
    names = [Candidate(spell(each["name"]), "set") for each in found["sets"]]
    return names, found["total"] - len(names)


def _attributes(typed: str, stored: Stored) -> list[Candidate]:
    spell = in_quotes if typed.startswith('"') else spelled_attribute
    names = stored.sets("*", limit=0)["attributes"]
    return [Candidate(spell(name), "attribute") for name in names if name.startswith(_start(typed))]


def _values(before: str, field: str, typed: str, stored: Stored) -> Completions:
    """The values that `field` has lately had in the sets that `before` names, in any case."""
    if field.lower() in ("key", "weight"):
        return Completions(typed, [])
    sets: dict[str, Mapping[str, Any]] = {}
    for glob in _globs(before)[-_SETS_READ:]:
        sets |= {each["name"]: each for each in stored.sets(glob, limit=_SETS_READ)["sets"]}
    if not sets:
        return Completions(typed, [])
    latest = latest_of([*sets.values()][-_SETS_READ:])
    rows = stored.query(f"count({latest}) by {field} top {_MOST_GROUPS}")["rows"]
    start, quoted = _start(typed).casefold(), typed.startswith('"')
    values = [
        Candidate(spelled_value(value), "value")
        for value in (row["group"] for row in rows)
        if value is not None and str(value).casefold().startswith(start)
        if isinstance(value, str) or not quoted
    ]
    return Completions(typed, values[:_MOST_OFFERED], len(values[_MOST_OFFERED:]))


def _globs(text: str) -> list[str]:
    """The words of `text` that stand where a set may, without their quotes."""
    return [
        found[0][1:-1] if found["closed"] else found[0]
        for found in _TOKEN.finditer(text)
        if re.search(rf"{_BEFORE_SET}$", text[: found.start()].rstrip()[-8:] + " ", re.IGNORECASE)
    ]


def _expected_after(before: str) -> tuple[str | None, Iterable[str]]:
    """The kind of stored name, if any, and the keywords that can follow the text `before`."""
    for pattern, kind, keywords in _RULES:
        if re.search(f"({pattern})$", before, re.IGNORECASE):
            return kind, keywords
    unquoted = _TOKEN.sub("", before)
    if unquoted.count("(") == unquoted.count(")"):
        used = _clauses_in(before)
        return None, (clause for clause in CLAUSES if clause not in used)
    return None, (word for word in KEYWORDS if word not in _ELSEWHERE)


def _clauses_in(text: str) -> set[str]:
    """The clauses that `text` has already. A set or an attribute may have the name of one."""
    used, depth, end, previous = set(), 0, 0, ""
    for found in _TOKEN.finditer(text):
        between, word = text[end : found.start()], found[0].lower()
        depth += between.count("(") - between.count(")")
        is_clause = not depth and word in CLAUSES and previous != "by" and "," not in between
        if is_clause:
            used.add(word)
        end, previous = found.end(), word if is_clause else ""
    return used


def _split(text: str) -> tuple[str, str]:
    """What precedes the word that is being typed, and that word so far."""
    for found in _TOKEN.finditer(text):
        if found.end() == len(text) and not found["closed"]:
            return text[: found.start()], found[0]
    return text, ""
