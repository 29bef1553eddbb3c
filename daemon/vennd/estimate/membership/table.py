"""The sightings of an expression, as a table with a row for each.

Most queries need only each key's membership. This table is built when a key's sightings differ
in something that the query reads, so that a condition, a group or a value must look at each one.

A row has a signed level, as a key has in `evidence`, but always as a probability: +p says that
the row is one of the expression's sightings and -p that it is not, provided that the key's hash
is below the fraction p. An infinite level holds for every key.

Where a key lost sightings to the cap, one more row stands for them all. It has the weight and
attributes of the key's greatest sighting in that pane, which none of them exceeds, and the range
of each attribute. Such a row is never sure to be a sighting of the expression, but it may be
possible, so every row has both levels.

`more` has the columns that only some queries need:

    first, last   when the sighting was, or the first and last of the lost ones can have been
    id            the same for the same sighting of the same pane, however it was reached
    share         its probability of surviving the cap; for lost ones, the least of theirs
    cutoff        that of its key's cap
    gap, gap_open the time since the sighting that it follows, and whether that may be less
    gap_limit     the most that any gap can be
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from vennd.estimate.membership.candidates import Flags, Floats, Indices, greatest
from vennd.sketch import Attribute, Entries
from vennd.sketch.sightings import precedence, tied_for_greatest

# What a row stands for: one sighting; lost ones within known ranges; lost ones of any value.
SEEN, CAPPED, UNKNOWN = 0, 1, 2

NO_TIME = -(2**62)

LOW, HIGH = " low ", " high "  # no stored attribute's name starts with a space


class Levels(NamedTuple):
    """Signed levels if no lost sighting helps, and if every one does that could."""

    sure: Floats
    possible: Floats

    @classmethod
    def of(cls, sure: Flags, possible: Flags) -> "Levels":
        """For what holds or fails whatever the key's hash."""
        return cls(np.where(sure, np.inf, -np.inf), np.where(possible, np.inf, -np.inf))

    def take(self, rows: Indices) -> "Levels":
        return Levels(self.sure[rows], self.possible[rows])

    def both(self, other: "Levels") -> "Levels":
        return Levels(np.minimum(self.sure, other.sure), np.minimum(self.possible, other.possible))

    def either(self, other: "Levels") -> "Levels":
        return Levels(np.maximum(self.sure, other.sure), np.maximum(self.possible, other.possible))

    def negated(self) -> "Levels":
        return Levels(-self.possible, -self.sure)


@dataclass(frozen=True, eq=False)
class Table:
    """Keys are numbered as the candidates of the expression's evidence are."""

    rows: Entries  # without keys or times
    slots: Indices  # each row's key
    levels: Levels  # `possible` is always positive
    kinds: NDArray[np.int8]
    complete: Floats  # for each key, the level below which it has no sighting but these
    topped: Floats  # for each key, the level below which it has none greater than these
    more: Mapping[str, NDArray[Any]] = field(default_factory=dict)

    def attribute(self, name: str) -> Attribute:
        return self.rows.attrs.get(name) or Attribute([], np.zeros(len(self.rows), np.uint8))

    def ranges(self, name: str) -> tuple[Attribute, Indices, Indices]:
        """An attribute, and the least and greatest code that each row may have. 0 is no value.

        The range of a row that may have any value reaches past the last code, so is never one code.
        """
        parts = [self.attribute(each) for each in (name, LOW + name, HIGH + name)]
        whole = Attribute.concatenate(parts, [len(self.rows)] * 3)
        own, low, high = whole.codes.astype(np.intp).reshape(3, -1)
        seen, unknown = self.kinds == SEEN, self.kinds == UNKNOWN
        low = np.where(seen, own, np.where(unknown, 1, low))
        high = np.where(seen, own, np.where(unknown, len(whole.values) + 2, high))
        return Attribute(whole.values, own), low, high

    def having(self, name: str) -> Levels:
        """Whether each row has a value of an attribute."""
        present = self.attribute(name).codes > 0
        may = present | (self.attribute(HIGH + name).codes > 0) | (self.kinds == UNKNOWN)
        return Levels.of(present, may)

    def of_keys(self, passing: Levels | None = None) -> Levels:
        """For each key, whether it has a sighting among the rows that pass."""
        levels = self.levels if passing is None else self.levels.both(passing)
        return any_row(levels, self.slots, self.complete)

    def greatest(self, rows: Indices, owners: Indices, size: int) -> Indices:
        """For each of `size` owners, the greatest of its rows among these, or -1 if it has none.

        A sighting wins against the row for the lost ones that it ties with.
        """
        winners, used = np.full(size, -1), np.zeros(size, np.bool_)
        used[owners] = True
        attrs = {name: column for name, column in self.rows.attrs.items() if name[0] != " "}
        columns = [*precedence(replace(self.rows, attrs=attrs)), -self.kinds]
        tied, numbers = tied_for_greatest(columns, rows, (np.cumsum(used) - 1)[owners])
        winners[np.flatnonzero(used)[numbers]] = tied
        return winners

    def filtered(self, passing: Levels) -> "Table":
        """The rows that pass. A key is known to lack the others only as far as they fail."""
        levels = self.levels.both(passing)
        failing = np.flatnonzero(levels.possible < 0)
        complete = self.complete.copy()
        np.minimum.at(complete, self.slots[failing], -levels.possible[failing])
        return self._with(levels, complete, complete)

    def only(self, rows: Indices) -> "Table":
        """These rows, where the others are left out whatever the key's hash."""
        return replace(self._taken(rows, self.levels.take(rows)), topped=self.complete)

    def of_members(self, members: Levels) -> "Table":
        """The rows of the keys that are members."""
        complete, topped = (
            np.where(members.possible < 0, -members.possible, known)
            for known in (self.complete, self.topped)
        )
        return self._with(self.levels.both(members.take(self.slots)), complete, topped)

    def distinct(self, names: Collection[str], *, by_weight: bool) -> "Table":
        """One row for each key's sightings that agree in these attributes: the greatest of them.

        It is as likely to be seen as the likeliest. This is for the rows of a plain union.
        """
        columns: list[NDArray[Any]] = [self.kinds] if self.kinds.any() else []
        columns += [self.rows.weights] if by_weight and not self.rows.equal_weight else []
        wanted = {prefix + name for name in names for prefix in ("", LOW, HIGH)}
        columns += [column.codes for name, column in self.rows.attrs.items() if name in wanted]
        classes = self.slots
        for column in columns:
            values, codes = np.unique(column, return_inverse=True)
            classes = np.unique(classes * len(values) + codes, return_inverse=True)[1]
        return replace(self.one_of_each(classes), more={})

    def one_of_each(self, classes: Indices) -> "Table":
        """The greatest row of each class, with the best levels in the class."""
        size = int(classes.max(initial=-1)) + 1
        rows = self.greatest(np.arange(len(classes)), classes, size)
        levels = Levels(*(greatest(classes, side, size, -np.inf) for side in self.levels))
        return self._taken(rows[rows >= 0], levels.take(np.flatnonzero(rows >= 0)))

    def _with(self, levels: Levels, complete: Floats, topped: Floats) -> "Table":
        if (levels.possible > 0).all():
            return replace(self, levels=levels, complete=complete, topped=topped)
        rows = np.flatnonzero(levels.possible > 0)
        return replace(self._taken(rows, levels.take(rows)), complete=complete, topped=topped)

    def _taken(self, rows: Indices, levels: Levels) -> "Table":
        more = {name: column[rows] for name, column in self.more.items()}
        taken, slots, kinds = self.rows.take(rows), self.slots[rows], self.kinds[rows]
        return Table(taken, slots, levels, kinds, self.complete, self.topped, more)


def any_row(levels: Levels, owners: Indices, complete: Floats) -> Levels:
    """For each owner, whether any of its rows holds. It has no other rows below `complete`."""
    sides = [-complete, -complete]
    for side, rows in zip(sides, levels, strict=True):
        np.maximum.at(side, owners, rows)
    return Levels(*sides)
