"""Many exact sketches as one leaf, so that none costs a Python object of its own."""

from collections.abc import Sequence

import numpy as np

from vennd.estimate.membership.candidates import Candidates, greatest
from vennd.estimate.membership.evaluation import Evaluation
from vennd.estimate.membership.evidence import Evidence, of_sketch
from vennd.estimate.membership.expression import Expression, Leaf, Union
from vennd.estimate.membership.table import Table
from vennd.sketch import Entries, Stack, repeated
from vennd.sketch.registers import Registers
from vennd.sketch.sorting import order_by_hash

_MOST_SPLIT = 7  # Calibration takes each item of a union of so few as a control.


class Pool(Leaf):
    """The union of a stack's sketches. It gives the evidence that a `Union` of them would.

    Their times must all count from `start`. No other leaf may hold the same sightings, if the
    query counts or orders them.
    """

    def __init__(self, stack: Stack, label: object = None, start: int = 0) -> None:
        super().__init__(stack.sketch, label, start)
        self.panes, self._varied_weights = len(stack.numbers), stack.varied_weights

    def _combine(self, items: Sequence[Evidence], evaluation: Evaluation) -> Evidence:
        rows = of_sketch(self.sketch, evaluation.mode, partial=self.sketch.format == 1)
        needs = evaluation.needs
        gathers = bool(needs.attrs or needs.keys or needs.every_attribute)
        candidates = _distinct(rows.candidates, gathers)
        basis = rows.basis._replace(varied_weights=self._varied_weights)
        return Evidence(candidates, repeated(np.inf, len(candidates)), -np.inf, basis)


def union_of_panes(leaves: Sequence[Expression]) -> Expression:
    """The union of some leaves, to be calibrated as if each pane of a pool were a leaf."""
    if len(leaves) == 1:
        return leaves[0]
    panes = sum(leaf.panes if isinstance(leaf, Pool) else 1 for leaf in leaves)
    return _Unsplit(leaves) if panes > max(len(leaves), _MOST_SPLIT) else Union(leaves)


class _Unsplit(Expression):
    """A union that shows no items, so that calibration does not take it for one of few panes."""

    def __init__(self, leaves: Sequence[Expression]) -> None:
        super().__init__(leaves, True)
        self._union, self.items = Union(leaves), ()

    @property
    def registers(self) -> Registers | None:
        return self._union.registers

    def _combine(self, items: Sequence[Evidence], evaluation: Evaluation) -> Evidence:
        return self._union.evidence(evaluation)

    def _table(self, evaluation: Evaluation) -> Table:
        return self._union.table(evaluation)


def _distinct(rows: Candidates, gathers: bool) -> Candidates:
    """The distinct keys of some rows. If it `gathers` their fields, it notes where each row is."""
    weight, first = rows.equal_weight, np.ones(len(rows), np.bool_)
    if weight and not gathers:
        hashes = np.sort(rows.hashes)
        np.not_equal(hashes[1:], hashes[:-1], out=first[1:])
        hashes = hashes[first]
        return Candidates(Entries(hashes, repeated(weight, len(hashes)), None, {}), parts=[rows])
    order, hashes = order_by_hash(rows.hashes)
    np.not_equal(hashes[1:], hashes[:-1], out=first[1:])
    hashes, slots = hashes[first], np.empty(len(rows), np.intp)
    slots[order] = first.cumsum() - 1
    weights, disputed = repeated(weight or 1.0, len(hashes)), None
    if not weight:
        weights = greatest(slots, rows.weights, len(hashes))
        if len(lighter := slots[rows.weights != weights[slots]]):
            disputed = np.zeros(len(hashes), np.bool_)
            disputed[lighter] = True
    return Candidates(Entries(hashes, weights, None, {}), None, [rows], disputed, slots)
