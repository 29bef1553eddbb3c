"""Sizes from registers, and the covariances claimed for them, against simulation."""

import numpy as np
import pytest

from vennd.estimate.calibration import hyperloglog
from vennd.sketch.registers import unite

BITS, RUNS = 8, 1500


@pytest.mark.parametrize(
    ("only_a", "both", "only_b"),
    [(20, 30, 20), (200, 200, 400), (3000, 2000, 3000), (100, 5000, 100), (0, 60, 6000)],
    ids=["mostly zeros", "some zeros", "no zeros", "nearly equal", "small within large"],
)
def test_covariances_are_those_of_simulated_registers(only_a, both, only_b):
    random, total = np.random.default_rng(both), only_a + both + only_b
    sizes = np.empty((RUNS, 3))
    for run in range(RUNS):
        hashes = random.integers(0, 2**63, total, np.uint64)
        a, b = (unite([], [part], BITS) for part in (hashes[: only_a + both], hashes[only_a:]))
        sizes[run] = [hyperloglog.size(each) for each in (a, b, np.maximum(a, b))]
    in_a, in_b = only_a + both, both + only_b
    overlaps = np.array([[in_a, both, in_a], [both, in_b, in_b], [in_a, in_b, total]], float)
    claimed, found = hyperloglog.covariance(overlaps, 2**BITS), np.cov(sizes.T)

    # The sizes of A, B, A | B, A & B and B - A. The last two magnify any error in a covariance.
    for mix in np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, -1], [-1, 0, 1]]):
        assert mix @ claimed @ mix == pytest.approx(mix @ found @ mix, rel=0.15), mix
    truth = np.diag(overlaps)
    unbiased = sizes.mean(axis=0) / (1 + np.diag(claimed) / truth**2)
    assert (abs(unbiased - truth) < 4 * np.sqrt(np.diag(found) / RUNS)).all()


def test_for_large_unions_the_covariance_follows_their_jaccard():
    relative = hyperloglog.covariance(np.array([[3e8, 2e8], [2e8, 3e8]]), 2048) / 9e16
    assert relative[0, 0] == pytest.approx(1.08 / 2048, rel=0.01)
    assert relative[0, 1] == pytest.approx(1.08 / 2048 * 0.5, rel=0.1)


def test_empty_registers_have_no_keys():
    assert hyperloglog.size(np.zeros(16, np.uint8)) == 0
