import random
import struct

import datasketches
import pytest

from tests.support.reference import entries_of, sketch_of
from vennd.errors import FormatError, MismatchError, VenndError
from vennd.sketch import Sampling, merge
from vennd.sketch.formats.theta import drops_weights, from_theta, seed_hash, to_theta

COUNTS = [0, 1, 2, 64, 65, 5000]


def theta_of(count, *, ordered=True, lg_k=6, **options):
    theta = datasketches.update_theta_sketch(lg_k, **options)
    for key in range(count):
        theta.update(f"k{key}")
    theta.trim()
    return theta.compact(ordered)


def contents(sketch):
    return sketch.entries.hashes.tolist(), 2**63 - 1 if sketch.exact else sketch.threshold.hash


def test_the_default_seed_hash():
    assert seed_hash(9001) == 0x93CC


@pytest.mark.parametrize("ranks", ["priority", "exponential"])
@pytest.mark.parametrize("count", COUNTS)
def test_datasketches_reads_what_we_write(count, ranks):
    data = to_theta(sketch_of(Sampling(k=64, ranks=ranks), [f"k{key}" for key in range(count)]))
    read, expected = datasketches.compact_theta_sketch.deserialize(data), theta_of(count)
    assert read.serialize() == expected.serialize()
    assert read.get_estimate() == expected.get_estimate()


@pytest.mark.parametrize("form", ["ordered", "unordered", "compressed"])
@pytest.mark.parametrize(("count", "lg_k"), [*((count, 6) for count in COUNTS), (140_000, 17)])
def test_we_read_what_datasketches_writes(count, lg_k, form):
    theta = theta_of(count, ordered=form != "unordered", lg_k=lg_k)
    sketch = from_theta(theta.serialize(compress=form == "compressed"), Sampling())
    assert contents(sketch) == (sorted(theta), theta.theta64)


def test_estimating_with_no_entries_is_not_the_empty_set():
    theta = theta_of(1, p=1e-9)
    sketch = from_theta(theta.serialize(), Sampling())
    assert contents(sketch) == ([], theta.theta64)
    assert not datasketches.compact_theta_sketch.deserialize(to_theta(sketch)).is_empty()


def test_a_fixed_threshold_is_a_theta():
    sketch = sketch_of(Sampling(threshold=0.25), [f"k{key}" for key in range(1000)])
    read = datasketches.compact_theta_sketch.deserialize(to_theta(sketch))
    assert read.serialize() == theta_of(1000, lg_k=12, p=0.25).serialize()


def test_the_forms_that_other_official_writers_use():
    empty, single, exact = (bytearray(theta_of(count).serialize()) for count in (0, 1, 5))
    expected = [contents(from_theta(bytes(data), Sampling())) for data in (empty, single, exact)]
    empty[6:8] = b"\0\0"
    single[5] ^= 0x20
    exact[12:16] = struct.pack("<f", 1.0)
    assert [contents(from_theta(bytes(d), Sampling())) for d in (empty, single, exact)] == expected


def test_another_seed_is_refused():
    with pytest.raises(MismatchError, match="another seed"):
        from_theta(theta_of(5, seed=7).serialize(), Sampling())


@pytest.mark.parametrize("count", [2, 5000])
def test_weighted_keys_give_their_plain_sample_unless_they_are_of_format_1(count):
    sampling = Sampling(k=64)
    rows = [(f"k{key}", 1.0 + key % 2, {}) for key in range(count)]
    sketch = merge(sampling, [], entries_of(sampling, rows))
    read = datasketches.compact_theta_sketch.deserialize(to_theta(sketch))
    assert read.serialize() == theta_of(count).serialize()
    assert drops_weights(sketch) and not drops_weights(sketch_of(sampling, range(count)))
    if sketch.exact:
        assert to_theta(sketch.weighted_sample()) == to_theta(sketch)
    else:
        with pytest.raises(VenndError, match="unequal weights"):
            to_theta(sketch.weighted_sample())


@pytest.mark.parametrize("compress", [False, True])
def test_mutated_bytes_are_refused_or_still_a_sketch(compress):
    data, rng, refused = theta_of(500).serialize(compress=compress), random.Random(1), 0
    for _ in range(3000):
        mutant = bytearray(data[: rng.choice([len(data), len(data), rng.randrange(1, len(data))])])
        mutant[rng.randrange(min(len(mutant), rng.choice([24, 1000])))] = rng.randrange(256)
        try:
            hashes, theta = contents(from_theta(bytes(mutant), Sampling()))
        except (FormatError, MismatchError):
            refused += 1
        else:
            assert [*hashes, theta] == sorted({*hashes, theta})
    assert refused > 1000
