"""Scrubbing writes to SQLite's file directly, and must never harm it."""

import os
import random
import sqlite3
import struct
import subprocess
import sys
from contextlib import closing, suppress

import pytest

from tests.support.stores import NOW, FedStore, opened
from vennd.grid import Pane


def churn(stores, rng):
    """Grows panes side by side, so that SQLite moves rows, and then drops a third of them."""
    for step in range(6):
        names = [f"s{rng.randrange(300)}" for _ in range(150)]
        keys = [f"{step}" + "x" * rng.randrange(200) for _ in names]
        for store in stores:
            store.feed({"set": names, "key": keys})
            store.checkpoint()
    panes = sorted(stores[0].sketches())
    doomed = rng.sample(panes, len(panes) // 3)
    for store in stores:
        store.drop(doomed)


def reclaim(store):
    while store.reclaim(scrub_now=True):
        pass


class CrashError(Exception):
    pass


def test_a_scrub_cut_short_at_any_byte_harms_neither_the_file_nor_a_view(tmp_path, monkeypatch):
    rng, pwrite, crashes = random.Random(1), os.pwrite, []

    def cut_short(descriptor, data, offset):
        if rng.random() < 0.8:
            return pwrite(descriptor, data, offset)
        crashes.append(pwrite(descriptor, data[: rng.randrange(len(data))], offset))
        raise CrashError

    monkeypatch.setattr(os, "pwrite", cut_short)
    with opened(tmp_path / "never scrubbed") as plain:
        for _ in range(6):
            with opened(tmp_path / "scrubbed") as store:
                churn([plain, store], rng)
                with store.view(NOW) as view:
                    with suppress(CrashError):
                        reclaim(store)
                    assert view.digest() == plain.digest()
            with closing(sqlite3.connect(store.path)) as connection:
                assert connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        with opened(tmp_path / "scrubbed") as store:
            assert store.digest() == plain.digest()
    assert len(crashes) >= 3


@pytest.mark.parametrize("linked", [False, True])
def test_nothing_is_scrubbed_while_the_log_has_pages(tmp_path, monkeypatch, linked):
    """A checkpoint by another program could then replace a page between its read and its write."""
    FedStore(tmp_path).close()
    if linked:  # SQLite keeps the log beside the link's target
        (tmp_path / "store.sqlite").rename(tmp_path / "moved")
        (tmp_path / "store.sqlite").symlink_to("moved")
    writes, pwrite = [], os.pwrite
    monkeypatch.setattr(os, "pwrite", lambda *call: writes.append(call) or pwrite(*call))
    with opened(tmp_path) as store:
        churn([store], random.Random(1))
        with closing(sqlite3.connect(store.path)) as other:
            other.executescript("BEGIN; SELECT count(*) FROM panes;")
            reclaim(store)
            assert not writes
        reclaim(store)
        assert writes


def locked(path):
    """Whether another process finds a POSIX lock on the file."""
    probe = "import fcntl, sys; fcntl.lockf(open(sys.argv[1], 'r+'), fcntl.LOCK_EX | fcntl.LOCK_NB)"
    done = subprocess.run([sys.executable, "-S", "-c", probe, path], capture_output=True)
    return b"BlockingIOError" in done.stderr


def test_sqlite_keeps_its_lock_for_as_long_as_anything_can_read(tmp_path):
    store = FedStore(tmp_path)
    churn([store], random.Random(1))
    with store.view(NOW) as view:
        reclaim(store)
        assert locked(store.path)
        store.close()
        assert not locked(store.path)
        with pytest.raises(Exception, match="lost its view of the store"):
            view.digest()


def plant_strays(path):
    """Fills the unused middle of every table leaf, as stray copies of deleted rows would."""
    data = bytearray(path.read_bytes())
    with closing(sqlite3.connect(path)) as connection:
        leaves = "SELECT pageno FROM dbstat WHERE name = 'panes' AND pagetype = 'leaf'"
        for (number,) in connection.execute(leaves):
            page = (number - 1) * 8192
            cells, end = struct.unpack_from(">HH", data, page + 3)
            start = 8 + 2 * cells
            data[page + start : page + end] = (b"STRAY" * 2000)[: end - start]
    path.write_bytes(data)


def test_a_page_that_moves_behind_the_scrub_is_scrubbed_too(tmp_path):
    """When a page splits, SQLite renumbers it and its siblings, unused bytes and all.

    With this seed, it moves some from the part that is left into the part that is done.
    """
    rng, names = random.Random(3), [f"s{i}" for i in range(300)]

    def grow(store, count):
        chosen = rng.sample(names, count)
        store.feed({"set": chosen, "key": [str(rng.random()) * 25 for _ in chosen]})
        store.checkpoint()

    with opened(tmp_path) as store:
        for _ in range(6):
            grow(store, 100)
        # The scrub takes 13 MB at a step, from the end of the file.
        store.feed({"set": "filler", "key": [str(i).ljust(4000, "x") for i in range(3400)]})
        store.feed({"set": "dropped", "key": 1})
        store.checkpoint()
    plant_strays(store.path)
    with opened(tmp_path) as store:
        store.drop([Pane("dropped", store.grid.floor(NOW))])
        assert store.reclaim(scrub_now=True)
        for _ in range(3):
            grow(store, 30)
        reclaim(store)
    assert store.path.read_bytes().count(b"STRAY") == 0


def test_a_scrub_that_is_pending_at_a_stop_is_done_once_at_the_next_start(tmp_path):
    with opened(tmp_path) as store:
        churn([store], random.Random(1))
        reclaim(store)
        store.drop([min(store.sketches())])
        assert not store.reclaim()  # the next scrub is not due for an hour
        store.feed({"set": "later", "key": 1})
        store.checkpoint()
    for scrubbed in (True, False):
        plant_strays(store.path)
        with opened(tmp_path) as store:
            while store.reclaim():
                pass
            store.set_bookmarks({"topic": scrubbed})
            store.checkpoint()
        assert (b"STRAY" not in store.path.read_bytes()) == scrubbed
