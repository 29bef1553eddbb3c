"""Tables like `jaccard(A, each(p/*))`, which have a row for each of many small sets.

The plan has one row for each span, in which a node stands for every set (`Planner.table`). What
the sets' rows share is loaded once. The sets' panes are read in bulk, some thousands at a time,
and `estimate.rows` works those rows out together. Any that it cannot, such as one with a sampled
pane, is planned and answered alone.
"""

import heapq
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import groupby
from operator import itemgetter

import numpy as np

from vennd import estimate
from vennd.estimate import Answer, Estimator, Expression, Leaf
from vennd.estimate.measures import KeyMeasure
from vennd.estimate.rows import OwnKeys, OwnPanes, RowTable
from vennd.query.context import Context
from vennd.query.execute import times
from vennd.query.execute.conditions import Conditions
from vennd.query.execute.expressions import combined
from vennd.query.execute.fields import has_keys
from vennd.query.execute.loading.loader import Loader
from vennd.query.execute.loading.pane_counts import PaneCounter
from vennd.query.execute.loading.pools import PoolReader
from vennd.query.execute.measures import Measurer, Result, is_weighted, measure_of
from vennd.query.execute.results import labelled, placing_errors, row_by_row
from vennd.query.plan.nodes import Cut, Node, Row, SetPanes, unseen
from vennd.query.plan.planner import Planner
from vennd.sketch import EXACT, NO_ENTRIES, Sketch

# The rows that are worked out together have at most so many sets, panes and sightings.
_MOST_SETS, _MOST_PANES, _MOST_ROWS = 2**14, 2**15, 2**19
_PROBES = 5


def suits_table(context: Context, rows: list[Row]) -> bool:
    """Whether most of the sets' panes are exact, to judge by a few."""
    pieces = [piece.panes for row in rows for piece in _Span(row).each.pieces]
    ends = np.cumsum([0, *map(len, pieces)])
    probes = np.unique(np.linspace(0, ends[-1] - 1, _PROBES if ends[-1] else 0).astype(np.intp))
    numbers = ends.searchsorted(probes, "right") - 1
    panes = [
        pieces[n][at] for n, at in zip(numbers, (probes - ends[numbers]).tolist(), strict=True)
    ]
    sampled = sum(not sketch.exact for sketch in context.view.sketches(panes, details=False))
    return 2 * sampled <= len(panes)


class _Span:
    """The parts of one row of the plan."""

    def __init__(self, row: Row) -> None:
        self.row, nodes = row, list(unseen(row.arguments, set()))
        (self.own,) = (node for node in nodes if node.each)
        assert self.own.each
        self.each, self.conditions = self.own.each, []
        self.above: list[Node] = []  # the operators between the own set and the measure
        for node in nodes:
            if node.condition and node.parts == (self.own,):
                self.own = node
                self.conditions.append(node.condition)
            elif any(part is self.own or part in self.above for part in node.parts):
                self.above.append(node)
        operands = [*row.arguments, *(part for node in self.above for part in node.parts)]
        varying = {self.own, *self.above}
        self.shared = tuple(node for node in dict.fromkeys(operands) if node not in varying)


class Table:
    def __init__(
        self,
        context: Context,
        planner: Planner,
        conditions: Conditions,
        estimator: Estimator,
        measurer: Measurer,
    ) -> None:
        self._context, self._planner, self._conditions = context, planner, conditions
        self._estimator, self._measurer = estimator, measurer
        self._reader, self._growth = PoolReader(context, estimator.needs), times.Growth(context)
        self._most_panes = _MOST_PANES  # It falls if the panes turn out to be large.

    def results(self, rows: list[Row]) -> Iterator[Result]:
        """In order. With `top`, it leaves out some rows that cannot be chosen."""
        spans = list(map(_Span, rows))
        loader = self._loader([Row(span.shared) for span in spans], {}, rows)
        with placing_errors(self._context, loader):
            for span, (_, shared) in zip(spans, loader, strict=True):
                yield from self._of_span(span, dict(zip(span.shared, shared, strict=True)))
        self._growth.warn()

    def _loader(
        self, rows: list[Row], loaded: Mapping[Node, Expression], plan: list[Row] | None = None
    ) -> Loader:
        return Loader(
            self._context, rows, {}, self._conditions, self._estimator, self._growth, loaded, plan
        )

    def _of_span(self, span: _Span, shared: dict[Node, Expression]) -> Iterator[Result]:
        context, each, top = self._context, span.each, self._context.query.top
        table, counter = self._row_table(span, shared), PaneCounter(context.check)
        leaves = [node for node in unseen(span.shared, set()) if node.panes or node.slice]
        for first, last, pieces, own in self._batches(span, table):
            answers, irregular = dict[int, Answer](), np.ones(last - first, np.bool_)
            if own:
                answers, irregular = table.answers(own, top and top.value)
            counts = counter.count_with_each(leaves, pieces, list(answers))
            together = (
                (at, self._measurer.shaped(answer, panes))
                for (at, answer), panes in zip(answers.items(), counts, strict=True)
            )
            names, others = each.names[first:last], np.flatnonzero(irregular).tolist()
            rows = [self._planner.row_of(span.row, names[at]) for at in others]
            alone = row_by_row(context, self._loader(rows, shared), self._measurer) if rows else ()
            yield from map(
                itemgetter(1),
                heapq.merge(
                    ((at, labelled(span.row, result, names[at])) for at, result in together),
                    zip(others, alone, strict=True),
                ),
            )

    def _row_table(self, span: _Span, shared: dict[Node, Expression]) -> RowTable:
        context = self._context
        own = Leaf(Sketch(context.view.sampling, NO_ENTRIES, plain=EXACT))
        made = {**shared, span.own: own}
        for node in span.above:
            made[node] = combined(node, [made[part] for part in node.parts], self._conditions)
        arguments = [made[node] for node in span.row.arguments]
        measure = measure_of(context.query, arguments, context.check)
        assert isinstance(measure, KeyMeasure)
        sifted = bool(span.conditions) or any(piece.cut for piece in span.each.pieces)
        return RowTable(measure, own, self._estimator, sifted=sifted)

    def _batches(
        self, span: _Span, table: RowTable
    ) -> Iterator[tuple[int, int, list[SetPanes], OwnKeys | None]]:
        """Ranges of the sets, with their panes and keys. The keys are None if they are too many."""
        pieces, size = span.each.pieces, len(span.each.names)
        orders = [piece.sets.argsort(kind="stable") for piece in pieces]
        edges = [np.append(0, np.bincount(p.sets, minlength=size).cumsum()) for p in pieces]
        before, first = sum(edges, np.zeros(size + 1, np.intp)), 0
        while first < size:
            last = int(before.searchsorted(before[first] + self._most_panes, "right")) - 1
            last = min(max(last, first + 1), first + _MOST_SETS)
            some = []
            for piece, order, edge in zip(pieces, orders, edges, strict=True):
                rows = np.sort(order[edge[first] : edge[last]])
                some.append(SetPanes(piece.panes.take(rows), piece.sets[rows] - first, piece.cut))
            own = self._own_keys(span, table, some, last - first) if table.applies else None
            if table.applies and not own and last > first + 1:
                self._most_panes = max(int(before[last] - before[first]) // 4, 1)
                if before[last] - before[first] > 1:
                    continue
            yield first, last, some, own
            first = last

    def _own_keys(
        self, span: _Span, table: RowTable, pieces: list[SetPanes], size: int
    ) -> OwnKeys | None:
        found, cuts, irregular = list[OwnPanes](), list[Cut | None](), np.zeros(size, np.bool_)
        room = min(_MOST_ROWS, self._context.limits.query_entries)
        for panes, sets, cut in pieces:
            for leaf, numbers, sizes in self._reader.numbered(panes):
                if not self._is_regular(leaf.sketch):
                    irregular[sets[numbers]] = True
                    continue
                if (room := room - leaf.sketch.rows) < 0:
                    return None
                if cut:
                    self._growth.note(cut, untimed=times.lacks_times(leaf.sketch))
                found.append(OwnPanes(leaf, sets[numbers].repeat(sizes)))
                cuts.append(cut)
        sift = partial(self._sifted, span, cuts) if span.conditions or any(cuts) else None
        weighted = is_weighted(self._context.query)
        own = OwnKeys.of(found, size, table.evaluation, sift, weighted=weighted)
        return own._replace(irregular=own.irregular | irregular)

    def _is_regular(self, sketch: Sketch) -> bool:
        """Whether it is exact, and has all that the query reads. If not, its row warns or fails."""
        needs = self._estimator.needs
        return sketch.exact and not (
            (needs.attrs and sketch.format == 1)
            or (needs.keys and not has_keys(sketch))
            or (self._reader.reads_hours and times.lacks_times(sketch))
        )

    def _sifted(self, span: _Span, cuts: list[Cut | None], leaves: Sequence[Leaf]) -> Expression:
        parts = list[Expression]()
        for cut, group in groupby(zip(cuts, leaves, strict=True), itemgetter(0)):
            union = estimate.Union(leaf for _, leaf in group)
            parts.append(estimate.During(union, *cut.milliseconds) if cut else union)
        expression: Expression = estimate.Union(parts)
        for condition in span.conditions:
            expression = estimate.Where(expression, self._conditions.clause(condition))
        return expression
