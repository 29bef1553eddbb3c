"""An estimate with its interval, and what to tell its reader."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vennd.estimate.intervals import Interval
from vennd.estimate.membership.candidates import Flags, Floats
from vennd.estimate.membership.evidence import Evidence

FEW_KEYS = 30

ONE_SIGHTING = (
    "only one sighting of each key was kept in panes of format 1, and the paper's estimators read "
    "no more in panes of unequal weights, so a key whose attributes varied is judged by that one"
)
UNPROVED = (
    "the sampled sightings settle the answer only if the keys' weights and attributes are the same "
    "where they were not sampled: the interval allows for them not to be"
)
_WEIGHT_RISK = (
    "the answer can be wrong by more than its interval, since a key can be missing from a "
    "sample only because it is lighter there"
)
_WEIGHT_REMEDY = (
    "count, and unweighted ratios, do not depend on weights; total(weight, E) adds them up"
)
_LEFT_OPEN = (
    "some keys had more sightings in a pane than sketch.sightings keeps, and those that were not "
    "kept may change the answer: the interval allows for them; raise that setting for new events"
)


@dataclass(frozen=True, slots=True)
class Answer:
    """A number and its interval; never NaN or infinite.

    `estimate` is None for a ratio or an average of no keys, and an end is None where the
    sample gives no bound. If `exact`, the three are equal and certain. `samples` is the number
    of sampled keys that were counted. If `calibrated`, registers corrected the estimate.
    """

    estimate: float | None
    lower: float | None
    upper: float | None
    exact: bool
    samples: int
    warnings: tuple[str, ...] = ()
    calibrated: bool = False


class Estimates(NamedTuple):
    """The answers of all groups, as columns."""

    interval: Interval
    exact: Flags
    samples: Floats
    support: Floats  # the number of equally likely keys that would give this precision
    uncut: Interval | None = None  # `interval` before certain bounds were applied to it
    left_open: Flags | np.bool_ = np.False_  # sightings that were not kept may change the answer

    def answers(self, warnings: Sequence[str], calibrated: Flags | bool = False) -> list[Answer]:
        shared, nowhere = tuple(warnings), np.zeros(len(self.exact), np.bool_)
        flags = (self.exact, nowhere | self.left_open, nowhere | calibrated)
        columns = [column.tolist() for column in (self.samples, self.support, *flags)]
        answers = []
        for estimate, lower, upper, samples, support, exact, is_open, corrected in zip(
            *map(_finite, self.interval), *columns, strict=True
        ):
            exact = exact and estimate is not None
            own = () if exact else _thin_evidence(int(samples), support) + (_LEFT_OPEN,) * is_open
            corrected = corrected and not exact and samples > 0
            answers.append(
                Answer(estimate, lower, upper, exact, int(samples), shared + own, corrected)
            )
        return answers


def _finite(column: Floats) -> list[float | None]:
    return [x if math.isfinite(x) else None for x in column.tolist()]


def _thin_evidence(samples: int, support: float) -> tuple[str, ...]:
    remedy = "raise k, use shorter panes, or ask about a larger part of the sets"
    if support >= FEW_KEYS:
        return ()
    if samples < FEW_KEYS:
        keys = f"{samples or 'no'} sampled key{'s' * (samples > 1)}"
        return (f"few keys: the answer rests on {keys}, so read its interval; {remedy}",)
    return (
        f"few keys: a few unlikely keys among the {samples} sampled make up much of the answer, "
        "so read its interval; raise k, or give the keys more equal weights",
    )


def weight_warnings(evidence: Evidence) -> list[str]:
    """For a measure of weight; and for a count, if a pane of format 1 makes it rest on weights."""
    disputed, basis = evidence.candidates.disputed, evidence.basis
    if disputed is not None:
        return [disputed_weights(int(np.count_nonzero(disputed)), sampled=basis.floor < math.inf)]
    if basis.unlike_weights and basis.subtracts:
        return [
            "one set's sampled weights are all below another's: if weights differ between "
            f"panes for the same key, {_WEIGHT_RISK}; {_WEIGHT_REMEDY}"
        ]
    return []


def disputed_weights(count: int, *, sampled: bool) -> str:
    effect = f", and {_WEIGHT_RISK}" if sampled else ""
    found = f"weights differ between panes for {_keys(count)}"
    return f"{found}: the largest is used{effect}; {_WEIGHT_REMEDY}"


def attribute_warning(name: str, count: int, *, summed: bool) -> str:
    if summed:
        return (
            f"attribute {name!r} differs between the sightings of {_keys(count)}, and each key "
            f"counts once, with its greatest sighting's value; total({name}, E) adds up them all"
        )
    return f"attribute {name!r} differs between panes for {_keys(count)}, and one value is used"


def _keys(count: int) -> str:
    return f"{count} sampled key{'s' * (count != 1)}"
