"""Two large unions are intersected without a table of all their keys."""

from dataclasses import astuple

import pytest

from tests.support.reference import entries_of
from vennd.estimate import AtLeast, Count, Estimator, Intersection, Leaf, Union
from vennd.estimate.calibration import regression
from vennd.sketch import Sampling, merge


@pytest.mark.parametrize("weights", [1, 5])
@pytest.mark.parametrize("offset", [1000, 10**6], ids=["overlapping", "disjoint"])
def test_the_count_is_that_of_the_general_path(offset, weights, monkeypatch):
    monkeypatch.setattr(regression, "_AMPLE_KEYS", 0)
    sampling = Sampling(k=16)

    def union(first):
        days = [range(first + 90 * day, first + 90 * day + 9 * day + 1) for day in range(30)]
        sightings = ([(key, 1.0 + key % weights, {}) for key in keys] for keys in days)
        return Union(Leaf(merge(sampling, [], entries_of(sampling, each))) for each in sightings)

    unions, estimator = [union(0), union(offset)], Estimator(sampling)
    both = Intersection(unions)
    found = estimator.answer(Count(both))
    assert not both._evidence
    wanted = astuple(estimator.answer(Count(AtLeast(2, unions))))
    assert astuple(found) == (*map(pytest.approx, wanted[:3]), *wanted[3:])
