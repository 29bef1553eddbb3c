import random
from dataclasses import replace

import numpy as np
import pytest

from tests.support.reference import entries_of, sketch_of
from vennd.errors import FormatError
from vennd.sketch import Sampling, core_size, decode_checked, decode_core, encode, merge, registers


def test_bytes_for_a_sampled_key():
    plates = [f"{i:08}" for i in range(10_000)]
    bare = Sampling(keep_keys=False, sightings=0, registers=False)
    assert len(encode(sketch_of(bare, plates))) == 32 + 8 * 4096
    rich = [(plate, 1.0 + i % 7, {"class": f"c{i % 5}"}, i + 1) for i, plate in enumerate(plates)]
    sketch = merge(Sampling(), [], entries_of(Sampling(), rich))
    assert len(encode(sketch.weighted_sample())) < 25.1 * 4096
    assert len(encode(sketch)) < 29.1 * len(sketch) + 4 * 4096


def test_without_sightings_or_registers_equal_weights_take_the_bytes_of_format_1():
    sampling = Sampling(k=64, sightings=0, registers=False)
    varied = [(i % 500, 3.0, {"lane": i % 7}, i + 1) for i in range(2000)]
    sketch = merge(sampling, [], entries_of(sampling, varied))
    assert len(sketch.sightings.capped) == 64
    assert len(encode(sketch)) == len(encode(sketch.weighted_sample()))


def test_the_core_is_read_without_the_details():
    sampling = Sampling(k=64)
    rows = [(i % 500, 1.0 + i % 4, {"lane": i % 7}, i + 1) for i in range(2000)]
    sketch = merge(sampling, [], entries_of(sampling, rows))
    data = encode(sketch)
    core = decode_core(data[: core_size(data)], sampling)
    assert (core.threshold, core.plain) == (sketch.threshold, sketch.plain)
    for part in (
        lambda s: s.entries.hashes,
        lambda s: s.entries.weights,
        lambda s: s.read_registers(),
    ):
        assert part(core).tolist() == part(sketch).tolist()
    assert core_size(data) == 32 + 16 + 16 * len(sketch) + 7 + 256


@pytest.mark.parametrize("values", [[0] * 63 + [32], [3, 19, 32, 18] * 4, [0, 1] * 8, [0] * 16])
def test_registers_of_any_spread_are_stored_whole(values):
    data = registers.encode(np.array(values, np.uint8))
    assert (registers.decode(data, 0).tolist(), registers.end(data, 0)) == (values, len(data))


def test_one_long_key_does_not_pad_the_others():
    assert len(encode(sketch_of(Sampling(), [*range(1000), "x" * 60]))) < 14 * 1000


@pytest.mark.parametrize("keys", [range(40), ["x" * 70, *range(9)], ["x" * 30, *range(9)]])
@pytest.mark.parametrize("seen_again", [False, True])
def test_mutated_bytes_are_refused_or_still_a_sketch(keys, seen_again):
    sampling, rng = Sampling(k=12, sightings=3), random.Random(5)
    sightings = [(key, 1.0 + i % 3, {"a": i % 4, "b": "xy"[i % 2]}) for i, key in enumerate(keys)]
    if seen_again:
        sightings += [(keys[i % 5], 1.0 + i % 2, {"a": i % 3}, i) for i in range(40)]
    data = encode(merge(sampling, [], entries_of(sampling, sightings)))
    refused = 0
    for _ in range(1500):
        mutant = bytearray(data[: rng.choice([len(data), len(data), rng.randrange(1, len(data))])])
        mutant[rng.randrange(len(mutant))] = rng.randrange(256)
        try:
            sketch = decode_checked(bytes(mutant), sampling)
        except FormatError:
            refused += 1
        else:
            assert encode(merge(replace(sampling, k=99, sightings=99), [sketch])) == mutant
    assert refused > 1000


@pytest.mark.parametrize("ranks", ["priority", "exponential"])
def test_a_threshold_has_the_rank_of_its_key_to_the_last_bit(ranks):
    sampling, draw = Sampling(ranks=ranks), np.random.default_rng(1)
    hashes = np.array([0, 2**63 - 1, *draw.integers(2**63, size=2000)], np.uint64)
    for key_hash, weight in zip(hashes, draw.lognormal(0, 9, len(hashes)).tolist(), strict=True):
        expected = sampling.rank(np.array([key_hash]), weight)[0]
        assert sampling.threshold_at(int(key_hash), weight).rank == expected


def test_a_threshold_of_no_weight_is_refused():
    data = bytearray(encode(sketch_of(Sampling(k=2), ["a", "b", "c"])))
    data[16:24] = bytes(8)
    with pytest.raises(FormatError):
        decode_checked(bytes(data), Sampling(k=2))
