"""A table of pairs has the rows that its pairs give when each is asked for alone."""

import random

import pytest

from tests.query.memory import MemoryView
from vennd.config import Limits
from vennd.errors import QueryError
from vennd.estimate import Estimator
from vennd.grid import DAY
from vennd.query import answer
from vennd.query.execute import pairs
from vennd.sketch import Sampling

NOW = DAY + 100


def sets(old=False):
    view, draw = MemoryView(Sampling(k=32)), random.Random(1)
    for number in range(11):
        for day in draw.choice([[0], [1], [0, 1]]):
            keys = draw.sample(range(200), draw.choice([3, 25, 120]))
            view.add(f"s/{number}", keys, day * DAY)
    if old:
        view.add("s/0", range(99))
        view.sets["s/0"][0] = view.sets["s/0"][0].weighted_sample()
    return view


@pytest.mark.parametrize("old", [False, True], ids=["format 2", "format 1"])
@pytest.mark.parametrize("clauses", ["every 1d", "during 1970-01-01", "during 1970-01-02 top 7"])
def test_the_rows_are_the_same_together_as_one_by_one(clauses, old, monkeypatch):
    view, text = sets(old), f"count(each(s/*) & each(s/*)) {clauses}"
    together = answer(text, view, now=NOW)
    assert set(view.reads.values()) == {1}
    monkeypatch.setattr(pairs, "_FEWEST_ROWS", 10**9)
    singly = answer(text, view, now=NOW)
    assert together["warnings"] == singly["warnings"]
    for ours, theirs in zip(together["rows"], singly["rows"], strict=True):
        assert ours == {n: pytest.approx(x) if type(x) is float else x for n, x in theirs.items()}


def test_only_a_set_with_itself_is_estimated_alone(monkeypatch):
    view, alone, original = MemoryView(Sampling(k=32)), [], Estimator.answer
    for number in range(10):
        view.add(f"s/{number}", range(10 * number, 10 * number + 100))
    monkeypatch.setattr(Estimator, "answer", lambda *given: alone.append(1) or original(*given))
    assert len(answer("count(each(*) & each(*))", view, now=NOW)["rows"]) == 100
    assert len(alone) == 10


def two_folders():
    """The a are larger on the second day."""
    view = MemoryView()
    for number in range(25):
        view.add(f"a/{number}", [number]).add(f"a/{number}", range(number, number + 20), DAY)
    for number in range(2):
        view.add(f"b/{number}", range(10 + number)).add(f"b/{number}", range(30 + number), DAY)
    return view


def test_a_table_needs_no_more_room_than_its_rows_do():
    view, text = two_folders(), "count(each(a/*) & each(b/*)) every 1d"
    roomy = answer(text, view, now=NOW)
    assert len(roomy["rows"]) == 100
    assert answer(text, view, now=NOW, limits=Limits(query_entries=81)) == roomy
    with pytest.raises(QueryError, match=r"limits\.query_entries"):
        answer(text, view, now=NOW, limits=Limits(query_entries=80))


def test_a_table_that_is_out_of_time_reads_no_more():
    view = two_folders()

    def check():
        if view.reads.total() >= 30:
            raise QueryError("too slow", code="limit_exceeded")

    with pytest.raises(QueryError, match="too slow"):
        answer("count(each(a/*) & each(b/*)) every 1d", view, now=NOW, check=check)
    assert view.reads.total() == 30
