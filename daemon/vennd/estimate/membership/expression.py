"""Set expressions over sketches. Each is evaluated once, when first needed."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import TypeAlias

from vennd.errors import QueryError
from vennd.estimate.membership.candidates import Check, Flags
from vennd.estimate.membership.evidence import (
    Evidence,
    at_least,
    count_disputes,
    difference,
    of_sketch,
)
from vennd.sketch import Entries, Sampling, Sketch, is_kept

Predicate: TypeAlias = Callable[[Entries], Flags]


class Expression(ABC):
    """A set of keys."""

    def __init__(self, items: Iterable["Expression"], unites: bool) -> None:
        self.items = tuple(items)
        self.limit: Leaf | None = limiting_leaf(self.items)
        # Whether it is made of unions and conditions alone, as the LCS requires.
        self.unites: bool = unites and all(item.unites for item in self.items)
        self._evidence: Evidence | None = None

    def evidence(self, sampling: Sampling, check: Check) -> Evidence:
        if self._evidence is None:
            check()
            items = [item.evidence(sampling, check) for item in self.items]
            self._evidence = self._combine(items, sampling, check)
        return self._evidence

    @abstractmethod
    def _combine(self, items: Sequence[Evidence], sampling: Sampling, check: Check) -> Evidence: ...


class Leaf(Expression):
    """The set that one sketch stands for. `label` is the caller's own, such as the pane."""

    def __init__(self, sketch: Sketch, label: object = None) -> None:
        super().__init__((), True)
        self.sketch, self.label = sketch, label

    def _combine(self, items: Sequence[Evidence], sampling: Sampling, check: Check) -> Evidence:
        if self.sketch.sampling is not sampling:
            sampling.require_coordinated(self.sketch.sampling)
        return of_sketch(self.sketch)


class AtLeast(Expression):
    """The keys in at least `m` of the items; exactly empty if there are fewer items."""

    def __init__(self, m: int, items: Iterable[Expression]) -> None:
        if m < 1:
            raise QueryError(f"atleast needs a number of sets that is 1 or more, not {m}")
        super().__init__(items, m == 1)
        self.m = m

    def _combine(self, items: Sequence[Evidence], sampling: Sampling, check: Check) -> Evidence:
        return at_least(self.m, items, check)


class Union(AtLeast):
    """The keys in any item; exactly empty if there are no items."""

    def __init__(self, items: Iterable[Expression]) -> None:
        super().__init__(1, items)


class Intersection(AtLeast):
    """The keys in every one of one or more items."""

    def __init__(self, items: Sequence[Expression]) -> None:
        super().__init__(len(items), items)


class Difference(Expression):
    """The keys in `left` and not in `right`."""

    def __init__(self, left: Expression, right: Expression) -> None:
        super().__init__((left, right), False)

    def _combine(self, items: Sequence[Evidence], sampling: Sampling, check: Check) -> Evidence:
        return difference(items[0], items[1], check)


class Where(Expression):
    """The keys of `item` for which `predicate` gives true, one flag for each entry.

    The entries have hashes and weights, the attributes named in `attrs` (less any that none of
    them has), and keys only if `keys` is set. They are never empty. If a key or an attribute
    that is asked for was not kept, QueryError is raised before the predicate is called.
    """

    def __init__(
        self,
        item: Expression,
        predicate: Predicate,
        attrs: Collection[str] = (),
        keys: bool = False,
    ) -> None:
        super().__init__((item,), True)
        self.predicate, self.attrs, self.keys = predicate, attrs, keys

    def _combine(self, items: Sequence[Evidence], sampling: Sampling, check: Check) -> Evidence:
        (item,) = items
        rows = item.members(sampling)
        if not len(rows):
            return item
        disputes = dict(item.basis.disputes)
        for name in self.attrs:
            if count := count_disputes(item, name, rows, check):
                disputes[name] = max(count, disputes.get(name, 0))
        entries = item.candidates.entries(rows, self.attrs, self.keys, check)
        if self.keys and (entries.keys is None or not is_kept(entries.keys).all()):
            raise QueryError(
                "the condition needs keys, but only the hashes of some were kept (keep_keys is "
                "false, or they came from a Theta sketch): test an attribute instead"
            )
        # A key's attributes are known as often as the key is, so its level only changes sign.
        levels = item.levels.copy()
        levels[rows[~self.predicate(entries)]] *= -1
        return item._replace(levels=levels, basis=item.basis._replace(disputes=disputes))


class WithTotal(Expression):
    """`item`, whose total weight the caller knows. Only the `ml` estimators use the total."""

    def __init__(self, item: Expression, total: float) -> None:
        if not 0 <= total < math.inf:
            raise QueryError(f"a set's total weight must be a finite number from 0, not {total}")
        super().__init__((item,), True)
        self.total = float(total)

    def _combine(self, items: Sequence[Evidence], sampling: Sampling, check: Check) -> Evidence:
        return items[0]


def limiting_leaf(expressions: Iterable[Expression]) -> Leaf | None:
    """The leaf of least threshold, which limits the precision. None if every leaf is exact."""
    best, least = None, math.inf
    for expression in expressions:
        leaf = expression if isinstance(expression, Leaf) else expression.limit
        if leaf is not None and leaf.sketch.threshold.rank < least:
            best, least = leaf, leaf.sketch.threshold.rank
    return best
