"""The stage drops only events that change nothing, and drops nearly all of those."""

import random

import pytest

from tests.support.reference import as_reference, entries_of, reference_sketch, sketch_of
from tests.support.stores import DAY, NOW, opened
from tests.support.streams import as_event
from vennd.grid import Pane
from vennd.sketch import Sampling, encode, merge
from vennd.store.disk.schema import DamagedPaneError

PANE = Pane("a", NOW // DAY * DAY - DAY)


def sightings(seed, count, keys=3000):
    draw = random.Random(seed)
    weights = [0.01, 1.0, 1.0, 300.0]
    return [
        (f"k{draw.randrange(keys)}", draw.choice(weights), {}, draw.randrange(DAY * 1000))
        for _ in range(count)
    ]


def feed(store, seen, pane=PANE):
    store.feed([as_event(*pane, sighting) for sighting in seen])


@pytest.mark.parametrize("pool", [0, 2, 5, 20], ids="room for the registers of {} panes".format)
@pytest.mark.parametrize("ranks", ["priority", "exponential"])
def test_views_and_compaction_give_the_reference_however_small_the_pool(tmp_path, pool, ranks):
    with opened(tmp_path, sketch={"k": 8, "ranks": ranks}) as store:
        store.buffer.stage._filters._most_rows = pool
        sent = {PANE._replace(name=name): [] for name in "abcde"}
        for step in range(4):
            store.compact()
            events = []
            for pane, seen in sent.items():
                seen += (more := sightings(f"{step}{pane}", 40 * 2**step))
                events += [as_event(*pane, sighting) for sighting in more]
            store.feed(events)
        expected = {pane: reference_sketch(store.sampling, seen) for pane, seen in sent.items()}
        for _ in ("staged", "compacted"):
            assert {pane: as_reference(s) for pane, s in store.sketches().items()} == expected
            store.compact()
        assert store.buffer.stage.filter_bytes == min(pool, 5) * 64


@pytest.mark.parametrize("pool", [1, 4], ids=["as raises", "in place"])
def test_a_key_outside_the_samples_is_staged_once_at_most_and_only_as_a_word(tmp_path, pool):
    with opened(tmp_path, sketch={"k": 8}) as store:
        store.buffer.stage._filters._most_rows = pool
        store.feed({"set": "a", "key": [*range(5000)]})
        store.compact()
        [before] = store.sketches().values()
        later = sketch_of(store.sampling, map(str, range(10_000)))
        keys = sketch_of(Sampling(k=10_000), map(str, range(10_000))).entries
        outside = [key.decode() for key in keys.keys[keys.hashes > before.plain.hash + 2**40]]
        store.feed({"set": "a", "key": outside})
        staged = store.buffer.stage.nbytes
        assert 0 < staged < 8 * 200
        store.feed({"set": "a", "key": outside})
        assert store.buffer.stage.nbytes < 1.3 * staged
        store.feed({"set": "a", "key": [*range(10_000)]})
        assert encode(*store.sketches().values()) == encode(later)


@pytest.mark.parametrize("pool", [4, 8, 1000])
def test_registers_raised_in_place_outlast_compaction_and_leave_earlier_views_alone(tmp_path, pool):
    draw, sent = random.Random(pool), {PANE._replace(name=str(n)): [] for n in range(12)}

    def send(pane):
        sent[pane] += (more := sightings(draw.random(), 60, keys=10**6))
        feed(store, more, pane)

    def expected():
        return [reference_sketch(store.sampling, seen) for seen in sent.values()]

    with opened(tmp_path, sketch={"k": 4}) as store:
        store.buffer.stage._filters._most_rows = pool
        for _ in range(4):
            for pane in draw.sample([*sent], len(sent)):
                send(pane)
            with store.view(NOW) as view:
                before = expected()
                store.buffer.seal_stage()
                for pane in (later := draw.sample([*sent], 8)):
                    send(pane)
                store.sketches()  # A view makes the waiting events raise their rows.
                store.buffer.compact()
                for pane in later:
                    send(pane)
                assert list(map(as_reference, view.sketches([*sent]))) == before
            assert list(map(as_reference, map(store.sketches().get, sent))) == expected()
            store.compact()


def test_a_view_does_not_see_registers_that_are_raised_in_place_after_it_was_taken(tmp_path):
    seen = sightings(3, 900)
    with opened(tmp_path, sketch={"k": 8}) as store:
        feed(store, seen[:100])
        store.compact()
        feed(store, seen[100:200])
        assert store.buffer.stage._filters.raised_bytes == 2 * 64  # as it was, and as it is
        with store.view(NOW) as view:
            feed(store, seen[200:])
            [found] = view.sketches([PANE])
        assert as_reference(found) == reference_sketch(store.sampling, seen[:200])
        assert as_reference(store.sketches()[PANE]) == reference_sketch(store.sampling, seen)


@pytest.mark.parametrize("ranks", ["priority", "exponential"])
@pytest.mark.parametrize("weight", [0.1, 1.0, 30.0])
def test_floods_of_equal_weight_give_the_reference(tmp_path, ranks, weight):
    """Each pane has its own number of distinct keys, and half have earlier, weighted events."""
    sent = {}
    with opened(tmp_path, sketch={"k": 8, "ranks": ranks}) as store:
        for number, keys in enumerate([3, 9, 30, 60, 300, 10**6] * 2):
            pane = PANE._replace(name=str(number))
            feed(store, earlier := sightings(number, 7 * (number // 6), keys=keys), pane)
            flood = [(key, weight, *rest) for key, _, *rest in sightings(-number, 200, keys=keys)]
            sent[pane] = earlier, flood
        store.checkpoint()
        for pane, (_, flood) in sent.items():
            keys, _, _, times = zip(*flood, strict=True)
            times = [pane.period * 1000 + time - 1 for time in times]
            store.feed({"set": pane.name, "key": keys, "weight": weight, "time": times})
        assert all(each.entries.equal_weight for each in store.buffer.stage._events.tolist())
        expected = {pane: reference_sketch(store.sampling, a + b) for pane, (a, b) in sent.items()}
        for _ in ("staged", "compacted"):
            assert {pane: as_reference(s) for pane, s in store.sketches().items()} == expected
            store.compact()


def test_a_pane_that_began_at_a_smaller_k_keeps_its_fewer_registers_right(tmp_path):
    seen = sightings(1, 3000)
    with opened(tmp_path, sketch={"k": 4}) as store:
        feed(store, seen[:50])
        store.checkpoint()
        expected = reference_sketch(store.sampling, seen).registers
    with opened(tmp_path, sketch={"k": 32}) as store:
        for at in range(50, 3000, 590):
            feed(store, seen[at : at + 590])
            store.compact()
        assert store.sketches()[PANE].registers.tolist() == expected


def test_a_pane_of_format_1_is_filtered_by_rank_alone(tmp_path):
    seen = sightings(2, 2000)
    with opened(tmp_path, sketch={"k": 8}) as store:
        old, whole = (
            merge(store.sampling, [], entries_of(store.sampling, part)).weighted_sample()
            for part in (seen[:500], seen)
        )
        store.merge(PANE, old)
        store.compact()
        feed(store, seen[500:])
        assert store.buffer.stage.nbytes < 100 * 40
        assert encode(store.sketches()[PANE]) == encode(whole)


def test_events_filtered_for_a_quarantined_pane_do_not_pass_for_all_of_them(tmp_path, monkeypatch):
    def damaged(pane, cached):
        raise DamagedPaneError(pane, "today")

    with opened(tmp_path, sketch={"k": 64}) as store:
        store.feed({"set": "a", "key": [*range(2000)]})
        store.checkpoint()
        [lost] = store.sketches().values()
        store.feed({"set": "a", "key": [*range(2000, 3000)]})
        with monkeypatch.context() as patch:
            patch.setattr(store._database.writer, "read", damaged)
            patch.setattr("vennd.store.merging._TINY", 2**20)  # so that the pane is due
            store.compact()
        store.drop_damaged(NOW)
        [found] = store.sketches().values()
        newer = entries_of(store.sampling, [(str(key), 1.0, {}) for key in range(2000, 3000)])
        assert (found.threshold, found.plain) == (lost.threshold, lost.plain)
        assert set(found.entries.hashes) == {h for h in newer.hashes if h < lost.plain.hash}
        assert found.registers is None
