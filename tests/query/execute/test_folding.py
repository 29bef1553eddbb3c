"""A union of very many panes is folded as it is read."""

import random
from dataclasses import replace

import pytest

from tests.query.memory import MemoryView
from tests.support.reference import sketch_of
from vennd.config import Limits
from vennd.errors import QueryError
from vennd.estimate import Folded
from vennd.grid import DAY
from vennd.query import answer
from vennd.sketch import Sampling

QUERIES = [
    "count(*)",
    "weight(a - b) by class",
    "count(a[1970-01-03] & a) every 1d",
    'count(a & b where class = "bus" and key like "1%")',
    "sum(axles, a | b where length(key) = 3)",
    "avg(weight, a) by axles",
    "count(b) by key top 3",
    "jaccard(a, each(*)) using scs",
    "overlap(a, b)",
    "sample(a & b, 50)",
]


@pytest.fixture(scope="module", params=["agreeing", "disagreeing"])
def view(request):
    view, draw = MemoryView(Sampling(k=32)), random.Random(1)

    def sighting(key):
        trait = key + (draw.random() < 0.1 if request.param == "disagreeing" else 0)
        attrs = {"class": ["bus", "car", None][trait % 3], "axles": trait % 5}
        return key, 1.0 + trait % 4, attrs | ({"rare": True} if key % 50 == 0 else {})

    for name in "ab":
        for day in range(20):
            keys = draw.sample(range(600), draw.choice([5, 30, 200]))
            view.add_sightings(name, list(map(sighting, keys)), day * DAY)
    return view


def flat(value):
    if isinstance(value, dict):
        value = sorted(value.items())
    return [x for part in value for x in flat(part)] if isinstance(value, list | tuple) else [value]


@pytest.mark.parametrize("text", QUERIES)
def test_folding_changes_no_answer(view, text, monkeypatch):
    whole = answer(text, view, now=0)
    monkeypatch.setattr(Folded, "BATCH", 40)
    expected = [pytest.approx(x, rel=1e-12) if type(x) is float else x for x in flat(whole)]
    assert flat(answer(text, view, now=0)) == expected


def test_only_distinct_keys_are_held(monkeypatch):
    monkeypatch.setattr(Folded, "BATCH", 500)
    view, limits = MemoryView(), Limits(query_entries=1000)
    for day in range(100):
        view.add("same", range(100), day * DAY).add(
            "new", range(day * 50, day * 50 + 50), day * DAY
        )
    assert answer("count(same)", view, now=0, limits=limits)["estimate"] == 100
    with pytest.raises(QueryError, match="query_entries"):
        answer("count(new)", view, now=0, limits=limits)


@pytest.mark.parametrize("condition", ["x = 1", 'key = "1"'])
def test_what_a_folded_pane_did_not_keep_is_refused(condition, monkeypatch):
    monkeypatch.setattr(Folded, "BATCH", 5)
    view = MemoryView()
    for day in range(10):
        view.add("a", range(10), day * DAY, x=1)
    bare = sketch_of(view.sampling, [99])
    view.sets["a"][4 * DAY] = replace(bare, entries=replace(bare.entries, keys=None), imported=True)
    with pytest.raises(QueryError) as failure:
        answer(f"count(a where {condition})", view, now=0)
    assert failure.value.code == "not_kept"


def test_panes_that_a_window_cuts_are_folded_too(monkeypatch):
    monkeypatch.setattr(Folded, "BATCH", 500)
    view = MemoryView()
    for camera in range(50):
        view.see(f"cam/{camera}", [(key, 1.0, {}, 600 * key + camera) for key in range(100)])
    text, limits = "count(cam/*) during 1970-01-01T05..1970-01-01T06", Limits(query_entries=1000)
    result = answer(text, view, now=DAY, limits=limits)
    assert (result["estimate"], result["exact"]) == (12, True)
