from datetime import datetime
from itertools import pairwise

import pytest

from tests.query.memory import MemoryView
from vennd.config import Limits
from vennd.grid import DAY, Grid
from vennd.query.context import Context
from vennd.query.plan.scopes import Scopes
from vennd.query.plan.spans import Spans
from vennd.query.plan.windows import Calendar
from vennd.query.syntax.parser import parse

CHANGES = [
    ("America/New_York", "2013-03-09..2013-03-11"),
    ("America/New_York", "2013-11-02..2013-11-04"),
    ("America/Sao_Paulo", "2017-10-15..2017-10-17"),  # starts on a day with no midnight
    ("America/Havana", "2013-11-02..2013-11-04"),  # midnight comes twice
    ("Australia/Lord_Howe", "2013-04-06..2013-04-08"),  # back by half an hour
    ("Australia/Lord_Howe", "2013-10-05..2013-10-07"),
    ("Pacific/Apia", "2011-12-29..2011-12-31"),  # a day is skipped
    ("Asia/Kathmandu", "2013-07-01..2013-07-03"),
]


def split(grid, window, span):
    query = parse(f"count(a) during {window} every {span}", Limits())
    context = Context(query, MemoryView(grid=grid), 0, Limits(), lambda: None)
    whole = context.calendar.resolve(query.during).range
    parts = [part.range for part in Scopes(context, lambda *_: None).every(query.every, None)]
    assert Spans(grid, query.every).at_least(whole) <= len(parts)
    return whole, parts, context.warnings()


@pytest.mark.parametrize(("zone", "window"), CHANGES)
@pytest.mark.parametrize(
    ("pane", "span"),
    [
        (DAY, "1d"),
        (3600, "1h"),
        (3600, "6h"),
        (7200, "1d"),
        (900, "1h"),
        (1200, "40m"),
        (60, "30m"),
    ],
)
def test_spans_are_whole_panes_that_tile_the_window(zone, window, pane, span):
    grid = Grid(pane, zone)
    whole, parts, warnings = split(grid, window, span)
    assert (parts[0].start, parts[-1].end) == whole
    assert all(earlier.end == later.start for earlier, later in pairwise(parts))
    assert all(grid.floor(start) == start < end for start, end in parts)
    assert not warnings
    if span == "1d":
        assert all(grid.local(s).date() == grid.local(e - 1).date() for s, e in parts)
        assert len(parts) == (2 if zone == "Pacific/Apia" else 3)


@pytest.mark.parametrize(("zone", "window"), CHANGES)
@pytest.mark.parametrize("span", ["15m", "45m", "1h", "6h"])
def test_spans_shorter_than_a_pane_tile_the_window_on_round_times(zone, window, span):
    grid = Grid(DAY, zone)
    whole, parts, warnings = split(grid, window, span)
    assert (parts[0].start, parts[-1].end) == whole
    assert all(earlier.end == later.start for earlier, later in pairwise(parts))
    assert all(start < end for start, end in parts)
    assert not warnings
    minutes = int(span[:-1]) * (60 if span.endswith("h") else 1)
    for start, _ in parts:
        now, before = grid.local(start), grid.local(start - 1)
        changed = now.utcoffset() != before.utcoffset()
        assert changed or (now.hour * 60 + now.minute) % minutes == now.second == 0


@pytest.mark.parametrize(("day", "hours"), [("2013-03-10", 23), ("2013-11-03", 25)])
@pytest.mark.parametrize("pane", [900, 3600, DAY])
def test_a_day_has_the_hours_of_its_clock(day, hours, pane):
    _, parts, _ = split(Grid(pane, "America/New_York"), day, "1h")
    assert [end - start for start, end in parts] == [3600] * hours


def test_months_are_the_calendars():
    _, parts, _ = split(Grid(), "2012", "1mo")
    assert [(end - start) // DAY for start, end in parts[:4]] == [31, 29, 31, 30]
    _, parts, warnings = split(Grid(), "2012-02..2012-12", "3mo")
    assert [Grid().label(part.start)[5:7] for part in parts] == ["02", "04", "07", "10"]
    assert len(warnings) == 1


@pytest.mark.parametrize(("span", "hours"), [("1d", 25), ("24h", 24)])
def test_last_counts_days_on_the_calendar_and_hours_as_they_pass(span, hours):
    grid = Grid(3600, "America/New_York")
    calendar = Calendar(grid, grid.instant(datetime(2013, 11, 3, 12)), pytest.fail)
    start, end = calendar.resolve(parse(f"count(a) during last {span}", Limits()).during).range
    assert end - start == hours * 3600
