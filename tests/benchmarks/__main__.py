"""`make bench`: vennd and its peers in turn, on an otherwise idle machine."""

import argparse
import os
import platform
import time
from contextlib import ExitStack

from tests.benchmarks import (
    decoding,
    footprint,
    growth,
    ingestion,
    pushed,
    queries,
    release,
    schemas,
    small_panes,
    windows,
    workers,
    writing,
)
from tests.benchmarks.bench import Bench

GROUPS = {
    "realistic": ingestion.realistic,
    "decoding": decoding.realistic,
    "scanners": decoding.scanners,
    "records": ingestion.records,
    "columns": ingestion.columns,
    "arrow": ingestion.arrow,
    "parquet": ingestion.parquet,
    "kept": ingestion.kept,
    "filling": ingestion.filling,
    "written": writing.written,
    "durable": writing.durable,
    "restart": writing.restart,
    "avro": schemas.avro,
    "protobuf": schemas.protobuf,
    "webhook": pushed.webhook,
    "mqtt": pushed.mqtt,
    "release": release.compare,
    "month": queries.month,
    "sensors": small_panes.sensors,
    "one-key": small_panes.one_key_sets,
    "pairs": small_panes.pairs,
    "alike": small_panes.most_alike,
    "moving": windows.moving,
    "strangers": windows.strangers,
    "conditioned": windows.conditioned,
    "grouped": windows.grouped,
    "measures": windows.measures,
    "order": windows.order,
    "latency": queries.latency,
    "command": queries.command,
    "keys": footprint.keys,
    "sets": footprint.sets,
    "large": footprint.large,
    "growth": growth.tenfold,
    "cramped": growth.cramped,
    "spread": growth.spread,
    "pressure": growth.pressure,
    "deltas": workers.deltas,
    "workers": workers.cpu,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)}; by default all")
    parser.add_argument("--runs", type=int, default=5, help="of which the median is taken")
    options = parser.parse_args()
    if unknown := set(options.groups) - set(GROUPS):
        parser.error(f"no such group: {', '.join(unknown)}")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    with ExitStack() as stack:
        bench = Bench(stack, options.runs)
        for name in options.groups or GROUPS:
            began = time.monotonic()
            print(f"\n{name}: {GROUPS[name].__doc__.splitlines()[0]}", flush=True)
            GROUPS[name](bench)
            print(f"  ({time.monotonic() - began:.0f} s)", flush=True)


if __name__ == "__main__":
    main()
