import random

import numpy as np
import pytest

from tests.support.reference import entries_of, sketch_of
from vennd.errors import FormatError
from vennd.sketch import Sampling, decode_checked, encode, merge


def test_bytes_for_a_sampled_key():
    plates = [f"{i:08}" for i in range(10_000)]
    assert len(encode(sketch_of(Sampling(keep_keys=False), plates))) == 32 + 8 * 4096
    rich = [(plate, 1.0 + i % 7, {"class": f"c{i % 5}"}) for i, plate in enumerate(plates)]
    assert len(encode(merge(Sampling(), [], entries_of(Sampling(), rich)))) < 25.1 * 4096


def test_one_long_key_does_not_pad_the_others():
    assert len(encode(sketch_of(Sampling(), [*range(1000), "x" * 60]))) < 14 * 1000


@pytest.mark.parametrize("keys", [range(40), ["x" * 70, *range(9)], ["x" * 30, *range(9)]])
def test_mutated_bytes_are_refused_or_still_a_sketch(keys):
    sampling, rng = Sampling(k=12), random.Random(5)
    sightings = [(key, 1.0 + i % 3, {"a": i % 4, "b": "xy"[i % 2]}) for i, key in enumerate(keys)]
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
            assert encode(merge(sampling, [sketch])) == mutant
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
