"""Whenever entries are journalled, combined or merged, the panes come out the same."""

import random
import sqlite3
from contextlib import ExitStack, closing

import pytest

from tests.support.daemon import until
from tests.support.reference import as_reference, reference_sketch
from tests.support.stores import DAY, NOW, FedStore, opened
from tests.support.streams import as_event
from vennd.errors import StoreError
from vennd.grid import Pane

TODAY = NOW // DAY * DAY


@pytest.fixture
def small_parts(monkeypatch):
    """Brings every limit of the journal within reach of a few hundred events."""
    for name, value in {
        "merging._TINY": 0,
        "merging._ENTRY_BYTES": 100,
        "merging._FAN_IN": 3,
        "merging._MOST_BYTES": 6000,
        "merging._MOST_PANES": 7,
        "merging._ROW_OVERHEAD": 0,
        "merging._STEP_PANES": 2,
        "disk.blocks._BLOCK_BYTES": 200,
        "disk.blocks._STRETCH_BYTES": 500,
        "disk.deletion._BATCH_PANES": 2,
        "disk.deletion._BATCH_BYTES": 500,
        "disk.database._MOST_CHANGES": 5,
    }.items():
        monkeypatch.setattr(f"vennd.store.{name}", value)


def fill(store, names="ab", keys=100):
    """Gives each set a row that is large enough for later events to go to the journal."""
    for name in names:
        store.feed({"set": name, "key": [f"{name}-{number}" for number in range(keys)]})
    store.checkpoint()


def files(store):
    return b"".join(path.read_bytes() for path in store.path.parent.iterdir())


def reclaim(store):
    while store.reclaim(scrub_now=True):
        pass


def select(path, statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        return connection.execute(statement).fetchall()


@pytest.mark.parametrize(
    "seed", [1, 2, 4, *(pytest.param(seed, marks=pytest.mark.soak) for seed in range(5, 60))]
)
def test_any_order_of_writing_dropping_and_crashing_gives_the_reference(
    tmp_path, small_parts, seed
):
    rng, sent, views, journalled = random.Random(seed), {}, [], 0
    panes = [Pane(name, TODAY - days * DAY) for name in "abcé" for days in (1, 2)]
    sketch = {"k": 8, "sightings": [3, 0][seed % 3 == 2]}
    sketch |= {"threshold": 0.5} if seed % 5 == 4 else {}

    def sighting():
        key = f"k{rng.randrange(300)}" + "x" * rng.choice([0, 0, 0, 9, 80 * (seed % 2)])
        attrs = rng.choice([{}, {}, {"class": rng.choice(["bus", 3, True])}, {"lane": 1.5}])
        return key, rng.choice([1.0, 1.0, 0.2, 7.0]), attrs, rng.randrange(DAY * 1000)

    def check(view, seen):
        listed = view.panes(view.names(), None, None)
        found = dict(zip(listed, map(as_reference, view.sketches(listed)), strict=True))
        assert found == {pane: reference_sketch(view.sampling, seen[pane]) for pane in seen}

    steps = ["checkpoint"] * 8 + ["compact", "merge_ripe", "reclaim", "view"]
    for _ in range(3):
        with opened(tmp_path, sketch=sketch) as store, ExitStack() as stack:
            store.buffer.stage._filters._most_rows = rng.choice([0, 4, 100])
            for _ in range(40):
                events = [(rng.choice(panes), sighting()) for _ in range(rng.randint(1, 20))]
                store.feed([as_event(*pane, each) for pane, each in events])
                for pane, each in events:
                    sent[pane] = [*sent.get(pane, []), each]
                if rng.random() < 0.05:
                    store.drop(doomed := rng.sample(sorted(sent), min(len(sent), 3)))
                    sent = {pane: seen for pane, seen in sent.items() if pane not in doomed}
                if (step := rng.choice(steps)) == "view":
                    views.append((stack.enter_context(store.view(NOW)), sent.copy()))
                else:
                    getattr(store, step)()
                journalled += store.journal_bytes > 0
            reclaim(store)
            store.checkpoint()
            while views:
                check(*views.pop())
    with opened(tmp_path, sketch=sketch) as store, store.view(NOW) as view:
        check(view, sent)
        assert store.pane_count == len(sent)
    assert journalled > 60


def test_a_checkpoint_leaves_the_rows_alone_until_merging_pays(tmp_path):
    with opened(tmp_path, sketch={"k": 1024}) as store:
        fill(store, keys=500)
        rows = select(store.path, "SELECT * FROM panes")
        for step in range(40):
            store.feed({"set": ["a", "b"], "key": [step, step]})
            store.checkpoint()
            assert not store.merge_ripe()
        assert select(store.path, "SELECT * FROM panes") == rows
        assert select(store.path, "SELECT count(DISTINCT run) FROM journal")[0][0] <= 16
        store.feed({"set": "a", "key": [*range(1000, 3000)]})
        store.checkpoint()
        assert [row in rows for row in select(store.path, "SELECT * FROM panes")] == [False, True]
        store.feed({"set": "b", "key": [*range(1000, 1500)]})
        store.checkpoint()
        digest = store.digest()
        assert store.journal_bytes and store.merge_ripe()
        assert (store.journal_bytes, store.digest()) == (0, digest)
        assert select(store.path, "SELECT id FROM journal UNION SELECT id FROM obsolete") == []


def test_panes_are_merged_rather_than_runs_combined_if_that_costs_as_little(tmp_path):
    with opened(tmp_path) as store:
        fill(store, "a")
        for step in range(17):
            store.feed({"set": "a", "key": [*range(step * 100, step * 100 + 100)]})
            store.checkpoint()
            assert bool(store.journal_bytes) == (step < 16)
    with opened(tmp_path) as store:
        assert store.sizes() == {("a", 0): 1800}


def test_registers_raised_in_place_count_towards_merging(tmp_path):
    with opened(tmp_path, sketch={"k": 256}) as store:
        fill(store, "a", keys=1000)
        [before] = store.sketches().values()
        store.feed({"set": "a", "key": [*range(1000, 1500)]})
        [after] = store.sketches().values()
        _, staged = store.buffer.stage.peek().contents()
        raised = (after.registers > before.registers).sum()
        assert staged._replace(chunks=[]).sizes(2)[1] == 1 + 4 * raised > 1000


def test_a_daemon_merges_by_itself_and_a_kill_changes_no_digest(daemon):
    path = daemon.data_dir / "store.sqlite"

    def send(first, last):
        daemon.client.ingest({"set": "a", "key": [*range(first, last)], "time": NOW})

    send(0, 500)
    send(500, 510)
    digest = daemon.digest()
    daemon.kill()
    assert daemon.start().digest() == digest
    assert select(path, "SELECT id FROM journal")
    send(510, 1500)
    digest = daemon.digest()
    until(lambda: not select(path, "SELECT id FROM journal"), "the merge")
    assert (daemon.digest(), daemon.estimate("count(a)")) == (digest, 1500)


def test_a_pane_is_merged_once_its_period_is_over_and_it_is_quiet(tmp_path):
    with opened(tmp_path) as store:
        fill(store)
        store.now = TODAY + DAY - 30
        store.feed({"set": "a", "key": "late"})
        store.checkpoint()
        store.now += 40
        assert not store.merge_ripe()
        store.now += 30
        assert store.merge_ripe() and not store.journal_bytes


def test_the_journal_stays_within_its_limits_with_no_time_to_merge(tmp_path, monkeypatch):
    monkeypatch.setattr("vennd.store.merging._MOST_LARGE_RUNS", 4)
    names, runs = [f"s{number}" for number in range(50)], []
    with opened(tmp_path, store={"memory_budget": "1MiB"}) as store:
        for step in range(25):
            store.feed({"set": names * 31, "key": [*range(step * 1550, step * 1550 + 1550)]})
            store.checkpoint()
            runs += select(store.path, "SELECT count(DISTINCT run) FROM journal")[0]
        assert 4 < max(runs) <= 7
        assert set(store.sizes().values()) == {25 * 31}


@pytest.mark.parametrize(
    "later", [{"k": 8}, {"k": 512}, {"sightings": 0}, {"registers": False}, {"keep_keys": False}]
)
def test_new_settings_give_one_digest_whether_or_not_the_journal_was_merged(tmp_path, later):
    digests, events = set(), {"set": "a", "key": [*range(40)], "time": NOW}
    for journalled in (False, True):
        with opened(tmp_path / str(journalled), sketch={"k": 64}) as store:
            if not journalled:
                store.feed(events)
            fill(store)
            store.feed(events if journalled else [])
            store.checkpoint()
            assert bool(store.journal_bytes) == journalled
        with opened(tmp_path / str(journalled), sketch={"k": 64} | later) as store:
            digests.add(store.digest())
    assert len(digests) == 1


def test_the_journal_holds_no_key_or_time_that_the_settings_leave_out(tmp_path):
    stamp = (NOW - TODAY) * 1000 + 124  # as it is stored: 1 more than the milliseconds
    for kept in (True, False):
        sketch = {"keep_keys": kept, "sightings": 32 * kept}
        with opened(tmp_path / str(kept), sketch=sketch) as store:
            fill(store)
            store.feed({"set": "a", "key": "SECRET", "time": NOW * 1000 + 123})
            store.checkpoint()
            [(stored,)] = select(store.path, "SELECT details FROM journal")
        assert (b"SECRET" in stored, stamp.to_bytes(4, "little") in stored) == (kept, kept)


@pytest.mark.parametrize("how", ["drop", "drop and send", "expire"])
@pytest.mark.parametrize("merged", [False, True])
def test_no_file_holds_the_journalled_keys_of_a_deleted_pane(tmp_path, how, merged):
    """Merging leaves a pane's entries in the blocks that it shares, and they must go too."""
    with opened(tmp_path, time={"retention": "2d"}) as store:
        for name, time in (("a", NOW - DAY), ("b", NOW)):
            store.feed({"set": name, "key": [*range(100)], "time": time})
        for step in range(4):
            keys = [f"SECRET{step}", f"public{step}"]
            store.checkpoint()
            store.feed({"set": ["a", "b"], "key": keys, "time": [NOW - DAY, NOW]})
        if merged:
            store.feed({"set": "a", "key": [*range(12_000)], "time": NOW - DAY})
        store.checkpoint()
        assert b"SECRET" in select(store.path, "SELECT details FROM journal")[0][0]
        assert bool(select(store.path, "SELECT id FROM obsolete")) == merged
        with store.view(NOW) as view:
            digest = view.digest()
            if how == "expire":
                assert store.expire_at(TODAY + 2 * DAY) == 1
            else:
                store.drop([Pane("a", TODAY - DAY)])
                if "send" in how:
                    store.feed({"set": "a", "key": "new", "time": NOW - DAY})
                    store.checkpoint()
                reclaim(store)
            assert (b"SECRET" in files(store), b"public0" in files(store)) == (False, True)
            assert view.digest() == digest
    with opened(tmp_path) as store:
        assert store.sizes() == {("b", 0): 104} | ({("a", 1): 1} if "send" in how else {})


@pytest.fixture
def path(tmp_path):
    """A store in whose journal a and b share a block, and c has another."""
    with opened(tmp_path) as store:
        fill(store, "abcd")
        store.feed({"set": [*"abd"], "key": ["MARKED-KEY", "other", "merged"]})
        store.checkpoint()
        store.feed({"set": "c", "key": "apart"})
        store.feed({"set": "d", "key": [*range(12_000)]})
        store.checkpoint()
        return store.path


@pytest.mark.parametrize("finder", ["view", "merge", "combining", "erasing"])
def test_a_damaged_block_costs_only_its_own_entries_and_is_never_silent(path, finder):
    path.write_bytes(path.read_bytes().replace(b"MARKED-KEY", b"MANGLEDKEY"))
    with opened(path.parent) as store:
        if finder == "view":
            with pytest.raises(StoreError, match=r"the pane of '[ab]' for 2026-05-28 is damaged"):
                store.digest()
        elif finder == "merge":
            store.now += 2 * DAY
            assert not store.merge_ripe()
            store.now += DAY
            assert store.merge_ripe()
        elif finder == "combining":
            for _ in range(16):
                store.feed({"set": "c", "key": "apart"})
                store.checkpoint()
        else:
            store.drop([Pane("d", TODAY)])
            reclaim(store)
        assert {pane.name for pane in store.damaged} == {"a", "b"}
        store.feed({"set": "a", "key": ["new", "newer"]})
        store.checkpoint()
    with opened(path.parent) as store:
        with store.view(NOW) as view:
            assert len(next(view.sketches([Pane("c", TODAY)]))) == 101
            with pytest.raises(StoreError, match="the pane of 'b'"):
                next(view.sketches([Pane("b", TODAY)]))
        assert len(store.drop_damaged(NOW)) == len(store.ledger.gaps) == 2
        assert [store.sizes()[name, 0] for name in "abc"] == [102, 100, 101]


@pytest.mark.parametrize(
    "statement",
    [
        "DELETE FROM journal WHERE id = 2",
        "UPDATE journal SET id = 9 WHERE id = 2",
        "UPDATE journal SET data = CAST(replace(data, 'c', 'b') AS BLOB) WHERE id = 2",
        "UPDATE journal SET details_checksum = 1",
        "UPDATE journal SET details = 7",
        "UPDATE journal SET details = x''",
        "DELETE FROM obsolete",
        "UPDATE obsolete SET marks = x'e0'",
        "UPDATE obsolete SET marks = 'text'",
        "INSERT INTO obsolete VALUES (2, x'80')",
        "DROP TABLE journal",
    ],
)
def test_blocks_and_marks_that_go_missing_or_change_are_noticed(path, statement):
    select(path, statement)
    with pytest.raises(StoreError, match="is damaged"), opened(path.parent) as store:
        store.digest()


def test_a_start_reads_only_the_directories(path):
    store = FedStore(path.parent)
    assert store.journal_bytes and not store.nbytes
    store.close()
