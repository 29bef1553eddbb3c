"""Advice for syntax errors, mostly for habits brought from SQL, Python and mathematics."""

from collections.abc import Collection, Sequence

from lark import Token

from vennd.query.syntax.ast import CLAUSES
from vennd.text import suggestion

_CALLS = {
    "count": "count takes one set, as in count(A & B)",
    "weight": "weight takes one set, as in weight(A & B)",
    "sum": "sum takes an attribute and a set, as in sum(seats, A)",
    "avg": "avg takes an attribute and a set, as in avg(seats, A)",
    "jaccard": "jaccard takes two sets, as in jaccard(A, B)",
    "hamming": "hamming takes two sets, as in hamming(A, B)",
    "share": "write it as share(A given B)",
    "overlap": "overlap takes a list of sets, as in overlap(A, B, C)",
    "sample": "sample takes a set and how many keys to list, as in sample(A, 10)",
    "sightings": "sightings takes one set, as in sightings(A)",
    "total": "total takes an attribute and a set, as in total(bytes, A)",
    "travel": "write it as travel(A then B within 2h), or travel(A then B within 2h, 0.9)",
    "repeated": "write it as repeated(3, A)",
    "cidr": 'write it as key in cidr("10.0.0.0/8"), or as by cidr(key, 24)',
    "atleast": "write it as atleast(2, A, B, C)",
    "each": "write it as each(dest/*) or each(A, 1d)",
}
_OPERATORS = {
    **dict.fromkeys(("and", "intersect", "intersection"), "&"),
    **dict.fromkeys(("or", "union"), "|"),
    **dict.fromkeys(("not", "minus", "except", "difference"), "-"),
}
_DIFFERENCE = "for the keys of A that are not in B, write A - B"
_RANGE = "write a range as 2013-07-01..2013-07-04, or leave an end open, as in 2013-07-01.."
_AFTER_MEASURE = {
    **dict.fromkeys(("since", "from", "to", "until", "between", "before", "after"), _RANGE),
    **dict.fromkeys(
        ("in", "on", "for", "last", "today", "yesterday", "["),
        "a window follows during, as in count(A) during last 7d",
    ),
    **dict.fromkeys(("limit", "order", "sort"), "top N keeps the N largest rows"),
    **dict.fromkeys(
        ("-", "+", "*", "/", "&", "|"),
        "a query has one measure: combine sets inside it, as in count(A - B) or share(A given B)",
    ),
    "group": "leave out group, as in count(A) by class",
    ",": "no comma goes between clauses",
    "trailing": "trailing goes on a set, as in count(A[trailing 7d]) during 2013-07 every 1d",
    "within": "within goes inside the parentheses, as in count(A then B within 1h)",
    ")": "it closes nothing, so leave it out",
    "explain": "explain goes first",
}
_TIME_UNITS = ("minute", "hour", "day", "week", "month", "year")
_COMPARISONS = {"==": "=", "<>": "!=", "=>": ">=", "=<": "<="}
_STRAYS = {
    '"': 'this quote is never closed: end it with ", and write \\" for a quote inside',
    "!": "found '!': write != for unequal, not for a condition, or A - B for sets",
}
_SIGNS = {
    ";": "send one query at a time, with no semicolon",
    "~": _DIFFERENCE,
    "\N{SET MINUS}": _DIFFERENCE,
    "\N{MINUS SIGN}": _DIFFERENCE,
    "\N{EN DASH}": _DIFFERENCE,
    "\N{INTERSECTION}": "write A & B",
    "\N{UNION}": "write A | B",
    "^": "for the keys in exactly one of two sets, write (A - B) | (B - A)",
    "%": "in a name, * matches any text",
    "{": 'write a condition as A where class = "taxi"',
}


def for_character(character: str) -> str:
    """The message for a character that no token begins with."""
    if character in "'`\u2018\u2019\u201c\u201d":
        return f'found {character}, but names and text go in straight double quotes: "like this"'
    instead = f"{_SIGNS[character]}; " if character in _SIGNS else ""
    quoting = "put a name that has it in double quotes"
    return _STRAYS.get(character, f"unexpected character {character!r}: {instead}{quoting}")


def for_token(token: Token, before: Sequence[Token], fitting: Collection[str]) -> str:
    """A clause of advice to end a syntax error with, or "" if there is none.

    `token` is the unexpected token, `before` those that preceded it, and `fitting` the keywords
    and symbols that the parser would have taken. What fits shows where in the query we are:
    `during` fits only after the measure, and `&` only after a set.
    """
    word, previous = token.lower(), before[-1].lower() if before else ""
    if word == "where":
        return "; a condition goes after its set, inside the parentheses: count(A where x = 1)"
    if previous in CLAUSES and before[-1].type == "WORD" and before[-2] == ",":
        advice: str | None = _AFTER_MEASURE[","]
    elif "during" in fitting:
        advice = _after_measure(word, previous, fitting)
    elif "&" in fitting:
        advice = _after_set(token, previous)
    else:
        advice = _elsewhere(word, previous, fitting)
    if advice:
        return f"; {advice}"
    if ")" in fitting and (not word or word in CLAUSES):
        return f"; close the parentheses{word and f' before {word}'}"
    if token.type == "WORD" and (near := suggestion(word, filter(str.isalpha, fitting))):
        return near
    if "count" in fitting:
        return "; a query looks like count(A & B) during today"
    if "&" in fitting and token.type == before[-1].type == "WORD":
        return "; put an operator between sets, and a name with spaces in double quotes"
    call = previous if list(fitting) == ["("] else _open_call(before)
    if call in _CALLS and (call == previous or word in (",", ")")):
        return f"; {_CALLS[call]}"
    return ""


def _after_measure(word: str, previous: str, fitting: Collection[str]) -> str | None:
    if previous == ".." and word.startswith('"'):
        return "write a window without quotes"
    if ".." in fitting and previous in ("trailing", "before", "after"):
        return f"{previous} goes on a set, as in A[{previous} 7d]; an open range is like ..2013-07"
    if ".." in fitting and word == "-":
        return _RANGE
    if ".." in fitting and ":" in word:
        return "join a date and a time with T, as in 2013-07-04T09:30"
    if previous.isdigit() and word.rstrip("s") in _TIME_UNITS:
        return "write a span as one word, like 15m, 1h, 7d, 1w, 1mo or 1y"
    return _AFTER_MEASURE.get(word)


def _after_set(token: Token, previous: str) -> str | None:
    word = token.lower()
    if token.type == "WORD" and (word.startswith("-") or previous.endswith("-")):
        return "a difference needs spaces on both sides: A - B"
    if previous == "not" or word.startswith("\\ "):
        return _DIFFERENCE
    if previous in ("distinct", "unique"):
        return f"each key counts once anyway, so leave out {previous}"
    if previous in ("atleast", "each", "repeated"):
        return _CALLS[previous]
    if word == "within":
        return "within bounds a step of then, as in A then B within 1h"
    if word in ("before", "after", "followed", "to", ">"):
        return "for one set after another, write A then B"
    if word in _OPERATORS:
        return f"between sets, write {_OPERATORS[word]}"
    if word == "(" and previous in _OPERATORS:
        return f"write it as A {_OPERATORS[previous]} B"
    if word == "(":
        return "the only functions that give a set are atleast, each and repeated"
    return None


def _elsewhere(word: str, previous: str, fitting: Collection[str]) -> str | None:
    if previous + word in _COMPARISONS:
        return f"write {_COMPARISONS[previous + word]} for {previous + word}"
    if "and" in fitting and word in ("&", "|", "-", "[", ",", "then"):
        return "join conditions with and or or, and put (A where ...) in parentheses to go on"
    if word == previous and word in ("&", "|"):
        return f"write a single {word}"
    if "like" in fitting and word == "between":
        return "write it as x >= 1 and x <= 9"
    if "like" in fitting and word in (")", "and", "or"):
        return "a field needs a test, as in x = true or x is not null"
    if "null" in fitting and not word.startswith("n"):
        return "is goes only with null: compare a value with = or !="
    if "like" in fitting and word == "(":
        return "the functions are hour(time), weekday(time), length(key) and cidr(key, 24)"
    if previous == "this":
        return "write today, this week, this month or this year"
    if previous == "in":
        return 'write a list as in ("a", "b")'
    if previous in ("during", "[", "..") and word.startswith('"'):
        return "write a window without quotes"
    if previous == "..":
        return _RANGE
    return None


def _open_call(tokens: Sequence[Token]) -> str:
    """The word before the innermost parenthesis that is still open."""
    calls, previous = [""], ""
    for token in tokens:
        if token == "(":
            calls.append(previous)
        elif token == ")":
            calls.pop()
        previous = token.lower()
    return calls[-1]
