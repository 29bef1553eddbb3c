"""Answering. vennd's times include the socket; Theta and DuckDB run in this process."""

import os
import statistics
import subprocess
import sys
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import redis
from datasketches import theta_intersection, theta_union, update_theta_sketch

from tests.benchmarks.bench import report, timed
from tests.benchmarks.peers import LG_K
from tests.benchmarks.workloads import STEADY, arrow_message, pane_table, send, set_name
from tests.support.daemon import Daemon, until
from tests.support.streams import source

_DAYS = 31
_REPEATS = 11
_NOTHING_DROPPED = 17  # lg k of a union with room for 31 full sketches
_TWO_PANES = f"count({set_name(1)} & {set_name(2)})"
_BOTH = """
SELECT count(*) FROM (
    SELECT key FROM events WHERE "set" = 'A' INTERSECT SELECT key FROM events WHERE "set" = 'B'
)"""


def days_of_two_sets(days):
    """Each day, each set sees 100,000 of its million keys. The two share half of theirs."""
    draw = np.random.default_rng(2)
    for name, first in (("A", 0), ("B", 500_000)):
        for day in range(days):
            yield pane_table(name, day, first + draw.choice(10**6, 100_000, replace=False))


def month(bench):
    """count(A & B) and count(A | B), each set 31 full panes of 100,000 keys"""
    tables = list(days_of_two_sets(_DAYS))
    hll, database = redis.Redis("127.0.0.1", bench.redis_port), duckdb.connect()
    hll.flushall()
    sketches = []
    for number, table in enumerate(tables):
        keys, sketch = table["key"].to_pylist(), update_theta_sketch(LG_K)
        hll.pfadd(number, *keys)
        for key in keys:
            sketch.update(key)
        sketch.trim()
        sketches.append(sketch.compact())
    database.from_arrow(pa.concat_tables(tables)).create("events")

    def theta():
        both = theta_intersection()
        for days in (sketches[:_DAYS], sketches[_DAYS:]):
            union = theta_union(_NOTHING_DROPPED)
            for sketch in days:
                union.update(sketch)
            both.update(union.get_result())
        return both.get_result().get_estimate()

    def exact(sql=_BOTH):
        return database.execute(sql).fetchone()[0]

    both, either = exact(), exact("SELECT count(DISTINCT key) FROM events")
    with Daemon() as daemon:
        send(daemon.start(), map(arrow_message, tables))
        daemon.client.checkpoint()
        times = bench.medians(
            vennd=_checked(partial(daemon.estimate, "count(A & B)"), both),
            theta=_checked(theta, both),
            duckdb=_checked(exact, both),
            vennd_union=_checked(partial(daemon.estimate, "count(A | B)"), either),
            redis_union=_checked(partial(hll.pfcount, *range(len(tables))), either),
        )
    for name, seconds in times.items():
        report(name.replace("_", ", "), seconds * 1000, "ms")
    report("speed against Theta", times["theta"] / times["vennd"], "times", least=1)
    report("speed against DuckDB", times["duckdb"] / times["vennd"], "times", least=20)
    report("speed of the union against Redis", times["redis_union"] / times["vennd_union"], "times")


@contextmanager
def month_query(env=None):
    """Starts a daemon with the data of `month`. Gives a function that times `count(A & B)`."""
    tables = list(days_of_two_sets(_DAYS))
    with duckdb.connect() as database:
        database.from_arrow(pa.concat_tables(tables)).create("events")
        [both] = database.execute(_BOTH).fetchone()
    with Daemon(env=env) as daemon:
        send(daemon.start(), map(arrow_message, tables))
        daemon.client.checkpoint()
        yield _checked(partial(daemon.estimate, "count(A & B)"), both)


def latency(bench):
    """a two-pane query's round trip, every 20 ms while a backlog is read, and then idle"""

    def run(shape):
        with Daemon(source(bench.broker, bench.topic(STEADY, shape))) as daemon:
            client, busy = daemon.start().client, []
            until(lambda: client.status()["sets"] == STEADY.sets, "every set")
            while client.status()["accepted"] < STEADY.events:
                busy.append(timed(client.query, _TWO_PANES))
                time.sleep(0.02)
            client.checkpoint()
            idle = [timed(client.query, _TWO_PANES) for _ in range(300)]
        return {"busy": np.quantile(busy, 0.99, method="higher"), "idle": statistics.median(idle)}

    times = bench.medians(records=partial(run, "records"), columns=partial(run, "columns"))
    for shape, seconds in times.items():
        report(f"p99, reading {shape}", seconds["busy"] * 1000, "ms", most=50)
    report("p50, idle", times["columns"]["idle"] * 1000, "ms", most=2)


def command(bench):
    """`vennd query`, the whole process"""
    with Daemon() as daemon:
        daemon.start().client.ingest({"set": "A", "key": 1})
        # An installed package has its byte code.
        env = os.environ | {"VENND_SOCKET": str(daemon.socket), "PYTHONDONTWRITEBYTECODE": ""}

        def process(*words):
            run = partial(subprocess.run, words, env=env, check=True, capture_output=True)
            return lambda: statistics.median(timed(run) for _ in range(_REPEATS))

        times = bench.medians(
            vennd=process(Path(sys.executable).with_name("vennd"), "query", "count(A)"),
            python=process(sys.executable, "-c", "pass"),
        )
    report("vennd query", times["vennd"] * 1000, "ms", most=200)
    report("time against python -c pass", times["vennd"] / times["python"], "times")


def _checked(answer, truth):
    def run():
        assert abs(answer() / truth - 1) < 0.06
        return statistics.median(timed(answer) for _ in range(_REPEATS))

    return run
