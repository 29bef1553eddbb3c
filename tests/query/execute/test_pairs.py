"""A table of pairs has the rows that its pairs give when each is asked for alone."""

import random

import pytest

from tests.query.memory import MemoryView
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
