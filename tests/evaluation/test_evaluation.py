"""The evaluation's baselines are what they claim to be, and its main findings hold."""

import datasketches
import numpy as np
import pytest

from tests.evaluation import baselines, experiments, plots
from tests.evaluation.experiments import HLL, K_MINS, METHODS, THETA, THETA_WHOLE


def test_the_theta_baseline_starts_from_datasketches_own_sample():
    native = datasketches.update_theta_sketch(6, 1.0, 5)
    for key in range(1000):
        native.update(key)
    native.trim()
    (ours,) = baselines.theta_sketches(experiments.sharing(1, 0, 1000).draw(5)).values()
    assert (list(ours), ours.theta64) == (sorted(native), native.theta64)


def test_hyperloglog_gets_as_many_bytes_as_the_hashes():
    (sketch,) = baselines.hll_sketches(experiments.sharing(1, 0, 50_000), 1024, 1).values()
    assert len(sketch.serialize_compact()) == pytest.approx(8 * 1024, rel=0.02)


def test_flights_have_less_error_than_theta_at_its_best():
    """Too few seeds to tell by how much: `make evaluate` checks the factor."""
    for outcome in experiments.run(experiments.airports(), [64], 60, 60).values():
        assert outcome.rmse("perkey") < outcome.rmse(THETA_WHOLE) < outcome.rmse(THETA)
        assert outcome.worse_beyond_noise(THETA, "perkey")
        for method in METHODS:
            noise = outcome.rmse(method) / np.sqrt(60)
            # HyperLogLog's bias is small, but a difference magnifies it.
            assert abs(np.mean(outcome.errors[method])) < 4 * noise + 0.01 * (method == HLL)


@pytest.mark.parametrize(("index", "growth"), [(0, 5), (1, 5 / 3)])
def test_figure_7(index, growth):
    (outcome,) = experiments.run([experiments.figure_7()[index]], [64], 300).values()
    # Common keys are sampled up to the greatest of five thresholds, which adds a few.
    assert growth <= plots.growth(outcome) < 1.05 * growth
    assert plots.improvement(outcome) == pytest.approx(growth**0.5, rel=0.15)  # 3 standard errors
    assert outcome.rmse(K_MINS) == pytest.approx(1 / 8, rel=0.15)
