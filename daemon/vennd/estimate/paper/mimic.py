"""Unbiased selectivity, by mimicking sampling with replacement (Cohen and Kaplan, section 7).

Once a key of weight w has arrived, let it arrive again at rate w. The arrivals are
then draws with replacement, and a key's share of the draws is unbiased for its share of the
weight (Lemma 7.1). WSR stops after k draws, WSRD at the (k+1)-th distinct key, and WSRC at
the end of the SCS.

Only the number of draws and of distinct keys is simulated. Each key's count is replaced by
its expectation given those two (section 7.2), and the result is averaged over several runs.
With equal weights every key has the same expected count, which is Lemma 7.4.
"""

import math
from collections.abc import Sequence

import numpy as np

from vennd.estimate.adjusted import Sample
from vennd.estimate.answer import Estimates
from vennd.estimate.intervals import Groups
from vennd.estimate.membership.candidates import Flags, Floats, Indices
from vennd.estimate.membership.evaluation import Check
from vennd.estimate.paper.arrival_order import Arrivals

_RUNS = 16
_MOST_REPEATS = 1e15  # NumPy draws no Poisson number far beyond this; shares have long settled
_NODES = 48  # these reach 15 standard deviations, beyond which the integrand is nothing


def selectivity(
    name: str, samples: Sequence[Sample], groups: Groups, ratio: Estimates, check: Check
) -> Estimates:
    """The first sample's share of both. `ratio`, from the same keys, lends its interval."""
    evidence = samples[0].evidence
    most_draws = evidence.basis.k if name == "mimic_wsr" else math.inf
    estimate = ratio.interval.estimate.copy()
    for group, arrivals in Arrivals.of(samples).split(groups):
        if not ratio.exact[group]:
            # The sample is the seed, so that a query repeats its answer.
            seed = int(np.bitwise_xor.reduce(evidence.candidates.hashes[arrivals.rows]))
            estimate[group] = _share(arrivals, most_draws, seed, check)
    return ratio._replace(interval=ratio.interval.around(estimate))


def _share(arrivals: Arrivals, most_draws: float, seed: int, check: Check) -> float:
    check()
    equal = arrivals.weights.min() == arrivals.weights.max()
    if arrivals.first.all() or not arrivals.first.any() or (equal and most_draws == math.inf):
        return float(arrivals.first.mean())
    distinct, draws = _runs(arrivals, most_draws, np.random.default_rng(seed))
    total = 0.0
    for count in np.unique(distinct).tolist():
        check()
        runs = draws[distinct == count]
        total += float(
            expected_shares(arrivals.weights[:count], arrivals.first[:count], runs).sum()
        )
    return min(max(total / _RUNS, 0.0), 1.0)


def _runs(
    arrivals: Arrivals, most_draws: float, random: np.random.Generator
) -> tuple[Indices, Floats]:
    """For each run, the distinct keys and the draws by the time that it stops."""
    size = len(arrivals.weights)
    rates = np.fmin(
        arrivals.weights.cumsum() * np.diff(arrivals.times, append=arrivals.end), _MOST_REPEATS
    )
    if most_draws == math.inf:
        repeats = random.poisson(min(rates.sum(), _MOST_REPEATS), _RUNS)
        return np.full(_RUNS, size), size + repeats.astype(np.float64)
    before_next = (1.0 + random.poisson(rates, (_RUNS, size))).cumsum(axis=1)
    distinct = 1 + (before_next[:, :-1] < most_draws).sum(axis=1)
    return distinct, np.minimum(before_next[:, -1], most_draws)


def expected_shares(weights: Floats, inside: Flags, draws: Floats) -> Floats:
    """For each number of draws that gave just these keys, the expected share of those inside.

    The counts are independent Poisson numbers of means theta w, each at least 1, given their
    sum; any theta will do. The paper's sum over all count vectors is therefore a coefficient of
    a product of generating functions, read here by the trapezoid rule around the unit circle,
    with theta chosen so that the integrand has one smooth peak.
    """
    if weights.min() == weights.max():
        return np.full(len(draws), inside.mean())
    rates = _rates(weights / weights.sum(), max(float(draws.mean()), len(weights) + 0.5))
    points = 2 * int(10 * math.sqrt(rates.sum()) + 20) + 1
    nodes = 0 if rates.sum() > 1e12 else min(_NODES, points // 2)
    angles = np.arange(nodes + 1) * (2j * math.pi / points)
    logs, counts = np.empty((2, nodes + 1), np.complex128)
    for node, angle in enumerate(angles):
        turned = rates * np.exp(angle)
        drawn = -np.expm1(-turned)
        logs[node] = rates.sum() * np.expm1(angle) + np.log(drawn).sum()
        counts[node] = (turned / drawn)[inside].sum()
    terms = np.exp(logs - logs[0] - np.outer(draws, angles))
    terms[:, 0] /= 2  # the other nodes also stand for their conjugates
    shares: Floats = (terms @ counts).real / terms.sum(axis=1).real / draws
    return shares


def _rates(shares: Floats, draws: float) -> Floats:
    """The Poisson means at which this many draws are expected. Each step halves the error."""
    theta = draws
    for _ in range(30):
        rates = theta * shares
        theta -= float((rates / -np.expm1(-rates)).sum()) - draws
    return theta * shares
