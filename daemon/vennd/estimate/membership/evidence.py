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

In the modes that read absence from plain samples, levels are probabilities from the start, and
each key is ranked as if it weighed 1. The same rules then apply.

Sightings that were lost to the cap can leave a key's membership open. `levels` then says what is
sure, and `possible` what would hold if the lost sightings were all in the key's favour.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from vennd.estimate.membership.candidates import (
    Candidates,
    Flags,
    Floats,
    Indices,
    greatest,
    join,
    join_hashes,
    join_last,
    shared_weight,
)
from vennd.estimate.membership.evaluation import Check, Evaluation, Mode
from vennd.sketch import NO_ENTRIES, Sampling, Sketch, repeated

_DENSE_ITEMS = 4  # up to here, a row of levels for each item is faster than the sparse way
_BATCH_ENTRIES = 2**21  # united at a time, which bounds scratch memory and the time to cancel
_MOST_SORTED = 2**25  # bare hashes in one sort, which cannot be cancelled

# The key that is a threshold ranks at it, not below it, however a logarithm was rounded.
_BELOW = 1 - 2.0**-44
_UNIT_WEIGHTS: dict[str, Any] = {"lightest": 1.0, "heaviest": 1.0, "lightest_sampled": 1.0}
_NEVER = 2.0**-500  # the plain threshold of a sketch that has no plain sample; a level cannot be 0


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
    plain_floor: float = math.inf  # the least plain threshold, as a probability
    old_floor: float = math.inf  # the least threshold of a sketch with no plain sample
    plain: bool = False  # levels and `floor` are probabilities, and every key ranks as weight 1
    has_sightings: bool = False  # some sketch is of format 2
    varied_weights: bool = False  # a key may have several weights within one sketch
    partial: bool = False  # some sketch shows only each key's greatest sighting
    read_partial: bool = False  # a condition read the attributes of such a sketch
    sifted: bool = False  # a condition was put to each sighting
    unkept: bool = False  # some sketch does not keep sightings

    @classmethod
    def of(cls, parts: Sequence["Basis"]) -> "Basis":
        floors, ks, light, heavy, sampled, subtracts, unlike, found, plain, old, *flags = zip(
            *parts, strict=True
        )
        disputes: dict[str, int] = {}
        for name, count in (pair for counts in found if counts for pair in counts.items()):
            disputes[name] = max(count, disputes.get(name, 0))
        extremes = min(floors), min(ks), min(light), max(heavy), min(sampled)
        doubts = any(subtracts), any(unlike), disputes
        return cls(*extremes, *doubts, min(plain), min(old), *map(any, flags))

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
    possible: Floats | None = None  # None if the cap leaves nothing open

    def ranks(self, sampling: Sampling) -> Floats:
        return self.candidates.ranks(sampling, self.basis.plain)

    def settled(self, sampling: Sampling) -> Flags:
        """The candidates known to be members or known not to be."""
        return is_within_level(self.ranks(sampling), np.abs(self.levels))

    def members(self, sampling: Sampling) -> Indices:
        """The candidates known to be members."""
        if self.basis.subtracts:
            return is_within_level(self.ranks(sampling), self.levels).nonzero()[0]
        return (self.levels > 0).nonzero()[0]

    @property
    def trusted(self) -> bool:
        """Whether absence from a sample is proof, as it is if each key has one weight."""
        basis = self.basis
        return basis.plain or (self.candidates.disputed is None and not basis.unlike_weights)

    def chances(self, rows: Indices | slice, levels: Floats | float, sampling: Sampling) -> Floats:
        """The probability that each of these candidates ranks below a level."""
        if self.basis.plain:
            return np.minimum(levels, 1.0)
        candidates = self.candidates
        return sampling.chance(candidates.equal_weight or candidates.weights[rows], levels)

    def as_chances(self, levels: Floats, sampling: Sampling) -> Floats:
        """A signed level for each candidate, as a signed probability. Infinity stays."""
        if self.basis.plain:
            return levels
        chances = np.copysign(self.chances(slice(None), np.abs(levels), sampling), levels)
        return np.where(np.isinf(levels), levels, chances)

    def with_chances(self, sure: Floats, possible: Floats, sampling: Sampling) -> "Evidence":
        """The evidence with other levels, which are given as signed probabilities."""

        def levels(chances: Floats) -> Floats:
            if self.basis.plain:
                return chances
            ranks = sampling.rank_at(np.abs(chances), self.candidates.weights)
            ranks[chances < 0] *= -1
            return ranks

        is_open = not np.array_equal(sure, possible)
        return self._replace(levels=levels(sure), possible=levels(possible) if is_open else None)

    def plain_levels(self, evaluation: Evaluation) -> Floats:
        """For a plain union, the probability below which all of each key's sightings are held.

        A sketch of format 1 is taken to hold them all for its keys, unless that is to be proved.
        """
        basis = self.basis
        levels: Floats = np.full(len(self.levels), basis.plain_floor)
        if basis.old_floor == math.inf:
            return levels
        if evaluation.mode is Mode.PROOF:
            return np.full(len(levels), _NEVER)
        levels = evaluation.sampling.chance(self.candidates.weights, basis.old_floor)
        levels[levels > basis.plain_floor] = basis.plain_floor
        return levels

    @property
    def is_whole(self) -> bool:
        """Whether all its candidates are certain members, and share one stored level."""
        return self.levels.strides == (0,) and bool((self.levels[:1] == math.inf).all())

    def as_plain(self, sampling: Sampling) -> "Evidence":
        """A union's evidence in the mode WEIGHTS, as it would be in COUNTS or PROOF."""
        basis = self.basis
        floor = basis.plain_floor if basis.old_floor == math.inf else _NEVER
        basis = basis._replace(floor=floor, plain=True, **_UNIT_WEIGHTS)
        if self.is_whole and self.possible is None:
            return Evidence(self.candidates, self.levels, -floor, basis)
        sides = [self.levels, *([] if self.possible is None else [self.possible])]
        sides = [self.as_chances(side, sampling) for side in sides]
        if basis.sifted:  # that a key has no sighting in a window is known from plain samples only
            sides = [np.where(side > 0, side, np.maximum(side, -floor)) for side in sides]
        return Evidence(self.candidates, sides[0], -floor, basis, *sides[1:])


def is_within_level(ranks: Floats, level: Floats | float) -> Flags:
    """Which keys rank clearly below a level. Unlike sampling, this never has to break a tie."""
    return ranks < level * _BELOW


def count_within_level(ranks: Floats, levels: Floats | float) -> Indices:
    """How many of some ranks, which are in order, are clearly below each level."""
    return np.asarray(ranks.searchsorted(levels * _BELOW))


def hash_within_level(chance: float) -> int:
    """The hashes below this are clearly below a level that is a probability."""
    return int(chance * _BELOW * 2**63) if chance < 1 else 2**63


def nothing() -> Evidence:
    return Evidence(Candidates(NO_ENTRIES), np.empty(0), -math.inf, Basis())


def plain_chance(sketch: Sketch) -> float:
    """P, the probability that a key is in the plain sample; infinite in an exact sketch."""
    if sketch.exact:
        return math.inf
    if sketch.plain is None:
        return _NEVER
    rank = sketch.plain.rank
    return min(rank, 1.0) if sketch.sampling.ranks == "priority" else -math.expm1(-rank)


def of_sketch(sketch: Sketch, mode: Mode, *, partial: bool) -> Evidence:
    """A key's level is that of the sample more likely to hold it (Cohen, 2015)."""
    candidates, sampling, further = (
        Candidates(sketch.entries, sketch),
        sketch.sampling,
        sketch.sightings,
    )
    weight, weights = candidates.equal_weight, candidates.weights
    threshold, chance, is_new = sketch.threshold.rank, plain_chance(sketch), sketch.format == 2
    floor = chance if mode.plain else threshold
    lightest = heaviest = sampled = 1.0
    if not mode.plain:
        seen = [] if not len(weights) else [weight] if weight else [weights.min(), weights.max()]
        if sketch.threshold.negated_weight > -math.inf:
            seen.append(-sketch.threshold.negated_weight)
        lightest, heaviest = (float(min(seen)), float(max(seen))) if seen else (math.inf, 0.0)
        sampled = lightest if threshold < math.inf else math.inf
    basis = Basis(
        *(floor, sampling.k, lightest, heaviest, sampled),
        plain_floor=chance if is_new else math.inf,
        old_floor=math.inf if is_new else threshold,
        plain=mode.plain,
        has_sightings=is_new,
        varied_weights=len(further.owners) > 0
        and not (weight and weight == further.others.equal_weight),
        partial=partial,
        unkept=not further.kept,
    )
    same_samples = weight == -sketch.threshold.negated_weight and (
        sketch.plain is not None and sketch.plain.hash == sketch.threshold.hash
    )
    if sketch.exact or same_samples or (sketch.plain is None and not mode.plain):
        levels = repeated(floor, len(weights))
    elif mode.plain:
        levels = np.maximum(sampling.chance(weights, threshold), chance)
    else:
        levels = np.maximum(sampling.rank_at(chance, weights), threshold)
    return Evidence(candidates, levels, -floor, basis)


def aligned(items: Sequence[Evidence], check: Check) -> list[Evidence]:
    """The same evidence, over one table of candidates. Costs items times keys."""
    if all(item.candidates is items[0].candidates for item in items):
        return list(items)
    candidates, slots, scale = join([item.candidates for item in items], check)
    result, start = [], 0
    for item in items:
        span = slice(start, start := start + len(item.levels))
        rows = []
        for levels in (item.levels, *([] if item.possible is None else [item.possible])):
            rows.append(np.full(len(candidates), item.default))
            rows[-1][slots[span]] = (
                levels if scale is None or item.basis.plain else levels * scale[span]
            )
        result.append(Evidence(candidates, rows[0], item.default, item.basis, *rows[1:]))
    return result


def difference(left: Evidence, right: Evidence, check: Check) -> Evidence:
    left, right = aligned([left, right], check)
    basis = Basis.compared([left.basis, right.basis])
    if right.basis.floor < math.inf:
        basis = basis._replace(subtracts=True)
    levels, possible = np.minimum(left.levels, -_generous(right).levels), None
    if left.possible is not None or right.possible is not None:
        possible = np.minimum(_generous(left).levels, -right.levels)
    return Evidence(left.candidates, levels, left.default, basis, possible)


def _generous(item: Evidence) -> Evidence:
    """The evidence if every lost sighting that could make a key a member does."""
    return item if item.possible is None else item._replace(levels=item.possible, possible=None)


def at_least(m: int, items: Sequence[Evidence], check: Check) -> Evidence:
    """The keys in at least m of the items: a union if m is 1, an intersection if m is all."""
    if m > len(items):
        return nothing()
    if len(items) == 1:
        return items[0]
    if any(item.possible is not None for item in items):
        sure = at_least(m, [item._replace(possible=None) for item in items], check)
        return sure._replace(possible=at_least(m, list(map(_generous, items)), check).levels)
    if m == 1 and (exact := _united_exact(items)):
        return exact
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


def _united_exact(items: Sequence[Evidence]) -> Evidence | None:
    """The union of exact sets of one weight. It needs no column but the hashes."""
    held = [item for item in items if len(item.levels)]
    if any(item.default > -math.inf for item in items) or not all(i.is_whole for i in held):
        return None
    parts = [item.candidates for item in held]
    if len(parts) > 1 and sum(map(len, parts)) > _MOST_SORTED:
        return None
    if not (weight := shared_weight(parts)):
        return None
    candidates = parts[0] if len(parts) == 1 else join_hashes(parts, weight)
    basis = Basis.of([item.basis for item in items])
    return Evidence(candidates, repeated(math.inf, len(candidates)), -math.inf, basis)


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
    if scale is not None and not any(item.basis.plain for item in items):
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
    candidates, parts = join_last([item.candidates for item in items], weight)
    return candidates, np.array([item.levels[0] for item in items]).take(parts)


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
    if evidence.basis.has_sightings:
        return 0  # had they differed, each sighting would have been looked at
    strength = column.strength[rows]
    needed = evidence.levels[rows] * evidence.candidates.weights[rows]
    patchy = (strength > 0) & is_within_level(strength, needed)
    return int(np.count_nonzero(column.disputed[rows] | patchy))
