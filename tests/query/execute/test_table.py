"""Working out the rows of an `each` together changes no answer."""

import random
from collections import Counter, defaultdict

import duckdb
import pyarrow as pa
import pytest

from tests.query.execute.agreement import LATER, require_agreement
from tests.query.memory import BulkMemoryView, MemoryView
from tests.support.reference import entries_of
from vennd.config import Limits
from vennd.errors import QueryError
from vennd.grid import DAY
from vennd.query import answer
from vennd.query.plan.planner import Planner
from vennd.sketch import Sampling, merge

SETS = 24
CUT = "1970-01-01T09..1970-01-03T14"
QUERIES = [
    "count(each(p/*))",
    "weight(each(p/*)) every 2d",
    "jaccard(A, each(p/*))",
    "jaccard(each(p/*), A[1970-01-01]) unweighted",
    "share(A given each(p/*))",
    "share(each(p/*) given few | B)",
    "hamming(each(p/*), few)",
    "count(A & each(p/*))",
    "count(each(p/*) - A)",
    "weight(A - each(p/*))",
    "count(A | each(p/*))",
    "weight(each(p/*) & (A - B))",
    "count((each(p/*) | few) & A & B[1970-01-02])",
    "count(p/* - each(p/*)) during 1970-01-02",
    "count(each(p/*) - A[before]) every 2d",
    'count(each(p/*) - (A[before] where lane = "in")) every 1d',
    'count((each(p/*) & A[before]) where lane = "in") every 1d',
    "count(each(p/*)[trailing 2d]) during 1970-01-02..1970-01-03 every 1d",
    f"count(each(p/*)) during {CUT}",
    f"weight(each(p/*)) during {CUT}",
    f"jaccard(A, each(p/*)) during {CUT}",
    f"share(A given each(p/*)[{CUT}]) unweighted",
    "count(each(p/*)) during 1970-01-02 every 12h",
    'count(each(p/*) where lane = "in")',
    "weight(each(p/*) where lane is null or weight > 2)",
    'count(A & (each(p/*) where key like "1%"))',
    'jaccard(A where lane = "in", each(p/*))',
    "count(each(p/*) where hour(time) < 12)",
]


def events_of(draw, weights):
    """A and B are sampled on most days, and so is one of the p. Some of the p are in one pane."""
    sizes = {"A": [150, 200, 4, 90], "B": [120, 60], "few": [9, 9], "p/big": [3, 100]}
    for n in range(SETS - 1):
        sizes[f"p/{n}"] = [draw.choice([0, 1, 2, 12, 30]) for _ in range(n % 4)] + [1 + n % 3]
    for name, days in sizes.items():
        for day, size in enumerate(days):
            for key in draw.sample(range(300), size):
                for _ in range(draw.choice([1, 1, 1, 2, 6 if key % 40 == 0 else 1])):
                    trait = draw.randrange(9) if weights == "varying" and key % 9 == 0 else key
                    weight = 1.0 if weights == "equal" else 0.5 + trait % 4
                    lane, time = ["in", "out", None][trait % 3], draw.randrange(DAY * 1000)
                    yield name, day * DAY, str(key), weight, lane, time


def view_of(events, sampling, old=()):
    """The panes of the sets in `old` are of format 1."""
    view, panes = MemoryView(sampling), defaultdict(list)
    view.attribute_names = {"lane"}
    for name, period, key, weight, lane, time in events:
        panes[name, period].append((key, weight, {"lane": lane}, 1 + time))
    for (name, period), seen in panes.items():
        sketch = merge(sampling, [], entries_of(sampling, seen))
        view.sets[name][period] = sketch.weighted_sample() if name in old else sketch
    return BulkMemoryView.of(view)


@pytest.fixture
def alone(monkeypatch):
    """The sets whose rows were worked out alone, after all."""
    names, row_of = [], Planner.row_of
    monkeypatch.setattr(Planner, "row_of", lambda *given: names.append(given[2]) or row_of(*given))
    return names


def compare(seed, weights, old, queries, alone, **sampling):
    """Returns how many rows of each kind were worked out together."""
    draw, together = random.Random(seed), Counter()
    view = view_of(events_of(draw, weights), Sampling(40, seed=seed, sightings=4, **sampling), old)
    for text in queries:
        alone.clear()
        rows = require_agreement(text, view).get("rows", [])
        for row in rows:
            kind = "exact" if row["exact"] else "calibrated" if row["calibrated"] else "sampled"
            together[kind] += row["sets"][0] not in alone
        if rows:
            best = answer(f"{text} top 3", view, now=LATER)["rows"]
            rows.sort(
                key=lambda row: -1 if row["estimate"] is None else row["estimate"], reverse=True
            )
            assert best == rows[:3], text
    return together


@pytest.mark.parametrize(
    ("weights", "old", "queries"),
    [
        ("equal", (), QUERIES[::2]),
        ("fixed", ("p/1",), QUERIES[1::2]),
        ("varying", ("B", "p/2"), QUERIES[1::3]),
    ],
)
def test_rows_together_are_as_rows_alone(weights, old, queries, alone):
    together = compare(1, weights, old, queries, alone)
    assert together["exact"] > 2 * SETS
    assert together["calibrated"] > SETS / 2


@pytest.mark.soak
@pytest.mark.parametrize("seed", range(2, 26))
def test_rows_together_in_many_more_worlds(seed, alone, monkeypatch):
    draw = random.Random(seed)
    monkeypatch.setattr("vennd.query.execute.table._MOST_ROWS", draw.choice([60, 2**19]))
    monkeypatch.setattr("vennd.estimate.calibration.regression._AMPLE_KEYS", 0)
    weights, old = ["equal", "fixed", "varying"][seed % 3], draw.choice([(), (), ("A", "p/3")])
    settings = {
        "ranks": draw.choice(["priority", "exponential"]),
        "registers": draw.random() < 0.8,
        "threshold": draw.choice([None] * 7 + [0.9]),
    }
    compare(seed, weights, old, QUERIES, alone, **settings)


def test_exact_rows_are_those_of_sql(alone):
    events = list(events_of(random.Random(2), "varying"))
    view, database = view_of(events, Sampling()), duckdb.connect(config={"threads": 1})
    columns = ["name", "period", "key", "weight", "lane", "time"]
    table = pa.table(dict(zip(columns, zip(*events, strict=True), strict=True)))
    database.from_arrow(table).create("events")
    in_a = "key in (select key from events where name = 'A')"
    cut = "1000 * period + time between 9 * 3600000 and 63 * 3600000 - 1"
    for text, total, among in [
        ("weight(each(p/*))", "sum(w)", "true"),
        ("count(each(p/*) - A)", "count(*)", f"not {in_a}"),
        (f'weight(each(p/*) where lane = "in") during {CUT}', "sum(w)", f"lane = 'in' and {cut}"),
    ]:
        keys = f"select name, key, max(weight) as w from events where {among} group by all"
        truth = dict(database.execute(f"select name, {total} from ({keys}) group by 1").fetchall())
        rows = answer(text, view, now=LATER)["rows"]
        assert len(rows) == SETS
        assert [(row["estimate"], row["exact"]) for row in rows] == [
            (truth.get(row["sets"][0], 0), True) for row in rows
        ]
    assert not alone


def small_sets(count=40):
    view = MemoryView()
    for n in range(count):
        view.add(f"p/{n:02}", range(n % 7 + 1))
    return view


def test_a_sum_is_not_the_difference_of_two_far_larger_ones():
    view = small_sets().add("A", [0], weight=1e30).add("A", ["light"], weight=1e-3)
    rows = require_agreement("weight(A - each(p/*))", BulkMemoryView.of(view))["rows"]
    assert {row["estimate"] for row in rows} == {1e-3}


def test_batches_keep_the_order_of_ties_and_the_limits(monkeypatch):
    monkeypatch.setattr("vennd.query.execute.table._MOST_SETS", 9)
    view = BulkMemoryView.of(small_sets())
    rows = require_agreement("count(each(p/*)) top 6", view, limits=Limits(query_entries=30))[
        "rows"
    ]
    assert [row["sets"][0] for row in rows] == ["p/06", "p/13", "p/20", "p/27", "p/34", "p/05"]
    for limits in (Limits(query_entries=6), Limits(query_rows=39)):
        assert (
            require_agreement("count(each(p/*))", view, limits=limits)["code"] == "limit_exceeded"
        )


def test_a_table_can_be_stopped(monkeypatch):
    monkeypatch.setattr("vennd.query.execute.table._MOST_SETS", 9)
    view = BulkMemoryView.of(small_sets())

    def check():
        if view.calls["small_panes"] >= 2:
            raise QueryError("too slow")

    with pytest.raises(QueryError, match="too slow"):
        answer("count(each(p/*)) top 1", view, now=LATER, check=check)
    assert view.calls["small_panes"] == 2
