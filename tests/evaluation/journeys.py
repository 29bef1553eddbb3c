"""Keys that are seen several times with different attributes, and counts that depend on them.

The true counts come from Python's sets over the events, not from a sketch.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tests.evaluation import coverage
from tests.evaluation.worlds import Draw, pareto
from vennd.estimate import Count, Difference, Has, Intersection, Leaf, Test, Union, Where
from vennd.sketch import Attribute, Entries, Sampling, hash_keys, merge, repeated
from vennd.sketch.registers import unite

_SIZE = 3000
_SETS = {"A": np.arange(2000), "B": np.arange(1000, _SIZE)}
_GATES = [1, 2, 3, 4]
_ODDS = [0.4, 0.15, 0.15, 0.15, 0.15]  # of no gate, and then of each


class Events(NamedTuple):
    keys: np.ndarray
    weights: np.ndarray
    gates: np.ndarray  # 0 is none


@dataclass(frozen=True, eq=False)
class Journeys:
    """In each of its sets a key is seen 1 to 3 times, or 20 times if it is `busy`.

    `roaming` is the share of keys that draw a gate anew at each sighting. The others keep one.
    """

    roaming: float = 1.0
    busy: float = 0.0
    weighted: bool = False
    k: int = 128
    cap: int = 8

    @cached_property
    def events(self):
        random, events = np.random.default_rng(2), {}
        usual, roams = random.choice(5, _SIZE, p=_ODDS), random.random(_SIZE) < self.roaming
        for name, keys in _SETS.items():
            is_busy = random.random(len(keys)) < self.busy
            keys = np.repeat(keys, np.where(is_busy, 20, random.integers(1, 4, len(keys))))
            gates = np.where(roams[keys], random.choice(5, len(keys), p=_ODDS), usual[keys])
            weights = pareto(_SIZE)[keys] * random.lognormal(0, 1, len(keys))
            events[name] = Events(keys, weights if self.weighted else np.ones(len(keys)), gates)
        return events

    def draw(self, seed):
        sampling = Sampling(self.k, "priority", seed, "integer", False, sightings=self.cap)
        hashes, draw = hash_keys(np.arange(_SIZE), seed), Draw(self, sampling)
        for name, (keys, weights, gates) in self.events.items():
            # Only the keys that either sample may hold are merged, since the others are slow.
            ranks = np.full(_SIZE, np.inf)
            np.minimum.at(ranks, keys, sampling.rank(hashes[keys], weights))
            wanted, own = np.zeros(_SIZE, np.bool_), _SETS[name]
            for order in (ranks, hashes):
                wanted[own[order[own].argpartition(self.k)[: self.k + 1]]] = True
            weights = weights if self.weighted else repeated(1.0, len(keys))
            times = np.arange(1, len(keys) + 1, dtype=np.uint32)
            rows = Entries(hashes[keys], weights, None, {"gate": Attribute(_GATES, gates)}, times)
            sketch = merge(sampling, [], rows.take(np.flatnonzero(wanted[keys])))
            registers = unite([], [hashes[own]], sampling.register_bits)
            draw[name] = Leaf(replace(sketch, registers=registers), name)
        return draw

    def truth(self, question):
        def seen(name, gates=(0, *_GATES)):
            events = self.events[name]
            return set(events.keys[np.isin(events.gates, gates)].tolist())

        return len(question.members(seen))


class Question(NamedTuple):
    ask: Callable  # as `Draw.answer` takes
    members: Callable  # given `seen`, which lists the keys that a set has at some gates

    def __call__(self, draw):
        return self.ask(draw)


def _at(expression, gate):
    def passes(entries):
        column = entries.attrs["gate"]
        return np.array([False, *(value == gate for value in column.values)])[column.codes]

    return Where(expression, Test(passes, ["gate"], between=lambda low, high: low <= gate <= high))


def _row(expression, gate):
    return lambda estimator: dict(estimator.by(Count(expression), "gate"))[gate]


QUESTIONS = {
    "A where gate = 2": Question(lambda d: Count(_at(d["A"], 2)), lambda seen: seen("A", [2])),
    "(A where gate = 2) & (B where gate = 2)": Question(
        lambda d: Count(Intersection([_at(d["A"], 2), _at(d["B"], 2)])),
        lambda seen: seen("A", [2]) & seen("B", [2]),
    ),
    "A - (B where gate = 2)": Question(
        lambda d: Count(Difference(d["A"], _at(d["B"], 2))),
        lambda seen: seen("A") - seen("B", [2]),
    ),
    "(A | B) where gate is null": Question(
        lambda d: Count(Where(Union(d.values()), Has("gate", negated=True))),
        lambda seen: (seen("A") | seen("B")) - seen("A", _GATES) - seen("B", _GATES),
    ),
    "A | B by gate: 2": Question(
        lambda d: _row(Union(d.values()), 2), lambda seen: seen("A", [2]) | seen("B", [2])
    ),
}

VARIED = Journeys(weighted=True)
CAPPED = Journeys(busy=0.2)
WORLDS = {
    "Gates vary": Journeys(),
    "Weights vary too": VARIED,
    "2% of keys vary": replace(VARIED, roaming=0.02),
    "Past the cap": CAPPED,
}


def measure(world, seeds=1000):
    """A Finding for each question."""
    cases = [(question, "perkey") for question in QUESTIONS]
    findings = coverage.measure(world, cases, seeds, questions=QUESTIONS)
    return {question: found for (question, _), found in findings.items()}
