"""Error and bias where weights and attributes vary. `make evaluate` runs more seeds and cases."""

from dataclasses import replace

import numpy as np
import pytest

from tests.evaluation import coverage, journeys
from tests.evaluation.coverage import MOST_COST_OF_WEIGHTS, measure
from tests.evaluation.worlds import FORMAT_1, World, worse_beyond_noise

COUNT, WEIGHT = "count of a union", "weight of a union"


def assert_covered(found):
    """To within three standard errors of 95%, since these tests have few seeds."""
    assert found.coverage > 0.95 - 3 * (0.95 * 0.05 / len(found.errors)) ** 0.5


@pytest.fixture(scope="module")
def error_with_equal_weights():
    return measure(coverage.UNSKEWED, [(COUNT, "perkey")], 150)[COUNT, "perkey"].error


@pytest.mark.parametrize("weights", coverage.SKEWED)
def test_skewed_weights_cost_neither_counts_nor_weights(weights, error_with_equal_weights):
    cases = [(COUNT, "perkey"), (WEIGHT, "perkey"), (WEIGHT, FORMAT_1)]
    count, weight, old_weight = measure(coverage.SKEWED[weights], cases, 150).values()
    assert count.error < MOST_COST_OF_WEIGHTS * error_with_equal_weights
    assert_covered(count)
    assert not worse_beyond_noise(weight.errors, old_weight.errors)


@pytest.mark.parametrize("weights", coverage.UNLIKE)
def test_a_difference_has_no_bias_when_weights_differ_between_sets(weights):
    cases = [("count of a difference", name) for name in ("perkey", FORMAT_1)]
    cases.append(("weight of a difference", "perkey"))
    count, old_count, weight = measure(coverage.UNLIKE[weights], cases, 200).values()
    assert not count.is_biased
    assert_covered(count)
    assert count.warned == 0
    assert weight.warned == 1
    assert count.error < old_count.error


def test_a_bias_would_be_noticed():
    case = ("count of a difference", FORMAT_1)
    assert measure(coverage.UNLIKE["Unrelated weights"], [case], 200)[case].is_biased


def test_conditions_and_groups_have_no_bias_when_sightings_vary():
    for question, found in journeys.measure(journeys.VARIED, 150).items():
        assert not found.is_biased, question
        assert_covered(found)


def test_past_the_cap_a_count_falls_short_but_warns_and_covers_the_truth():
    findings = journeys.measure(replace(journeys.CAPPED, busy=0.5, cap=2), 60)
    for found in findings.values():
        assert_covered(found)
    found = findings["A where gate = 2"]
    assert found.is_biased
    assert found.bias < 0
    assert found.warned == 1


def test_a_small_difference_of_nearly_equal_sets_has_no_bias():
    world, case = World({"a": np.arange(4000), "b": np.arange(120, 4120)}, k=256), "jaccard"
    found, old = measure(world, [(case, "perkey"), (case, FORMAT_1)], 600).values()
    assert not found.is_biased
    assert found.error < old.error / 2


def test_a_small_set_is_calibrated_at_the_threshold_of_the_large_one_that_it_meets():
    world = World({"a": np.arange(1500), "b": np.arange(500, 8000)}, k=256)
    cases = [("count of a difference", name) for name in ("perkey", FORMAT_1)]
    found, old = measure(world, cases, 150).values()
    assert found.error < old.error / 1.7
    assert_covered(found)
