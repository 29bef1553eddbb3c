"""Reading tokens as spans, dates, numbers and values, and quoting text for messages."""

import math
import re
from datetime import datetime

from lark import Token

from vennd.errors import QueryError
from vennd.grid import DAY
from vennd.iso8601 import parse_period
from vennd.query.syntax.ast import CalendarSpan, Moment, Whole
from vennd.query.syntax.patterns import unescape
from vennd.sketch import AttrValue, normal_text

_UNITS = {  # months, seconds
    "s": (0, 1),
    "m": (0, 60),
    "h": (0, 3600),
    "d": (0, DAY),
    "w": (0, 7 * DAY),
    "mo": (1, 0),
    "y": (12, 0),
}
_SPAN = re.compile(r"([0-9]{1,9})(mo|[smhdwy])")
_QUARTER_OR_WEEK = re.compile(r"([0-9]{4})-(?:[Qq]([0-9])|[Ww]([0-9]{2}))")
_YEARS = range(2, 9999)
_INTEGER = re.compile(r"[+-]?[0-9]{1,40}")
_NUMBER = re.compile(r"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?")
_SHOWN = 60
_BARE_PUNCTUATION = "_./:-"


def shown(text: str) -> str:
    """Part of a query, quoted and cut short for a message."""
    return repr(text if len(text) <= _SHOWN else text[:_SHOWN] + "...")


def place(token: Token) -> int:
    """The index in the query at which a token starts."""
    return token.start_pos or 0


def after(token: Token) -> int:
    """The index in the query just past a token."""
    return place(token) + len(token)


def written(token: Token) -> str:
    """A bare word, or the text between quotes, with its backslash escapes left in."""
    return token[1:-1] if token.type == "QUOTED" else str(token)


def expected(what: str, token: Token, advice: str = "") -> QueryError:
    return QueryError(f"expected {what}, found {shown(str(token))}{advice}", position=place(token))


def whole(token: Token, example: str) -> Whole:
    if not _INTEGER.fullmatch(token) or int(token) < 1:
        raise expected("a whole number, 1 or more", token, f"; write it as {example}")
    return Whole(int(token), place(token))


def span(token: Token) -> CalendarSpan:
    found = _SPAN.fullmatch(token)
    if not found or not int(found[1]):
        raise expected("a span like 30s, 15m, 1h, 7d, 1w, 1mo or 1y", token)
    return _span(int(found[1]), found[2], place(token))._replace(text=str(token))


def _span(count: int, unit: str, position: int) -> CalendarSpan:
    months, seconds = _UNITS[unit]
    return CalendarSpan(f"{count}{unit}", position, unit, count * months, count * seconds)


def quantile(token: Token) -> float:
    if not _NUMBER.fullmatch(token) or not 0 < float(token) < 1:
        raise expected("a quantile between 0 and 1", token, "; the 90th percentile is 0.9")
    return float(token)


def prefix_length(token: Token) -> int:
    if not _INTEGER.fullmatch(token) or not 0 <= int(token) <= 128:
        raise expected("a prefix length from 0 to 128", token, "; write it as cidr(key, 24)")
    return int(token)


def moment(token: Token) -> Moment:
    position, word = place(token), token.lower()
    if word in ("today", "yesterday"):
        return Moment(word, position, None, _span(1, "d", position), int(word == "yesterday"))
    try:
        found = _period(token)
    except ValueError as error:
        raise expected(f"a date and time that exist ({error})", token) from None
    if not found:
        forms = (
            "2013, 2013-07, 2013-07-04, 2013-07-04T09, 2013-Q3, 2013-W27, A..B, last 7d, "
            "this week or today"
        )
        advice = f"; did you mean last {token}?" if _SPAN.fullmatch(token) else ""
        if word == "now":
            advice = "; leave a range's end open, as in 2013-07-01.."
        raise expected(f"a window like {forms}", token, advice)
    start, count, unit = found
    if start.year not in _YEARS:
        raise expected(f"a year from {_YEARS[0]:04} to {_YEARS[-1]}", token)
    return Moment(str(token), position, start, _span(count, unit, position))


def _period(text: str) -> tuple[datetime, int, str] | None:
    """A period's start, and its length as a count and a unit. Weeks are those of ISO 8601."""
    if found := _QUARTER_OR_WEEK.fullmatch(text):
        year, quarter, week = found.groups()
        if week:
            return datetime.fromisocalendar(int(year), int(week), 1), 1, "w"
        if not 1 <= int(quarter) <= 4:
            raise ValueError("the quarters are Q1 to Q4")
        return datetime(int(year), 3 * int(quarter) - 2, 1), 3, "mo"
    period = parse_period(text)
    return period and (period[0], 1, period[1])


def recent(which: Token, unit: Token) -> Moment:
    """`this` or `last`, with `week`, `month` or `year`."""
    position = place(which)
    length = _span(1, {"week": "w", "month": "mo", "year": "y"}[unit.lower()], position)
    return Moment(f"{which} {unit}".lower(), position, None, length, int(which.lower() == "last"))


def value(token: Token) -> AttrValue:
    if token.type == "QUOTED":
        return normal_text(unescape(written(token)))
    if token.lower() in ("true", "false"):
        return token.lower() == "true"
    if token.lower() == "null":
        message = "nothing compares with null: write 'is null' or 'is not null'"
        raise QueryError(message, position=place(token))
    if _INTEGER.fullmatch(token):
        return int(token)
    if _NUMBER.fullmatch(token) and math.isfinite(float(token)):
        return float(token)
    advice = f'; did you mean "{token}"?' if token.isidentifier() and len(token) <= _SHOWN else ""
    raise expected("a number, true, false, or text in double quotes", token, advice)


def spelled(name: str) -> str:
    """A stored name as a query must write it: bare if it can be, and otherwise in quotes."""
    if name != "-" and all(letter.isalnum() or letter in _BARE_PUNCTUATION for letter in name):
        return name
    return in_quotes(name)


def in_quotes(name: str) -> str:
    return '"' + "".join("\\" + letter if letter in '\\"*?' else letter for letter in name) + '"'
