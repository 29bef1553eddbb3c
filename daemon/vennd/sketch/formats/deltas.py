"""The part of a sketch that an earlier one lacks, as workers publish it.

A delta is itself a sketch. Merged into the earlier sketch, it gives the later one.
"""

from dataclasses import replace

import numpy as np

from vennd.sketch import registers
from vennd.sketch.entries import Entries
from vennd.sketch.sampling import EXACT
from vennd.sketch.sightings import Sightings, distinct_rows
from vennd.sketch.sketch import Sketch


def difference(before: Sketch | None, after: Sketch) -> Sketch:
    """The sightings and registers of `after` that are new, under its thresholds."""
    if before is None or not len(before):
        return after
    old, new = before.sightings, after.sightings
    pieces = [before.entries, old.others, after.entries, new.others]
    rows = Entries.concatenate([replace(piece, keys=None) for piece in pieces])
    hashes, owners = np.unique(rows.hashes, return_inverse=True)
    is_new = np.zeros(len(rows), np.bool_)
    is_new[distinct_rows(rows, owners)] = True
    start = len(before) + len(old.others)
    changed, others = is_new[start : start + len(after)], is_new[start + len(after) :]
    changed[new.owners[others]] = True
    cutoffs = np.full(len(hashes), np.inf)
    cutoffs[owners[old.capped]] = old.cutoffs
    changed[new.capped[new.cutoffs < cutoffs[owners[start + new.capped]]]] = True

    delta = after.take(np.flatnonzero(changed), np.flatnonzero(others))
    if before.registers is None or after.registers is None:
        return delta
    earlier = registers.fold(before.registers, len(after.registers))
    return replace(delta, registers=after.registers * (after.registers > earlier))


def halves(delta: Sketch) -> tuple[Sketch, Sketch] | None:
    """Two smaller deltas, to be sent in this order, or None if it cannot be divided.

    A threshold or a cutoff promises that all below it has been sent, so the first has none.
    """
    keys, others = np.arange(len(delta)), np.arange(len(delta.sightings.owners))
    if len(keys) == 1 and len(others) > 1:
        head, tail = (delta.take(keys, half) for half in np.array_split(others, 2))
        head = replace(
            head, sightings=Sightings(True, head.sightings.others, head.sightings.owners)
        )
    elif len(keys) > 1 or (len(keys) and delta.registers is not None):
        first, second = np.array_split(keys, 2)
        middle = delta.sightings.owners.searchsorted(len(first))
        head, tail = delta.take(first, others[:middle]), delta.take(second, others[middle:])
    else:
        return None if len(keys) else _register_halves(delta)
    return replace(head, threshold=EXACT, plain=delta.plain and EXACT, registers=None), tail


def _register_halves(delta: Sketch) -> tuple[Sketch, Sketch] | None:
    """For a delta that has only registers. Its keys went before it, so both have thresholds."""
    if delta.registers is None or len(raised := delta.registers.nonzero()[0]) < 2:
        return None
    early = np.arange(len(delta.registers)) < raised[len(raised) // 2]
    head, tail = (replace(delta, registers=delta.registers * half) for half in (early, ~early))
    return head, tail
