from datetime import datetime
from itertools import pairwise

import numpy as np
import pytest

from vennd.grid import EARLIEST, LATEST, Grid


def at(text):
    return int(datetime.fromisoformat(text).timestamp())


def hours_of_periods(grid, day):
    edges = [grid.instant(datetime.fromisoformat(day))]
    while grid.local(edges[-1]).date().isoformat() == day:
        edges.append(grid.after(edges[-1]))
    return [(end - start) / 3600 for start, end in pairwise(edges)]


@pytest.mark.parametrize(
    ("zone", "day", "span", "hours"),
    [
        ("America/New_York", "2013-03-10", 24, [23]),
        ("America/New_York", "2013-11-03", 24, [25]),
        ("America/New_York", "2013-03-10", 1, [1] * 23),
        ("America/New_York", "2013-11-03", 1, [1] * 25),
        ("America/New_York", "2013-03-10", 6, [5, 6, 6, 6]),
        ("America/New_York", "2013-11-03", 6, [7, 6, 6, 6]),
        ("America/Sao_Paulo", "2017-10-15", 24, [23]),
        ("America/Sao_Paulo", "2018-02-17", 24, [25]),
        ("America/Havana", "2013-11-03", 24, [25]),
        ("Australia/Lord_Howe", "2013-10-06", 1, [1, 1, 0.5] + [1] * 21),
        ("Pacific/Apia", "2011-12-29", 24, [24]),
    ],
)
def test_days_on_which_the_clocks_change(zone, day, span, hours):
    assert hours_of_periods(Grid(span * 3600, zone), day) == hours


def test_half_hour_offset():
    grid = Grid(3600, "Asia/Kolkata")
    assert grid.label(grid.floor(at("2026-01-01T00:10Z"))) == "2026-01-01T05:00:00+05:30"


@pytest.mark.parametrize("span", [300, 3600, 86400])
def test_columns_agree_with_single_instants(span):
    grid = Grid(span, "America/New_York")
    near = at("2013-11-03T00:00Z") + np.random.default_rng(0).integers(-200_000, 200_000, 2000)
    seconds = np.r_[near, EARLIEST, LATEST - 1, 0]
    periods, index = grid.periods(seconds)
    assert [periods[i] for i in index] == [grid.floor(s) for s in seconds.tolist()]
    assert len(periods) == len(set(index))
