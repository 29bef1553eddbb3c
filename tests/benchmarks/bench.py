"""What the benchmarks share: a broker and its topics, taking turns, and reporting."""

import multiprocessing
import re
import statistics
import subprocess
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cached_property
from pathlib import Path

import psutil
import redis

from tests.support.broker import Broker, free_ports
from tests.support.daemon import until

MB = 10**6
PARTITIONS = 6


class Bench:
    def __init__(self, stack, runs):
        self._stack, self._runs, self._topics = stack, runs, {}
        self._now_ms = int(time.time() * 1000)

    @cached_property
    def broker(self):
        # The delay lets all workers join their group before any of them reads.
        settings = {"group.initial.rebalance.delay.ms": 2000}
        return self._stack.enter_context(Broker(settings=settings))

    @cached_property
    def redis_port(self):
        (port,) = free_ports(1)
        command = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
        server = self._stack.enter_context(subprocess.Popen(command, stdout=subprocess.DEVNULL))
        self._stack.callback(server.terminate)
        until(lambda: _answers(port), "Redis")
        return port

    def topic(self, workload, shape):
        """A topic that holds the workload in messages of this shape, all stamped with one time."""
        if (workload, shape) not in self._topics:
            topic = self._topics[workload, shape] = self.broker.create_topic(partitions=PARTITIONS)
            self.broker.produce(topic, getattr(workload, shape)(), time_ms=self._now_ms)
        return self._topics[workload, shape]

    def medians(self, repeats=1, /, **contenders):
        """Runs each in turn, again and again. Each gives a number, or a dict of numbers.

        `repeats` multiplies the number of runs.
        """
        results = {name: [] for name in contenders}
        for _ in range(repeats * self._runs):
            for name, run in contenders.items():
                results[name].append(run())
        return {name: _median(values) for name, values in results.items()}


def report(label, value, unit, *, least=None, most=None):
    verdict = ""
    if least is not None:
        verdict = f"target at least {least}: {'met' if value >= least else 'MISSED'}"
    if most is not None:
        verdict = f"target at most {most}: {'met' if value <= most else 'MISSED'}"
    figure = f"{value:.3g}" if value < 1000 else f"{value:,.0f}"
    print(f"  {label:<58}{figure:>10} {unit:<12}{verdict}".rstrip(), flush=True)


def timed(function, *args):
    began = time.perf_counter()
    function(*args)
    return time.perf_counter() - began


def in_new_process(function, *args):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def resident(daemon):
    return psutil.Process(daemon.process.pid).memory_info().rss


def peak_resident(daemon):
    status = Path(f"/proc/{daemon.process.pid}/status").read_text()
    return 1024 * int(re.search(r"VmHWM:\s+(\d+)", status)[1])


def cpu_seconds(daemon):
    return sum(psutil.Process(daemon.process.pid).cpu_times()[:2])


def folder_bytes(folder):
    return sum(path.stat().st_size for path in folder.iterdir())


def _median(values):
    if isinstance(values[0], dict):
        return {name: statistics.median(value[name] for value in values) for name in values[0]}
    return statistics.median(values)


def _answers(port):
    try:
        with redis.Redis("127.0.0.1", port) as client:
            return client.ping()
    except redis.ConnectionError:
        return False
