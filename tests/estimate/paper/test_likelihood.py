"""Each likelihood estimator against a numerical maximum of the density in section 8."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from tests.evaluation.worlds import World, pareto
from vennd import QueryError
from vennd.estimate import (
    Count,
    Difference,
    Estimator,
    Hamming,
    Intersection,
    Jaccard,
    Share,
    Union,
    Weight,
    Where,
    WithTotal,
)

SETS = {"a": np.arange(600), "b": np.arange(300, 1200), "c": np.arange(0, 1500, 4)}
EQUAL = World(SETS, k=24)
WEIGHTED = replace(EQUAL, ranks="exponential", weights=pareto(1500, 2))


@pytest.fixture(params=[(world, seed) for world in (EQUAL, WEIGHTED) for seed in range(3)])
def draw(request):
    world, seed = request.param
    return world.draw(seed)


def arrivals(draw, name):
    """{hash: (exponential rank, weight)} of a set's sampled keys."""
    entries = draw[name].sketch.entries
    times = -np.log1p(-(entries.hashes / 2**63)) / entries.weights
    return dict(zip(entries.hashes.tolist(), zip(times, entries.weights, strict=True), strict=True))


def end_of(draw, *names):
    rank = min(draw[name].sketch.threshold.rank for name in names)
    return rank if draw.sampling.ranks == "exponential" else -np.log1p(-rank)


class Density:
    """Of these arrivals, and then no other before `end`, as a function of the total weight."""

    def __init__(self, arrivals, end):
        self.arrivals, self.end = sorted(a for a in arrivals if a[0] < end * (1 - 1e-12)), end
        self.seen = sum(weight for _, weight in self.arrivals)

    def __call__(self, total):
        log = before = 0
        for time, weight in self.arrivals:
            log += np.log(total) - total * (time - before)
            total, before = total - weight, time
        return log - total * (self.end - before)


def peak(log_density, low, high):
    options = {"bounds": (low, high), "method": "bounded", "options": {"xatol": 1e-7}}
    return pytest.approx(
        minimize_scalar(lambda x: -log_density(x), **options).x, rel=1e-5, abs=1e-4
    )


def estimate(draw, measure, name="ml"):
    answer = Estimator(draw.sampling, name).answer(measure)
    assert answer.lower <= answer.estimate <= answer.upper
    return answer.estimate


def test_lemma_8_2_the_union(draw):
    keys = arrivals(draw, "a") | arrivals(draw, "b") | arrivals(draw, "c")
    density = Density(keys.values(), end_of(draw, *SETS))
    best = peak(lambda x: density(x) + np.log(x - density.seen), density.seen, 1e4)
    assert estimate(draw, Weight(Union(draw.values()))) == best


def test_lemma_8_3_a_subpopulation(draw):
    a, b = arrivals(draw, "a"), arrivals(draw, "b")
    density = Density([b[key] for key in b.keys() - a.keys()], end_of(draw, "a", "b"))
    best = peak(density, density.seen, 1e4)
    assert estimate(draw, Weight(Difference(draw["b"], draw["a"]))) == best


def test_lemma_8_4_two_sets_of_known_weight(draw):
    a, b, end = arrivals(draw, "a"), arrivals(draw, "b"), end_of(draw, "a", "b")
    both = Density([a[key] for key in a.keys() & b.keys()], end)
    one = Density([(a | b)[key] for key in a.keys() ^ b.keys()], end)
    wa, wb, pair = draw.world.total("a"), draw.world.total("b"), [draw.known("a"), draw.known("b")]
    most = wa - Density([a[key] for key in a.keys() - b.keys()], end).seen
    x = estimate(draw, Weight(Intersection(pair)))
    assert x == peak(lambda x: both(x) + one(wa + wb - 2 * x), both.seen, most)
    assert estimate(draw, Weight(Union(pair))) == pytest.approx(wa + wb - x)
    assert estimate(draw, Weight(Difference(*pair))) == pytest.approx(wa - x)
    assert estimate(draw, Jaccard(*pair)) == pytest.approx(x / (wa + wb - x))
    assert estimate(draw, Hamming(*pair)) == pytest.approx(wa + wb - 2 * x)
    assert estimate(draw, Share(*pair)) == pytest.approx(x / wb)


def lcs_union(draw, names, wanted=lambda key: True):
    """Adds the likeliest weight of each set's wanted keys outside the sets of greater threshold."""
    names, union = sorted(names, key=lambda name: end_of(draw, name)), 0
    for index, name in enumerate(names):
        keys, total, end = arrivals(draw, name), draw.world.total(name), end_of(draw, name)
        later = {key for other in names[index + 1 :] for key in arrivals(draw, other)}
        chosen = set(filter(wanted, keys.keys() - later))
        own = Density([keys[key] for key in chosen], end)
        rest = Density([keys[key] for key in keys.keys() - chosen], end)
        best = peak(lambda x, o=own, r=rest, t=total: o(x) + r(t - x), own.seen, total - rest.seen)
        union += best.expected
    return union


def test_the_lcs_union_of_sets_of_known_weight(draw):
    union = Union(map(draw.known, SETS))
    assert estimate(draw, Weight(union)) == pytest.approx(lcs_union(draw, SETS), rel=1e-5)
    odd = Where(union, lambda entries: entries.hashes % 2 == 1)
    expected = lcs_union(draw, SETS, lambda key: key % 2)
    assert estimate(draw, Weight(odd)) == pytest.approx(expected, rel=1e-5)


def test_the_lcs_intersection_is_by_inclusion_and_exclusion(draw):
    expected = draw.world.total("a") + draw.world.total("b") - lcs_union(draw, "ab")
    both = Weight(Intersection([draw.known("a"), draw.known("b")]))
    assert estimate(draw, both, "ml_lcs") == pytest.approx(expected, rel=1e-4)


def test_an_exact_pane_gives_its_own_total():
    draw = World({"small": np.arange(60), "large": np.arange(30, 200)}).draw(1)
    told = estimate(draw, Count(Intersection([draw.known("small"), draw.known("large")])))
    assert estimate(draw, Count(Intersection([draw["small"], draw.known("large")]))) == told
    assert estimate(draw, Count(Intersection([draw["small"], draw["large"]]))) <= 60


@pytest.mark.parametrize("total", [0, 10, 60_000])
def test_a_total_that_the_sample_rules_out_is_refused(total):
    draw = EQUAL.draw(0)
    with pytest.raises(QueryError, match="its sample shows about"):
        estimate(draw, Jaccard(WithTotal(draw["a"], total), draw.known("b")))


@pytest.mark.parametrize(
    ("world", "name", "measure", "reason"),
    [
        (replace(WEIGHTED, ranks="priority"), "ml", Weight, "needs ranks = 'exponential'"),
        (WEIGHTED, "ml", Count, "counts only keys of equal weight"),
        (EQUAL, "ml_lcs", Count, "needs the total weight"),
    ],
)
def test_a_likelihood_that_does_not_hold_is_refused(world, name, measure, reason):
    draw = world.draw(0)
    with pytest.raises(QueryError, match=reason):
        estimate(draw, measure(Union(draw.values())), name)
