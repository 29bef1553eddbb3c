"""What a query may cost, and what it is refused."""

import tracemalloc
import weakref
from dataclasses import replace

import pytest

from tests.query.memory import MemoryView
from tests.support.reference import sketch_of
from vennd.config import Limits
from vennd.errors import QueryError
from vennd.estimate import Estimator
from vennd.grid import DAY, Grid
from vennd.query import answer
from vennd.query.syntax.parser import parse
from vennd.sketch import Sampling


@pytest.fixture
def view():
    return MemoryView().add("a", [1, 2], x=1).add("b", [2, 3], x=1)


@pytest.fixture(scope="module")
def year():
    """100 sets for 365 days. Set s has the keys from s % 10 to s % 10 + 19, each day."""
    view = MemoryView()
    sketches = [sketch_of(view.sampling, range(first, first + 20)) for first in range(10)]
    for number in range(100):
        view.sets[f"s{number:02}"] = {day * DAY: sketches[number % 10] for day in range(365)}
    return view


def refusal(text, view, now=0, **options):
    with pytest.raises(QueryError) as caught:
        answer(text, view, now=now, **options)
    return caught.value


@pytest.mark.parametrize(
    ("text", "rows", "first"),
    [
        ("count(s00[1970-01-01] & *) every 1d", 365, 20),
        ("count(each(*) - s01)", 100, 1),
        ("count(atleast(365, each(*, 1d)))", 1, 29),
    ],
)
def test_a_year_of_100_sets_reads_each_pane_once(year, text, rows, first):
    year.reads.clear()
    year.calls.clear()
    result = answer(text, year, now=0)
    answers = result.get("rows", [result])
    assert (len(answers), answers[0]["estimate"]) == (rows, first)
    assert (len(year.reads), max(year.reads.values())) == (36_500, 1)
    assert year.calls["sketches"] == 1
    assert year.calls["panes"] <= 2


def test_a_literal_name_never_lists_the_stored_sets(view):
    view.names = pytest.fail
    assert answer('count(a & "b"[1970] & each(a))', view, now=0)["rows"][0]["estimate"] == 1


def test_listing_many_sets_can_be_stopped():
    view = MemoryView().add("s", [1])
    view.sets.update({f"s{number}": view.sets["s"] for number in range(1000)})
    assert answer("count(*)", view, now=0)["panes"] == 1001
    stop = QueryError("too slow", code="timeout")
    view.calls.clear()
    view.reads.clear()

    def check():
        if view.calls["panes"]:
            raise stop

    assert refusal("count(*)", view, check=check) is stop
    assert view.calls == {"panes": 1}


def test_too_many_panes_are_refused_unread(year, monkeypatch):
    monkeypatch.setattr("vennd.query.plan.nodes._MOST_PARTS", 36_499)
    year.reads.clear()
    assert refusal("count(*)", year).code == "limit_exceeded"
    assert not year.reads


def test_memory_follows_the_entries_when_panes_share_no_key():
    def peak(days):
        view = MemoryView(Sampling(key_type="integer"))
        for day in range(days):
            view.add("a", range(10 * day, 10 * day + 10), day * DAY)
        tracemalloc.start()
        try:
            assert (
                answer("count(a - atleast(2, each(a, 1d)))", view, now=0)["estimate"] == 10 * days
            )
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(2)  # the parser is built on first use
    # A table of panes by keys would take 16 times as much.
    assert peak(800) < 6 * peak(200)


def test_rows_hold_only_their_own_entries(year):
    limits = Limits(query_entries=2000)
    rows = answer("count(*) during 1970-01 every 1d", year, now=0, limits=limits)["rows"]
    assert [(row["estimate"], row["panes"]) for row in rows] == [(29, 100)] * 31
    year.reads.clear()
    assert refusal("count(*)", year, limits=limits).code == "limit_exceeded"
    assert len(year.reads) == 101


def test_results_of_operators_count_as_entries():
    view = MemoryView().add("big", range(1000))
    for number in range(50):
        view.add(f"s{number}", [number])
    limits = Limits(query_entries=2000)
    assert len(answer("count(each(s*) & big)", view, now=0, limits=limits)["rows"]) == 50
    error = refusal("count(atleast(2, each(s*) & big))", view, limits=limits)
    assert "query_entries" in error.message


def test_a_pane_counts_once(view):
    assert answer("count(a & * | a[1970])", view, now=0)["panes"] == 2


def test_the_view_is_let_go_without_a_garbage_collection():
    view = MemoryView().add("a", [1], x=1)
    answer("count(a[today] where x = 1) every 1d", view, now=0)
    alive = weakref.ref(view)
    del view
    assert alive() is None


@pytest.mark.parametrize(("step", "count"), [(" | b", 3), (" & b", 1), (" - b", 1)])
def test_a_chain_may_fill_the_whole_text(view, step, count):
    text = "count(a" + step * ((65536 - 8) // len(step)) + ")"
    assert answer(text, view, now=0)["estimate"] == count
    assert "query_size" in refusal(text + " " * 4, view).message


@pytest.mark.parametrize(
    "text",
    [
        "count(" + "(" * 30_000 + "a" + ")" * 30_001,
        "count(a" + " | b - b" * 8000 + ")",
        "count(a" + "[1970]" * 10_000 + ")",
        "count(a" + " where x = 1" * 5000 + ")",
        "count(a where " + "not " * 16_000 + "x = 1)",
    ],
    ids=["parentheses", "alternation", "windows", "where", "not"],
)
def test_deep_queries_are_refused(text):
    with pytest.raises(QueryError, match="64 levels deep") as caught:
        parse(text, Limits())
    assert caught.value.code == "limit_exceeded"


@pytest.mark.parametrize("level", ["(a - b - {})", "atleast(1, b, {})", "each({}, 1d)"])
def test_the_greatest_depth_allowed_fits_the_stack(view, level):
    text, limits = "a", Limits(query_depth=128)
    for _ in range(128):
        text = level.format(text)
    assert answer(f"count({text}) by x", view, now=0, limits=limits)["rows"]
    assert refusal(f"count({level.format(text)})", view, limits=limits).code == "limit_exceeded"


@pytest.mark.parametrize(
    "text",
    [
        "count(each(*) & each(*))",
        "count(a) during 1970-01-01..1970-01-04 every 1d",
        "count(a) during 0002..9998 every 1d",
        "count(each(*)) by key",
        "count(each(*)) by key top 4",
        "overlap(a, b, a)",
        "sample(each(*), 2)",
    ],
)
def test_too_many_rows_are_refused(view, text):
    error = refusal(text, view, limits=Limits(query_rows=3))
    assert (error.code, "query_rows" in error.message) == ("limit_exceeded", True)


@pytest.mark.parametrize(
    ("text", "most", "step"),
    [
        ("count(a | b) by key", 2, "by"),
        ("overlap(a, b)", 2, "overlap"),
        ("overlap(a, b) by key", 8, "overlap"),
    ],
)
def test_rows_are_refused_before_they_are_worked_out(view, monkeypatch, text, most, step):
    assert len(answer(text, view, now=0, limits=Limits(query_rows=most + 1))["rows"]) == most + 1
    monkeypatch.delattr(Estimator, step)
    assert refusal(text, view, limits=Limits(query_rows=most)).code == "limit_exceeded"


def test_top_may_choose_among_more_rows_than_can_be_returned(view):
    result = answer("count(each(*) & each(*)) top 3", view, now=0, limits=Limits(query_rows=3))
    assert [row["sets"] for row in result["rows"]] == [["a", "a"], ["b", "b"], ["a", "b"]]


@pytest.mark.parametrize(
    "text",
    [
        "count(atleast(2, each(a[0002..9998], 1s)))",
        "count(" + " & ".join(["each(*)"] * 40) + ") top 1",
        "overlap(" + ", ".join("a" * 17) + ") top 1",
    ],
    ids=["spans", "product", "overlap"],
)
def test_vast_plans_are_refused_unread(text):
    view = MemoryView(grid=Grid(1)).add("a", [1]).add("b", [1])
    assert refusal(text, view).code == "limit_exceeded"
    assert not view.reads


@pytest.mark.parametrize("text", ["count(*)", "explain count(*)", "count(each(*)) every 1w"])
def test_check_stops_a_query_part_way(year, text):
    stop = QueryError("too slow", code="timeout")

    def check():
        if len(year.reads) >= 50:
            raise stop

    year.reads.clear()
    assert refusal(text, year, check=check) is stop
    assert len(year.reads) == 50


@pytest.mark.parametrize(
    ("text", "position"),
    [
        ("sample(a, 1)", 0),
        ("count(a) by key", 12),
        ("sum(key, a)", 4),
        ("count(a where x = 1 or not length(key) > 1)", 27),
        ('explain count(atleast(1, b, a where key in cidr("10.0.0.0/8")))', 36),
    ],
)
def test_keys_can_be_kept_private(view, text, position):
    error = refusal(text, view, allow_keys=False)
    assert (error.code, error.position) == ("keys_not_allowed", position)


def test_private_keys_leave_attributes_and_weights_open(view):
    view.add("c", [1], key="blue")
    assert answer('count(c where weight = 1) by "key"', view, now=0, allow_keys=False)["rows"]


@pytest.mark.parametrize(
    "text", ["count(theta where x is null)", "count(a | theta) by x", "sum(x, theta)"]
)
def test_an_imported_pane_has_no_attributes_to_read(view, text):
    hashes_only = sketch_of(Sampling(keep_keys=False), [2, 7])
    view.sets["theta"][0] = replace(hashes_only, sampling=view.sampling, imported=True)
    error = refusal(text, view)
    assert (error.code, text[error.position]) == ("not_kept", "x")
    assert refusal("count(a | theta where key = 7)", view).code == "not_kept"
    assert answer("count((a where x = 1) - theta)", view, now=0)["estimate"] == 1


@pytest.mark.parametrize("name", ["now", "confidence"])
@pytest.mark.parametrize("value", [float("nan"), float("inf"), -1e18])
def test_impossible_parameters_are_refused(view, name, value):
    assert name in refusal("count(a) during today", view, **{name: value}).message


def test_the_views_caveats_are_passed_on(view):
    view.add("a", [1], -400 * DAY).add("a", [1], 800 * DAY).expired_before = DAY
    assert answer("count(a[1970] | b[1969])", view, now=0)["warnings"] == view.caveats(0, None)
    assert answer("count(a) every 1d", view, now=0)["warnings"] == view.caveats(0, None)
    assert answer("count(a[1971])", view, now=0)["warnings"] == []
