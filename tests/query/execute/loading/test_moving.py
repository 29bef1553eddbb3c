"""A window that moves from row to row builds on the row before."""

import random
from datetime import date, timedelta

import pytest

from tests.query.execute.test_folding import flat
from tests.query.memory import MemoryView
from vennd.config import Limits
from vennd.estimate import Folded
from vennd.estimate.calibration import regression
from vennd.estimate.moving.maxima import MovingMaxima
from vennd.estimate.moving.union import MovingKeys
from vennd.grid import DAY, Grid
from vennd.query import answer
from vennd.sketch import Sampling

NOW = 10**9


@pytest.fixture(scope="module", params=[16, 4096])
def view(request):
    """Two sets with some days missing, and weights and attributes that vary.

    There are no registers, since calibration depends on how a union's panes are grouped.
    """
    sampling = Sampling(k=request.param, registers=False)
    view, draw = MemoryView(sampling, Grid(DAY // 2)), random.Random(1)
    for name in "ab":
        for day in [*draw.sample(range(14), 11), *range(22, 26)]:
            events = [
                (key, 1.0 + key % 3, {"x": draw.randrange(3)}, day * DAY + draw.randrange(DAY))
                for key in draw.sample(range(150), draw.choice([4, 60]))
            ]
            view.see(name, events)
    return view


def window(first, days):
    start = date(1970, 1, 1) + timedelta(first)
    return f"{start}..{start + timedelta(days - 1)}"


NAMES = ("estimate", "lower", "upper", "exact", "samples", "panes")
MOVING = pytest.mark.parametrize(
    ("moving", "fixed"),
    [
        ("trailing 7d", lambda day: window(day - 5, 7)),
        ("after 5d", lambda day: window(day + 2, 5)),
        ("before", lambda day: window(day - 99, 99)),
    ],
    ids=["trailing", "after", "before"],
)


@pytest.mark.parametrize(
    "text",
    [
        "count(*[{}])",
        "weight(a[{}] - b)",
        "count(each(*)[{}]) by x",
        "share(a given (* where hour(time) < 9)[{}])",
    ],
)
@MOVING
def test_each_row_is_as_if_its_window_were_written_out(view, text, moving, fixed):
    assert_as_written_out(view, text, moving, fixed)


def assert_as_written_out(view, text, moving, fixed, names=NAMES):
    rows = answer(f"{text.format(moving)} during {window(0, 28)} every 2d", view, now=NOW)["rows"]
    expected = []
    for day in range(0, 28, 2):
        alone = answer(f"{text.format(fixed(day))} during {window(day, 2)}", view, now=NOW)
        alone["warnings"] = [each for each in alone["warnings"] if "window" not in each]
        expected += alone.get("rows", [alone])
    found, wanted = (flat([[row[n] for n in names] for row in part]) for part in (rows, expected))
    assert found == [pytest.approx(x, rel=1e-9) if type(x) is float else x for x in wanted], text


def days(sampling, weight, sizes, old=()):
    """Each set on most of 26 days. The days that are `old` are of format 1."""
    view, draw = MemoryView(sampling), random.Random(2)
    for name in "ab":
        for day in draw.sample(range(26), 22):
            keys = draw.sample(range(5 * day, 5 * day + 300), draw.choice(sizes))
            view.add_sightings(name, [(key, weight(key, day), {}) for key in keys], day * DAY)
            if day in old:
                view.sets[name][day * DAY] = view.sets[name][day * DAY].weighted_sample()
    return view


@MOVING
@pytest.mark.parametrize(
    ("settings", "weight", "sizes", "old"),
    [
        ({}, lambda key, day: 2.0, [9, 20, 20, 90], ()),
        ({}, lambda key, day: 1.0, [90, 200], ()),
        ({"ranks": "exponential"}, lambda key, day: 1.0 + key % 3 * (day > 11), [20, 90], ()),
        ({"registers": False}, lambda key, day: 1.0, [20, 90], ()),
        ({"registers": False, "ranks": "exponential"}, lambda key, day: 2.0, [9, 20, 90], ()),
        ({"registers": False}, lambda key, day: 1.0 + (key + day) % 3, [20, 90], (9, 10)),
    ],
    ids=[
        "mostly exact",
        "full",
        "weights come to differ",
        "no registers",
        "exponential",
        "format 1",
    ],
)
def test_running_totals_and_lookups_change_no_answer(
    settings, weight, old, sizes, moving, fixed, monkeypatch
):
    monkeypatch.setattr(Folded, "BATCH", 0)  # so that no window is calibrated by each of its panes
    view = days(Sampling(k=32, **settings), weight, sizes, old)
    for text in (
        "count(a[{}])",
        "count(each(*) - a[{}])",
        "count(a[{}] & b)",
        "share(a[{}] given b)",
        "weight(*[{}])",
        "share(b given a[{}])",
        "count(a[{}] - b)",
        "jaccard(a[{}], b) unweighted",
        "hamming(b, a[{}])",
    ):
        assert_as_written_out(view, text, moving, fixed, (*NAMES, "calibrated"))


def sightings(sampling, varies, old=()):
    """Days of few and of many keys. `x` is sometimes missing, and a few keys pass the cap."""
    view, draw = MemoryView(sampling), random.Random(3)
    for name in "ab":
        for day in draw.sample(range(26), 22):
            events = []
            for key in draw.sample(range(5 * day, 5 * day + 200), draw.choice([20, 90])):
                for _ in range(draw.choice([1, 1, 2, 8 * (key % 9 == 0) or 1])):
                    x, y = (draw.randrange(20) if varies else key + n for n in (0, key // 7))
                    attrs = {"x": [None, True, 1, 2, "z"][x % 5], "y": y % 4}
                    events.append((key, 1.0 + key % 3, attrs, day * DAY + draw.randrange(DAY)))
            view.see(name, events)
            if day in old:
                view.sets[name][day * DAY] = view.sets[name][day * DAY].weighted_sample()
    return view


@MOVING
@pytest.mark.parametrize(
    ("settings", "varies", "old"),
    [
        ({"k": 32}, False, ()),
        ({"k": 32, "sightings": 3}, True, ()),
        ({"k": 4096, "sightings": 3}, True, ()),
        ({"k": 32, "sightings": 0}, True, ()),
        ({"k": 32, "registers": False}, True, (9, 10)),
    ],
    ids=["the key's own", "capped", "capped and exact", "not kept", "format 1"],
)
def test_conditions_and_groups_that_are_kept_running_change_no_answer(
    settings, varies, old, moving, fixed, monkeypatch
):
    monkeypatch.setattr(Folded, "BATCH", 0)
    view = sightings(Sampling(**settings), varies, old)
    for text in (
        "count(a[{}] where y = 2)",
        "count(a[{}]) by x",
        "count(a[{}] where y < 3) by y",
        "count(a[{}]) by x, y",
        "count((b where y = 2) - a[{}])",
        "count(b - a[{}]) by y",
        "count((b - a[{}]) where y = 1)",
        # Asked alone, these take an attribute that never varies for the key's own.
        *["count(b - (a[{}] where y = 1))", "count(b & (a[{}] where y = 1))"] * varies,
    ):
        assert_as_written_out(view, text, moving, fixed, (*NAMES, "calibrated", "warnings"))


@pytest.mark.parametrize(
    ("text", "name"),
    [("weight({})", "estimate"), ("sum(weight, {})", "estimate"), ("count({}) by weight", "group")],
)
def test_a_key_weighs_what_its_sightings_that_pass_do(text, name):
    view = MemoryView().add("a", [1], 0, 9.0, x=1).add("a", [1], DAY, 2.0, x=2)
    query = f"{text.format('a[trailing 7d] where x = 2')} during {window(1, 1)} every 1d"
    assert [row[name] for row in answer(query, view, now=NOW)["rows"]] == [2]


def test_a_large_window_is_only_looked_up_and_its_interval_holds(monkeypatch):
    monkeypatch.setattr(regression, "_AMPLE_KEYS", 0)
    monkeypatch.setattr(MovingMaxima, "all", None)
    view = MemoryView(Sampling(k=128))
    for day in range(60):
        view.add("a", range(400 * day, 400 * day + 1000), day * DAY)
    for text, truth in (
        ("count(a - a[before])", 400),
        ("count(a & a[before])", 600),
        ("count(a[before 28d] - a)", 11200),
        ("share(a given a[trailing 30d])", 1000 / 12600),
    ):
        rows = answer(f"{text} during {window(30, 30)} every 1d", view, now=NOW)["rows"]
        assert all(row["calibrated"] for row in rows)
        assert sum(row["lower"] <= truth <= row["upper"] for row in rows) >= 27


@pytest.mark.parametrize("moving", ["trailing 28d", "before"])
@pytest.mark.parametrize(
    ("text", "folds"),
    [
        ("count(a[{}])", False),
        ("count(a[{}] where x = 1)", False),
        ("count(a[{}] where x = 1) by y", False),
        ("sum(x, a[{}])", True),
    ],
)
def test_a_pane_is_read_once_and_united_twice_at_most(moving, text, folds, monkeypatch):
    view, days, added = MemoryView(), 120, []
    for day in range(days):
        view.add("a", [day % 50], day * DAY, x=1, y="z")
    kind, name = (Folded, "add") if folds else (MovingKeys, "enter")
    unite = getattr(kind, name)
    monkeypatch.setattr(kind, name, lambda self, part: (added.append(1), unite(self, part)))
    query = f"{text.format(moving)} during {window(1, days - 1)} every 1d"
    result = answer(query, view, now=NOW, limits=Limits(query_entries=1000))
    expected = [min(d, 50) if moving == "before" else min(d + 1, 28) for d in range(1, days)]
    assert [row["estimate"] for row in result["rows"]] == expected
    assert set(view.reads.values()) == {1}
    assert days - 1 <= len(added) <= (2 if folds and moving != "before" else 1) * days


@pytest.mark.parametrize(("moving", "truth"), [("trailing 7d", 1600), ("before", 2000)])
def test_a_moving_union_keeps_its_registers(moving, truth):
    view = MemoryView(Sampling(k=256))
    for day in range(12):
        view.add("a", range(100 * day, 100 * day + 1000), day * DAY)
    row = answer(f"count(a[{moving}]) every 1d", view, now=NOW)["rows"][-1]
    assert row["calibrated"]
    assert row["lower"] < truth < row["upper"] < 1.1 * truth


def test_unions_made_ahead_give_way_to_the_limit_on_entries():
    view = MemoryView()
    for day in range(100):
        view.add("a", range(10 * day, 10 * day + 10), day * DAY, x=1)
    limits = Limits(query_entries=2000)  # the 40 suffixes of a block have 8,200 entries
    for text in ("count({})", "count({}) by x", "sum(x, {})"):
        text = text.format("a[trailing 40d]") + " every 1d"
        rows = answer(text, view, now=NOW, limits=limits)["rows"]
        assert [row["estimate"] for row in rows] == [10 * min(day + 1, 40) for day in range(100)]
