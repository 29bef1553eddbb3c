"""Merging sketches and new events, for many sets in one pass.

The result depends only on the set of sightings, never on their order or repetition:

1. Of a key's sightings the greatest wins, by weight, then by attribute values in order of
   name (missing first, then `attribute_order`), then by having the key's text. The greatest
   weight is the least rank, so a sighting that lost to a threshold could never have won.
2. The least threshold holds, and only keys below it stay.
3. If more than k stay, the (k+1)-th becomes the threshold.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vennd.sketch.entries import NO_ENTRIES, Entries, repeated
from vennd.sketch.keys import is_kept
from vennd.sketch.sampling import EXACT, Sampling, Threshold
from vennd.sketch.sketch import Sketch, is_below
from vennd.sketch.sorting import Indices, order_by_hash


def merge(sampling: Sampling, sketches: Sequence[Sketch], events: Entries = NO_ENTRIES) -> Sketch:
    """The sketch of everything in `sketches` and `events`."""
    return merge_groups(sampling, [sketches], events, np.zeros(len(events), np.intp))[0]


def merge_groups(
    sampling: Sampling,
    sketches: Sequence[Sequence[Sketch]],
    events: Entries,
    event_groups: NDArray[np.integer[Any]],
) -> list[Sketch]:
    """For each g, the sketch of `sketches[g]` and of the events whose group is g."""
    parts = [sketch.entries for group in sketches for sketch in group]
    sizes = [sum(map(len, group)) for group in sketches]
    table = Entries.concatenate([*parts, events])
    if not sampling.keep_keys:
        table = replace(table, keys=None)
    groups = np.concatenate([np.repeat(np.arange(len(sketches)), sizes), event_groups])
    rows, hashes = order_by_hash(table.hashes, groups)
    rows, groups, hashes = _distinct(table, rows, groups.take(rows), hashes)

    edges = np.searchsorted(groups, np.arange(len(sketches) + 1)).tolist()
    first, weight = sampling.first_threshold, table.equal_weight
    merged = []
    for group, start, end in zip(sketches, edges, edges[1:], strict=False):
        threshold = min([first, *(sketch.threshold for sketch in group)])
        kept = rows[start:end]
        if threshold != EXACT or len(kept) > sampling.k:
            if weight is None:
                inside, threshold = _cut(
                    sampling, threshold, hashes[start:end], table.weights[kept]
                )
                kept = kept[inside]
            else:
                count, threshold = _cut_equal(sampling, threshold, hashes[start:end], weight)
                kept = kept[:count]
        entries = table.take(kept) if weight else _with_weights_folded(table.take(kept))
        merged.append(Sketch(sampling, entries, threshold, any(s.imported for s in group)))
    return merged


def _distinct(
    table: Entries, rows: Indices, groups: Indices, hashes: NDArray[np.uint64]
) -> tuple[Indices, Indices, NDArray[np.uint64]]:
    """Only the winning sighting of each key in each group."""
    repeats = np.flatnonzero((hashes[:-1] == hashes[1:]) & (groups[:-1] == groups[1:]))
    if not len(repeats):
        return rows, groups, hashes
    last = np.ones(len(rows), np.bool_)
    last[repeats] = False

    criteria: list[NDArray[Any]] = [] if table.equal_weight else [table.weights]
    criteria += [column.codes for column in table.attrs.values()]
    if table.keys is not None and table.keys.dtype.kind == "O":
        criteria.append(is_kept(table.keys))
    disagree = np.zeros(len(repeats), np.bool_)
    for column in criteria:
        disagree |= column[rows[repeats]] != column[rows[repeats + 1]]
    if disagree.any():
        key_number: Indices = np.cumsum(last) - last
        disputed = np.zeros(len(rows), np.bool_)
        disputed[key_number[repeats[disagree]]] = True
        runs = np.flatnonzero(disputed[key_number])
        contenders = rows[runs]
        by = [column[contenders] for column in reversed(criteria)]
        rows[runs] = contenders[np.lexsort([*by, key_number[runs]])]
    winners = np.flatnonzero(last)
    return rows[winners], groups[winners], hashes[winners]


def _cut(
    sampling: Sampling,
    threshold: Threshold,
    hashes: NDArray[np.uint64],
    weights: NDArray[np.float64],
) -> tuple[Indices, Threshold]:
    """Which of one set's distinct keys, in order of hash, stay; and the new threshold."""
    ranks = sampling.rank(hashes, weights)
    if len(ranks) > sampling.k:
        rank = np.partition(ranks, sampling.k)[sampling.k]
        row = np.flatnonzero(ranks == rank)[sampling.k - np.count_nonzero(ranks < rank)]
        threshold = min(threshold, Threshold(float(rank), int(hashes[row]), -float(weights[row])))
    return np.flatnonzero(is_below(threshold, ranks, hashes, weights)), threshold


def _cut_equal(
    sampling: Sampling, threshold: Threshold, hashes: NDArray[np.uint64], weight: float
) -> tuple[int, Threshold]:
    """`_cut` for equal weights, where the order of hashes is the order of ranks."""
    if len(hashes) > sampling.k:
        threshold = min(threshold, sampling.threshold_at(int(hashes[sampling.k]), weight))
    if threshold.negated_weight == -weight:
        return int(hashes.searchsorted(np.uint64(threshold.hash))), threshold
    inside, threshold = _cut(sampling, threshold, hashes, repeated(weight, len(hashes)))
    return len(inside), threshold


def _with_weights_folded(entries: Entries) -> Entries:
    weights = entries.weights
    if entries.equal_weight or weights[0] != weights[-1] or (weights != weights[0]).any():
        return entries
    return Entries(entries.hashes, repeated(weights[0], len(weights)), entries.keys, entries.attrs)
