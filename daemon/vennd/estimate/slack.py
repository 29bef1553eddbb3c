"""Widening answers for the terms that unseen sightings leave in doubt."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from vennd.estimate.adjusted import Bounds
from vennd.estimate.answer import Estimates
from vennd.estimate.intervals import Interval
from vennd.estimate.membership.candidates import Floats, Indices
from vennd.estimate.membership.terms import Doubts

_ROUNDING = 1e-9  # of amounts that were added and then taken away again


class Slack(NamedTuple):
    """For each group, what the doubts among the sampled keys add up to, and among all keys."""

    seen: Floats
    mean: Floats
    margin: Floats  # the half-width of the mean's interval

    @classmethod
    def of(cls, doubts: Doubts, group_of: Indices, size: int, confidence: float) -> "Slack":
        """`group_of` gives the group of each code that the doubts name."""

        def sums(amounts: Floats) -> Floats:
            endless = np.isinf(amounts)
            totals = []
            for part in (
                np.where(endless, 0, amounts),
                np.where(endless, 0, abs(amounts)),
                endless,
            ):
                steps = np.bincount(doubts.first, part, len(group_of) + 2)
                steps -= np.bincount(doubts.last + 1, part, len(group_of) + 2)
                totals.append(np.bincount(group_of, steps.cumsum()[: len(group_of)], size))
            net, gross, unbounded = totals
            touched = np.bincount(doubts.first, amounts != 0, len(group_of) + 2)
            touched -= np.bincount(doubts.last + 1, amounts != 0, len(group_of) + 2)
            real = np.bincount(group_of, touched.cumsum()[: len(group_of)], size) > 0
            return np.where(
                unbounded > 0, np.inf, np.where(real & (net > _ROUNDING * gross), net, 0)
            )

        noticed = np.isfinite(doubts.chances)
        adjusted = np.where(noticed, doubts.amounts / doubts.chances, 0)
        variance = sums(np.where(noticed, adjusted * abs(adjusted) * (1 - doubts.chances), 0))
        margin = float(ndtri((1 + confidence) / 2)) * np.sqrt(variance)
        return cls(sums(doubts.amounts), sums(adjusted), margin)

    def scaled(self, factor: Floats | float) -> "Slack":
        return Slack(*(np.where((part > 0) & (factor != 0), part * factor, 0) for part in self))


def widened(result: Estimates, up: Slack, down: Slack | None = None) -> Estimates:
    estimate, lower, upper = result.interval
    upper = np.where(up.mean > 0, estimate + up.mean + np.hypot(upper - estimate, up.margin), upper)
    is_open, exact = up.mean > 0, result.exact & (up.seen == 0)
    if down is not None:
        least = estimate - down.mean - np.hypot(estimate - lower, down.margin)
        lower, is_open = np.where(down.mean > 0, least, lower), is_open | (down.mean > 0)
    return result._replace(
        interval=Interval(estimate, lower, upper), exact=exact, left_open=is_open
    )


def loosened(bounds: Bounds, up: Slack, down: Slack | None = None) -> Bounds:
    least = bounds.least if down is None else bounds.least - down.seen
    most = bounds.most + up.seen
    return Bounds(least, most, bounds.known & (least == bounds.least) & (up.seen == 0))
