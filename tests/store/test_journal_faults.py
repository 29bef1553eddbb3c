"""Every statement of every way of writing the journal is failed, and killed, in turn."""

import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing, suppress
from functools import partial
from itertools import count
from pathlib import Path
from unittest.mock import patch

import pytest

from tests.support.stores import DAY, NOW, FedStore, opened
from vennd.errors import StoreError
from vennd.grid import Pane
from vennd.store.write_buffer import WriteBuffer

SKETCH = {"k": 64}
DOOMED = Pane("a", NOW // DAY * DAY)


def prepare(folder, way):
    with opened(folder, sketch={"k": 32} if way is adopt else SKETCH) as store:
        for name in "ab":
            store.feed({"set": name, "key": [*range(50)]})
        for step in range(16 if way is combine else 2):
            store.checkpoint()
            store.feed({"set": ["a", "b"], "key": [f"SECRET{step}", f"public{step}"]})
        store.checkpoint()
    if way is give_up:
        store.path.write_bytes(store.path.read_bytes().replace(b"public0", b"mangled"))


def start(folder):
    """Opens a store, but leaves the last step of that to `adopt`."""
    with patch.object(WriteBuffer, "adopt_journal"):
        return FedStore(folder, sketch=SKETCH)


def append(store):
    """One transaction merges a, marks its entries obsolete, appends b, and moves the position."""
    store.feed({"set": ["a"] * 200 + ["b"], "key": [*range(100, 301)]})
    store.set_bookmarks({"at": 1})
    return store.checkpoint


def spill(store):
    """The same under memory pressure, with no checkpoint."""
    store.feed({"set": ["a"] * 200 + ["b"], "key": [*range(100, 301)]})
    return store.compact


def combine(store):
    store.feed({"set": "b", "key": "last"})
    store.set_bookmarks({"at": 1})
    return store.checkpoint


def merge(store):
    store.now += DAY
    store.merge_ripe()
    store.now += DAY
    return store.merge_ripe


def erase(store):
    store.drop([DOOMED])
    return partial(reclaim, store)


def replace(store):
    """The dropped pane's row is written afresh, and never deleted."""
    store.drop([DOOMED])
    store.feed({"set": "a", "key": "new"})
    store.set_bookmarks({"at": 1})
    return lambda: (store.checkpoint(), reclaim(store))


def adopt(store):
    """The journal was written at a smaller k."""
    return store.buffer.adopt_journal


def give_up(store):
    """A view finds a damaged block, which the next checkpoint deletes."""
    assert answer(store) == ["a", "b"]
    store.set_bookmarks({"at": 1})
    return store.checkpoint


def reclaim(store):
    while store.reclaim(scrub_now=True):
        pass


WAYS = {
    way.__name__: way for way in (append, spill, combine, merge, erase, replace, adopt, give_up)
}


class Faulty:
    """Stands in for the writer's connection, and calls `fault` in place of its nth statement."""

    def __init__(self, store, nth, fault):
        self._connection, self._steps = store._database.writer.connection, count(-nth)
        self._fault, self.struck = fault, False
        store._database.writer.connection = self

    def __getattr__(self, name):
        return getattr(self._connection, name)

    def stop(self):
        self._steps = count(1)

    def execute(self, statement, *values):
        if not statement.lstrip().startswith("SELECT"):
            self._step()
        return self._connection.execute(statement, *values)

    def commit(self):
        self._step()
        self._connection.commit()

    def _step(self):
        if next(self._steps) == 0:
            self.struck = True
            self._fault()


def fail():
    error = sqlite3.OperationalError("database or disk is full")
    error.sqlite_errorname = "SQLITE_FULL"
    raise error


def answer(store):
    try:
        return store.digest()
    except StoreError:
        return sorted(pane.name for pane in store.damaged)


def state(folder):
    with opened(folder, sketch=SKETCH) as store:
        reclaim(store)
        found = answer(store), store.ledger.bookmarks
    return *found, any(b"SECRET" in path.read_bytes() for path in folder.iterdir())


def outcomes(folder, way):
    """Prepares a store. Returns its state, and its state after an undisturbed write."""
    prepare(folder / "before", way)
    with closing(start(shutil.copytree(folder / "before", folder / "after"))) as store:
        blocks = store._database.journal.index.blocks
        way(store)()
        assert blocks[1] is not store._database.journal.index.blocks.get(1)
    return state(shutil.copytree(folder / "before", folder / "copy")), state(folder / "after")


@pytest.mark.parametrize("way", WAYS.values())
def test_a_failed_statement_changes_no_answer_and_can_be_tried_again(tmp_path, way):
    _, after = outcomes(tmp_path, way)
    for nth in count():
        folder = shutil.copytree(tmp_path / "before", tmp_path / str(nth))
        with closing(start(folder)) as store:
            write, faulty = way(store), Faulty(store, nth, fail)
            with suppress(StoreError):
                write()
            faulty.stop()
            if way is not adopt:  # A start that fails answers nothing.
                assert answer(store) == after[0]
            write()
            store.checkpoint()
        assert state(folder) == after
        if not faulty.struck:
            break
    assert nth > 4


def kill_at_each_statement(root):
    """Runs in a process of its own, as forking is not safe beside the threads of other tests."""
    for name, way in WAYS.items():
        for nth in count():
            folder = shutil.copytree(root / name / "before", root / name / "killed" / str(nth))
            if not (child := os.fork()):
                write = way(store := start(folder))
                Faulty(store, nth, partial(os.kill, os.getpid(), signal.SIGKILL))
                write()
                os._exit(0)
            if not (status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])):
                break
            assert status == -signal.SIGKILL


def test_a_kill_at_any_statement_leaves_the_store_as_before_or_as_after(tmp_path):
    allowed = {name: outcomes(tmp_path / name, way) for name, way in WAYS.items()}
    command = [sys.executable, "-m", "tests.store.test_journal_faults", tmp_path]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2])
    for name, (before, after) in allowed.items():
        found = [state(folder) for folder in (tmp_path / name / "killed").iterdir()]
        assert len(found) > 5 and before in found and after in found
        assert [each for each in found if each not in (before, after)] == [], name


if __name__ == "__main__":
    kill_at_each_statement(Path(sys.argv[1]))
