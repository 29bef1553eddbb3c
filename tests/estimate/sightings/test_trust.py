"""Bias and coverage of the measures and expressions that read each sighting, at small k."""

from functools import cache

import numpy as np
import pytest

from tests.evaluation.coverage import LEAST_COVERAGE
from tests.evaluation.worlds import holds
from vennd.estimate import (
    OWN_WEIGHT,
    Count,
    Difference,
    During,
    Estimator,
    Leaf,
    Needs,
    Repeated,
    Sightings,
    Then,
    Total,
    Travel,
    Union,
)
from vennd.sketch import Attribute, Entries, Sampling, hash_keys, merge

HOUR = 3_600_000
NEEDS = Needs(attrs={"bytes"}, times=True, each_sighting=True)


@cache
def traffic(kind):
    """Three sets' keys, times, weights and bytes. Half of those seen at a go on to b."""
    draw, sets = np.random.default_rng(1), {}
    mean = 8 if kind == "capped" else 2
    for name, first, size in (("a", 0, 600), ("b", 400, 400), ("c", 300, 150)):
        keys = np.repeat(np.arange(first, first + size), draw.geometric(1 / mean, size))
        sets[name] = keys, draw.integers(1, 22 * HOUR, len(keys))
    keys, times = (column[::2] for column in sets["a"])
    later = times + np.minimum(draw.lognormal(14, 0.5, len(keys)), 2 * HOUR).astype(int)
    sets["b"] = np.r_[sets["b"][0], keys], np.r_[sets["b"][1], later]
    tables = {}
    for name, (keys, times) in sets.items():
        sizes = draw.lognormal(5, 0.7, len(keys)).round()
        if kind in ("skewed", "hidden"):
            sizes[keys % 200 == 0] *= 300
        weights = np.ones(len(keys)) if kind == "hidden" else sizes
        tables[name] = keys, weights, Attribute.of(sizes.tolist()), times.astype(np.uint32)
    return tables


def answers(kind, questions, seed, k=64):
    cap = 4 if kind == "capped" and k == 64 else 1000
    sampling, panes = Sampling(k, seed=seed, key_type="integer", sightings=cap), {}
    for name, (keys, weights, sizes, times) in traffic(kind).items():
        entries = Entries(hash_keys(keys, seed), weights, None, {"bytes": sizes}, times)
        panes[name] = Leaf(merge(sampling, [], entries))
    estimator = Estimator(sampling, needs=NEEDS)
    return [estimator.answer(QUESTIONS[question](**panes)) for question in questions]


QUESTIONS = {
    "a window": lambda a, b, c: Count(During(Union([a, c]), 7 * HOUR, 13 * HOUR)),
    "then": lambda a, b, c: Count(Then(Union([a, c]), b, HOUR)),
    "repeated": lambda a, b, c: Count(Repeated(3, Union([a, c]))),
    "sightings": lambda a, b, c: Sightings(Union([a, b, c])),
    "sightings in a window": lambda a, b, c: Sightings(During(a, 7 * HOUR, 13 * HOUR)),
    "total": lambda a, b, c: Total("bytes", Difference(a, c)),
    "total of one set": lambda a, b, c: Total("bytes", a),
    "total weight": lambda a, b, c: Total(OWN_WEIGHT, Union([a, b])),
    "travel": lambda a, b, c: Travel(Then(a, b, 2 * HOUR)),
    "slow travel": lambda a, b, c: Travel(Then(a, b, 2 * HOUR), 0.9),
}
TOTALS = ["sightings", "sightings in a window", "total", "total of one set", "total weight"]


def findings(kind, questions, seeds):
    """For each question: its bias in standard errors, its coverage, and all its answers."""
    truths = answers(kind, questions, 0, k=4096)
    assert all(truth.exact for truth in truths)
    runs = zip(*(answers(kind, questions, seed) for seed in range(seeds)), strict=True)
    for question, truth, found in zip(questions, truths, runs, strict=True):
        errors = np.array([answer.estimate for answer in found], float) - truth.estimate
        bias = np.nanmean(errors) / np.nanstd(errors) * np.sqrt(seeds)
        yield question, bias, np.mean([holds(answer, truth.estimate) for answer in found]), found


@pytest.mark.parametrize("seeds", [100, pytest.param(1000, marks=pytest.mark.soak)])
@pytest.mark.parametrize("kind", ["even", "capped"])
def test_counts_and_totals_have_no_bias_and_every_interval_holds(kind, seeds):
    noise = 0 if seeds == 1000 else 2 * np.sqrt(0.95 * 0.05 / seeds)
    for question, bias, coverage, _ in findings(kind, list(QUESTIONS), seeds):
        print(f"{kind}, {question}: bias {bias:+.1f} standard errors, coverage {coverage:.1%}")
        assert coverage >= LEAST_COVERAGE - noise, question
        if question in TOTALS or (kind == "even" and "travel" not in question):
            assert abs(bias) < 3.3, question


@pytest.mark.parametrize("seeds", [50, pytest.param(1000, marks=pytest.mark.soak)])
def test_a_total_that_a_few_huge_keys_defeat_warns(seeds):
    """If the bytes are also the weights, the weighted sample holds those keys. Else they hide."""
    for kind, least, most in (("even", 0, 0.05), ("skewed", 0.95, 1), ("hidden", 0.1, 0.5)):
        ((_, _, coverage, found),) = findings(kind, ["total of one set"], seeds)
        warned = np.mean([any("far more" in text for text in a.warnings) for a in found])
        print(f"{kind}: coverage {coverage:.1%}, warned {warned:.1%}")
        assert least <= warned <= most
