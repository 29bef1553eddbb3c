"""Expressions that depend on when, or how often, a key was seen. Times are in milliseconds."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vennd.errors import QueryError
from vennd.estimate.membership import gathering
from vennd.estimate.membership.candidates import Flags, Floats, Indices
from vennd.estimate.membership.evaluation import Evaluation
from vennd.estimate.membership.evidence import Basis, Evidence, at_least
from vennd.estimate.membership.expression import Expression
from vennd.estimate.membership.table import NO_TIME, SEEN, Levels, Table
from vennd.sketch.sorting import order_by_hash


class _Sifted(Expression):
    """An expression whose members are the keys that have a row left in its table."""

    def __init__(self, items: Sequence[Expression], unites: bool) -> None:
        super().__init__(items, unites)
        self.conditional = True

    def _keys(self, items: Sequence[Evidence], evaluation: Evaluation) -> Evidence:
        """Evidence that has the candidates, and the default level."""
        return items[0]

    def _combine(self, items: Sequence[Evidence], evaluation: Evaluation) -> Evidence:
        keys = self._keys(items, evaluation)
        keys = keys._replace(basis=keys.basis._replace(sifted=True))
        return keys.with_chances(*self.table(evaluation).of_keys(), evaluation.sampling)


class During(_Sifted):
    """The sightings of `item` from `start` to before `end`, and those that have no time."""

    def __init__(self, item: Expression, start: int, end: int) -> None:
        super().__init__((item,), True)
        self.start, self.end = start, end

    def _table(self, evaluation: Evaluation) -> Table:
        table = self.items[0].table(evaluation)
        first, last = table.more["first"], table.more["last"]
        inside = (first == NO_TIME) | ((first < self.end) & (last >= self.start))
        return table.only(np.flatnonzero(inside))


class Repeated(_Sifted):
    """The sightings of `item`, for the keys that have at least `times` of them."""

    def __init__(self, times: int, item: Expression) -> None:
        super().__init__((item,), False)
        self.times = times

    def _table(self, evaluation: Evaluation) -> Table:
        require_sightings(self.items[0].evidence(evaluation).basis, "repeated")
        table = self.items[0].table(evaluation)
        lost = np.flatnonzero(table.kinds != SEEN)
        sure, possible = (self._level_of_enough(table, levels) for levels in table.levels)
        np.maximum.at(possible, table.slots[lost], table.levels.possible[lost])
        return table.of_members(Levels(sure, possible))

    def _level_of_enough(self, table: Table, levels: Floats) -> Floats:
        """As for `atleast`, each key's level is the n-th greatest of its sightings' levels."""
        rows, result = np.flatnonzero(levels > 0), -table.complete
        if self.times > len(rows):
            return result
        slots = table.slots[rows]
        order, _ = order_by_hash(levels[rows].view(np.uint64), slots)
        counts = np.bincount(slots, minlength=len(result))
        keys = np.flatnonzero(counts >= self.times)
        result[keys] = levels[rows[order[counts.cumsum()[keys] - self.times]]]
        return result


class Then(_Sifted):
    """The sightings of `second` that come strictly after one of `first`, by at most `within`.

    Each row of its table also has its `gap`: the time since the latest such sighting.
    """

    def __init__(self, first: Expression, second: Expression, within: int | None = None) -> None:
        super().__init__((first, second), False)
        self.within = within
        self._both: dict[object, Evidence] = {}

    def _keys(self, items: Sequence[Evidence], evaluation: Evaluation) -> Evidence:
        mode = self._mode(evaluation)
        if mode not in self._both:
            self._both[mode] = at_least(2, items, evaluation.check)
        return self._both[mode]

    def _table(self, evaluation: Evaluation) -> Table:
        evidence = [item.evidence(evaluation) for item in self.items]
        both = self._keys(evidence, evaluation)
        require_sightings(both.basis, "then")
        parts = [
            (own, item.table(evaluation)) for own, item in zip(evidence, self.items, strict=True)
        ]
        if any((table.more["first"] == NO_TIME).any() for _, table in parts):
            raise QueryError(
                "then needs the order of sightings, but some have no time of day: their events "
                "had only a date, or no time at all; send events with their times",
                code="not_kept",
            )
        members = gathering.key_levels(both, evaluation)
        earlier, later = (
            gathering.united(both, [part], evaluation).of_members(members) for part in parts
        )
        none = -earlier.complete[later.slots]
        starts, ends = later.more["first"], later.more["last"]
        longest = 2**61 if self.within is None else self.within

        seen = _Timeline(earlier, earlier.kinds == SEEN)
        spans = seen.between(later.slots, starts - longest, ends)
        sure, possible = (np.maximum(seen.greatest(side, spans), none) for side in earlier.levels)
        latest = seen.greatest(
            np.where(earlier.levels.sure > 0, earlier.more["first"], -np.inf), spans
        )
        nearest = seen.greatest(earlier.more["first"].astype(np.float64), spans)
        if (earlier.kinds != SEEN).any():
            evaluation.check()
            lost = _Timeline(earlier, earlier.kinds != SEEN)
            spans = lost.between(later.slots, np.full(len(ends), NO_TIME), ends)
            reach = lost.greatest(earlier.more["last"].astype(np.float64), spans)
            level = np.where(
                reach >= starts - longest, lost.greatest(earlier.levels.possible, spans), none
            )
            possible, nearest = np.maximum(possible, level), np.maximum(nearest, reach)
        limit = np.full(len(starts), np.inf if self.within is None else self.within, np.float64)
        gaps = np.where(later.kinds == SEEN, np.minimum(starts - latest, limit), limit)
        more = {**later.more, "gap": gaps, "gap_open": nearest > latest, "gap_limit": limit}
        return replace(later, more=more).filtered(Levels(sure, possible))


class _Timeline:
    """Some rows of a table in order of key and first time, for searches within a key."""

    def __init__(self, table: Table, chosen: Flags) -> None:
        rows = np.flatnonzero(chosen)
        self._times, places = np.unique(table.more["first"][rows], return_inverse=True)
        codes = table.slots[rows] * (len(self._times) + 1) + places
        order = codes.argsort()
        self._rows, self._codes = rows[order], codes[order]
        self._same_key = np.diff(table.slots[self._rows]) == 0  # of each row and the next

    def between(
        self, slots: Indices, starts: NDArray[Any], ends: NDArray[Any]
    ) -> tuple[Indices, Indices]:
        """The run of rows that each key has from a start to before an end."""
        base = slots * (len(self._times) + 1)
        first, last = (
            self._codes.searchsorted(base + self._times.searchsorted(t)) for t in (starts, ends)
        )
        return first, last

    def greatest(self, values: Floats, runs: tuple[Indices, Indices]) -> Floats:
        """The greatest value in each run, or minus infinity if it is empty.

        That is the last, if no key's values ever fall. Otherwise two stretches of a power of two
        cover any run. Either way, the work does not follow its length.
        """
        (first, last), maxima, width = runs, values[self._rows], 1
        if len(maxima) and not ((maxima[1:] < maxima[:-1]) & self._same_key).any():
            return np.where(first < last, maxima.take(last - 1), -np.inf)
        result, sizes = np.full(len(first), -np.inf), last - first
        while width <= sizes.max(initial=0):
            fits = np.flatnonzero((sizes >= width) & (sizes < 2 * width))
            result[fits] = np.maximum(maxima[first[fits]], maxima[last[fits] - width])
            maxima, width = np.maximum(maxima[:-width], maxima[width:]), 2 * width
        return result


def require_sightings(basis: Basis, what: str) -> None:
    if basis.unkept:
        raise QueryError(
            f"{what} needs every sighting of the sampled keys, but a pane kept only one of each: "
            "it is of format 1, or was stored with sketch.sightings = 0; choose a later window",
            code="not_kept",
        )
