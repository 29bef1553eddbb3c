"""Resolving windows to ranges of whole periods, and splitting those into spans.

Windows are written in local time, in the grid's time zone. Two kinds of time appear here: an
*instant* is seconds since the epoch, and a *wall* time is a naive datetime as the local clock
shows it. Calendar arithmetic is done on wall times, so that a day stays a day when the clocks
change, and the result is then converted to an instant.
"""

import calendar
import math
from collections.abc import Callable, Iterator
from datetime import datetime, time, timedelta
from itertools import count, pairwise
from typing import NamedTuple

from vennd.errors import QueryError
from vennd.grid import DAY, EARLIEST, LATEST, Grid
from vennd.query.syntax.ast import CalendarSpan, Last, Moment, Window
from vennd.units import format_span

_SECOND = timedelta(seconds=1)
_FIRST, _LAST = datetime(2, 1, 1), datetime(9999, 1, 1)
_LONGEST_MONTH = 31 * DAY
_HOUR = 3600


class PeriodRange(NamedTuple):
    """The periods from the instant `start` up to, but not including, the instant `end`."""

    start: int
    end: int

    def within(self, other: "PeriodRange") -> "PeriodRange":
        """The intersection of the two ranges, which may be empty."""
        start = max(self.start, other.start)
        return PeriodRange(start, max(start, min(self.end, other.end)))

    def bounds(self) -> tuple[int | None, int | None]:
        """The bounds as a View takes them, with None for all of time."""
        return (None, None) if self == ALWAYS else self


ALWAYS = PeriodRange(2 * EARLIEST, 2 * LATEST)


class Calendar:
    """Resolves windows as of `now`. It calls `warn` when it has to widen or shorten one."""

    def __init__(self, grid: Grid, now: float, warn: Callable[[str], None]) -> None:
        self._grid = grid
        self._now = now
        self._warn = warn
        self._resolved: dict[Window, PeriodRange] = {}

    def resolve(self, window: Window) -> PeriodRange:
        """The periods that a window touches. A window that cuts a period is widened."""
        if window not in self._resolved:
            self._resolved[window] = self._widen(*self._instants(window))
        return self._resolved[window]

    def split(self, window: PeriodRange, span: CalendarSpan) -> Iterator[PeriodRange]:
        """Split a window into spans, clipping any span that crosses its edge.

        Spans count from the window's start, except that months and years follow the calendar.
        """
        origin = self._origin(window.start)
        if span.months:
            origin = _first_month(origin, span)
        for part in self._spans(origin, window, span):
            inside = part.within(window)
            if inside != part:
                self._warn(
                    f"the span from {self._grid.label(inside.start)} is shorter than "
                    f"{span.text}, as it stops at the edge of its window"
                )
            yield inside

    def cover(self, stored: PeriodRange, span: CalendarSpan) -> Iterator[PeriodRange]:
        """Cover a range with whole spans, for a query that gave no window to count from.

        Weeks start on Monday, and spans shorter than a day count from midnight.
        """
        wall = self._origin(stored.start)
        midnight = datetime.combine(wall, time())
        if span.months:
            origin = _first_month(wall, span)
        elif span.unit == "w":
            origin = midnight - timedelta(days=wall.weekday())
        else:
            origin = wall - (wall - midnight) % timedelta(seconds=min(span.seconds, DAY))
        return self._spans(max(origin, _FIRST), stored, span)

    def require_whole_panes(self, span: CalendarSpan) -> None:
        if span.seconds % self._grid.span:
            pane = format_span(self._grid.span)
            raise QueryError(
                f"panes are {pane} long, so they cannot make spans of {span.text}: "
                f"use a multiple of {pane}",
                position=span.position,
                code="not_applicable",
            )

    def describe(self, periods: PeriodRange) -> str:
        """The first and last period, as a window would be written."""
        first, last = map(self._grid.label, (periods.start, self._grid.floor(periods.end - 1)))
        return first if first == last else f"{first}..{last}"

    def _spans(
        self, origin: datetime, extent: PeriodRange, span: CalendarSpan
    ) -> Iterator[PeriodRange]:
        """Yield the spans, counted from `origin`, that overlap `extent`."""
        for start, end in pairwise(self._edges(origin, extent, span)):
            if start >= extent.end:
                return
            if end > max(start, extent.start):
                yield PeriodRange(start, end)

    def _edges(self, origin: datetime, extent: PeriodRange, span: CalendarSpan) -> Iterator[int]:
        """Yield, in order, the instants at which spans start, counting from `origin`."""
        grid = self._grid
        if span.seconds == grid.span or (span.seconds and _HOUR % span.seconds == 0):
            # Step by instants: when the clocks go back, the repeated hour has its panes twice,
            # and must have its spans twice too.
            edge = grid.instant(origin) if span.seconds > grid.span else extent.start
            while True:
                yield edge
                edge = self._next_edge(edge, origin, span)
        wall = origin
        for steps in count(1):
            yield grid.instant(wall)
            if wall == _LAST:
                return
            wall = _shifted(origin, span, steps)

    def _next_edge(self, edge: int, origin: datetime, span: CalendarSpan) -> int:
        nearest = self._grid.after(edge)
        if span.seconds == self._grid.span:
            return nearest
        # After a clock change of half an hour, an edge can fall between two multiples of the span.
        # Shorten the next span by that much, to get back in step.
        past = (self._wall(edge) - origin) % timedelta(seconds=span.seconds)
        return max(nearest, self._grid.floor(edge + span.seconds - past.total_seconds()))

    def _origin(self, period: int) -> datetime:
        """The wall time to count spans from: a day's first period counts as midnight.

        That holds even on a day when the clocks jump over midnight.
        """
        wall = self._wall(period)
        midnight = datetime.combine(wall, time())
        return midnight if self._grid.instant(midnight) == period else wall

    def _wall(self, period: int) -> datetime:
        """The time that a period is meant to start at, which the clock may have jumped over."""
        wall = self._grid.local(period).replace(tzinfo=None)
        past = (wall - datetime.combine(wall, time())) % timedelta(seconds=self._grid.span)
        return wall - past

    def _instants(self, window: Window) -> tuple[str, float, float]:
        """A window's text for messages, and the instants at which it starts and ends."""
        if isinstance(window, Last):
            return f"last {window.span.text}", self._ago(window.span), self._now
        first, last = window
        text = first.text if first is last else f"{first.text}..{last.text}"
        start, end = self._moment(first)[0], self._moment(last)[1]
        if start < end:
            return text, start, end
        fault = (
            f"the clocks of {self._grid.timezone} skipped {text}: ask for another time"
            if first is last
            else f"the window {text} ends before it starts: write the earlier time first"
        )
        raise QueryError(fault, position=first.position)

    def _ago(self, span: CalendarSpan) -> float:
        if span.unit in ("s", "m", "h"):
            return self._now - span.seconds
        wall = self._grid.local(self._now).replace(tzinfo=None)
        return self._grid.instant(_shifted(wall, span, -1))

    def _moment(self, moment: Moment) -> tuple[int, int]:
        """The instants at which a moment starts and ends."""
        grid, start = self._grid, moment.start
        if start is None:
            today = datetime.combine(grid.local(self._now), time())
            start = today if moment.text == "today" else today - timedelta(days=1)
        if start.tzinfo:
            first = int(start.timestamp())
            return first, first + moment.length.seconds
        end = _shifted(start, moment.length, 1)
        first, after = grid.instant(start), grid.instant(end)
        if 0 < moment.length.seconds <= _HOUR:
            early, late = (grid.instant((end - _SECOND).replace(fold=fold)) for fold in (0, 1))
            if early < late:
                self._warn(
                    f"the clocks of {grid.timezone} showed {moment.text} twice, and the window "
                    "takes in both; add an offset from UTC, like -05:00, to choose one"
                )
                after = late + 1
        return first, after

    def _widen(self, text: str, start: float, end: float) -> PeriodRange:
        grid = self._grid
        start = max(start, EARLIEST)
        grown = PeriodRange(grid.floor(start), grid.after(math.ceil(end) - 1))
        if grown != (start, end):
            self._warn(
                f"the window {text} cuts a pane of {format_span(grid.span)}, "
                f"so it grew to {self.describe(grown)}"
            )
        return grown


def least_spans(periods: PeriodRange, span: CalendarSpan) -> int:
    """A lower bound on the number of spans in a range, found without listing them."""
    seconds = span.seconds or span.months * _LONGEST_MONTH
    return (periods.end - periods.start - DAY) // seconds


def _first_month(wall: datetime, span: CalendarSpan) -> datetime:
    """The start of this month; or of this quarter or year, for spans that tile a year."""
    size = 12 if span.months % 12 == 0 else span.months if 12 % span.months == 0 else 1
    return datetime(wall.year, wall.month - (wall.month - 1) % size, 1)


def _shifted(wall: datetime, span: CalendarSpan, steps: int) -> datetime:
    """The wall time `steps` spans later, clamped to the years that every zone can convert."""
    try:
        if not span.months:
            shifted = wall + timedelta(seconds=span.seconds * steps)
        else:
            year, month = divmod(wall.year * 12 + wall.month - 1 + span.months * steps, 12)
            days = calendar.monthrange(year, month + 1)[1]
            shifted = wall.replace(year, month + 1, min(wall.day, days))
    except (OverflowError, ValueError):
        return _LAST if steps > 0 else _FIRST
    return min(max(shifted, _FIRST), _LAST)
