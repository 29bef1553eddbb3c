"""Where panes begin and end.

A period is named by its start, in whole seconds since the epoch. Each local date starts a
period at its first instant, and so does each later moment at which the local clock shows, or
jumps over, a multiple of the span. So a day may have 23 or 25 hours, and an hour that the
clock repeats is two hourly periods.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from typing import Any, NamedTuple, overload
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

DAY = 86400

# The instants, in seconds, for which every time zone has a date: the years 2 to 9998.
EARLIEST = -62104060800
LATEST = 253370764800


class Pane(NamedTuple):
    """One set during one period."""

    name: str
    period: int


@dataclass(frozen=True, slots=True, eq=False)
class Panes(Sequence[Pane]):
    """Many panes as columns. A `Pane` is made only for one that is asked for.

    `addresses` means something only to the view that listed the panes. It says where each can be
    read in bulk, and is 0 for a pane that cannot be.
    """

    names: NDArray[np.object_]
    periods: NDArray[np.int64]
    addresses: NDArray[np.int64]

    @classmethod
    def of(cls, panes: Sequence[Pane]) -> "Panes":
        names = np.array([pane.name for pane in panes], object)
        periods = np.array([pane.period for pane in panes], np.int64)
        return cls(names, periods, np.zeros(len(panes), np.int64))

    @classmethod
    def concatenate(cls, parts: Sequence["Panes"]) -> "Panes":
        if len(parts) < 2:
            return parts[0] if parts else cls.of([])
        columns = zip(*((part.names, part.periods, part.addresses) for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def take(self, rows: NDArray[Any] | slice) -> "Panes":
        return Panes(self.names[rows], self.periods[rows], self.addresses[rows])

    def among(self, others: Container[tuple[str, int]]) -> NDArray[np.bool_]:
        pairs = zip(self.names.tolist(), self.periods.tolist(), strict=True)
        return np.fromiter(map(others.__contains__, pairs), np.bool_, len(self))

    def __len__(self) -> int:
        return len(self.periods)

    def __iter__(self) -> Iterator[Pane]:
        return map(Pane, self.names.tolist(), self.periods.tolist())

    @overload
    def __getitem__(self, index: int) -> Pane: ...

    @overload
    def __getitem__(self, index: slice) -> "Panes": ...

    def __getitem__(self, index: int | slice) -> "Pane | Panes":
        if isinstance(index, slice):
            return self.take(index)
        return Pane(self.names[index], int(self.periods[index]))

    def __hash__(self) -> int:
        return hash((len(self), self[0], self[-1]) if self else ())

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Panes)
            and np.array_equal(self.periods, other.periods)
            and np.array_equal(self.names, other.names)
        )


@dataclass(frozen=True, slots=True)
class Grid:
    """Periods of `span` seconds, which divides a day, on the clock of an IANA time zone."""

    span: int = DAY
    timezone: str = "UTC"

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    def floor(self, instant: float) -> int:
        """The period that holds this instant."""
        edges = self._edges_around(instant)
        return edges[bisect_right(edges, instant) - 1]

    def after(self, instant: float) -> int:
        """The start of the next period: the end of the one that holds this instant."""
        edges = self._edges_around(instant)
        return edges[bisect_right(edges, instant)]

    def periods(self, seconds: NDArray[np.int64]) -> tuple[list[int], NDArray[np.intp] | None]:
        """The distinct periods of some instants, and the index among them of each instant's period.

        The indexes are None if there is only one period.
        """
        if seconds.strides == (0,):
            return [self.floor(int(seconds[0]))], None
        first = self.floor(int(seconds.min()))
        if seconds.max() < self.after(first):
            return [first], None
        days = np.unique(seconds // DAY).tolist()
        edges = np.unique(np.concatenate([self._edges_around(day * DAY) for day in days]))
        found = np.searchsorted(edges, seconds, "right") - 1
        used = np.zeros(len(edges), np.bool_)
        used[found] = True
        return edges[used].tolist(), (np.cumsum(used) - 1)[found]

    def instant(self, wall: datetime) -> int:
        """The instant at which the local clock shows this naive time.

        If the clock shows it twice, its `fold` chooses. If the clock skips it, this is the moment
        of the jump.
        """
        early, late = (
            int(wall.replace(tzinfo=self.zone, fold=fold).timestamp()) for fold in (0, 1)
        )
        if early <= late:
            return late if wall.fold else early
        gap = range(late, early + 1)
        return gap[bisect_left(gap, wall, key=lambda at: self.local(at).replace(tzinfo=None))]

    def local(self, instant: float) -> datetime:
        return datetime.fromtimestamp(instant, self.zone)

    def label(self, period: int) -> str:
        """A period's start in ISO 8601: a date for daily panes, else a time with its offset."""
        start = self.local(period)
        return start.date().isoformat() if self.span == DAY else start.isoformat()

    def _edges_around(self, instant: float) -> tuple[int, ...]:
        return _edges_around(self, int(instant // DAY))


def _day_edges(grid: Grid, day: date) -> set[int]:
    """The starts of the periods of one local date."""
    midnight = datetime.combine(day, time())
    start, end = grid.instant(midnight), grid.instant(midnight + timedelta(days=1))
    if end - start == DAY:
        return set(range(start, end, grid.span))
    if grid.span == DAY:
        return {start}
    marks = (midnight + timedelta(seconds=second) for second in range(0, DAY, grid.span))
    return {grid.instant(mark.replace(fold=fold)) for mark in marks for fold in (0, 1)}


@lru_cache(maxsize=512)
def _edges_around(grid: Grid, utc_day: int) -> tuple[int, ...]:
    """The period starts in a UTC day, with the one before them and the one after."""
    middle = date(1970, 1, 1) + timedelta(days=utc_day)
    days = (middle + timedelta(days=step) for step in range(-2, 4))
    edges = sorted(set().union(*(_day_edges(grid, day) for day in days)))
    first = bisect_right(edges, utc_day * DAY) - 1
    return tuple(edges[first : bisect_left(edges, (utc_day + 1) * DAY) + 1])
