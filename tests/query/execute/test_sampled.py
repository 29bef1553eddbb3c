"""Queries on panes that hold only a sample."""

from itertools import product

import pytest

from tests.query.memory import MemoryView
from vennd.errors import QueryError
from vennd.estimate import ESTIMATORS
from vennd.grid import DAY
from vennd.query import answer
from vennd.sketch import Sampling

SETS = {"empty": set(), "small": set(range(50)), "big": set(range(25, 3000))}
SURE = 1 - 1e-6


@pytest.fixture(scope="module")
def view():
    view = MemoryView(Sampling(k=64)).add("empty", [1], -DAY).add("other", range(1500, 4000))
    for name in ("small", "big"):
        view.add_sightings(name, [(key, 1.0, {"odd": key % 2}) for key in SETS[name]])
    return view


def ask(text, view, **options):
    return answer(text + " during today", view, now=0, **options)


@pytest.mark.parametrize(("left", "right"), list(product(SETS, repeat=2)))
def test_every_pairing_of_empty_exact_and_sampled_operands(view, left, right):
    a, b = SETS[left], SETS[right]
    truths = {
        "count({} & {})": len(a & b),
        "count({} | {})": len(a | b),
        "count({} - {})": len(a - b),
        "count(atleast(2, {}, {}))": len(a & b),
        "hamming({}, {})": len(a ^ b),
        "jaccard({}, {})": len(a & b) / len(a | b) if a | b else None,
        "share({} given {})": len(a & b) / len(b) if b else None,
    }
    for form, truth in truths.items():
        result = ask(form.format(left, right), view, confidence=SURE)
        found = (result["estimate"], result["lower"], result["upper"])
        if truth is None:
            assert found == (None, 0, 1)
        elif result["exact"]:
            assert found == (truth, truth, truth), form
        else:
            assert "big" in (left, right), form
            assert result["lower"] <= truth <= result["upper"], form


def test_nothing_in_the_window_is_exactly_nothing_beside_a_sample(view):
    for text in ("count(big & empty)", "count(empty & big)", "count(empty - big)"):
        result = ask(text, view)
        assert (result["estimate"], result["exact"]) == (0, True)


@pytest.mark.parametrize("seed", range(3))
def test_a_small_set_inside_a_huge_one(seed):
    view = MemoryView(Sampling(k=64, seed=seed, key_type="integer"))
    view.add("A", range(50)).add("B", range(100_000))
    result = ask("count(A & B)", view)
    assert result["lower"] <= result["estimate"] <= result["upper"] == 50
    assert any("few keys" in warning for warning in result["warnings"])


def test_the_shape_of_an_answer(view):
    result = ask("count(big)", view, confidence=0.9)
    wider = ask("count(big)", view)
    assert wider["lower"] < result.pop("lower") < result.pop("estimate") < result.pop("upper")
    assert result == {
        "confidence": 0.9,
        "exact": False,
        "calibrated": True,
        "estimator": "perkey",
        "samples": 64,
        "panes": 1,
        "warnings": [],
    }


def test_groups_and_regions_add_up(view):
    whole = ask("count(big)", view)["estimate"]
    groups = ask("count(big) by odd", view)
    assert sum(row["estimate"] for row in groups["rows"]) == pytest.approx(whole)
    assert "no row" in groups["warnings"][0]
    regions = ask("overlap(big, other[today])", view)
    assert regions["arguments"] == ["big", "other[today]"]
    assert regions["rows"][2]["region"] == regions["arguments"]
    both = ask("count(big & other)", view)["estimate"]
    assert regions["rows"][2]["estimate"] == pytest.approx(both)


def test_no_groups_from_a_sample_is_not_silent(view):
    result = ask("count(big where key = 0) by odd", view)
    assert result["rows"] == []
    assert "no row" in result["warnings"][0]


def test_groups_that_the_union_sketch_cuts_from_exact_panes_are_not_silent():
    view = MemoryView(Sampling(k=8))
    for key in range(40):
        view.add(f"set{key % 5}", [key], group=key)
    every, cut = (ask(f"count(*) by group using {name}", view) for name in ("scs", "union"))
    assert (len(every["rows"]), every["warnings"]) == (40, [])
    assert len(cut["rows"]) == 8 and "no row" in cut["warnings"][0]
    none_left = ask(
        f"count(* where group = {min(set(range(40)) - groups(cut))}) by group using union", view
    )
    assert none_left["rows"] == [] and "no row" in none_left["warnings"][0]


def groups(result):
    return {row["group"] for row in result["rows"]}


def test_a_samples_probabilities_give_the_estimate(view):
    rows = ask("sample(small | big, 1000)", view)["rows"]
    assert all(row["attrs"] == {"odd": int(row["key"]) % 2} for row in rows)
    estimate = ask("count(small | big) using lcs", view)["estimate"]  # before calibration
    assert sum(1 / row["probability"] for row in rows) == pytest.approx(estimate)
    assert ask("sample(small | big, 5)", view)["rows"] == rows[:5]


def test_explain_names_the_pane_that_limits_precision(view):
    plan = ask("explain count(small & (big | other)) using scs", view)["plan"]
    least = min(["big", "other"], key=lambda name: view.sets[name][0].threshold)
    assert (plan["estimator"], plan["panes"], plan["entries"]) == ("scs", 3, 64 + 64 + 50)
    assert [pane["set"] for pane in plan["listed"]] == ["big", "other", "small"]
    assert plan["limiting"] == {
        "set": least,
        "time": "1970-01-01",
        "entries": 64,
        "threshold": view.sets[least][0].threshold.rank,
    }


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_can_be_asked_for(view, name):
    text, truth = ("jaccard(big, other)", 1500 / 3975)
    if "lcs" in name:
        text, truth = ("count(big | other)", 3975)
    totals = {"big": 2975, "other": 2500} if name == "ml_lcs" else None
    result = ask(f"{text} using {name}", view, confidence=SURE, totals=totals)
    assert result["estimator"] == name
    assert result["lower"] <= truth <= result["upper"]
    assert result == ask(f"{text} using {name}", view, confidence=SURE, totals=totals)


@pytest.mark.parametrize(
    "text",
    [
        "count(big & other) using lcs",
        "explain count(big - other) using lcs",
        "count(big) using mimic",
        "sum(odd, big) using ml",
        "overlap(big, other) using lcs",
        "overlap(big, other) using ml",
    ],
)
def test_an_estimator_that_does_not_apply_is_refused(view, text):
    with pytest.raises(QueryError, match="perkey") as caught:
        ask(text, view)
    assert (caught.value.code, caught.value.position) == ("not_applicable", text.rindex(" ") + 1)


def test_totals_reach_the_likelihood_by_the_way_sets_are_written(view):
    plain = ask("count(big & other) using ml", view)
    known = ask("count(big & other) using ml", view, totals={"big": 2975, "other": 2500})
    assert known["estimate"] != plain["estimate"]
    assert known["upper"] <= 2500
    for text, label in [
        ('"big"', "big"),
        ("big[1970]", "big[1970]"),
        ("(big | empty)", "big | empty"),
    ]:
        result = ask(f"count({text} & other) using ml", view, totals={label: 2975, "other": 2500})
        assert result["estimate"] == pytest.approx(known["estimate"])


@pytest.mark.parametrize(
    ("text", "totals", "complaint"),
    [
        ("count(big) using ml", {"bgi": 1}, "did you mean 'big'"),
        ("count(big) using ml", {"big": float("nan")}, "finite"),
        ("count(big)", {"big": 1}, "using ml"),
        ("count(big[1969] & big[1970]) using ml", {"big": 1}, "several sets"),
    ],
)
def test_totals_that_cannot_be_used_are_refused(view, text, totals, complaint):
    with pytest.raises(QueryError, match=complaint):
        ask(text, view, totals=totals)


def test_a_key_whose_other_sightings_were_not_kept_may_be_in_any_group():
    view = MemoryView(Sampling(sightings=0))
    view.add("a", ["x"], weight=2.0).add("a", ["x"], lane=1)
    result = ask("count(a) by lane", view)
    assert result["rows"] == [] and "no row" in result["warnings"][0]
