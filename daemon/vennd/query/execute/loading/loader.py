"""From a plan to the estimators' expressions, a row at a time.

Each pane is read once, when a row first needs it, and let go after the last row that does.
So a year of rows holds one row's panes at a time, beside those that all rows share.
A union of very many panes is folded as they are read, and holds only its distinct keys.
A leaf of many panes is read for itself, and its small panes in bulk (pools.py).
A window that moves from row to row builds on the row before (moving.py).
"""

from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import islice
from typing import NamedTuple, cast

from vennd import estimate
from vennd.errors import QueryError
from vennd.estimate import Estimator, Expression, Folded, Leaf, Pool, union_of_panes
from vennd.estimate.moving.terms import MovedTerms, MovingTerms
from vennd.estimate.moving.union import Moved, MovingKeys
from vennd.grid import Pane, Panes
from vennd.query.context import Context
from vennd.query.execute import times
from vennd.query.execute.conditions import Conditions
from vennd.query.execute.expressions import combined, united
from vennd.query.execute.fields import has_keys
from vennd.query.execute.loading.moving import KeyWindow, MovingUnion
from vennd.query.execute.loading.pane_counts import PaneCounter
from vennd.query.execute.loading.pools import PoolReader
from vennd.query.execute.loading.uses import Use, uses_of
from vennd.query.execute.measures import is_weighted
from vennd.query.plan.nodes import Node, Row, Run, Slice, may_fold, needs_panes, unseen
from vennd.query.syntax.ast import Field, fields_read, tests
from vennd.query.view import BulkView
from vennd.sketch import Sketch

# Operators' results take memory too. Those of two unions, intersected, have twice the entries.
_DERIVED_PER_ENTRY = 3


class _CutPanes(NamedTuple):
    """What is known of a "cut" node, whose own expression unites the panes that have times."""

    any_timed: bool
    untimed: list[Expression]  # the panes that have no times, and so are taken whole
    grows: bool  # whether any sighting has no time
    folded: bool  # whether the expression is already cut to the one window that reads it


class Loader:
    """Iterating gives each row of the plan with its arguments, evaluated within the limits."""

    def __init__(
        self,
        context: Context,
        rows: list[Row],
        totals: Mapping[Node, float],
        conditions: Conditions,
        estimator: Estimator,
        growth: times.Growth | None = None,
        loaded: Mapping[Node, Expression] = {},
        plan: list[Row] | None = None,
    ) -> None:
        """A query that has several loaders gives them one `growth`, and warns by it at the end.

        `loaded` has the nodes that another of them holds meanwhile. If `rows` have only some
        operands of the rows that will be measured, those rows are the `plan`.
        """
        self._context, self._rows, self._totals = context, rows, totals
        self._conditions, self._estimator = conditions, estimator
        self._may_fold = may_fold(context.query)
        self._clock = {f.kind: f for f in fields_read(context.query) if f.of_time}
        self._growth, self._warns = growth or times.Growth(context), growth is None
        self._loaded = loaded
        self._leaves: dict[Pane, Leaf] = {}
        self._expressions = dict(loaded)
        self._cuts: dict[Node, _CutPanes] = {}
        self._moving: dict[Run, MovingUnion] = {}
        self._windows: dict[Run, KeyWindow] = {}
        self._uses = uses_of(context.query, plan or rows) if context.query.every else {}
        self._sizes: dict[Node, int] = {}
        self._pane_counter = PaneCounter(context.check)
        self._pools = PoolReader(context, estimator.needs)
        self._folded: dict[Node, int] = {}
        self._lacking: dict[tuple[bool, bool], tuple[Pane, Sketch]] = {}
        self._entries = self._derived = 0

    def __iter__(self) -> Iterator[tuple[Row, list[Expression]]]:
        opening = self._first_uses(self._rows)
        closing = self._first_uses(self._rows[::-1])[::-1] if len(opening) > 1 else [([], [])]
        panes = [pane for _, panes in opening for pane in panes]
        sketches = self._context.view.sketches(panes, details=bool(self._pools.details))
        for row, (nodes, _), done in zip(self._rows, opening, closing, strict=False):
            for node in nodes:
                self._expressions[node] = self._expression(node, sketches)
            arguments = [self._expressions[node] for node in row.arguments]
            self._evaluate(nodes, row, arguments)
            yield row, arguments
            self._release(*done)
        if self._warns:
            self._growth.warn()

    def pane_count(self, row: Row) -> int:
        """The distinct panes of a row."""
        nodes: Iterable[Node] = unseen(row.arguments, set())
        if len(row.arguments) == 1 and len(parts := row.arguments[0].parts) == 2:
            left, right = parts
            if not (left.parts or right.parts or left is right):
                nodes = parts  # a table of pairs has thousands of these
        return self._pane_counter.count([node for node in nodes if node.panes or node.slice])

    def held(self) -> Iterator[tuple[Pane, Sketch]]:
        """The current panes. Of folded ones, only examples that lack keys or attributes."""
        yield from ((pane, leaf.sketch) for pane, leaf in self._leaves.items())
        yield from self._lacking.values()

    def _first_uses(self, rows: list[Row]) -> list[tuple[list[Node], list[Pane]]]:
        """For each row, the nodes and panes that no row before it has."""
        seen_nodes, seen_panes, uses = set(self._loaded), set[Pane](), []
        for row in rows:
            nodes, panes = list(unseen(row.arguments, seen_nodes)), []
            for node in nodes:
                self._context.check()
                if node.panes and not self._in_bulk(node):
                    panes += [pane for pane in node.panes if pane not in seen_panes]
                    seen_panes.update(node.panes)
            uses.append((nodes, panes))
        return uses

    def _in_bulk(self, node: Node) -> bool:
        by_pane = node.slice and not self._uses[node.slice.run]
        return isinstance(node.panes, Panes) and not by_pane and self._may_pool

    @cached_property
    def _may_pool(self) -> bool:
        query = self._context.query
        if not isinstance(self._context.view, BulkView) or needs_panes(query):
            return False
        if self._may_fold:
            return True
        # A sighting that two leaves hold must be known for the same one, and in a pool it is not.
        nodes = unseen((node for row in self._rows for node in row.arguments), set())
        leaves = [node for node in nodes if node.panes]
        return self._pane_counter.count(leaves) == sum(leaf.size for leaf in leaves)

    def _folds(self, node: Node) -> bool:
        return self._may_fold and len(node.panes) * self._context.view.sampling.k > Folded.BATCH

    def _read(self, node: Node, sketches: Iterator[Sketch], *, hold: bool) -> Iterator[Leaf]:
        """Yield a node's panes. Each is either held already, or the next of `sketches`.

        Without `hold`, only those that another node needs are held.
        """
        if self._in_bulk(node):
            assert isinstance(node.panes, Panes)
            for pooled in self._checked(node, self._pools.leaves(node.panes)):
                if hold:
                    self._count_held(node, pooled.sketch.rows)
                yield pooled
            return
        grid, hour = self._context.view.grid, self._hour_readers.get(node)
        for pane in node.panes:
            self._context.check()
            if not (leaf := self._leaves.get(pane)):
                sketch = next(sketches)
                if self._clock:
                    sketch = times.with_clock(sketch, pane.period, grid, self._clock.values())
                leaf = Leaf(sketch, pane, pane.period * 1000)
                if hold or pane in self._shared:
                    self._leaves[pane] = leaf
                    self._entries += sketch.rows
                    self._require_room()
                if not hold and any(lacks := (sketch.imported, not has_keys(sketch))):
                    self._lacking.setdefault(lacks, (pane, sketch))
            if hour:
                times.require_hours(hour, pane, leaf.sketch, grid)
            yield leaf

    def _checked(self, node: Node, leaves: Iterable[Leaf]) -> Iterator[Leaf]:
        """Leaves that were read for this node alone, if they have what the query reads."""
        for leaf in leaves:
            pane, sketch = cast(Pane, leaf.label), leaf.sketch
            if not isinstance(leaf, Pool) and any(lacks := (sketch.imported, not has_keys(sketch))):
                self._lacking.setdefault(lacks, (pane, sketch))
            if hour := self._hour_readers.get(node):
                times.require_hours(hour, pane, sketch, self._context.view.grid)
            yield leaf

    def _empty_union(self) -> Folded:
        return Folded(self._estimator.evaluation([], weighted=True))

    def _fold(self, node: Node, leaves: Iterable[Leaf]) -> Folded:
        union = self._empty_union()
        for leaf in leaves:
            union.add(leaf)
            self._require_room(union.entries)
        union.fold()
        self._count_held(node, union.entries)
        return union

    def _count_held(self, node: Node, entries: int) -> None:
        """Count entries that are held until the node is released."""
        self._folded[node] = self._folded.get(node, 0) + entries
        self._entries += entries
        self._require_room()

    def _step(self, node: Node, step: Slice, sketches: Iterator[Sketch]) -> Expression:
        """The union of a moving window's panes in this row."""
        run, leaves = step.run, self._read(node, sketches, hold=False)
        if run not in self._moving and (use := self._uses[run]):
            if moved := self._step_keys(node, step, use, leaves):
                return moved
            # From here on the whole union is kept, for which the window is read again.
            if not self._in_bulk(node):
                deque(leaves, 0)  # The panes that follow these in `sketches` are other nodes'.
            leaves = self._checked(node, self._pools.singly(run.panes[step.first : step.last]))
        elif self._in_bulk(node):
            assert isinstance(node.panes, Panes)
            leaves = self._checked(node, self._pools.singly(node.panes))
        if run not in self._moving:
            self._moving[run] = MovingUnion(run, self._empty_union())
        union = self._moving[run]
        self._entries -= union.entries
        expression = union.step(step, leaves, self._context.limits.query_entries - self._entries)
        self._entries += union.entries
        self._require_room()
        return expression

    def _step_keys(self, node: Node, step: Slice, use: Use, singly: Iterator[Leaf]) -> Moved | None:
        """As `_step`, keeping only what is used. None if `KeyWindow` cannot go on."""
        run = step.run
        if run not in self._windows:
            evaluation, terms = self._estimator.evaluation([], weighted=True), None
            if use.condition or use.fields:
                clause = self._conditions.clause(use.condition) if use.condition else None
                terms = MovingTerms(evaluation, clause, use.fields, only_grows=run.keeps_start)
            keys = MovingKeys(evaluation, only_grows=run.keeps_start)
            self._windows[run] = KeyWindow(run, keys, terms)

        def leaves(first: int, last: int) -> Iterable[Leaf]:
            if self._in_bulk(node):
                return self._checked(node, self._pools.leaves(run.panes[first:last]))
            return islice(singly, last - first)

        window = self._windows[run]
        self._entries -= window.entries
        if moved := window.step(step, leaves, self._context.limits.query_entries - self._entries):
            self._entries += window.entries
        else:
            del self._windows[run]
        return moved

    def _cut_panes(self, node: Node, sketches: Iterator[Sketch]) -> Expression:
        """The union of those of a "cut" node's panes that have times. Notes the others."""
        folds, timed, lacking = self._folds(node), list[Expression](), set[bool]()
        cut = None
        if folds and (window := self._sole_windows.get(node)):
            cut = Folded(self._estimator.evaluation([], weighted=True), window)

        def without_times() -> Iterator[Leaf]:
            for leaf in self._read(node, sketches, hold=not folds):
                lacking.add(times.lacks_times(leaf.sketch))
                if not times.has_times(leaf.sketch):
                    yield leaf
                    continue
                if cut:
                    cut.add(leaf)
                    timed[:] = [cut]
                    self._require_room(cut.entries)
                    continue
                timed.append(leaf)
                if folds and (leaf.label not in self._leaves or self._in_bulk(node)):
                    self._count_held(node, leaf.sketch.rows)

        whole: list[Expression]
        whole = [self._fold(node, without_times())] if folds else list(without_times())
        if cut:
            cut.fold()
            self._count_held(node, cut.entries)
        self._cuts[node] = _CutPanes(bool(timed), whole, True in lacking, cut is not None)
        return union_of_panes(timed)

    @cached_property
    def _sole_windows(self) -> dict[Node, tuple[int, int] | None]:
        """For each "cut" node, the window in which it is read, or None if there are several."""
        windows: dict[Node, tuple[int, int] | None] = {}
        for node in unseen((node for row in self._rows for node in row.arguments), set()):
            if node.cut:
                panes = node.parts[0]
                windows[panes] = None if panes in windows else node.cut.milliseconds
        return windows

    @cached_property
    def _hour_readers(self) -> dict[Node, Field]:
        """The nodes whose sightings' hours are read, each with the field that reads them."""
        if "hour" not in self._clock:
            return {}
        query, arguments = self._context.query, [n for row in self._rows for n in row.arguments]
        outer = (query.measure.field, *(query.by.fields if query.by else ()))
        pending = [(node, f) for f in outer if f and f.kind == "hour" for node in arguments]
        for node in unseen(arguments, set()):
            fields = [test.field for test in tests(node.condition)] if node.condition else []
            pending += [(node, field) for field in fields if field.kind == "hour"]
        readers: dict[Node, Field] = {}
        while pending:
            node, field = pending.pop()
            if node not in readers:
                readers[node] = field
                # A difference has only the sightings of its first part.
                parts = node.parts[:1] if node.operator == "-" else node.parts
                pending += [(part, field) for part in parts]
        return readers

    @cached_property
    def _shared(self) -> set[Pane]:
        """The panes of more than one node."""
        nodes = unseen((node for row in self._rows for node in row.arguments), set())
        uses = Counter(pane for node in nodes if not self._in_bulk(node) for pane in node.panes)
        return {pane for pane, count in uses.items() if count > 1}

    def _expression(self, node: Node, sketches: Iterator[Sketch]) -> Expression:
        parts = [self._expressions[part] for part in node.parts]
        if node.slice:
            parts = [self._step(node, node.slice, sketches)]
        elif node.condition and isinstance(parts[0], MovedTerms):
            return parts[0]  # which has met the condition already
        elif node.operator == "cut":
            parts = [self._cut_panes(node, sketches)]
        elif self._folds(node):
            parts = [self._fold(node, self._read(node, sketches, hold=False))]
        elif node.panes:
            parts = [union_of_panes(list(self._read(node, sketches, hold=True)))]
        expression = combined(node, parts, self._conditions)
        if node.cut and (panes := self._cuts.get(node.parts[0])):
            self._growth.note(node.cut, untimed=panes.grows)
            expression = parts[0] if panes.folded else expression
            whole = panes.untimed
            expression = united([expression, *whole]) if panes.any_timed else union_of_panes(whole)
        total = self._totals.get(node)
        return expression if total is None else estimate.WithTotal(expression, total)

    def _evaluate(self, nodes: Sequence[Node], row: Row, arguments: Sequence[Expression]) -> None:
        """Works the nodes out one by one, parts first, so as to stop before memory runs out.

        The last operator and a moving window are left to the estimator, which may need only part.
        """
        evaluation = self._estimator.evaluation(arguments, is_weighted(self._context.query))
        last = self._last_operators(row)
        for node in nodes:
            expression = self._expressions[node]
            is_pane = not node.parts and len(node.panes) < 2
            if node.slice or is_pane or node in last or isinstance(expression, Moved):
                continue
            try:
                size = len(expression.evidence(evaluation).levels) * (len(expression.items) > 1)
            except QueryError as error:
                if error.code == "not_kept" and error.position is None:
                    error.position = node.position
                raise
            self._sizes[node] = size + expression.rows_held
            self._derived += self._sizes[node]
            self._require_room()

    def _last_operators(self, row: Row) -> list[Node]:
        """A row's last "&" or "-"; or, if it has a moving window, that and any conditions on it."""
        chain = list(row.arguments)
        while len(row.arguments) == 1 and chain[-1].condition:
            chain.append(chain[-1].parts[0])
        if len(row.arguments) != 1 or chain[-1].operator not in ("&", "-"):
            return []
        moves = any(isinstance(self._expressions.get(part), Moved) for part in chain[-1].parts)
        return chain if moves or len(chain) == 1 else []

    def _release(self, nodes: list[Node], panes: list[Pane]) -> None:
        for node in nodes:
            del self._expressions[node]
            self._derived -= self._sizes.pop(node, 0)
            self._pane_counter.release(node)
            self._cuts.pop(node, None)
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
