"""Planning one name in one window: its whole panes, and the parts of the panes at its ends."""

from collections.abc import Callable
from functools import partial

from vennd.query.context import Context
from vennd.query.plan.catalogue import Listing
from vennd.query.plan.nodes import Cut, EachSet, Node, Run, SetPanes, Slice, leaf_panes, may_fold
from vennd.query.plan.scopes import Scope
from vennd.query.plan.windows import TimeRange
from vennd.query.syntax import ast

# A leaf holds only references to its panes, so this many count as one node towards the size limit.
_PANES_PER_PART = 16
_MONTH = 30 * 86400


class Leaves:
    """`shared` gives the one object for equal nodes, and `count_parts` limits the plan's size."""

    def __init__(
        self,
        context: Context,
        shared: Callable[[Node], Node],
        count_parts: Callable[[int, int], None],
    ) -> None:
        self._query, self._check = context.query, context.check
        self._catalogue, self._calendar = context.catalogue, context.calendar
        self._shared, self._count_parts = shared, count_parts
        self._divided: dict[TimeRange, tuple[TimeRange, list[TimeRange]]] = {}
        self._periods: dict[TimeRange, TimeRange] = {}
        self._nodes: dict[tuple[object, ...], Node] = {}
        self._latest: dict[tuple[object, ...], Node] = {}
        # Each step of a run builds on the one before, so none may be left out of the rows. One
        # could be, if it were combined with an each(E, SPAN) that has no spans in that row.
        self._may_run = may_fold(self._query) and not any(
            isinstance(part, ast.EachPeriod) for part in ast.walk(self._query.measure.arguments)
        )

    def of(self, name: ast.Name, scope: Scope, only: str | None) -> Node:
        """A name's sightings in the scope. `only` picks one of a glob's sets."""
        listing, whole, ends = self._listed(name, scope)
        node = self._step(name, listing, whole, scope, only) or self._panes(
            "panes", name, listing, whole, only
        )
        parts = [node] if node.panes or node.slice else []
        for period in ends:
            if (panes := self._panes("cut", name, listing, period, only)).panes:
                cut = Cut(scope.window.within(period), scope.source, scope.fine)
                self._count_parts(2, name.position)
                parts.append(self._shared(Node("during", (panes,), cut=cut)))
        if len(parts) < 2:
            return parts[0] if parts else node
        return self._shared(Node("|", tuple(parts)))

    def of_each(self, name: ast.Name, scope: Scope) -> Node:
        """One node for all of a glob's sets."""
        listing, whole, ends = self._listed(name, scope)
        cuts = [Cut(scope.window.within(period), scope.source, scope.fine) for period in ends]
        pieces = []
        for periods, cut in [(whole, None), *zip(ends, cuts, strict=True)]:
            rows = slice(*listing.indices(periods, None))
            if panes := listing.panes[rows]:
                pieces.append(SetPanes(panes, listing.sets[rows], cut))
        # Only some rows will be planned alone, so none can build on the row before.
        leaf = partial(self.of, name, scope._replace(moving=None))
        return Node("each", each=EachSet(listing.names, pieces, leaf))

    def _listed(self, name: ast.Name, scope: Scope) -> tuple[Listing, TimeRange, list[TimeRange]]:
        """A name's panes, the whole periods of the scope's window, and the periods that it cuts."""
        if scope.listed not in self._periods:
            self._periods[scope.listed] = self._calendar.periods(scope.listed)
        if scope.window not in self._divided:
            self._divided[scope.window] = self._calendar.divide(scope.window)
        listing = self._catalogue.listing(name, self._periods[scope.listed], scope.source.text)
        return listing, *self._divided[scope.window]

    def _panes(
        self, operator: str, name: ast.Name, listing: Listing, periods: TimeRange, only: str | None
    ) -> Node:
        key = (operator, listing, periods, only)
        if key not in self._nodes:
            self._check()
            first, last = listing.indices(periods, only)
            panes = leaf_panes(listing.of(only), first, last)
            self._count_parts(1 + len(panes) // _PANES_PER_PART, name.position)
            self._nodes[key] = self._shared(Node(operator, panes=panes))
        return self._nodes[key]

    def _step(
        self, name: ast.Name, listing: Listing, periods: TimeRange, scope: Scope, only: str | None
    ) -> Node | None:
        """The node for this row of a moving window, if it can build on the row before."""
        window, every = scope.moving, self._query.every
        if not (self._may_run and window and every):
            return None
        if window.span and _length(window.span) <= 2 * _length(every):
            return None  # consecutive rows share too little
        first, last = listing.indices(periods, only)
        key = (listing, only, window.text)
        latest = self._latest.get(key)
        before = latest.slice if latest and latest.slice else Slice(Run(listing.of(only)), 0, 0)
        if first >= last or first < before.first or last < before.last:
            return None  # empty, or moved back by a change of the clocks or a short month
        if (first, last) != (before.first, before.last):
            run = before.run
            run.starts.append(first)
            run.keeps_start = window.span is None
            entering = leaf_panes(run.panes, max(first, before.last), last)
            self._count_parts(1 + len(entering) // _PANES_PER_PART, name.position)
            self._latest[key] = Node("panes", panes=entering, slice=Slice(run, first, last))
        return self._latest[key]


def _length(span: ast.CalendarSpan) -> int:
    return span.seconds or span.months * _MONTH
