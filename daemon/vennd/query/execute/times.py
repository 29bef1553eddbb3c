"""What depends on whether a pane's sightings have times: cutting it, and reading the clock."""

from bisect import bisect_left
from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from vennd.errors import QueryError
from vennd.grid import Grid, Pane
from vennd.query.context import Context
from vennd.query.execute.fields import attribute_name
from vennd.query.plan.nodes import Cut
from vennd.query.plan.windows import HOUR, Resolved, TimeRange
from vennd.query.syntax.ast import Field
from vennd.sketch import Attribute, Entries, Sketch
from vennd.units import format_span


def has_times(sketch: Sketch) -> bool:
    """Whether any of its sightings has a time."""
    parts = (sketch.entries, sketch.sightings.others)
    return any(rows.times is not None and rows.times.any() for rows in parts)


def lacks_times(sketch: Sketch) -> bool:
    """Whether any of its sightings has no time."""
    parts = (sketch.entries, sketch.sightings.others)
    return any(len(rows) and (rows.times is None or not rows.times.all()) for rows in parts)


def require_hours(hour: Field, pane: Pane, sketch: Sketch, grid: Grid) -> None:
    if not lacks_times(sketch):
        return
    reason = "their events had only a date, or no time at all"
    if not sketch.sightings.kept:
        reason = "the pane is of format 1, or was stored with sketch.sightings = 0"
    raise QueryError(
        f"hour(time) cannot be read, since sightings of {pane.name!r} in "
        f"{grid.label(pane.period)} have no time of day ({reason}): choose a window without them",
        position=hour.position,
        code="not_kept",
    )


def with_clock(sketch: Sketch, period: int, grid: Grid, fields: Collection[Field]) -> Sketch:
    """The sketch with `hour(time)` or `weekday(time)` as attributes of each sighting."""

    def extended(rows: Entries) -> Entries:
        if not len(rows):
            return rows
        attrs = dict(rows.attrs)
        for each in fields:
            if each.kind == "weekday":  # no pane spans two dates
                weekday = grid.local(period).isoweekday()
                attrs[attribute_name(each)] = Attribute([weekday], np.ones(len(rows), np.uint8))
            elif rows.times is not None and rows.times.any():
                attrs[attribute_name(each)] = _hours(rows.times, period, grid)
        return replace(rows, attrs=dict(sorted(attrs.items())))

    sightings = replace(sketch.sightings, others=extended(sketch.sightings.others))
    return replace(sketch, entries=extended(sketch.entries), sightings=sightings)


def _hours(times: NDArray[np.uint32], period: int, grid: Grid) -> Attribute:
    def offset(instant: int) -> int:
        shift = grid.local(instant).utcoffset()
        return int(shift.total_seconds()) if shift else 0

    instants = period + (times.astype(np.int64) - 1) // 1000
    seconds = range(period, grid.after(period))
    first, last = offset(seconds[0]), offset(seconds[-1])
    walls = instants + first
    if first != last:
        change = period + bisect_left(seconds, True, key=lambda at: offset(at) == last)
        walls[instants >= change] += last - first
    codes = np.where(times > 0, walls // HOUR % 24 + 1, 0).astype(np.uint8)
    return Attribute(range(24), codes).take(slice(None))


@dataclass
class _Ends:
    """Which of a window's ends, 0 for its start and 1 for its end, cut each kind of pane."""

    timed: set[int] = field(default_factory=set)
    untimed: set[int] = field(default_factory=set)


class Growth:
    """Notes the windows that take in more than they ask for, since sightings had no time."""

    def __init__(self, context: Context) -> None:
        self._calendar, self._grid, self._warn = context.calendar, context.view.grid, context.warn
        self._ends: dict[Resolved, _Ends] = {}

    def note(self, cut: Cut, *, untimed: bool) -> None:
        """Note that panes are cut. A span is refused if they have `untimed` sightings."""
        period, window = self._calendar.periods(cut.range), cut.source.range
        if untimed and cut.fine and cut.range != period.within(window):
            pane = format_span(self._grid.span)
            raise QueryError(
                f"panes are {pane} long, so they cannot make spans of {cut.fine.text} where "
                f"sightings have no time, as in {self._grid.label(int(period.start))}: "
                f"use a multiple of {pane}",
                position=cut.fine.position,
                code="not_applicable",
            )
        ends = self._ends.setdefault(cut.source, _Ends())
        outside = (period.start < window.start, period.end > window.end)
        (ends.untimed if untimed else ends.timed).update(np.flatnonzero(outside).tolist())

    def warn(self) -> None:
        """Warn once of each window as it is written, however many rows it moves through."""
        warned = set[str]()
        for source, ends in self._ends.items():
            if ends.untimed and source.text not in warned:
                warned.add(source.text)
                whole, kept = self._calendar.periods(source.range), ends.timed - ends.untimed
                grown = TimeRange(*((source.range if at in kept else whole)[at] for at in (0, 1)))
                self._warn(self._calendar.growth(source, grown))
