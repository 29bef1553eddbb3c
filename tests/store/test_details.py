"""A pane's core and its details are stored, checked and cached apart."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from tests.support.stores import NOW, opened
from vennd.errors import StoreError
from vennd.grid import Pane
from vennd.sketch import core_size, encode

KEYS = [f"MARKED-{number:04}".ljust(500, "x") for number in range(2000)]


@pytest.fixture
def folder(tmp_path):
    with opened(tmp_path) as store:
        store.feed({"set": "wide", "key": KEYS})
        store.feed({"set": "tiny", "key": "one"})
        store.checkpoint()
    return tmp_path


def sketch(view, name="wide", **options):
    return next(view.sketches(view.panes([name], None, None), **options))


def bytes_read():
    return int(Path("/proc/thread-self/io").read_text().split()[1])


def test_a_core_is_read_and_cached_without_its_details(folder):
    with opened(folder) as store, store.view(NOW) as view:
        before = bytes_read()
        core = sketch(view, details=False)
        assert bytes_read() - before < 100_000
        assert (len(core), core.entries.keys) == (2000, None)
        assert store.nbytes < 100_000
        assert sorted(sketch(view).entries.keys.tolist()) == [key.encode() for key in KEYS]
        assert bytes_read() - before > 1_000_000
        assert store.nbytes > 1_000_000
        assert sketch(view, details=False).entries.keys is None


def test_only_a_pane_with_many_details_is_split(folder):
    with opened(folder) as store:
        tiny, wide = map(encode, store.sketches().values())
    with closing(sqlite3.connect(store.path)) as connection:
        rows = connection.execute("SELECT data, details FROM panes ORDER BY length(data)")
        assert [*rows] == [(tiny, None), (wide[: core_size(wide)], wide[core_size(wide) :])]


def test_staged_events_merge_with_the_whole_pane(folder):
    with opened(folder) as store:
        with store.view(NOW) as view:
            sketch(view, details=False)
        store.feed({"set": "wide", "key": "new"})
        with store.view(NOW) as view:
            assert len(sketch(view, details=False)) == 2001
        store.checkpoint()
    with opened(folder) as store, store.view(NOW) as view:
        assert set(sketch(view).entries.keys.tolist()) == {key.encode() for key in [*KEYS, "new"]}


def test_a_change_to_the_details_alone_is_not_answered_from_the_cache(folder):
    with opened(folder) as store, store.view(NOW) as earlier:
        store.feed({"set": "wide", "key": KEYS[0], "attrs": {"class": "bus"}})
        store.checkpoint()
        with store.view(NOW) as later:
            for _ in range(2):
                assert [[*sketch(v).entries.attrs] for v in (earlier, later)] == [[], ["class"]]


def test_a_view_keeps_both_parts_of_a_dropped_pane_and_the_files_keep_neither(folder):
    with opened(folder) as store, store.view(NOW) as view:
        digest = view.digest()
        store.drop([Pane("wide", store.grid.floor(NOW))])
        while store.reclaim(scrub_now=True):
            pass
        assert not any(b"MARKED" in path.read_bytes() for path in folder.iterdir())
        assert len(sketch(view, details=False)) == 2000
        assert view.digest() == digest


@pytest.mark.parametrize(
    ("change", "core_is_sound"),
    [
        ("details = CAST(replace(details, 'MARKED-0001', 'MANGLED0001') AS BLOB)", True),
        ("details = NULL", True),
        ("details = 7", True),
        ("details_checksum = NULL", False),
        ("details_checksum = details_checksum / 2", False),
        ("details_checksum = 'text'", False),
        ("data = substr(data, 2)", False),
    ],
)
def test_damage_to_either_part_is_found_and_both_are_quarantined(folder, change, core_is_sound):
    parts = "SELECT checksum, data, details_checksum, details FROM {} WHERE length(data) > 1000"
    with closing(sqlite3.connect(folder / "store.sqlite")) as connection, connection:
        connection.execute(f"UPDATE panes SET {change} WHERE details IS NOT NULL")
        found = connection.execute(parts.format("panes")).fetchall()
    with opened(folder) as store:
        with store.view(NOW) as view:
            if core_is_sound:
                assert len(sketch(view, details=False)) == 2000
            with pytest.raises(StoreError, match=r"the pane of 'wide' .* is damaged"):
                sketch(view, details=core_is_sound)
        store.feed({"set": "wide", "key": "new"})
        store.checkpoint()
    with closing(sqlite3.connect(store.path)) as connection:
        assert connection.execute(parts.format("damaged")).fetchall() == found
