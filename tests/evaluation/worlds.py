"""Sets of known keys, sketched by the product's own code under any number of seeds."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from vennd.estimate import Estimator, Leaf, WithTotal
from vennd.sketch import Attribute, Entries, Sampling, hash_keys, merge, repeated
from vennd.sketch.registers import unite

# Stands in for an estimator's name: `perkey` on the weighted sample alone, with no registers.
FORMAT_1 = "format 1"


@dataclass(frozen=True, eq=False)
class World:
    """Named sets of the integers from 0, which index `weights` and each of `attrs`.

    A set that is named in `own_weights` takes its keys' weights from there instead.
    """

    sets: dict
    k: int = 64
    ranks: str = "priority"
    weights: np.ndarray | None = None
    attrs: dict = field(default_factory=dict)
    threshold: float | None = None
    registers: bool = True
    own_weights: dict = field(default_factory=dict)

    @cached_property
    def size(self):
        return max(int(keys.max(initial=0)) for keys in self.sets.values()) + 1

    def draw(self, seed):
        """The sketches under one hash seed."""
        sampling = Sampling(
            self.k, self.ranks, seed, "integer", False, self.threshold, registers=self.registers
        )
        hashes = hash_keys(np.arange(self.size), seed)
        weights = repeated(1.0, self.size) if self.weights is None else self.weights[: self.size]
        draw = Draw(self, sampling)
        for name, keys in self.sets.items():
            table = Entries(hashes, self.own_weights.get(name, weights), None, self.attrs)
            draw[name] = Leaf(_sketch(sampling, table, keys), name)
        return draw

    def truth(self, ask):
        """The answer to `ask(draw)` when every key is kept."""
        draw = replace(self, k=2**24, threshold=None).draw(0)
        answer = draw.answer(ask)
        assert answer.exact
        return answer.estimate

    def total(self, name):
        keys = self.sets[name]
        return len(keys) if self.weights is None else self.weights[keys].sum()


def _sketch(sampling, table, keys):
    """Only the first k + 1 keys of either order can be sampled, and sorting the others is slow."""
    if len(keys) <= sampling.k + 1:
        return merge(sampling, [], table.take(keys))
    hashes = table.hashes[keys]
    orders = [hashes]
    if not table.equal_weight:
        orders.append(sampling.rank(hashes, table.weights[keys]))
    firsts = [order.argpartition(sampling.k)[: sampling.k + 1] for order in orders]
    sketch = merge(sampling, [], table.take(keys[np.unique(firsts)]))
    if sketch.registers is None:
        return sketch
    return replace(sketch, registers=unite([], [hashes], sampling.register_bits))


class Draw(dict):
    """A Leaf for each set's name."""

    def __init__(self, world, sampling):
        self.world, self.sampling = world, sampling

    @cached_property
    def in_format_1(self):
        draw = Draw(self.world, self.sampling)
        draw.update({n: Leaf(leaf.sketch.weighted_sample(), n) for n, leaf in self.items()})
        return draw

    def known(self, name):
        """A set with its total."""
        return WithTotal(self[name], self.world.total(name))

    def answer(self, ask, estimator="perkey", confidence=0.95):
        """`ask` gives a measure, or a function that takes an Estimator and gives an Answer."""
        if estimator == FORMAT_1:
            return self.in_format_1.answer(ask, "perkey", confidence)
        asked, estimator = ask(self), Estimator(self.sampling, estimator, confidence)
        return asked(estimator) if callable(asked) else estimator.answer(asked)


def pareto(size, shape=1.2):
    return 1 + np.random.default_rng(1).pareto(shape, size)


def numbers(values):
    return Attribute.of(np.round(values, 3).tolist())


def worse_beyond_noise(errors, rivals):
    """By three standard errors of the difference of squared errors under the same seeds."""
    excess = np.square(errors) - np.square(rivals)
    return excess.mean() > 3 * excess.std() / np.sqrt(len(excess)) + 1e-12


def holds(answer, truth):
    """Whether the interval holds the truth. No end is no bound."""
    slack = 1e-9 * abs(truth)
    lower = -math.inf if answer.lower is None else answer.lower
    upper = math.inf if answer.upper is None else answer.upper
    return lower - slack <= truth <= upper + slack
