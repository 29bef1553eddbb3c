"""How time and memory follow the amount of work."""

import statistics
import tempfile
from functools import partial
from pathlib import Path

from tests.benchmarks.bench import MB, peak_resident, report, timed
from tests.benchmarks.ingestion import read_backlog
from tests.benchmarks.queries import days_of_two_sets
from tests.benchmarks.release import check_out
from tests.benchmarks.workloads import KEPT, STEADY, Workload, arrow_message, send
from tests.support.daemon import Daemon
from vennd.config import parse

_BUDGET = 64 * 2**20
_SETTINGS = f"[store]\nmemory_budget = {_BUDGET}\n"


def tenfold(bench):
    """ten times the events and the panes queried, with the default budget"""
    _tenfold(bench, parse({}).store.memory_budget)


def cramped(bench):
    """the same with a budget of 64 MiB, which does not hold the 620 panes"""
    _tenfold(bench, _BUDGET)


def spread(bench, many=KEPT):
    """1,000 and 10,000 sets of 500 keys, with the default budget and with 64 MiB"""
    few = Workload(many.sets // 10, many.keys)

    def reading(workload, budget, env=None):
        settings = f"[store]\nmemory_budget = {budget}\n"
        return partial(read_backlog, bench, workload, "columns", settings, env)

    with tempfile.TemporaryDirectory() as folder:
        old = check_out(Path(folder))
        for budget, most in ((parse({}).store.memory_budget, 12), (_BUDGET, 15)):
            less, more, old_less, old_more = bench.medians(
                less=reading(few, budget),
                more=reading(many, budget),
                old_less=reading(few, budget, old),
                old_more=reading(many, budget, old),
            ).values()
            label, seconds = f"{budget // 2**20} MiB", more["seconds"]
            report(f"{label}: ten times the sets", seconds / less["seconds"], "times", most=most)
            report("the same for the release", old_more["seconds"] / old_less["seconds"], "times")
            report("speed against the release", old_more["seconds"] / seconds, "times")
            report("peak memory beyond the budget", (more["memory"] - budget) / MB, "MB", most=200)


def _tenfold(bench, budget):
    settings = f"[store]\nmemory_budget = {budget}\n"

    def reading(workload):
        return partial(read_backlog, bench, workload, "columns", settings)

    def querying(daemon):
        seconds = [timed(daemon.estimate, "count(A & B)") for _ in range(11)]
        return {"seconds": statistics.median(seconds), "memory": peak_resident(daemon)}

    def compare(label, small, large):
        less, more = bench.medians(less=small, more=large).values()
        report(f"{label}: time", more["seconds"] / less["seconds"], "times", most=10)
        report(f"{label}: peak memory", more["memory"] / MB, "MB", most=budget // MB + 200)

    compare("2 to 20 million events", reading(Workload(100, 20_000)), reading(STEADY))
    with Daemon(settings) as few, Daemon(settings) as many:
        for daemon, days in ((few, 31), (many, 310)):
            send(daemon.start(), map(arrow_message, days_of_two_sets(days)))
        compare("62 to 620 panes", partial(querying, few), partial(querying, many))


def pressure(bench):
    """a sender that never waits for receipts, with every event kept and a budget of 64 MiB"""

    def flood(messages):
        with Daemon(_SETTINGS) as daemon:
            send(daemon.start(), messages)
            return peak_resident(daemon)

    floods = {
        str(workload.events): partial(flood, list(workload.arrow()))
        for workload in (Workload(1000, 1000), Workload(1000, 4000), Workload(2500, 4000))
    }
    for events, peak in bench.medians(**floods).items():
        label = f"{int(events):,} events: peak memory beyond the budget"
        report(label, (peak - _BUDGET) / MB, "MB", most=200)
