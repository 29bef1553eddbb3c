from dataclasses import replace

import datasketches
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import strategies
from tests.support.reference import as_reference, entries_of, reference_sketch, sketch_of
from vennd.sketch import Entries, Sampling, decode_checked, encode, merge, merge_groups, repeated
from vennd.sketch.formats.deltas import difference, halves
from vennd.sketch.sorting import distinct_with_last_part, distinct_with_last_row


@given(strategies.samplings, strategies.timed_sightings, st.randoms(use_true_random=True))
def test_any_order_split_and_repetition_gives_the_reference(sampling, sightings, rng):
    whole = merge(sampling, [], entries_of(sampling, sightings))
    assert as_reference(whole) == reference_sketch(sampling, sightings)

    stream = sightings + rng.sample(sightings, len(sightings) // 2)
    rng.shuffle(stream)
    sketches = []
    while stream:
        size = rng.randint(1, 12)
        older = [sketches.pop() for _ in range(rng.randint(0, min(2, len(sketches))))]
        sketch = merge(sampling, older, entries_of(sampling, stream[:size]))
        sketches.append(decode_checked(encode(sketch), sampling))
        del stream[:size]
    assert encode(merge(sampling, sketches)) == encode(whole)


@given(strategies.samplings, st.lists(strategies.timed_sightings, min_size=1, max_size=4))
def test_groups_do_not_affect_each_other(sampling, sets):
    events = entries_of(sampling, [sighting for members in sets for sighting in members])
    groups = np.repeat(np.arange(len(sets)), [len(members) for members in sets])
    merged = merge_groups(sampling, [[]] * len(sets), events, groups)
    assert [as_reference(s) for s in merged] == [reference_sketch(sampling, s) for s in sets]


@given(strategies.samplings, st.data(), st.randoms(use_true_random=True))
def test_sketches_of_any_settings_merge_in_any_order(sampling, data, rng):
    def sketch():
        other = data.draw(strategies.samplings)
        other = replace(other, seed=sampling.seed, ranks=sampling.ranks)
        made = merge(other, [], entries_of(other, data.draw(strategies.timed_sightings)))
        return made.weighted_sample() if rng.random() < 0.1 else made

    sketches = [sketch() for _ in range(4)]
    whole = encode(merge(sampling, sketches))
    for _ in range(4):
        pile = rng.sample(sketches * 2, 8)
        while len(pile) > 1:
            merged = encode(merge(sampling, [pile.pop(), pile.pop()]))
            pile.insert(rng.randint(0, len(pile)), decode_checked(merged, sampling))
        assert encode(pile[0]) == whole


@given(strategies.samplings, strategies.timed_sightings, strategies.timed_sightings)
def test_a_sketch_of_format_1_stays_so(sampling, old, new):
    before = merge(sampling, [], entries_of(sampling, old)).weighted_sample()
    after = merge(sampling, [before], entries_of(sampling, new))
    assert after.format == 1
    assert encode(after) == encode(
        merge(sampling, [], entries_of(sampling, old + new)).weighted_sample()
    )


@given(strategies.samplings, st.lists(strategies.timed_sightings, max_size=4), st.integers(0, 6))
def test_deltas_in_any_number_of_pieces_rebuild_the_sketch(sampling, batches, depth):
    def pieces(delta, depth):
        split = halves(delta) if depth else None
        return [p for half in split for p in pieces(half, depth - 1)] if split else [delta]

    sent, received = None, []
    for batch in batches:
        grown = merge(sampling, [] if sent is None else [sent], entries_of(sampling, batch))
        for piece in pieces(difference(sent, grown), depth):
            received = [merge(sampling, [*received, decode_checked(encode(piece), sampling)])]
        sent = grown
        assert encode(received[0]) == encode(sent)
        unchanged = difference(sent, sent)
        assert not len(unchanged) and not unchanged.sightings


@pytest.mark.parametrize("ranks", ["priority", "exponential"])
@pytest.mark.parametrize("key_type", ["text", "integer"])
@pytest.mark.parametrize("count", [1, 64, 65, 20_000])
def test_equal_weights_give_a_trimmed_theta_sketch(ranks, key_type, count):
    keys = [i if key_type == "integer" else f"plate-{i}" for i in range(count)]
    theta = datasketches.update_theta_sketch(6)
    for key in keys:
        theta.update(key)
    theta.trim()
    sketch = sketch_of(Sampling(k=64, ranks=ranks, key_type=key_type), keys)
    assert sketch.entries.hashes.tolist() == sorted(theta)
    assert (2**63 - 1 if sketch.exact else sketch.threshold.hash) == theta.theta64


@pytest.mark.parametrize("weights", [repeated(1.0, 1000), np.r_[np.ones(999), 1e-9]])
def test_hashes_too_close_for_a_float_are_still_ordered(weights):
    hashes = np.uint64(2**62) + np.random.default_rng(1).permutation(1000).astype(np.uint64)
    sketch = merge(Sampling(k=10), [], Entries(hashes, weights, None, {}))
    assert sketch.entries.hashes.tolist() == [2**62 + i for i in range(10)]
    assert sketch.threshold.hash == 2**62 + 10


def test_a_smaller_k_trims_and_a_larger_k_keeps_the_threshold():
    small, large = (sketch_of(Sampling(k=k), range(1000)) for k in (16, 64))
    assert (len(small.registers), len(large.registers)) == (128, 512)
    assert encode(merge(Sampling(k=16), [large])) == encode(small)
    assert encode(merge(Sampling(k=64), [small, large])) == encode(small)


@pytest.mark.parametrize("key_type", ["text", "integer"])
def test_a_kept_key_beats_a_bare_hash(key_type):
    sampling = Sampling(key_type=key_type)
    bare = sketch_of(Sampling(key_type=key_type, keep_keys=False), [0, 1, 2])
    kept = sketch_of(sampling, [0, 3])
    data = encode(merge(sampling, [bare, kept]))
    assert data == encode(merge(sampling, [kept, bare]))
    keys = decode_checked(data, sampling).entries.keys.tolist()
    assert keys.count(None) == 2
    assert set(keys) - {None} == ({0, 3} if key_type == "integer" else {b"0", b"3"})


@given(st.lists(st.sampled_from([0, 1, 2, 2**40, 2**40 + 1, 2**62, 2**63 - 1]), min_size=1))
def test_the_last_row_of_each_hash_is_found_however_hashes_crowd(hashes):
    distinct, rows = distinct_with_last_row(np.array(hashes, np.uint64))
    expected = sorted({value: row for row, value in enumerate(hashes)}.items())
    assert list(zip(distinct.tolist(), rows.tolist(), strict=True)) == expected


@pytest.mark.parametrize("count", [1, 2, 32, 33, 256, 257])
@pytest.mark.parametrize("bits", [3, 55, 56, 58, 59, 60, 63])
def test_each_distinct_hash_gets_its_last_part(count, bits):
    draw = np.random.default_rng(bits)
    pool = np.append(draw.integers(0, 2**bits, 99, np.uint64), np.uint64(2**bits - 1))
    parts = [np.unique(np.append(draw.choice(pool, 9), pool[-1])) for _ in range(count)]
    last = {hashed: number for number, part in enumerate(parts) for hashed in part.tolist()}
    hashes, numbers = distinct_with_last_part(parts)
    assert list(zip(hashes.tolist(), numbers.tolist(), strict=True)) == sorted(last.items())
