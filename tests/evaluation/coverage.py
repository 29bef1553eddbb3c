"""How often intervals hold the truth, and how wide they are, where they are hard to get right."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from tests.evaluation.worlds import World, holds, numbers, pareto
from vennd.estimate import (
    AtLeast,
    Avg,
    Count,
    Difference,
    Hamming,
    Intersection,
    Jaccard,
    Share,
    Sum,
    Union,
    Weight,
    Where,
)
from vennd.sketch import Attribute

LEAST_COVERAGE = 0.935  # of a 95% interval, over 1,000 seeds
MOST_WIDTH = 1.15  # over that of 1.96 true standard deviations each way
MOST_BIAS = 0.05  # in standard deviations, which adds about a thousandth to the error
MOST_COST_OF_WEIGHTS = 1.2  # a count's error, over that with equal weights

_SIZE = 6000
_random = np.random.default_rng(0)
_SETS = {"a": np.arange(4000), "b": np.arange(2500, 5500), "c": np.arange(3200, _SIZE, 3)}
_ATTRS = {
    "even": numbers(_random.integers(0, 100, _SIZE)),
    "signed": numbers(_random.normal(5, 20, _SIZE).round()),
    "skewed": numbers(_random.lognormal(3, 1, _SIZE).round()),
    "flag": numbers(_random.binomial(1, 0.01, _SIZE)),
    "kind": Attribute.of(np.where(_random.random(_SIZE) < 0.01, "rare", "usual").tolist()),
}


def _is_rare(entries):
    return np.array([value == "rare" for value in entries.attrs["kind"].tolist()])


def _rare(of):
    return Where(of, _is_rare, ["kind"])


def _rare_row(measure):
    """The row of `by`, or where there is none, the condition that its warning asks for."""

    def ask(estimator):
        rows = dict(estimator.by(measure, "kind"))
        return rows.get("rare") or estimator.answer(replace(measure, of=_rare(measure.of)))

    return ask


def _any(d):
    return Union(d.values())


def _both(d):
    return Intersection([d["a"], d["b"]])


def _known(d):
    return [d.known("a"), d.known("b")]


QUESTIONS = {
    "count of a union": lambda d: Count(_any(d)),
    "count of an intersection": lambda d: Count(_both(d)),
    "count of a difference": lambda d: Count(Difference(d["a"], d["b"])),
    "count of at least 2 of 3": lambda d: Count(AtLeast(2, d.values())),
    "count of at least 4 of 6": lambda d: Count(AtLeast(4, d.values())),
    "count of a Venn region": lambda d: lambda e: dict(e.overlap(list(d.values())))[0, 1],
    "count of a value that 1% have": lambda d: Count(_rare(_any(d))),
    "count by a value that 1% have": lambda d: _rare_row(Count(_any(d))),
    "weight of a union": lambda d: Weight(_any(d)),
    "weight of an intersection": lambda d: Weight(_both(d)),
    "weight of a difference": lambda d: Weight(Difference(d["a"], d["b"])),
    "weight of a value that 1% have": lambda d: Weight(_rare(_any(d))),
    "weight of a union, totals known": lambda d: Weight(Union(map(d.known, d))),
    "weight of an intersection, totals known": lambda d: Weight(Intersection(_known(d))),
    "jaccard, totals known": lambda d: Jaccard(*_known(d)),
    "jaccard": lambda d: Jaccard(d["a"], d["b"]),
    "share": lambda d: Share(d["b"], d["a"]),
    "hamming": lambda d: Hamming(d["a"], d["b"]),
    "sum": lambda d: Sum("even", _any(d)),
    "sum of signed values": lambda d: Sum("signed", d["a"]),
    "sum of skewed values": lambda d: Sum("skewed", d["a"]),
    "sum of a flag that 1% have": lambda d: Sum("flag", d["a"]),
    "sum by a value that 1% have": lambda d: _rare_row(Sum("skewed", _any(d))),
    "avg": lambda d: Avg("even", _any(d)),
    "avg of signed values": lambda d: Avg("signed", _both(d)),
    "avg of skewed values": lambda d: Avg("skewed", d["a"]),
    "avg of a flag that 1% have": lambda d: Avg("flag", d["a"]),
    "avg of a value that 1% have": lambda d: Avg("skewed", _rare(_any(d))),
}

USUAL_QUESTIONS = [each for each in QUESTIONS if "totals" not in each and "of 6" not in each]

EQUAL = World(_SETS, attrs=_ATTRS)
PARETO = replace(EQUAL, weights=pareto(_SIZE))
EXPONENTIAL = replace(PARETO, ranks="exponential")
POISSON = replace(PARETO, k=4096, threshold=0.005)
UNSKEWED = World({"a": np.arange(_SIZE)})
SKEWED = {
    title: replace(UNSKEWED, weights=weights)
    for title, weights in {
        "lognormal, sigma 2": _random.lognormal(0, 2, _SIZE),
        "lognormal, sigma 3": _random.lognormal(0, 3, _SIZE),
        "Pareto, shape 0.8": pareto(_SIZE, 0.8),
        "Pareto, shape 0.5": pareto(_SIZE, 0.5),
        "a tenth weigh 1,000, the rest 1": np.where(np.arange(_SIZE) % 10, 1.0, 1000.0),
    }.items()
}
NEARLY_DISJOINT = World({"a": np.arange(20_000), "b": np.arange(19_980, 39_980)}, k=256)
TINY_AND_HUGE = World({"a": np.arange(50), "b": np.arange(10, 20_010)})
NEARLY_EXACT = World({"a": np.arange(68), "b": np.arange(40, 110)})
JUST_FULL = World({"a": np.arange(300), "b": np.arange(100, 420)}, k=256)
NEARLY_EQUAL = World({"a": np.arange(10_000), "b": np.arange(200, 10_200)}, k=256)
SIX = World({name: _random.choice(5000, 3000, False) for name in "abcdef"}, k=128)
_PAIR = World({name: _SETS[name] for name in "ab"}, k=256, weights=pareto(_SIZE))
UNLIKE = {
    title: replace(_PAIR, own_weights={"b": weights})
    for title, weights in {
        "5% of noise": _PAIR.weights * _random.lognormal(0, 0.05, _SIZE),
        "Unrelated weights": _random.permutation(_PAIR.weights),
    }.items()
}
WIDE = replace(EQUAL, k=300)  # every question in WIDTH_QUESTIONS samples 100 keys or more
WIDTH_QUESTIONS = [
    *("count of a union", "count of an intersection", "count of a difference"),
    *("count of at least 2 of 3", "jaccard", "share", "hamming"),
    *("sum", "sum of signed values", "avg", "avg of signed values"),
]


class Finding(NamedTuple):
    coverage: float
    width: float  # mean, over that of a normal interval on the true standard deviation
    samples: float  # mean
    errors: np.ndarray  # relative, seed by seed
    warned: float  # the share of answers with a warning other than that of few keys

    @property
    def error(self):
        """Root mean square."""
        return float(np.sqrt(np.nanmean(self.errors**2)))

    @property
    def bias(self):
        return float(np.nanmean(self.errors))

    @property
    def is_biased(self):
        """By more than MOST_BIAS, and three standard errors of the mean besides."""
        return abs(self.bias) > np.nanstd(self.errors) * (MOST_BIAS + 3 / len(self.errors) ** 0.5)


def measure(world, cases, seeds=1000, confidence=0.95, questions=QUESTIONS):
    """A Finding for each (question, estimator)."""
    answers = {case: [] for case in cases}
    for seed in range(seeds):
        draw = world.draw(seed)
        for question, estimator in cases:
            answers[question, estimator].append(
                draw.answer(questions[question], estimator, confidence)
            )
    return {
        case: _finding(found, world.truth(questions[case[0]]), confidence)
        for case, found in answers.items()
    }


def _finding(answers, truth, confidence):
    estimates, lowers, uppers = np.array([(a.estimate, a.lower, a.upper) for a in answers], float).T
    normal = 2 * ndtri((1 + confidence) / 2) * np.nanstd(estimates)
    warned = [any(not text.startswith("few keys") for text in a.warnings) for a in answers]
    return Finding(
        float(np.mean([holds(answer, truth) for answer in answers])),
        float(np.nanmean(uppers - lowers) / normal) if normal else np.nan,
        float(np.mean([answer.samples for answer in answers])),
        estimates / truth - 1,
        float(np.mean(warned)),
    )
