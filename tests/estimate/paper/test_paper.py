"""The worked example of Cohen and Kaplan: Figures 1 to 3.

Figure 1 contradicts itself. Figure 2 follows from it once i2 has rank 0.26 and i1 is not in A2.
"""

import numpy as np
import pytest

from tests.estimate.placed import chances, leaves
from vennd.estimate import AtLeast, Estimator, Intersection, Jaccard, Union, Weight, Where
from vennd.sketch import Sampling

SAMPLING = Sampling(k=3, key_type="integer")
WEIGHTS = np.array([1, 1, 2, 1, 3, 1, 1, 1, 1, 1, 1])  # there is no key 0
RANKS = np.array([0, 0.487, 0.26, 0.3, 0.208, 0.765, 0.599, 0.131, 0.886, 0.73, 0.341])
SETS = [{1, 3, 5, 7, 9}, {2, 5, 6, 9, 10}, {3, 4, 5, 6, 7}, {2, 4, 6, 8, 10}]
A = leaves(SAMPLING, SETS, RANKS * WEIGHTS, WEIGHTS)


def test_figure_1():
    sampled = [set(leaf.sketch.weighted_sample().entries.keys.tolist()) for leaf in A]
    assert sampled == [{7, 3, 1}, {2, 10, 6}, {7, 4, 3}, {4, 2, 10}]
    assert [leaf.sketch.threshold.rank for leaf in A] == pytest.approx([0.73, 0.73, 0.599, 0.599])


@pytest.mark.parametrize(
    ("sets", "estimator", "printed"),
    [
        (2, "union", [0, 2.93, 2.93, 0, 0, 0, 2.93, 0, 0, 0]),
        (2, "scs", [1.37, 2, 1.37, 0, 0, 1.37, 1.37, 0, 0, 1.37]),
        (2, "lcs", [1.37, 2, 1.37, 0, 0, 1.37, 1.37, 0, 0, 1.37]),
        (4, "union", [0, 3.33, 0, 3.33, 0, 0, 3.33, 0, 0, 0]),
        (4, "scs", [1.67, 2, 1.67, 3, 0, 0, 1.67, 0, 0, 1.67]),
        (4, "lcs", [1.37, 2, 1.37, 3, 0, 1.37, 1.37, 0, 0, 1.37]),
        (4, "perkey", [1.37, 2, 1.37, 3, 0, 1.37, 1.37, 0, 0, 1.37]),
    ],
)
def test_figure_2(sets, estimator, printed):
    found = chances(SAMPLING, Union(A[:sets]), estimator)
    adjusted = [WEIGHTS[key] / found.get(key, np.inf) for key in range(1, 11)]
    assert np.round(adjusted, 2).tolist() == printed
    total = Estimator(SAMPLING, estimator).answer(Weight(Union(A[:sets])))
    assert total.estimate == pytest.approx(sum(adjusted))


def middle(of):
    return Where(of, lambda entries: (entries.keys >= 4) & (entries.keys < 8), keys=True)


@pytest.mark.parametrize(
    ("predicate", "expected"),
    [
        (middle(Union(A[:2])), {"union": 2.93, "scs": 2.74, "lcs": 2.74}),
        # The paper prints 1.37 for the SCS, but i5 is in no sketch.
        (middle(Intersection(A[:2])), {"union": 0, "scs": 0}),
        # The paper prints 11.68, which takes i1 to be in A2.
        (AtLeast(2, A), {"union": 10, "scs": 11.68 - 1.67}),
        (
            Where(Union(A), lambda entries: entries.keys % 2 == 1, keys=True),
            {"union": 3.33, "scs": 5, "lcs": 4.1},
        ),
    ],
    ids=["P1", "P2", "P3", "P4"],
)
def test_figure_3(predicate, expected):
    found = {n: Estimator(SAMPLING, n).answer(Weight(predicate)).estimate for n in expected}
    assert found == pytest.approx(expected, abs=0.011)


@pytest.mark.parametrize(
    ("estimator", "keys"), [("union", 3), ("scs", 5), ("perkey", 5), ("mimic", 5)]
)
def test_lemma_7_4_gives_each_key_an_equal_share(estimator, keys):
    sampling = Sampling(k=3, key_type="integer")
    fractions = [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]
    a, b = leaves(sampling, [{1, 2, 4, 6}, {1, 3, 5, 7}], fractions, np.ones(8))
    answer = Estimator(sampling, estimator).answer(Jaccard(a, b))
    assert (answer.estimate, answer.samples) == (pytest.approx(1 / keys), keys)


@pytest.mark.parametrize("ranks", ["priority", "exponential"])
def test_poisson_samples_with_a_threshold_each(ranks):
    """Section 6: the SCS-like weight takes the least threshold, the LCS-like the greatest."""
    fractions, weights = [0.05, 0.15, 0.25, 0.9, 0.06], [1, 1, 2, 1, 1]
    (a,), (b,) = (
        leaves(Sampling(ranks=ranks, key_type="integer", threshold=t), [keys], fractions, weights)
        for t, keys in [(0.1, {0, 1, 3, 4}), (0.3, {0, 1, 2, 3})]
    )
    sampling, union = a.sketch.sampling, Union([a, b])

    def f(x):
        return x if ranks == "priority" else 1 - np.exp(-x)

    assert chances(sampling, union, "scs") == pytest.approx({0: f(0.1), 4: f(0.1)})
    expected = {0: f(0.3), 1: f(0.3), 2: f(0.6), 4: f(0.1)}
    assert chances(sampling, union, "lcs") == pytest.approx(expected)
