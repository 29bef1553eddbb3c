"""This checkout against the last release, in turns on the same data."""

import compileall
import subprocess
import sys
import tempfile
from functools import partial
from os import environ
from pathlib import Path

from tests.benchmarks.bench import report
from tests.benchmarks.ingestion import read_backlog
from tests.benchmarks.queries import month_query
from tests.benchmarks.workloads import RECURRING, STEADY

RELEASE = "fb7c1f1"
_MOST_INGESTION = 1.25
# These take a second or two, and one run can differ from the next by as much as the target allows.
_REPEATS = {"columns": 3, "arrow": 7}


def compare(bench):
    """steady ingestion and count(A & B) over a month, against the last release"""
    with tempfile.TemporaryDirectory() as folder:
        old = check_out(Path(folder))
        for shape in ("records", "columns", "arrow"):
            _ingestion(bench, shape, STEADY, shape, old, _MOST_INGESTION)
        _ingestion(bench, "records whose keys recur", RECURRING, "records", old, None)
        with month_query() as ours, month_query(old) as theirs:
            times = bench.medians(vennd=ours, release=theirs)
        _report("count(A & B) over a month", times, 1000, "ms", 1)


def check_out(folder):
    """Unpacks the release in this folder. Returns the environment in which a daemon runs it."""
    command = ["git", "archive", RELEASE, "daemon"]
    archive = subprocess.check_output(command, cwd=Path(__file__).parents[2])
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    compileall.compile_dir(folder, quiet=1)  # as `make bench` does for this checkout
    env = {"PYTHONPATH": str(folder / "daemon")}
    command = [sys.executable, "-c", "import vennd; print(vennd.__file__)"]
    imported = subprocess.check_output(command, env=environ | env, text=True)
    assert imported.startswith(str(folder)), f"the release is hidden by {imported}"
    return env


def _ingestion(bench, label, workload, shape, old, most):
    def seconds(env):
        return read_backlog(bench, workload, shape, env=env)["seconds"]

    times = bench.medians(
        _REPEATS.get(shape, 1), vennd=partial(seconds, None), release=partial(seconds, old)
    )
    _report(label, times, 1e9 / workload.events, "ns an event", most)


def _report(label, times, scale, unit, most):
    for name, seconds in times.items():
        report(f"{label}, {name}", seconds * scale, unit)
    report("time against the release", times["vennd"] / times["release"], "times", most=most)
