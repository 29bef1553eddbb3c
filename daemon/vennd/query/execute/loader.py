"""From a plan to the estimators' expressions, a row at a time.

Each pane is read once, when a row first needs it, and let go after the last row that does.
So a year of rows holds one row's panes at a time, beside those that all rows share.
A union of very many panes is folded as they are read, and holds only its distinct keys.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial

from vennd import estimate
from vennd.errors import QueryError
from vennd.estimate import Expression, Folded, Leaf, Needs
from vennd.grid import Pane
from vennd.query.context import Context
from vennd.query.execute.conditions import Conditions
from vennd.query.execute.fields import attribute_name, has_keys, with_fields
from vennd.query.plan.nodes import Node, Row, unseen
from vennd.query.syntax.ast import fields_read, tests
from vennd.sketch import Sketch

# Operators' results take memory too. Those of two unions, intersected, have twice the entries.
_DERIVED_PER_ENTRY = 3


def combined(node: Node, parts: Sequence[Expression], conditions: Conditions) -> Expression:
    """A node's operator over its parts, or over its panes."""
    if node.condition:
        fields = [test.field for test in tests(node.condition)]
        attrs = sorted({field.name for field in fields if field.kind == "attribute"})
        keys = any(field.kind in ("key", "length") for field in fields)
        return estimate.Where(parts[0], partial(conditions.holds, node.condition), attrs, keys)
    if node.operator == "atleast":
        return estimate.AtLeast(node.least, parts)
    if node.operator == "&":
        return estimate.Intersection(parts)
    if node.operator == "-":
        return estimate.Difference(parts[0], _united(parts[1:]))
    return _united(parts)


def _united(parts: Sequence[Expression]) -> Expression:
    return parts[0] if len(parts) == 1 else estimate.Union(parts)


class Reader:
    def __init__(
        self,
        context: Context,
        rows: list[Row],
        totals: Mapping[Node, float],
        conditions: Conditions,
    ) -> None:
        self._context, self._rows, self._totals, self._conditions = (
            context,
            rows,
            totals,
            conditions,
        )
        fields = (context.query.by, context.query.measure.field)
        self._fields = [field for field in fields if field and field.kind != "attribute"]
        self._leaves: dict[Pane, Leaf] = {}
        self._expressions: dict[Node, Expression] = {}
        self._sizes: dict[Node, int] = {}
        self._pane_sets: dict[Node, frozenset[Pane]] = {}
        self._folded: dict[Node, int] = {}
        self._specimens: dict[tuple[bool, bool], tuple[Pane, Sketch]] = {}
        self._entries = self._derived = 0

    def __iter__(self) -> Iterator[tuple[Row, list[Expression]]]:
        opening = self._first_uses(self._rows)
        closing = self._first_uses(self._rows[::-1])[::-1] if len(opening) > 1 else [([], [])]
        sketches = self._context.view.sketches([pane for _, panes in opening for pane in panes])
        for row, (nodes, _), done in zip(self._rows, opening, closing, strict=False):
            for node in nodes:
                self._evaluate(node, sketches)
            yield row, [self._expressions[node] for node in row.arguments]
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
        """The current panes. Of those folded, only specimens that lack keys or attributes."""
        yield from ((pane, leaf.sketch) for pane, leaf in self._leaves.items())
        yield from self._specimens.values()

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
        if self._fields:
            sketch = with_fields(sketch, self._fields, pane.name, self._context.check)
        leaf = Leaf(sketch, pane)
        if hold:
            self._leaves[pane] = leaf
            self._entries += len(sketch)
            self._require_room()
        elif any(lacks := (sketch.imported, not has_keys(sketch))):
            self._specimens.setdefault(lacks, (pane, sketch))
        return leaf

    def _fold(self, node: Node, sketches: Iterator[Sketch]) -> Folded:
        sampling, check = self._context.view.sampling, self._context.check
        union = Folded(self._needs, sampling, check)
        for pane in node.panes:
            union.add(self._leaf(pane, sketches, hold=pane in self._shared))
            self._require_room(union.entries)
        self._folded[node] = len(union.evidence(sampling, check).levels)
        self._entries += self._folded[node]
        return union

    @cached_property
    def _shared(self) -> set[Pane]:
        """The panes of more than one node."""
        nodes = unseen((node for row in self._rows for node in row.arguments), set())
        uses = Counter(pane for node in nodes for pane in node.panes)
        return {pane for pane, count in uses.items() if count > 1}

    @cached_property
    def _needs(self) -> Needs:
        fields, lists = (
            list(fields_read(self._context.query)),
            self._context.query.measure.name == "sample",
        )
        attrs = [field for field in fields if field.kind == "attribute"] + self._fields
        keys = lists or any(field.kind in ("key", "length") for field in fields)
        return Needs(list(map(attribute_name, attrs)), keys, lists)

    def _evaluate(self, node: Node, sketches: Iterator[Sketch]) -> None:
        parts: list[Expression]
        if self._folds(node):
            parts = [self._fold(node, sketches)]
        else:
            parts = [self._leaf(pane, sketches) for pane in node.panes]
        parts += [self._expressions[part] for part in node.parts]
        expression = combined(node, parts, self._conditions)
        if node in self._totals:
            expression = estimate.WithTotal(expression, self._totals[node])
        self._expressions[node] = expression
        if len(parts) > 1:
            evidence = expression.evidence(self._context.view.sampling, self._context.check)
            self._sizes[node] = len(evidence.levels)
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
                self._entries -= len(leaf.sketch)

    def _require_room(self, more: int = 0) -> None:
        most = self._context.limits.query_entries
        if self._entries + more > most or self._derived > _DERIVED_PER_ENTRY * most:
            raise QueryError(
                f"the query holds more than {most:,} sampled keys at once (limits.query_entries): "
                "use narrower globs or a shorter window, or split it with every or each",
                position=self._context.query.measure.position,
                code="limit_exceeded",
            )
