"""Merging sketches and new events, for many sets in one pass.

The result depends only on the set of sightings, never on their order or repetition:

1. Of a key's sightings the greatest becomes its entry: by weight, then by attribute values in
   order of name (missing first, then `attribute_order`), then by time. The greatest weight is
   the least rank, so a sighting that lost to a threshold could never have won.
2. For each of the two samples, the least threshold holds, and only keys below it stay. If more
   than k stay, the (k+1)-th becomes the threshold.
3. The keys of the plain sample keep their other sightings too, up to the cap. Thresholds only
   fall, so none of those sightings was ever turned away.
4. Each register takes its greatest value.

What one input lacks, the result lacks, be it a plain sample, sightings or registers.
"""

from collections.abc import Sequence
from dataclasses import replace
from operator import add
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from vennd.sketch import registers
from vennd.sketch.entries import NO_ENTRIES, Entries
from vennd.sketch.keys import is_kept
from vennd.sketch.sampling import EXACT, Sampling, Threshold
from vennd.sketch.sightings import (
    NOT_KEPT,
    ONE_EACH,
    Flags,
    Floats,
    Sightings,
    apply_cap,
    distinct_rows,
    precedence,
    tied_for_greatest,
)
from vennd.sketch.sketch import Sketch, count_below, is_below
from vennd.sketch.sorting import Indices, Words, order_by_hash


class _Keys(NamedTuple):
    """The distinct keys of all groups, numbered in order of group and then of hash."""

    hashes: Words
    edges: list[int]  # where each group's keys start, and where the last one's end
    winners: Indices  # the row of each key's greatest sighting
    texts: Indices  # the row to take each key's text from
    rows: Indices  # every row, in order of key
    numbers: Indices | None  # the key of each of those, or None if no key has two rows


class _Cut(NamedTuple):
    """One group's thresholds, and which of its keys are below them."""

    threshold: Threshold
    plain: Threshold | None
    kept: Indices | slice  # by key number
    plain_size: int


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
    parts = [sketch for group in sketches for sketch in group]
    table = Entries.concatenate([*(part.entries for part in parts), events])
    table = replace(
        table,
        keys=table.keys if sampling.keep_keys else None,
        times=table.times if sampling.sightings else None,
    )
    sizes = [sum(map(len, group)) for group in sketches]
    groups = np.concatenate([np.repeat(np.arange(len(sketches)), sizes), event_groups])
    has_events = np.bincount(event_groups, minlength=len(sketches)).tolist()
    keys = _distinct_keys(table, groups, np.cumsum([0, *map(add, sizes, has_events)]))
    spans = list(map(slice, keys.edges, keys.edges[1:]))
    cuts = [_cut(sampling, *each, table, keys) for each in zip(sketches, spans, strict=True)]
    further = _further_sightings(sampling, parts, table, keys, cuts)

    merged = []
    for number, (group, span, cut) in enumerate(zip(sketches, spans, cuts, strict=True)):
        entries = table.take(keys.winners[cut.kept]).folded()
        if keys.texts is not keys.winners and table.keys is not None:
            entries = replace(entries, keys=table.keys[keys.texts[cut.kept]])
        kept = bool(sampling.sightings) and all(part.sightings.kept for part in group)
        if not kept and entries.times is not None:
            entries = replace(entries, times=None)
        sightings = further.of(span, entries, kept) if further else ONE_EACH if kept else NOT_KEPT
        found = None
        if cut.plain is not None and cut.threshold != EXACT and sampling.registers:
            fresh = has_events[number] or any(part.exact for part in group)
            found = _registers(sampling, group, [keys.hashes[span]] if fresh else [])
        imported = any(part.imported for part in group)
        merged.append(
            Sketch(sampling, entries, cut.threshold, imported, cut.plain, sightings, found)
        )
    return merged


def _distinct_keys(table: Entries, groups: Indices, edges: Indices) -> _Keys:
    """`edges` has the number of rows before each group, and then the number of all rows."""
    rows, hashes = order_by_hash(table.hashes, groups)
    first = np.ones(len(rows), np.bool_)
    np.not_equal(hashes[1:], hashes[:-1], out=first[1:])
    first[edges[edges < len(rows)]] = True
    winners, texts, numbers = rows, rows, None
    if not first.all():
        starts = np.flatnonzero(first)
        counts = np.diff(starts, append=len(rows))
        numbers = np.repeat(np.arange(len(starts)), counts)
        winners = texts = rows.take(starts)
        hashes, edges = hashes.take(starts), starts.searchsorted(edges)
        contested, key_of = (
            np.flatnonzero(~(first & np.roll(first, -1))),
            np.flatnonzero(counts > 1),
        )
        owners = np.repeat(np.arange(len(key_of)), counts.take(key_of))
        tied = tied_for_greatest(precedence(table), rows.take(contested), owners)
        latest, owners = tied_for_greatest([] if table.times is None else [table.times], *tied)
        winners[key_of[owners]] = latest
        if table.keys is not None and table.keys.dtype.kind == "O":
            # A key has its text if any sighting that ties for greatest had it, at whatever time.
            named, owners = tied_for_greatest([is_kept(table.keys)], *tied)
            texts = winners.copy()
            texts[key_of[owners]] = named
    return _Keys(hashes, edges.tolist(), winners, texts, rows, numbers)


def _cut(
    sampling: Sampling, group: Sequence[Sketch], span: slice, table: Entries, keys: _Keys
) -> _Cut:
    first, start, size = sampling.first_threshold, span.start, span.stop - span.start
    threshold = min([first, *(part.threshold for part in group)])
    plains = [part.plain for part in group if part.plain is not None]
    plain = min([first, *plains]) if len(plains) == len(group) else None
    if threshold == EXACT and size <= sampling.k:
        return _Cut(threshold, plain, span, size if plain else 0)
    hashes, plain_size = keys.hashes[span], 0
    if plain is not None:
        plain_size, plain = _cut_equal(sampling, plain, hashes, 1.0)
    if weight := table.equal_weight:
        count, threshold = _cut_equal(sampling, threshold, hashes, weight)
        return _Cut(threshold, plain, slice(start, start + max(count, plain_size)), plain_size)
    inside, threshold = _cut_weighted(
        sampling, threshold, hashes, table.weights[keys.winners[span]]
    )
    inside[:plain_size] = True
    return _Cut(threshold, plain, start + np.flatnonzero(inside), plain_size)


def _cut_weighted(
    sampling: Sampling, threshold: Threshold, hashes: Words, weights: Floats
) -> tuple[Flags, Threshold]:
    """Which of one set's distinct keys, in order of hash, stay; and the new threshold."""
    ranks = sampling.rank(hashes, weights)
    if len(ranks) > sampling.k:
        rank = np.partition(ranks, sampling.k)[sampling.k]
        row = np.flatnonzero(ranks == rank)[sampling.k - np.count_nonzero(ranks < rank)]
        threshold = min(threshold, Threshold(float(rank), int(hashes[row]), -float(weights[row])))
    return is_below(threshold, ranks, hashes, weights), threshold


def _cut_equal(
    sampling: Sampling, threshold: Threshold, hashes: Words, weight: float
) -> tuple[int, Threshold]:
    """With equal weights the order of hashes is the order of ranks, so the first so many stay."""
    if len(hashes) > sampling.k:
        threshold = min(threshold, sampling.threshold_at(int(hashes[sampling.k]), weight))
    return count_below(sampling, threshold, hashes, weight), threshold


def _registers(
    sampling: Sampling, group: Sequence[Sketch], hashes: Sequence[Words]
) -> registers.Registers | None:
    full = [part.registers for part in group if not part.exact]
    stored = [each for each in full if each is not None]
    if len(stored) < len(full):
        return None
    return registers.unite(stored, hashes, sampling.register_bits)


class _Further(NamedTuple):
    """The sightings of all groups that are not their key's greatest, with keys by number."""

    others: Entries
    owners: Indices
    capped: Indices
    cutoffs: Floats

    def of(self, span: slice, entries: Entries, kept: bool) -> Sightings:
        """One group's. Its plain sample is its first keys, so numbers are rows of its entries."""
        rows, caps = (
            slice(*numbers.searchsorted((span.start, span.stop)).tolist())
            for numbers in (self.owners, self.capped)
        )
        if rows.start == rows.stop and caps.start == caps.stop:
            return ONE_EACH if kept else NOT_KEPT
        others, owners = self.others.take(rows).folded(), self.owners[rows] - span.start
        capped, cutoffs = self.capped[caps] - span.start, self.cutoffs[caps]
        if kept:
            return Sightings(True, others, owners, capped, cutoffs)
        differs = np.zeros(len(others), np.bool_)
        for attribute in Entries.concatenate([others, entries.take(owners)]).attrs.values():
            differs |= attribute.codes[: len(others)] != attribute.codes[len(others) :]
        varied = np.union1d(owners[differs], capped[cutoffs == 0])
        return Sightings(False, capped=varied, cutoffs=np.zeros(len(varied)))


def _further_sightings(
    sampling: Sampling, parts: Sequence[Sketch], table: Entries, keys: _Keys, cuts: Sequence[_Cut]
) -> _Further | None:
    """None if every key of the plain samples has one sighting."""
    if keys.numbers is None and not any(part.sightings for part in parts):
        return None
    key_of = np.empty(len(table), np.intp)
    key_of[keys.rows] = np.arange(len(table)) if keys.numbers is None else keys.numbers
    is_plain = np.zeros(len(keys.hashes), np.bool_)
    for start, cut in zip(keys.edges, cuts, strict=False):
        is_plain[start : start + cut.plain_size] = True

    table = replace(table, keys=None)
    losers = np.flatnonzero(is_plain[key_of] & (keys.winners[key_of] != np.arange(len(table))))
    differs, winners = np.zeros(len(losers), np.bool_), keys.winners[key_of[losers]]
    for column in precedence(table) + ([] if table.times is None else [table.times]):
        differs |= column[losers] != column[winners]
    pieces, owner_pieces = [table.take(losers[differs])], [key_of[losers[differs]]]
    cutoffs, row = np.full(len(keys.hashes), np.inf), 0
    for part in parts:
        if earlier := part.sightings:
            pieces.append(earlier.others)
            owner_pieces.append(key_of[row + earlier.owners])
            np.minimum.at(cutoffs, key_of[row + earlier.capped], earlier.cutoffs)
        row += len(part)
    cutoffs[~is_plain] = np.inf

    # The keys' greatest sightings take part in the cap too, and go first to be known afterwards.
    owners = np.concatenate(owner_pieces)
    several = np.flatnonzero(is_plain & (np.bincount(owners, minlength=len(is_plain)) > 0))
    seen = Entries.concatenate([table.take(keys.winners[several]), *pieces])
    owners = np.concatenate([several, owners])
    rows = distinct_rows(seen, owners)
    rows = rows[is_plain[owners[rows]]]
    if sampling.sightings:
        rows = rows[apply_cap(seen.take(rows), owners[rows], cutoffs, sampling.sightings)]
    rows = rows[rows >= len(several)]
    capped = np.flatnonzero(cutoffs < np.inf)
    return _Further(seen.take(rows), owners[rows], capped, cutoffs[capped])
