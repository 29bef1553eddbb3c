"""Resolving the windows of a query to ranges of time.

Windows are written in local time, in the grid's time zone. Two kinds of time appear here: an
*instant* is seconds since the epoch, and a *wall* time is a naive datetime as the local clock
shows it. Calendar arithmetic is done on wall times, so that a day stays a day when the clocks
change, and the result is then converted to an instant. Instants are whole seconds, except those
that are measured from now, which are whole milliseconds.
"""

import calendar
import math
from collections.abc import Callable, Iterable
from datetime import datetime, time, timedelta
from typing import NamedTuple

from vennd.errors import QueryError
from vennd.grid import DAY, EARLIEST, LATEST, Grid
from vennd.query.syntax.ast import CalendarSpan, Last, Moment, Relative, Window
from vennd.units import format_span

FIRST_WALL, LAST_WALL = datetime(2, 1, 1), datetime(9999, 1, 1)
HOUR = 3600

_SECOND = timedelta(seconds=1)


class TimeRange(NamedTuple):
    """From the instant `start` up to, but not including, `end`. An open side is infinite."""

    start: float
    end: float

    @property
    def empty(self) -> bool:
        return self.start >= self.end

    def within(self, other: "TimeRange") -> "TimeRange":
        """The intersection of the two ranges, which may be empty."""
        start = max(self.start, other.start)
        return TimeRange(start, max(start, min(self.end, other.end)))

    def bounds(self) -> tuple[int | None, int | None]:
        """The bounds of a range of whole periods as a View takes them, with None for open."""
        start, end = (int(edge) if math.isfinite(edge) else None for edge in self)
        return start, end


ALWAYS, NEVER = TimeRange(-math.inf, math.inf), TimeRange(0, 0)


class Resolved(NamedTuple):
    """A window with its text, for messages. It is `rolling` if it is `last SPAN`."""

    text: str
    range: TimeRange
    rolling: bool = False


class Calendar:
    """Resolves windows as of `now`. It calls `warn` about one that is ambiguous."""

    def __init__(self, grid: Grid, now: float, warn: Callable[[str], None]) -> None:
        self._grid = grid
        self.now = now
        self._warn = warn
        self._resolved: dict[Window, Resolved] = {}

    def resolve(self, window: Window) -> Resolved:
        if window not in self._resolved:
            self._resolved[window] = self._resolve(window)
        return self._resolved[window]

    def beside(self, row: TimeRange, window: Relative) -> Resolved:
        """The time that `trailing`, `before` or `after` means in a row."""
        side, edge = ("start", row.start) if window.side == "before" else ("end", row.end)
        if not math.isfinite(edge):
            raise QueryError(
                f"{window.side} is measured from the {side} of a row, and this query gives it "
                "none: add every, or during with both ends; for the time up to now, write last 7d",
                position=window.position,
                code="not_applicable",
            )
        if window.side == "after" and window.span:
            return Resolved(window.text, TimeRange(edge, self._moved(edge, window.span, 1)))
        start = self._moved(edge, window.span, -1) if window.span else -math.inf
        return Resolved(window.text, TimeRange(start, edge))

    def periods(self, window: TimeRange) -> TimeRange:
        """The whole periods that a window touches."""
        if window.empty:
            return NEVER
        start, end = window
        return TimeRange(
            self._grid.floor(start) if math.isfinite(start) else start,
            self._grid.after(math.ceil(end) - 1) if math.isfinite(end) else end,
        )

    def divide(self, window: TimeRange) -> tuple[TimeRange, list[TimeRange]]:
        """The periods that lie wholly in a window, and the two at most that its ends cut."""
        if window.empty:
            return NEVER, []
        (start, end), cut = self.periods(window), []
        if start < window.start:
            cut.append(TimeRange(start, start := self._grid.after(start)))
        if end > max(window.end, start):
            cut.append(TimeRange(self._grid.floor(end - 1), end))
            end = cut[-1].start
        return TimeRange(start, end), cut

    def describe(self, window: TimeRange) -> str:
        """A range as a query would write it, so the last day or second is included."""
        grid, (start, end) = self._grid, window
        by_day = grid.span == DAY and self.periods(window) == window

        def written(instant: float) -> str:
            if not math.isfinite(instant):
                return ""
            local = grid.local(math.floor(instant))
            return (local.date() if by_day else local).isoformat()

        first, last = written(start), written(math.ceil(end) - 1 if math.isfinite(end) else end)
        return first if first == last else f"{first}..{last}"

    def growth(self, window: Resolved, grown: TimeRange) -> str:
        """The message for a window that has to take in whole panes."""
        return (
            f"the window {window.text} cuts a pane of {format_span(self._grid.span)}, "
            f"so it grew to {self.describe(grown)}"
        )

    def _resolve(self, window: Window) -> Resolved:
        if isinstance(window, Last):
            now = math.ceil(round(self.now * 1000, 2)) / 1000  # less the noise of floats
            since = self._moved(now, window.span, -1)
            return Resolved(f"last {window.span.text}", TimeRange(since, now), rolling=True)
        first, last = window
        text = "..".join(moment.text if moment else "" for moment in window)
        text = first.text if first and first is last else text
        start = max(self._moment(first)[0], EARLIEST) if first else -math.inf
        end = self._moment(last)[1] if last else math.inf
        if start < end or not first:
            return Resolved(text, TimeRange(start, end))
        fault = (
            f"the clocks of {self._grid.timezone} skipped {text}: ask for another time"
            if first is last
            else f"the window {text} ends before it starts: write the earlier time first"
        )
        raise QueryError(fault, position=first.position)

    def _moved(self, instant: float, span: CalendarSpan, steps: int) -> float:
        """Hours and less are counted as they pass, and days and more on the calendar."""
        if span.unit in ("s", "m", "h"):
            moved = instant + steps * span.seconds
        else:
            second = math.floor(instant)
            wall = shifted(wall_at(self._grid, second), span, steps)
            moved = self._grid.instant(wall) + (instant - second)
        return min(max(moved, EARLIEST), LATEST)

    def _moment(self, moment: Moment) -> tuple[int, int]:
        """The instants at which a moment starts and ends."""
        grid, start = self._grid, moment.start
        if start is None:
            current = round_down(grid.local(self.now).replace(tzinfo=None), moment.length)
            start = shifted(current, moment.length, -moment.ago)
        if start.tzinfo:
            first = int(start.timestamp())
            return first, first + moment.length.seconds
        end = shifted(start, moment.length, 1)
        first, after = grid.instant(start), grid.instant(end)
        if 0 < moment.length.seconds <= HOUR:
            early, late = (grid.instant((end - _SECOND).replace(fold=fold)) for fold in (0, 1))
            if early < late:
                self._warn(
                    f"the clocks of {grid.timezone} showed {moment.text} twice, and the window "
                    "takes in both; add an offset from UTC, like -05:00, to choose one"
                )
                after = late + 1
        return first, after


def hull(ranges: Iterable[TimeRange]) -> TimeRange:
    """The smallest range that contains all of these, which is empty if they all are."""
    starts, ends = zip(*[each for each in ranges if not each.empty] or [NEVER], strict=True)
    return TimeRange(min(starts), max(ends))


def midnight_of(wall: datetime) -> datetime:
    return datetime.combine(wall, time())


def wall_at(grid: Grid, instant: float) -> datetime:
    """The wall time to count from. A day starts at midnight, even if the clocks jump over it."""
    wall = grid.local(instant).replace(tzinfo=None)
    return midnight_of(wall) if grid.instant(midnight_of(wall)) == instant else wall


def round_down(wall: datetime, span: CalendarSpan) -> datetime:
    """The round time at which a span that holds this wall time would start.

    Months start on the first, in step with the year if they tile it. Weeks start on Monday, days
    at midnight, and shorter spans count from midnight.
    """
    if span.months:
        size = 12 if span.months % 12 == 0 else span.months if 12 % span.months == 0 else 1
        return datetime(wall.year, wall.month - (wall.month - 1) % size, 1)
    if span.unit == "w":
        return midnight_of(wall) - timedelta(days=wall.weekday())
    return wall - (wall - midnight_of(wall)) % timedelta(seconds=min(span.seconds, DAY))


def shifted(wall: datetime, span: CalendarSpan, steps: int) -> datetime:
    """The wall time `steps` spans later, clamped to the years that every zone can convert."""
    try:
        if not span.months:
            moved = wall + timedelta(seconds=span.seconds * steps)
        else:
            year, month = divmod(wall.year * 12 + wall.month - 1 + span.months * steps, 12)
            days = calendar.monthrange(year, month + 1)[1]
            moved = wall.replace(year, month + 1, min(wall.day, days))
    except (OverflowError, ValueError):
        return LAST_WALL if steps > 0 else FIRST_WALL
    return min(max(moved, FIRST_WALL), LAST_WALL)
