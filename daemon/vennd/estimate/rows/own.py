"""The keys of every row's own set, in one set of columns."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from vennd.estimate.membership.candidates import Flags, Floats, Hashes, Indices, greatest
from vennd.estimate.membership.evaluation import Evaluation
from vennd.estimate.membership.expression import Expression, Leaf
from vennd.estimate.membership.pooling import Pool
from vennd.estimate.membership.terms import Terms
from vennd.sketch import NO_ENTRIES, Entries, Stack, repeated
from vennd.sketch.sorting import order_by_hash

# From the leaves of all the rows' panes to the expression that each row makes of its own.
Sifter = Callable[[Sequence[Leaf]], Expression]


class OwnPanes(NamedTuple):
    """An exact leaf or a pool, and the row of each of its entries."""

    leaf: Leaf
    rows: Indices


class OwnKeys(NamedTuple):
    """A key for each row whose panes hold it, in order of row."""

    rows: Indices
    hashes: Hashes
    weights: Floats  # the largest in the row's panes
    disputed: Flags  # whether those panes give it several weights
    members: Flags  # whether it passes the window and the conditions
    member_weights: Floats  # the largest among its sightings that pass
    varied: Flags  # for each row, whether one of its keys may have several weights within a pane
    irregular: Flags  # for each row

    @classmethod
    def of(
        cls,
        panes: Sequence[OwnPanes],
        size: int,
        evaluation: Evaluation,
        sift: Sifter | None,
        *,
        weighted: bool,
    ) -> "OwnKeys":
        """For `size` rows. With `sift`, only some sightings of their panes count."""
        sketches = [each.leaf.sketch for each in panes]
        bare = [Entries(s.entries.hashes, s.entries.weights, None, {}) for s in sketches]
        entries = Entries.concatenate(bare).folded() if bare else NO_ENTRIES
        rows = np.concatenate([np.empty(0, np.intp), *(each.rows for each in panes)])
        rows, hashes, slots = _distinct(rows, entries.hashes)
        weights, disputed = (
            repeated(entries.equal_weight or 1.0, len(rows)),
            np.zeros(len(rows), bool),
        )
        if not entries.equal_weight:
            weights = greatest(slots, entries.weights, len(rows))
            disputed[slots[entries.weights != weights[slots]]] = True
        varied, irregular = np.zeros((2, size), np.bool_)
        for sketch, (_, owners) in zip(sketches, panes, strict=True):
            further, weight = sketch.sightings, sketch.entries.equal_weight
            if len(further.owners) and not (weight and weight == further.others.equal_weight):
                varied[owners[further.owners]] = True
        members, member_weights = np.ones(len(rows), np.bool_), weights
        if sift and len(rows):
            # With its number for a hash, a key of one row is another key than that of the next.
            numbers, edges = slots.astype(np.uint64), accumulate(map(len, sketches), initial=0)
            spans = zip(panes, pairwise(edges), strict=True)
            sifted = sift([_renumbered(each.leaf, numbers[a:b]) for each, (a, b) in spans])
            evidence = sifted.evidence(evaluation)
            members = evidence.levels > 0
            if evidence.possible is not None:
                irregular[rows[evidence.possible != evidence.levels]] = True
            if weighted:
                member_weights = Terms.of(sifted, [evidence], evaluation, weighted=True).weights
                for sketch, (_, owners) in zip(sketches, panes, strict=True):
                    irregular[owners[sketch.sightings.capped]] = True
        return cls(rows, hashes, weights, disputed, members, member_weights, varied, irregular)


def _distinct(rows: Indices, hashes: Hashes) -> tuple[Indices, Hashes, Indices]:
    """The distinct pairs of a row and a hash, in order, and the place of each pair among them."""
    rising = (rows[1:] > rows[:-1]) | ((rows[1:] == rows[:-1]) & (hashes[1:] > hashes[:-1]))
    if rising.all():
        return rows, hashes, np.arange(len(rows))
    order, hashes = order_by_hash(hashes, rows)
    rows, first, slots = rows[order], np.ones(len(rows), np.bool_), np.empty(len(rows), np.intp)
    first[1:] = (rows[1:] != rows[:-1]) | (hashes[1:] != hashes[:-1])
    slots[order] = first.cumsum() - 1
    return rows[first], hashes[first], slots


def _renumbered(leaf: Leaf, hashes: Hashes) -> Pool:
    sketch, further = leaf.sketch, leaf.sketch.sightings
    further = replace(further, others=replace(further.others, hashes=hashes[further.owners]))
    sketch = replace(sketch, entries=replace(sketch.entries, hashes=hashes), sightings=further)
    stack = Stack(sketch, np.zeros(1, np.int64), np.array([len(sketch)]), bool(further))
    return Pool(stack, leaf.label, leaf.start)
