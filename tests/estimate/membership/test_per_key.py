"""Random nested expressions, key by key.

With the other keys' ranks fixed, a key's adjusted weight changes only where its rank passes one
of theirs. Its mean and variance are therefore finite sums, and are checked with no tolerance for
noise. What holds for every choice of the others' ranks holds overall.
"""

import math
import random
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from tests.estimate.placed import chances, leaves, weighted_samples
from tests.support.reference import entries_of
from vennd import estimate
from vennd.estimate import AtLeast, Count, Difference, Estimator, Leaf, Weight, Where
from vennd.estimate.answer import UNPROVED
from vennd.estimate.membership import evidence
from vennd.sketch import Sampling, merge

SETS = 5


def random_tree(rng, depth):
    """A set's number, ("where", divisor, tree), ("minus", tree, tree) or (m, tree, ...)."""
    if not depth:
        return rng.randrange(SETS)
    parts = [random_tree(rng, rng.randrange(depth)) for _ in range(rng.choice([2, 2, 3, 6]))]
    kind = rng.choice(["where", "minus", "minus", 1, 1, len(parts), rng.randint(1, len(parts))])
    if kind == "where":
        return kind, rng.choice([2, 3]), random_tree(rng, depth - 1)
    return (kind, *parts[:2]) if kind == "minus" else (kind, *parts)


def built(tree, panes):
    match tree:
        case int():
            return panes[tree]
        case ("where", divisor, part):
            return Where(built(part, panes), lambda e: e.keys % divisor != 0, keys=True)
        case ("minus", left, right):
            return Difference(built(left, panes), built(right, panes))
    return AtLeast(tree[0], [built(part, panes) for part in tree[1:]])


def members(tree, sets):
    match tree:
        case int():
            return sets[tree]
        case ("where", divisor, part):
            return {key for key in members(part, sets) if key % divisor}
        case ("minus", left, right):
            return members(left, sets) - members(right, sets)
    counts = Counter(key for part in tree[1:] for key in members(part, sets))
    return {key for key, count in counts.items() if count >= tree[0]}


def yes_and_no(tree, panes, key, u, weight):
    """The table of docs/estimators.md, for one key."""
    if isinstance(tree, int):
        sketch = panes[tree].sketch
        f = float(sketch.sampling.chance(weight, sketch.threshold.rank))
        if len(sketch) and key in sketch.entries.keys:
            return f, 0
        return 0, f * (u < f * (1 - 1e-12))
    if tree[0] == "where":
        yes, no = yes_and_no(tree[2], panes, key, u, weight)
        return (yes, no) if key % tree[1] else (0, max(yes, no))
    yes, no = zip(*(yes_and_no(part, panes, key, u, weight) for part in tree[1:]), strict=True)
    if tree[0] == "minus":
        return min(yes[0], no[1]), max(no[0], yes[1])
    return sorted(yes)[-tree[0]], sorted(no)[tree[0] - 1]


def random_case(seed, keys):
    rng = random.Random(seed)
    densities = [rng.choice([0.2, 0.5, 0.9]) for _ in range(SETS)]
    sets = [{key for key in range(keys) if rng.random() < density} for density in densities]
    weights = [rng.choice([0.5, 1, 1, 4]) if seed % 3 else 1 for _ in range(keys)]
    return sets, [rng.random() for _ in range(keys)], weights, rng


@pytest.mark.parametrize("threshold", [None, 0.4], ids=["bottom-k", "poisson"])
@pytest.mark.parametrize("ranks", ["priority", "exponential"])
def test_no_bias_and_variance_ordered_per_key_then_scs_then_union(ranks, threshold):
    sampling, strictly = Sampling(3, ranks, key_type="integer", threshold=threshold), Counter()
    for seed in range(4):
        sets, fractions, weights, rng = random_case(seed + 10 * len(ranks) + 5 * bool(threshold), 8)
        trees = [random_tree(rng, 3) for _ in range(4)]
        for key in range(len(weights)):
            means, squares = _moments(sampling, trees, sets, fractions, weights, key)
            for tree, mean, (own, scs, union) in zip(trees, means, squares, strict=True):
                assert mean == pytest.approx(int(key in members(tree, sets))), (seed, tree, key)
                assert own <= scs + 1e-9 and scs <= union + 1e-9, (seed, tree, key)
                strictly.update(perkey=int(own < scs - 1e-3), scs=int(scs < union - 1e-3))
    assert strictly["perkey"] and strictly["scs"]


def _moments(sampling, trees, sets, fractions, weights, key):
    """For each tree and estimator, the mean and mean square of what the key adds to a count."""
    ranks = sampling.rank((np.array(fractions) * 2.0**63).astype(np.uint64), weights)
    steps = sampling.chance(weights[key], [*np.delete(ranks, key), sampling.threshold or math.inf])
    means, squares = np.zeros((2, len(trees), 3))
    for low, high in pairwise(sorted({0, 1, *steps.tolist()})):
        # Not halfway, which is the hash of a key of half the weight.
        moved = [*fractions[:key], low + 0.382 * (high - low), *fractions[key + 1 :]]
        panes = weighted_samples(leaves(sampling, sets, moved, weights))
        for row, tree in enumerate(trees):
            expression = built(tree, panes)
            for column, estimator in enumerate(("perkey", "scs", "union")):
                added = 1 / chances(sampling, expression, estimator).get(key, math.inf)
                means[row, column] += (high - low) * added
                squares[row, column] += (high - low) * added**2
    return means, squares


@pytest.mark.parametrize("batch", [2**21, 8], ids=["at once", "in batches"])
@pytest.mark.parametrize("ranks", ["priority", "exponential"])
def test_probabilities_and_answers_follow_the_plain_table(ranks, batch, monkeypatch):
    monkeypatch.setattr(evidence, "_BATCH_ENTRIES", batch)
    sampling = Sampling(8, ranks, key_type="integer")
    for seed in range(60):
        sets, fractions, weights, rng = random_case(seed + batch, 30)
        tree, panes = (
            random_tree(rng, 3),
            weighted_samples(leaves(sampling, sets, fractions, weights)),
        )
        table = {k: yes_and_no(tree, panes, k, fractions[k], weights[k])[0] for k in range(30)}
        expected = {key: yes for key, yes in table.items() if yes}
        expression, truth = built(tree, panes), members(tree, sets)
        assert chances(sampling, expression) == pytest.approx(expected), tree
        for measure, values in [(Count, [1] * 30), (Weight, weights)]:
            answer = Estimator(sampling).answer(measure(expression))
            plain = sum(values[key] / chance for key, chance in expected.items())
            true = sum(values[key] for key in truth)
            # Only a certain bound may move the estimate, and so only towards the truth.
            assert min(plain, true) - 1e-9 <= answer.estimate <= max(plain, true) + 1e-9, tree
            bound = true if UNPROVED in answer.warnings else answer.upper
            assert answer.estimate == pytest.approx(plain) or answer.estimate == bound
            assert answer.lower <= answer.estimate <= answer.upper
            assert not answer.exact or answer.lower == true == answer.upper


def varied_tree(rng, depth):
    """A function from panes to an expression, and one from lists of sightings to such a list."""
    if not depth:
        number = rng.randrange(3)
        return (lambda panes: panes[number]), (lambda sets: sets[number])
    (a, f), (b, g) = (varied_tree(rng, rng.randrange(depth)) for _ in "ab")

    def keys(sightings):
        return {key for key, _, _ in sightings}

    def heavy(entries):
        return entries.weights > 1

    def in_lane(entries):
        lanes = entries.attrs["lane"].tolist() if entries.attrs else [None] * len(entries)
        return np.array([lane == 1 for lane in lanes], bool)

    def where(clause, passes):
        return lambda p: Where(a(p), clause), lambda s: [x for x in f(s) if passes(x, f(s))]

    def own(sighting, among):
        return [x for x in among if x[0] == sighting[0]]

    return rng.choice(
        [
            (lambda p: AtLeast(1, [a(p), b(p)]), lambda s: f(s) + g(s)),
            (
                lambda p: AtLeast(2, [a(p), b(p)]),
                lambda s: [x for x in f(s) + g(s) if x[0] in keys(f(s)) & keys(g(s))],
            ),
            (
                lambda p: Difference(a(p), b(p)),
                lambda s: [x for x in f(s) if x[0] not in keys(g(s))],
            ),
            where(estimate.Test(in_lane, ["lane"]), lambda x, _: x[2]["lane"] == 1),
            where(
                estimate.Has("lane", negated=True),
                lambda x, among: all(y[2]["lane"] is None for y in own(x, among)),
            ),
            where(
                estimate.LargestWeight(heavy, rising=True),
                lambda x, among: max(y[1] for y in own(x, among)) > 1,
            ),
            where(
                estimate.LargestWeight(lambda entries: ~heavy(entries), rising=False),
                lambda x, among: max(y[1] for y in own(x, among)) <= 1,
            ),
        ]
    )


@pytest.mark.parametrize("ranks", ["priority", "exponential"])
def test_no_key_adds_bias_to_a_count_whatever_its_sightings(ranks):
    """Weights and attributes differ within and between the sets, and both samples are read."""
    sampling, size, inside = Sampling(3, ranks, key_type="integer"), 7, Counter()
    for seed in range(len(ranks), len(ranks) + 3):
        rng = random.Random(seed)
        sets = [
            [
                (key, rng.choice([0.5, 1, 4]), {"lane": rng.choice([None, 1, 2])})
                for key in rng.choices(range(1, size), k=rng.choice([4, 12]))
            ]
            # Key 0 is always sampled, and shows that sightings vary.
            + [(0, 0.5 + number, {"lane": lane}) for lane in (None, 1, 2)]
            for number in range(3)
        ]
        fractions = [1e-9, *(rng.random() for _ in range(size - 1))]
        trees = [varied_tree(rng, 3) for _ in range(6)]
        for key in (1, 2):
            hashes = (np.array(fractions) * 2.0**63).astype(np.uint64)
            weights = np.array([0.5, 1, 1.5, 2.5, 4])
            steps = {0, 1, *fractions}
            for weight in weights:
                steps.update(sampling.chance(weights[:, None], sampling.rank(hashes, weight)).flat)
            means = np.zeros(len(trees))
            for low, high in pairwise(sorted(steps)):
                if high - low < 1e-7:
                    continue
                hashes[key] = (low + 0.382 * (high - low)) * 2.0**63
                panes = [_placed(sampling, sightings, hashes) for sightings in sets]
                found = (chances(sampling, build(panes)).get(key, math.inf) for build, _ in trees)
                means += (high - low) / np.array(list(found))
            expected = [key in {x[0] for x in truth(sets)} for _, truth in trees]
            assert means.tolist() == pytest.approx(list(map(int, expected)), abs=1e-5), (seed, key)
            inside.update(expected)
    assert inside[True] > 5 < inside[False]


def _placed(sampling, sightings, hashes):
    entries = entries_of(sampling, sightings)
    return Leaf(merge(sampling, [], replace(entries, hashes=hashes[entries.keys])))
