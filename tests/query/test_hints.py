"""A slip gets a hint, and a warning is given only where it could matter."""

import pytest

import vennd
from tests.query.memory import MemoryView
from vennd.config import Limits
from vennd.errors import QueryError
from vennd.grid import DAY, Grid
from vennd.query import answer
from vennd.query.plan.selection import select
from vennd.query.syntax.parser import parse
from vennd.sketch import Sampling

NOW = 10**9


@pytest.fixture(scope="module")
def view():
    """A week of full panes, in which half the keys are trucks."""
    view = MemoryView(Sampling(k=128))
    for day in range(7):
        view.add("a", range(500), day * DAY, kind="truck")
        view.add("a", range(500, 1000), day * DAY, kind="car")
    return view.add("b", [1], 0, kind="Car")


@pytest.mark.parametrize("test", ['= "Truck"', 'in ("TRUCK", "tram")', 'like "Tr%"'])
def test_text_in_the_wrong_case_is_not_blamed_on_k(view, test):
    (warning,) = answer(f"count(a where kind {test})", view, now=NOW)["warnings"]
    assert "'truck' differs only in case" in warning


@pytest.mark.parametrize("text", ['a where kind = "tram"', 'a | b where kind = "Car"'])
def test_other_text_gets_no_hint_about_case(view, text):
    (warning,) = answer(f"count({text})", view, now=NOW)["warnings"]
    assert "raise k" in warning


@pytest.mark.parametrize(
    ("text", "warns"),
    [
        ("count(a) by kind", True),
        ("count(a) by kind top 3", True),
        ("count(a) by kind top 2", False),
        ("avg(weight, a) by kind top 2", True),
        ("count(a) by weekday(time)", False),
        ("count(a[1970-01-01]) by weekday(time), kind", True),
        ("count(b) by kind", False),
    ],
)
def test_missing_groups_are_warned_of_where_they_could_matter(view, text, warns):
    warnings = answer(text, view, now=NOW)["warnings"]
    assert any("has no row" in warning for warning in warnings) == warns


@pytest.mark.parametrize(
    ("text", "warns"),
    [
        ("count(a) during 1971", True),
        ("count(a & b[1969])", True),
        ("explain count(a) during last 1d", True),
        ("count(a & b) during 1970-01-03", False),
        ("count(a) during 1969..1970-01-01", False),
    ],
)
def test_a_window_outside_what_is_stored_is_warned_of(view, text, warns):
    warnings = answer(text, view, now=NOW)["warnings"]
    assert any("lies outside" in warning for warning in warnings) == warns


@pytest.mark.parametrize("fields", ["cidr(key, 8)", "kind, key"])
def test_any_field_that_shows_keys_can_be_kept_private(view, fields):
    text = f"count(a) by {fields}"
    assert parse(text, Limits()).by.kind == "key"
    with pytest.raises(QueryError) as caught:
        answer(text, view, now=NOW, allow_keys=False)
    assert caught.value.code == "keys_not_allowed"


@pytest.mark.parametrize(
    "text", ["count(a then a)", "count(a) by weekday(time)", "count(a[before])", "count(a[2013..])"]
)
def test_the_library_refuses_questions_about_time(text):
    with pytest.raises(QueryError, match="a Sketch has no time"):
        vennd.answer(text, {"a": vennd.Sketch([1])})


def test_the_library_totals_sightings():
    sets = {"a": vennd.Sketch([1, 1, 2], attrs={"bytes": [5, 7, 1]})}
    assert vennd.answer("total(bytes, repeated(2, a))", sets)["estimate"] == 12


def test_a_selection_may_be_open_but_never_cuts_a_pane(view):
    def selected(text):
        return select(text, Grid(), NOW, Limits())

    assert [pane.period for pane in selected("a[..1970-01-02]").panes(view)] == [0, DAY]
    assert [pane.period for pane in selected("a[1970-01-07..]").panes(view)] == [6 * DAY]
    for text in ("a[1970-01-01T09]", "a[1970-01-01T09..]", "a[last 7d]", "a[before]"):
        with pytest.raises(QueryError, match=r"name (whole panes|dates)"):
            selected(text)
    with pytest.raises(QueryError, match="goes into one pane"):
        selected("a[..1970-01-02]").one_pane(Grid(), NOW)
