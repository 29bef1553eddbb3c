"""Reading a backlog from Kafka or a file, up to the checkpoint that makes it durable."""

import tempfile
import time
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet

from tests.benchmarks import peers
from tests.benchmarks.bench import in_new_process, peak_resident, report, timed
from tests.benchmarks.workloads import KEPT, PLATE_FIELDS, REALISTIC, STEADY, Workload, set_name
from tests.support.daemon import Daemon, until
from tests.support.streams import source

INTEGER_KEYS = '[sketch]\nkey_type = "integer"\n'
FILLING = Workload(10_000, 2000)
_CHECKED = set_name(7)


def realistic(bench, workload=REALISTIC):
    """Kafka, one JSON plate read a record, with a time, a weight and an attribute"""
    times = _race(bench, workload, "regular")
    report("speed against the script", times["script"] / times["vennd"], "times", least=1)


def records(bench):
    """Kafka, one event of two short msgpack fields a record, steady"""
    bare = partial(in_new_process, peers.bare_loop, *_backlog(bench, STEADY, "records"))
    times = _race(bench, STEADY, "records", bare=bare)
    report("speed against the script", times["script"] / times["vennd"], "times", least=1.3)
    report("speed against the bare loop", times["bare"] / times["vennd"], "times", least=0.65)


def columns(bench):
    """Kafka, 2,000-event columns, steady"""
    arguments = (*_backlog(bench, STEADY, "columns"), bench.redis_port)
    times = _race(bench, STEADY, "columns", redis=_peer(STEADY, peers.redis_script, *arguments))
    report("speed against the script", times["script"] / times["vennd"], "times", least=2)
    report("speed against Redis HyperLogLog", times["redis"] / times["vennd"], "times")


def arrow(bench):
    """Kafka, Arrow messages with integer keys, steady"""
    bare = partial(in_new_process, peers.bare_loop, *_backlog(bench, STEADY, "arrow"))
    times = _race(bench, STEADY, "arrow", bare=bare)
    report("speed against the script", times["script"] / times["vennd"], "times", least=5)


def kept(bench, workload=KEPT):
    """Kafka, columns, 10,000 sets of 500 keys, so that every event is kept"""
    times = _race(bench, workload, "columns")
    report("speed against the script", times["script"] / times["vennd"], "times", least=1)


def filling(bench, workload=FILLING):
    """the same with 2,000 keys a set, so that panes grow over many compactions"""
    times = _race(bench, workload, "columns")
    report("speed against the script", times["script"] / times["vennd"], "times", least=1)


def parquet(bench):
    """`vennd ingest` of a Parquet file with integer keys, steady"""

    def ingest():
        with Daemon(INTEGER_KEYS) as daemon:
            seconds = timed(partial(daemon.start().run, "ingest", path, check=True))
            _require_count(STEADY, daemon.estimate(f"count({_CHECKED})"))
            return seconds

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "events.parquet"
        pyarrow.parquet.write_table(pa.concat_tables(STEADY.tables()), path)
        times = bench.medians(vennd=ingest, script=_peer(STEADY, peers.theta_from_parquet, path))
    _report_times(STEADY, times)
    report("speed against the script", times["script"] / times["vennd"], "times", least=5)


def read_backlog(bench, workload, shape, settings="", env=None):
    """A new daemon's seconds, from before it connects, and its peak memory."""
    settings += INTEGER_KEYS if shape == "arrow" else ""
    mapping = {"fields": PLATE_FIELDS} if shape == "regular" else {}
    settings += source(bench.broker, bench.topic(workload, shape), **mapping)
    with Daemon(settings, env) as daemon:
        client = daemon.start().client
        until(lambda: client.status()["accepted"] == workload.events, "the backlog", 600)
        client.checkpoint()
        seconds = time.time() - client.status()["started"]
        _require_count(workload, daemon.estimate(f"count({_CHECKED})"))
        return {"seconds": seconds, "memory": peak_resident(daemon)}


def _race(bench, workload, shape, **others):
    times = bench.medians(
        vennd=lambda: read_backlog(bench, workload, shape)["seconds"],
        script=_peer(workload, peers.theta_script, *_backlog(bench, workload, shape), shape),
        **others,
    )
    _report_times(workload, times)
    return times


def _backlog(bench, workload, shape):
    topic = bench.topic(workload, shape)
    return bench.broker.address, topic, sum(bench.broker.end_offsets(topic).values())


def _peer(workload, script, *arguments):
    def run():
        seconds, count = in_new_process(script, *arguments, _CHECKED)
        _require_count(workload, count)
        return seconds

    return run


def _require_count(workload, count):
    assert abs(count / workload.keys - 1) < 0.06, f"counted {count} of {workload.keys}"


def _report_times(workload, times):
    for name, seconds in times.items():
        report(name, seconds / workload.events * 1e9, "ns an event")
