"""Real sightings of aircraft at New York's airports, and the manual's examples on them."""

import csv
import io
import re
import zipfile
from collections import Counter, defaultdict
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from itertools import chain
from operator import itemgetter
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binom

from tests.query.memory import MemoryView
from tests.query.transcript import assert_shows
from tests.support.flights import FLIGHTS, PLANES
from tests.support.reference import entries_of
from vennd.config import Limits
from vennd.grid import DAY, Grid
from vennd.query import answer
from vennd.sketch import Attribute, Entries, Sampling, hash_keys, merge_groups, repeated

GRID = Grid(timezone="America/New_York")
MANUAL = Path(__file__).parents[2] / "docs/queries.md"
TRUTHS = {
    "count(*)": 4043,
    "count(JFK[2013-07-04])": 226,
    "count(JFK & LGA) during 2013-07": 636,
    "count(JFK - LGA) during 2013-07": 627,
    "count(JFK & LGA & EWR)": 1048,
}
SIGHTED = {
    'count(JFK where dest = "BUF") during 2013-07-04': [9],
    'count(JFK where dest = "BOS") during 2013': [660],
    'count((JFK where dest = "BOS") & (JFK where dest = "LAX")) during 2013-07': [15],
    "count(JFK) during 2013-07-04T09": [16],
    "count(JFK where hour(time) in (7, 8) and weekday(time) <= 5) during 2013-07": [536],
    "count(JFK then LGA) during 2013-07": [534],
    "count(JFK then LGA within 1d) during 2013-07": [218],
    "count(LGA then JFK within 1d) during 2013-07": [165],
    "count(repeated(30, JFK)) during 2013-07": [42],
    "sightings(JFK) during 2013-07": [9911],
    "total(distance, JFK) during 2013-07": [12559767],
    "count(JFK[trailing 7d]) during 2013-07-08..2013-07-10 every 1d": [694, 695, 683],
    "count(JFK - JFK[before]) during 2013-07-08..2013-07-10 every 1d": [2, 1, 2],
    "share(JFK given JFK[before 1w]) during 2013-W28": [449 / 692],
}
NOW = datetime(2014, 6, 1, tzinfo=UTC).timestamp()


@cache
def flights():
    """The origin, plane, instant, destination and distance of each flight that has a plane."""
    instant = cache(lambda hour: int(datetime.fromisoformat(hour).timestamp()))
    with zipfile.ZipFile(FLIGHTS) as archive, archive.open("flights.csv") as member:
        rows = csv.reader(io.TextIOWrapper(member, "utf-8"))
        names = ("origin", "tailnum", "time_hour", "dest", "distance")
        fields = itemgetter(*map(next(rows).index, names))
        return [
            (origin, plane, instant(hour), dest, int(distance))
            for origin, plane, hour, dest, distance in map(fields, rows)
            if plane != "NA"
        ]


@cache
def sightings_by_pane():
    """Those of the airports for the year, and those of the destinations for July."""
    period, month = cache(GRID.floor), cache(lambda at: GRID.local(at).month)
    panes = defaultdict(list)
    for origin, plane, at, dest, distance in flights():
        sighting = (plane, dest, distance, 1 + 1000 * (at - period(at)))
        panes[origin, period(at)].append(sighting)
        if month(at) == 7:
            panes["dest/" + dest, period(at)].append(sighting)
    return panes


@cache
def columns():
    """The airports' panes, the distinct planes, and the pane and plane of each pair of those."""
    panes = {
        pane: {sighting[0] for sighting in sightings}
        for pane, sightings in sightings_by_pane().items()
        if "/" not in pane[0]
    }
    planes, rows = np.unique([key for keys in panes.values() for key in keys], return_inverse=True)
    return list(panes), planes, np.repeat(range(len(panes)), list(map(len, panes.values()))), rows


def view_of(sampling, panes, entries, groups):
    view = MemoryView(sampling, GRID)
    view.attribute_names.update(entries.attrs)
    sketches = merge_groups(sampling, [[]] * len(panes), entries, groups)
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
    panes = sightings_by_pane()
    keys, dests, distances, times = zip(*chain.from_iterable(panes.values()), strict=True)
    planes, rows = np.unique(keys, return_inverse=True)
    own = entries_of(Sampling(), [(key, 1.0, attrs.get(key, {})) for key in planes.tolist()])
    entries = own.take(rows)
    flown = {"dest": Attribute.of(dests), "distance": Attribute.of(distances)}
    entries = replace(entries, attrs=flown | entries.attrs, times=np.array(times, np.uint32))
    groups = np.repeat(range(len(panes)), list(map(len, panes.values())))
    return view_of(Sampling(), list(panes), entries, groups)


def examples():
    blocks = re.findall(r"```query\n(.*?)```", MANUAL.read_text("utf-8"), re.DOTALL)
    return [text.splitlines() for block in blocks for text in re.split(r"(?m)^> ", block)[1:]]


@pytest.mark.parametrize(
    ("text", "truth"), [*TRUTHS.items(), ("count(atleast(20, each(JFK[2013-07], 1d)))", 49)]
)
def test_the_default_k_is_exact(text, truth):
    assert_shows(text, [f"{truth} (exact)"], exact_view(), now=0)


@pytest.mark.parametrize(("text", "truths"), SIGHTED.items())
def test_questions_about_sightings_are_exact(text, truths):
    result = answer(text, exact_view(), now=NOW)
    rows = result.get("rows", [result])
    assert [row["estimate"] for row in rows] == pytest.approx(truths, rel=1e-12)
    assert all(row["exact"] and not row["warnings"] for row in rows)
    assert not result["warnings"]


def test_the_median_time_of_travel_is_that_of_the_flights():
    july = {f for f in flights() if f[0] != "EWR" and 1372651200 <= f[2] < 1375329600}
    left = defaultdict(list)
    for origin, plane, at, *_ in july:
        left[origin, plane].append(at)
    gaps = [
        min(recent)
        for origin, plane, at, *_ in july
        if origin == "LGA" and (recent := [at - t for t in left["JFK", plane] if 0 < at - t <= DAY])
    ]
    for quantile in (0.1, 0.5):
        text = f"travel(JFK then LGA within 1d, {quantile}) during 2013-07"
        assert_shows(text, [f"{np.quantile(gaps, quantile):.0f} (exact)"], exact_view(), now=NOW)


def test_every_destination_of_every_day_is_exact():
    day = cache(lambda at: GRID.local(at).date().isoformat())
    seen = {(day(at), dest, plane) for origin, plane, at, dest, _ in flights() if origin == "JFK"}
    limits = Limits(query_rows=30_000)
    rows = answer("count(JFK) by dest every 1d", exact_view(), now=NOW, limits=limits)["rows"]
    found = {(row["time"], row["group"]): row["estimate"] for row in rows if row["exact"]}
    assert found == Counter(sighting[:2] for sighting in seen)
    assert len(rows) == 21_735


@pytest.mark.parametrize("example", examples(), ids=lambda example: example[0])
def test_the_manuals_example(example):
    assert_shows(example[0], example[1:], exact_view(), now=NOW)


@pytest.mark.parametrize(
    "seeds", [40, pytest.param(1000, marks=[pytest.mark.soak, pytest.mark.timeout(1800)])]
)
def test_intervals_at_k_64_hold_the_truth_at_their_rate(seeds):
    panes, keys, groups, rows = columns()
    keys = keys.astype("S")
    misses = dict.fromkeys(TRUTHS, 0)
    for seed in range(seeds):
        planes = Entries(hash_keys(keys, seed), repeated(1.0, len(keys)), None, {})
        view = view_of(Sampling(k=64, seed=seed, keep_keys=False), panes, planes.take(rows), groups)
        for text, truth in TRUTHS.items():
            result = answer(text, view, now=0)
            assert not result["exact"]
            misses[text] += not result["lower"] <= truth <= result["upper"]
    # Intervals that hold 95% of the time fail each of these once in 1,000 runs.
    assert max(misses.values()) <= binom.isf(0.001 / len(TRUTHS), seeds, 0.05), misses
    assert sum(misses.values()) <= binom.isf(0.001, seeds * len(TRUTHS), 0.05), misses
