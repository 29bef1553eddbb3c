import random
import sqlite3
from contextlib import closing

import pytest

from tests.support.stores import DAY, NOW, FedStore, opened
from vennd.errors import StoreError
from vennd.store import Gap


@pytest.fixture
def path(tmp_path):
    with opened(tmp_path) as store:
        store.feed({"set": "a", "key": ["MARKED-KEY", "other"]})
        for days in range(3):
            store.feed({"set": "b", "key": [*range(300)], "time": NOW - days * DAY})
        store.set_bookmarks({"topic": 12345})
        store.add_gap(Gap("topic", "lost", NOW - 9 * DAY))
        store.checkpoint()
        return store.path


def edit(path, statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute(statement)


def test_a_damaged_pane_is_named_kept_and_never_answered_from(path):
    path.write_bytes(path.read_bytes().replace(b"MARKED-KEY", b"MANGLEDKEY"))
    with opened(path.parent) as store:
        with pytest.raises(StoreError, match="the pane of 'a' for 2026-05-28 is damaged"):
            store.digest()
        store.feed({"set": "a", "key": "new"})
        store.checkpoint()
    assert b"MANGLEDKEY" in path.read_bytes()

    with opened(path.parent) as store:
        assert [pane.name for pane in store.damaged] == ["a"]
        with store.view(NOW) as view:
            assert len([*view.sketches(view.panes(["b"], None, None))]) == 3
            with pytest.raises(StoreError, match="damaged"):
                next(view.sketches(view.panes(["a"], None, None)))
        store.drop_damaged(NOW)
    with opened(path.parent) as store:
        assert not store.damaged
        assert store.sizes()["a", 0] == 1
        assert "damaged pane of 'a'" in store.ledger.gaps[-1].detail


def test_dropping_a_damaged_pane_that_has_no_new_events(path):
    path.write_bytes(path.read_bytes().replace(b"MARKED-KEY", b"MANGLEDKEY"))
    with opened(path.parent) as store:
        with pytest.raises(StoreError):
            store.digest()
        assert len(store.drop_damaged(NOW)) == 1
        assert {name for name, _ in store.sizes()} == {"b"}


@pytest.mark.parametrize(
    "statement",
    [
        "DELETE FROM panes WHERE rowid = 2",
        "UPDATE panes SET period = period - 864000 WHERE rowid = 1",
        "DELETE FROM sets WHERE name = 'a'",
        "UPDATE sets SET name = 'c' WHERE name = 'a'",
        "UPDATE meta SET data = x'80' WHERE name = 'ledger'",
        "DROP TABLE panes",
    ],
)
def test_rows_that_go_missing_or_move_are_noticed(path, statement):
    edit(path, statement)
    with pytest.raises(StoreError, match="is damaged"), opened(path.parent) as store:
        store.digest()


@pytest.mark.parametrize("keep", [0, 50, 9000])
def test_a_truncated_store_is_refused_and_left_alone(path, keep):
    path.write_bytes(remains := path.read_bytes()[:keep])
    with pytest.raises(StoreError, match=r"store\.sqlite is damaged"):
        FedStore(path.parent)
    assert path.read_bytes() == remains


def test_a_newer_format_is_refused_and_left_alone(path):
    edit(path, "PRAGMA user_version = 3")
    before = path.read_bytes()
    with pytest.raises(StoreError, match="has format 3, and this vennd reads formats up to 2"):
        FedStore(path.parent)
    assert path.read_bytes() == before


def test_no_flipped_bit_gives_a_wrong_answer(path, tmp_path):
    def contents(folder):
        with opened(folder) as store:
            return store.digest(), store.ledger

    sound, expected = path.read_bytes(), contents(path.parent)
    # Most of the file is free space or the bytes of panes; aim at its structure too.
    used = [at for at, byte in enumerate(sound) if byte]
    structure = [at for at in used if at % 8192 < 24 or at % 8192 > 8100]
    rng, refused = random.Random(3), 0
    for trial in range(500):
        mutant = bytearray(sound)
        mutant[rng.choice(structure if trial % 4 else used)] ^= 1 << rng.randrange(8)
        (folder := tmp_path / str(trial)).mkdir()
        (folder / path.name).write_bytes(mutant)
        try:
            assert contents(folder) == expected
        except StoreError:
            refused += 1
    assert refused > 100
