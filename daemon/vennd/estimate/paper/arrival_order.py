"""A sample read as draws without replacement, as the likelihood and mimicking need it.

Under exponential ranks, keys arrive in order of rank, and the wait for the next one has a rate
equal to the weight still to come (Lemma 8.1 of Cohen and Kaplan). With equal weights, priority
ranks give the same order, so they are converted to the exponential ranks of the same hashes.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from vennd.estimate.adjusted import Sample
from vennd.estimate.intervals import Groups
from vennd.estimate.membership.candidates import Flags, Floats, Indices


class Arrivals(NamedTuple):
    """Keys in order of arrival, until `end`. `first` marks those of the first sample."""

    rows: Indices
    times: Floats
    weights: Floats
    first: Flags
    end: float

    @classmethod
    def of(cls, samples: Sequence[Sample]) -> "Arrivals":
        """The keys of disjoint samples that have the same candidates and the same cut."""
        sampling, candidates = samples[0].sampling, samples[0].evidence.candidates
        rows = np.concatenate([sample.rows for sample in samples])
        order = candidates.ranks(sampling)[rows].argsort(kind="stable")
        rows = rows[order]
        times = np.append(candidates.ranks(sampling)[rows], samples[0].floor)
        if sampling.ranks == "priority":
            weight = samples[0].lightest
            times = -np.log1p(-sampling.chance(weight, times)) / weight
        first = order < len(samples[0].rows)
        return cls(rows, times[:-1], candidates.weights[rows], first, float(times[-1]))

    def split(self, groups: Groups) -> Iterator[tuple[int, "Arrivals"]]:
        """The arrivals within each group that has a key."""
        codes = groups.take(self.rows).each(len(self.rows))
        order = codes.argsort(kind="stable")
        edges = codes[order].searchsorted(np.arange(groups.size + 1)).tolist()
        for group, (start, stop) in enumerate(pairwise(edges)):
            if len(at := order[start:stop]):
                columns = self.rows[at], self.times[at], self.weights[at], self.first[at]
                yield group, Arrivals(*columns, self.end)
