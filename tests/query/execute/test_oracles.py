"""Random queries on exact panes, against Python's sets and SQLite's conditions."""

import fnmatch
import random
import sqlite3
import unicodedata
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.query.memory import MemoryView
from vennd.client import quote
from vennd.grid import DAY
from vennd.query import answer
from vennd.query.syntax.literals import spelled
from vennd.query.syntax.patterns import Pattern
from vennd.sketch import normal_text

NAMES = ["a/1", "a/2", "b/1", "count", "by"]
DAYS = range(1, 6)
KEYS = range(40)


def weight(key):
    return 1 + key % 4


@pytest.fixture(scope="module")
def world():
    chance = random.Random(1)
    panes = {
        (name, day): set(chance.sample(KEYS, chance.randrange(1, 15)))
        for name in NAMES
        for day in chance.sample(DAYS, 4)
    }
    view = MemoryView()
    for (name, day), keys in panes.items():
        sightings = [(key, weight(key), {"n": key % 7}) for key in keys]
        view.add_sightings(name, sightings, (day - 1) * DAY)
    return panes, view


def window(chance):
    first, last = sorted(chance.choices(DAYS, k=2))
    return f"1970-01-0{first}..1970-01-0{last}", range(first, last + 1)


def expression(chance, panes, depth):
    """Some text, and the function from the days in force to its keys."""

    def united(glob, days):
        found = (panes.get((name, day), ()) for name in fnmatch.filter(NAMES, glob) for day in days)
        return set().union(*found)

    def at_least(least, sets):
        return {key for key, n in Counter(k for keys in sets for k in keys).items() if n >= least}

    glob, least = chance.choice([*NAMES, "a/*", "?/1", "*"]), chance.randint(1, 3)
    if not depth:
        return chance.choice(
            [
                *[(glob, lambda days: united(glob, days))] * 3,
                (
                    f"atleast({least}, each({glob}, 1d))",
                    lambda days: at_least(least, [united(glob, [day]) for day in days]),
                ),
                (
                    f"atleast({least}, each({glob}))",
                    lambda days: at_least(
                        least, [united(name, days) for name in fnmatch.filter(NAMES, glob)]
                    ),
                ),
            ]
        )
    (a, f), (b, g), (c, h) = (expression(chance, panes, chance.randrange(depth)) for _ in "abc")
    written, own = window(chance)
    return chance.choice(
        [
            (f"({a} | {b} & {c})", lambda days: f(days) | (g(days) & h(days))),
            (f"({a} - {b} | {c})", lambda days: (f(days) - g(days)) | h(days)),
            (f"({a} | {b} - {c})", lambda days: (f(days) | g(days)) - h(days)),
            (f"({a} - {b} - {c})", lambda days: f(days) - g(days) - h(days)),
            (f"({a} & {b} - {c})", lambda days: (f(days) & g(days)) - h(days)),
            (f"{a}[{written}]", lambda days: f(own)),
            (f"({a} | {b} where n > 2)", lambda days: {k for k in f(days) | g(days) if k % 7 > 2}),
            (
                f"atleast({least}, {a}, {b}, {c})",
                lambda days: at_least(least, [f(days), g(days), h(days)]),
            ),
        ]
    )


def total(keys):
    return sum(map(weight, keys))


@pytest.mark.parametrize("seed", range(4))
def test_expressions_agree_with_python_sets(world, seed):
    (panes, view), chance = world, random.Random(seed)
    for _ in range(30):
        (a, f), (b, g) = expression(chance, panes, 3), expression(chance, panes, 1)
        written, days = window(chance)
        left, right = f(days), g(days)
        truths = {
            f"count({a})": len(left),
            f"sum(n, {a})": sum(key % 7 for key in left),
            f"hamming({a}, {b})": total(left ^ right),
            f"jaccard({a}, {b})": total(left & right) / total(left | right)
            if left | right
            else None,
            f"share({a} given {b})": total(left & right) / total(right) if right else None,
        }
        for text, truth in truths.items():
            result = answer(f"{text} during {written}", view, now=0)
            assert result["estimate"] == pytest.approx(truth), text
            assert result["exact"] == (truth is not None), text
        rows = answer(f"count({a}) during {written} every 1d by n", view, now=0)["rows"]
        assert {(row["time"], row["group"]): row["estimate"] for row in rows} == Counter(
            (f"1970-01-0{day}", key % 7) for day in days for key in f([day])
        ), a


def condition(chance, depth):
    """Text that means the same in SQL, but for its quotes."""
    if depth:
        a, b, c = (condition(chance, chance.randrange(depth)) for _ in "abc")
        return chance.choice([f"not {a}", f"not ({a})", f"{a} or {b} and {c}", f"({a} or {b})"])
    field, values = chance.choice(
        [
            ("x", ["-1", "0", "1.5", "2e0"]),
            ("weight", ["1", "2.5"]),
            ("length(key)", ["2", "3"]),
            ("t", ['"ab"', '"b"', '"Ab"', '"é"']),
            ("key", ['"k1"', '"k27"']),
        ]
    )
    no = chance.choice(["", "not "])
    pattern = "".join(chance.choices("abk1%%_", k=chance.randrange(4)))
    return chance.choice(
        [
            f"{field} {chance.choice(['=', '!=', '<', '<=', '>', '>='])} {chance.choice(values)}",
            f"{field} {no}in ({', '.join(chance.sample(values, 2))})",
            f"{field} is {no}null",
            f'{chance.choice(["t", "key"])} {no}like "{pattern}"',
        ]
    )


def test_conditions_agree_with_sqlite():
    chance, view, database = random.Random(2), MemoryView(), sqlite3.connect(":memory:")
    database.executescript("pragma case_sensitive_like = on; create table a (key, weight, x, t)")
    for number in range(60):
        x, t = chance.choice([None, -1, 0, 1.5, 2]), chance.choice([None, "ab", "Ab", "bab", "é"])
        database.execute("insert into a values (?, ?, ?, ?)", (f"k{number}", weight(number), x, t))
        view.add("a", [f"k{number}"], number % 3 * DAY, weight(number), x=x, t=t)
    for _ in range(400):
        text = condition(chance, 3)
        truth = database.execute("select key from a where " + text.replace('"', "'")).fetchall()
        rows = answer(f"sample(a where {text}, 100)", view, now=0)["rows"]
        assert sorted((row["key"],) for row in rows) == sorted(truth), text
    database.close()


@given(st.text("ab*?", max_size=8), st.text("ab\n", max_size=8))
def test_globs_agree_with_fnmatch(glob, name):
    assert bool(Pattern.glob(glob).matches(name)) == fnmatch.fnmatchcase(name, glob)


@given(st.text(st.characters(codec="utf-8") | st.sampled_from('\\"*? -'), min_size=1, max_size=8))
def test_any_name_can_be_quoted(name):
    if stored := normal_text(name):
        view = MemoryView().add(stored, [1]).add(stored + "x", [2, 3])
        for written in (quote(name), quote(unicodedata.normalize("NFD", name)), spelled(stored)):
            assert answer(f"count({written})", view, now=0)["estimate"] == 1


def test_patterns_do_not_backtrack():
    # A backtracking matcher would try some 10^80 ways.
    view = MemoryView().add("a" * 1000, ["a" * 4000])
    like = "%a" * 60 + "%b"
    assert answer(f'count({"*a" * 60}* where key like "{like}")', view, now=0)["estimate"] == 0
    assert not Pattern.glob("*a" * 60 + "*b").matches("a" * 1000)
