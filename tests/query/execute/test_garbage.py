"""A query's samples are freed as it ends. The daemon collects cycles only on a timer."""

import gc
import random

import pytest

from tests.query.execute.sql_oracle import AUTUMN, MovingWorld, World
from vennd.estimate import Expression
from vennd.estimate.membership.candidates import Candidates
from vennd.estimate.membership.table import Table
from vennd.estimate.moving.maxima import MovingMaxima
from vennd.query import answer
from vennd.sketch import Sampling


@pytest.mark.parametrize("kind", [World, MovingWorld])
def test_no_query_leaves_its_samples_in_a_reference_cycle(kind):
    world = kind(random.Random(1), AUTUMN)
    view = world.view(Sampling(k=32, sightings=3))
    queries = [world.questions()[0] for _ in range(20)]
    queries += ["jaccard(a, each(c/*))", "count(each(*) & each(*))", "sample(a, 3)"]
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        for text in queries:
            answer(text, view, now=2 * 10**9)
            gc.collect()
            large = Expression | Candidates | Table | MovingMaxima
            assert not {type(each) for each in gc.garbage if isinstance(each, large)}, text
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
