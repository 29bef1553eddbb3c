"""Splitting a window into the spans of `every` and `each(E, SPAN)`.

Instants and wall times are as in windows.py. Spans that are a whole number of panes start and
end where panes do, so that they can be answered even where sightings have no time.
"""

import math
from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import count, pairwise

from vennd.grid import DAY, EARLIEST, Grid
from vennd.query.plan.windows import (
    FIRST_WALL,
    HOUR,
    LAST_WALL,
    Calendar,
    TimeRange,
    midnight_of,
    round_down,
    shifted,
    wall_at,
)
from vennd.query.syntax.ast import CalendarSpan

_LONGEST_MONTH = 31 * DAY


class Spans:
    """The spans of one length, on a grid's clock."""

    def __init__(self, grid: Grid, span: CalendarSpan) -> None:
        self._grid, self._span = grid, span
        self.whole_panes = span.seconds % grid.span == 0

    def at_least(self, extent: TimeRange) -> int:
        """A lower bound on the number of spans in a range, found without listing them."""
        seconds = self._span.seconds or self._span.months * _LONGEST_MONTH
        # A span that does not divide an hour takes in any hour that the clock repeats.
        spare = DAY if self.whole_panes else 2 * HOUR
        return int(extent.end - extent.start - spare) // seconds

    def round_start(self, instant: float) -> int:
        """The last midnight, or for a shorter span the last multiple of it since midnight."""
        grid, step = self._grid, min(self._span.seconds or DAY, DAY)
        wall = grid.local(math.floor(instant)).replace(tzinfo=None)
        rounded = wall - (wall - midnight_of(wall)) % timedelta(seconds=step)
        # Within an hour that the clock repeats, stay in the same showing of it.
        start = grid.instant(rounded.replace(fold=wall.fold if HOUR % step == 0 else 0))
        return max(start, EARLIEST)

    def over(self, extent: TimeRange, *, anchored: bool) -> Iterator[TimeRange]:
        """Yield the whole spans that overlap a range.

        If `anchored` they count from its start, and otherwise from a round time. Months and years
        always follow the calendar.
        """
        grid = self._grid
        first = grid.floor(extent.start) if self.whole_panes else math.floor(extent.start)
        origin = wall_at(grid, first)
        if origin != midnight_of(origin):
            origin = self._wall(first)
        if self._span.months or not anchored:
            origin = max(round_down(origin, self._span), FIRST_WALL)
        for start, end in pairwise(self._edges(origin, first)):
            if start >= extent.end:
                return
            if end > max(start, extent.start):
                yield TimeRange(start, end)

    def label(self, start: float) -> str:
        """The `time` of the row that starts here."""
        if self.whole_panes:
            return self._grid.label(self._grid.floor(start))
        return self._grid.local(math.floor(start)).isoformat()

    def describe(self, part: TimeRange, calendar: Calendar) -> str:
        """A span as a label shows it: by its first and last pane, if it is made of whole ones."""
        if not self.whole_panes:
            return calendar.describe(part)
        first, last = self.label(part.start), self.label(math.ceil(part.end) - 1)
        return first if first == last else f"{first}..{last}"

    def _edges(self, origin: datetime, first: int) -> Iterator[int]:
        """Yield, in order, the instants at which spans start, counting from `origin`."""
        grid, seconds = self._grid, self._span.seconds
        if seconds == grid.span or (seconds and HOUR % seconds == 0):
            # Step by instants: when the clocks go back, the repeated hour has its panes twice,
            # and must have its spans twice too.
            edge = first if seconds == grid.span or self._wall(first) == origin else None
            edge = grid.instant(origin) if edge is None else edge
            while True:
                yield edge
                edge = self._next_edge(edge, origin)
        wall = origin
        for steps in count(1):
            yield grid.instant(wall)
            if wall == LAST_WALL:
                return
            wall = shifted(origin, self._span, steps)

    def _next_edge(self, edge: int, origin: datetime) -> int:
        grid, seconds = self._grid, self._span.seconds
        if seconds == grid.span:
            return grid.after(edge)
        # After a clock change of half an hour, an edge can fall between two multiples of the span.
        # Shorten the next span by that much, to get back in step.
        past = (self._wall(edge) - origin) % timedelta(seconds=seconds)
        following = edge + seconds - int(past.total_seconds())
        return max(grid.after(edge), grid.floor(following)) if self.whole_panes else following

    def _wall(self, edge: int) -> datetime:
        """The time that an edge is meant to be at, which the clock may have jumped over."""
        wall = self._grid.local(edge).replace(tzinfo=None)
        if not self.whole_panes:
            return wall
        return wall - (wall - midnight_of(wall)) % timedelta(seconds=self._grid.span)
