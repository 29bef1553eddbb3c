import os
import random
import tempfile
import threading
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import strategies
from tests.support.reference import as_reference, reference_sketch
from tests.support.stores import DAY, NOW, FedStore, opened
from tests.support.streams import as_event, sketch_settings
from vennd.errors import MismatchError, StoreError
from vennd.grid import Pane
from vennd.store import Gap

TODAY = NOW // DAY * DAY


@settings(max_examples=150)
@given(strategies.samplings, strategies.timed_sightings, st.randoms(use_true_random=True))
def test_order_batching_repeats_and_restarts_change_nothing(sampling, sightings, rng):
    sketch, events, expected = sketch_settings(sampling), [], {}
    panes = [Pane("a", TODAY - DAY), Pane("a", TODAY - 2 * DAY), Pane("b", TODAY - DAY)]
    for sighting in sightings:
        for pane in rng.sample(panes, 2):
            events.append(as_event(*pane, sighting))
            expected.setdefault(pane, []).append(sighting)
    stream = events + rng.sample(events, len(events) // 2)
    rng.shuffle(stream)

    with tempfile.TemporaryDirectory() as folder:
        with opened(Path(folder, "plain"), sketch=sketch) as plain:
            plain.feed(events)
            digest = plain.digest()
        store, at = FedStore(Path(folder, "disturbed"), sketch=sketch), 0
        while at < len(stream):
            batch = stream[at : at + rng.randint(1, 25)]
            store.feed(batch)
            at += len(batch)
            store.set_bookmarks({"at": at})
            step = rng.choice(["go on", "compact", "checkpoint", "checkpoint", "crash"])
            if step == "crash":
                store.close()
                store = FedStore(Path(folder, "disturbed"), sketch=sketch)
                at = store.durable_bookmarks.get("at", 0)
            elif step != "go on":
                getattr(store, step)()
        assert store.digest() == digest
        found = {pane: as_reference(sketch) for pane, sketch in store.sketches().items()}
        store.close()
    assert found == {pane: reference_sketch(sampling, seen) for pane, seen in expected.items()}


def test_an_event_without_a_time_can_be_sent_again(tmp_path):
    with opened(tmp_path) as store:
        store.feed({"set": "a", "key": "x"})
        digest = store.digest()
        store.feed({"set": "a", "key": "x"}, NOW + 5)
        store.feed({"set": "a", "key": "x", "time": "2026-05-28"})
        assert store.digest() == digest


def test_the_digest_tells_apart_whatever_differs(tmp_path):
    event = {"set": "a", "key": "x", "weight": 2, "attrs": {"n": 1}}
    changes = [{}, {"set": "b"}, {"key": "y"}, {"weight": 3}, {"time": NOW - DAY}]
    changes += [{"time": time} for time in (TODAY, NOW, NOW + 0.001)]
    changes += [{"attrs": attrs} for attrs in ({}, {"n": True}, {"n": "1"}, {"m": 1})]
    digests = set()
    for number, change in enumerate(changes):
        with opened(tmp_path / str(number)) as store:
            store.feed(event | change)
            digests.add(store.digest())
    assert len(digests) == len(changes)


def test_a_view_sees_one_moment(tmp_path):
    with opened(tmp_path) as store:
        store.feed({"set": "stored", "key": [1]})
        store.checkpoint()
        store.feed({"set": "unwritten", "key": [1, 2]})
        store.compact()
        store.feed({"set": ["stored", "staged"], "key": [2, 1]})
        with store.view(NOW) as view:
            for name in ("stored", "unwritten", "staged", "new"):
                store.feed({"set": name, "key": [7, 8, 9]})
            store.checkpoint()
            panes = view.panes(view.names(), None, None)
            sizes = {pane.name: len(s) for pane, s in zip(panes, view.sketches(panes), strict=True)}
        assert sizes == {"stored": 2, "unwritten": 2, "staged": 1}


def test_views_stay_consistent_beside_ingestion_and_checkpoints(tmp_path):
    with opened(tmp_path, sketch={"k": 256}, store={"memory_budget": "1MiB"}) as store:
        names = [f"s{i}" for i in range(80)]

        def write():
            for step in range(60):
                keys = range(step * 20, step * 20 + 20)
                store.feed({"set": [n for n in names for _ in keys], "key": [*keys] * len(names)})
                (store.compact, store.checkpoint, lambda: None)[step % 3]()

        writer = threading.Thread(target=write)
        writer.start()
        states = set()
        while writer.is_alive():
            sketches = store.sketches().values()
            seen = {sketch.entries.hashes.tobytes() for sketch in sketches}
            assert len(seen) <= 1 and len(sketches) in (0, len(names))
            states |= seen
        assert len(states) > 1


def test_a_store_far_larger_than_its_budget(tmp_path):
    def fill(store):
        most = 0
        for step in range(300):
            store.feed({"set": f"s{step % 150}", "key": [*range(step * 900, step * 900 + 3000)]})
            if store.buffer.stage.needs_compaction:
                store.compact()
            most = max(most, store.nbytes)
        store.checkpoint()
        return most, store.digest()

    with opened(tmp_path / "small", store={"memory_budget": "1MiB"}) as small:
        most, digest = fill(small)
        assert max(most, small.nbytes) <= 2**20 < small.disk_bytes / 8
    with opened(tmp_path / "large") as large:
        assert fill(large)[1] == digest


def test_a_checkpoint_writes_only_what_changed(tmp_path):
    def written():
        connection = store._database.writer.connection
        before = connection.total_changes
        store.checkpoint()
        return connection.total_changes - before

    with opened(tmp_path) as store:
        store.feed({"set": [f"s{i}" for i in range(500)], "key": ["x"] * 500})
        assert written() > 500
        store.feed({"set": [f"s{i}" for i in range(500)], "key": ["x"] * 499 + ["y"]})
        assert written() == 1
        assert written() == 0


def test_retention_follows_the_wall_clock(tmp_path):
    with opened(tmp_path, time={"retention": "3d"}) as store:
        store.feed([{"set": "a", "key": 1, "time": NOW - days * DAY} for days in range(4)])
        store.feed({"set": "old", "key": 1, "time": NOW - 3 * DAY, "attrs": {"then": 1}})
        store.add_gap(Gap("kafka", "lost", NOW - 3 * DAY))
        store.checkpoint()
        assert store.expire_at(NOW) == store.expire_at(TODAY + DAY - 1) == 0
        assert store.expire_at(TODAY + DAY) == 2
        store.checkpoint()
    with opened(tmp_path, time={"retention": "3d"}) as store:
        assert store.sizes() == {("a", 0): 1, ("a", 1): 1, ("a", 2): 1}
        assert (store.set_count, store.pane_count) == (1, 3)
        assert (store.ledger.attributes, store.ledger.gaps) == ({}, [])
        with store.view(NOW) as view:
            assert "retention" in view.caveats(TODAY - 5 * DAY, None)[0]
            assert view.caveats(TODAY, None) == view.caveats(None, None) == []


def test_a_gap_is_a_warning_on_the_windows_that_it_may_touch(tmp_path):
    with opened(tmp_path) as store:
        store.add_gap(Gap("sightings[0]", "offsets 3 to 9", NOW))
        with store.view(NOW) as view:
            assert "offsets 3 to 9" in view.caveats(TODAY, None)[0]
            assert view.caveats(None, None)
            assert not view.caveats(TODAY + DAY, None)


def test_a_dropped_pane_starts_again_from_nothing(tmp_path):
    with opened(tmp_path, sketch={"k": 8}) as store:
        store.feed({"set": "a", "key": [*range(1000)]})
        store.checkpoint()
        store.drop([Pane("a", TODAY)])
        assert not store.reclaim()
        assert store.set_count == 0
        store.feed({"set": "a", "key": [*range(5)]})
        (sketch,) = store.sketches().values()
        assert len(sketch) == 5 and sketch.exact


@pytest.mark.parametrize("seed", range(6))
def test_views_keep_their_moment_through_any_drops_and_writes(tmp_path, monkeypatch, seed):
    """Drops are left half done, and the log is emptied under the open views."""
    monkeypatch.setattr("vennd.store.disk.deletion._BATCH_PANES", 2)
    monkeypatch.setattr("vennd.store.disk.database._MOST_CHANGES", 5)
    rng, model, views = random.Random(seed), {}, []
    panes = [Pane(name, TODAY - days * DAY) for name in "abcd" for days in range(3)]

    def contents(view):
        listed = view.panes(view.names(), None, None)
        sketches = zip(listed, view.sketches(listed), strict=True)
        return {pane: set(map(int, sketch.entries.keys)) for pane, sketch in sketches}

    with opened(tmp_path) as store, ExitStack() as stack:
        for key in range(250):
            step = rng.choice(["feed"] * 4 + ["compact", "checkpoint", "reclaim", "drop", "view"])
            if step == "feed":
                pane = rng.choice(panes)
                store.feed({"set": pane.name, "key": key, "time": pane.period})
                model[pane] = model.get(pane, set()) | {key}
            elif step == "drop":
                store.drop(doomed := rng.sample(sorted(model), rng.randint(0, len(model))))
                model = {pane: keys for pane, keys in model.items() if pane not in doomed}
            elif step == "view":
                views.append((stack.enter_context(store.view(NOW)), model.copy()))
            else:
                getattr(store, step)()
            for view, expected in rng.sample(views, min(len(views), 1)):
                assert contents(view) == expected
        while store.reclaim():
            pass
        store.checkpoint()
        assert all(contents(view) == expected for view, expected in views)
        assert store.set_count == len({pane.name for pane in model})
    with opened(tmp_path) as store, store.view(NOW) as view:
        assert contents(view) == model


def test_limits_on_sets_and_attribute_names(tmp_path):
    with opened(tmp_path, limits={"sets": 2, "attribute_names": 1}) as store:
        assert store.feed({"set": [*"abcab"], "key": [1, 1, 1, 2, 2]}) == {"too_many_sets": 1}
        assert store.feed({"set": "a", "key": 3, "attrs": {"x": 1}}) == {}
        refused = store.feed({"set": "b", "key": [3, 4], "attrs": {"y": [1, None]}})
        assert refused == {"too_many_attributes": 1}
        assert store.sizes() == {("a", 0): 3, ("b", 0): 3}


@pytest.mark.parametrize(
    ("section", "name", "value"),
    [
        ("sketch", "seed", 1),
        ("sketch", "ranks", "exponential"),
        ("sketch", "key_type", "integer"),
        ("time", "pane", "1h"),
        ("time", "timezone", "Europe/Paris"),
    ],
)
def test_other_settings_are_refused_by_name(tmp_path, section, name, value):
    FedStore(tmp_path).close()
    with pytest.raises(MismatchError, match=f"this daemon has {name} = {value!r}"):
        FedStore(tmp_path, **{section: {name: value}})
    FedStore(tmp_path).close()


def test_k_may_change(tmp_path):
    with opened(tmp_path, sketch={"k": 32}) as store:
        store.feed({"set": [*"ab"] * 100, "key": [*range(200)]})
        store.checkpoint()
    with opened(tmp_path, sketch={"k": 8}) as store:
        store.feed({"set": "a", "key": [*range(200, 300)]})
        assert store.sizes() == {("a", 0): 8, ("b", 0): 32}


def test_the_folder_is_private_and_locked(tmp_path):
    with opened(tmp_path / "data") as store:
        assert [os.stat(p).st_mode & 0o077 for p in (tmp_path / "data", store.path)] == [0, 0]
        with pytest.raises(StoreError, match="in use by another daemon"):
            FedStore(tmp_path / "data")


def test_without_keep_keys_no_key_reaches_the_disk(tmp_path):
    with opened(tmp_path, sketch={"keep_keys": False}) as store:
        store.feed({"set": "a", "key": "SECRET-PLATE", "attrs": {"class": "kept-value"}})
        store.checkpoint()
    stored = b"".join(path.read_bytes() for path in tmp_path.iterdir())
    assert b"SECRET-PLATE" not in stored and b"kept-value" in stored


def test_a_name_is_never_sql(tmp_path):
    name = "'); DROP TABLE panes; -- \x1b %"
    with opened(tmp_path) as store:
        store.feed({"set": name, "key": 1})
        store.checkpoint()
    with opened(tmp_path) as store:
        assert store.sizes() == {(name, 0): 1}
