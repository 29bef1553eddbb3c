"""Erasing from a store, against one that was never sent the erased events."""

import io
import random
import shutil
import sqlite3
import tomllib
from contextlib import closing, suppress
from itertools import count
from pathlib import Path

import msgpack
import numpy as np
import pytest

from tests.store.test_journal_faults import Faulty, fail, reclaim
from tests.support.stores import DAY, NOW, opened
from vennd import query
from vennd.errors import FormatError, StoreError
from vennd.grid import Pane
from vennd.ingest import erasing
from vennd.sketch import decode_checked, encode
from vennd.sketch.formats.deltas import difference
from vennd.sketch.formats.theta import from_theta, to_theta
from vennd.store import Erasures, Ledger, snapshot
from vennd.store.erasure import eraser

TODAY = NOW // DAY * DAY
SECRETS = [f"SECRET{number}" for number in range(5)]


def begin(store, keys=SECRETS, now=NOW):
    return store.erase(erasing.of_keys(keys, store, now))


def erase(store, keys=SECRETS, now=NOW):
    tally = begin(store, keys, now)
    reclaim(store)
    return tally


def on_disk(folder):
    return [path.name for path in folder.iterdir() if b"SECRET" in path.read_bytes()]


def traffic(rng, size, sets=12):
    """Keys that recur, with weights and attributes. One attribute quotes the key."""
    events = []
    for _ in range(size):
        key = rng.choice(SECRETS) if rng.random() < 0.1 else f"k{rng.randrange(300)}"
        attrs = {"lane": rng.randrange(3), "owner": f"of {key}"} if rng.random() < 0.7 else {}
        when = NOW - rng.randrange(3 * DAY)
        names = [f"s{rng.randrange(sets)}" for _ in range(rng.choice([1, 1, 2]))]
        weight = rng.choice([1, 1, 2.5])
        events += [
            {"set": n, "key": key, "time": when, "weight": weight, "attrs": attrs} for n in names
        ]
    return events


def public(events):
    return [event for event in events if event["key"] not in SECRETS]


def exported(store):
    with store.view(NOW) as view:
        return io.BytesIO(b"".join(snapshot.write(view)))


def ask(store, q):
    with store.view(NOW) as view:
        return query.answer(q, view, now=NOW)


@pytest.mark.parametrize(
    "sketch",
    [
        {"sightings": 2},
        pytest.param({"sightings": 0}, marks=pytest.mark.soak),
        *(pytest.param(each, marks=pytest.mark.soak) for each in ({}, {"keep_keys": False})),
    ],
)
def test_exact_panes_are_as_if_the_keys_never_came_at_every_step(tmp_path, monkeypatch, sketch):
    """Events, replays, drops and merging of the journal all go on between the steps."""
    for limit, value in [("_READ_PANES", 20), ("_WRITTEN_PANES", 8), ("_READ_BYTES", 2**14)]:
        monkeypatch.setattr(eraser, limit, value)
    rng, folder = random.Random(1), tmp_path / "erased"
    with opened(folder, sketch=sketch) as store, opened(tmp_path, sketch=sketch) as oracle:

        def feed(events):
            store.feed(events)
            oracle.feed(public(events))

        feed(traffic(rng, 1500))
        feed([{"set": name, "key": SECRETS[0]} for name in ("alone", "joined later")])
        for _ in range(6):
            store.checkpoint()
            feed(traffic(rng, 60))
        assert store.journal_bytes and store.digest() != oracle.digest()
        with store.view(NOW) as earlier:
            before = earlier.digest()
            begin(store)
            for step in count():
                assert store.digest() == oracle.digest()
                if not store.reclaim(scrub_now=True):
                    break
                if step < 12:
                    feed(traffic(rng, 30))
                    rng.choice([store.compact, store.checkpoint, store.merge_ripe, list])()
                if step == 5:
                    for each in (store, oracle):
                        each.drop([Pane("s3", TODAY)])
                if step == 2:
                    q = "count(s* where lane = 1)"
                    assert ask(store, q)["estimate"] == ask(oracle, q)["estimate"]
            assert step > 12 and earlier.digest() == before
        assert on_disk(folder) == []
        feed([{"set": "joined later", "key": "k"}, {"set": "never", "key": SECRETS[1]}])
        assert store.digest() == oracle.digest() and store.set_count == oracle.set_count
        store.checkpoint()
        expected = oracle.digest()
    with opened(folder, sketch=sketch) as store:
        store.feed([{"set": "s1", "key": key} for key in SECRETS])
        assert store.digest() == expected and not store.erasing


def test_queries_over_many_small_panes_see_the_erasure_at_once(tmp_path):
    queries = ["count(s*)", "count(s* where lane = 1)", "count(each(s*))", "weight(s*) every 1d"]

    def answers(store):
        results = [ask(store, q) for q in queries]
        return [(row["estimate"], row["exact"]) for r in results for row in r.get("rows", [r])]

    events = traffic(random.Random(4), 1500, 100)
    with opened(tmp_path / "oracle") as oracle, opened(tmp_path / "erased") as store:
        oracle.feed(public(events))
        store.feed(events)
        store.checkpoint()
        assert answers(store) != (expected := answers(oracle))
        begin(store)
        assert answers(store) == expected
        reclaim(store)
        assert answers(store) == expected


@pytest.mark.parametrize("waiting", ["staged", "journal", "meanwhile"])
def test_a_pane_left_empty_keeps_the_events_that_it_has_not_merged(tmp_path, monkeypatch, waiting):
    with opened(tmp_path) as store:
        keys = [key * 30 for key in SECRETS]
        store.feed({"set": "a", "key": keys})
        begin(store, keys)
        store.reclaim()
        arrive = lambda *_: store.feed({"set": "a", "key": "other"})  # noqa: E731
        if waiting == "journal":
            arrive()
        else:  # as the event loop's thread might, in the middle of a step
            name = "_deletable" if waiting == "staged" else "_write"
            method = getattr(store._eraser, name)
            monkeypatch.setattr(store._eraser, name, lambda *a: (arrive(), method(*a))[1])
        reclaim(store)
        assert store.sizes() == {("a", 0): 1}
        store.checkpoint()
    with opened(tmp_path) as store:
        assert store.sizes() == {("a", 0): 1}


@pytest.mark.parametrize("sketch", [{}, {"ranks": "exponential"}, {"threshold": 0.3}])
def test_sampled_panes_keep_their_thresholds_and_stay_valid(tmp_path, sketch):
    with opened(tmp_path, sketch={"k": 16, "sightings": 3, **sketch}) as store:
        store.feed(traffic(random.Random(2), 4000))
        before = store.sketches()
        whole = [key.decode() for key in before[Pane("s0", TODAY - DAY)].entries.keys.tolist()]
        gone = {key.encode() for key in SECRETS + whole}
        erase(store, SECRETS + whole)
        after = store.sketches()
        assert not len(after[Pane("s0", TODAY - DAY)]) and on_disk(tmp_path) == []
        for pane, old in before.items():
            new, keys = after[pane], old.entries.keys.tolist()
            assert (new.threshold, new.plain) == (old.threshold, old.plain)
            assert set(new.entries.keys.tolist() if len(new) else ()) == set(keys) - gone
            others = [keys[owner] for owner in old.sightings.owners]
            assert len(new.sightings.owners) == sum(key not in gone for key in others)
            decode_checked(encode(new), store.sampling)
            theta = from_theta(to_theta(new), store.sampling)
            assert theta.threshold == from_theta(to_theta(old), store.sampling).threshold
            assert len(theta) == sum(key not in gone for key in keys[: old.plain_size])
        for estimator in ("perkey", "lcs", "scs", "union"):
            answer = ask(store, f"count(s0) during yesterday using {estimator}")
            assert answer["estimate"] == 0 < answer["upper"] and not answer["exact"]


def test_later_panes_count_the_key_and_the_list_expires_with_retention(tmp_path):
    with opened(tmp_path, time={"retention": "3d"}) as store:
        erase(store, ["x"], NOW - DAY)
        erase(store, ["x", "y"], NOW - 2 * DAY)
        for key in "xy":
            times = [TODAY - DAY - 0.001, TODAY - DAY, TODAY - 0.001, TODAY]
            store.feed([{"set": key, "key": key, "time": at} for at in times])
        assert store.sizes() == {("x", 0): 1, ("y", 0): 1, ("y", 1): 1}
        for days, listed in [(1, 2), (2, 1), (3, 0)]:
            store.expire_at(NOW + days * DAY)
            assert len(store.erasures) == listed


@pytest.mark.parametrize(
    ("settings", "sent", "asked"),
    [
        ('key_type = "integer"', 42, "+42"),
        ("keep_keys = false", "42", 42),
        ('key_type = "integer"\nkey_secret_file = "{}"', "42", 42.0),
        ('key_form = "ip"\nkey_secret_file = "{}"', "192.0.2.7", "::ffff:192.0.2.7"),
    ],
)
def test_keys_are_read_as_those_of_events_are(tmp_path, settings, sent, asked):
    (secret := tmp_path / "secret").write_text("0123456789abcdef" * 4)
    secret.chmod(0o600)
    with opened(
        tmp_path / "data", **tomllib.loads(f"[sketch]\n{settings.format(secret)}")
    ) as store:
        store.feed({"set": "a", "key": [sent, 2**30]})
        store.erase(erasing.of_keys([asked], store, NOW))
        assert store.sizes() == {("a", 0): 1}


def test_no_sketch_brings_a_key_back(tmp_path):
    settings = {"sketch": {"k": 64}}
    with opened(tmp_path / "old", **settings) as old, opened(tmp_path, **settings) as store:
        old.feed({"set": "alone", "key": SECRETS})
        old.feed({"set": "both", "key": [*SECRETS, "k"]})
        early = old.sketches()
        erase(store)
        thetas = [(p, from_theta(to_theta(s), store.sampling)) for p, s in early.items()]
        store.absorb([(Pane(f"theta {p.name}", TODAY), s) for p, s in thetas], Ledger())
        store.absorb([(Pane(f"old {p.name}", TODAY), s) for p, s in early.items()], Ledger())
        for pane, delta in early.items():
            assert store.merge(pane, delta) is None
        assert store.sizes() == {(name, 0): 1 for name in ("both", "old both", "theta both")}

        # This delta lists no erased key, but its registers count them.
        old.feed({"set": "both", "key": [*range(100)]})
        delta = difference(early[pane := Pane("both", TODAY)], old.sketches()[pane])
        assert delta.registers is not None
        store.merge(pane, delta)
        store.checkpoint()
        assert store.sketches()[pane].registers is None and on_disk(tmp_path / "old") == []


def test_panes_of_format_1(tmp_path):
    source = Path(__file__).parents[1] / "formats/1"
    with closing(sqlite3.connect(shutil.copy(source / "store.sqlite", tmp_path))) as connection:
        [(shape,)] = connection.execute("SELECT data FROM meta WHERE name = 'shape'")
    shape = msgpack.unpackb(shape)
    time = {name: shape.pop(name) for name in ("pane", "timezone")}
    with opened(tmp_path, sketch=shape, time=time) as store:
        before = store.sketches()
        hashes = np.concatenate([sketch.entries.hashes[1::2] for sketch in before.values()])
        store.erase(Erasures.of(hashes, store.grid.after(max(p.period for p in before))))
        reclaim(store)
        assert len(hashes)
        for pane, sketch in store.sketches().items():
            old = before[pane]
            assert (sketch.format, sketch.threshold) == (1, old.threshold)
            assert (
                sketch.entries.hashes.tolist() == np.setdiff1d(old.entries.hashes, hashes).tolist()
            )
            decode_checked(encode(sketch), store.sampling)


@pytest.mark.parametrize(
    "listed", [b"short", bytes(8) + b"\1" + bytes(7), b"\xff" * 8 + bytes(8), bytes(15) + b"\x7f"]
)
def test_a_snapshot_with_a_malformed_list_is_refused(tmp_path, monkeypatch, listed):
    with opened(tmp_path) as store:
        monkeypatch.setattr(Erasures, "to_bytes", lambda self: listed)
        with pytest.raises(FormatError, match="erasures are malformed"):
            snapshot.Snapshot(exported(store), store.sampling, store.grid)


@pytest.mark.parametrize("crash", [pytest.param(False, marks=pytest.mark.soak), True])
def test_a_failure_at_any_statement_is_tried_again_or_resumed_at_start(tmp_path, crash):
    rng = random.Random(3)
    batches = [[*traffic(rng, 200, 1), {"set": "alone", "key": SECRETS[0]}], traffic(rng, 30, 1)]
    with opened(tmp_path / "before") as store, opened(tmp_path / "oracle") as oracle:
        for events in batches:
            store.feed(events)
            store.checkpoint()
            oracle.feed(public(events))
        assert store.journal_bytes
        before, after = store.digest(), oracle.digest()

    def stop():
        raise KeyboardInterrupt

    for nth in count():
        folder = shutil.copytree(tmp_path / "before", tmp_path / str(nth))
        with opened(folder) as store:
            faulty = Faulty(store, nth, stop if crash else fail)
            with suppress(StoreError, KeyboardInterrupt):
                erase(store)
            faulty.stop()
            listed = len(store.erasures)
            if not crash:
                reclaim(store)
            killed = shutil.copytree(folder, tmp_path / f"killed at {nth}")
        with opened(killed) as store:
            assert store.digest() == (after if listed else before)
            while store.reclaim():
                pass
            assert store.digest() == (after if listed else before)
            assert bool(on_disk(killed)) != bool(listed)
        if not faulty.struck:
            break
    assert nth > 20


def test_a_key_that_only_obsolete_entries_of_the_journal_have(tmp_path):
    with opened(tmp_path, sketch={"k": 64}) as store:
        for name in "ab":
            store.feed({"set": name, "key": [*range(50)]})
        store.checkpoint()
        store.feed({"set": ["a", "b"], "key": [SECRETS[0], "public"]})
        store.checkpoint()
        store.feed({"set": "a", "key": [*range(20_000)]})
        store.checkpoint()
        store.buffer.merge_now([Pane("a", TODAY)])
        assert store.journal_bytes and on_disk(tmp_path)
        assert erase(store).panes == 0 and on_disk(tmp_path) == []


@pytest.mark.parametrize("table", ["panes", "journal"])
def test_damage_is_reported_and_giving_it_up_leaves_no_key(tmp_path, table):
    with opened(tmp_path) as store:
        store.feed({"set": "a", "key": [*range(200), SECRETS[0]]})
        store.checkpoint()
        store.feed({"set": "a", "key": SECRETS[1:]})
        store.checkpoint()
    with closing(sqlite3.connect(store.path)) as connection, connection:
        spoil = f"UPDATE {table} SET details = zeroblob(length(details))"
        assert connection.execute(spoil).rowcount
    with opened(tmp_path) as store:
        erase(store)
        assert set(store.damaged) == {Pane("a", TODAY)}
        store.drop_damaged(NOW)
        reclaim(store)
        assert on_disk(tmp_path) == []
