"""The shell's `help`: the language by example, in the daemon's own sets, attributes and dates."""

from contextlib import suppress
from datetime import date, timedelta
from typing import NamedTuple

from vennd.cli.render.terminal import table
from vennd.client import Client
from vennd.client.calls import Result
from vennd.errors import QueryError
from vennd.query.completion import latest_of, spelled_attribute, spelled_value
from vennd.query.syntax.literals import spelled

_SETS_LISTED, _SETS_TRIED, _ATTRIBUTES_TRIED = 200, 8, 12
_LONGEST_WORD = 40

_PLACEHOLDERS = {
    "a": "SET1",
    "b": "SET2",
    "glob": "PREFIX*",
    "field": "ATTRIBUTE",
    "value": '"VALUE"',
    "number": "NUMBER",
    "amount": "100",
    "day": "2013-07-04",
    "earlier": "2013-07-03",
    "week": "2013-06-28..2013-07-04",
    "month": "2013-07",
}


class _Example(NamedTuple):
    query: str
    meaning: str
    # Whether it needs times or sightings, which not all panes have. Such a one is tried first.
    doubtful: bool = False


_SECTIONS = {
    "Measures": [
        _Example("count({a})", "distinct keys"),
        _Example("weight({a})", "their total weight, each key once"),
        _Example("avg({number}, {a})", "of an attribute, each key once; also sum"),
        _Example("sightings({a}[{day}])", "how often they were seen", True),
        _Example("total({number}, {a}[{day}])", "added up over the sightings", True),
        _Example("jaccard({a}, {b})", "how alike; hamming is how unlike"),
        _Example("share({a} given {b}) unweighted", "how much of the second is in the first"),
        _Example("overlap({a}, {b})", "each region of the Venn diagram"),
        _Example("sample({a}, 5)", "some sampled keys"),
    ],
    "Sets": [
        _Example("count({a} & {b})", "in both; | is in either"),
        _Example("count({a} - {b})", "in the first only; keep the spaces"),
        _Example("count({glob}[{day}])", "in any set that matches"),
        _Example("count(atleast(2, each({glob}[{day}])))", "in two or more of them"),
        _Example("count(repeated(3, {a}[{day}]))", "seen three times or more", True),
        _Example("count({a} where {field} = {value})", "also in, like, is null, and, or, not"),
        _Example("count({a} where {number} >= {amount})", ""),
    ],
    "Order and time of day": [
        _Example("count({a} then {b} within 1h) during {day}", "in one, then the other", True),
        _Example("travel({a} then {b} within 1h) during {day}", "the median seconds", True),
        _Example("count({a}[{day}]) by hour(time)", "also weekday(time)", True),
    ],
    "Windows": [
        _Example("count({a}) during {month}", "or today, last 7d, this week, A..B"),
        _Example("count({a}[{earlier}] & {a}[{day}])", "a window for each name"),
    ],
    "Rows": [
        _Example("count({a}) by {field} top 5", "or by cidr(key, 24), for addresses"),
        _Example("count({a}) during {week} every 1d", ""),
        _Example("count({a}[trailing 7d]) during {day}", "in the 7 days that end with the row"),
        _Example("count({a} - {a}[before]) during {day}", "new; also [before 7d], [after 7d]"),
        _Example("count({a} & each({glob})) during {day} top 5", "a row for each set"),
    ],
    "The plan": [_Example("explain count({a} & {b}) during {day}", "the panes that it reads")],
}


def help_lines(client: Client) -> list[str]:
    words = _own_words(client)
    lines = [
        "Type a query, or: sets [GLOB], status, help, exit.",
        "Tab completes. Up and Ctrl-R recall. Ctrl-C abandons a line or a query; Ctrl-D leaves.",
    ]
    lacking = []
    for heading, examples in _SECTIONS.items():
        rows = []
        for example in examples:
            if query := _written(example, words, client):
                rows.append((query, example.meaning))
            else:
                lacking.append((example.query.format_map(_PLACEHOLDERS), example.meaning))
        lines += _section(heading, rows)
    if words:
        return lines + _section("These need attributes or times that those sets lack", lacking)
    return lines + _section("Nothing is stored yet, so these have made-up names", lacking)


def _section(heading: str, rows: list[tuple[str, str]]) -> list[str]:
    return ["", heading, *(f"  {line}" for line in table(rows))] if rows else []


def _written(example: _Example, words: dict[str, str], client: Client) -> str | None:
    """The example in the daemon's words, or None if its data cannot answer it."""
    try:
        query = example.query.format_map(words)
        if example.doubtful:
            client.query(query)
    except (KeyError, QueryError):
        return None
    return query


def _own_words(client: Client) -> dict[str, str]:
    """What to write for each placeholder that the daemon has something for."""
    found = client.sets(limit=_SETS_LISTED)
    # A name with a control character is printed escaped, and so could not be pasted.
    sets = [each for each in found["sets"] if each["name"].isprintable()]
    if not sets:
        return {}
    sets.sort(key=lambda each: (not _is_plain(each["name"]), -each["panes"]))
    first, *others = sets[:_SETS_TRIED]
    a, day = spelled(first["name"]), date.fromisoformat(first["last"][:10])
    second = max(others, key=lambda other: _closeness(client, first, other, day), default=first)
    folder, slash, _ = a.rpartition("/")
    return {
        "a": a,
        "b": spelled(second["name"]),
        "glob": f"{folder}/*" if slash and a == first["name"] else "*",
        "day": str(day),
        "earlier": str(day - timedelta(1)),
        "week": f"{day - timedelta(6)}..{day}",
        "month": str(day)[:7],
        **_attribute_words(client, first, found["attributes"]),
    }


def _closeness(client: Client, first: Result, second: Result, day: date) -> list[float]:
    """How many keys went from one set to the other, and how many are in both."""
    a, b, counts = spelled(first["name"]), spelled(second["name"]), []
    for query in (
        f"count({a} then {b} within 1h) during {day}",
        f"count({latest_of([first])} & {latest_of([second])})",
    ):
        try:
            counts.append(client.query(query)["estimate"])
        except QueryError:
            counts.append(0)
    return counts


def _attribute_words(client: Client, chosen: Result, attributes: list[str]) -> dict[str, str]:
    """An attribute of text and one of numbers that this set has, each with its commonest value."""
    texts: dict[str, str] = {}
    numbers: dict[str, str] = {}
    for name in [name for name in attributes if _is_plain(name)][:_ATTRIBUTES_TRIED]:
        field = spelled_attribute(name)
        with suppress(QueryError):
            for row in client.query(f"count({latest_of([chosen])}) by {field} top 3")["rows"]:
                if (value := row["group"]) is None or not _is_plain(str(value)):
                    continue
                if isinstance(value, str | bool):
                    texts = texts or {"field": field, "value": spelled_value(value)}
                else:
                    numbers = numbers or {"number": field, "amount": spelled_value(value)}
        if texts and numbers:
            break
    if numbers and not texts:
        texts = {"field": numbers["number"], "value": numbers["amount"]}
    return texts | numbers


def _is_plain(word: str) -> bool:
    return word.isprintable() and len(word) <= _LONGEST_WORD
