"""The store at one moment: the file, then unwritten panes over it, then staged events."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, groupby
from typing import NamedTuple

import msgpack
import numpy as np

from vennd.config.settings import TimeConfig
from vennd.grid import Grid, Pane, Panes
from vennd.query.view import BulkView
from vennd.sketch import Encoded, Sampling, Sketch, decode, decode_core, encode
from vennd.store.disk.bulk import MOST_PANES, MOST_SETS, Integers
from vennd.store.disk.reader import PaneReader
from vennd.store.disk.schema import DamagedPaneError
from vennd.store.erasure.listing import Erasures
from vennd.store.ledger import Ledger
from vennd.store.shape import shape_of
from vennd.store.unmerged import Unmerged
from vennd.units import format_span

_READ_AHEAD = 2**20  # Panes are loaded and merged in groups of about this many entries.
_NAMES_AT_ONCE = 1024
_PERIOD_BITS = 40  # enough for the seconds between any two periods


class Hidden(NamedTuple):
    """Periods before `oldest` are past retention.

    If their deletion is on hold, `first_stored` is the earliest of them and `warning` explains.
    """

    oldest: int
    first_stored: int | None = None
    warning: str | None = None


@dataclass(frozen=True, eq=False)
class StoreView(BulkView):
    """Implements `vennd.query.view.View`, for one thread at a time."""

    sampling: Sampling
    grid: Grid
    ledger: Ledger
    _time: TimeConfig
    _now: float
    _hidden: Hidden | None
    _names: Collection[str]
    _reader: PaneReader
    _unwritten: Mapping[Pane, bytes]
    _backlogs: Sequence[Unmerged]
    _damaged: Collection[Pane]
    _on_damage: Callable[[Pane], None]
    erasures: Erasures
    _erasing: bool  # whether the stored panes may still have erased keys

    def knows(self, name: str) -> bool:
        return name in self._names

    def names(self) -> list[str]:
        return list(self._names)

    def attributes(self) -> Collection[str]:
        return self.ledger.attributes.keys()

    def panes(self, names: Sequence[str], start: int | None, end: int | None) -> list[Pane]:
        return [pane for panes, _ in self._listed(sorted(set(names)), start, end) for pane in panes]

    def listed(
        self, names: Sequence[str], start: int | None, end: int | None
    ) -> tuple[Panes, Integers]:
        if len(parts := list(self._listed(names, start, end))) == 1:
            return parts[0]
        sets = np.concatenate([np.empty(0, np.int64), *(sets for _, sets in parts)])
        return Panes.concatenate([panes for panes, _ in parts]), sets

    def _listed(
        self, names: Sequence[str], start: int | None, end: int | None
    ) -> Iterator[tuple[Panes, Integers]]:
        """A few sets at a time, as one sort of a million panes would stall other threads."""
        if self._hidden:
            start = self._hidden.oldest if start is None else max(start, self._hidden.oldest)
        low, high = -math.inf if start is None else start, math.inf if end is None else end
        for first in range(0, len(names), MOST_SETS):
            some = names[first : first + MOST_SETS]
            panes, sets = self._reader.listed(some, start, end)
            if pending := [
                (number, pane)
                for number, name in enumerate(some if self._pending else ())
                for pane in self._pending.get(name, ())
                if low <= pane.period < high
            ]:
                panes = Panes.concatenate([panes, Panes.of([pane for _, pane in pending])])
                sets = np.append(sets, [number for number, _ in pending])
            keys = (sets << _PERIOD_BITS) + panes.periods
            if (keys[1:] <= keys[:-1]).any():
                rows = np.unique(keys, return_index=True)[1]
                panes, sets = panes.take(rows), sets[rows]
            yield panes, sets + first

    def small_panes(self, panes: Panes, *, details: bool) -> Encoded:
        outside, periods = self._outside_rows
        whole = panes.addresses > 0
        if self._erasing:
            whole &= panes.periods >= self.erasures.span[1]
        if outside:
            doubtful = np.flatnonzero(np.isin(panes.periods, periods))
            whole[doubtful[panes.take(doubtful).among(outside)]] = False
        rows = np.flatnonzero(whole)
        found = self._reader.read_small(panes.take(rows), details=details)
        return found._replace(numbers=rows[found.numbers])

    @cached_property
    def _outside_rows(self) -> tuple[set[Pane], list[int]]:
        """The panes of which a row of the file is not the whole, and their periods."""
        panes = set(chain(self._unwritten, self._damaged, *(b.panes() for b in self._backlogs)))
        return panes, list({pane.period for pane in panes})

    @cached_property
    def _pending(self) -> Mapping[str, list[Pane]]:
        """By set, the panes that the file may not have."""
        pending = defaultdict(list)
        for pane in chain(self._unwritten, self._damaged, *(b.new_panes() for b in self._backlogs)):
            pending[pane[0]].append(pane)
        return pending

    def sketches(
        self, panes: Sequence[Pane], *, details: bool = True, cached: bool = True
    ) -> Iterator[Sketch]:
        stored = self._stored(panes, details=details, cached=cached)
        if not self._erasing:
            return stored
        return map(self.erasures.from_sketch, (pane.period for pane in panes), stored)

    def _stored(self, panes: Sequence[Pane], *, details: bool, cached: bool) -> Iterator[Sketch]:
        merged: dict[Pane, Sketch] = {}

        def load(pane: Pane) -> Sketch | None:
            return merged[pane] if pane in merged else self._load(pane, True, cached)

        step = max(1, _READ_AHEAD // self.sampling.k)
        for at in range(0, len(panes), step):
            part = panes[at : at + step]
            merged.clear()
            # A pane with staged events is loaded whole, since a core alone cannot be merged.
            for backlog in self._backlogs:
                for group in backlog.compact(load, part):
                    merged.update((each.pane, each.after) for each in group)
            for first in range(0, len(part), MOST_PANES):
                some = part[first : first + MOST_PANES]
                known = self._reader.cached(some, details=details) if cached else {}
                for pane in some:
                    if pane in merged:
                        yield merged[pane]
                    elif (sketch := self._load(pane, details, cached, known.get(pane))) is None:
                        raise self._reader.missing(pane)
                    else:
                        yield sketch

    def caveats(self, start: int | None, end: int | None) -> list[str]:
        caveats = self.held_warnings(start, end)
        if start is not None and start < self._time.cutoff(self._now):
            caveats.append(
                f"the window begins before retention ({format_span(self._time.retention or 0)}), "
                "so its earlier events are not counted"
            )
        gaps = [gap for gap in self.ledger.gaps if start is None or start <= gap.until]
        if gaps:
            until = self.grid.local(gaps[-1].until).isoformat(timespec="seconds")
            caveats.append(
                f"history is incomplete: events sent before {until} were lost "
                f"({gaps[-1].source}: {gaps[-1].detail}); see `vennd status`"
            )
        return caveats

    def held_warnings(self, start: int | None = None, end: int | None = None) -> list[str]:
        """The warning that panes are held, if this window may have some."""
        if not self._hidden or not self._hidden.warning or self._hidden.first_stored is None:
            return []
        oldest, first = self._hidden.oldest, self._hidden.first_stored
        touched = (start is None or start < oldest) and (end is None or end > first)
        return [self._hidden.warning] if touched else []

    def unused_attributes(self, names: Collection[str], check: Callable[[], None]) -> set[str]:
        """Those of these attributes that no pane has. It may have to read every pane."""
        unused = set(names)
        for panes in self._batches(self.names()):
            for sketch in self.sketches(panes, cached=False):
                check()
                unused.difference_update(sketch.attribute_names)
                if not unused:
                    return unused
        return unused

    def describe_sets(
        self, names: Sequence[str], total: int, check: Callable[[], None]
    ) -> dict[str, object]:
        """The result of `sets` (docs/protocol.md) for these sorted names, of `total` that match."""
        sets = []
        for panes in self._batches(names):
            for name, group in groupby(panes, lambda pane: pane.name):
                check()
                periods = [pane.period for pane in group]
                first, last = map(self.grid.label, (periods[0], periods[-1]))
                sets.append({"name": name, "panes": len(periods), "first": first, "last": last})
        return {"sets": sets, "total": total, "attributes": sorted(self.attributes())}

    def encoded(self) -> Iterator[tuple[Pane, bytes]]:
        """Every pane in order, read from the file and checked against its checksum."""
        for panes in self._batches(sorted(self.names())):
            stored = self._stored(panes, details=True, cached=False)
            for pane, sketch in zip(panes, stored, strict=True):
                rest = self.erasures.from_part(pane.period, sketch) if self._erasing else sketch
                if rest is not None:
                    yield pane, encode(rest)

    def holding(self, erasures: Erasures, check: Callable[[], None]) -> Iterator[Pane]:
        """The panes that have any of these keys, other than those known to be damaged."""
        for listed in self._batches(self.names()):
            panes = [p for p in listed if erasures.covers(p.period) and p not in self._damaged]
            sketches = self.sketches(panes, details=False, cached=False)
            for pane, sketch in zip(panes, sketches, strict=True):
                check()
                if len(erasures.find(sketch.entries.hashes, pane.period)):
                    yield pane

    def digest(self, check: Callable[[], None] = lambda: None) -> str:
        """Equal for two stores exactly when their panes are. `check` may raise to stop it."""
        digest = hashlib.sha256(msgpack.packb(shape_of(self.sampling, self.grid)))
        for pane, data in self.encoded():
            check()
            digest.update(msgpack.packb([*pane, len(data)]))
            digest.update(data)
        return digest.hexdigest()

    def _batches(self, names: Sequence[str]) -> Iterator[list[Pane]]:
        for at in range(0, len(names), _NAMES_AT_ONCE):
            yield self.panes(names[at : at + _NAMES_AT_ONCE], None, None)

    def _load(
        self, pane: Pane, details: bool, cached: bool, row: bytes | None = None
    ) -> Sketch | None:
        """`row` is what the file has for the pane, if that is known already."""
        if pane in self._damaged:
            raise DamagedPaneError(pane, self.grid.label(pane.period))
        try:
            data = self._unwritten.get(pane) or row
            data = data or self._reader.read(pane, details=details, cached=cached)
        except DamagedPaneError:
            self._on_damage(pane)
            raise
        return None if data is None else (decode if details else decode_core)(data, self.sampling)
