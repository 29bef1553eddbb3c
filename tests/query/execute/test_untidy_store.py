"""Pools, tables and pairs on a real store, against the general path and against SQL."""

import random
import tracemalloc
from collections import Counter

import duckdb
import pyarrow as pa

from tests.query.execute.agreement import LATER, Singly, close_to
from tests.store.test_journal_faults import reclaim
from tests.support.stores import DAY, NOW, opened
from vennd.estimate import Folded
from vennd.grid import Pane
from vennd.ingest import erasing
from vennd.query import answer
from vennd.query.execute import pairs

K, ERASED = 32, [str(key) for key in range(0, 200, 3)]
SMALL = [f"p/{number}" for number in range(20)]
# Each query's truth, from a table with the largest weight of each key in each set.
QUERIES = {
    "count(p/*)": "SELECT [], count(DISTINCT key) FROM seen WHERE name LIKE 'p/%'",
    "weight(each(p/*))": "SELECT [name], sum(weight) FROM seen GROUP BY name",
    "jaccard(a/0, each(p/*)) unweighted": """
        WITH a AS (SELECT key FROM seen WHERE name = 'a/0')
        SELECT [name], count(a.key) / (count(*) - count(a.key) + (SELECT count(*) FROM a))
        FROM seen LEFT JOIN a ON a.key = seen.key GROUP BY name""",
    "count(each(a/*) & each(p/*))": """
        SELECT [a.name, b.name], count(*) FROM seen a JOIN seen b USING (key)
        GROUP BY a.name, b.name""",
}


def traffic(draw, sizes):
    return [
        {"set": name, "key": str(key), "time": NOW - draw.randrange(2 * DAY), "weight": 1 + key % 4}
        for name, size in sizes.items()
        for key in draw.choices(range(200), k=size)
    ]


def truths(events):
    database = duckdb.connect(config={"threads": 1})
    database.from_arrow(pa.Table.from_pylist(events)).create("events")
    select = 'SELECT "set" AS name, key, max(weight) AS weight FROM events GROUP BY ALL'
    database.execute(f"CREATE TABLE seen AS {select}")
    return {
        text: {tuple(sets): value for sets, value in database.execute(sql).fetchall()}
        for text, sql in QUERIES.items()
    }


def rows_of(result):
    return result.get("rows", [result])


def require_right(store, events, monkeypatch):
    tally = Counter()
    with store.view(NOW) as view:
        for text, truth in truths(events).items():
            found, daily = (answer(q, view, now=LATER) for q in (text, f"{text} every 1d"))
            with monkeypatch.context() as patch:
                patch.setattr(pairs, "_FEWEST_ROWS", 10**9)
                assert daily == close_to(answer(f"{text} every 1d", Singly(view), now=LATER)), text
                alone = answer(text, Singly(view), now=LATER)
            assert found["warnings"] == alone["warnings"]
            for ours, theirs in zip(rows_of(found), rows_of(alone), strict=True):
                # A pair alone is calibrated by each of a union's few panes too.
                if "&" in text and (ours["calibrated"] or theirs["calibrated"]):
                    assert all(ours[n] == theirs[n] for n in ("sets", "samples", "panes", "exact"))
                else:
                    assert ours == close_to(theirs), text
            for row in rows_of(found):
                value = truth.get(tuple(row.get("sets", ())), 0)
                if row["exact"]:
                    assert row["estimate"] == close_to(value), (text, row)
                    tally["exact"] += 1
                else:
                    held = row["lower"] <= value and (row["upper"] is None or value <= row["upper"])
                    tally["held" if held else "missed"] += 1
    assert tally["exact"] > 50 and tally["held"] > 50 and tally["missed"] < tally["held"] / 8, tally


def test_answers_are_right_wherever_events_wait_and_after_an_erasure(tmp_path, monkeypatch):
    draw, events = random.Random(1), []
    sizes = {"a/0": 300, "a/1": 200, "a/2": 150, "a/3": 25, "a/4": 9, "p/full": 200}

    def feed(sizes):
        events.extend(more := traffic(draw, sizes))
        store.feed(more)

    with opened(tmp_path, sketch={"k": K}) as store:
        feed(sizes | dict.fromkeys(SMALL, 16))
        store.checkpoint()
        for step in (store.checkpoint, store.compact, lambda: None):
            feed(dict.fromkeys(draw.sample([*sizes, *SMALL], 6), 5))
            step()
        require_right(store, events, monkeypatch)

        store.erase(erasing.of_keys(ERASED, store, NOW))
        events[:] = [event for event in events if event["key"] not in ERASED]
        reclaim(store)
        sketches = store.sketches()
        assert sum(not each.exact and len(each) < K for each in sketches.values()) >= 4
        require_right(store, events, monkeypatch)

        pane = next(pane for pane in sketches if pane.name == "a/3")
        store.merge(Pane("a/old", pane.period), sketches[pane].weighted_sample())
        events += [
            event | {"set": "a/old"}
            for event in events
            if event["set"] == "a/3" and event["time"] // DAY * DAY == pane.period
        ]
        assert store.sketches()["a/old", pane.period].format == 1
        require_right(store, events, monkeypatch)


def test_views_of_two_moments_share_the_cache_but_not_their_panes(tmp_path):
    with opened(tmp_path) as store:
        for name in "abc":
            store.feed({"set": name, "key": [*range(300)]})
        store.checkpoint()
        with store.view(NOW) as before:
            store.drop([Pane("b", NOW // DAY * DAY)])
            store.feed({"set": "b", "key": [*range(1000, 1400)]})
            store.checkpoint()
            with store.view(NOW) as after:
                for view, count in [(before, 300), (after, 700)] * 2:
                    assert answer("count(*)", view, now=LATER)["estimate"] == count


def test_an_exact_count_holds_little_more_than_the_hashes(tmp_path, monkeypatch):
    monkeypatch.setattr(Folded, "BATCH", 2**13)
    with opened(tmp_path, sketch={"key_type": "integer"}) as store:
        for number in range(50):
            store.feed({"set": f"s/{number}", "key": [*range(1900 * number, 1900 * number + 2000)]})
        store.checkpoint()
        with store.view(NOW) as view:
            answer("count(s/*)", view, now=LATER)  # fills the cache
            tracemalloc.start()
            try:
                result = answer("count(s/*)", view, now=LATER)
                peak = tracemalloc.get_traced_memory()[1]
            finally:
                tracemalloc.stop()
    assert (result["estimate"], result["exact"]) == (95_100, True)
    assert peak < 40 * 95_100
