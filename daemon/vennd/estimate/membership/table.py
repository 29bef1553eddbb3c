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
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from vennd.estimate.membership.candidates import Flags, Floats, Indices, greatest
from vennd.estimate.membership.context import Context
from vennd.estimate.membership.evidence import Evidence, plain_chance
from vennd.sketch import Attribute, Entries, Sketch
from vennd.sketch.sightings import precedence, tied_for_greatest

# What a row stands for: one sighting; lost ones within known ranges; lost ones of any value.
SEEN, CAPPED, UNKNOWN = 0, 1, 2

_LOW, _HIGH = " low ", " high "  # no stored attribute's name starts with a space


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

    def attribute(self, name: str) -> Attribute:
        return self.rows.attrs.get(name) or Attribute([], np.zeros(len(self.rows), np.uint8))

    def ranges(self, name: str) -> tuple[Attribute, Indices, Indices]:
        """An attribute, and the least and greatest code that each row may have. 0 is no value."""
        parts = [self.attribute(each) for each in (name, _LOW + name, _HIGH + name)]
        whole = Attribute.concatenate(parts, [len(self.rows)] * 3)
        own, low, high = whole.codes.astype(np.intp).reshape(3, -1)
        seen, unknown = self.kinds == SEEN, self.kinds == UNKNOWN
        low = np.where(seen, own, np.where(unknown, 1, low))
        high = np.where(seen, own, np.where(unknown, len(whole.values) + 1, high))
        return Attribute(whole.values, own), low, high

    def having(self, name: str) -> Levels:
        """Whether each row has a value of an attribute."""
        present = self.attribute(name).codes > 0
        may = present | (self.attribute(_HIGH + name).codes > 0) | (self.kinds == UNKNOWN)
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
        wanted = {prefix + name for name in names for prefix in ("", _LOW, _HIGH)}
        columns += [column.codes for name, column in self.rows.attrs.items() if name in wanted]
        classes = self.slots
        for column in columns:
            values, codes = np.unique(column, return_inverse=True)
            classes = np.unique(classes * len(values) + codes, return_inverse=True)[1]
        size = int(classes.max(initial=-1)) + 1
        rows = self.greatest(np.arange(len(classes)), classes, size)
        levels = Levels(*(greatest(classes, side, size, -np.inf) for side in self.levels))
        return self._taken(rows[rows >= 0], levels.take(np.flatnonzero(rows >= 0)))

    def _with(self, levels: Levels, complete: Floats, topped: Floats) -> "Table":
        rows = np.flatnonzero(levels.possible > 0)
        return replace(self._taken(rows, levels.take(rows)), complete=complete, topped=topped)

    def _taken(self, rows: Indices, levels: Levels) -> "Table":
        taken = self.rows.take(rows)
        return replace(
            self, rows=taken, slots=self.slots[rows], levels=levels, kinds=self.kinds[rows]
        )


def any_row(levels: Levels, owners: Indices, complete: Floats) -> Levels:
    """For each owner, whether any of its rows holds. It has no other rows below `complete`."""
    sides = [-complete, -complete]
    for side, rows in zip(sides, levels, strict=True):
        np.maximum.at(side, owners, rows)
    return Levels(*sides)


def key_levels(evidence: Evidence, context: Context) -> Levels:
    """The evidence's levels as probabilities."""
    sure = evidence.as_chances(evidence.levels, context.sampling)
    if evidence.possible is None:
        return Levels(sure, sure)
    return Levels(sure, evidence.as_chances(evidence.possible, context.sampling))


def united(whole: Evidence, parts: Sequence[tuple[Evidence, Table]], context: Context) -> Table:
    """The sightings of all the parts. `whole` is evidence whose candidates include all theirs."""
    slots, size = [], len(whole.levels)
    complete, topped = np.full(size, np.inf), np.full(size, np.inf)
    places = [whole.candidates.places(evidence.candidates) for evidence, _ in parts]
    for at, (_, table) in zip(places, parts, strict=True):
        context.check()
        slots.append(at[table.slots])
        complete[at] = np.minimum(complete[at], table.complete)
        topped[at] = np.minimum(topped[at], table.topped)

    # A key that a part never saw is known to be absent from it below that part's default level.
    unknown, absent = np.arange(size), np.full(size, np.inf)
    for number in np.argsort([-evidence.default for evidence, _ in parts]).tolist():
        if not len(unknown) or parts[number][0].default == -np.inf:
            break
        held = np.isin(unknown, places[number], assume_unique=True, kind="table")
        absent[unknown[~held]], unknown = -parts[number][0].default, unknown[held]
    absent = whole.as_chances(absent, context.sampling)
    tables = [table for _, table in parts]
    return Table(
        Entries.concatenate([table.rows for table in tables]),
        _joined(slots, np.intp),
        Levels(*(_joined([table.levels[side] for table in tables], np.float64) for side in (0, 1))),
        _joined([table.kinds for table in tables], np.int8),
        np.minimum(complete, absent),
        np.minimum(topped, absent),
    )


def of_sketches(evidence: Evidence, sketches: Sequence[Sketch], context: Context) -> Table:
    """The sightings of a union of sketches, whose evidence this is."""
    pieces: list[_Piece] = []
    for sketch in sketches:
        context.check()
        pieces += _pieces(sketch, context)
    rows = Entries.concatenate([piece.rows for piece in pieces])
    possible = _joined([piece.chances for piece in pieces], np.float64)
    kinds = np.repeat(np.array([p.kind for p in pieces], np.int8), [len(p.rows) for p in pieces])
    levels = Levels(np.where(kinds == SEEN, possible, -np.inf), possible)
    complete = evidence.plain_levels(context)
    topped = np.maximum(complete, pieces[0].chances) if len(sketches) == 1 else complete
    slots = evidence.candidates.hashes.searchsorted(rows.hashes)
    return Table(rows, slots, levels, kinds, complete, topped)


def of_keys(evidence: Evidence, context: Context) -> Table:
    """A row for each key of a plain union, with its greatest weight and nothing else."""
    candidates, complete = evidence.candidates, evidence.plain_levels(context)
    rows = Entries(candidates.hashes, candidates.weights, None, {})
    levels, kinds = key_levels(evidence, context), np.zeros(len(rows), np.int8)
    return Table(rows, np.arange(len(rows)), levels, kinds, complete, complete)


class _Piece(NamedTuple):
    rows: Entries
    chances: Floats
    kind: int


def _pieces(sketch: Sketch, context: Context) -> Iterator[_Piece]:
    """A sketch's entries, then its other sightings, then a row for each key that lost some."""
    needs, further, plain = context.needs, sketch.sightings, plain_chance(sketch)

    def needed(rows: Entries) -> Entries:
        attrs = {n: a for n, a in rows.attrs.items() if needs.every_attribute or n in needs.attrs}
        return Entries(rows.hashes, rows.weights, None, attrs)

    entries, others = needed(sketch.entries), needed(further.others)
    chances = np.full(len(entries), plain)
    if not sketch.exact:
        weighted = sketch.sampling.chance(entries.weights, sketch.threshold.rank)
        np.maximum(chances, weighted, out=chances)
    yield _Piece(entries, chances, SEEN)
    if len(others):
        yield _Piece(others, np.full(len(others), plain), SEEN)
    if len(further.capped):
        lost = entries.take(further.capped)
        if further.kept:
            owners = np.concatenate([np.arange(len(entries)), further.owners])
            ranges = _ranges(Entries.concatenate([entries, others]), owners, further.capped)
            lost = replace(lost, attrs={**lost.attrs, **dict(ranges)})
        yield _Piece(lost, np.full(len(lost), plain), CAPPED if further.kept else UNKNOWN)


def _ranges(rows: Entries, owners: Indices, wanted: Indices) -> Iterator[tuple[str, Attribute]]:
    """The least and greatest value of each attribute, for the owners that are wanted."""
    for name, column in rows.attrs.items():
        present = np.flatnonzero(column.codes)
        high = np.zeros(len(rows), column.codes.dtype)
        np.maximum.at(high, owners[present], column.codes[present])
        low = high.copy()
        np.minimum.at(low, owners[present], column.codes[present])
        yield _LOW + name, Attribute(column.values, low).take(wanted)
        yield _HIGH + name, Attribute(column.values, high).take(wanted)


def _joined(arrays: Sequence[NDArray[Any]], kind: type) -> NDArray[Any]:
    return np.concatenate([np.empty(0, kind), *arrays])
