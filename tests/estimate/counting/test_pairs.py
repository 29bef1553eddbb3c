"""A table of intersections gives what the general path gives for each pair alone."""

import random
from dataclasses import astuple

import pytest

from tests.support.reference import entries_of
from vennd.estimate import Count, Estimator, Intersection, Leaf, Needs, Union
from vennd.estimate.counting import pairs
from vennd.sketch import Sampling, merge


def leaf(sampling, draw, weights):
    keys = draw.sample(range(draw.choice([400, 3000])), draw.choice([1, 5, 40, 150, 400]))
    sightings = [(key, draw.choice(weights), {}) for key in keys]
    return Leaf(merge(sampling, [], entries_of(sampling, sightings)))


@pytest.mark.parametrize("weights", [[1.0], [0.5, 1.0, 3.0, 40.0]], ids=["equal", "unequal"])
@pytest.mark.parametrize(
    "settings",
    [{}, {"ranks": "exponential"}, {"registers": False}, {"threshold": 0.3}, {"k": 2}],
    ids=str,
)
def test_each_answer_is_that_of_its_pair_alone(settings, weights, monkeypatch):
    monkeypatch.setattr(pairs, "_BLOCK_PAIRS", 30)
    sampling, draw = Sampling(**{"k": 64} | settings), random.Random(1)

    def side():
        # The general path also calibrates by each pane of a union of two to seven.
        sizes = [0, 1, 1, 1, 1, 1, 1, 8, 9]
        return [Union([leaf(sampling, draw, weights) for _ in range(size)]) for size in sizes]

    lefts, rights, estimator = side(), side(), Estimator(sampling, needs=Needs())
    found = list(pairs.intersections(lefts, rights, estimator.evaluation([], False), 0.95))
    wanted = [estimator.answer(Count(Intersection([a, b]))) for a in lefts for b in rights]
    for ours, theirs in zip(found, wanted, strict=True):
        assert astuple(ours)[:3] == pytest.approx(astuple(theirs)[:3], rel=1e-6)
        assert astuple(ours)[3:] == astuple(theirs)[3:]
    assert {answer.exact for answer in found} == {True, False}
    if sampling.k == 64:
        assert any(answer.calibrated for answer in found) == sampling.registers
