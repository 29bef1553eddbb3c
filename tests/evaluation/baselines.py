"""What vennd is compared with: k-mins, and Apache DataSketches' Theta, HyperLogLog and CPC.

Each takes an Experiment, whose question is about a few *operands*, each a union of sets.
"""

from collections import deque
from functools import reduce
from itertools import combinations

import datasketches
import numpy as np

from vennd.sketch.formats.theta import to_theta


def k_mins(experiment, k, seed):
    """The union-sketch estimator over k independent hashes.

    Hashing every key k times is slow, so the least exponential rank in each region of the
    operands' Venn diagram is drawn directly, which has the same distribution.
    """
    sizes, wanted = experiment.regions
    ranks = np.random.default_rng([seed, k]).exponential(1 / sizes, (k, len(sizes)))
    share = wanted[ranks.argmin(axis=1)].mean()
    return share if experiment.form == "jaccard" else share * (k - 1) / ranks.min(axis=1).sum()


def theta_sketches(draw):
    """Each set as DataSketches has it after `trim`: the same hash keeps the same k keys."""
    read = datasketches.compact_theta_sketch.deserialize
    return {name: read(to_theta(leaf.sketch), draw.sampling.seed) for name, leaf in draw.items()}


def theta(experiment, sketches, union_size, seed):
    def unite(parts):
        union = datasketches.theta_union(max((union_size - 1).bit_length(), 5), 1.0, seed)
        for part in parts:
            union.update(part)
        return union.get_result()

    def intersect(left, right):
        intersection = datasketches.theta_intersection(seed)
        intersection.update(left)
        intersection.update(right)
        return intersection.get_result()

    operands = [unite(map(sketches.get, names)) for names in experiment.operands]
    if experiment.form == "union":
        return operands[0].get_estimate()
    if experiment.form == "difference":
        return datasketches.theta_a_not_b(seed).compute(*operands).get_estimate()
    if experiment.form == "jaccard":
        either = unite(operands)
        return reduce(intersect, operands, either).num_retained / either.num_retained
    return unite(intersect(*pair) for pair in combinations(operands, 2)).get_estimate()


def hll_sketches(world, k, seed):
    """16k registers of 4 bits, as many bytes as k hashes."""
    return _filled(
        world, seed, lambda: datasketches.hll_sketch(k.bit_length() + 3, datasketches.HLL_4)
    )


def cpc_sketches(world, k, seed):
    """16k bins, the most that take fewer bytes than a pane of vennd's."""
    return _filled(world, seed, lambda: datasketches.cpc_sketch(k.bit_length() + 3))


def _filled(world, seed, empty):
    """HyperLogLog's hash has no seed, so the seed moves the keys instead."""
    sketches = {name: empty() for name in world.sets}
    for name, keys in world.sets.items():
        deque(map(sketches[name].update, (keys + (seed << 32)).tolist()), 0)
    return sketches


def by_unions(experiment, sketches):
    """HyperLogLog and CPC only unite, so all else is by inclusion and exclusion."""

    def size(operands):
        return _united([sketches[name] for names in operands for name in names]).get_estimate()

    operands = experiment.operands
    if experiment.form == "union" and len(operands[0]) == 1:
        # A sketch that was never merged has a better estimator, which follows its history.
        return sketches[operands[0][0]].get_estimate()
    either = size(operands)
    if experiment.form == "union":
        return either
    if experiment.form == "difference":
        return max(either - size(operands[1:]), 0)
    alone = sum(either - size(others) for others in combinations(operands, len(operands) - 1))
    several = max(either - alone, 0)
    return several / either if experiment.form == "jaccard" else several


def _united(parts):
    is_cpc = isinstance(parts[0], datasketches.cpc_sketch)
    if is_cpc:
        union = datasketches.cpc_union(parts[0].lg_k)
    else:
        union = datasketches.hll_union(parts[0].lg_config_k)
    for part in parts:
        union.update(part)
    return union.get_result() if is_cpc else union
