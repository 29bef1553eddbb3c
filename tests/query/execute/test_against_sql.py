"""Random queries over untidy sightings, against DuckDB on the raw events.

Weights, attributes and times vary within and between panes. Each expression is translated to the
SQL for the sightings that it stands for, so the oracle knows nothing of samples, panes or caps.
"""

import random
from collections import Counter, defaultdict

import duckdb
import pyarrow as pa
import pytest

from tests.query.memory import MemoryView
from vennd.estimate import Folded
from vennd.grid import DAY
from vennd.query import answer
from vennd.sketch import Sampling

SIZES = {"a": 60, "b": 40, "c/1": 12, "c/2": 4}  # the keys that a set may see in a day
DAYS = 3
SURE = 1 - 1e-9


def untidy_events(chance):
    """`kind` never varies for a key, and `lane` and `speed` do. A few keys are seen very often."""
    events = set()
    for name, size in SIZES.items():
        for day in range(DAYS):
            for key in chance.sample(range(size + 10), chance.randint(size // 2, size)):
                steady = key % 3 == 0
                for _ in range(chance.choice([1, 1, 2, 3, 12 if key < 8 else 1])):
                    weight = 2.0 if steady else chance.choice([1.0, 1.0, 2.0, 50.0])
                    lane = "in" if steady else chance.choice(["in", "out", "side", None])
                    speed = None if key % 7 == 0 else chance.choice([10, 20, 35, -5, None])
                    time = day * DAY * 1000 + chance.randrange(48) * 1_800_000
                    kind = [None, "bus", "car", "van"][key % 4]
                    events.add((name, f"k{key}", time, weight, kind, lane, speed))
    return sorted(events, key=repr)


class Oracle:
    def __init__(self, events):
        names = ["name", "key", "time", "weight", "kind", "lane", "speed"]
        self.database = duckdb.connect(config={"threads": 1})
        table = pa.table(dict(zip(names, zip(*events, strict=True), strict=True)))
        self.database.from_arrow(table).create("events")
        self._tables = 0

    def table(self, sql):
        self._tables += 1
        self.database.execute(f"create table t{self._tables} as {sql}")
        return f"t{self._tables}"

    def rows(self, sql):
        return self.database.execute(sql).fetchall()


def view_of(events, sampling):
    view, panes = MemoryView(sampling), defaultdict(list)
    for name, key, time, weight, kind, lane, speed in events:
        day, offset = divmod(time, DAY * 1000)
        attrs = {"kind": kind, "lane": lane, "speed": speed}
        panes[name, day].append((key, weight, attrs, offset + 1))
    for (name, day), sightings in panes.items():
        view.add_sightings(name, sightings, day * DAY)
    return view


def condition(chance, depth):
    """The text of a condition, and its SQL over a table that has each key's largest weight."""
    if depth:
        (a, x), (b, y) = (condition(chance, chance.randrange(depth)) for _ in "ab")
        form = chance.choice(["not ({0})", "({0} and {1})", "({0} or {1})"])
        return form.format(a, b), form.format(x, y)
    order, no = chance.choice(["=", "!=", "<", "<=", ">", ">="]), chance.choice(["", "not "])
    field = chance.choice(["kind", "lane", "speed"])
    text = chance.choice(
        [
            f"speed {order} {chance.choice([10, 20, 30])}",
            f'lane {order} "{chance.choice(["in", "out"])}"',
            f'lane {no}in ("in", "side")',
            f'lane {no}like "%i%"',
            f'kind {order} "car"',
            f'key {no}like "k1%"',
            f"weight {order} 2",
            f"{field} is {no}null",
        ]
    )
    if text.endswith("null"):
        return text, f"({no}count({field}) over (partition by key) = 0)"
    return text, text.replace('"', "'").replace("weight", "max(weight) over (partition by key)")


def expression(chance, oracle, depth):
    """The text of an expression, and the table of its sightings."""
    if not depth:
        name = chance.choice([*SIZES, "c/*"])
        first, last = sorted(chance.choices(range(DAYS), k=2))
        during = f"time >= {first * DAY * 1000} and time < {(last + 1) * DAY * 1000}"
        sql = f"select * from events where name glob '{name}' and {during}"
        return f"{name}[1970-01-0{first + 1}..1970-01-0{last + 1}]", oracle.table(sql)
    form = chance.choice(["|", "&", "-", "where", "where", "atleast"])
    count = {"where": 1, "atleast": 3}.get(form, 2)
    parts = [expression(chance, oracle, chance.randrange(depth)) for _ in range(count)]
    texts, tables = zip(*parts, strict=True)
    if form == "where":
        text, sql = condition(chance, chance.randrange(3))
        window = f"from {tables[0]} qualify count(*) over () > 0 and {sql}"
        return f"({texts[0]} where {text})", oracle.table(f"select * {window}")
    if form == "-":
        sql = f"select * from {tables[0]} where key not in (select key from {tables[1]})"
    else:
        united = " union ".join(f"select * from {table}" for table in tables)
        times = " + ".join(f"(key in (select key from {table}))::int" for table in tables)
        sql = f"select * from ({united}) where {times} >= {1 if form == '|' else 2}"
    text = f"atleast(2, {', '.join(texts)})" if form == "atleast" else f" {form} ".join(texts)
    return f"({text})", oracle.table(sql)


def truths(oracle, measure, x, y, by):
    """The answer for each group, over the tables `x` and `y`."""
    if measure in ("jaccard", "share", "hamming"):
        source = f"(select * from {x} union select * from {y})"
        x, y = (f"(key in (select key from {table}))" for table in (x, y))
    else:
        source = x
    grouped = f"select *, null as g from {source}"
    if by:
        nulls = f"count({by}) over (partition by key) = 0"
        grouped = f"select *, {by} as g from {source} qualify {by} is not null or {nulls}"
    greatest = "weight desc, kind desc nulls last, lane desc nulls last, speed desc"
    value = f"first(speed order by {greatest}) filter (speed is not null)"
    keys = f"select g, key, max(weight) as w, {value} as v from ({grouped}) group by g, key"
    total, among = {
        "count": ("count(*)", "true"),
        "weight": ("sum(w)", "true"),
        "sum": ("coalesce(sum(v), 0)", "true"),
        "avg": ("avg(v)", "true"),
        "hamming": ("sum(w)", f"{x} != {y}"),
        "jaccard": (f"sum(w * ({x} and {y})::int) / sum(w)", "true"),
        "share": (f"sum(w * {x}::int) / sum(w)", y),
    }[measure]
    found = dict(oracle.rows(f"select g, {total} from ({keys}) where {among} group by g"))
    return found if by or found or measure in ("avg", "jaccard", "share") else {None: 0}


def question(chance, oracle):
    """A query, the label of its rows, and its true answer for each label."""
    (a, x), (b, y) = (expression(chance, oracle, chance.randrange(4)) for _ in "ab")
    forms = {
        "count": f"count({a})",
        "weight": f"weight({a})",
        "sum": f"sum(speed, {a})",
        "avg": f"avg(speed, {a})",
        "jaccard": f"jaccard({a}, {b})",
        "hamming": f"hamming({a}, {b})",
        "share": f"share({a} given {b})",
        "overlap": f"overlap({a}, {b})",
    }
    measure, by = (
        chance.choice([*forms, "count"]),
        chance.choice([None, None, "kind", "lane", "speed"]),
    )
    if measure == "overlap":
        inside = ", ".join(f"key in (select key from {table})" for table in (x, y))
        keys = f"select key from {x} union select key from {y}"
        found = Counter(oracle.rows(f"select {inside} from ({keys})"))
        return forms[measure], None, dict(enumerate(found[r] for r in [(1, 0), (0, 1), (1, 1)]))
    return forms[measure] + (f" by {by}" if by else ""), by, truths(oracle, measure, x, y, by)


def answers(text, by, view, confidence):
    result = answer(text, view, now=0, confidence=confidence)
    rows = result.get("rows", [result])
    labels = [row["group"] for row in rows] if by else range(3) if "rows" in result else [None]
    return dict(zip(labels, rows, strict=True)), result["warnings"]


def holds(row, truth):
    slack = 1e-9 * max(abs(truth), 1)
    above = row["lower"] is None or row["lower"] - slack <= truth
    return above and (row["upper"] is None or truth <= row["upper"] + slack)


def check(seed, queries):
    chance, seen = random.Random(seed), Counter()
    events = untidy_events(chance)
    oracle, ranks = Oracle(events), chance.choice(["priority", "exponential"])
    views = {
        (k, cap): view_of(events, Sampling(k, ranks, seed, sightings=cap))
        for k, cap in [(4096, 32), (4096, 2), (4096, 0), (32, 32), (16, 2), (8, 0)]
    }
    for _ in range(queries):
        text, by, truth = question(chance, oracle)
        for (k, cap), view in views.items():
            for name in ("perkey", *(["scs"] if k == 32 else [])):
                rows, warnings = answers(f"{text} using {name}", by, view, SURE)
                place = (text, name, k, cap)
                if not any("no row" in warning for warning in warnings):
                    assert truth.keys() <= rows.keys(), place
                for label, row in rows.items():
                    expected = truth.get(label)
                    seen[k, cap, row["exact"]] += 1
                    if row["exact"]:
                        assert row["estimate"] == pytest.approx(expected), (*place, label)
                    elif (k, cap) == (4096, 32):
                        assert row["estimate"] is expected is None, (*place, label)
                    elif k == 4096 and expected is not None:
                        assert holds(row, expected), (*place, label, expected, row)
                        assert any("sketch.sightings" in text for text in row["warnings"]), place
                    elif expected is not None:
                        seen["held", holds(row, expected)] += 1
    return seen


@pytest.mark.parametrize("seed", range(2))
def test_exact_answers_are_right_and_the_cap_never_hides_the_truth(seed, monkeypatch):
    if seed % 2:
        monkeypatch.setattr(Folded, "BATCH", 20)
    seen = check(seed, 60)
    for case in [
        (4096, 32, True),
        (4096, 2, True),
        (4096, 2, False),
        (32, 32, True),
        (8, 0, False),
    ]:
        assert seen[case], f"no answer was like {case}"


@pytest.mark.soak
@pytest.mark.parametrize("seed", range(2, 10))
def test_many_more_queries(seed, monkeypatch):
    if seed % 2:
        monkeypatch.setattr(Folded, "BATCH", 20)
    check(seed, 150)
