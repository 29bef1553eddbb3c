"""What durability costs: the bytes written for each event, and senders that await each receipt."""

import tempfile
import time
from contextlib import closing
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import msgpack
import msgspec
import numpy as np
import pyarrow as pa

from tests.benchmarks import peers
from tests.benchmarks.bench import MB, in_new_process, peak_resident, report, timed
from tests.benchmarks.release import check_out
from tests.benchmarks.workloads import DAY, NEW_YEAR, arrow_message, set_name, text_keys
from tests.support.daemon import Daemon
from vennd.config import parse
from vennd.events import Decoder
from vennd.store import Store

_SENSORS, _PANE_KEYS = 2000, 2000
_CHECKPOINT_EVENTS, _CHECKPOINT_SECONDS = 5000, 10
_UNTINY_KEYS = 40  # A pane with this many is large enough to use the journal.
_SETS, _INGESTS, _INGEST_EVENTS = 62, 124, 100_000


def written(bench, keys=_PANE_KEYS):
    """bytes written, as 2,000 panes grow to 2,000 keys by 5,000 timed events a checkpoint"""
    life = _life(keys)
    report("over the panes' whole life, with merging", life["bytes"], "an event", most=1000)
    report("a day of that, at 500 events a second", life["bytes"] * 500 * DAY / 1e9, "GB")
    report("the largest journal", life["journal"] / MB, "MB")
    report("opening the store with it", life["opening"], "s", most=5)
    with tempfile.TemporaryDirectory() as folder:
        release = _once_grown(keys, check_out(Path(folder)))
    report("the release, once the panes have grown", release, "an event")
    report("the release against vennd", release / life["bytes"], "times")


def durable(bench, ingests=_INGESTS):
    """124 ingests of 100,000 events with text keys over 62 sets, each awaited"""
    events = np.arange(ingests * _INGEST_EVENTS)
    in_turn = events // _INGEST_EVENTS % _SETS
    mixed = np.random.default_rng(4).integers(_SETS, size=len(events))
    for layout, sets in (("one set in each", in_turn), ("every set in each", mixed)):
        parts = list(zip(np.split(sets, ingests), np.split(events, ingests), strict=True))
        for shape, encode in (("columns", _msgpack), ("arrow", _arrow)):
            messages = [encode(*part) for part in parts]
            arguments = shape, messages, np.count_nonzero(sets == 0)
            times = bench.medians(
                vennd=partial(_await_each, *arguments),
                script=partial(in_new_process, _theta_loop, *arguments),
            )
            for name, seconds in times.items():
                report(f"{layout}, {shape}, {name}", seconds / len(events) * 1e9, "ns an event")
            speed = times["script"] / times["vennd"]
            report("speed against the Theta loop", speed, "times", least=2)


def restart(bench, sensors=50_000, checkpoints=48):
    """a start with the journal at its limits: 50,000 panes, each in 48 runs"""

    def start():
        seconds = timed(daemon.start)
        memory = peak_resident(daemon)
        assert daemon.estimate(f"count({set_name(0)})") == _UNTINY_KEYS + checkpoints
        daemon.kill()
        return {"seconds": seconds, "memory": memory}

    config, sets = parse({}), np.arange(sensors)
    decoder, now = Decoder(config), time.time()
    with Daemon() as daemon:
        daemon.data_dir.mkdir(exist_ok=True)
        with closing(Store(daemon.data_dir, config)) as store:
            for number in range(_UNTINY_KEYS + checkpoints):
                message = _msgpack(sets, sets + number * sensors)
                store.add(decoder.decode([message], now).batch)
                if number + 1 >= _UNTINY_KEYS:
                    store.checkpoint()
            report("the journal", store.journal_bytes / MB, "MB")
        found = bench.medians(vennd=start)["vennd"]
    report("from launch to ready", found["seconds"], "s", most=5)
    report("peak memory by then", found["memory"] / MB, "MB", most=200)


def _life(keys):
    """Runs a store as the daemon does when it has time to spare, but on a simulated clock.

    A daemon that was sent the events at once would be too busy to merge, and would write less.
    """
    config, clock = parse({}), SimpleNamespace(now=NEW_YEAR)
    decoder, journal, opening = Decoder(config), 0, 0

    def open_store():
        return Store(Path(folder), config, lambda: (clock.now, clock.now))

    def merge():
        while store.merge_ripe():
            pass

    with tempfile.TemporaryDirectory() as folder:
        store, before = open_store(), _bytes_written("self")
        for number in range(_SENSORS * keys // _CHECKPOINT_EVENTS):
            clock.now += _CHECKPOINT_SECONDS
            message = msgspec.msgpack.encode(_trickle(number, clock.now))
            store.add(decoder.decode([message], clock.now).batch)
            store.set_bookmarks({"topic": number})
            store.checkpoint()
            if store.journal_bytes > 1.25 * journal:
                journal = store.journal_bytes
                store.close()
                began = time.perf_counter()
                store = open_store()
                opening = time.perf_counter() - began
            merge()
        for _ in range(2):  # The day ends, and the last entries are merged.
            clock.now += DAY
            merge()
        assert not store.journal_bytes and store.pane_count >= _SENSORS
        store.close()
        size = (_bytes_written("self") - before) / (_SENSORS * keys)
    return {"bytes": size, "journal": journal, "opening": opening}


def _once_grown(keys, env):
    """A daemon's bytes for each event of four checkpoints, in panes that have their keys."""
    grown = _SENSORS * keys // _CHECKPOINT_EVENTS
    with Daemon(env=env) as daemon:
        client = daemon.start().client
        for first in range(0, grown, 100):
            client.ingest(_trickle(first, NEW_YEAR, min(100, grown - first)))
        before = _bytes_written(daemon.process.pid)
        for number in range(grown, grown + 4):
            client.ingest(_trickle(number, NEW_YEAR))
        return (_bytes_written(daemon.process.pid) - before) / (4 * _CHECKPOINT_EVENTS)


def _trickle(number, now, checkpoints=1):
    """New keys at random sensors, in the ten seconds from `now`."""
    draw, count = np.random.default_rng(number), checkpoints * _CHECKPOINT_EVENTS
    keys = number * _CHECKPOINT_EVENTS + np.arange(count)
    times = now * 1000 + draw.integers(_CHECKPOINT_SECONDS * 1000, size=count)
    return _columns(draw.integers(_SENSORS, size=count), keys) | {"time": times.tolist()}


def _columns(sets, keys):
    names = np.array([set_name(number) for number in range(sets.max() + 1)], object)
    return {"set": names[sets].tolist(), "key": text_keys(keys).astype("U8").tolist()}


def _msgpack(sets, keys):
    return msgspec.msgpack.encode(_columns(sets, keys))


def _arrow(sets, keys):
    used, codes = np.unique(sets, return_inverse=True)
    names = pa.DictionaryArray.from_arrays(codes.astype(np.int32), list(map(set_name, used)))
    return arrow_message(pa.table({"set": names, "key": pa.array(text_keys(keys)).cast("string")}))


def _await_each(shape, messages, count):
    """The requests are encoded beforehand, so the daemon and the loop begin with the same bytes."""
    call = {"jsonrpc": "2.0", "id": 1, "method": "ingest"}
    events = messages if shape == "arrow" else map(msgspec.Raw, messages)
    requests = [msgspec.msgpack.encode(call | {"params": {"events": each}}) for each in events]
    with Daemon() as daemon, daemon.start().connect() as connection:
        replies = msgpack.Unpacker(connection.makefile("rb", buffering=0))
        began = time.perf_counter()
        for request in requests:
            connection.sendall(request)
            assert next(replies)["result"]["accepted"] == _INGEST_EVENTS
        seconds = time.perf_counter() - began
        assert abs(daemon.estimate(f"count({set_name(0)})") / count - 1) < 0.06
    return seconds


def _theta_loop(shape, messages, count):
    sketches = peers.Theta()
    records = [SimpleNamespace(value=message, timestamp=0) for message in messages]
    getattr(peers.Theta(), shape)(records[:1])  # pyarrow imports more at its first use
    seconds = timed(getattr(sketches, shape), records)
    assert abs(sketches.count(set_name(0)) / count - 1) < 0.06
    return seconds


def _bytes_written(process):
    """All that it has passed to the kernel, to the write-ahead log and the main file alike."""
    lines = Path(f"/proc/{process}/io").read_text().splitlines()
    return int(dict(line.split(": ") for line in lines)["wchar"])
