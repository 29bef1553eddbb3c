"""Memory follows the entries read, never panes times keys."""

import tracemalloc
from functools import cache

import numpy as np
import pytest

from tests.evaluation.worlds import World, holds
from vennd.estimate import AtLeast, Count, Difference, Estimator, Leaf, Union

PANES, K = 2000, 32


@cache
def draw():
    """Each pane shares two thirds of its keys with the next. A full matrix would take 400 MB."""
    return World({i: np.arange(40 * i, 40 * i + 120) for i in range(PANES)}, k=K).draw(0)


def panes():
    return [Leaf(leaf.sketch) for leaf in draw().values()]


@pytest.mark.parametrize(
    ("build", "truth"),
    [
        (Union, 40 * PANES + 80),
        (lambda items: AtLeast(3, items), 40 * PANES - 80),
        (lambda items: Union(map(Difference, items, items[1:])), 40 * PANES - 40),
    ],
    ids=["union", "atleast", "differences"],
)
def test_memory_is_a_few_words_an_entry(build, truth):
    estimator, expression = Estimator(draw().sampling, confidence=0.999), build(panes())
    tracemalloc.start()
    try:
        answer = estimator.answer(Count(expression))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert holds(answer, truth)
    assert peak < 256 * PANES * K


def test_a_cancelled_evaluation_leaves_nothing_half_done():
    def count(expression, checks):
        return Estimator(draw().sampling, check=checks.__next__).answer(Count(expression))

    expression, endless = AtLeast(2, panes()[:9]), iter(int, 1)
    for allowed in range(5):
        with pytest.raises(StopIteration):
            count(expression, iter(range(allowed)))
    assert count(expression, endless) == count(AtLeast(2, panes()[:9]), endless)
