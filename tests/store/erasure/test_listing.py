"""After an erasure, the other keys' estimates are unbiased and their intervals hold. Seeded."""

from dataclasses import replace

import numpy as np
import pytest

from tests.query.memory import MemoryView
from vennd import query
from vennd.sketch import Entries, Sampling, hash_keys, merge
from vennd.store import Erasures

K = 128
# The keys of each set. The last of them come after the erasure.
SETS = {"a": np.arange(3000), "b": np.arange(1500, 4000)}
LATE = 200
TRUTHS = {
    "count(a)": lambda a, b: len(a),
    "count(a | b)": lambda a, b: len(a | b),
    "count(a & b)": lambda a, b: len(a & b),
    "count(a - b)": lambda a, b: len(a - b),
    "jaccard(a, b)": lambda a, b: weight(a & b) / weight(a | b),
    "weight(a | b)": lambda a, b: weight(a | b),
    "weight(a & b)": lambda a, b: weight(a & b),
}
PAPER = [
    *(f"weight(a & b) using {name}" for name in ("union", "scs", "ml")),
    *(f"weight(a | b) using {name}" for name in ("lcs", "ml")),
    "jaccard(a, b) using mimic",
]


def weights(keys):
    return 1.0 + keys % 7


def weight(keys):
    return weights(np.array([*keys])).sum()


def erased_view(seed, erased, *, keep_registers=False):
    sampling = Sampling(K, "exponential", seed, "integer")
    view, erasures = MemoryView(sampling), Erasures.of(hash_keys(erased, seed), 1)

    def events(keys):
        return Entries(hash_keys(keys, seed), weights(keys), None, {})

    for name, keys in SETS.items():
        whole = merge(sampling, [], events(keys[:-LATE]))
        rest = erasures.from_sketch(0, whole)
        if keep_registers:
            rest = replace(rest, registers=whole.registers)
        view.sets[name][0] = merge(sampling, [rest], events(np.setdiff1d(keys[-LATE:], erased)))
    return view


def trial(queries, every, runs, **options):
    """For each query: its bias in standard errors of the mean, coverage, and share calibrated."""
    erased = np.arange(0, 4000, every)
    left = [set(keys.tolist()) - set(erased.tolist()) for keys in SETS.values()]
    views = [erased_view(seed, erased, **options) for seed in range(runs)]
    for q in queries:
        truth = TRUTHS[q.partition(" using")[0]](*left)
        answers = [query.answer(q, view, now=0) for view in views]
        errors = np.array([answer["estimate"] for answer in answers]) - truth
        covered = np.mean([answer["lower"] <= truth <= answer["upper"] for answer in answers])
        calibrated = np.mean([answer.get("calibrated", False) for answer in answers])
        yield q, errors.mean() / errors.std() * runs**0.5, covered, calibrated


# One key in about k is where the most bias can slip through.
@pytest.mark.parametrize(
    ("every", "runs"),
    [(2, 30), *(pytest.param(every, 400, marks=pytest.mark.soak) for every in (2, 2 * K))],
)
def test_estimates_stay_unbiased(every, runs):
    for q, bias, covered, _ in trial([*TRUTHS, *PAPER], every, runs):
        assert abs(bias) < 3.5 and covered > 0.95 - 3 * (0.05 / runs) ** 0.5, q


def test_registers_would_count_the_erased_keys_back_in():
    [(_, bias, covered, _)] = trial(["count(a)"], 2, 20, keep_registers=True)
    assert bias > 10 and covered < 0.5


def test_a_pane_whose_sample_had_no_erased_key_is_still_calibrated():
    [(_, _, _, calibrated)] = trial(["count(a)"], 4000, 20)
    assert calibrated > 0.7
