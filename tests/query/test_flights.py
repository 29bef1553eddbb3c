"""Real sightings of aircraft at New York's airports, and the manual's examples on them."""

import csv
import io
import re
import zipfile
from collections import defaultdict
from datetime import datetime
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binom

from tests.query.memory import MemoryView
from tests.query.transcript import assert_shows
from tests.support.flights import FLIGHTS, PLANES
from tests.support.reference import entries_of
from vennd.grid import Grid
from vennd.query import answer
from vennd.sketch import Entries, Sampling, hash_keys, merge_groups, repeated

GRID = Grid(timezone="America/New_York")
MANUAL = Path(__file__).parents[2] / "docs/queries.md"
TRUTHS = {
    "count(*)": 4043,
    "count(JFK[2013-07-04])": 226,
    "count(JFK & LGA) during 2013-07": 636,
    "count(JFK - LGA) during 2013-07": 627,
    "count(JFK & LGA & EWR)": 1048,
}


@cache
def planes_by_pane():
    """Those of the airports for the year, and those of the destinations for July."""
    period = cache(lambda hour: GRID.floor(datetime.fromisoformat(hour).timestamp()))
    panes = defaultdict(set)
    with zipfile.ZipFile(FLIGHTS) as archive, archive.open("flights.csv") as member:
        for row in csv.DictReader(io.TextIOWrapper(member, "utf-8")):
            if row["tailnum"] != "NA":
                panes[row["origin"], period(row["time_hour"])].add(row["tailnum"])
                if row["month"] == "7":
                    panes["dest/" + row["dest"], period(row["time_hour"])].add(row["tailnum"])
    return panes


@cache
def columns(destinations):
    """The panes, the distinct planes, and the pane and plane of each sighting."""
    panes = {p: keys for p, keys in planes_by_pane().items() if destinations or "/" not in p[0]}
    planes, rows = np.unique([key for keys in panes.values() for key in keys], return_inverse=True)
    return list(panes), planes, np.repeat(range(len(panes)), list(map(len, panes.values()))), rows


def view_of(sampling, planes, destinations):
    panes, _, groups, rows = columns(destinations)
    view = MemoryView(sampling, GRID)
    view.attribute_names.update(planes.attrs)
    sketches = merge_groups(sampling, [[]] * len(panes), planes.take(rows), groups)
    for (name, period), sketch in zip(panes, sketches, strict=True):
        view.sets[name][period] = sketch
    return view


@cache
def exact_view():
    with PLANES.open(encoding="utf-8") as file:
        attrs = {
            row["tailnum"]: {"manufacturer": row["manufacturer"], "seats": int(row["seats"])}
            for row in csv.DictReader(file)
        }
    sightings = [(plane, 1.0, attrs.get(plane, {})) for plane in columns(True)[1].tolist()]
    return view_of(Sampling(), entries_of(Sampling(), sightings), True)


def examples():
    blocks = re.findall(r"```query\n(.*?)```", MANUAL.read_text("utf-8"), re.DOTALL)
    return [text.splitlines() for block in blocks for text in re.split(r"(?m)^> ", block)[1:]]


@pytest.mark.parametrize(
    ("text", "truth"), [*TRUTHS.items(), ("count(atleast(20, each(JFK[2013-07], 1d)))", 49)]
)
def test_the_default_k_is_exact(text, truth):
    assert_shows(text, [f"{truth} (exact)"], exact_view(), now=0)


@pytest.mark.parametrize("example", examples(), ids=lambda example: example[0])
def test_the_manuals_example(example):
    assert_shows(example[0], example[1:], exact_view(), now=0)


@pytest.mark.parametrize(
    "seeds", [40, pytest.param(1000, marks=[pytest.mark.soak, pytest.mark.timeout(1800)])]
)
def test_intervals_at_k_64_hold_the_truth_at_their_rate(seeds):
    keys = columns(False)[1].astype("S")
    misses = dict.fromkeys(TRUTHS, 0)
    for seed in range(seeds):
        planes = Entries(hash_keys(keys, seed), repeated(1.0, len(keys)), None, {})
        view = view_of(Sampling(k=64, seed=seed, keep_keys=False), planes, False)
        for text, truth in TRUTHS.items():
            result = answer(text, view, now=0)
            assert not result["exact"]
            misses[text] += not result["lower"] <= truth <= result["upper"]
    # Intervals that hold 95% of the time fail each of these once in 1,000 runs.
    assert max(misses.values()) <= binom.isf(0.001 / len(TRUTHS), seeds, 0.05), misses
    assert sum(misses.values()) <= binom.isf(0.001, seeds * len(TRUTHS), 0.05), misses
