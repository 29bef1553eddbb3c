"""Expanding a syntax tree into rows, each an expression over panes. No sketch is read.

Take a store with daily panes and the sets JFK, dest/LAX and dest/SFO, and this query:

    count(JFK[2013-07-01] & each(dest/*)) during 2013-07-01..2013-07-02 every 1d

1. `during` becomes the `Scope`: the window of every name that has none of its own.
2. `every` splits that window into 1 July and 2 July. The remaining steps run for each day.
3. Each part of the tree expands to a list of `Item`s. `JFK[2013-07-01]` ignores the scope, and
   gives one item: a leaf node with JFK's pane of 1 July. `each(dest/*)` gives two, each a leaf
   with one set's pane of the scope's day, labelled with that set's name.
4. An operator gives an item for each combination of its operands' items, so `&` gives 1 x 2.
   (`atleast` and `overlap` instead take all their operands' items as arguments.)
5. Each item of the measure's argument becomes a `Row`:

    time        sets      node
    2013-07-01  dest/LAX  &(JFK[2013-07-01], dest/LAX[2013-07-01])
    2013-07-01  dest/SFO  &(JFK[2013-07-01], dest/SFO[2013-07-01])
    2013-07-02  dest/LAX  &(JFK[2013-07-01], dest/LAX[2013-07-02])
    2013-07-02  dest/SFO  &(JFK[2013-07-01], dest/SFO[2013-07-02])

Equal nodes are one object, within a row and between rows. Here all four rows share the JFK leaf,
so the executor reads that pane once. `by` and `top` depend on the sampled keys, and are left to
the executor.

A short query can expand to billions of nodes. So the planner counts what each step is about to
make, and refuses the query before it runs out of memory.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from math import prod
from typing import NamedTuple

from vennd.errors import QueryError
from vennd.query.context import Context
from vennd.query.plan.nodes import Node, Row, require_parts
from vennd.query.plan.totals import Totals
from vennd.query.plan.windows import ALWAYS, PeriodRange, least_spans
from vennd.query.syntax import ast
from vennd.query.syntax.ast import CalendarSpan, Expression
from vennd.query.syntax.literals import spelled

# A leaf holds only references to its panes, so this many count as one node towards the size limit.
_PANES_PER_PART = 16
# An expression's text is copied into the label of each span, so it is cut to this many characters.
_LONGEST_LABEL = 200


class Item(NamedTuple):
    """One of the sets that an expression expands to.

    `sets` has a label for each `each` within it, and `periods` the start of the span that each
    `each(E, SPAN)` chose. Both are empty if the expression has no `each`.
    """

    node: Node
    sets: tuple[str, ...] = ()
    periods: tuple[int, ...] = ()


class Scope(NamedTuple):
    """The time that applies while part of the tree is expanded.

    `window` applies to names that have no window of their own. `every` and `each(E, SPAN)` narrow
    it to one span at a time. `whole` is what it was before that, so that the catalogue can list a
    name's panes once for all the spans.

    If every name has its own window, as in `count(JFK[2013-07]) every 1d`, narrowing `window`
    would change nothing. The span then goes in `cut`, which clips the outermost windows.
    """

    window: PeriodRange
    whole: PeriodRange
    cut: PeriodRange = ALWAYS


class Planner:
    """Plans one query. Call `rows` once; after that, `labels` names the arguments of `overlap`."""

    def __init__(self, context: Context, totals: Totals) -> None:
        self._query, self._grid, self._totals = context.query, context.view.grid, totals
        self._catalogue, self._calendar = context.catalogue, context.calendar
        self._warn, self._check = context.warn, context.check
        self._most_rows = None if context.query.top else context.limits.query_rows
        self._parts = 0
        self._nodes: dict[tuple[object, ...], Node] = {}
        self._by_window: dict[tuple[Expression, PeriodRange], list[Item]] = {}
        self.labels: list[str] = []

    def rows(self) -> list[Row]:
        query, rows = self._query, list[Row]()
        arguments = query.measure.arguments
        window = self._calendar.resolve(query.during) if query.during else ALWAYS
        scope = Scope(window, window)
        if query.during and not _unwindowed_names(arguments):
            self._warn("during changes nothing, as every name has a window of its own")
        if not query.every:
            return self._rows(scope, None, 0)
        splitting = self._split(
            arguments, scope, query.every, self._most_rows, narrow=not query.during
        )
        for part, inner in splitting:
            rows += self._rows(inner, part.start, len(rows))
        return rows

    def _rows(self, scope: Scope, time: int | None, before: int) -> list[Row]:
        """The rows for one span of `every`. `before` counts the rows of earlier spans."""
        measure = self._query.measure
        choices = [self._items(argument, scope) for argument in measure.arguments]
        if measure.name == "overlap":
            return [Row(self._overlap_arguments(choices), (), time)]
        count = prod(map(len, choices))
        require_rows(before + count, self._most_rows, measure.position)
        self._count_parts(count, measure.position)
        rows = []
        for items in product(*choices):
            self._check()
            sets, periods = _labels(items)
            start = periods[0] if time is None and len(periods) == 1 else time
            rows.append(Row(tuple(item.node for item in items), sets, start))
        return rows

    def _overlap_arguments(self, choices: list[list[Item]]) -> tuple[Node, ...]:
        query = self._query
        if query.every and any(item.periods for items in choices for item in items):
            raise QueryError(
                "overlap's arguments would differ from one span to the next: "
                "leave out every, or each(E, SPAN)",
                position=query.every.position,
                code="not_applicable",
            )
        self.labels = [
            ", ".join(item.sets) or _label(query, argument)
            for argument, items in zip(query.measure.arguments, choices, strict=True)
            for item in items
        ]
        return tuple(item.node for items in choices for item in items)

    def _items(self, expression: Expression, scope: Scope) -> list[Item]:
        self._check()
        self._count_parts(1, expression.start)
        items = self._expanded(expression, scope)
        if self._totals:
            for item in items:
                self._totals.claim(expression, item.sets, item.node)
        return items

    def _expanded(self, expression: Expression, scope: Scope) -> list[Item]:
        match expression:
            case ast.Name():
                return [Item(self._leaf(expression, scope, None))]
            case ast.EachSet(name):
                sets = self._catalogue.sets(name)
                return [Item(self._leaf(name, scope, only), (only,)) for only in sets]
            case ast.EachPeriod():
                return self._each_period(expression, scope)
            case ast.Windowed():
                return self._windowed(expression, scope.cut)
        choices = [self._items(part, scope) for part in expression.parts]
        if isinstance(expression, ast.AtLeast):
            return [self._at_least(expression, [item for items in choices for item in items])]
        self._count_parts(prod(map(len, choices)) * len(choices), expression.start)
        return [self._combine(expression, items) for items in product(*choices)]

    def _windowed(self, expression: ast.Windowed, cut: PeriodRange) -> list[Item]:
        """Expand `E[WINDOW]`. The outer window does not affect it, so the result is cached."""
        if (expression, cut) not in self._by_window:
            whole = self._calendar.resolve(expression.window)
            scope = Scope(whole.within(cut), whole)
            self._by_window[expression, cut] = self._items(expression.parts[0], scope)
        return self._by_window[expression, cut]

    def _each_period(self, each: ast.EachPeriod, scope: Scope) -> list[Item]:
        """Expand `each(E, SPAN)`, labelling the items like `JFK[2013-07-04]`."""
        inner = each.parts[0]
        bare = inner.parts[0] if isinstance(inner, ast.Windowed) else inner
        text = self._query.source(bare)
        if len(text) > _LONGEST_LABEL:
            text = text[:_LONGEST_LABEL] + "..."
        if isinstance(bare, ast.Combined | ast.Where):
            text = text if bare.start < bare.parts[0].start else f"({text})"
        items = []
        for part, narrower in self._split(each.parts, scope, each.span, None, narrow=True):
            window = self._calendar.describe(part)
            for node, sets, periods in self._items(inner, narrower):
                # After an inner each(E, SPAN) the labels already have windows: keep them and add
                # one for this span. Otherwise, put this span's window on each label.
                kept, names = (sets, []) if periods else ((), [*map(spelled, sets)])
                labels = (*kept, *(f"{name}[{window}]" for name in names or [text]))
                items.append(Item(node, labels, (*periods, part.start)))
        return items

    def _at_least(self, expression: ast.AtLeast, items: list[Item]) -> Item:
        if len(items) < expression.least:
            self._warn(
                f"atleast({expression.least}, ...) has only {len(items)} to choose from, "
                "so it is empty"
            )
        parts = tuple(item.node for item in items)
        return Item(self._shared(Node("atleast", parts, least=expression.least)))

    def _combine(self, expression: Expression, items: Sequence[Item]) -> Item:
        self._check()
        parts = tuple(item.node for item in items)
        if isinstance(expression, ast.Where):
            node = Node("where", parts, condition=expression.condition)
            return Item(self._shared(node), *_labels(items))
        assert isinstance(expression, ast.Combined)
        return Item(self._shared(Node(expression.operator, parts)), *_labels(items))

    def _shared(self, node: Node) -> Node:
        """The first node equal to this one that was planned, so that it is evaluated once."""
        key = (node.operator, node.parts, node.panes, node.least, node.condition)
        return self._nodes.setdefault(key, node)

    def _leaf(self, name: ast.Name, scope: Scope, only: str | None) -> Node:
        """The union of a name's panes in the scope. `only` picks one of a glob's sets."""
        listing = self._catalogue.listing(name, scope.whole)
        key = (listing, scope.window, only)
        if key not in self._nodes:
            self._check()
            panes = listing.during(scope.window, only)
            self._count_parts(1 + len(panes) // _PANES_PER_PART, name.position)
            self._nodes[key] = self._shared(Node("panes", panes=panes))
        return self._nodes[key]

    def _split(
        self,
        expressions: Sequence[Expression],
        scope: Scope,
        span: CalendarSpan,
        most: int | None,
        *,
        narrow: bool,
    ) -> Iterator[tuple[PeriodRange, Scope]]:
        """Split the expressions' time into spans, and yield each with the scope for it.

        What is split is the scope's window, or all the names' stored panes if that is unbounded.
        If every name has its own window and `narrow` is set, those windows are split instead.
        `most` limits the number of spans.
        """
        names = _unwindowed_names(expressions)
        of_scope = bool(names) or not narrow
        if not of_scope:
            outer = ast.walk(expressions, into_windows=False)
            windows = [self._calendar.resolve(e.window) for e in outer if type(e) is ast.Windowed]
            extent = _hull(windows).within(scope.cut)
        else:
            extent = self._stored_range(names) if scope.window == ALWAYS else scope.window
        if extent.start == extent.end:
            return
        require_rows(least_spans(extent, span), most, span.position)
        self._count_parts(least_spans(extent, span), span.position)
        unbounded = of_scope and scope.window == ALWAYS
        for part in (self._calendar.cover if unbounded else self._calendar.split)(extent, span):
            yield part, scope._replace(window=part) if of_scope else scope._replace(cut=part)

    def _stored_range(self, names: list[ast.Name]) -> PeriodRange:
        """The range from the first stored pane of these names to the end of their last."""
        listings = (self._catalogue.listing(name, ALWAYS).panes for name in reversed(names))
        spans = [PeriodRange(p[0].period, self._grid.after(p[-1].period)) for p in listings if p]
        return _hull(spans)

    def _count_parts(self, parts: int, position: int) -> None:
        self._parts += max(parts, 0)
        require_parts(self._parts, position)


def require_rows(count: int, most: int | None, position: int) -> None:
    """Refuse a query with more than `most` rows. None is no limit."""
    if most is not None and count > most:
        raise QueryError(
            f"the query gives more than {most:,} rows (limits.query_rows): "
            "add top N, or use narrower globs, a shorter window or a longer span",
            position=position,
            code="limit_exceeded",
        )


def _label(query: ast.Query, argument: Expression) -> str:
    return argument.pattern.text if isinstance(argument, ast.Name) else query.source(argument)


def _labels(items: Sequence[Item]) -> tuple[tuple[str, ...], tuple[int, ...]]:
    sets = tuple(name for item in items for name in item.sets)
    return sets, tuple(period for item in items for period in item.periods)


def _hull(ranges: list[PeriodRange]) -> PeriodRange:
    """The smallest range that contains all of these, which is empty if there are none."""
    starts, ends = zip(*ranges or [PeriodRange(0, 0)], strict=True)
    return PeriodRange(min(starts), max(ends))


def _unwindowed_names(expressions: Sequence[Expression]) -> list[ast.Name]:
    """The names that have no window of their own."""
    return [
        part.name if isinstance(part, ast.EachSet) else part
        for part in ast.walk(expressions, into_windows=False)
        if isinstance(part, ast.Name | ast.EachSet)
    ]
