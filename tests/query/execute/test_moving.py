"""A window that moves from row to row builds on the row before."""

import random
from datetime import date, timedelta

import pytest

from tests.query.execute.test_folding import flat
from tests.query.memory import MemoryView
from vennd.config import Limits
from vennd.estimate import Folded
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


@pytest.mark.parametrize(
    "text",
    [
        "count(*[{}])",
        "weight(a[{}] - b)",
        "count(each(*)[{}]) by x",
        "share(a given (* where hour(time) < 9)[{}])",
    ],
)
@pytest.mark.parametrize(
    ("moving", "fixed"),
    [
        ("trailing 7d", lambda day: window(day - 5, 7)),
        ("after 5d", lambda day: window(day + 2, 5)),
        ("before", lambda day: window(day - 99, 99)),
    ],
    ids=["trailing", "after", "before"],
)
def test_each_row_is_as_if_its_window_were_written_out(view, text, moving, fixed):
    rows = answer(f"{text.format(moving)} during {window(0, 28)} every 2d", view, now=NOW)["rows"]
    expected = []
    for day in range(0, 28, 2):
        alone = answer(f"{text.format(fixed(day))} during {window(day, 2)}", view, now=NOW)
        expected += alone.get("rows", [alone])
    names = ("estimate", "lower", "upper", "exact", "samples", "panes")
    found, wanted = (flat([[row[n] for n in names] for row in part]) for part in (rows, expected))
    assert found == [pytest.approx(x, rel=1e-9) if type(x) is float else x for x in wanted]


@pytest.mark.parametrize(("moving", "unions"), [("trailing 28d", 2), ("before", 1)])
def test_a_pane_is_read_once_and_united_twice_at_most(moving, unions, monkeypatch):
    view, days, added, add = MemoryView(), 365, [], Folded.add
    for day in range(days):
        view.add("a", [day % 50], day * DAY)
    monkeypatch.setattr(Folded, "add", lambda self, leaf: (added.append(1), add(self, leaf)))
    result = answer(
        f"count(a[{moving}]) every 1d", view, now=NOW, limits=Limits(query_entries=1000)
    )
    expected = [min(d + 1, 28) if unions == 2 else min(d, 50) for d in range(days)]
    assert [row["estimate"] for row in result["rows"]] == expected
    assert set(view.reads.values()) == {1}
    assert days - 1 <= len(added) <= unions * days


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
        view.add("a", range(10 * day, 10 * day + 10), day * DAY)
    limits = Limits(query_entries=2000)  # the 40 suffixes of a block have 8,200 entries
    rows = answer("count(a[trailing 40d]) every 1d", view, now=NOW, limits=limits)["rows"]
    assert [row["estimate"] for row in rows] == [10 * min(day + 1, 40) for day in range(100)]
