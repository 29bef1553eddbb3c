"""The likelihood of a weight, given the keys in order of arrival (Cohen and Kaplan, section 8).

Let y be the weight of a set's keys that were not sampled, and a_i the sampled weight that was
still to come when the i-th key arrived. If the sample ended at t, then up to a constant

    log L = sum log(y + a_i) - t y                                         (Lemma 8.3)

If the key that ended the sample was the set's own, it adds a term with a = 0 (Lemma 8.2).

Where totals are known, they fix the unsampled weight of a second, rival set at room - c y:

    log L = sum log(y + a_i) + sum log(room - c y + b_i) + (c - 1) t y

For the rest of one set, c is 1. For the keys in just one of two sets, against their
intersection, c is 2 (Lemma 8.4, whose printed equation lacks that factor and the term in t).
The function is concave, so its maximum is a root of its slope or an end of its range.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import chdtri

from vennd.estimate.membership.candidates import Floats

_INSIDE = 1e-12  # how far from an end of the range the logarithms are taken, as a share of it


def to_come(weights: Floats) -> Floats:
    """The a_i of keys in order of arrival."""
    return weights[::-1].cumsum()[::-1]


def unsampled_weight(weights: Floats, end: float, ended_by_member: bool) -> float:
    """The most likely y, with no total known."""
    terms = np.append(to_come(weights), 0.0) if ended_by_member else to_come(weights)
    if not len(terms) or end == math.inf:
        return 0.0
    return Likelihood(terms, (len(terms) + 1) / end, rate=end).best()


@dataclass(frozen=True)
class Likelihood:
    """log L, for y from 0 to `most`; `rate` is the factor of -y."""

    own: Floats
    most: float
    rate: float = 0.0
    rival: Floats = field(default_factory=lambda: np.empty(0))
    room: float = 0.0
    c: int = 1

    def best(self) -> float:
        return self._root(self._slope, 0, self.most)

    def interval(self, confidence: float) -> tuple[float, float]:
        """Likelihood-ratio ends, each as if the next key to arrive were on that side."""
        drop = float(chdtri(1, 1 - confidence)) / 2
        low = replace(self, rival=np.append(self.rival, 0.0))
        high = replace(self, own=np.append(self.own, 0.0))
        low_peak, high_peak = low.best(), high.best()
        low_bar, high_bar = low._log(low_peak) - drop, high._log(high_peak) - drop
        return (
            self._root(lambda y: low_bar - low._log(y), 0, low_peak),
            self._root(lambda y: high._log(y) - high_bar, high_peak, self.most),
        )

    def _log(self, y: float) -> float:
        own, rival = self._rates(y)
        return float(np.log(own).sum() + np.log(rival).sum()) - self.rate * y

    def _slope(self, y: float) -> float:
        own, rival = self._rates(y)
        return float((1 / own).sum() - (self.c / rival).sum()) - self.rate

    def _rates(self, y: float) -> tuple[Floats, Floats]:
        least = self.most * _INSIDE
        return max(y, least) + self.own, max(self.room - self.c * y, least) + self.rival

    def _root(self, falling: Callable[[float], float], low: float, high: float) -> float:
        from scipy.optimize import brentq  # slow to import, and most daemons never need it

        if low >= high or falling(low) <= 0:
            return low
        if falling(high) >= 0:
            return high
        return float(brentq(falling, low, high, xtol=self.most * _INSIDE, maxiter=200))
