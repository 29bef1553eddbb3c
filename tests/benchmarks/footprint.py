"""Memory and disk. Memory is the process's resident size, not the daemon's own account of it."""

import statistics
from functools import partial
from itertools import count

import numpy as np
import pyarrow as pa

from tests.benchmarks.bench import MB, folder_bytes, peak_resident, report, resident, timed
from tests.benchmarks.workloads import (
    DAY,
    NEW_YEAR,
    Workload,
    arrow_message,
    pane_table,
    send,
    set_name,
)
from tests.support.daemon import Daemon

K = 4096
_DAYS = 50
_PANE_KEYS = 4500
_BUDGET = 64 * 2**20


def keys(bench):
    """bytes for a sampled key, over 2,000 full panes"""
    sets = 40
    sampled = sets * _DAYS * K

    def run(settings, described=False, with_times=False):
        with Daemon(settings + '[store]\nmemory_budget = "2GiB"') as daemon:
            send(daemon.start(), _full_panes(range(sets), described, with_times))
            daemon.stop()
            disk = folder_bytes(daemon.data_dir)
            # Each query reads one pane, so that what grows is the cache.
            daemon.start().estimate(f"count({set_name(0)}[2025-01-01])")
            before = resident(daemon)
            for number in range(sets):
                for day in np.datetime64("2025-01-01") + np.arange(_DAYS):
                    daemon.estimate(f"count({set_name(number)}[{day}])")
            assert daemon.client.status()["memory_bytes"] > 8 * sampled
            return {"memory": (resident(daemon) - before) / sampled, "disk": disk / sampled}

    no_registers = "[sketch]\nregisters = false\n"
    sizes = bench.medians(
        bare=partial(run, no_registers + "keep_keys = false\n"),
        keyed=partial(run, no_registers),
        timed=partial(run, no_registers, with_times=True),
        full=partial(run, no_registers, described=True),
        registers=partial(run, ""),
    )
    for place in ("memory", "disk"):
        size = {name: each[place] for name, each in sizes.items()}
        report(f"{place}, hash alone", size["bare"], "bytes", most=10)
        report(f"{place}, with key", size["keyed"], "bytes")
        report(
            f"{place}, more for a timed sighting", size["timed"] - size["keyed"], "bytes", most=5
        )
        report(f"{place}, more for the registers", size["registers"] - size["keyed"], "bytes")
        report(f"{place}, with key, weight and an attribute", size["full"], "bytes", most=32)


def sets(bench):
    """bytes for each of 100,000 one-key sets"""
    workload = Workload(100_000, 1)

    def run():
        with Daemon() as daemon:
            daemon.start().client.ingest({"set": "first", "key": 1})
            before = resident(daemon)
            send(daemon, workload.messages())
            memory = resident(daemon) - before
            daemon.stop()
            return {"memory": memory, "disk": folder_bytes(daemon.data_dir)}

    for place, size in bench.medians(vennd=run)["vennd"].items():
        report(place, size / workload.sets, "bytes", most=1000)


def large(bench):
    """a store ten times a memory_budget of 64 MiB, and a checkpoint in it"""
    sets, fresh = 210, count(10**9)
    settings = f"[store]\nmemory_budget = {_BUDGET}"

    def checkpoint(daemon):
        """The time to make a new pane of 100 keys durable."""
        message = {"set": f"new/{next(fresh)}", "key": list(range(100))}
        return timed(daemon.client.ingest, message)

    def restart():
        big.stop()
        return timed(big.start)

    def read_everything():
        for number in range(sets):
            big.estimate(f"count({set_name(number)} - {set_name((number + 1) % sets)})")
        big.digest()
        return peak_resident(big)

    with Daemon(settings) as big, Daemon(settings) as small:
        send(big.start(), _full_panes(range(sets)))
        writing = peak_resident(big)
        send(small.start(), _full_panes(range(2)))
        results = bench.medians(
            ready=restart,
            reading=read_everything,
            big=lambda: statistics.median(checkpoint(big) for _ in range(21)),
            small=lambda: statistics.median(checkpoint(small) for _ in range(21)),
        )
        report("the store against the budget", folder_bytes(big.data_dir) / _BUDGET, "times")
    for work, peak in (("writing", writing), ("querying", results["reading"])):
        report(f"peak memory beyond the budget, {work}", (peak - _BUDGET) / MB, "MB", most=200)
    report("from launch to ready", results["ready"], "s", most=2)
    report("a checkpoint of one pane", results["big"] * 1000, "ms")
    report("that against a store a hundredth the size", results["big"] / results["small"], "times")


def _full_panes(sets, described=False, with_times=False):
    draw, classes = np.random.default_rng(3), pa.array(["bus", "car", "taxi", "truck"])
    for number in sets:
        tables = []
        for day in range(_DAYS):
            numbers, columns = draw.choice(10**6, _PANE_KEYS, replace=False), {}
            if described:
                kinds = pa.StructArray.from_arrays([classes.take(numbers % 4)], ["class"])
                columns = {"weight": 1 + numbers % 997 / 100, "attrs": kinds}
            columns["time"] = np.full(_PANE_KEYS, NEW_YEAR // DAY + day).astype("M8[D]")
            if with_times:
                start = (NEW_YEAR + day * DAY) * 1000
                columns["time"] = start + draw.integers(DAY * 1000, size=_PANE_KEYS)
            tables.append(pane_table(set_name(number), day, numbers, **columns))
        yield arrow_message(pa.concat_tables(tables).combine_chunks())
