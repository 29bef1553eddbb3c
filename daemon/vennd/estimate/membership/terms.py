"""The terms of the sums that a measure takes: each one's weight, group and values.

A term is a key. But `by` puts a key in every group where it has a sighting, so when sightings
differ in the field that groups them, a term is a key within one group.

The sightings that a query could not see may leave some terms in doubt. Those never count in an
estimate. They are added up apart, as slack by which its interval and bounds must widen.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from vennd.estimate.intervals import Groups
from vennd.estimate.membership.candidates import Candidates, Flags, Floats, Indices, greatest
from vennd.estimate.membership.evaluation import Evaluation
from vennd.estimate.membership.evidence import Evidence, count_disputes, is_within_level
from vennd.estimate.membership.expression import Expression, require_keys, sightings_differ
from vennd.estimate.membership.gathering import key_levels
from vennd.estimate.membership.table import SEEN, Levels, Table, any_row
from vennd.sketch import Attribute, Entries, Keys, fractions


class Derived(NamedTuple):
    """A field that is worked out from each key's text, if `keys` is set, or else its weight."""

    name: str
    column: Callable[[Entries], Attribute]
    keys: bool


Field: TypeAlias = str | Derived  # text names an attribute
Label: TypeAlias = Any  # of a group: a value or None, or with several fields a tuple of those


class Doubts(NamedTuple):
    """Amounts that sums may lack. Each applies to the groups from code `first` to code `last`.

    `chances` is how likely each doubt was to be noticed. It is infinite for a doubt that comes
    from sampling and not from the cap, since the interval allows for those already.
    """

    first: NDArray[np.integer[Any]]
    last: NDArray[np.integer[Any]]
    amounts: Floats
    chances: Floats


class Terms:
    """The terms of `parts`, which have the same candidates and no member in common.

    This class is for keys whose sightings agree in all that is read. `of` chooses.
    """

    def __init__(
        self, parts: Sequence[Evidence], evaluation: Evaluation, by: Sequence[Field]
    ) -> None:
        self._evaluation, self._by, self._keys = evaluation, by, parts[0].candidates
        self.parts, self.weights = list(parts), self._keys.weights

    @classmethod
    def of(
        cls,
        subject: Expression,
        parts: Sequence[Evidence],
        evaluation: Evaluation,
        *,
        by: Sequence[Field] = (),
        values: Sequence[Field] = (),
        weighted: bool = False,
    ) -> "Terms":
        """`subject` has the parts' sightings. `values` are the fields that will be asked for."""
        fields = [*values, *by]
        attrs = [field for field in fields if isinstance(field, str)]
        weighted |= any(not isinstance(field, str) and not field.keys for field in fields)
        if sightings_differ(subject, parts[-1], attrs, weighted, evaluation):
            return SightingTerms(subject, parts, evaluation, by)
        return cls(parts, evaluation, by)

    @cached_property
    def group(self) -> Attribute | None:
        """Each term's label, in order. Code 0 is `null` in every field."""
        return _combined([self.values(field) for field in self._by])[0] if self._by else None

    def values(self, field: Field) -> Attribute:
        if isinstance(field, str):
            return self._keys.column(field, self._evaluation.check).attribute
        entries = Entries(self.parts[0].candidates.hashes, self.weights, None, {})
        if field.keys:
            entries = Entries(entries.hashes, entries.weights, self.texts(), {})
            require_keys(entries)
        return field.column(entries)

    def texts(self) -> Keys | None:
        return self._keys.keys(self._evaluation.check)

    def count_by_values_of(self, field: Field) -> None:
        """Makes each term only as likely to count as its value of the field is to be seen."""

    def disputes(self, name: str, part: Evidence, rows: Indices) -> int:
        """How many of these members have several values of an attribute, of which one is used."""
        return count_disputes(part, name, rows, self._evaluation.check)

    def doubts(self, number: int, weighted: bool, field: Field | None) -> Doubts | None:
        """One part's, in weight or else in terms. With a `field`, also where its value is open."""
        part = self.parts[number]
        if part.possible is None:
            return None
        rows, chances = self._open_memberships(part)
        codes = np.zeros(len(rows), np.intp) if self.group is None else self.group.codes[rows]
        return Doubts(codes, codes, self.weights[rows] if weighted else np.ones(len(rows)), chances)

    def spread(self, field: Field) -> tuple[float, float]:
        """The least and greatest number that a term in doubt may have."""
        return _number_range(self.values(field))

    def _open_memberships(self, part: Evidence) -> tuple[Indices, Floats]:
        """The terms that lost sightings may make members, and how likely that was to be noticed."""
        if part.possible is None:
            return np.empty(0, np.intp), np.empty(0)
        sampling = self._evaluation.sampling
        ranks = part.ranks(sampling)
        is_open = (part.possible > part.levels) & ~is_within_level(ranks, -part.possible)
        rows = np.flatnonzero(is_open & ~is_within_level(ranks, part.levels))
        noticed = is_within_level(ranks[rows], part.possible[rows])
        return rows, np.where(noticed, part.chances(rows, part.possible[rows], sampling), np.inf)


class SightingTerms(Terms):
    """The first terms are the keys, as members of the group `null` if sightings are grouped."""

    def __init__(
        self,
        subject: Expression,
        parts: Sequence[Evidence],
        evaluation: Evaluation,
        by: Sequence[Field],
    ) -> None:
        super().__init__(parts, evaluation, by)
        self._key_parts = parts
        self._table = table = subject.table(evaluation)
        self._fractions = fractions(table.rows.hashes)
        self._proven = is_within_level(self._fractions, table.levels.sure)
        # The table's rows that belong to a term, and those terms; and each term's key.
        self._rows, self._owners = np.arange(len(table.rows)), table.slots
        self._slots = np.arange(len(self._keys))
        self.ranged = np.empty(0, np.intp)  # rows for lost sightings that span several groups
        self._levels = table.levels
        self._weigh()
        if any(isinstance(field, str) for field in by):
            self._split()
            self._weigh()

    def sightings(self) -> tuple[Table, Indices, Indices, Levels]:
        """The table; and the row, term and levels of each sighting within each of its groups."""
        rows = np.flatnonzero(self._levels.possible > 0)
        return self._table, self._rows[rows], self._owners[rows], self._levels.take(rows)

    def _weigh(self) -> None:
        self._best = self._greatest(self._proven)
        seen = self._best >= 0
        self.weights = self._keys.weights[self._slots]
        self.weights[seen] = self._table.rows.weights[self._best[seen]]

    def _split(self) -> None:
        """Adds a term for each key and each combination of values that a sighting of it has."""
        table, evaluation, size = self._table, self._evaluation, len(self._keys)
        null, levels = Levels.of(*np.ones((2, size), np.bool_)), table.levels
        lows, highs = [], []
        for field in self._by:
            if isinstance(field, str):
                for part in self.parts:
                    self._keys.kept_column(
                        field, part.members(evaluation.sampling), evaluation.check
                    )
                column, low, high = table.ranges(field)
                # A sighting with no value is in a group only if its key has none.
                lacks = table.of_keys(table.having(field)).negated()
                levels = levels.both(lacks.take(table.slots).either(Levels.of(high > 0, high > 0)))
                null = null.both(lacks)
                if len(self._by) > 1:  # a lost sighting may lack this field and have another
                    low = np.where(
                        (table.kinds != SEEN) & (lacks.possible > 0)[table.slots], 0, low
                    )
            else:
                column = self.values(field)
                low = high = column.codes[table.slots].astype(np.intp)
                null = null.both(Levels(-table.complete, -table.complete))
            lows.append(Attribute(column.values, low))
            highs.append(high)
        fixed = np.all([low.codes == high for low, high in zip(lows, highs, strict=True)], axis=0)
        single = np.flatnonzero(fixed & np.any(highs, axis=0) & (levels.possible > 0))
        group, leading = _combined([Attribute(low.values, low.codes[single]) for low in lows])
        # Lost sightings may be in any group whose first field is within their range.
        self.ranged = np.flatnonzero(~fixed)
        self._low = leading.searchsorted(lows[0].codes) + 1
        self._high = leading.searchsorted(highs[0], "right")
        nowhere = self._low > self._high
        self._low[nowhere] = self._high[nowhere] = len(leading) + 1

        pairs, owners = np.unique(
            table.slots[single] * (len(leading) + 1) + group.codes, return_inverse=True
        )
        slots, codes = np.divmod(pairs, len(leading) + 1)
        complete = table.complete.copy()
        np.minimum.at(
            complete, table.slots, np.where(levels.possible < 0, -levels.possible, np.inf)
        )
        grouped = any_row(levels.take(single), owners, complete[slots])
        self._slots = np.concatenate([self._slots, slots])
        self._rows = np.concatenate([self._rows, single])
        self._owners = np.concatenate([self._owners, size + owners])
        self._levels = _end_to_end(table.levels.both(null.take(table.slots)), levels.take(single))
        self.group = Attribute(group.values, np.concatenate([np.zeros(size, np.intp), codes]))

        keys = Entries(self._keys.hashes, self._keys.weights, None, {})
        terms = Candidates(keys.take(self._slots))
        terms.disputed = None if self._keys.disputed is None else self._keys.disputed[self._slots]
        for number, part in enumerate(self._key_parts):
            within = key_levels(part, evaluation).take(self._slots).both(_end_to_end(null, grouped))
            basis = part.basis._replace(subtracts=part.basis.floor < np.inf)
            part = part._replace(candidates=terms, basis=basis)
            self.parts[number] = part.with_chances(*within, evaluation.sampling)

    def _greatest(self, among: Flags) -> Indices:
        """Each term's greatest row among those flagged, or -1."""
        chosen = among[self._rows]
        return self._table.greatest(self._rows[chosen], self._owners[chosen], len(self._slots))

    def values(self, field: Field) -> Attribute:
        """An attribute's value is that of the greatest sighting that has one."""
        if not isinstance(field, str):
            return super().values(field)
        column = self._table.attribute(field)
        best = self._greatest(self._proven & (column.codes > 0))
        return Attribute(column.values, np.append(column.codes, 0)[best])

    def texts(self) -> Keys | None:
        texts = super().texts()
        return None if texts is None else texts[self._slots]

    def count_by_values_of(self, field: Field) -> None:
        if not isinstance(field, str):
            return
        evaluation, table = self._evaluation, self._table
        shown = np.where(self._proven & (table.attribute(field).codes > 0), table.levels.sure, 0)
        likeliest = greatest(self._owners, shown[self._rows], len(self._slots))
        likeliest[likeliest == 0] = np.inf
        limit = Levels(likeliest, likeliest)
        self.parts = [
            part.with_chances(*key_levels(part, evaluation).both(limit), evaluation.sampling)
            for part in self.parts
        ]

    def disputes(self, name: str, part: Evidence, rows: Indices) -> int:
        self._keys.kept_column(name, self._slots[rows], self._evaluation.check)
        return int(np.count_nonzero(self._differs(name, self._proven)[rows]))

    def _differs(self, name: str, among: Flags) -> Flags:
        """Which terms may have two values of an attribute in the rows that are flagged."""
        _, low, high = self._table.ranges(name)
        chosen = (among & (high > 0))[self._rows]
        rows, owners, size = self._rows[chosen], self._owners[chosen], len(self._slots)
        most = greatest(owners, high[rows].astype(np.float64), size)
        return most > -greatest(owners, -low[rows].astype(np.float64), size, -np.inf)

    def spread(self, field: Field) -> tuple[float, float]:
        if not isinstance(field, str):
            weights = self._table.rows.weights
            return (0.0, float(weights.max(initial=0))) if not field.keys else super().spread(field)
        column, _, high = self._table.ranges(field)
        unknown = (high > len(column.values)).any()
        return (-np.inf, np.inf) if unknown else _number_range(column)

    def doubts(self, number: int, weighted: bool, field: Field | None) -> Doubts | None:
        table, sampling, part = self._table, self._evaluation.sampling, self.parts[number]
        codes = np.zeros(len(self._slots), np.intp) if self.group is None else self.group.codes
        # A row that is not proven is either one for lost sightings, or past the key's level.
        noticed = (table.levels.possible > table.levels.sure) & is_within_level(
            self._fractions, table.levels.possible
        )
        row_chances = np.append(np.where(noticed, np.minimum(table.levels.possible, 1), np.inf), 0)
        heaviest = greatest(self._owners, table.rows.weights[self._rows], len(self._slots))
        heaviest = np.maximum(heaviest, self.weights)
        rows, chances = self._open_memberships(part)
        found = [(rows, heaviest[rows] if weighted else np.ones(len(rows)), chances)]

        members = part.members(sampling)
        if weighted or (field is not None and (isinstance(field, str) or not field.keys)):
            may_have = np.ones(len(table.rows), np.bool_)
            if isinstance(field, str):
                may_have = table.having(field).possible > 0
            best = self._greatest(may_have)[members]
            beaten = (best >= 0) & ~np.append(self._proven, True)[best]
            if isinstance(field, str):
                unvalued = self.values(field).codes[members] == 0
                beaten &= self._differs(field, may_have)[members] | unvalued
            else:
                beaten &= heaviest[members] > self.weights[members]
            gains = (heaviest - self.weights)[members] if weighted else np.ones(len(members))
            found.append((members[beaten], gains[beaten], row_chances[best[beaten]]))
            # Where the greatest sighting lacks the attribute, one that was not kept may have it.
            topped = table.topped[self._slots[members]]
            if isinstance(field, str):
                lacking = np.append(table.attribute(field).codes, 0)[self._best[members]] == 0
                topped = np.where(lacking, table.complete[self._slots[members]], topped)
            unseen = members[~is_within_level(fractions(part.candidates.hashes[members]), topped)]
            found.append((unseen, np.full(len(unseen), np.inf), np.full(len(unseen), np.inf)))

        rows, amounts, chances = map(np.concatenate, zip(*found, strict=True))
        doubts = [Doubts(codes[rows], codes[rows], amounts, chances)]
        if any(isinstance(each, str) for each in self._by):
            doubts += self._group_doubts(
                self._key_parts[number], members, weighted, field is not None
            )
        whole = Doubts(*map(np.concatenate, zip(*doubts, strict=True)))
        return whole if len(whole.first) else None

    def _group_doubts(
        self, part: Evidence, members: Indices, weighted: bool, valued: bool
    ) -> list[Doubts]:
        """For the keys that may have sightings in groups where none was seen."""
        table, evaluation, size = self._table, self._evaluation, len(self._keys)
        assert self.group is not None
        possible, u = key_levels(part, evaluation).possible, fractions(self._keys.hashes)
        rows, slots = self.ranged, table.slots[self.ranged]
        first = -greatest(slots, -self._low[rows].astype(np.float64), size, -np.inf)
        last = greatest(slots, self._high[rows].astype(np.float64), size)
        most = greatest(slots, table.rows.weights[rows], size) if weighted else np.ones(size)
        chances = np.minimum(greatest(slots, table.levels.possible[rows], size), possible)
        chances = np.where(is_within_level(u, chances), np.minimum(chances, 1), np.inf)
        if part.default == -np.inf:
            # A key outside some plain sample may have a sighting there with any value.
            unseen = ~is_within_level(u, table.complete)
            first[unseen], last[unseen] = 1, len(self.group.values) + 1
            most[unseen] = self._keys.weights[unseen] if weighted else 1
        last[is_within_level(u, -possible)] = 0
        keys = np.flatnonzero(last)
        doubts = [
            Doubts(
                first[keys].astype(np.intp), last[keys].astype(np.intp), most[keys], chances[keys]
            )
        ]
        if not valued:  # a group that the key is known to be in can gain at most the difference
            codes, slots = self.group.codes[members], self._slots[members]
            inside = (first[slots] <= codes) & (codes <= last[slots])
            known = np.minimum(self.weights[members], most[slots]) if weighted else most[slots]
            doubts.append(
                Doubts(codes[inside], codes[inside], -known[inside], chances[slots][inside])
            )
        return doubts


def _number_range(column: Attribute) -> tuple[float, float]:
    numbers = [float(value) for value in column.values if not isinstance(value, str)]
    return min(numbers, default=0.0), max(numbers, default=0.0)


def _end_to_end(first: Levels, second: Levels) -> Levels:
    return Levels(*(np.concatenate(sides) for sides in zip(first, second, strict=True)))


def _combined(columns: Sequence[Attribute]) -> tuple[Attribute, Indices]:
    """The columns as one, with tuples for values if they are several; and each first code."""
    if len(columns) == 1:
        return columns[0], np.arange(1, len(columns[0].values) + 1)
    rows = np.array([np.append(0, column.codes) for column in columns], np.intp)
    distinct, codes = np.unique(rows, axis=1, return_inverse=True)
    parts = [
        Attribute(c.values, used[1:]).tolist() for c, used in zip(columns, distinct, strict=True)
    ]
    labels: list[Label] = list(zip(*parts, strict=True))
    return Attribute(labels, codes.ravel()[1:]), distinct[0, 1:]


def listed_groups(
    group: Attribute | None, counted: Sequence[Indices], fields: int
) -> tuple[Indices, Groups, list[Label]]:
    """Each code's group, each term's, and the labels, given the terms that are counted.

    Group 0 is `null`. A last group, with no label, takes the values of no counted term.
    """
    if group is None:
        return np.zeros(1, np.intp), Groups(), [None]
    used = np.zeros(len(group.values) + 1, np.bool_)
    for terms in counted:
        used[group.codes[terms]] = True
    used[0] = True
    null = None if fields == 1 else (None,) * fields
    labels = [null, *(group.values[code] for code in np.flatnonzero(used[1:]).tolist())]
    group_of = np.where(used, used.cumsum() - 1, len(labels))
    return group_of, Groups(group_of[group.codes], len(labels) + 1), labels
