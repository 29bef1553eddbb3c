"""Queries over very many small panes. vennd's times include the socket.

For a quick trial, `python -m tests.benchmarks.small_panes 0.01` runs them at a hundredth the size.
"""

import statistics
import struct
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa

from tests.benchmarks.bench import MB, Bench, peak_resident, report, timed
from tests.benchmarks.queries import days_of_two_sets
from tests.benchmarks.release import check_out
from tests.benchmarks.workloads import DAY, NEW_YEAR, arrow_message, pane_table, send, text_keys
from tests.support.daemon import Daemon
from tests.support.stores import opened
from vennd.config import Limits
from vennd.errors import VenndError
from vennd.grid import Pane
from vennd.sketch import encode, hash_keys

_DAYS, _KEYS_A_PANE, _KEYS = 365, 5, 10**6
_DAYS_A_COMMIT = 30
_REPEATS = 5
_ROWS_A_MESSAGE = 50_000
_TIME_LIMIT = float(Limits().query_time)


def sensors(bench, scale=1.0):
    """count(s/*) over 2,000 sets and 365 days with 5 keys a pane, and the same every 1d"""
    names, draw = [f"s/{n}" for n in range(int(2000 * scale))], np.random.default_rng(3)
    shape = (_DAYS, len(names), _KEYS_A_PANE)
    steps = draw.integers(1, _KEYS // _KEYS_A_PANE, shape)  # so that a pane's keys are distinct
    keys = (draw.integers(0, _KEYS, (*shape[:2], 1)) + steps.cumsum(axis=2)) % _KEYS
    seconds = draw.integers(0, DAY, shape)
    days, sets, _ = np.indices(shape).reshape(3, -1)
    events = _events(names, sets, keys.ravel(), NEW_YEAR + days * DAY + seconds.ravel())
    database = duckdb.connect()
    database.from_arrow(events).create("events")
    sql = """SELECT count(DISTINCT key) FROM events WHERE "set" LIKE 's/%'"""
    daily = f"{sql} GROUP BY time // {DAY} ORDER BY time // {DAY}"

    def exact(sql):
        return [count for (count,) in database.execute(sql).fetchall()]

    with Daemon() as daemon:
        _write_year(daemon.data_dir, names, keys, seconds)
        client = daemon.start().client
        for text, peer in (("count(s/*)", sql), ("count(s/*) every 1d", daily)):
            assert _estimates(client.query(text)) == exact(peer)
            times = bench.medians(
                vennd=partial(timed, client.query, text), duckdb=partial(timed, exact, peer)
            )
            for name, taken in times.items():
                report(f"{text}, {name}", taken, "s")
            report("time against DuckDB", times["vennd"] / times["duckdb"], "times", most=15)
        report("peak memory", peak_resident(daemon) / MB, "MB")


def one_key_sets(bench, scale=1.0):
    """count(u/*) and count(each(u/*)) top 10 over 200,000 sets of one key, against the release"""
    size = int(200_000 * scale)
    numbers, names = np.arange(size), [f"u/{n}" for n in range(size)]
    events = _events(names, numbers, numbers, np.full(size, NEW_YEAR))
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        ours, theirs = (stack.enter_context(Daemon(env=e)) for e in (None, check_out(Path(folder))))
        for daemon in (ours, theirs):
            _ingest(daemon.start(), events)
        for text, truth in (("count(u/*)", [size]), ("count(each(u/*)) top 10", [1] * 10)):
            assert _estimates(ours.client.query(text)) == truth
            taken = bench.medians(vennd=partial(timed, ours.client.query, text))["vennd"]
            try:  # once, as it takes so long
                label, before = "release", timed(theirs.client.query, text)
            except VenndError as error:
                assert "limits.query_time" in error.message, error
                label, before = "release, stopped at its limit", _TIME_LIMIT
            report(f"{text}, vennd", taken, "s")
            report(f"{text}, {label}", before, "s")
            bound = ", at least" * (label != "release")
            report(f"speed against the release{bound}", before / taken, "times", least=10)


def most_alike(bench, scale=1.0):
    """jaccard(A, each(p/*)) top 10, with 10,000 sets of 50 keys, and A a month of full panes"""
    size, draw = int(10_000 * scale), np.random.default_rng(4)
    sets, keys = np.arange(size).repeat(50), draw.integers(0, 200_000, 50 * size)
    events = _events([f"p/{n}" for n in range(size)], sets, keys, NEW_YEAR + sets % 31 * DAY)
    # The keys of R recur each day, so that its sample is small, and answers about it calibrated.
    month = [*days_of_two_sets(31)][:31] + [pane_table("R", d, np.arange(10**5)) for d in range(31)]
    queries = {
        "count": "count(each(p/*))",
        "top": "count(each(p/*)) top 10",
        "A": "jaccard(A, each(p/*)) top 10",
        "R": "jaccard(R, each(p/*)) top 10",
    }
    with Daemon() as daemon:
        send(daemon.start(), map(arrow_message, month))
        _ingest(daemon, events)
        ask = daemon.client.query
        for name, members in (("A", [t["key"] for t in month[:31]]), ("R", [month[-1]["key"]])):
            _check_jaccards(ask(queries[name])["rows"], members, events)

        def median(text):
            return statistics.median(timed(ask, text) for _ in range(_REPEATS))

        times = bench.medians(**{name: partial(median, text) for name, text in queries.items()})
    for name, text in queries.items():
        report(text, times[name] * 1000, "ms")
    for name, label in (("A", "time"), ("R", "calibrated, time")):
        report(f"{label} against the count", times[name] / times["count"], "times", most=2)
        report(f"{label} against the count's top 10", times[name] / times["top"], "times")


def _check_jaccards(rows, members, events):
    """The rows that `top` picks lean high, so only the truth's order of size is required."""
    keys = set(pa.chunked_array([c for column in members for c in column.chunks]).unique().tolist())
    assert len(rows) == 10
    for row in rows:
        own = set(
            events.filter(pa.array(events["set"].to_numpy() == row["sets"][0]))["key"].to_pylist()
        )
        assert 0.5 < row["estimate"] / (len(own & keys) / len(own | keys)) < 20, row


def _events(names, sets, keys, times):
    keys = pa.array(text_keys(keys)).cast(pa.string())
    return pa.table({"set": pa.array(names).take(sets), "key": keys, "time": times})


def _ingest(daemon, events):
    starts = range(0, len(events), _ROWS_A_MESSAGE)
    assert send(daemon, (arrow_message(events.slice(at, _ROWS_A_MESSAGE)) for at in starts)) == len(
        events
    )
    daemon.client.checkpoint()


def _estimates(result):
    return [row["estimate"] for row in result.get("rows", [result])]


def _write_year(folder, names, keys, seconds):
    """Stores the panes a day at a time, as a year of ingestion would, but in far less time.

    Their bytes are put together here. The first day is ingested, to show that they are the same.
    """
    with opened(folder) as store:
        store.feed(
            {
                "set": np.repeat(names, _KEYS_A_PANE).tolist(),
                "key": text_keys(keys[0].ravel()).astype("U8").tolist(),
                "time": (NEW_YEAR + seconds[0].ravel()).tolist(),
            }
        )
        store.checkpoint()
        encoded = partial(_encoded_day, store.sampling, names, keys, seconds)
        assert {pane: encode(sketch) for pane, sketch in store.sketches().items()} == encoded(0)
        for first in range(1, _DAYS, _DAYS_A_COMMIT):
            with store._database.transaction() as change:
                for day in range(first, min(first + _DAYS_A_COMMIT, _DAYS)):
                    change.write(encoded(day))


def _encoded_day(sampling, names, keys, seconds, day):
    texts = text_keys(keys[day].ravel())
    hashes = hash_keys(texts, sampling.hash_seed).reshape(len(names), -1)
    columns = hashes, texts.reshape(hashes.shape), (seconds[day] * 1000 + 1).astype("<u4")
    order = hashes.argsort(axis=1)
    rows = np.hstack([np.take_along_axis(c, order, axis=1).view(np.uint8) for c in columns])
    header = struct.pack("<IBBBBQdd", _KEYS_A_PANE, 0, 2, 8, 25, 2**64 - 1, np.inf, 1.0)
    period = NEW_YEAR + day * DAY
    return {
        Pane(name, period): header + row.tobytes() for name, row in zip(names, rows, strict=True)
    }


if __name__ == "__main__":
    with ExitStack() as resources:
        for group in (sensors, one_key_sets, most_alike):
            print(group.__doc__)
            group(Bench(resources, 1), float(sys.argv[1]))
