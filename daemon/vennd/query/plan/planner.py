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

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from math import prod
from operator import attrgetter
from typing import NamedTuple

from vennd.errors import QueryError
from vennd.query.context import Context
from vennd.query.plan.leaves import Leaves
from vennd.query.plan.nodes import Cut, Node, Row, require_parts, require_rows
from vennd.query.plan.scopes import Part, Scope, Scopes
from vennd.query.plan.spans import Spans
from vennd.query.plan.totals import Totals
from vennd.query.plan.windows import ALWAYS
from vennd.query.syntax import ast
from vennd.query.syntax.ast import Expression
from vennd.query.syntax.literals import spelled
from vennd.query.view import BulkView

# An expression's text is copied into the label of each span, so it is cut to this many characters.
_LONGEST_LABEL = 200
_FEWEST_SETS = 16  # for a table's rows to be quicker together than one at a time
_TABLE_MEASURES = ("count", "weight", "jaccard", "hamming", "share")
_NODE = attrgetter("node")


class Item(NamedTuple):
    """One of the sets that an expression expands to.

    `sets` has a label for each `each` within it, and `spans` the span that each `each(E, SPAN)`
    chose. Both are empty if the expression has no `each`.
    """

    node: Node
    sets: tuple[str, ...] = ()
    spans: tuple[Part, ...] = ()


class _Nodes:
    """The nodes that have been planned, and a count of the work, to be kept within the limit."""

    def __init__(self) -> None:
        self._nodes: dict[tuple[object, ...], Node] = {}
        self._parts = 0

    def shared(self, node: Node) -> Node:
        """The first node equal to this one that was planned, so that it is evaluated once."""
        details = (node.least, node.condition, node.cut, node.within)
        return self._nodes.setdefault((node.operator, node.parts, node.panes, *details), node)

    def count(self, parts: int, position: int) -> None:
        self._parts += max(parts, 0)
        require_parts(self._parts, position)


class Planner:
    """Plans one query. Call `rows` once. After that, `labels` names the arguments of `overlap`."""

    def __init__(self, context: Context, totals: Totals) -> None:
        self._query, self._grid, self._totals = context.query, context.view.grid, totals
        self._calendar, self._catalogue = context.calendar, context.catalogue
        self._warn, self._check = context.warn, context.check
        self._most_rows = None if context.query.top else context.limits.query_rows
        nodes = _Nodes()
        self._shared, self._count_parts = nodes.shared, nodes.count
        self._scopes = Scopes(context, nodes.count)
        self._leaves = Leaves(context, nodes.shared, nodes.count)
        self._by_scope: dict[tuple[Expression, Scope], list[Item]] = {}
        self._moves: dict[Expression, bool] = {}
        self._in_bulk = isinstance(context.view, BulkView)
        self._table_size = 0  # the rows that each row of the plan stands for, if it is a table's
        self.labels: list[str] = []

    def table(self) -> list[Row] | None:
        """In place of `rows`: a row for each span, in which one node stands for each of many sets.

        None if the query does not have that form.
        """
        each = _sole_each(self._query) if self._in_bulk else None
        if each is None or len(self._catalogue.sets(each.name)) < _FEWEST_SETS:
            return None
        self._table_size = len(self._catalogue.sets(each.name))
        return self.rows()

    def row_of(self, row: Row, name: str) -> Row:
        """One set's own row, from a row that `table` gave."""

        def own(node: Node) -> Node:
            if node.each:
                return node.each.leaf(name)
            parts = tuple(map(own, node.parts))
            return node if parts == node.parts else replace(node, parts=parts)

        self._check()
        return row._replace(arguments=tuple(map(own, row.arguments)), sets=(name,))

    def rows(self) -> list[Row]:
        if not self._query.every:
            return self._rows(self._scopes.during(), None, 0)
        rows = list[Row]()
        for part in self._scopes.every(self._query.every, self._most_rows):
            rows += self._rows(part.scope, part, len(rows))
        return rows

    def _rows(self, scope: Scope, span: Part | None, before: int) -> list[Row]:
        """The rows for one span of `every`. `before` counts the rows of earlier spans."""
        measure = self._query.measure
        choices = [self._items(argument, scope) for argument in measure.arguments]
        time = span.time if span else None
        partial = bool(span and span.partial) or self._scopes.looks_ahead(scope)
        if measure.name == "overlap":
            return [Row(self._overlap_arguments(choices), (), time, partial)]
        count = self._table_size or prod(map(len, choices))
        require_rows(before * (self._table_size or 1) + count, self._most_rows, measure.position)
        self._count_parts(count, measure.position)
        rows = []
        for items in product(*choices):
            self._check()
            sets, spans = _labels(items)
            start = spans[0].time if time is None and len(spans) == 1 else time
            unfinished = partial or (bool(spans) and any(each.partial for each in spans))
            rows.append(Row(tuple(map(_NODE, items)), sets, start, unfinished))
        return rows

    def _overlap_arguments(self, choices: list[list[Item]]) -> tuple[Node, ...]:
        query = self._query
        if query.every and any(item.spans for items in choices for item in items):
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
                return [Item(self._leaves.of(expression, scope, None))]
            case ast.EachSet(name) if self._table_size:
                return [Item(self._leaves.of_each(name, scope))]
            case ast.EachSet(name):
                sets = self._catalogue.sets(name)
                return [Item(self._leaves.of(name, scope, only), (only,)) for only in sets]
            case ast.EachPeriod():
                return self._each_period(expression, scope)
            case ast.Windowed(window):
                return self._cached(expression.parts[0], self._scopes.inside(window, scope))
            case ast.Then() if whole := self._scopes.of_journey(expression, scope):
                return self._ending_in_row(self._cached(expression, whole), scope)
        choices = [self._items(part, scope) for part in expression.parts]
        if isinstance(expression, ast.AtLeast):
            return [self._at_least(expression, [item for items in choices for item in items])]
        self._count_parts(prod(map(len, choices)) * len(choices), expression.start)
        return [self._combine(expression, items) for items in product(*choices)]

    def _cached(self, expression: Expression, scope: Scope) -> list[Item]:
        """Expand an expression whose scope may be the same in many rows."""
        if expression not in self._moves:
            self._moves[expression] = bool(ast.relative_windows([expression]))
        uses_row = self._moves[expression] or scope.by_every
        key = (expression, scope if uses_row else scope._replace(row=ALWAYS))
        if key not in self._by_scope:
            self._by_scope[key] = self._items(expression, scope)
        return self._by_scope[key]

    def _ending_in_row(self, journeys: list[Item], scope: Scope) -> list[Item]:
        cut = Cut(scope.row, scope.source, scope.fine)
        self._count_parts(len(journeys), self._query.measure.position)
        return [
            item._replace(node=self._shared(Node("during", (item.node,), cut=cut)))
            for item in journeys
        ]

    def _each_period(self, each: ast.EachPeriod, scope: Scope) -> list[Item]:
        """Expand `each(E, SPAN)`, labelling the items like `JFK[2013-07-04]`."""
        inner = each.parts[0]
        bare = inner.parts[0] if isinstance(inner, ast.Windowed) else inner
        text = self._query.source(bare)
        if len(text) > _LONGEST_LABEL:
            text = text[:_LONGEST_LABEL] + "..."
        if isinstance(bare, ast.Combined | ast.Where | ast.Then):
            text = text if bare.start < bare.parts[0].start else f"({text})"
        items, lengths = [], Spans(self._grid, each.span)
        for part in self._scopes.each(each, scope):
            window = lengths.describe(part.range, self._calendar)
            for node, sets, spans in self._items(inner, part.scope):
                # After an inner each(E, SPAN) the labels already have windows: keep them and add
                # one for this span. Otherwise, put this span's window on each label.
                kept, names = (sets, []) if spans else ((), [*map(spelled, sets)])
                labels = (*kept, *(f"{name}[{window}]" for name in names or [text]))
                items.append(Item(node, labels, (*spans, part)))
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
        parts = tuple(map(_NODE, items))
        match expression:
            case ast.Combined():
                node = Node(expression.operator, parts)
            case ast.Where(condition):
                node = Node("where", parts, condition=condition)
            case ast.Then(within, position):
                seconds = within.seconds if within else None
                node = Node("then", parts, within=seconds, position=position)
            case _:
                assert isinstance(expression, ast.Repeated)
                node = Node("repeated", parts, least=expression.least, position=expression.start)
        return Item(self._shared(node), *_labels(items))


def _sole_each(query: ast.Query) -> ast.EachSet | None:
    """The query's one `each(GLOB)`, if its rows can be worked out together.

    It may have windows and conditions, and then be combined with others by `|`, `&` and `-`.
    """
    default = query.using is None or query.using.text == "perkey"
    if query.measure.name not in _TABLE_MEASURES or query.by or query.explain or not default:
        return None
    parts = list(ast.walk(query.measure.arguments))
    found = [part for part in parts if isinstance(part, ast.EachSet | ast.EachPeriod)]
    if len(found) != 1 or not isinstance(each := found[0], ast.EachSet):
        return None
    path, combined = set[Expression]([each]), False
    for part in reversed(parts):
        if not path.isdisjoint(part.parts):
            path.add(part)
            combined |= isinstance(part, ast.Combined)
            allowed = ast.Combined | ast.Windowed if combined else ast.Where | ast.Windowed
            if not isinstance(part, allowed):
                return None
    return None if ast.reads_each_sighting(query) else each


def _label(query: ast.Query, argument: Expression) -> str:
    return argument.pattern.text if isinstance(argument, ast.Name) else query.source(argument)


def _labels(items: Sequence[Item]) -> tuple[tuple[str, ...], tuple[Part, ...]]:
    if len(items) == 1:
        return items[0].sets, items[0].spans
    if len(items) == 2:
        return items[0].sets + items[1].sets, items[0].spans + items[1].spans
    sets = tuple(name for item in items for name in item.sets)
    return sets, tuple(span for item in items for span in item.spans)
