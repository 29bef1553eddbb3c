"""The sightings of the keys in a plain sample, and which of them stay when a key has too many.

A sighting is a time, a weight and attributes. Each key's greatest sighting is its entry in the
sketch. The others are kept here, in order of key, time, weight and attributes.

Past the cap, a key keeps a priority sample of its sightings (Duffield, Lund and Thorup, 2007).
A sighting's priority is v / weight, where v hashes the sighting with its key. The key's cutoff
is the priority of the first one left out, so each stays with probability min(1, weight x cutoff).
The key also keeps its extremes, which show the range of every field and stay for certain. Both
choices depend only on the set of sightings, so sketches still merge in any order.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray

from vennd.sketch.entries import NO_ENTRIES, Entries
from vennd.sketch.hashing import hash_bytes, scramble
from vennd.sketch.sampling import fractions
from vennd.sketch.sorting import Indices, order_by_hash

Flags = NDArray[np.bool_]
Floats = NDArray[np.float64]


def _no_rows() -> Indices:
    return np.empty(0, np.intp)


@dataclass(frozen=True, slots=True, eq=False)
class Sightings:
    """What a sketch has beyond each key's greatest sighting. Keys are rows of its entries.

    If sightings are not `kept`, there are no `others`, and `capped` lists the keys whose
    sightings differed in their attributes, each with a cutoff of 0.
    """

    kept: bool
    others: Entries = NO_ENTRIES  # without the text of their keys
    owners: Indices = field(default_factory=_no_rows)  # the key of each of the others
    capped: Indices = field(default_factory=_no_rows)  # the keys that lost sightings, ascending
    cutoffs: Floats = field(default_factory=lambda: np.empty(0))

    def __bool__(self) -> bool:
        """Whether any key was seen in more than one way."""
        return bool(len(self.owners) or len(self.capped))


ONE_EACH, NOT_KEPT = Sightings(True), Sightings(False)


def precedence(rows: Entries) -> list[NDArray[Any]]:
    """The columns that say which sighting is greater, but for time, which breaks their ties."""
    weights = [] if rows.equal_weight else [rows.weights]
    return [*weights, *(rows.attrs[name].codes for name in sorted(rows.attrs))]


def tied_for_greatest(
    columns: Sequence[NDArray[Any]], rows: Indices, owners: Indices
) -> tuple[Indices, Indices]:
    """Of these rows, those that are their owner's greatest by each column in turn; with owners.

    The owners are the numbers from 0, with none unused.
    """
    size = int(owners.max(initial=-1)) + 1
    for column in columns:
        if len(rows) == size:
            break
        values = column[rows]
        best = np.full(size, values.min(), values.dtype)
        np.maximum.at(best, owners, values)
        tied = np.flatnonzero(values == best[owners])
        rows, owners = rows[tied], owners[tied]
    return rows, owners


def greatest_rows(rows: Entries, owners: Indices) -> Indices:
    """Each owner's greatest sighting. The owners are the numbers from 0, with none unused."""
    columns = precedence(rows) + ([] if rows.times is None else [rows.times])
    tied, tied_owners = tied_for_greatest(columns, np.arange(len(rows)), owners)
    winners = np.empty(int(owners.max(initial=-1)) + 1, np.intp)
    winners[tied_owners] = tied
    return winners


def distinct_rows(rows: Entries, owners: Indices) -> Indices:
    """The first row of each distinct sighting, in order of owner, time, weight and attributes."""
    times = np.zeros(len(rows), np.uint64) if rows.times is None else rows.times.astype(np.uint64)
    order, times = order_by_hash(times, owners)
    owners = owners[order]
    repeats = np.zeros(len(order), np.bool_)
    repeats[1:] = (owners[1:] == owners[:-1]) & (times[1:] == times[:-1])
    if (columns := precedence(rows)) and repeats.any():
        ties = np.flatnonzero(repeats | np.roll(repeats, -1))
        tied, runs = order[ties], np.cumsum(~repeats[ties])
        order[ties] = tied = tied[np.lexsort([*(c[tied] for c in reversed(columns)), runs])]
        for column in columns:
            values = column[tied]
            repeats[ties[1:][values[1:] != values[:-1]]] = False
    return order[~repeats]


def apply_cap(rows: Entries, owners: Indices, cutoffs: Floats, cap: int) -> Flags:
    """Which sightings stay, of distinct ones in order. Lowers `cutoffs`, which is by owner."""
    stays = np.ones(len(rows), np.bool_)
    crowded = (np.bincount(owners, minlength=len(cutoffs)) > cap) | (cutoffs < np.inf)
    if not crowded.any():
        return stays
    picked = np.flatnonzero(crowded[owners])
    rows, owners = rows.take(picked), owners[picked]
    priorities = _priorities(rows)
    order, _ = order_by_hash(priorities.view(np.uint64), owners)
    starts = np.flatnonzero(np.diff(owners, prepend=-1))
    left_out = order[starts[np.diff(starts, append=len(owners)) > cap] + cap]
    np.minimum.at(cutoffs, owners[left_out], priorities[left_out])
    stays[picked] = (priorities < cutoffs[owners]) | extremes(rows, owners)
    return stays


def extremes(rows: Entries, owners: Indices) -> Flags:
    """Which of some distinct sightings, in order, stay whatever their priority.

    They are each key's greatest sighting, its first and last, and its lightest; and for each
    attribute, the least and greatest value and one without it. Of sightings that tie, the last
    is taken for a greatest value, and the first otherwise.
    """
    found, every = np.zeros(len(rows), np.bool_), np.arange(len(rows))
    owners = np.cumsum(np.diff(owners, prepend=-1) > 0) - 1

    def mark(column: NDArray[Any] | None, *, last: bool) -> None:
        tied, tied_owners = tied_for_greatest([] if column is None else [column], every, owners)
        ends = np.diff(tied_owners, append=-1) if last else np.diff(tied_owners, prepend=-1)
        found[tied[ends != 0]] = True

    found[greatest_rows(rows, owners)] = True
    mark(None, last=False)
    mark(None, last=True)
    if rows.times is not None and not rows.times.all():  # sightings with no time come first
        mark(rows.times > 0, last=False)
    if not rows.equal_weight:
        mark(-rows.weights, last=False)
    for attribute in rows.attrs.values():
        codes = attribute.codes.astype(np.int64)
        mark(codes, last=True)
        mark(-codes, last=False)
        if not codes.all():
            mark(np.where(codes > 0, -codes, -(2**62)), last=False)
    return found


def _priorities(rows: Entries) -> Floats:
    mixed = scramble(rows.hashes ^ rows.weights.view(np.uint64))
    if rows.times is not None:
        mixed += rows.times
    for name, attribute in rows.attrs.items():
        words = [hash_bytes(msgpack.packb([name, value]), 0) for value in attribute.values]
        mixed += np.array([0, *words], np.uint64)[attribute.codes]
    return fractions(scramble(mixed) >> np.uint64(1)) / rows.weights
