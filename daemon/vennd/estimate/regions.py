"""A count for each region of a Venn diagram. Bit i of a region's number is item i."""

import math
from collections.abc import Sequence

import numpy as np

from vennd.estimate.adjusted import Bounds, Sample
from vennd.estimate.intervals import Groups
from vennd.estimate.membership.candidates import Check, Indices
from vennd.estimate.membership.evidence import Basis, Evidence


def placed(items: Sequence[Evidence]) -> tuple[Evidence, Groups]:
    """For aligned items: the keys whose every membership is known, and the region of each."""
    regions = np.zeros(len(items[0].levels), np.intp)
    levels = np.full(len(regions), np.inf)
    for bit, item in enumerate(items):
        regions[item.levels > 0] |= 1 << bit
        np.minimum(levels, np.abs(item.levels), out=levels)
    levels[regions == 0] *= -1
    basis = Basis.compared([item.basis for item in items])
    if len(items) > 1 and basis.floor < math.inf:
        basis = basis._replace(subtracts=True)
    default = max(item.default for item in items)
    return Evidence(items[0].candidates, levels, default, basis), Groups(regions, 2 ** len(items))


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
    patterns = known * groups.size + (groups.each(len(known)) & known)
    patterns, counts = np.unique(np.delete(patterns, sample.members), return_counts=True)
    return patterns // groups.size, patterns % groups.size, counts
