"""Decoding realistic JSON records, with no broker and no store, against DuckDB and the release."""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from tests.benchmarks import peers
from tests.benchmarks.bench import in_new_process, report
from tests.benchmarks.release import check_out
from tests.benchmarks.workloads import PLATE_FIELDS, PlateReads

_RUNS = (10_000, 500)  # records given to the decoder at once: with a backlog, and with none


def realistic(bench, keys=3000):
    """decoding, validating and hashing realistic JSON records, in CPU time on one thread"""
    with tempfile.TemporaryDirectory() as folder:
        old, path = check_out(Path(folder)), Path(folder) / "records.jsonl"
        for shape in ("regular", "irregular"):
            workload = PlateReads(100, keys)
            path.write_bytes(b"\n".join(getattr(workload, shape)()))
            for run in _RUNS:
                times = bench.medians(
                    vennd=partial(_decode, path, run, {}),
                    release=partial(_decode, path, run, old),
                    DuckDB=partial(in_new_process, peers.duckdb_json, path, workload.events),
                )
                for name, seconds in times.items():
                    label = f"{shape}, in runs of {run:,}, {name}"
                    report(label, seconds / workload.events * 1e9, "ns a record")
                ours, most = times["vennd"], 1 if (shape, run) == ("regular", _RUNS[0]) else None
                report("time against DuckDB", ours / times["DuckDB"], "times", most=3.5)
                report("time against the release", ours / times["release"], "times", most=most)


def _decode(path, run, env):
    script = Path(__file__).with_name("decode_file.py")
    command = [sys.executable, "-P", script, path, str(run), json.dumps(PLATE_FIELDS)]
    return float(subprocess.check_output(command, env=os.environ | env))
