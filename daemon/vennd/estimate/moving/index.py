"""A number for each of a growing set of keys, found by hash.

The keys are kept in a few sorted runs, each much longer than the next. New keys start a
run, so that adding them does not copy all the others. Searching every run for a key that is in
none is slow, so a Bloom filter turns most such keys away.
"""

from typing import NamedTuple

import numpy as np

from vennd.estimate.membership.candidates import Flags, Hashes, Indices
from vennd.estimate.moving.bloom import BloomFilter

_GROWTH = 1.5  # a run is merged into the one before unless that is this many times as long


class Numbered(NamedTuple):
    """Keys in order of hash, and their numbers."""

    hashes: Hashes
    numbers: Indices

    def take(self, rows: Indices) -> "Numbered":
        return Numbered(self.hashes.take(rows), self.numbers.take(rows))


class KeyIndex:
    """Keys are numbered from 1 as they are added. The number 0 stands for any other key."""

    def __init__(self) -> None:
        self.size = 0
        self._runs: list[Numbered] = []
        self._filter = BloomFilter(0)
        self._last_search: tuple[Hashes, Indices] | None = None  # until the keys change

    def find(self, hashes: Hashes) -> Indices:
        """The number of each key.

        The last search is remembered, since a pane is often looked up just before it is added.
        """
        if self._last_search and np.array_equal(self._last_search[0], hashes):
            return self._last_search[1]
        numbers = np.zeros(len(hashes), np.intp)
        self._last_search = hashes, numbers
        sought = self._filter.passing(hashes)
        hashes = hashes.take(sought)
        for run in self._runs:
            rows = run.hashes.searchsorted(hashes)
            held = run.hashes.take(rows, mode="clip") == hashes
            if len(found := held.nonzero()[0]):
                numbers[sought.take(found)] = run.numbers.take(rows.take(found))
                rest = (~held).nonzero()[0]
                sought, hashes = sought.take(rest), hashes.take(rest)
        return numbers

    def add(self, hashes: Hashes) -> Indices:
        """The number of each of some distinct keys in order, of which any may be new."""
        numbers = self.find(hashes)
        if not len(new := (numbers == 0).nonzero()[0]):
            return numbers
        run = Numbered(hashes.take(new), np.arange(self.size + 1, self.size + 1 + len(new)))
        numbers[new], self._last_search = run.numbers, None
        self.size += len(new)
        self._runs.append(run)
        if self.size > self._filter.capacity:
            self._renew_filter()
        else:
            self._filter.add(run.hashes)
        while len(self._runs) > 1 and self._is_crowded():
            self._runs[-2:] = [_merged(self._runs[-2:])]
        return numbers

    def all(self) -> Numbered:
        if len(self._runs) > 1:
            self._runs = [_merged(self._runs)]
        return self._runs[0] if self._runs else Numbered(np.empty(0, np.uint64), np.empty(0, int))

    def beyond(self, end: int) -> Indices:
        """The numbers of the keys whose hashes are this or greater, in no order."""
        parts = [run.numbers[run.hashes.searchsorted(np.uint64(end)) :] for run in self._runs]
        return np.concatenate([np.empty(0, np.intp), *parts])

    def keep(self, kept: Flags) -> Indices:
        """Drops the keys whose numbers are not flagged. Returns each kept number's new one."""
        renumbered: Indices = kept.cumsum()
        runs = [run.take(kept.take(run.numbers).nonzero()[0]) for run in self._runs]
        self._runs, self.size, self._last_search = [], int(renumbered[-1]), None
        if self.size:
            hashes, numbers = _merged(runs)
            self._runs = [Numbered(hashes, renumbered.take(numbers))]
        self._renew_filter()
        return renumbered

    def _renew_filter(self) -> None:
        self._filter = BloomFilter(2 * self.size)
        for run in self._runs:
            self._filter.add(run.hashes)

    def _is_crowded(self) -> bool:
        return len(self._runs[-2].hashes) < _GROWTH * len(self._runs[-1].hashes)


def _merged(runs: list[Numbered]) -> Numbered:
    """One run with the keys of several, which have none in common."""
    whole = Numbered(*map(np.concatenate, zip(*runs, strict=True)))
    return whole.take(whole.hashes.argsort(kind="stable"))  # which merges sorted runs
