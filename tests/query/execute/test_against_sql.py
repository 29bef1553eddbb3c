"""Random queries against DuckDB on the raw events, at large and small k, and past the cap."""

import random
from collections import Counter, defaultdict

import pytest

from tests.query.execute.sql_oracle import AUTUMN, SPRING, MovingWorld, World
from vennd.errors import QueryError
from vennd.estimate import Folded
from vennd.query import answer
from vennd.sketch import Sampling

SURE = 1 - 1e-9
LATER = 2 * 10**9
NEW_FORMS = ("then", "repeated(", "sightings(", "total(", "travel(", "hour(")


def answers(text, by, view, confidence):
    """The rows of each day by their labels, and the warnings. Without `every`, the day is None."""
    result, days = answer(text, view, now=LATER, confidence=confidence), defaultdict(dict)
    for row in result.get("rows", [result]):
        rows = days[row["time"][:10] if "time" in row else None]
        label = row["group"] if by else len(rows) if "region" in row else None
        rows[tuple(label) if isinstance(label, list) else label] = row
    return days, result["warnings"]


def holds(row, truth):
    slack = 1e-9 * max(abs(truth), 1)
    above = row["lower"] is None or row["lower"] - slack <= truth
    return above and (row["upper"] is None or truth <= row["upper"] + slack)


def check(seed, queries, kind=World):
    chance, seen = random.Random(seed), Counter()
    world, ranks = (
        kind(chance, AUTUMN if seed % 4 < 2 else SPRING),
        chance.choice(["priority", "exponential"]),
    )
    views = {
        (k, cap): world.view(Sampling(k, ranks, seed, sightings=cap))
        for k, cap in [(4096, 32), (4096, 2), (4096, 0), (32, 32), (16, 2), (8, 0)]
    }
    for _ in range(queries):
        text, by, truths = world.questions()
        for (k, cap), view in views.items():
            takes_keys = not text.startswith(("sightings", "total", "travel"))
            if not cap and any(form in text for form in NEW_FORMS):
                try:
                    assert not answer(text, view, now=LATER).get("samples"), text
                except QueryError as error:
                    assert error.code == "not_kept", text
                continue
            for name in ("perkey", *(["scs"] if k == 32 and takes_keys else [])):
                days, warnings = answers(f"{text} using {name}", by, view, SURE)
                if any("grew" in warning for warning in warnings):
                    assert not cap, (text, name, k)
                    continue
                assert days.keys() <= truths.keys()
                for day, truth in truths.items():
                    compare(days[day], truth, warnings, seen, (text, name, day, k, cap))
    return seen


def compare(rows, truth, warnings, seen, place):
    *_, k, cap = place
    if not any("no row" in warning for warning in warnings):
        assert truth.keys() <= rows.keys(), place
    for label, row in rows.items():
        expected = truth.get(label)
        seen[k, cap, row["exact"]] += 1
        if row["exact"]:
            assert row["estimate"] == pytest.approx(expected), (*place, label)
        elif (k, cap) == (4096, 32):
            assert row["estimate"] is expected is None, (*place, label)
        elif k == 4096 and expected is not None:
            assert holds(row, expected), (*place, label, expected, row)
            assert any("sketch.sightings" in text for text in row["warnings"]), place
        elif expected is not None:
            seen["held", holds(row, expected)] += 1


@pytest.mark.parametrize(
    ("seed", "queries", "kind"),
    [(0, 60, World), (3, 60, World), (0, 20, MovingWorld), (3, 20, MovingWorld)],
)
def test_exact_answers_are_right_and_the_cap_never_hides_the_truth(
    seed, queries, kind, monkeypatch
):
    if seed % 2:
        monkeypatch.setattr(Folded, "BATCH", 20)
    seen = check(seed, queries, kind)
    for case in [
        (4096, 32, True),
        (4096, 2, True),
        (4096, 2, False),
        (32, 32, True),
        (8, 0, False),
    ]:
        assert seen[case], f"no answer was like {case}"


@pytest.mark.soak
@pytest.mark.parametrize("seed", range(4, 12))
@pytest.mark.parametrize(("queries", "kind"), [(150, World), (50, MovingWorld)])
def test_many_more_queries(seed, queries, kind, monkeypatch):
    if seed % 2:
        monkeypatch.setattr(Folded, "BATCH", 20)
    check(seed, queries, kind)
