"""What earlier versions wrote opens whole. formats/1-sampled/make.py says how it was written."""

import json
import pickle
import shutil
import sqlite3
import subprocess
import sys
import tomllib
from contextlib import closing
from pathlib import Path

import pytest

from tests.support.stores import NOW, opened
from vennd import Sketch, answer
from vennd.errors import MismatchError
from vennd.query import answer as ask_view

SAMPLES = Path(__file__).parent / "formats" / "1-sampled"
RECORDED = json.loads((SAMPLES / "recorded.json").read_text())
SETTINGS = tomllib.loads(RECORDED["config"])
MARCH_1 = "2020-03-01T15:00:00"

# Opens copies of a store. Each opening is killed one step later than the last, until one finishes.
# A step is an SQL statement, or the syncing of a file.
KILLED_AT_EACH_STEP = """
import itertools, json, os, pathlib, shutil, signal, sys
from tests.support.stores import FedStore
from vennd.store.disk import schema

connect, fsync, steps = schema.connect, os.fsync, itertools.count()

def step(statement=""):
    # The statements that VACUUM runs within itself begin with a comment.
    if not statement.startswith("--") and next(steps) == last:
        os.kill(os.getpid(), signal.SIGKILL)

def traced(path, writable):
    connection = connect(path, writable=writable)
    connection.set_trace_callback(step)
    return connection

schema.connect, os.fsync = traced, lambda file: (step(), fsync(file))
for last in itertools.count():
    folder = shutil.copytree(sys.argv[2], pathlib.Path(sys.argv[3], str(last)))
    if not (child := os.fork()):
        FedStore(folder, **json.loads(sys.argv[1]))
        os._exit(0)
    if (status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) != -signal.SIGKILL:
        sys.exit(status)
"""


def require_answers(ask, recorded):
    """Logarithms may round differently on another processor, so floats need only be close.

    One correction is allowed for. A ratio's interval was too narrow where a certain bound cut
    one of its two parts, so it may have grown.
    """
    for q, expected in recorded.items():
        result = ask(q)
        rows = result.get("rows", [result])
        assert len(rows) == len(expected), q
        for row, was in zip(rows, expected, strict=True):
            for field, value in was.items():
                close = pytest.approx(value, rel=1e-9) if isinstance(value, float) else value
                if q.startswith(("jaccard", "share")) and field in ("lower", "upper"):
                    grown = value - row[field] if field == "lower" else row[field] - value
                    assert -1e-9 < grown < 0.05, (q, field)
                else:
                    assert row[field] == close, (q, field)
            assert not row["calibrated"], q


def ask(store, q):
    with store.view(NOW) as view:
        return ask_view(q, view, now=NOW, confidence=0.95, limits=store.config.limits)


def select(folder, statement):
    with closing(sqlite3.connect(folder / "store.sqlite")) as connection:
        return connection.execute(statement).fetchall()


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(SAMPLES / "stopped", tmp_path / "data")


@pytest.mark.parametrize("sample", ["stopped", "killed"])
def test_an_old_store_has_its_digest_and_its_numbers(new_daemon, sample):
    daemon = new_daemon(RECORDED["config"], start=False)
    shutil.copytree(SAMPLES / sample, daemon.data_dir)
    assert daemon.start().digest() == RECORDED[sample]["digest"]
    require_answers(daemon.client.query, RECORDED[sample]["answers"])
    daemon.kill()
    assert daemon.start().digest() == RECORDED[sample]["digest"]
    assert daemon.log.count("from format 1 to 2") == 1


def test_an_old_snapshot_imports_and_travels_on_beside_new_panes(new_daemon, tmp_path):
    daemon, other = new_daemon(RECORDED["config"]), new_daemon(RECORDED["config"])
    daemon.run("import", SAMPLES / "snapshot.msgpack", check=True)
    assert daemon.digest() == RECORDED["killed"]["digest"]
    require_answers(daemon.client.query, RECORDED["killed"]["answers"])
    daemon.client.ingest({"set": "new", "key": [*range(200)], "time": MARCH_1})
    daemon.run("export", tmp_path / "both", check=True)
    other.run("import", tmp_path / "both", check=True)
    assert other.digest() == daemon.digest()
    assert [other.client.query(f"count({s})")["calibrated"] for s in ("a", "new")] == [False, True]


def test_old_bytes_and_pickles_give_their_numbers_and_their_bytes():
    data, pickled = (SAMPLES / "a.sketch").read_bytes(), (SAMPLES / "b.pickle").read_bytes()
    sets = {"a": Sketch.from_bytes(data), "b": pickle.loads(pickled)}
    require_answers(lambda q: answer(q, sets), RECORDED["library"])
    assert sets["a"].to_bytes() == data
    assert sets["b"].to_bytes() in pickled
    assert sets["a"].merge(Sketch(["K0"], weights=[1e-9], k=32)).to_bytes() == data


def test_the_upgrade_rewrites_no_row_and_gives_a_new_stores_tables(folder, tmp_path, monkeypatch):
    monkeypatch.setattr("vennd.store.disk.schema._LARGEST_REBUILT", 0)  # as for a large store
    rows = "SELECT rowid, set_id, period, checksum, data FROM panes"
    before, pages = select(folder, rows), (folder / "store.sqlite").read_bytes()
    with opened(folder, **SETTINGS), opened(tmp_path / "new"):
        pass
    assert select(folder, rows) == before
    assert (folder / "store.sqlite").read_bytes()[8192 : len(pages)] == pages[8192:]
    for statement in ("SELECT name, sql FROM sqlite_master", "PRAGMA user_version"):
        assert select(folder, statement) == select(tmp_path / "new", statement)
    assert select(folder, "PRAGMA user_version") == [(2,)]  # which format 1's code refuses


def test_a_drop_from_a_file_that_cannot_be_scrubbed_warns(folder, monkeypatch):
    monkeypatch.setattr("vennd.store.disk.schema._LARGEST_REBUILT", 0)
    with opened(folder, **SETTINGS) as store:
        store.drop([min(store.sketches())])
        assert not store.reclaim(scrub_now=True)
        assert "cannot be scrubbed" in store.erasure_warnings()[0]


def test_a_start_that_is_refused_upgrades_nothing(folder):
    with pytest.raises(MismatchError), opened(folder):
        pass
    assert select(folder, "PRAGMA user_version") == [(1,)]


def test_a_kill_at_any_step_of_the_upgrade_loses_nothing(tmp_path):
    script = [KILLED_AT_EACH_STEP, json.dumps(SETTINGS), SAMPLES / "killed", tmp_path]
    subprocess.run([sys.executable, "-c", *script], check=True, cwd=Path(__file__).parents[2])
    folders, versions = [*tmp_path.iterdir()], set()
    assert len(folders) > 20
    for folder in folders:
        copy = shutil.copytree(folder, folder.with_suffix(".copy"))  # looking recovers the log
        versions.update(select(copy, "PRAGMA user_version"))
        with opened(folder, **SETTINGS) as store:
            assert store.digest() == RECORDED["killed"]["digest"]
    assert versions == {(1,), (2,)}


def test_new_events_merge_into_old_panes_which_stay_format_1(folder):
    with opened(folder, **SETTINGS) as store:
        for name in ("a", "small", "theta", "new"):
            store.feed({"set": name, "key": "fresh", "weight": 1e6, "time": MARCH_1})
        store.checkpoint()
    with opened(folder, **SETTINGS) as store:
        formats = {pane.name: sketch.format for pane, sketch in store.sketches().items()}
        assert formats == {"a": 1, "b": 1, "plain": 1, "small": 1, "theta": 1, "new": 2}
        assert ask(store, "count(small)")["estimate"] == 10
        assert ask(store, "weight(a & small & theta & new)")["estimate"] == 1e6


@pytest.mark.parametrize(
    "q", ['count(small where class = "bus")', "count(a where axles > 2)", "count(small) by class"]
)
def test_conditions_and_groups_on_old_panes_warn(folder, q):
    with opened(folder, **SETTINGS) as store:
        assert "only one sighting" in json.dumps(ask(store, q))
        assert "only one sighting" not in json.dumps(ask(store, "count(small)"))


@pytest.mark.parametrize("full", ["a", "plain", "theta"])
def test_absence_from_a_full_old_pane_proves_nothing(folder, full):
    """These keys rank below the pane's threshold here, but they may have weighed less there."""
    with opened(folder, **SETTINGS) as store:
        store.feed({"set": "new", "key": ["x", "y", "z"], "weight": 1e9, "time": MARCH_1})
        for q in (f"count(new & {full})", f"count(new - {full})", f"weight(new - {full})"):
            assert not ask(store, q)["exact"], q
        assert ask(store, "count(new - small)")["exact"]
