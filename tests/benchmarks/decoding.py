"""Decoding realistic JSON records, with no broker and no store, against DuckDB and the release."""

import json
import os
import subprocess
import sys
import tempfile
import time
import timeit
from functools import partial
from pathlib import Path
from unittest import mock

import msgspec

from tests.benchmarks import peers
from tests.benchmarks.bench import in_new_process, report
from tests.benchmarks.release import check_out
from tests.benchmarks.workloads import COLUMN_ROWS, PLATE_FIELDS, PlateReads
from vennd.config import Fields, parse
from vennd.events import Decoder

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


def scanners(bench):
    """decoding with each NumPy scanner and without it, which is why they are kept"""
    reads = list(map(json.loads, PlateReads(100, 100).regular()))
    pairs = [{"set": read["camera"], "key": read["plate"]} for read in reads]
    for label, events, fields in ("plate reads", reads, PLATE_FIELDS), ("two fields", pairs, {}):
        decoder = Decoder(parse({}), fields=msgspec.convert(fields, Fields))
        parts = [events[at : at + COLUMN_ROWS] for at in range(0, len(events), COLUMN_ROWS)]
        columns = [{name: [event[name] for event in part] for name in part[0]} for part in parts]
        for shape, documents in ("records", events), ("columns", columns):
            for format in ("json", "msgpack"):
                messages = list(map(getattr(msgspec, format).encode, documents))
                decode = partial(_least_time, decoder, messages, len(events))
                times = bench.medians(on=decode, off=partial(_without_scanners, decode))
                report(f"{label}, {format} {shape}", times["off"] / times["on"], "times as fast")


def _least_time(decoder, messages, events):
    decode = partial(decoder.decode, messages, time.time())
    assert decode().accepted == events
    return min(timeit.repeat(decode, timer=time.process_time, repeat=10, number=1))


def _without_scanners(run):
    with (
        mock.patch("vennd.events.formats.scan_records._pays", return_value=False),
        mock.patch("vennd.events.formats.messages.scan_columns", return_value=None),
    ):
        return run()


def _decode(path, run, env):
    script = Path(__file__).with_name("decode_file.py")
    command = [sys.executable, "-P", script, path, str(run), json.dumps(PLATE_FIELDS)]
    return float(subprocess.check_output(command, env=os.environ | env))
