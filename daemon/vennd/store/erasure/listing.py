"""The list of erased keys, and what it leaves of events and sketches."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from vennd.events.batch import Batch
from vennd.grid import EARLIEST, LATEST
from vennd.sketch import Sketch, registers
from vennd.sketch.sorting import Indices, Words

Seconds = NDArray[np.int64]

_ENTRY = np.dtype([("hash", "<u8"), ("until", "<i8")])
_SIEVE_BITS = 20


@dataclass(frozen=True, eq=False)
class Erasures:
    """Distinct hashes in order. Each is erased from the panes that start before its `until`.

    `until` is the end of a pane, in seconds since the epoch, so it divides events as it does panes.
    """

    hashes: Words
    until: Seconds

    @classmethod
    def of(cls, hashes: Words, until: Seconds | int) -> "Erasures":
        """For hashes in any order. One that is repeated takes its latest `until`."""
        until = np.broadcast_to(until, len(hashes)).astype(np.int64)
        order = np.lexsort((-until, hashes))
        distinct, first = np.unique(hashes[order], return_index=True)
        return cls(distinct, until[order[first]])

    @classmethod
    def from_bytes(cls, data: bytes) -> "Erasures":
        """Raises ValueError for bytes that are no such list."""
        entries = np.frombuffer(data, _ENTRY)
        hashes, until = entries["hash"], entries["until"]
        if (hashes >= 2**63).any() or (until <= EARLIEST).any() or (until > LATEST).any():
            raise ValueError("a hash or a time is out of range")
        return cls.of(hashes, until)

    def to_bytes(self) -> bytes:
        entries = np.empty(len(self), _ENTRY)
        entries["hash"], entries["until"] = self.hashes, self.until
        return entries.tobytes()

    def __len__(self) -> int:
        return len(self.hashes)

    @cached_property
    def span(self) -> tuple[int, int]:
        """The least and the greatest `until`."""
        return int(self.until.min(initial=LATEST)), int(self.until.max(initial=EARLIEST))

    def covers(self, second: int) -> bool:
        """Whether any key is erased at this time."""
        return bool(len(self)) and second < self.span[1]

    def plus(self, other: "Erasures") -> "Erasures":
        return self.of(np.append(self.hashes, other.hashes), np.append(self.until, other.until))

    def since(self, period: int) -> "Erasures":
        """Those that cover this period."""
        kept = self.until > period
        return Erasures(self.hashes[kept], self.until[kept])

    def includes(self, other: "Erasures") -> bool:
        return len(self.find(other.hashes, other.until - 1)) == len(other)

    def find(self, hashes: Words, seconds: Seconds | int) -> Indices:
        """The rows whose key is erased at the row's time."""
        if not len(self):
            return np.empty(0, np.intp)
        rows = np.flatnonzero(self._sieve.take(hashes.view(np.int64) & 2**_SIEVE_BITS - 1))
        places = np.minimum(self.hashes.searchsorted(hashes[rows]), len(self) - 1)
        times = seconds if isinstance(seconds, int) else seconds[rows]
        found: Indices = rows[(self.hashes[places] == hashes[rows]) & (times < self.until[places])]
        return found

    def count_in(self, periods: Sequence[int], columns: Sequence[Words]) -> Indices:
        """For each of many panes, how many of its hashes are erased."""
        sizes = np.fromiter(map(len, columns), np.intp, len(columns))
        hashes = np.concatenate([np.empty(0, np.uint64), *columns])
        rows = self.find(hashes, np.array(periods, np.int64).repeat(sizes))
        return np.bincount(sizes.cumsum().searchsorted(rows, "right"), minlength=len(columns))

    def from_events(self, batch: Batch) -> Batch:
        """The events that are not erased."""
        if not (len(self) and len(batch) and self.covers(int(batch.seconds.min()))):
            return batch
        if not len(erased := self.find(batch.entries.hashes, batch.seconds)):
            return batch
        rows = np.delete(np.arange(len(batch)), erased)
        continues = None if batch.continues is None else batch.continues[rows]
        columns = batch.sets[rows], batch.seconds[rows], batch.entries.take(rows)
        return Batch(batch.names, *columns, continues)

    def from_sketch(self, period: int, sketch: Sketch) -> Sketch:
        """The sketch less its erased keys, or the same object if it has none. It may be a core.

        The thresholds stay, so every other key is still sampled with the chance that they give.
        Registers cannot forget a key, and calibrating against them would count the erased keys
        back in. So they go if the sample held any. If it held none, then erased keys are most
        likely under one in k of the pane's, which is far within the registers' own error.
        """
        if not self.covers(period) or not len(erased := self.find(sketch.entries.hashes, period)):
            return sketch
        others = np.flatnonzero(~np.isin(sketch.sightings.owners, erased))
        rest = sketch.take(np.delete(np.arange(len(sketch)), erased), others)
        return replace(rest, registers=None, encoded_registers=None)

    def from_part(self, period: int, sketch: Sketch) -> Sketch | None:
        """As `from_sketch`, but None if that leaves no trace of a pane."""
        rest = self.from_sketch(period, sketch)
        return None if rest is not sketch and rest.exact and not len(rest) else rest

    def from_delta(self, period: int, delta: Sketch) -> Sketch | None:
        """As `from_part`, for a worker's delta.

        Its entries are only the new ones, so they are no evidence of what its registers count.
        The registers therefore go too if an erased key may have set one of them.
        """
        if delta.registers is not None and self.covers(period):
            bits = len(delta.registers).bit_length() - 1
            cells, values = registers.locate(self.since(period).hashes, bits)
            if (delta.registers[cells] == values).any():
                delta = replace(delta, registers=None)
        return self.from_part(period, delta)

    @cached_property
    def _sieve(self) -> NDArray[np.bool_]:
        """By their last bits, the hashes that may be listed. It is quicker than a search."""
        sieve = np.zeros(2**_SIEVE_BITS, np.bool_)
        sieve[self.hashes.view(np.int64) & 2**_SIEVE_BITS - 1] = True
        return sieve


NO_ERASURES = Erasures(np.empty(0, np.uint64), np.empty(0, np.int64))
