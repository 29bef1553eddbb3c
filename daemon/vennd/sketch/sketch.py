"""The immutable bottom-k sketch."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from vennd.sketch.entries import Entries
from vennd.sketch.sampling import EXACT, Sampling, Threshold


@dataclass(frozen=True, slots=True, eq=False)
class Sketch:
    """Every key of a set that ranks below `threshold`, in order of hash.

    It may hold more or fewer than `sampling.k` entries: k may have changed since it was made,
    and a fixed threshold may admit none. Part of an `imported` sketch came from a Theta
    sketch, so a missing attribute there is unknown, not absent.
    """

    sampling: Sampling
    entries: Entries
    threshold: Threshold = EXACT
    imported: bool = False

    def __len__(self) -> int:
        return len(self.entries)

    @property
    def exact(self) -> bool:
        """Whether it holds every key of its set."""
        return self.threshold == EXACT


def is_below(
    threshold: Threshold,
    ranks: NDArray[np.float64],
    hashes: NDArray[np.uint64],
    weights: NDArray[np.float64],
) -> NDArray[np.bool_]:
    """Which keys come before the threshold in sampling order."""
    below = ranks < threshold.rank
    for row in np.flatnonzero(ranks == threshold.rank).tolist():
        below[row] = (int(hashes[row]), -float(weights[row])) < threshold[1:]
    return below
