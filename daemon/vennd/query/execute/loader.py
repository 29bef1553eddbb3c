"""From a plan to the estimators' expressions, a row at a time.

Each pane is read once, when a row first needs it, and let go after the last row that does.
So a year of rows holds one row's panes at a time, beside those that all rows share.
A union of very many panes is folded as they are read, and holds only its distinct keys.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

from vennd import estimate
from vennd.errors import QueryError
from vennd.estimate import Estimator, Expression, Folded, Leaf, Needs
from vennd.grid import Pane
from vennd.query.context import Context
from vennd.query.execute.conditions import Conditions
from vennd.query.execute.fields import has_keys
from vennd.query.execute.measures import measure_of
from vennd.query.plan.nodes import Node, Row, unseen
from vennd.query.syntax.ast import Query, fields_read
from vennd.sketch import Sketch

# Operators' results take memory too. Those of two unions, intersected, have twice the entries.
_DERIVED_PER_ENTRY = 3


def needs_of(query: Query) -> Needs:
    """What the query reads of its keys."""
    fields, measure = list(fields_read(query)), query.measure
    lists, adds = measure.name == "sample", measure.field and measure.field.kind == "attribute"
    tested = [field for field in fields if field not in (query.by, measure.field)]
    return Needs(
        attrs={field.name for field in fields if field.kind == "attribute"},
        keys=lists or any(field.kind in ("key", "length") for field in fields),
        every_attribute=lists or bool(adds),
        weight_tested=any(field.kind == "weight" for field in tested),
        listing=lists,
    )


def combined(node: Node, parts: Sequence[Expression], conditions: Conditions) -> Expression:
    """A node's operator over its parts, or over its panes."""
    if node.condition:
        return estimate.Where(parts[0], conditions.clause(node.condition))
    if node.operator == "atleast":
        return estimate.AtLeast(node.least, parts)
    if node.operator == "&":
        return estimate.Intersection(parts)
    if node.operator == "-":
        return estimate.Difference(parts[0], _united(parts[1:]))
    return _united(parts)


def _united(parts: Sequence[Expression]) -> Expression:
    return parts[0] if len(parts) == 1 else estimate.Union(parts)


class Loader:
    """Iterating gives each row of the plan with its arguments, evaluated within the limits."""

    def __init__(
        self,
        context: Context,
        rows: list[Row],
        totals: Mapping[Node, float],
        conditions: Conditions,
        estimator: Estimator,
    ) -> None:
        self._context, self._rows, self._totals, self._conditions = (
            context,
            rows,
            totals,
            conditions,
        )
        self._estimator = estimator
        self._leaves: dict[Pane, Leaf] = {}
        self._expressions: dict[Node, Expression] = {}
        self._sizes: dict[Node, int] = {}
        self._pane_sets: dict[Node, frozenset[Pane]] = {}
        self._folded: dict[Node, int] = {}
        self._lacking: dict[tuple[bool, bool], tuple[Pane, Sketch]] = {}
        self._entries = self._derived = 0

    def __iter__(self) -> Iterator[tuple[Row, list[Expression]]]:
        opening = self._first_uses(self._rows)
        closing = self._first_uses(self._rows[::-1])[::-1] if len(opening) > 1 else [([], [])]
        context, needs = self._context, self._estimator.needs
        panes = [pane for _, panes in opening for pane in panes]
        sketches = context.view.sketches(panes, details=bool(needs.attrs or needs.keys))
        for row, (nodes, _), done in zip(self._rows, opening, closing, strict=False):
            for node in nodes:
                self._expressions[node] = self._expression(node, sketches)
            arguments = [self._expressions[node] for node in row.arguments]
            self._evaluate(nodes, arguments)
            yield row, arguments
            self._release(*done)

    def pane_count(self, row: Row) -> int:
        """The distinct panes of the current row, without going through a large shared set again."""
        leaves = [node for node in unseen(row.arguments, set()) if node.panes]
        if len(leaves) < 2:
            return len(leaves[0].panes) if leaves else 0
        largest = max(leaves, key=lambda node: len(node.panes))
        if largest not in self._pane_sets:
            self._pane_sets[largest] = frozenset(largest.panes)
        others = {pane for node in leaves if node is not largest for pane in node.panes}
        return len(largest.panes) + len(others - self._pane_sets[largest])

    def held(self) -> Iterator[tuple[Pane, Sketch]]:
        """The current panes. Of folded ones, only examples that lack keys or attributes."""
        yield from ((pane, leaf.sketch) for pane, leaf in self._leaves.items())
        yield from self._lacking.values()

    def _first_uses(self, rows: list[Row]) -> list[tuple[list[Node], list[Pane]]]:
        """For each row, the nodes and panes that no row before it has."""
        seen_nodes, seen_panes, uses = set[Node](), set[Pane](), []
        for row in rows:
            nodes, panes = list(unseen(row.arguments, seen_nodes)), []
            for node in nodes:
                self._context.check()
                panes += [pane for pane in node.panes if pane not in seen_panes]
                seen_panes.update(node.panes)
            uses.append((nodes, panes))
        return uses

    def _folds(self, node: Node) -> bool:
        using = self._context.query.using
        needs_panes = using is not None and using.text.startswith("ml")
        return len(node.panes) * self._context.view.sampling.k > Folded.BATCH and not needs_panes

    def _leaf(self, pane: Pane, sketches: Iterator[Sketch], *, hold: bool = True) -> Leaf:
        """The pane is either held already, or the next of `sketches`."""
        self._context.check()
        if leaf := self._leaves.get(pane):
            return leaf
        sketch = next(sketches)
        leaf = Leaf(sketch, pane)
        if hold:
            self._leaves[pane] = leaf
            self._entries += sketch.rows
            self._require_room()
        elif any(lacks := (sketch.imported, not has_keys(sketch))):
            self._lacking.setdefault(lacks, (pane, sketch))
        return leaf

    def _fold(self, node: Node, sketches: Iterator[Sketch]) -> Folded:
        union = Folded(self._estimator.context([], weighted=True))
        for pane in node.panes:
            union.add(self._leaf(pane, sketches, hold=pane in self._shared))
            self._require_room(union.entries)
        union.fold()
        self._folded[node] = union.entries
        self._entries += self._folded[node]
        return union

    @cached_property
    def _shared(self) -> set[Pane]:
        """The panes of more than one node."""
        nodes = unseen((node for row in self._rows for node in row.arguments), set())
        uses = Counter(pane for node in nodes for pane in node.panes)
        return {pane for pane, count in uses.items() if count > 1}

    def _expression(self, node: Node, sketches: Iterator[Sketch]) -> Expression:
        parts: list[Expression]
        if self._folds(node):
            parts = [self._fold(node, sketches)]
        else:
            parts = [self._leaf(pane, sketches) for pane in node.panes]
        parts += [self._expressions[part] for part in node.parts]
        expression = combined(node, parts, self._conditions)
        total = self._totals.get(node)
        return expression if total is None else estimate.WithTotal(expression, total)

    def _evaluate(self, nodes: Sequence[Node], arguments: Sequence[Expression]) -> None:
        """Works the nodes out one by one, parts first, so as to stop before memory runs out."""
        weighted = measure_of(self._context.query, arguments, self._context.check).weighted
        evaluation = self._estimator.context(arguments, weighted)
        for node in nodes:
            expression = self._expressions[node]
            if len(node.parts) + len(node.panes) > 1 or node.condition:
                size = len(expression.evidence(evaluation).levels) * (len(expression.items) > 1)
                self._sizes[node] = size + expression.rows_held
                self._derived += self._sizes[node]
                self._require_room()

    def _release(self, nodes: list[Node], panes: list[Pane]) -> None:
        for node in nodes:
            del self._expressions[node]
            self._derived -= self._sizes.pop(node, 0)
            self._pane_sets.pop(node, None)
            self._entries -= self._folded.pop(node, 0)
        for pane in panes:
            if leaf := self._leaves.pop(pane, None):
                self._entries -= leaf.sketch.rows

    def _require_room(self, more: int = 0) -> None:
        most = self._context.limits.query_entries
        if self._entries + more > most or self._derived > _DERIVED_PER_ENTRY * most:
            raise QueryError(
                f"the query holds more than {most:,} sampled keys at once (limits.query_entries): "
                "use narrower globs or a shorter window, or split it with every or each",
                position=self._context.query.measure.position,
                code="limit_exceeded",
            )
