"""What some accepted events came to: their sets, their dates, and the parts that they had.

A wrong field mapping often rejects nothing, and shows only here. The daemon makes a summary of each
message for `vennd ingest`, which merges them. `cli/render/summary.py` puts one into words.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import msgspec
import numpy as np

from vennd.events.batch import Batch, Decoded

SHOWN_EVENTS = 5

# Receipts are pipelined, and must stay small, so the summary of a message lists only some sets.
_NAME_BYTES = 4096
_MOST_NAMES = 100_000  # in a merged summary


class Event(msgspec.Struct):
    """An event as it was understood. `time` is in seconds, and `timed` is false for a bare date."""

    sets: list[str]
    key: str | int | None
    time: float
    timed: bool
    weight: float
    attrs: dict[str, Any]


class Summary(msgspec.Struct):
    """`sets` has all the names if `all_sets` is true. Otherwise `set_count` is a lower bound.

    `first` and `last` are seconds since the epoch. `untimed` counts the events that got the time of
    their arrival, and `weighted` says whether any weight was other than 1.
    """

    accepted: int = 0
    sets: set[str] = set()
    set_count: int = 0
    all_sets: bool = True
    first: int | None = None
    last: int | None = None
    untimed: int = 0
    weighted: bool = False
    attrs: set[str] = set()
    events: list[Event] = []

    def add(
        self,
        decoded: Decoded,
        now: float,
        *,
        events: bool = False,
        admitted: Callable[[str], bool] | None = None,
    ) -> None:
        """Adds what was decoded at `now`. With `events`, the first few are kept.

        If the store refused some sets, `admitted` says whether it holds one.
        """
        batch = decoded.batch
        if not decoded.accepted or not len(batch):
            return
        part = Summary(decoded.accepted, first=int(batch.seconds.min()))
        part.last = int(batch.seconds.max())
        part._list_sets(batch, admitted)
        if part.last >= math.floor(now):
            arrived = (batch.seconds == math.floor(now)) & ~batch.continuations()
            if batch.entries.times is not None:
                arrived &= batch.entries.times == 0
            part.untimed = min(int(np.count_nonzero(arrived)), decoded.accepted)
        part.weighted = bool((batch.entries.weights != 1).any())
        part.attrs = {name for name, column in batch.entries.attrs.items() if column.codes.any()}
        if events and len(self.events) < SHOWN_EVENTS:
            part.events = _first_events(batch)
        self.merge(part)

    def merge(self, other: "Summary") -> None:
        self.accepted += other.accepted
        if len(self.sets) < _MOST_NAMES:
            self.sets |= other.sets
        self.all_sets &= other.all_sets and other.sets <= self.sets
        self.set_count = max(self.set_count, other.set_count, len(self.sets))
        ends = [end for end in (self.first, self.last, other.first, other.last) if end is not None]
        self.first, self.last = min(ends, default=None), max(ends, default=None)
        self.untimed += other.untimed
        self.weighted |= other.weighted
        self.attrs |= other.attrs
        self.events = [*self.events, *other.events][:SHOWN_EVENTS]

    def to_builtins(self) -> dict[str, Any]:
        """The summary as JSON or msgpack values, which `msgspec.convert` reads back."""
        found: dict[str, Any] = msgspec.to_builtins(self, order="deterministic")
        return found

    def _list_sets(self, batch: Batch, admitted: Callable[[str], bool] | None) -> None:
        names = used_names(batch)
        if admitted is not None:
            names = {name for name in names if admitted(name.decode())}
        room = _NAME_BYTES
        for name in names:
            if (room := room - len(name)) < 0 and self.sets:
                break
            self.sets.add(name.decode())
        self.set_count, self.all_sets = len(names), len(names) == len(self.sets)


def used_names(batch: Batch) -> set[bytes]:
    """The names of the sets that the batch feeds."""
    used = np.zeros(len(batch.names), np.bool_)
    used[batch.sets[:1] if batch.sets.strides == (0,) else batch.sets] = True
    return set(batch.names[used].tolist())


def _first_events(batch: Batch) -> list[Event]:
    starts = np.flatnonzero(~batch.continuations())[: SHOWN_EVENTS + 1].tolist()
    found = []
    for start, end in pairwise([*starts, len(batch)][: SHOWN_EVENTS + 1]):
        entry = batch.entries.take(slice(start, start + 1))
        key = None if entry.keys is None else entry.keys.tolist()[0]
        within = 0 if entry.times is None else int(entry.times[0])
        found.append(
            Event(
                [name.decode() for name in batch.names[batch.sets[start:end]].tolist()],
                key.decode(errors="backslashreplace") if isinstance(key, bytes) else key,
                int(batch.seconds[start]) + max(within - 1, 0) / 1000,
                within > 0,
                float(entry.weights[0]),
                {name: column.tolist()[0] for name, column in entry.attrs.items()},
            )
        )
    return found
