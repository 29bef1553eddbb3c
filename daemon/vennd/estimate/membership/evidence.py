"""What sketches prove about each key's membership of an expression.

Each key has one signed *level*. A level +t says that the key is a member and -t that it is
not, provided that the key ranks below t; otherwise nothing is known. In a sketch of threshold
t the level is +t for the keys present and -t for all others. Then

    union = max        intersection = min        complement = negation
    at least m of n = the m-th largest

Levels are ranks, not probabilities, so they do not depend on a key's weight: all the keys that
no sketch holds share one `default` level, and the work follows the entries read.

Fix the ranks of all other keys. A member's level is then the same wherever below it the key
ranks, so the key is proved a member with probability F(weight, level). This is the argument
of Lemmas 4.1 and 4.3 of Cohen and Kaplan, for any expression.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from vennd.estimate.membership.candidates import (
    Candidates,
    Check,
    Flags,
    Floats,
    Indices,
    greatest,
    join,
    join_last,
    shared_weight,
)
from vennd.sketch import NO_ENTRIES, Sampling, Sketch, repeated

_DENSE_ITEMS = 4  # up to here, a row of levels for each item is faster than the sparse way
_BATCH_ENTRIES = 2**21  # united at a time, which bounds scratch memory and the time to cancel

# The key that is a threshold ranks at it, not below it, however a logarithm was rounded.
_BELOW = 1 - 2.0**-44


class Basis(NamedTuple):
    """A summary of the sketches under an expression."""

    floor: float = math.inf  # the least threshold
    k: int = 2**63  # the least k
    lightest: float = math.inf  # of the weights seen
    heaviest: float = 0.0
    lightest_sampled: float = math.inf  # of the weights seen in sketches that are not exact
    subtracts: bool = False  # membership may rest on absence from a sketch that is not exact
    unlike_weights: bool = False  # an operand's weights all lie below another's
    disputes: Mapping[str, int] = {}  # by attribute, the keys that a condition found in dispute

    @classmethod
    def of(cls, parts: Sequence["Basis"]) -> "Basis":
        floors, ks, light, heavy, sampled, subtracts, unlike, found = zip(*parts, strict=True)
        disputes: dict[str, int] = {}
        for name, count in (pair for counts in found if counts for pair in counts.items()):
            disputes[name] = max(count, disputes.get(name, 0))
        extremes = min(floors), min(ks), min(light), max(heavy), min(sampled)
        return cls(*extremes, any(subtracts), any(unlike), disputes)

    @classmethod
    def compared(cls, parts: Sequence["Basis"]) -> "Basis":
        """`of`, for operands whose keys are looked up in each other."""
        basis = cls.of(parts)
        if basis.lightest < basis.heaviest:
            top = max(part.lightest for part in parts if part.heaviest)
            if any(0 < part.heaviest < top and part.floor < math.inf for part in parts):
                return basis._replace(unlike_weights=True)
        return basis


class Evidence(NamedTuple):
    candidates: Candidates
    levels: Floats
    default: float
    basis: Basis

    def settled(self, sampling: Sampling) -> Flags:
        """The candidates known to be members or known not to be."""
        return is_within_level(self.candidates.ranks(sampling), np.abs(self.levels))

    def members(self, sampling: Sampling) -> Indices:
        """The candidates known to be members."""
        if self.basis.subtracts:
            return is_within_level(self.candidates.ranks(sampling), self.levels).nonzero()[0]
        return (self.levels > 0).nonzero()[0]

    @property
    def trusted(self) -> bool:
        """Whether absence from a sample is proof, as it is if each key has one weight."""
        return self.candidates.disputed is None and not self.basis.unlike_weights


def is_within_level(ranks: Floats, level: Floats | float) -> Flags:
    """Which keys rank clearly below a level. Unlike sampling, this never has to break a tie."""
    return ranks < level * _BELOW


def nothing() -> Evidence:
    return Evidence(Candidates(NO_ENTRIES), np.empty(0), -math.inf, Basis())


def of_sketch(sketch: Sketch) -> Evidence:
    candidates, threshold = Candidates(sketch.entries, sketch), sketch.threshold.rank
    seen = []
    if len(candidates):
        weight, weights = candidates.equal_weight, candidates.weights
        seen = [weight] if weight else [float(weights.min()), float(weights.max())]
    if sketch.threshold.negated_weight > -math.inf:
        seen.append(-sketch.threshold.negated_weight)
    lightest, heaviest = (min(seen), max(seen)) if seen else (math.inf, 0.0)
    sampled = lightest if threshold < math.inf else math.inf
    basis = Basis(threshold, sketch.sampling.k, lightest, heaviest, sampled)
    return Evidence(candidates, repeated(threshold, len(candidates)), -threshold, basis)


def aligned(items: Sequence[Evidence], check: Check) -> list[Evidence]:
    """The same evidence, over one table of candidates. Costs items times keys."""
    if all(item.candidates is items[0].candidates for item in items):
        return list(items)
    candidates, slots, levels = _flattened(items, check)
    result, start = [], 0
    for item in items:
        end = start + len(item.levels)
        row = np.full(len(candidates), item.default)
        row[slots[start:end]] = levels[start:end]
        result.append(Evidence(candidates, row, item.default, item.basis))
        start = end
    return result


def difference(left: Evidence, right: Evidence, check: Check) -> Evidence:
    left, right = aligned([left, right], check)
    basis = Basis.compared([left.basis, right.basis])
    if right.basis.floor < math.inf:
        basis = basis._replace(subtracts=True)
    return Evidence(left.candidates, np.minimum(left.levels, -right.levels), left.default, basis)


def at_least(m: int, items: Sequence[Evidence], check: Check) -> Evidence:
    """The keys in at least m of the items: a union if m is 1, an intersection if m is all."""
    if m > len(items):
        return nothing()
    if len(items) == 1:
        return items[0]
    if m == 1:
        items = _united_in_batches(items, check)
    defaults = sorted(item.default for item in items)
    basis = (Basis.of if m == 1 else Basis.compared)([item.basis for item in items])
    if len(items) <= _DENSE_ITEMS:
        items = aligned(items, check)
        candidates, levels = items[0].candidates, _dense_select(m, [item.levels for item in items])
    else:
        candidates, levels = _sparse_select(m, items, check)
    return Evidence(candidates, levels, defaults[-m], basis)


def _united_in_batches(items: Sequence[Evidence], check: Check) -> Sequence[Evidence]:
    batches = np.cumsum([len(item.levels) for item in items]) // _BATCH_ENTRIES
    if batches[-1] < 2:
        return items
    edges = [0, *(np.flatnonzero(np.diff(batches)) + 1).tolist(), len(items)]
    spans = list(pairwise(edges))
    return [at_least(1, items[a:b], check) for a, b in spans] if len(spans) > 1 else items


def _flattened(items: Sequence[Evidence], check: Check) -> tuple[Candidates, Indices, Floats]:
    """The items' candidates, and the slot and level of each of their rows."""
    candidates, slots, scale = join([item.candidates for item in items], check)
    levels = np.concatenate([item.levels for item in items])
    if scale is not None:
        # F depends on weight times level, so this keeps each sketch's own probability.
        levels *= scale
    return candidates, slots, levels


def _dense_select(m: int, rows: Sequence[Floats]) -> Floats:
    if 1 < m < len(rows):
        return np.array(np.sort(rows, axis=0)[-m])
    levels = rows[0]
    for row in rows[1:]:
        levels = np.maximum(levels, row) if m == 1 else np.minimum(levels, row)
    return levels


def _sparse_select(m: int, items: Sequence[Evidence], check: Check) -> tuple[Candidates, Floats]:
    if m == 1 and (united := _united_sketches(items)):
        return united
    candidates, slots, levels = _flattened(items, check)
    if m == 1:
        best = greatest(slots, levels, len(candidates))
        if best.all():  # a positive level beats every default
            return candidates, best
    defaults = np.array([item.default for item in items])
    replaced = np.repeat(defaults, [len(item.levels) for item in items])
    return candidates, _bisect(m, len(candidates), slots, levels, replaced, defaults, check)


def _united_sketches(items: Sequence[Evidence]) -> tuple[Candidates, Floats] | None:
    """The commonest union, of items with one weight and one positive level each."""
    items = [item for item in items if len(item.levels)]
    weight = shared_weight([item.candidates for item in items])
    if not weight or not all(i.levels.strides == (0,) and i.levels[0] > 0 for i in items):
        return None
    items.sort(key=lambda item: item.levels[0])
    candidates, rows = join_last([item.candidates for item in items], weight)
    return candidates, np.concatenate([item.levels for item in items]).take(rows)


def _bisect(
    m: int,
    size: int,
    slots: Indices,
    levels: Floats,
    replaced: Floats,
    defaults: Floats,
    check: Check,
) -> Floats:
    """Each key's m-th largest level: that of the defaults, with its own in place of some.

    The search runs over the distinct levels, for all keys at once, one bit at a time.
    """
    ladder = np.union1d(levels, defaults)
    reached = len(defaults) - np.sort(defaults).searchsorted(ladder)
    found = np.zeros(size, np.intp)
    for bit in reversed(range((len(ladder) - 1).bit_length())):
        check()
        trial = np.minimum(found + (1 << bit), len(ladder) - 1)
        bar = ladder[trial][slots]
        change = (levels >= bar).view(np.int8) - (replaced >= bar).view(np.int8)
        found = np.where(reached[trial] + np.bincount(slots, change, size) >= m, trial, found)
    return ladder[found]


def count_disputes(evidence: Evidence, name: str, rows: Indices, check: Check) -> int:
    """How many of these members have several values, or one that is seen less often than they."""
    column = evidence.candidates.kept_column(name, rows, check)
    strength = column.strength[rows]
    needed = evidence.levels[rows] * evidence.candidates.weights[rows]
    patchy = (strength > 0) & is_within_level(strength, needed)
    return int(np.count_nonzero(column.disputed[rows] | patchy))
