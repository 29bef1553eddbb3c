"""The language, specified by the scripts in scripts/. Their lines are:

    store k=64 pane=1h timezone=UTC      start an empty store, with any of Sampling's settings too
    now 2013-07-04T12:00                 set the clock
    load SET TIME KEYS name=value        keys like a,b or 1..50; `weight`, or attributes, in JSON
    see SET TIME KEYS name=value         the same, but the sightings keep their time
    > QUERY                              then, up to a blank line or the next query, what it shows

Times are local unless they have an offset.
"""

import contextlib
import json
import shlex
from datetime import datetime
from pathlib import Path

import pytest

from tests.query.memory import MemoryView
from tests.query.transcript import assert_shows
from vennd.grid import Grid
from vennd.sketch import Sampling, normal_text
from vennd.units import parse_span

SCRIPTS = sorted(Path(__file__).with_name("scripts").glob("*.txt"))
LATER = 1_900_000_000  # the time until a script sets the clock


def settings(words):
    found = dict(word.split("=", 1) for word in words)
    for name, text in found.items():
        with contextlib.suppress(ValueError):
            found[name] = json.loads(text)
    return found


def instant(text, grid):
    moment = datetime.fromisoformat(text)
    if moment.tzinfo:
        return moment.timestamp()
    return grid.instant(moment) + moment.microsecond / 1e6


def keys(text):
    first, dots, last = text.partition("..")
    return range(int(first), int(last) + 1) if dots else text.split(",")


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_script(script):
    pending, view, now, asked = script.read_text("utf-8").splitlines(), None, LATER, 0
    while pending:
        line = pending.pop(0)
        if line.startswith(">"):
            expected = []
            while pending and pending[0] and not pending[0].startswith(">"):
                expected.append(pending.pop(0))
            assert_shows(line[2:], expected, view, now=now)
            asked += 1
            continue
        match shlex.split(line, comments=True):
            case ["store", *words]:
                given = settings(words)
                grid = Grid(int(parse_span(given.pop("pane", "1d"))), given.pop("timezone", "UTC"))
                view = MemoryView(Sampling(**given), grid)
            case ["now", time]:
                now = instant(time, view.grid)
            case ["load", name, time, listed, *words]:
                at = instant(time, view.grid)
                view.add(normal_text(name), keys(listed), at, **settings(words))
            case ["see", name, time, listed, *words]:
                at, attrs = instant(time, view.grid), settings(words)
                weight = attrs.pop("weight", 1.0)
                view.see(name, [(key, weight, attrs, at) for key in keys(listed)])
            case words:
                assert not words
    assert asked
