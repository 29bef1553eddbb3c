"""Whatever the text, the outcome is plain values or a QueryError that points into it."""

import json
import random
import re
from pathlib import Path

import pytest

from tests.query.memory import MemoryView
from vennd.config import Limits
from vennd.errors import QueryError
from vennd.grid import Grid
from vennd.query import KEYWORDS, answer
from vennd.sketch import Sampling

JULY = 1372636800
SEEDS = [
    "count(A & B - C[2013-07-01]) during last 7d",
    'weight(* where x in (1, "a", true) and not key like "1%" or x is null) by x top 2',
    "explain jaccard(A, each(?)) every 1d using scs",
    "avg(x, atleast(2, each(A[2013-07], 1w), B)) during yesterday..today",
    'overlap(each(*), A where key in cidr("::/0")) by length(key)',
    "sample(each(A, 1mo) where weight >= 1.5, 3)",
    "share(A given B | C) using mimic",
    "sum(key, A) every 1y during 2012..2013-07-01T09:30+05:30",
    "hamming(each(A, 2h), B) using ml by weight",
    "travel(A then (B where hour(time) < 9) within 2h, 0.9) during 2013-W27 every 1d",
    "total(x, repeated(2, A) | B[trailing 7d]) during 2013-Q3 by cidr(key, 24), weekday(time)",
    "share(A[after 1mo] given A - A[before]) during 2013-07-01.. every 1d unweighted",
    "sightings(each(A[..2013-07], 12h) & C[this week])",
    "count(B then C then B) during last 1d every 45m",
    "count(A[before 3d] | each(*)[trailing 4h]) every 1d",
]
WORDS = [
    *KEYWORDS,
    *"()[],&|-=<>*?\"\\'!+.\0\n\ud800\u0301\u202e",
    *["..", "0", "-1", "9" * 30, "9" * 5000, "1e308", "nan", "٣", '""', '"\\"', "A", "B", "x"],
    *["0002", "9998", "0001", "9999", "0002-01-01T00+23:59", "9998-12-31T23-23:59", "2013-13"],
    *["1s", "1h", "3w", "5mo", "999999999y", "999999999w", "999999999s", "2013-03-10T02"],
]


def mutated(chance):
    words = re.findall(r'"[^"]*"|[\w*?.:+-]+|\S=?', chance.choice(SEEDS))
    for _ in range(chance.choice([0, 1, 1, 1, 2, 4])):
        at = chance.randrange(len(words))
        alike = [word for word in WORDS if word[0].isdigit() == words[at][0].isdigit()]
        new = [[chance.choice(alike)], [chance.choice(alike)], [], [chance.choice(words)] * 2]
        words[at : at + 1] = chance.choice(new)
    return "".join(word + chance.choices([" ", "\n", ""], [30, 1, 2])[0] for word in words)


@pytest.mark.parametrize(
    ("sampling", "grid"),
    [
        (Sampling(k=8), Grid(3600, "America/New_York")),
        (Sampling(k=8, ranks="exponential", key_type="integer"), Grid(1800, "Australia/Lord_Howe")),
        (Sampling(keep_keys=False), Grid(timezone="Pacific/Apia")),
    ],
)
def test_mutated_queries(sampling, grid):
    view = MemoryView(sampling, grid).add("A", range(30), JULY, x=1e308)
    view.add("A", range(5), JULY + 86400, 2.0, x="a")
    view.see("B", [(1, 1.0, {}, JULY), (2, 1.0, {}, JULY + 60)]).see("C", [(2, 1.0, {}, JULY + 90)])
    chance, answered = random.Random(sampling.ranks + grid.timezone), 0
    for _ in range(1500):
        text = mutated(chance)
        try:
            result = answer(text, view, now=JULY + 9e4, limits=Limits(query_rows=50))
        except QueryError as error:
            assert 0 <= error.position <= len(text), text
            assert len(error.message.encode()) < 1000, text
        else:
            assert json.loads(json.dumps(result, allow_nan=False)) == result, text
            answered += 1
    assert answered > 100


def test_the_manual_mentions_every_keyword():
    manual = (Path(__file__).parents[3] / "docs/queries.md").read_text("utf-8")
    assert not [word for word in KEYWORDS if not re.search(rf"\b{word}\b", manual)]
