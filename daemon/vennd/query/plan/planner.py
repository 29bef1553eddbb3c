"""From a query's tree to its rows, each an expression over panes. Reads no sketch.

Equal subtrees are one object, within a row and between rows, so that each is worked out once.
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

_PANES_A_PART = 16
_LONGEST_LABEL = 200  # of an expression, which is copied for each span


class Item(NamedTuple):
    """One of the things that an expression with `each` stands for, and what tells it apart."""

    node: Node
    sets: tuple[str, ...] = ()
    periods: tuple[int, ...] = ()


class Scope(NamedTuple):
    """`window` serves names that have none, and lies within `whole`, the window before any split.

    Where every name has a window, a split narrows the outermost of those to `cut` instead.
    """

    window: PeriodRange
    whole: PeriodRange
    cut: PeriodRange = ALWAYS


class Planner:
    def __init__(self, context: Context, totals: Totals) -> None:
        self._query, self._grid, self._totals = context.query, context.view.grid, totals
        self._catalogue, self._calendar = context.catalogue, context.calendar
        self._warn, self._check = context.warn, context.check
        self._most_rows = None if context.query.top else context.limits.query_rows
        self._spent = 0
        self._nodes: dict[tuple[object, ...], Node] = {}
        self._pinned: dict[tuple[Expression, PeriodRange], list[Item]] = {}
        self.labels: list[str] = []  # of overlap's arguments

    def rows(self) -> list[Row]:
        query, rows = self._query, list[Row]()
        arguments = query.measure.arguments
        window = self._calendar.resolve(query.during) if query.during else ALWAYS
        scope = Scope(window, window)
        if query.during and not _open_names(arguments):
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
        measure = self._query.measure
        choices = [self._items(argument, scope) for argument in measure.arguments]
        if measure.name == "overlap":
            return [Row(self._regions_of(choices), (), time)]
        count = prod(map(len, choices))
        require_rows(before + count, self._most_rows, measure.position)
        self._spend(count, measure.position)
        rows = []
        for items in product(*choices):
            self._check()
            sets, periods = _labels(items)
            start = periods[0] if time is None and len(periods) == 1 else time
            rows.append(Row(tuple(item.node for item in items), sets, start))
        return rows

    def _regions_of(self, choices: list[list[Item]]) -> tuple[Node, ...]:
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
        self._spend(1, expression.start)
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
        self._spend(prod(map(len, choices)) * len(choices), expression.start)
        return [self._joined(expression, items) for items in product(*choices)]

    def _windowed(self, expression: ast.Windowed, cut: PeriodRange) -> list[Item]:
        if (expression, cut) not in self._pinned:
            whole = self._calendar.resolve(expression.window)
            scope = Scope(whole.within(cut), whole)
            self._pinned[expression, cut] = self._items(expression.parts[0], scope)
        return self._pinned[expression, cut]

    def _each_period(self, each: ast.EachPeriod, scope: Scope) -> list[Item]:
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
                # Labels that already have a window stay as they are, and this one is added.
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

    def _joined(self, expression: Expression, items: Sequence[Item]) -> Item:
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
        listing = self._catalogue.listing(name, scope.whole)
        key = (listing, scope.window, only)
        if key not in self._nodes:
            self._check()
            panes = listing.during(scope.window, only)
            self._spend(1 + len(panes) // _PANES_A_PART, name.position)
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
        """Each span of the window that these expressions stand in, and the scope for it."""
        names = _open_names(expressions)
        serving = bool(names) or not narrow
        if not serving:
            outer = ast.walk(expressions, into_windows=False)
            windows = [self._calendar.resolve(e.window) for e in outer if type(e) is ast.Windowed]
            reach = _hull(windows).within(scope.cut)
        else:
            reach = self._stored(names) if scope.window == ALWAYS else scope.window
        if reach.start == reach.end:
            return
        require_rows(least_spans(reach, span), most, span.position)
        self._spend(least_spans(reach, span), span.position)
        unbounded = serving and scope.window == ALWAYS
        for part in (self._calendar.cover if unbounded else self._calendar.split)(reach, span):
            yield part, scope._replace(window=part) if serving else scope._replace(cut=part)

    def _stored(self, names: list[ast.Name]) -> PeriodRange:
        listings = (self._catalogue.listing(name, ALWAYS).panes for name in reversed(names))
        spans = [PeriodRange(p[0].period, self._grid.after(p[-1].period)) for p in listings if p]
        return _hull(spans)

    def _spend(self, parts: int, position: int) -> None:
        self._spent += max(parts, 0)
        require_parts(self._spent, position)


def require_rows(count: int, most: int | None, position: int) -> None:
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


def _hull(stretches: list[PeriodRange]) -> PeriodRange:
    starts, ends = zip(*stretches or [PeriodRange(0, 0)], strict=True)
    return PeriodRange(min(starts), max(ends))


def _open_names(expressions: Sequence[Expression]) -> list[ast.Name]:
    """The names that have no window of their own."""
    return [
        part.name if isinstance(part, ast.EachSet) else part
        for part in ast.walk(expressions, into_windows=False)
        if isinstance(part, ast.Name | ast.EachSet)
    ]
