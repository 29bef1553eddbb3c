"""Questions with known answers, put to every method under many seeds."""

import csv
from collections import defaultdict
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cache, cached_property
from zoneinfo import ZoneInfo

import numpy as np

from tests.evaluation import baselines
from tests.evaluation.worlds import FORMAT_1, World, holds, worse_beyond_noise
from tests.support import flights
from vennd.estimate import AtLeast, Count, Difference, Jaccard, Union
from vennd.sketch import encode

K_MINS, HLL, CPC = "k-mins", "HyperLogLog", "CPC"
THETA, THETA_WHOLE = "Theta, default union", "Theta, dropping nothing"
OWN = ("union", "scs", FORMAT_1, "perkey")
METHODS = (K_MINS, *OWN, THETA, THETA_WHOLE, HLL, CPC)
LEAST_GAINS = {"A": 2.5, "|": 2.5, "&": 2}  # over Theta at its best, on `two_panes(9000)`


@dataclass(frozen=True, eq=False)
class Experiment:
    """`form` is "union" of one operand, "jaccard" or "difference" of two, or "several".

    "several" counts the keys that are in two operands or more.
    """

    title: str
    world: World
    form: str
    operands: tuple  # each a list of names, which are united

    def measure(self, draw):
        operands = [Union(map(draw.get, names)) for names in self.operands]
        if self.form == "jaccard":
            return Jaccard(*operands)
        if self.form == "difference":
            return Count(Difference(*operands))
        return Count(operands[0] if self.form == "union" else AtLeast(2, operands))

    @cached_property
    def regions(self):
        """The size of each region of the operands' Venn diagram, and whether it is asked for."""
        patterns = np.zeros(self.world.size, np.intp)
        for bit, names in enumerate(self.operands):
            for name in names:
                patterns[self.world.sets[name]] |= 1 << bit
        patterns, sizes = np.unique(patterns[patterns > 0], return_counts=True)
        if self.form == "difference":
            return sizes, patterns == 1
        return sizes, np.bitwise_count(patterns) >= (1 if self.form == "union" else 2)

    @property
    def truth(self):
        sizes, wanted = self.regions
        return sizes[wanted].sum() / (sizes.sum() if self.form == "jaccard" else 1)


class Outcome:
    """Of one experiment at one k: each method's relative errors, seed by seed."""

    def __init__(self):
        self.errors, self.samples = defaultdict(list), defaultdict(list)
        self.held, self.bytes = defaultdict(list), {}

    def rmse(self, method):
        return float(np.sqrt(np.mean(np.square(self.errors[method]))))

    def mean_error(self, method):
        return float(np.mean(np.abs(self.errors[method])))

    def worse_beyond_noise(self, method, rival):
        return worse_beyond_noise(self.errors[method], self.errors[rival])


def run(experiments, k, seeds, register_seeds=0, methods=METHODS):
    """An Outcome for each experiment. They share a world, and so its sketches.

    HyperLogLog and CPC are fed a key at a time, which is slow, so they get only `register_seeds`.
    """
    world = replace(experiments[0].world, k=k)
    outcomes = {experiment: Outcome() for experiment in experiments}
    for seed in range(1, seeds + 1):
        draw = world.draw(seed)
        rivals = {THETA: baselines.theta_sketches(draw)}
        if seed <= register_seeds:
            rivals[HLL] = baselines.hll_sketches(world, k, seed)
            rivals[CPC] = baselines.cpc_sketches(world, k, seed)
        sizes = _mean_bytes(draw, rivals) if seed == 1 else {}
        for experiment, outcome in outcomes.items():
            outcome.bytes |= sizes
            _record(outcome, experiment, draw, rivals, methods)
    return outcomes


def _record(outcome, experiment, draw, rivals, methods):
    k, seed, thetas = draw.sampling.k, draw.sampling.seed, rivals[THETA]
    measure = experiment.measure(draw)  # estimators that share it share some of its work
    for method in methods:
        if method in OWN:
            ask = experiment.measure if method == FORMAT_1 else lambda _: measure
            answer = draw.answer(ask, method)
            estimate = answer.estimate
            outcome.samples[method].append(answer.samples)
            outcome.held[method].append(holds(answer, experiment.truth))
        elif method == K_MINS:
            estimate = baselines.k_mins(experiment, k, seed)
        elif method in (THETA, THETA_WHOLE):
            room = k if method == THETA else k * len(thetas)
            estimate = baselines.theta(experiment, thetas, room, seed)
        elif method in rivals:
            estimate = baselines.by_unions(experiment, rivals[method])
        else:
            continue
        outcome.errors[method].append(estimate / experiment.truth - 1)


def _mean_bytes(draw, rivals):
    """Of a set's sketch, in the smallest form that each method can store."""
    thetas = [sketch.serialize(compress=True) for sketch in rivals[THETA].values()]
    stored = {
        "perkey": [encode(leaf.sketch) for leaf in draw.values()],
        FORMAT_1: [encode(leaf.sketch) for leaf in draw.in_format_1.values()],
        THETA: thetas,
        THETA_WHOLE: thetas,
        HLL: [sketch.serialize_compact() for sketch in rivals.get(HLL, {}).values()],
        CPC: [sketch.serialize() for sketch in rivals.get(CPC, {}).values()],
    }
    return {method: np.mean(list(map(len, each))) for method, each in stored.items() if each}


def sharing(count, common, own):
    """Sets that have `common` keys in common and `own` more each."""
    starts = common + own * np.arange(count)
    return World({i: np.r_[:common, start : start + own] for i, start in enumerate(starts)})


def two_panes(both):
    """Counts of two panes of 10,000 keys, by the operator between them."""
    world = sharing(2, both, 10_000 - both)
    forms = {
        "|": ("union", ([0, 1],)),
        "&": ("several", ([0], [1])),
        "-": ("difference", ([0], [1])),
    }
    return {
        "A": Experiment("one pane", world, "union", ([0],)),
        **{
            sign: Experiment(f"`A {sign} B`, {both:,} in both", world, *form)
            for sign, form in forms.items()
        },
    }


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
