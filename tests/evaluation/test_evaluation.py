"""The evaluation's baselines are what they claim to be, and its main findings hold."""

import datasketches
import numpy as np
import pytest

from tests.evaluation import baselines, experiments, plots
from tests.evaluation.experiments import CPC, HLL, K_MINS, METHODS, THETA, THETA_WHOLE
from tests.evaluation.worlds import FORMAT_1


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


def test_register_sketches_get_fewer_bytes_than_vennd_and_answer_every_form():
    outcomes = experiments.run(list(experiments.two_panes(2000).values()), 256, 1, 1)
    for outcome in outcomes.values():
        assert 2000 < outcome.bytes[HLL] < outcome.bytes[CPC] < outcome.bytes["perkey"] < 3200
        assert max(outcome.rmse(HLL), outcome.rmse(CPC)) < 0.25


def test_registers_give_several_times_less_error_than_theta_at_its_best():
    panes = experiments.two_panes(9000)
    outcomes = experiments.run(list(panes.values()), 256, 200, 0, ("perkey", THETA_WHOLE))
    for sign, least in experiments.LEAST_GAINS.items():
        outcome = outcomes[panes[sign]]
        assert outcome.rmse(THETA_WHOLE) > least * outcome.rmse("perkey"), sign
    assert outcomes[panes["-"]].worse_beyond_noise(THETA_WHOLE, "perkey")


def test_flights_have_less_error_than_theta_at_its_best():
    """Too few seeds to tell by how much: `make evaluate` checks the factor."""
    for outcome in experiments.run(experiments.airports(), 64, 60, 60).values():
        assert outcome.rmse("perkey") < outcome.rmse(THETA_WHOLE) < outcome.rmse(THETA)
        assert outcome.worse_beyond_noise(THETA, "perkey")
        for method in METHODS:
            noise = outcome.rmse(method) / np.sqrt(60)
            # The bias of a register sketch is small, but a difference magnifies it.
            assert abs(np.mean(outcome.errors[method])) < 4 * noise + 0.01 * (method in (HLL, CPC))


@pytest.mark.parametrize(("index", "growth"), [(0, 5), (1, 5 / 3)])
def test_figure_7(index, growth):
    methods = (K_MINS, "union", FORMAT_1)
    (outcome,) = experiments.run([experiments.figure_7()[index]], 64, 300, 0, methods).values()
    # Common keys are sampled up to the greatest of five thresholds, which adds a few.
    assert growth <= plots.growth(outcome) < 1.05 * growth
    assert plots.improvement(outcome) == pytest.approx(growth**0.5, rel=0.15)  # 3 standard errors
    assert outcome.rmse(K_MINS) == pytest.approx(1 / 8, rel=0.15)
