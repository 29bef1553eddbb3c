"""Workers and query daemons."""

import time
from contextlib import ExitStack
from functools import partial

from tests.benchmarks.bench import MB, PARTITIONS, cpu_seconds, report
from tests.benchmarks.workloads import STEADY, Workload
from tests.support.broker import unique
from tests.support.daemon import Daemon, until
from tests.support.streams import read_to, reading, source

TENTH = Workload(10, 2_000_000)


def deltas(bench):
    """the sketch topic of three workers that publish ten times a second, and merging it

    Events are in columns, the smaller topic. Publishing often sends nearly every key that ever
    enters a sketch, as a live stream does: working off a backlog at 10 s would flatter the ratio.
    """

    def run(workload):
        result = _work(bench, workload, "columns", 3, '[store]\ncheckpoint_interval = "100ms"\n')
        sketches = result["topic"]
        size = _topic_bytes(bench.broker, sketches)
        seconds, merged = _merge(bench.broker, sketches, workload)
        bench.broker.delete_topic(sketches)
        events = _topic_bytes(bench.broker, bench.topic(workload, "columns"))
        return {"share": size / events, "bytes": size / seconds, "deltas": merged / seconds}

    results = bench.medians(steady=partial(run, STEADY), tenth=partial(run, TENTH))
    report("its bytes against the events', steady", 100 * results["steady"]["share"], "%")
    report("the same, in a tenth of the sets", 100 * results["tenth"]["share"], "%", most=5)
    report("a query daemon merges", results["steady"]["bytes"] / MB, "MB/s")
    report("a query daemon merges", results["steady"]["deltas"], "deltas/s")


def cpu(bench):
    """the CPU time of all workers together, steady"""
    for shape in ("records", "columns"):
        runs = {
            str(count): lambda n=count, shape=shape: _work(bench, STEADY, shape, n)["cpu"]
            for count in (1, 2, 4)
        }
        for count, seconds in bench.medians(**runs).items():
            report(f"{shape}, {count} worker(s)", seconds / STEADY.events * 1e9, "ns an event")


def _work(bench, workload, shape, count, settings=""):
    """Workers read a backlog and stop. Their start-up is left out of the CPU time."""
    broker, topic, group = bench.broker, bench.topic(workload, shape), unique("workers")
    sketches = broker.create_topic(partitions=PARTITIONS)
    settings += f'[worker]\nsketch_topic = "{sketches}"\n' + source(broker, topic, group=group)
    ends = broker.end_offsets(topic)
    with ExitStack() as stack:
        daemons = [stack.enter_context(Daemon(settings)).start() for _ in range(count)]
        used = -sum(map(cpu_seconds, daemons))
        until(lambda: _accepted(daemons) >= workload.events, "the backlog", 600)
        used += sum(map(cpu_seconds, daemons))
        assert all(_accepted([daemon]) for daemon in daemons)
        assert [daemon.stop() for daemon in daemons] == [0] * count
    assert broker.committed(group, topic) == ends
    return {"topic": sketches, "cpu": used}


def _merge(broker, sketches, workload):
    """A new query daemon's seconds, from before it connects to its checkpoint; and its deltas."""
    ends = broker.end_offsets(sketches)
    with Daemon(source(broker, sketches, format="sketches")) as daemon:
        read_to(daemon.start(), ends)
        daemon.client.checkpoint()
        seconds = time.time() - daemon.client.status()["started"]
        assert abs(daemon.estimate(f"count({workload.names[0]})") / workload.keys - 1) < 0.06
        return seconds, reading(daemon)["deltas"]


def _accepted(daemons):
    return sum(daemon.client.status()["accepted"] for daemon in daemons)


def _topic_bytes(broker, topic):
    segments = (broker.folder / "data").glob(f"{topic}-*/*.log")
    return sum(segment.stat().st_size for segment in segments)
