"""Reading small panes in bulk changes no answer."""

import random
import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest

from tests.query.execute import test_against_sql
from tests.query.execute.agreement import LATER, pool_everything, require_agreement
from tests.query.execute.sql_oracle import AUTUMN, World
from tests.query.memory import BulkMemoryView, MemoryView
from tests.support.reference import entries_of
from tests.support.stores import DAY, NOW, opened
from vennd.errors import QueryError, StoreError
from vennd.estimate import Folded
from vennd.grid import Pane
from vennd.query import answer
from vennd.sketch import Sampling, merge
from vennd.store.view import StoreView

QUERIES = [
    "count(s/*)",
    "count(s/* & t/*) every 1w",
    "count(s/* - t/1) by lane",
    "count(t/1 | s/*[2026-05-25..2026-05-26])",
    "weight(s/* | t/*) by lane",
    "share(s/* given t/*)",
    "jaccard(s/*, t/*) unweighted",
    "hamming(s/*, t/*) using scs",
    "jaccard(s/*, t/*) using mimic",
    "count(s/* | t/*) using union",
    "count(s/*) using ml",
    'count(s/* where lane = "in" and speed > 30)',
    "count(s/* where lane is null or weight > 2)",
    "count((s/* - (t/* & t/1)) where weight < 3)",
    'count(s/* where key like "1%") by length(key)',
    "sum(speed, s/*)",
    "avg(speed, t/*) by lane",
    "overlap(s/*, t/*, s/1*)",
    "sample(s/* & t/*, 40)",
    "count(s/*) during 2026-05-24T07..2026-05-26T15",
    "count(s/*) during 2026-05-25 every 6h",
    "count(s/*[trailing 3d] - t/*[before]) during 2026-05-20..2026-05-28 every 1d",
    "count(s/*[before] where speed > 30) by lane during 2026-05-20..2026-05-28 every 1d",
    "count(s/*[trailing 9d]) by lane during 2026-05-24..2026-05-28 every 2d",
    "count(s/*) by hour(time)",
    "count(s/*) by weekday(time)",
    "count(s/* then t/* within 2d)",
    "travel(s/* then t/*)",
    "sightings(s/*) by lane",
    "sightings(s/* | s/1*)",
    "total(speed, repeated(2, t/*))",
    "explain count(s/*)",
]


def sightings(draw, count, *, tidy):
    """A tidy key has one weight and one lane. Some keys are long, and some are seen often."""
    for key in draw.sample(range(400), count):
        for _ in range(draw.choice([1, 1, 1, 2, 7 if key % 5 == 0 else 1])):
            trait = key if tidy else draw.randrange(12)
            attrs = {"lane": ["in", "out", None, True, 1][trait % 5], "speed": 10 * (trait % 7)}
            text = str(key) + "x" * 30 * (key % 11 == 0)
            yield text, 1.0 + trait % 4 * (key > 40), attrs, 1 + draw.randrange(DAY * 1000)


def town(seed, *, tidy, sampled, old):
    """With `old`, some panes are of format 1, keep no sightings, or have no times or keys."""
    draw, sampling = random.Random(seed), Sampling(k=24, sightings=4, ranks="exponential")
    view = MemoryView(sampling)
    view.attribute_names = {"lane", "speed"}
    for name in [f"s/{n}" for n in range(36)] + [f"t/{n}" for n in range(4)]:
        for day in [*range(10), 70][:: 1 if name < "s/2" or name > "t" else 3]:
            count = 150 if sampled and draw.random() < 0.025 else draw.choice([1, 2, 5])
            seen, ours = list(sightings(draw, count, tidy=tidy)), sampling
            kind = draw.choice(["format 1", "unkept", "untimed", *[None] * 5]) if old else None
            if kind:
                seen = [each[:3] for each in seen]
                ours = replace(sampling, sightings=0) if kind == "unkept" else sampling
            sketch = replace(merge(ours, [], entries_of(ours, seen)), sampling=sampling)
            period = NOW // DAY * DAY - day * DAY
            view.sets[name][period] = sketch.weighted_sample() if kind == "format 1" else sketch
    return BulkMemoryView.of(view)


@pytest.mark.parametrize(
    ("tidy", "sampled", "old"), [(False, False, False), (True, True, False), (False, True, True)]
)
def test_pools_change_no_answer(tidy, sampled, old):
    view = town(1, tidy=tidy, sampled=sampled, old=old)
    results = [require_agreement(text, view) for text in QUERIES]
    assert view.calls["small_panes"] >= len(QUERIES)
    assert sum("error" in result for result in results) <= (9 if old else 2)
    assert any(result.get("calibrated") for result in results) == sampled


@pytest.mark.soak
@pytest.mark.parametrize("seed", range(16))
def test_pools_change_no_answer_in_many_more_towns(seed, monkeypatch):
    if seed & 8:
        monkeypatch.setattr(Folded, "BATCH", 200)
        monkeypatch.setattr("vennd.query.execute.loading.pools.BLOCK", 50)
    view = town(seed, tidy=bool(seed & 1), sampled=bool(seed & 2), old=bool(seed & 4))
    for text in QUERIES:
        require_agreement(text, view)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.soak) for seed in range(1, 6))]
)
def test_random_queries_agree(seed, monkeypatch):
    pool_everything(monkeypatch)
    world = World(random.Random(seed), AUTUMN)
    # Calibration notices when two unions of a few panes share one, and only here are those pooled.
    views = [
        BulkMemoryView.of(world.view(Sampling(k, seed=seed, sightings=cap, registers=False)))
        for k, cap in [(4096, 2), (10, 32), (30, 0)]
    ]
    for _ in range(100 if seed else 12):
        text = world.question()[0]
        for view in views:
            require_agreement(text, view)


@pytest.mark.parametrize(
    ("seed", "queries"), [(1, 12), *(pytest.param(n, 60, marks=pytest.mark.soak) for n in (0, 3))]
)
def test_pools_give_what_sql_does(seed, queries, monkeypatch):
    pool_everything(monkeypatch)
    plain = World.view
    monkeypatch.setattr(World, "view", lambda *given: BulkMemoryView.of(plain(*given)))
    assert test_against_sql.check(seed, queries)[4096, 32, True]


def fill(store):
    """Set n has the keys n and n + 1 on two days. One pane is sampled, and one has many details."""
    store.feed(
        [
            {"set": f"s/{n}", "key": f"KEY-{key}-", "time": NOW - day * DAY}
            for n in range(40)
            for key in (n, n + 1)
            for day in range(2)
        ]
    )
    store.feed({"set": "s/3", "key": "KEY-3-", "attrs": {"note": "NOTE" + "." * 300}})
    store.feed({"set": "full", "key": [*range(5000)]})
    store.checkpoint()


@pytest.fixture
def store(tmp_path):
    with opened(tmp_path) as store:
        fill(store)
        yield store


def count(view, text="count(s/*)"):
    result = require_agreement(text, view)
    return result["estimate"], result["panes"]


def test_a_store_reads_only_its_large_panes_singly(store, monkeypatch):
    read, sketches = [], StoreView.sketches
    monkeypatch.setattr(
        StoreView,
        "sketches",
        lambda *given, **more: read.extend(given[1]) or sketches(*given, **more),
    )
    with store.view(NOW) as view:
        answer("count(*)", view, now=LATER)
        assert answer('count(* where note like "N%")', view, now=LATER)["samples"] == 1
        assert [pane.name for pane in read] == ["full", "full"]
        require_agreement("count(* - s/*) by note", view)


def test_a_view_has_what_is_not_in_the_file_and_nothing_later(store):
    store.feed([{"set": "s/1", "key": "unwritten"}, {"set": "s/new", "key": "unwritten too"}])
    store.compact()
    store.feed(
        [{"set": "s/2", "key": "staged"}, {"set": "s/2", "key": "early", "time": NOW - 9 * DAY}]
    )
    today = NOW // DAY * DAY
    store.drop([Pane("s/39", today), Pane("s/39", today - DAY)])
    with store.view(NOW) as view:
        assert count(view) == (44, 80)
        store.feed([{"set": f"s/{n}", "key": "later"} for n in range(10, 50)])
        store.checkpoint()
        store.drop([Pane("s/0", today), Pane("s/0", today - DAY)])
        while store.reclaim():  # this moves the view to a read transaction of the changed file
            pass
        assert count(view) == (44, 80)
    with store.view(NOW) as view:
        assert count(view) == (44, 89)


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ("data = CAST(replace(data, 'KEY-4-', 'KEY-0-') AS BLOB)", "count(s/*)"),
        ("data = substr(data, 1, 40)", "count(s/*)"),
        ("data = 'text'", "count(s/*)"),
        ("checksum = 'text'", "count(s/*)"),
        ("(data, checksum) = (SELECT data, checksum FROM panes WHERE rowid = 1)", "count(s/*)"),
        ("details = zeroblob(length(details))", "count(s/*) by note"),
        ("details = NULL", "count(s/*) by note"),
    ],
)
def test_a_damaged_pane_is_named_and_never_answered_from(tmp_path, change, text):
    with opened(tmp_path) as store:
        fill(store)
    which = f"details IS {'NOT ' * ('details' in change)}NULL"
    with closing(sqlite3.connect(store.path)) as connection, connection:
        set_id = "(SELECT id FROM sets WHERE name = 's/3')"
        connection.execute(f"UPDATE panes SET {change} WHERE set_id = {set_id} AND {which}")
    with opened(tmp_path) as reopened, reopened.view(NOW) as view:
        with pytest.raises(StoreError, match=r"the pane of 's/3' for .* is damaged"):
            answer(text, view, now=LATER)
        assert [pane.name for pane in reopened.damaged] == ["s/3"]


def test_reading_in_bulk_can_be_stopped(monkeypatch):
    monkeypatch.setattr("vennd.query.execute.loading.pools.BLOCK", 16)
    view = town(1, tidy=True, sampled=False, old=False)

    def check():
        if view.calls["small_panes"] >= 2:
            raise QueryError("too slow")

    with pytest.raises(QueryError, match="too slow"):
        answer("count(s/*)", view, now=LATER, check=check)
    assert view.calls["small_panes"] == 2
