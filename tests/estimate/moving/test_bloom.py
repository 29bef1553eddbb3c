import numpy as np
import pytest

from vennd.estimate.moving.bloom import BloomFilter


@pytest.mark.parametrize("keys", [1, 100, 50_000])
@pytest.mark.parametrize("below", [2**63, 2**40])
def test_every_added_key_passes_and_few_others_do(keys, below):
    draw = np.random.default_rng(keys)
    bloom = BloomFilter(keys)
    added = draw.integers(below, size=bloom.capacity, dtype=np.uint64)
    bloom.add(added)
    assert bloom.capacity >= keys
    assert bloom.passing(added).tolist() == list(range(len(added)))
    assert len(bloom.passing(draw.integers(below, size=10_000, dtype=np.uint64))) < 300
