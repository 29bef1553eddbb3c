"""A count for each region of a Venn diagram. Bit i of a region's number is item i."""

import math
from collections.abc import Sequence

import numpy as np

from vennd.estimate.adjusted import Bounds, Sample
from vennd.estimate.intervals import Groups
from vennd.estimate.membership.candidates import Indices
from vennd.estimate.membership.evaluation import Check
from vennd.estimate.membership.evidence import Basis, Evidence, is_within_level
from vennd.estimate.membership.terms import Doubts


def placed(items: Sequence[Evidence]) -> tuple[Evidence, Groups]:
    """For aligned items: the keys whose every membership is known, and the region of each."""
    regions = np.zeros(len(items[0].levels), np.intp)
    levels = np.full(len(regions), np.inf)
    for bit, item in enumerate(items):
        regions[item.levels > 0] |= 1 << bit
        np.minimum(levels, np.abs(item.levels), out=levels)
    levels[(regions == 0) | (_open_bits(items) > 0)] *= -1
    basis = Basis.compared([item.basis for item in items])
    if len(items) > 1 and basis.floor < math.inf:
        basis = basis._replace(subtracts=True)
    default = max(item.default for item in items)
    return Evidence(items[0].candidates, levels, default, basis), Groups(regions, 2 ** len(items))


def _open_bits(items: Sequence[Evidence]) -> Indices:
    """For each key, the items of which sightings lost to the cap may make it a member."""
    bits = np.zeros(len(items[0].levels), np.intp)
    for bit, item in enumerate(items):
        if item.possible is not None:
            bits[(item.levels < 0) & (item.possible > item.levels)] |= 1 << bit
    return bits


def region_doubts(
    items: Sequence[Evidence], sample: Sample, groups: Groups, check: Check
) -> Doubts | None:
    """For each region, the keys that lost sightings may put in it."""
    open_bits, sampling = _open_bits(items), sample.sampling
    if not open_bits.any():
        return None
    levels = np.min([np.abs(i.levels if i.possible is None else i.possible) for i in items], axis=0)
    rows = np.flatnonzero((open_bits > 0) & is_within_level(items[0].ranks(sampling), levels))
    chances = items[0].chances(rows, levels[rows], sampling)
    patterns = open_bits[rows] * groups.size + groups.each(len(open_bits))[rows]
    regions, found = np.arange(groups.size), [(np.empty(0, np.intp), np.empty(0), np.empty(0))]
    for pattern in np.unique(patterns).tolist():
        check()
        (free, inside), alike = divmod(pattern, groups.size), chances[patterns == pattern]
        reach = regions[regions & ~free == inside]
        # One doubt stands for all the keys of a pattern, at their harmonic mean probability.
        found.append(
            (
                reach,
                np.full(len(reach), len(alike)),
                np.full(len(reach), len(alike) / (1 / alike).sum()),
            )
        )
    reach, amounts, chances = map(np.concatenate, zip(*found, strict=True))
    return Doubts(reach, reach, amounts, chances)


def region_bounds(
    items: Sequence[Evidence], sample: Sample, groups: Groups, check: Check
) -> Bounds:
    """A region inside an exact set holds at most the keys that might still belong to it."""
    least = groups.take(sample.members).sums(np.ones(len(sample.members)))
    most = np.full(groups.size, np.inf)
    bounded = sum(1 << bit for bit, item in enumerate(items) if item.default == -math.inf)
    trusted = sample.evidence.trusted or sample.evidence.basis.floor == math.inf
    if bounded:
        known, inside, counts = _open_patterns(items, sample, groups, trusted)
        for region in np.flatnonzero(np.arange(groups.size) & bounded).tolist():
            check()
            most[region] = least[region] + counts[(region & known) == inside].sum()
    return Bounds(least, most, (least == most) & (trusted | (most == 0)))


def _open_patterns(
    items: Sequence[Evidence], sample: Sample, groups: Groups, trusted: bool
) -> tuple[Indices, Indices, Indices]:
    """Of the keys not placed: which memberships are known, which of those hold, how many keys."""
    known = np.zeros(len(items[0].levels), np.intp)
    for bit, item in enumerate(items):
        known[item.settled(sample.sampling) if trusted else np.isinf(item.levels)] |= 1 << bit
    known &= ~_open_bits(items)
    patterns = known * groups.size + (groups.each(len(known)) & known)
    patterns, counts = np.unique(np.delete(patterns, sample.members), return_counts=True)
    return patterns // groups.size, patterns % groups.size, counts
