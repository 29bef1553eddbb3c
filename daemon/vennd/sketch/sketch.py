"""The immutable sketch of one set: two bottom-k samples, their sightings, and registers."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from vennd.sketch.entries import Entries
from vennd.sketch.registers import Registers
from vennd.sketch.registers import decode as decode_registers
from vennd.sketch.sampling import EXACT, Sampling, Threshold
from vennd.sketch.sightings import NOT_KEPT, Sightings
from vennd.sketch.sorting import Indices


@dataclass(frozen=True, slots=True, eq=False)
class Sketch:
    """The keys of a set's two samples, in order of hash, each with its greatest sighting.

    The weighted sample is every key that ranks below `threshold`. The plain sample is every key
    that would rank below `plain` if it weighed 1, so it is the first few entries. Either may have
    more or fewer than `sampling.k` keys: k may have changed, keys may have been erased, and a fixed
    threshold may admit none.

    A sketch of format 1 has no plain sample, and so no sightings, times or registers. Part of an
    `imported` one came from a Theta sketch, so a missing attribute there is unknown, not absent.
    An exact sketch needs no registers, and any other that lacks them can never gain them.
    """

    sampling: Sampling
    entries: Entries
    threshold: Threshold = EXACT
    imported: bool = False
    plain: Threshold | None = None
    sightings: Sightings = NOT_KEPT
    registers: Registers | None = None
    # A core leaves its registers encoded, since many queries never look at them.
    encoded_registers: memoryview | None = None

    def __len__(self) -> int:
        return len(self.entries)

    @property
    def exact(self) -> bool:
        """Whether it holds every key of its set."""
        return self.threshold == EXACT

    @property
    def format(self) -> int:
        return 1 if self.plain is None else 2

    @property
    def attribute_names(self) -> list[str]:
        """Those of all its sightings, since a key's greatest need not have them all."""
        return sorted({*self.entries.attrs, *self.sightings.others.attrs})

    @property
    def rows(self) -> int:
        """How many sightings it holds."""
        return len(self.entries) + len(self.sightings.owners)

    @property
    def nbytes(self) -> int:
        """Roughly the memory held."""
        size = self.entries.nbytes + (0 if self.registers is None else len(self.registers))
        if self.sightings:
            size += self.sightings.others.nbytes + self.sightings.owners.nbytes
        return size

    @property
    def plain_size(self) -> int:
        """How many keys the plain sample has."""
        if self.plain is None:
            return 0
        return count_below(self.sampling, self.plain, self.entries.hashes, 1.0)

    def read_registers(self) -> Registers | None:
        """`registers`, also if this is a core."""
        encoded = self.encoded_registers
        return self.registers if encoded is None else decode_registers(encoded, 0)

    def take(self, keys: Indices, others: Indices) -> "Sketch":
        """The sketch with only these of its entries, and these further sightings of theirs."""
        whole = self.sightings
        capped = np.isin(whole.capped, keys)
        sightings = Sightings(
            whole.kept,
            whole.others.take(others).folded(),
            keys.searchsorted(whole.owners[others]),
            keys.searchsorted(whole.capped[capped]),
            whole.cutoffs[capped],
        )
        return replace(self, entries=self.entries.take(keys).folded(), sightings=sightings)

    def weighted_sample(self) -> "Sketch":
        """The sketch of format 1 that the same events would give."""
        entries = replace(self.entries, times=None)
        if self.plain is not None and not self.exact:
            ranks = self.sampling.rank(entries.hashes, entries.weights)
            inside = is_below(self.threshold, ranks, entries.hashes, entries.weights)
            entries = entries if inside.all() else entries.take(np.flatnonzero(inside)).folded()
        return Sketch(self.sampling, entries, self.threshold, self.imported)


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


def count_below(
    sampling: Sampling, threshold: Threshold, hashes: NDArray[np.uint64], weight: float
) -> int:
    """`is_below` for sorted keys of one weight, where those below are the first so many."""
    if threshold == EXACT:
        return len(hashes)
    if threshold.negated_weight == -weight:
        return int(hashes.searchsorted(np.uint64(threshold.hash)))
    weights = np.broadcast_to(weight, len(hashes))
    return int(is_below(threshold, sampling.rank(hashes, weight), hashes, weights).sum())
