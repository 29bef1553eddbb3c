"""What readers, drops and a full disk do to the store's files, seen from outside the daemon."""

import os
import random
import shutil
import sqlite3
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from itertools import count
from pathlib import Path

import pytest

from tests.support.clock import FakeClock
from tests.support.daemon import until
from vennd import Client, VenndError

MIB = 2**20


def bulky(prefix, sets, salt=0, keys=50):
    """About 50 kB for each set."""
    rows = [(f"{prefix}{i}", f"{salt}-{i}-{j}-") for i in range(sets) for j in range(keys)]
    return {"set": [name for name, _ in rows], "key": [key.ljust(1000, "x") for _, key in rows]}


def export(client, first=0):
    data = b""
    for part in count(first):
        result = client.call("export", part=part)
        data += result["data"]
        if result["last"]:
            break
    return data


def stored_bytes(daemon):
    """All that is in the data folder, including files that are open but have no name."""
    paths = list(daemon.data_dir.iterdir())
    for link in Path(f"/proc/{daemon.process.pid}/fd").iterdir():
        with suppress(FileNotFoundError):
            if os.readlink(link).startswith(str(daemon.data_dir)):
                paths.append(link)
    found = b""
    for path in paths:
        with suppress(FileNotFoundError):
            found += path.read_bytes()
    return found


def test_the_log_is_bounded_under_overlapping_queries_and_a_stalled_export(new_daemon):
    daemon, done = new_daemon("[sketch]\nk = 50"), threading.Event()
    daemon.client.ingest(bulky("s", 100))
    before = export(daemon.client)

    def ask():
        with Client(daemon.socket) as client:
            while not done.is_set():
                client.query("count(*)")

    with Client(daemon.socket) as stalled, ThreadPoolExecutor() as pool:
        first, sizes = stalled.call("export")["data"], []
        askers = [pool.submit(ask) for _ in range(2)]
        try:
            # A heavier key enters every sample, so each round rewrites all 5 MB.
            for step in range(1, 25):
                daemon.client.ingest(bulky("s", 100, step, keys=1) | {"weight": 10.0**step})
                sizes.append((daemon.data_dir / "store.sqlite-wal").stat().st_size)
        finally:
            done.set()
        assert [asker.result() for asker in askers] == [None, None]
        assert max(sizes) <= 32 * MIB
        assert first + export(stalled, 1) == before


@pytest.mark.parametrize("how", ["drop", "drop and send", "expire and send"])
def test_an_export_is_one_moment_and_deleted_keys_leave_with_it(new_daemon, tmp_path, how):
    clock = FakeClock(tmp_path, monotonic=True)
    expiring = """
        time = {pane = "1s", retention = "30s"}
        store = {checkpoint_interval = "50ms"}
    """
    daemon = new_daemon(expiring, env=clock.env) if "expire" in how else new_daemon()
    # The names are listed 1,024 at a time, so the export has not reached the last when it stalls.
    fillers = [{"set": f"a{i}", "key": "x" * 1500, "time": time.time() + 900} for i in range(1100)]
    daemon.client.ingest(fillers)
    daemon.client.ingest([{"set": "z", "key": f"SECRET{i}".ljust(1000)} for i in range(1500)])
    with Client(daemon.socket) as stalled:
        first = stalled.call("export")["data"]
        if "drop" in how:
            daemon.client.drop("z")
        else:
            clock.set(60)
        until(lambda: daemon.client.status()["sets"] == 1100, "the set to go")
        if "send" in how:
            daemon.client.ingest({"set": "z", "key": "NEWCOMER"})
        snapshot = first + export(stalled, 1)
    assert (snapshot.count(b"SECRET"), snapshot.count(b"NEWCOMER")) == (1500, 0)
    until(lambda: b"SECRET" not in stored_bytes(daemon), "the keys to leave the files", 10)


def test_queries_beside_drops_see_a_set_whole_or_not_at_all(daemon):
    daemon.client.ingest({"set": [f"a{i}" for i in range(300)], "key": "kept"})
    days = {"set": "z", "key": [*range(200)], "time": [1e9 + i * 86400 for i in range(200)]}
    done, seen = threading.Event(), set()

    def ask():
        with Client(daemon.socket) as client:
            while not done.is_set():
                seen.add(client.query("count(*)")["estimate"])

    with ThreadPoolExecutor() as pool:
        askers = [pool.submit(ask) for _ in range(2)]
        try:
            for _ in range(10):
                daemon.client.ingest(days)
                daemon.client.drop("z")
                daemon.client.ingest({"set": "z", "key": "kept"})
        finally:
            done.set()
        assert [asker.result() for asker in askers] == [None, None]
    assert seen and seen <= {1, 201}


@pytest.mark.parametrize("seed", [6, pytest.param(5, marks=pytest.mark.soak)])
def test_no_file_holds_dropped_keys(daemon, seed):
    """Panes grow side by side, so SQLite moves them. With these seeds it leaves stray copies."""
    rng, one_in = random.Random(seed), [2, 10, 3][seed % 3]
    sets, width = rng.choice([100, 400, 1500]), rng.choice([5, 40, 300])
    for step in range(25):
        numbers = [rng.randrange(min(sets, (step + 1) * sets // 10)) for _ in range(sets // 2)]
        kinds = ["public" if number % one_in else "SECRET" for number in numbers]
        names = [f"{kind[0].lower()}{number}" for kind, number in zip(kinds, numbers, strict=True)]
        keys = [f"{kind}{step}" + "x" * rng.randrange(width) for kind in kinds]
        daemon.client.ingest({"set": names, "key": keys})
    assert b"SECRET" in stored_bytes(daemon)
    daemon.client.drop("s*")
    stored = stored_bytes(daemon)
    assert (stored.count(b"SECRET"), b"public" in stored) == (0, True)

    daemon.client.ingest({"set": [f"p{i}" for i in range(sets)], "key": ["new"] * sets})
    assert daemon.digest()  # which checks every pane against its checksum
    assert daemon.stop() == 0
    assert b"SECRET" not in (daemon.data_dir / "store.sqlite").read_bytes()
    with closing(sqlite3.connect(daemon.data_dir / "store.sqlite")) as connection:
        assert connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


@contextmanager
def small_disk(daemon):
    """Puts the data folder on a 48 MiB file system, and gives this process's path to it."""
    daemon.data_dir.mkdir()
    script = 'mount -t tmpfs -o size=48m tmpfs "$0" && echo mounted && exec cat'
    command = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, daemon.data_dir]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        if not holder.stdout.readline():
            pytest.skip("a small file system cannot be mounted in a private namespace")
        daemon.wrapper = ["nsenter", f"-t{holder.pid}", "-U", "-m", "--preserve-credentials"]
        yield Path(f"/proc/{holder.pid}/root{daemon.data_dir}")


@pytest.mark.parametrize("how", ["drop", "expiry", "drop after a restart"])
def test_deleting_is_the_way_out_of_a_full_disk(new_daemon, tmp_path, how):
    clock = FakeClock(tmp_path, monotonic=True)
    settings = '[time]\nretention = "9d"\n[store]\ncheckpoint_interval = "100ms"'
    daemon = new_daemon(settings, start=False, env=clock.env if how == "expiry" else {})

    earlier = {"time": time.time() - 5 * 86400}
    with small_disk(daemon) as disk, Client(daemon.socket) as stalled:
        daemon.start().client.ingest({"set": "kept", "key": [1, 2]})
        with pytest.raises(VenndError, match="check that the disk has room"):
            for step in range(100):
                daemon.client.ingest(bulky(f"old/{step}/", 40) | earlier)
        assert step > 8
        if "restart" in how:
            daemon.kill()
            (disk / "store.sqlite-shm").unlink()  # as a clean stop does
        with suppress(OSError), (disk / "another program's").open("wb", buffering=0) as file:
            while file.write(bytes(MIB)):
                pass
        if "restart" in how:
            daemon.start()
        with pytest.raises(VenndError, match="check that the disk has room"):
            daemon.client.ingest(bulky("old/more/", 200) | earlier)
        assert daemon.fetch("/healthz")[0] == 503

        stalled.call("export")
        if how == "expiry":
            clock.set(6 * 86400)
        else:
            unwritten = 200 if "restart" in how else 240
            assert daemon.client.drop("old/*")["panes"] == 40 * step + unwritten
        until(lambda: daemon.client.status()["sets"] == 1 and daemon.fetch("/healthz")[0] == 200)
        until(lambda: shutil.disk_usage(disk).free > 16 * MIB, "the space to be given back", 10)
        assert daemon.client.ingest({"set": "kept", "key": 4})["accepted"] == 1
        assert daemon.estimate("count(*)") == 3
        if how != "expiry":  # where six days have passed, the export has been abandoned
            with pytest.raises(VenndError, match="lost its view of the store, so try again"):
                export(stalled, 1)


def test_an_erasure_on_a_full_disk_hides_the_key_and_finishes_once_there_is_room(new_daemon):
    daemon = new_daemon('[store]\ncheckpoint_interval = "100ms"', start=False)
    with small_disk(daemon) as disk:
        daemon.start().client.ingest({"set": "kept", "key": ["SECRET", "public"]})
        with suppress(OSError), (disk / "another program's").open("wb", buffering=0) as file:
            while file.write(bytes(MIB)):
                pass
        with pytest.raises(VenndError, match="check that the disk has room"):
            daemon.client.ingest(bulky("more/", 200))
        with pytest.raises(VenndError, match="hidden, and will leave the files once"):
            daemon.client.erase(["SECRET"])
        assert daemon.estimate("count(kept)") == 1
        (disk / "another program's").unlink()

        def is_gone():
            return not any(b"SECRET" in path.read_bytes() for path in disk.iterdir())

        until(is_gone, "the erasure to finish")
        assert daemon.estimate("count(kept)") == 1


@pytest.mark.parametrize("how", ["drop", "expire"])
def test_ingestion_is_answered_in_the_middle_of_a_large_deletion(new_daemon, how):
    daemon, panes = new_daemon(), 20_000
    times = [1e9 + i // 100 * 86400 for i in range(panes)]
    names = [f"s{i % 100}" for i in range(panes)]
    daemon.client.ingest({"set": names, "key": [1] * panes, "time": times})
    if how == "expire":
        daemon.stop()
        daemon.config.write_text('[time]\nretention = "1y"')
        daemon.start()
    with Client(daemon.socket) as other, ThreadPoolExecutor() as pool:
        deleting = pool.submit(other.call, how, set="s*" if how == "drop" else None)
        remaining = set()
        while not deleting.done():
            daemon.client.ingest({"set": "live", "key": len(remaining)})
            remaining.add(daemon.client.status()["panes"])
        assert deleting.result()["panes"] == panes
    assert len([left for left in remaining if 1 < left < panes]) >= 3
    daemon.kill()
    assert daemon.start().client.status()["panes"] == 1


def test_a_store_that_cannot_have_a_write_ahead_log_is_refused(new_daemon, tmp_path):
    # SQLite's dot-file locking, which is meant for network file systems, has no shared memory.
    (tmp_path / "sitecustomize.py").write_text(
        "import sqlite3\n"
        "connect = sqlite3.connect\n"
        "sqlite3.connect = lambda name, **how: connect(name + '&vfs=unix-dotfile', **how)\n"
    )
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    status, log = new_daemon(start=False, env={"PYTHONPATH": path}).refusal()
    assert status == 1 and "not on a network file system" in log


def test_drop_says_when_another_program_keeps_the_keys_from_being_erased(new_daemon):
    daemon = new_daemon('[store]\ncheckpoint_interval = "100ms"')
    daemon.client.ingest({"set": ["a", "b"], "key": ["MARKED-KEY", "other"]})
    with closing(sqlite3.connect(daemon.data_dir / "store.sqlite")) as other:
        other.executescript("BEGIN; SELECT count(*) FROM panes;")
        done = daemon.run("drop", "a")
        assert done.returncode == 0 and "may still hold copies" in done.stderr
        assert "another program" in daemon.client.call("expire")["warnings"][0]
    files = [daemon.data_dir / name for name in ("store.sqlite", "store.sqlite-wal")]
    until(lambda: not any(b"MARKED-KEY" in file.read_bytes() for file in files), "the erasure")
    assert "warnings" not in daemon.client.drop("b")
