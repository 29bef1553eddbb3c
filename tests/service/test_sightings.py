"""Real sightings through a real daemon, against the rows of the file that they came from."""

import csv
import io
import zipfile
from collections import defaultdict

import pytest

from tests.support.daemon import Daemon
from tests.support.flights import FLIGHTS

CONFIG = '[time]\ntimezone = "America/New_York"\n[limits]\nquery_rows = 30_000\nquery_time = "2m"'
FIELDS = ["--set", "{origin}", "--key", "tailnum", "--time", "time_hour", "--missing", "NA"]


@pytest.fixture(scope="module")
def flights():
    with Daemon(CONFIG) as daemon:
        attributes = ["--attr", "dest", "--attr", "distance"]
        daemon.start().run("ingest", FLIGHTS, *FIELDS, *attributes, check=True)
        daemon.stop()
        yield daemon.start().client


@pytest.mark.parametrize(
    ("q", "truth"),
    [
        ('count(JFK where dest = "BUF") during 2013-07-04', 9),
        ('count(JFK where dest = "BOS") during 2013', 660),
        ('count((JFK where dest = "BOS") & (JFK where dest = "LAX")) during 2013-07', 15),
    ],
)
def test_a_condition_holds_if_any_sighting_meets_it(flights, q, truth):
    result = flights.query(q)
    assert (result["estimate"], result["exact"], result["warnings"]) == (truth, True, [])


def test_every_destination_on_every_day(flights):
    planes = defaultdict(set)
    with zipfile.ZipFile(FLIGHTS) as archive, archive.open("flights.csv") as member:
        for row in csv.DictReader(io.TextIOWrapper(member, "utf-8")):
            if row["origin"] == "JFK" and row["tailnum"] != "NA":
                day = f"2013-{row['month']:0>2}-{row['day']:0>2}"
                planes[day, row["dest"]].add(row["tailnum"])
    rows = flights.query("count(JFK) by dest during 2013 every 1d")["rows"]
    found = {(row["time"], row["group"]): row["estimate"] for row in rows if row["estimate"]}
    assert found == {group: len(keys) for group, keys in planes.items()}
    assert len(found) == 21_735 and all(row["exact"] for row in rows)


def test_keys_that_weigh_less_in_a_large_set_are_not_ruled_out(new_daemon):
    """At the default k the large set is sampled, and the interval must allow for all six."""
    client = new_daemon().client
    client.ingest({"set": "large", "key": [*range(20_000)]})
    client.ingest({"set": "small", "key": [*range(6)], "weight": 1000})
    result = client.query("count(small & large)")
    assert not result["exact"] and result["lower"] <= 6 <= result["upper"]


def test_the_settings_are_shown_and_may_change_between_runs(daemon):
    def send(name):
        daemon.client.ingest({"set": name, "key": [*range(5000)]})
        daemon.client.ingest({"set": f"{name}/car", "key": [1, 1], "attrs": {"way": ["in", "out"]}})

    def kept(name):
        both = daemon.client.query(f'count({name}/car where way = "in")')
        return daemon.client.query(f"count({name})")["calibrated"], both["exact"]

    send("old")
    assert "sightings 32, registers on" in daemon.run("status").stdout
    daemon.stop()
    daemon.config.write_text("[sketch]\nsightings = 0\nregisters = false")
    daemon.start()
    send("new")
    assert "sightings 0, registers off" in daemon.run("status").stdout
    assert (kept("old"), kept("new")) == ((True, True), (False, False))
    send("old")
    assert kept("old") == (False, False)
