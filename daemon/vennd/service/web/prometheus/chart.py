"""Answering a query as a chart: the range becomes its `during`, and the step its `every`.

A point should not depend on the range that it is seen in. So the engine is given whole spans, and
journeys may start before the first of them.
"""

import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime

import msgspec

from vennd.config import Limits
from vennd.errors import QueryError
from vennd.grid import DAY, EARLIEST
from vennd.query.engine import UNLISTED_GROUPS, answer
from vennd.query.plan.catalogue import Catalogue
from vennd.query.plan.spans import Spans
from vennd.query.plan.windows import ALWAYS, Calendar, TimeRange
from vennd.query.syntax import ast
from vennd.query.syntax.ast import CalendarSpan, Expression, Query
from vennd.query.syntax.patterns import Pattern
from vennd.service.query_pool import Check
from vennd.service.web.prometheus.series import Row, Series, identity
from vennd.service.web.prometheus.steps import (
    NOWHERE,
    Steps,
    edge_from,
    first_edge,
    span_of,
    spans_over,
)
from vennd.store import StoreView

_ROWS_FACTOR = 10  # A chart may have this many times `query_rows`, as each series has many.
_PRESENT = 60  # An instant query's time within this many seconds of now means now.
# The measures that are 0 for a group with no sightings. The others have no value there.
_ADDITIVE = ("count", "weight", "sum", "sightings", "total", "hamming", "overlap")
_ZERO = {"estimate": 0, "lower": 0, "upper": 0, "warnings": ()}
_MOST_PROBED = 4096


@dataclass
class Chart:
    """Answers one parsed query on one view. `warnings` gathers those about the whole of it."""

    query: Query
    view: StoreView
    now: float
    limits: Limits
    check: Check

    def __post_init__(self) -> None:
        self.warnings: list[str] = []
        self._grid = self.view.grid
        self._calendar = Calendar(self._grid, self.now, self.warnings.append)
        self._arguments = self.query.measure.arguments

    def at(self, instant: float) -> list[Row]:
        """The rows as of an instant. A name with no window leaves out what came later."""
        query = self.query
        past = instant < self.now - _PRESENT
        if past and not query.during and ast.unwindowed_names(self._arguments):
            until = self._moment(TimeRange(math.ceil(instant) - 1, math.ceil(instant)))
            query = replace(query, during=ast.Between(None, until))
        return self._whole(query, instant)

    def between(self, start: float, end: float) -> list[Row]:
        """The rows of the panes that a range touches, unless the query has its own `during`."""
        query, window = self.query, self._calendar.periods(TimeRange(start, max(start, end) + 1))
        if not query.during and ast.unwindowed_names(self._arguments):
            moment = self._moment(window)
            query = replace(query, during=ast.Between(moment, moment))
        return self._whole(query, self.now)

    def _whole(self, query: Query, now: float) -> list[Row]:
        result = answer(query, self.view, now=now, limits=self.limits, check=self.check)
        self.warnings += result["warnings"]
        return list(result["rows"]) if "rows" in result else [result | {"warnings": []}]

    def over(self, steps: Steps) -> list[Series]:
        query = self.query
        covered = steps.covered(self._grid, filled=query.every is not None)
        if query.every:
            return self._series(query.every, covered, anchored=False)
        if query.during or self._splits_own_windows():
            self.warnings.append(
                "each point covers one step, and the query's window only says which are drawn: for "
                "a moving window, write SET[trailing 7d]; for one figure, use an instant query"
            )
        span, pane = steps.span, self._grid.span
        if span.seconds != steps.step:
            self.warnings.append(f"spans are whole seconds, so each point covers {span.text}")
        before = len(self.warnings)
        try:
            return self._series(span, covered, anchored=True)
        except QueryError as error:
            if (error.code, error.position) != ("not_applicable", NOWHERE):
                raise
        # The engine refused the step. Grafana chose it from the panel's width, so choose another.
        wider = span_of(math.ceil(span.seconds / pane) * pane)
        self.warnings[before:] = [
            f"each point covers {wider.text}, not the step of {span.text}, since some sightings "
            "have no time within their pane"
        ]
        return self._series(wider, covered, anchored=False)

    def _series(self, span: CalendarSpan, covered: TimeRange, *, anchored: bool) -> list[Series]:
        start = covered.start if anchored else first_edge(self._grid, span, covered.start)
        query = replace(self.query, every=span, top=None)
        if self._splits_own_windows():
            rows, starts = self._rows(query, None, 0), list[float]()
            rows = [row for row in rows if start <= self._start(row["time"]) < covered.end]
        else:
            own = self._own_window(span)
            if self.query.every and -math.inf < own.start < covered.start:
                start = edge_from(self._grid, span, own.start, covered.start, self.check)
            # A span that has not begun has no point.
            extent = TimeRange(start, min(covered.end, math.floor(self.now) + 1)).within(own)
            spans = self._stored(spans_over(self._grid, span, extent))
            if not spans:
                return []
            window = TimeRange(spans[0].start, spans[-1].end).within(own)
            # The engine counts from the window's start, which may not be where these spans began.
            spans = spans_over(self._grid, span, window.within(extent))
            window = TimeRange(window.start, spans[-1].end).within(own)
            self._warn_of_clock_changes(span, spans)
            moment = self._moment(window)
            query = replace(query, during=ast.Between(moment, moment))
            rows = self._rows(query, own if self.query.during else self._reach(window), len(spans))
            label = Spans(self._grid, span).label
            starts = [self._start(label(each.within(window).start)) for each in spans]
        return self._gathered(rows, starts)

    def _splits_own_windows(self) -> bool:
        """Whether `every` splits the names' windows, as in `count(JFK[2013-07]) every 1d`."""
        outermost = ast.walk(self._arguments, into_windows=False)
        windows = (part.window for part in outermost if isinstance(part, ast.Windowed))
        fixed = any(not isinstance(window, ast.Relative) for window in windows)
        return fixed and not self.query.during and not ast.unwindowed_names(self._arguments)

    def _own_window(self, span: CalendarSpan) -> TimeRange:
        """The query's `during`, as `every` reads it."""
        if not self.query.during:
            return ALWAYS
        window = self._calendar.resolve(self.query.during)
        if window.rolling:
            return TimeRange(Spans(self._grid, span).round_start(window.range.start), math.inf)
        return window.range

    def _reach(self, window: TimeRange) -> TimeRange:
        """The time in which a journey that ends in the window may have started."""
        steps = (part for part in ast.walk(self._arguments) if isinstance(part, ast.Then))
        start = window.start - sum(s.within.seconds if s.within else math.inf for s in steps)
        return TimeRange(start if start > EARLIEST else -math.inf, window.end)

    def _stored(self, spans: list[TimeRange]) -> list[TimeRange]:
        """Leaves out the spans before the first pane of the query's sets: they are not known as 0.

        It also raises for a name that matches nothing, which must be an error in any range.
        """
        catalogue = Catalogue(self.view, self.check)
        names = sorted(set().union(*map(catalogue.sets, ast.names(self._arguments))))
        if not spans:
            self.warnings.append("the range is in the future, or outside the query's during")
            return []
        first, at, step = math.inf, 0, 1
        while at < len(names) and first >= spans[0].end:
            self.check()
            panes, _ = self.view.listed(names[at : at + step], None, math.ceil(spans[-1].end))
            first = min(first, int(panes.periods.min())) if panes else first
            at, step = at + step, min(2 * step, _MOST_PROBED)
        if first == math.inf:
            self.warnings.append("the range ends before the first pane of the query's sets")
        return [each for each in spans if each.end > first]

    def _warn_of_clock_changes(self, span: CalendarSpan, spans: list[TimeRange]) -> None:
        """Days follow the calendar, as all expect. In shorter spans, a change looks like news."""
        if span.seconds % DAY:
            for start, end in spans:
                if end - start != span.seconds:
                    self.warnings.append(
                        f"the clocks changed, so the span from {self._local(start)} lasts "
                        f"{span_of(int(end - start)).text}, not {span.text}"
                    )

    def _rows(self, query: Query, journeys: TimeRange | None, points: int) -> list[Row]:
        """The rows of every span. `top` is applied here, so that it chooses whole series."""
        top, most = self.query.top, self._most_rows(points)
        if not top:
            return self._answer(query, journeys, most)
        whole = replace(query, every=None, top=top)
        if not ast.has_rows(whole):  # There is one series, so `top` chooses among its points.
            return self._answer(replace(query, top=top), journeys, most)
        if _has_rows_by_period(query):
            # These rows are named after their spans, so the whole range would have other rows.
            rows, peaks = self._answer(query, journeys, most), dict[str, float]()
            for row in rows:
                if row["estimate"] is not None:
                    key = identity(row)
                    peaks[key] = max(peaks.get(key, -math.inf), row["estimate"])
            chosen = set(heapq.nlargest(top.value, peaks, key=peaks.__getitem__))
        else:
            # Ask only about the sets that were chosen, since a glob may match a million.
            leaders, rows = self._leaders(whole), []
            chosen = set(map(identity, leaders))
            for sets in dict.fromkeys(tuple(row.get("sets", ())) for row in leaders):
                rows += self._answer(_pinned(query, sets), journeys, most)
                rows = [row for row in rows if identity(row) in chosen]
                if len(rows) > most:
                    raise self._too_many(most)
        return [row for row in rows if identity(row) in chosen]

    def _leaders(self, whole: Query) -> list[Row]:
        """The top rows of the whole range. The spans' own answers give all the warnings."""
        result = answer(whole, self.view, now=self.now, limits=self.limits, check=self.check)
        return list(result["rows"])

    def _answer(self, query: Query, journeys: TimeRange | None, most: int) -> list[Row]:
        limits = msgspec.structs.replace(self.limits, query_rows=most)
        try:
            result = answer(
                query, self.view, now=self.now, limits=limits, check=self.check, journeys=journeys
            )
        except QueryError as error:
            raise (
                self._too_many(most) if "limits.query_rows" in error.message else error
            ) from None
        self.warnings += result["warnings"]
        return list(result["rows"])

    def _gathered(self, rows: list[Row], starts: list[float]) -> list[Series]:
        """The rows as series. `starts` has the times that every series should have, if known."""
        times = {label: self._start(label) for label in {row["time"] for row in rows}}
        found: dict[str, Series] = {}
        for row in rows:
            self.check()
            if (key := identity(row)) not in found:
                found[key] = Series({name: row[name] for name in row if name != "time"}, {})
            found[key].points[times[row["time"]]] = row
        # A group has no row in a span where it has no sightings. Unless it could have been missed
        # there, that is 0, and a chart must not join the points on either side.
        additive = self.query.by and self.query.measure.name in _ADDITIVE
        if (
            additive
            and not _has_rows_by_period(self.query)
            and UNLISTED_GROUPS not in self.warnings
        ):
            zeros = dict.fromkeys(starts or sorted(times.values()), _ZERO)
            if len(found) * len(zeros) > (most := self._most_rows(len(zeros))):
                raise self._too_many(most)
            return [Series(each.labels, zeros | each.points) for each in found.values()]
        return list(found.values())

    def _most_rows(self, points: int) -> int:
        return max(_ROWS_FACTOR * self.limits.query_rows, points)

    def _too_many(self, most: int) -> QueryError:
        advice = "a shorter range"
        if self._splits_own_windows():  # All of those windows are split, whatever the range.
            advice = "during in place of the windows in brackets"
        return QueryError(
            f"the chart's series have more than {most:,} points together ({_ROWS_FACTOR} times "
            f"limits.query_rows): use a longer step or every, {advice}, or top N with each",
            code="limit_exceeded",
        )

    def _start(self, label: str) -> float:
        """The instant of a row's `time`, which is a date or has an offset."""
        start = datetime.fromisoformat(label)
        return int(start.timestamp()) if start.tzinfo else self._grid.instant(start)

    def _moment(self, window: TimeRange) -> ast.Moment:
        start, length = datetime.fromtimestamp(window.start, UTC), int(window.end - window.start)
        return ast.Moment(self._calendar.describe(window), NOWHERE, start, span_of(length))

    def _local(self, instant: float) -> str:
        return self._grid.local(instant).isoformat()


def _has_rows_by_period(query: Query) -> bool:
    return any(isinstance(part, ast.EachPeriod) for part in _labelling(query))


def _labelling(query: Query) -> Iterator[Expression]:
    """The parts of a query in which an `each` gives rows, and not arguments."""
    pending = [] if query.measure.name == "overlap" else list(query.measure.arguments)
    while pending:
        if not isinstance(part := pending.pop(), ast.AtLeast):
            yield part
            pending += part.parts


def _pinned(query: Query, sets: tuple[str, ...]) -> Query:
    """The query with each `each(GLOB)` narrowed to its set in one row's `sets`."""
    names = iter(sets)

    def pin(part: Expression) -> Expression:
        if isinstance(part, ast.EachSet):
            return replace(part, name=replace(part.name, pattern=Pattern((next(names),), "*")))
        if isinstance(part, ast.AtLeast):
            return part
        return replace(part, parts=tuple(map(pin, part.parts)))

    if not sets:
        return query
    arguments = tuple(map(pin, query.measure.arguments))
    return replace(query, measure=query.measure._replace(arguments=arguments))
