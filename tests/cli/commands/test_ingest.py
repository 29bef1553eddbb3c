"""`vennd ingest` as a process."""

import json
import os
import signal
import subprocess
import zlib
from contextlib import contextmanager

import msgpack
import pyarrow as pa
import pytest
from pyarrow import parquet

from tests.events.plain import as_arrow
from tests.support.daemon import VENND, until
from tests.support.flights import FLIGHTS, sightings


def test_flights(new_daemon, tmp_path):
    daemon = new_daemon('[time]\ntimezone = "America/New_York"')
    flags = ["--set", "{origin}", "--key", "tailnum", "--time", "time_hour"]
    summary = "334,264 accepted, 2,512 rejected (2,512 no_key)\n"
    done = daemon.run("ingest", FLIGHTS, *flags, "--missing", "NA")
    assert (done.returncode, done.stdout) == (0, summary)
    assert "flights.csv line 1784: the key is absent" in done.stderr
    for query, count in {
        "count(*)": 4043,
        "count(JFK[2013-07-04])": 226,
        "count(JFK & LGA) during 2013-07": 636,
        "count(JFK - LGA) during 2013-07": 627,
        "count(JFK & LGA & EWR)": 1048,
    }.items():
        answer = daemon.client.query(query)
        assert (answer["estimate"], answer["exact"]) == (count, True)

    digest = daemon.digest()
    daemon.client.drop("*")
    origins, tails, hours = zip(*sightings(), strict=True)
    columns = {
        "origin": origins,
        "tailnum": [None if tail == "NA" else tail for tail in tails],
        "time_hour": pa.array(hours).cast(pa.timestamp("ms", "UTC")),
    }
    parquet.write_table(pa.table(columns), tmp_path / "flights.parquet")
    assert daemon.run("ingest", tmp_path / "flights.parquet", *flags).stdout == summary
    assert daemon.digest() == digest


@pytest.mark.parametrize(
    ("rows", "flags", "status", "said"),
    [
        ("s,a\ns,\n", [], 0, "no_key: stdin line 3"),
        ("s,a\ns,\n", ["--strict"], 1, "--strict was given"),
        ("s,\n", [], 1, "no row was accepted"),
        ("s,a\n", ["--key", "kee"], 2, "did you mean 'key'?"),
    ],
)
def test_exit_status(shared_daemon, rows, flags, status, said):
    done = shared_daemon.run("ingest", "-", *flags, input="set,key\n" + rows)
    assert done.returncode == status
    assert said in done.stderr


def gzip_pieces():
    stream = zlib.compressobj(wbits=31)
    texts = (b"key\na\n", b"b\n")
    return [*(stream.compress(t) + stream.flush(zlib.Z_SYNC_FLUSH) for t in texts), stream.flush()]


def arrow_pieces():
    one, two = (as_arrow({"key": keys}, rows=1) for keys in (["a"], ["a", "b"]))
    return one[:-8], two[len(one) - 8 : -8], two[-8:]


PIECES = {
    "csv": (b"key\na\n", b"b\n", b""),
    "jsonl": (b'{"key": "a"}\n', b'{"key": "b"}\n', b""),
    "json": (b'[\n{"key": "a"}', b',\n{"key": "b"}', b"]"),
    "msgpack": (msgpack.packb({"key": "a"}), msgpack.packb({"key": "b"}), b""),
    "gzip": gzip_pieces(),
    "arrow": arrow_pieces(),
}


@contextmanager
def piped(daemon, name):
    """The process, and a function that writes to it and waits until the set has a count."""
    command = [*VENND, "ingest", "-", "--json", "--set", name, "--socket", daemon.socket]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:

        def feed(piece, count):
            os.write(process.stdin.fileno(), piece)
            until(lambda: daemon.client.sets(name)["total"], "the set")
            until(lambda: daemon.estimate(f"count({name})") == count, "the event")

        try:
            yield process, feed
        finally:
            process.kill()


@pytest.mark.parametrize("form", PIECES)
def test_events_arrive_while_a_pipe_stays_open(shared_daemon, form):
    first, second, end = PIECES[form]
    with piped(shared_daemon, f"pipe/{form}") as (process, feed):
        feed(first, 1)
        feed(second, 2)
        output, _ = process.communicate(end)
    assert (process.returncode, json.loads(output)["accepted"]) == (0, 2)


def test_an_interrupted_pipe_reports_what_was_kept(shared_daemon):
    with piped(shared_daemon, "interrupted") as (process, feed):
        feed(b"key\na\n", 1)
        feed(b"b\n", 2)  # read only once the first was answered
        process.send_signal(signal.SIGINT)
        assert process.wait() == 1
        assert json.loads(process.stdout.read())["accepted"] in (1, 2)
