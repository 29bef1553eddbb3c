"""Which spans of time a range query's points stand for.

Prometheus puts points at `start`, `start + step` and so on. Grafana makes those round times with
one fixed offset from UTC, so beyond a change of the clocks its midnights fall at 23:00 or 01:00.
Spans that started there would cut every pane, and be days of no calendar. So the request only says
what time to cover. The spans follow the store's clock, and a point's timestamp is its span's start.
"""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from vennd.errors import VenndError
from vennd.grid import DAY, Grid
from vennd.query.plan.spans import Spans
from vennd.query.plan.windows import TimeRange
from vennd.query.syntax.ast import CalendarSpan
from vennd.units import format_span

MOST_POINTS = 11_000  # steps after the first, as in Prometheus
NOWHERE = -1  # the position, in a query's text, of a clause that the request supplied


class Steps(NamedTuple):
    """A range query's `start`, `end` and `step`, in seconds. There may be a point at `end`."""

    start: float
    end: float
    step: float

    @property
    def span(self) -> CalendarSpan:
        """The step, rounded up to a whole second."""
        return span_of(math.ceil(self.step))

    def covered(self, grid: Grid, *, filled: bool) -> TimeRange:
        """The time that spans must touch: from the first step to the last, on round times.

        Spans that may be shorter than the step must have the last step `filled` to its end.
        """
        if self.end < self.start:
            raise VenndError("end is before start: swap them", code="bad_params")
        step = self.span.seconds
        count = int((self.end - self.start) // step) + filled
        first, last = (_nearest(self.start + n * step, step, grid) for n in (0, count))
        return TimeRange(first, max(last if filled else last + 1, math.floor(self.end) + 1))


def span_of(seconds: int) -> CalendarSpan:
    text = format_span(seconds) if seconds % 60 == 0 else f"{seconds}s"
    return CalendarSpan(text, NOWHERE, text[-1], 0, seconds)


def first_edge(grid: Grid, span: CalendarSpan, instant: float) -> float:
    """The start of the span that holds an instant, if spans start on round times."""
    return _holding(grid, span, instant).start


def edge_from(
    grid: Grid, span: CalendarSpan, origin: float, instant: float, check: Callable[[], None]
) -> float:
    """The start of the span that holds an instant, if spans count from an earlier `origin`."""
    tiles = span.months > 0 or DAY % span.seconds == 0
    if tiles and first_edge(grid, span, origin) == origin:
        return first_edge(grid, span, instant)
    start = origin
    for each in Spans(grid, span).over(TimeRange(origin, instant + 1), anchored=True):
        check()
        start = each.start
    return start


def spans_over(grid: Grid, span: CalendarSpan, extent: TimeRange) -> list[TimeRange]:
    """The whole spans that `every` makes of a range, or an error if they are too many."""
    found = list(islice(_over(grid, span, extent), 2 * MOST_POINTS))
    # Round times, and an hour that the clock repeats, can add a few to the steps asked for.
    if len(found) > MOST_POINTS + MOST_POINTS // 100:
        raise VenndError(
            f"spans of {span.text} would give a series more than {MOST_POINTS:,} points: "
            "use a longer step or every, or a shorter range",
            code="limit_exceeded",
        )
    return found


def _over(grid: Grid, span: CalendarSpan, extent: TimeRange) -> Iterator[TimeRange]:
    return iter(()) if extent.empty else Spans(grid, span).over(extent, anchored=True)


def _holding(grid: Grid, span: CalendarSpan, instant: float) -> TimeRange:
    second = math.floor(instant)
    return next(Spans(grid, span).over(TimeRange(second, second + 1), anchored=False))


def _nearest(instant: float, step: int, grid: Grid) -> float:
    """The nearest midnight or multiple of the step since one. Other steps have no round times."""
    if step % DAY and DAY % step:
        return math.floor(instant)
    start, end = _holding(grid, span_of(min(step, DAY)), instant)
    return start if instant - start <= end - instant or step == 1 else end
