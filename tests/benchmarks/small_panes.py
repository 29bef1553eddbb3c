"""Queries over very many small panes. vennd's times include the socket.

For a quick trial, `python -m tests.benchmarks.small_panes 0.01` runs them at a hundredth the size.
"""

import statistics
import struct
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import islice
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
    usual, single = _database(events), _database(events, threads=1)
    sql = """SELECT count(DISTINCT key) FROM events WHERE "set" LIKE 's/%'"""
    daily = f"{sql} GROUP BY time // {DAY} ORDER BY time // {DAY}"

    def exact(sql, database=usual):
        return [count for (count,) in database.execute(sql).fetchall()]

    with Daemon() as daemon:
        _write_year(daemon.data_dir, names, keys, seconds)
        client = daemon.start().client
        for text, peer in (("count(s/*)", sql), ("count(s/*) every 1d", daily)):
            assert _estimates(client.query(text)) == exact(peer)
            times = bench.medians(
                vennd=partial(timed, client.query, text),
                duckdb=partial(timed, exact, peer),
                duckdb_on_one_thread=partial(timed, exact, peer, single),
            )
            for name, taken in times.items():
                report(f"{text}, {name.replace('_', ' ')}", taken, "s")
            ours, every_core, one_thread = times.values()
            report("time against DuckDB", ours / every_core, "times", most=15)
            report("time against DuckDB on one thread", ours / one_thread, "times", most=15)
        report("peak memory", peak_resident(daemon) / MB, "MB")


def one_key_sets(bench, scale=1.0):
    """count(u/*) and count(each(u/*)) top 10 over 200,000 sets of one key, against the release"""
    size = int(200_000 * scale)
    numbers, names = np.arange(size), [f"u/{n}" for n in range(size)]
    events = _events(names, numbers, numbers, np.full(size, NEW_YEAR))
    with _beside_the_release(events) as daemons:
        for text, truth in (("count(u/*)", [size]), ("count(each(u/*)) top 10", [1] * 10)):
            assert _estimates(daemons[0].client.query(text)) == truth
            _against_the_release(bench, text, text, *daemons)


def pairs(bench, scale=1.0):
    """count(each(a/*) & each(b/*)), 100 by 100, on exact and on full panes, against the release"""
    side, draw = max(int(100 * scale**0.5), 10), np.random.default_rng(5)
    names = [f"{folder}/{n}" for folder in "ab" for n in range(side)]
    text = "count(each(a/*) & each(b/*))"
    sql = """SELECT a."set", b."set", count(*) FROM events a JOIN events b USING (key)
             WHERE a."set" LIKE 'a/%' AND b."set" LIKE 'b/%' GROUP BY ALL"""
    for label, size in (("exact panes", 500), ("full panes", 20_000)):
        keys = np.concatenate([draw.choice(5 * size, size, replace=False) for _ in names])
        sets = np.arange(len(names)).repeat(size)
        events = _events(names, sets, keys, np.full(len(keys), NEW_YEAR))
        truths = {(a, b): count for a, b, count in _database(events).execute(sql).fetchall()}
        with _beside_the_release(events) as daemons:
            rows = daemons[0].client.query(text)["rows"]
            assert {row["exact"] for row in rows} == {label == "exact panes"}
            _check_rows(rows, truths)
            _against_the_release(bench, label, text, *daemons)


def most_alike(bench, scale=1.0):
    """jaccard(A, each(p/*)) top 10, with 10,000 sets of 50 keys, and A a month of full panes"""
    size, draw = int(10_000 * scale), np.random.default_rng(4)
    sets = np.arange(size).repeat(50)
    keys = np.concatenate([draw.choice(200_000, 50, replace=False) for _ in range(size)])
    events = _events([f"p/{n}" for n in range(size)], sets, keys, NEW_YEAR + sets % 31 * DAY)
    # The keys of R recur each day, so that its sample is small, and answers about it calibrated.
    month = [*islice(days_of_two_sets(31), 31)]
    month += [pane_table("R", day, np.arange(10**5)) for day in range(31)]
    queries = {
        "count": "count(each(p/*))",
        "top": "count(each(p/*)) top 10",
        "A": "jaccard(A, each(p/*)) top 10",
        "R": "jaccard(R, each(p/*)) top 10",
    }
    with Daemon() as daemon:
        send(daemon.start(), map(arrow_message, month))
        _ingest(daemon, events)
        ask, database = daemon.client.query, _database(events)
        counts = database.execute('SELECT "set", count(*) FROM events GROUP BY ALL').fetchall()
        _check_rows(ask(queries["count"])["rows"], {(name,): count for name, count in counts})
        for name, tables in (("A", month[:31]), ("R", month[-1:])):
            rows = ask(queries[name].removesuffix(" top 10"))["rows"]
            _check_rows(rows, _jaccards(database, pa.concat_tables(tables)))
            assert ask(queries[name])["rows"] == sorted(rows, key=lambda r: -r["estimate"])[:10]

        def median(text):
            return statistics.median(timed(ask, text) for _ in range(_REPEATS))

        times = bench.medians(**{name: partial(median, text) for name, text in queries.items()})
    for name, text in queries.items():
        report(text, times[name] * 1000, "ms")
    for name, label in (("A", "time"), ("R", "calibrated, time")):
        report(f"{label} against the count", times[name] / times["count"], "times", most=2)
        report(f"{label} against the count's top 10", times[name] / times["top"], "times")


@contextmanager
def _beside_the_release(events):
    """Two daemons that have stored these events: this checkout's, and the release's."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        daemons = [stack.enter_context(Daemon(env=env)) for env in (None, check_out(Path(folder)))]
        for daemon in daemons:
            _ingest(daemon.start(), events)
        yield daemons


def _against_the_release(bench, label, text, ours, theirs):
    """The release runs only once, as it takes so long."""
    taken = bench.medians(vennd=partial(timed, ours.client.query, text))["vennd"]
    try:
        before, stopped = timed(theirs.client.query, text), False
    except VenndError as error:
        assert "limits.query_time" in error.message, error
        before, stopped = _TIME_LIMIT, True
    report(f"{label}, vennd", taken, "s")
    report(f"{label}, release{', stopped at its limit' * stopped}", before, "s")
    report(f"speed against the release{', at least' * stopped}", before / taken, "times", least=10)


def _check_rows(rows, truths):
    """Exact rows must be true. Rows share samples, so their 95% intervals may miss together."""
    assert sorted(tuple(row["sets"]) for row in rows) == sorted(truths)
    held = 0
    for row in rows:
        truth = truths[tuple(row["sets"])]
        assert not row["exact"] or row["estimate"] == truth, row
        held += row["lower"] <= truth <= row["upper"]
    assert held >= 0.85 * len(rows), f"only {held} of {len(rows)} intervals hold the truth"


def _jaccards(database, other):
    """Of each set in the database, with the keys of this table."""
    database.register("other", other.select(["key"]))
    sql = """WITH a AS (SELECT DISTINCT key FROM other)
             SELECT "set", count(a.key) / (count(*) - count(a.key) + (SELECT count(*) FROM a))
             FROM events LEFT JOIN a ON a.key = events.key GROUP BY "set" """
    return {(name,): jaccard for name, jaccard in database.execute(sql).fetchall()}


def _database(events, **config):
    database = duckdb.connect(config=config)
    database.from_arrow(events).create("events")
    return database


def _events(names, sets, keys, times):
    keys = pa.array(text_keys(keys)).cast(pa.string())
    return pa.table({"set": pa.array(names).take(sets), "key": keys, "time": times})


def _ingest(daemon, events):
    starts = range(0, len(events), _ROWS_A_MESSAGE)
    messages = (arrow_message(events.slice(at, _ROWS_A_MESSAGE)) for at in starts)
    assert send(daemon, messages) == len(events)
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
        for group in (sensors, one_key_sets, pairs, most_alike):
            print(group.__doc__)
            group(Bench(resources, 1), float(sys.argv[1]))
