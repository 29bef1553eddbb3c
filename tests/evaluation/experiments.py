"""Questions with known answers, put to every method under many seeds."""

import csv
from collections import defaultdict
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cache, cached_property
from zoneinfo import ZoneInfo

import numpy as np

from tests.evaluation import baselines
from tests.evaluation.worlds import World
from tests.support import flights
from vennd.estimate import AtLeast, Count, Jaccard, Union

K_MINS, HLL = "k-mins", "HyperLogLog"
THETA, THETA_WHOLE = "Theta, default union", "Theta, dropping nothing"
OWN = ("union", "scs", "perkey")
METHODS = (K_MINS, *OWN, THETA, THETA_WHOLE, HLL)


@dataclass(frozen=True, eq=False)
class Experiment:
    """`form` is "union" of one operand, "jaccard" of two, or "several": in two or more."""

    title: str
    world: World
    form: str
    operands: tuple  # each a list of names, which are united

    def measure(self, draw):
        operands = [Union(map(draw.get, names)) for names in self.operands]
        if self.form == "jaccard":
            return Jaccard(*operands)
        return Count(operands[0] if self.form == "union" else AtLeast(2, operands))

    @cached_property
    def regions(self):
        """The size of each region of the operands' Venn diagram, and whether it is asked for."""
        patterns = np.zeros(self.world.size, np.intp)
        for bit, names in enumerate(self.operands):
            for name in names:
                patterns[self.world.sets[name]] |= 1 << bit
        patterns, sizes = np.unique(patterns[patterns > 0], return_counts=True)
        return sizes, np.bitwise_count(patterns) >= (1 if self.form == "union" else 2)

    @property
    def truth(self):
        sizes, wanted = self.regions
        return sizes[wanted].sum() / (sizes.sum() if self.form == "jaccard" else 1)


class Outcome:
    """Of one experiment at one k: each method's relative errors, seed by seed."""

    def __init__(self):
        self.errors, self.samples = defaultdict(list), defaultdict(list)

    def rmse(self, method):
        return float(np.sqrt(np.mean(np.square(self.errors[method]))))

    def mean_error(self, method):
        return float(np.mean(np.abs(self.errors[method])))

    def worse_beyond_noise(self, method, rival):
        """By three standard errors of the difference of squared errors under the same seeds."""
        excess = np.square(self.errors[method]) - np.square(self.errors[rival])
        return excess.mean() > 3 * excess.std() / np.sqrt(len(excess)) + 1e-12


def run(experiments, ks, seeds, hll_seeds=0):
    """An Outcome for each (experiment, k). The experiments share a world, and so its sketches."""
    world = replace(experiments[0].world, k=max(ks))
    outcomes = {(experiment, k): Outcome() for experiment in experiments for k in ks}
    for seed in range(1, seeds + 1):
        largest = world.draw(seed)
        for k in ks:
            draw = largest.trimmed(k)
            thetas = baselines.theta_sketches(draw)
            hlls = baselines.hll_sketches(world, k, seed) if seed <= hll_seeds else None
            for experiment in experiments:
                _record(outcomes[experiment, k], experiment, draw, thetas, hlls)
    return outcomes


def _record(outcome, experiment, draw, thetas, hlls):
    k, seed, measure = draw.sampling.k, draw.sampling.seed, experiment.measure(draw)
    estimates = {
        K_MINS: baselines.k_mins(experiment, k, seed),
        THETA: baselines.theta(experiment, thetas, k, seed),
        THETA_WHOLE: baselines.theta(experiment, thetas, k * len(thetas), seed),
    }
    if hlls:
        estimates[HLL] = baselines.hll(experiment, hlls)
    for name in OWN:
        answer = draw.answer(lambda _: measure, name)
        estimates[name] = answer.estimate
        outcome.samples[name].append(answer.samples)
    for method, estimate in estimates.items():
        outcome.errors[method].append(estimate / experiment.truth - 1)


def sharing(count, common, own):
    """Sets that have `common` keys in common and `own` more each."""
    starts = common + own * np.arange(count)
    return World({i: np.r_[:common, start : start + own] for i, start in enumerate(starts)})


def figure_4():
    return [
        Experiment(f"{both:,} keys in both", sharing(2, both, 10_000 - both), "jaccard", ([0], [1]))
        for both in (200, 2000, 9000)
    ]


def figure_6():
    world = sharing(5, 1000, 4000)
    return [Experiment(f"{n} sets", world, "union", (range(n),)) for n in (2, 3, 4, 5)]


def figure_7():
    return [
        Experiment("5 disjoint sets", sharing(5, 0, 9906), "union", (range(5),)),
        Experiment("5 sets, 5/6 in common", sharing(5, 24_765, 4953), "union", (range(5),)),
    ]


def airports():
    world = _july()
    ewr, jfk, lga = ([n for n in world.sets if n[0] == code] for code in ("EWR", "JFK", "LGA"))
    return [
        Experiment("flights: any airport", world, "union", (ewr + jfk + lga,)),
        Experiment("flights: JFK & LGA", world, "several", (jfk, lga)),
        Experiment("flights: 2 of 3 airports", world, "several", (ewr, jfk, lga)),
    ]


def uneven_sets():
    random = np.random.default_rng(0)
    world = World({i: random.choice(400_000, 60_000 // (i % 20 + 1), False) for i in range(40)})
    return [
        Experiment("20 uneven sets, united", world, "union", (range(20),)),
        Experiment("two such unions, intersected", world, "several", (range(20), range(20, 40))),
    ]


@cache
def _july():
    """A set for each airport and day of July 2013, of the planes that have a seat count."""
    with flights.PLANES.open() as file:
        planes = {row["tailnum"]: number for number, row in enumerate(csv.DictReader(file))}
    panes = defaultdict(set)
    for origin, tail, hour in flights.sightings():
        if tail in planes and "2013-07" <= hour < "2013-08-02":
            day = datetime.fromisoformat(hour).astimezone(ZoneInfo("America/New_York"))
            if day.month == 7:
                panes[origin, day.day].add(planes[tail])
    return World({pane: np.array(sorted(keys)) for pane, keys in sorted(panes.items())})
