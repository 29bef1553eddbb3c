"""Which time applies to each part of a query, in each row.

A `Scope` is passed down the syntax tree. `during` makes the first, `every` and `each(E, SPAN)`
narrow it to one span at a time, and `E[WINDOW]` replaces it.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from vennd.query.context import Context
from vennd.query.plan.nodes import require_rows
from vennd.query.plan.spans import Spans
from vennd.query.plan.windows import ALWAYS, NEVER, Resolved, TimeRange, hull
from vennd.query.syntax import ast
from vennd.query.syntax.ast import CalendarSpan, Expression, Relative


class Scope(NamedTuple):
    """The time that applies while part of the tree is expanded.

    `window` applies to names that have no window of their own. It is all of `source`, or one span
    of it. `listed` takes in the `window` of every row, so that the catalogue can list a name's
    panes once for them all. `row` is what `trailing`, `before` and `after` are measured from.

    If every name has its own window, as in `count(JFK[2013-07]) every 1d`, narrowing `window`
    would change nothing. The span then goes in `cut`, which clips the outermost windows.
    """

    window: TimeRange
    source: Resolved
    listed: TimeRange
    row: TimeRange
    cut: TimeRange = ALWAYS
    cut_by: CalendarSpan | None = None
    by_every: bool = False  # whether `every`, and nothing since, narrowed `window` or set `cut`
    fine: CalendarSpan | None = None  # a span in force that is not a whole number of panes
    moving: Relative | None = None  # the window that `window` is the whole of, if it moves


class Part(NamedTuple):
    """One span of a split. It is `partial` if it has not ended."""

    range: TimeRange
    scope: Scope
    time: str
    partial: bool


class Scopes:
    """Makes the scopes of one query. `count_parts` is told of spans before they are listed."""

    def __init__(self, context: Context, count_parts: Callable[[int, int], None]) -> None:
        self._query, self._grid, self._warn = context.query, context.view.grid, context.warn
        self._catalogue, self._calendar = context.catalogue, context.calendar
        self._check, self._count_parts = context.check, count_parts
        self._relative = ast.relative_windows(context.query.measure.arguments)
        self._journeys = context.journeys
        self._rows: list[TimeRange] = []
        self._reach: dict[Relative, TimeRange] = {}

    def during(self) -> Scope:
        """The scope of a query without `every`."""
        query = self._query
        source = self._calendar.resolve(query.during) if query.during else Resolved("", ALWAYS)
        if (
            query.during
            and not self._relative
            and not ast.unwindowed_names(query.measure.arguments)
        ):
            self._warn("during changes nothing, as every name has a window of its own")
        self._rows = [source.range]
        return Scope(source.range, source, source.range, source.range)

    def every(self, span: CalendarSpan, most: int | None) -> list[Part]:
        """A part for each span of `every`. `most` limits their number."""
        arguments, scope = self._query.measure.arguments, self.during()
        fixed = any(not isinstance(each.window, Relative) for each in _outermost(arguments))
        if fixed and not self._query.during and not ast.unwindowed_names(arguments):
            parts = self._split_windows(arguments, scope._replace(by_every=True), span, most)
        else:
            parts = self._split_scope(arguments, scope, span, most)
        rows = [p._replace(scope=p.scope._replace(row=p.range, by_every=True)) for p in parts]
        self._rows = [part.range for part in rows]
        return rows

    def each(self, each: ast.EachPeriod, scope: Scope) -> Iterator[Part]:
        """A part for each span of `each(E, SPAN)`."""
        split = self._split_scope if ast.unwindowed_names(each.parts) else self._split_windows
        for part in split(each.parts, scope, each.span, None):
            yield part._replace(scope=part.scope._replace(by_every=False, moving=None))

    def inside(self, window: ast.Window | Relative, scope: Scope) -> Scope:
        """The scope of E in `E[WINDOW]`."""
        if isinstance(window, Relative):
            source, cut = self._calendar.beside(scope.row, window), self._cut_of_moving(scope)
            listed, moving = self._reach_of(window), window if cut == ALWAYS else None
            return Scope(
                source.range.within(cut), source, listed, scope.row, fine=scope.fine, moving=moving
            )
        source = self._calendar.resolve(window)
        if scope.cut_by is None:
            return Scope(source.range, source, source.range, scope.row, fine=scope.fine)
        source = self._rounded(source, scope.cut_by)
        inner = Scope(source.range.within(scope.cut), source, source.range, scope.row)
        return inner._replace(by_every=scope.by_every, fine=scope.fine)

    def of_journey(self, journey: ast.Then, scope: Scope) -> Scope | None:
        """The scope of the steps of a `then` that belongs to the row of its last sighting.

        That is so under `every`, unless the last step is placed beside the row by its own window.
        """
        if not scope.by_every or ast.relative_windows(journey.parts[1:]):
            return None
        source = scope.source._replace(range=self._journeys or scope.source.range)
        listed = self._journeys or scope.listed
        return Scope(source.range, source, listed, scope.row, fine=scope.fine)

    def looks_ahead(self, scope: Scope) -> bool:
        """Whether the row reads an `after` window that has not ended."""
        calendar, ahead = self._calendar, (w for w in self._relative if w.side == "after")
        return any(calendar.beside(scope.row, each).range.end > calendar.now for each in ahead)

    def _reach_of(self, window: Relative) -> TimeRange:
        """All the time that a moving window covers, over all the rows."""
        if window not in self._reach:
            self._check()
            ranges = (self._calendar.beside(row, window).range for row in self._rows)
            self._reach[window] = hull(ranges)
        return self._reach[window]

    def _cut_of_moving(self, scope: Scope) -> TimeRange:
        """A moving window is split by `each`, but `every` only moves it."""
        return ALWAYS if scope.by_every else scope.cut

    def _rounded(self, source: Resolved, span: CalendarSpan) -> Resolved:
        """A `last` window that is split starts on a round time, so that its first span is whole."""
        if not source.rolling:
            return source
        start = Spans(self._grid, span).round_start(source.range.start)
        # The rows of `every` show their times, but the spans of `each` may be gathered unseen.
        if start != source.range.start and span is not self._query.every:
            self._warn(
                f"spans of {span.text} start on round times, so the window {source.text} "
                f"starts at {self._grid.local(start).isoformat()}"
            )
        return Resolved(source.text, source.range._replace(start=start))

    def _split_scope(
        self, expressions: Sequence[Expression], scope: Scope, span: CalendarSpan, most: int | None
    ) -> Iterator[Part]:
        """Split the window of the names that have none of their own."""
        if rolling := scope.source.rolling:
            source = self._rounded(scope.source, span)
            scope = scope._replace(window=source.range, source=source, listed=source.range)
        names = ast.unwindowed_names(expressions) or ast.names(expressions)
        for part in self._split(names, scope.window, scope, span, most, rolling=rolling):
            yield part._replace(scope=part.scope._replace(window=part.range))

    def _split_windows(
        self, expressions: Sequence[Expression], scope: Scope, span: CalendarSpan, most: int | None
    ) -> Iterator[Part]:
        """Split the time that the outermost windows cover."""
        fixed, moving = list[Resolved](), list[TimeRange]()
        for window in (each.window for each in _outermost(expressions)):
            if not isinstance(window, Relative):
                fixed.append(self._calendar.resolve(window))
            elif span is not self._query.every:
                moving.append(self._calendar.beside(scope.row, window).range)
        rounding = scope.cut_by or span
        ranges = [self._rounded(each, rounding).range for each in fixed]
        whole = hull(
            [hull(ranges).within(scope.cut), hull(moving).within(self._cut_of_moving(scope))]
        )
        rolling = any(each.rolling and each.range.end == whole.end for each in fixed)
        names = ast.names(expressions)
        for part in self._split(names, whole, scope, span, most, rolling=rolling):
            yield part._replace(scope=part.scope._replace(cut=part.range, cut_by=rounding))

    def _split(
        self,
        names: list[ast.Name],
        window: TimeRange,
        scope: Scope,
        span: CalendarSpan,
        most: int | None,
        *,
        rolling: bool,
    ) -> Iterator[Part]:
        """Split a window into spans, clipping any that crosses its edge.

        An open side reaches as far as the names' stored panes. A `rolling` window ends now, so
        its last span is unfinished rather than cut short.
        """
        text = scope.source.text if window == scope.source.range else ""
        extent, spans = self._closed(window, names, text), Spans(self._grid, span)
        if extent.empty:
            return
        require_rows(spans.at_least(extent), most, span.position)
        self._count_parts(spans.at_least(extent), span.position)
        scope = scope if spans.whole_panes else scope._replace(fine=span)
        for whole in spans.over(extent, anchored=math.isfinite(window.start)):
            self._check()
            part = whole.within(window)
            end = whole.end if rolling else part.end
            if (part.start, end) != whole:
                start = part.start if self._grid.floor(part.start) != part.start else None
                shown = self._grid.local(start).isoformat() if start else spans.label(part.start)
                self._warn(
                    f"the span from {shown} is shorter than {span.text}, "
                    "as it stops at the edge of its window"
                )
            yield Part(part, scope, spans.label(part.start), end > self._calendar.now)

    def _closed(self, window: TimeRange, names: list[ast.Name], text: str) -> TimeRange:
        """The window, with any open side moved in to the names' first or last stored pane."""
        if window.empty or math.isfinite(window.end - window.start):
            return window
        periods = self._calendar.periods(window)
        listings = (self._catalogue.listing(name, periods, text).panes for name in reversed(names))
        stored = hull(TimeRange(p[0].period, self._grid.after(p[-1].period)) for p in listings if p)
        if stored.empty:
            return NEVER
        edges = zip(window, stored, strict=True)
        return TimeRange(*(own if math.isfinite(own) else found for own, found in edges))


def _outermost(expressions: Sequence[Expression]) -> list[ast.Windowed]:
    parts = ast.walk(expressions, into_windows=False)
    return [part for part in parts if isinstance(part, ast.Windowed)]
