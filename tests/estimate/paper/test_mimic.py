"""Unbiased selectivity: section 7."""

import math
from itertools import product

import numpy as np
import pytest

from tests.evaluation.worlds import World, pareto
from vennd import QueryError
from vennd.estimate import Jaccard, Share
from vennd.estimate.paper.mimic import expected_shares

MIMICS = ("mimic_wsr", "mimic_wsrd", "mimic_wsrc")


def test_mimicking_removes_the_bias_of_a_ratio_and_orders_variances_as_lemma_7_3():
    """As in section 7.1, one heavy key is in both sets, and k is 2."""
    sets = {"a": np.r_[0, 1:8], "b": np.r_[0, 8:15]}
    world = World(sets, k=2, ranks="exponential", weights=np.r_[20.0, np.ones(14)])
    errors = {name: [] for name in (*MIMICS, "union")}
    for seed in range(1000):
        draw = world.draw(seed)
        for name, found in errors.items():
            found.append(draw.answer(lambda d: Jaccard(d["a"], d["b"]), name).estimate - 20 / 34)
    bias = {name: np.mean(e) / np.std(e) * math.sqrt(len(e)) for name, e in errors.items()}
    assert abs(bias.pop("union")) > 3, "this test could not have seen a bias"
    assert max(map(abs, bias.values())) < 3
    wsr, wsrd, wsrc = (np.var(errors[name]) for name in MIMICS)
    assert wsrc < wsrd < wsr


@pytest.mark.parametrize("draws", [4, 5, 9, 20])
@pytest.mark.parametrize("weights", [(1, 2, 3, 4), (1000, 1, 1, 0.01)])
def test_expected_shares_are_the_sums_of_section_7_2(weights, draws):
    inside, total, expected = np.array([True, False, True, False]), 0, 0
    for first in product(range(1, draws), repeat=3):
        if (counts := (*first, draws - sum(first)))[-1] > 0:
            odds = math.prod(w**c / math.factorial(c) for w, c in zip(weights, counts, strict=True))
            total += odds
            expected += odds * (counts[0] + counts[2]) / draws
    (found,) = expected_shares(np.array(weights, float), inside, np.array([float(draws)]))
    assert found == pytest.approx(expected / total)


@pytest.mark.parametrize("name", MIMICS)
@pytest.mark.parametrize("heaviest", [1, 1e4, 1e30])
def test_a_query_repeats_its_answer_and_it_is_near_the_truth(name, heaviest):
    weights = pareto(3000)
    weights[[1500, 2500]] *= heaviest
    world = World({"a": np.arange(2000), "b": np.arange(1000, 3000)}, 256, "exponential", weights)

    def ask(draw):
        return Share(draw["a"], draw["b"])

    answer = world.draw(3).answer(ask, name)
    assert answer == world.draw(3).answer(ask, name)
    assert answer.estimate == pytest.approx(world.truth(ask), abs=0.1)
    assert answer.lower <= answer.estimate <= answer.upper


def test_unequal_weights_need_exponential_ranks():
    draw = World({"a": np.arange(200), "b": np.arange(100, 300)}, weights=pareto(300)).draw(0)
    with pytest.raises(QueryError, match="exponential"):
        draw.answer(lambda d: Jaccard(d["a"], d["b"]), "mimic")
