"""Coverage and width, each over 1,000 seeds. `make evaluate` measures many more cases."""

from dataclasses import replace

import numpy as np
import pytest

from tests.evaluation import coverage
from tests.evaluation.coverage import LEAST_COVERAGE, MOST_WIDTH, measure
from tests.evaluation.worlds import FORMAT_1, World

OPERATORS = [
    *("count of a union", "count of an intersection"),
    *("count of a difference", "count of at least 2 of 3"),
]


def findings(world, questions, **options):
    found = measure(world, [(question, "perkey") for question in questions], **options)
    return {question: finding for (question, _), finding in found.items()}


def bare(world):
    """Without attributes, which take most of the time of a draw."""
    return replace(world, attrs={})


def assert_covered(found):
    assert {case: f.coverage for case, f in found.items() if f.coverage < LEAST_COVERAGE} == {}


def test_few_keys_of_equal_weight():
    sums = ["sum of skewed values", "sum of a flag that 1% have", "avg of skewed values"]
    rare = ["count of a value that 1% have", "avg of a value that 1% have"]
    assert_covered(findings(coverage.EQUAL, [*OPERATORS, "jaccard", *sums, *rare]))


def test_pareto_weights():
    counts = ["count of a union", "count of a difference", "count by a value that 1% have"]
    weights = ["weight of a union", "weight of an intersection", "share", "sum", "avg"]
    assert_covered(findings(coverage.PARETO, counts + weights))


def test_pareto_weights_under_exponential_ranks():
    cases = [("count of an intersection", "perkey"), ("weight of a union", "perkey")]
    cases += [("weight of an intersection, totals known", "ml")]
    assert_covered(measure(bare(coverage.EXPONENTIAL), cases))


def test_counts_in_format_1_allow_for_keys_lighter_than_any_seen():
    assert_covered(measure(coverage.SKEWED["lognormal, sigma 2"], [("count of a union", FORMAT_1)]))


def test_sets_just_above_k():
    assert_covered(findings(coverage.JUST_FULL, OPERATORS[:2]))


def test_a_fixed_threshold():
    assert_covered(
        findings(bare(coverage.POISSON), ["count of a Venn region", "weight of a union"])
    )


def test_an_intersection_with_no_sampled_key():
    found = findings(coverage.NEARLY_DISJOINT, ["count of an intersection", "jaccard"])
    assert found["count of an intersection"].samples < 0.5
    assert_covered(found)


def test_a_tiny_set_against_a_huge_one():
    assert_covered(findings(coverage.TINY_AND_HUGE, [*OPERATORS[:3], "share"]))


@pytest.mark.parametrize(
    ("question", "shared", "estimators"),
    [("share", 30, ["scs", "union"]), ("jaccard", 60, ["perkey", "scs"])],
)
def test_a_ratio_of_an_exact_set_and_a_sampled_one(question, shared, estimators):
    world = World({"a": np.arange(60), "b": np.arange(60 - shared, 20_000)})
    assert_covered(measure(world, [(question, name) for name in estimators], seeds=400))


def test_with_100_keys_an_interval_is_hardly_wider_than_it_must_be():
    found = findings(coverage.WIDE, [*OPERATORS, "jaccard", "sum", "avg of signed values"])
    assert_covered(found)
    assert min(finding.samples for finding in found.values()) >= 100
    assert {case: f.width for case, f in found.items() if f.width > MOST_WIDTH} == {}


@pytest.mark.parametrize("confidence", [0.5, 0.99])
def test_other_confidences(confidence):
    (found,) = findings(
        bare(coverage.WIDE), ["count of an intersection"], confidence=confidence
    ).values()
    noise = (confidence * (1 - confidence) / 1000) ** 0.5
    assert found.coverage > confidence - 3 * noise
    assert found.width < MOST_WIDTH
