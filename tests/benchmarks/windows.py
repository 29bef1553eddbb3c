"""What moving windows and `then` cost, each as a ratio of two queries' times."""

from contextlib import contextmanager
from datetime import date, timedelta
from functools import partial

import numpy as np
import pyarrow as pa

from tests.benchmarks.bench import report, timed
from tests.benchmarks.workloads import DAY, NEW_YEAR, arrow_message, pane_table, send
from tests.support.daemon import Daemon

_STEP = 20  # seconds from a key's sighting in one set to its next in the other


def moving(bench, days=365, keys=10_000):
    """a year of daily rows, each day a full pane of 10,000 keys, with moving windows and without"""
    _counts(bench, _recurring(days, keys))


def strangers(bench, days=365, keys=10_000):
    """the same where no key is ever seen twice, so that a window's union is at its largest"""
    _counts(bench, [day * keys + np.arange(keys) for day in range(days)])


def conditioned(bench, days=365, keys=10_000):
    """`moving` with a condition on an attribute, which a third of the keys meet"""
    _counts(bench, _recurring(days, keys), where=" where third = 2")


def grouped(bench, days=365, keys=10_000):
    """`moving` by an attribute that has three values"""
    _counts(bench, _recurring(days, keys), by=" by third")


def measures(bench, days=365, keys=10_000):
    """other questions, over the panes of `moving`, with `trailing 28d` and without"""
    sent = _recurring(days, keys)
    windows = {"plain": ("A", sent[-1:]), "trailing": ("A[trailing 28d]", sent[-28:])}
    truths = {
        "share(A given {})": lambda panes: keys / _distinct(panes),
        "count({} - A)": lambda panes: _distinct(panes) - keys,
        "weight({})": _distinct,
        "sum(third, {})": lambda panes: int((np.unique(panes) % 3).sum()),
        "sightings({})": np.size,
    }
    with _loaded(sent, attrs=True) as year:
        for form, truth in truths.items():
            times = bench.medians(
                **{name: year(form.format(a), truth(panes)) for name, (a, panes) in windows.items()}
            )
            ratio = times["trailing"] / times["plain"]
            report(form.format("A[trailing 28d]"), ratio, "times", most=3)


def _recurring(days, keys):
    """Each day draws its keys from a population ten times as large, of which a hundredth is new."""
    draw = np.random.default_rng(3)
    return [day * keys // 10 + draw.choice(10 * keys, keys, replace=False) for day in range(days)]


def _counts(bench, sent, where="", by=""):
    """With `by`, the last row is that of the third which `where` picks."""
    seen = [keys[keys % 3 == 2] for keys in sent] if where or by else sent
    with _loaded(sent, attrs=bool(where or by)) as year:
        times = bench.medians(
            plain=year(f"count(A{where}){by}", _distinct(seen[-1:])),
            trailing=year(f"count(A[trailing 28d]{where}){by}", _distinct(seen[-28:])),
            before=year(
                f"count((A{where}) - A[before]){by}", _distinct(seen) - _distinct(seen[:-1])
            ),
        )
    report("count(A)", times["plain"] * 1000, "ms")
    for name, measure in (("trailing", "A[trailing 28d]"), ("before", "A - A[before]")):
        report(f"count({measure}), against it", times[name] / times["plain"], "times", most=3)


def _distinct(panes):
    return len(np.unique(np.concatenate(panes)))


@contextmanager
def _loaded(sent, attrs):
    """Gives a function from a measure, and the truth of its last row, to a timer of its year."""

    def table(day, keys):
        more = {"attrs": pa.StructArray.from_arrays([keys % 3], ["third"])} if attrs else {}
        return pane_table("A", day, keys, **more)

    def year(measure, truth):
        end = date(2025, 1, 1) + timedelta(len(sent) - 1)
        query = f"{measure} during 2025..{end} every 1d"
        return partial(timed, lambda: _check(daemon.client.query(query)["rows"][-1], truth))

    with Daemon() as daemon:
        send(daemon.start(), (arrow_message(table(*each)) for each in enumerate(sent)))
        daemon.client.checkpoint()
        yield year


def order(bench, keys=2000, sightings=64):
    """count(A then B within 1d), with 64 and then 256 sightings of each of 2,000 keys in each set

    Every sighting is within a day of all the others. So four times the sightings take about 4
    times as long if the cost is linear, and 16 times if it follows pairs.
    """
    sizes = {"few": sightings, "many": 4 * sightings}
    with Daemon(f"[sketch]\nsightings = {sizes['many']}") as daemon:
        daemon.start()
        for size, count in sizes.items():
            for side, name in enumerate("AB"):
                tables = (
                    _at(f"{size}/{name}", keys, (2 * turn + side) * _STEP) for turn in range(count)
                )
                send(daemon, [arrow_message(pa.concat_tables(tables))])
        daemon.client.checkpoint()

        def journeys(size):
            query = f"count({size}/A then {size}/B within 1d)"
            assert daemon.estimate(f"sightings({size}/B)") == keys * sizes[size]
            _check(daemon.client.query(query), keys)
            return partial(timed, daemon.client.query, query)

        times = bench.medians(**{size: journeys(size) for size in sizes})
    report(f"{sightings} sightings a key", times["few"] * 1000, "ms")
    report("four times as many, against it", times["many"] / times["few"], "times", most=6)


def _at(name, keys, seconds):
    """One sighting of each key, so many seconds into the year."""
    assert seconds < DAY
    return pane_table(name, 0, np.arange(keys), time=np.full(keys, NEW_YEAR + seconds))


def _check(answer, truth):
    """For its time to count, an answer must be within its interval's width of the truth."""
    assert abs(answer["estimate"] - truth) <= answer["upper"] - answer["lower"], (answer, truth)
