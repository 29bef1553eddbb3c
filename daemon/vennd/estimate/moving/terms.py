"""The sightings of a moving union that meet a condition, as far as some attributes tell them apart.

A sighting's *profile* is its value of each of those attributes. A row that stands for sightings
lost to the cap has a profile too, of each attribute's range. A *term* is a key with one profile.
It is held under the key's hash plus the profile's number, with the greatest probability that any
pane gives it. Two terms are no likelier to collide in this way than two keys are.

The condition is put to each block of panes as it enters. So it must be one that a sighting meets
or fails by itself, whatever other sightings its key has.
"""

from collections import deque
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from vennd.estimate.membership.candidates import Candidates, Floats, Hashes, Indices, greatest
from vennd.estimate.membership.conditions import Clause
from vennd.estimate.membership.evaluation import Evaluation
from vennd.estimate.membership.evidence import Evidence
from vennd.estimate.membership.expression import Expression, Where, sightings_differ
from vennd.estimate.membership.gathering import key_levels
from vennd.estimate.membership.table import CAPPED, HIGH, LOW, SEEN, UNKNOWN, Levels, Table
from vennd.estimate.moving.maxima import Keyed, MovingMaxima
from vennd.estimate.moving.union import Moved, MovedUnion
from vennd.sketch import Attribute, AttrValue, Entries, Sketch
from vennd.sketch.sorting import order_by_hash
from vennd.sketch.values import attribute_order

Mark: TypeAlias = tuple[int, AttrValue] | None  # a value in its `attribute_order`, or no value


class Profile(NamedTuple):
    """A kind of row, as a `Table` has them, and the least and greatest value of each attribute."""

    kind: int
    lows: tuple[Mark, ...]
    highs: tuple[Mark, ...]


class TermRows(NamedTuple):
    """Each term's key, the number of its profile, and its probability."""

    hashes: Hashes
    profiles: Indices
    chances: Floats

    def take(self, rows: Indices) -> "TermRows":
        return TermRows(self.hashes.take(rows), self.profiles.take(rows), self.chances.take(rows))


class MovingTerms:
    """A queue of blocks of panes, none of which is of format 1 or imported."""

    def __init__(
        self,
        evaluation: Evaluation,
        clause: Clause | None,
        fields: Sequence[str],
        *,
        only_grows: bool,
    ) -> None:
        self._evaluation, self.clause, self.fields = evaluation, clause, fields
        self.profiles: list[Profile] = []
        self.totals = np.zeros((4, 0))  # for each profile, the sums of `powers` over its terms
        self._numbers: dict[Profile, int] = {}
        # The columns are the probability, and one more than the profile's number.
        self._maxima = MovingMaxima(only_grows=only_grows, width=2)
        self._queued: deque[Indices] | None = None if only_grows else deque()  # blocks' profiles

    @property
    def entries(self) -> int:
        return self._maxima.entries + len(self.profiles)

    def enter(self, block: Expression) -> None:
        rows = self._rows_of(Where(block, self.clause) if self.clause else block)
        hashes = rows.hashes + rows.profiles.astype(np.uint64)
        if not (hashes[1:] > hashes[:-1]).all():
            order, hashes = order_by_hash(hashes)
            first = np.append(True, hashes[1:] != hashes[:-1])
            chances = greatest(first.cumsum() - 1, rows.chances.take(order), int(first.sum()))
            rows, hashes = rows.take(order[first])._replace(chances=chances), hashes[first]
        keyed = Keyed(hashes, [rows.chances, rows.profiles.astype(np.float64) + 1])
        self._count(rows.profiles, *self._maxima.enter(keyed))
        if self._queued is not None:
            self._queued.append(rows.profiles)

    def leave(self) -> None:
        """Takes away the block that entered first."""
        assert self._queued is not None
        self._count(self._queued.popleft(), *self._maxima.leave())

    def all(self) -> TermRows:
        return _term_rows([self._maxima.all()])

    def among(self, hashes: Hashes) -> TermRows:
        """The terms of these keys. It takes a search for each profile."""
        numbers = np.arange(max(len(self.profiles), 1), dtype=np.uint64)
        return _term_rows([self._maxima.among(hashes + number) for number in numbers])

    def _rows_of(self, subject: Expression) -> TermRows:
        """A block's terms, of which some may be repeated."""
        evaluation = self._evaluation
        evidence = subject.evidence(evaluation)
        if sightings_differ(subject, evidence, self.fields, False, evaluation):
            table = subject.table(evaluation)
            ranges = [table.ranges(name) for name in self.fields]
            hashes, kinds, chances = table.rows.hashes, table.kinds, table.levels.possible
        else:
            keys, (sure, possible) = evidence.candidates, key_levels(evidence, evaluation)
            rows = (possible > 0).nonzero()[0]
            hashes, sure, possible = keys.hashes.take(rows), sure.take(rows), possible.take(rows)
            kinds, chances = np.where(sure > 0, SEEN, CAPPED), np.where(sure > 0, sure, possible)
            ranges = []
            for name in self.fields:
                column = keys.column(name, evaluation.check).attribute
                codes = column.codes.take(rows).astype(np.intp)
                ranges.append((column, codes, codes))
        return TermRows(hashes, self._profiles_of(kinds.astype(np.intp), ranges), chances)

    def _profiles_of(
        self, kinds: Indices, ranges: Sequence[tuple[Attribute, Indices, Indices]]
    ) -> Indices:
        """The number of each row's profile. A profile that is new is given the next."""
        ends = [high for _, _, high in ranges]
        if kinds.any():
            ends += [kinds, *(low for _, low, _ in ranges)]
        classes, examples = _classes(ends, len(kinds))
        used = (examples >= 0).nonzero()[0]
        rows = examples.take(used)
        known = kinds.take(rows) != UNKNOWN
        marks: list[list[list[Mark]]] = [[], []]
        for column, *sides in ranges:
            for side, codes in zip(marks, sides, strict=True):
                values = Attribute(column.values, codes.take(rows) * known).tolist()
                side.append([None if each is None else attribute_order(each) for each in values])
        numbers = np.empty(len(examples), np.intp)
        for at, (each, kind) in enumerate(zip(used, kinds.take(rows).tolist(), strict=True)):
            profile = Profile(kind, *(tuple(field[at] for field in side) for side in marks))
            if profile not in self._numbers:
                self._numbers[profile] = len(self.profiles)
                self.profiles.append(profile)
            numbers[each] = self._numbers[profile]
        return numbers.take(classes)

    def _count(self, profiles: Indices, before: Floats, after: Floats) -> None:
        size, changed = len(self.profiles), (before != after).nonzero()[0]
        if more := size - self.totals.shape[1]:
            self.totals = np.pad(self.totals, ((0, 0), (0, more)))
        chances = np.minimum([before.take(changed), after.take(changed)], 1)
        held, profiles = chances > 0, profiles.take(changed)
        inverses = np.divide(1, chances, out=chances, where=held)
        parts = (held, inverses, inverses**2, inverses > 1)
        for sums, (old, new) in zip(self.totals, parts, strict=True):
            sums += np.bincount(profiles, np.subtract(new, old, dtype=np.float64), size)


class MovedTerms(Moved):
    """The terms in one row, as the sightings of `union` that meet the condition.

    Whether a key has no such sighting is read from the plain samples alone.
    """

    def __init__(self, terms: MovingTerms, union: MovedUnion, rows: TermRows | None = None) -> None:
        """`rows` are the terms of the union's keys, if it has only some of the window's."""
        super().__init__((union,), True)
        self.terms, self._whole, self.conditional = terms, union, True
        if rows is not None:
            self.rows = rows

    @property
    def whole(self) -> MovedUnion:
        return self._whole

    @cached_property
    def rows(self) -> TermRows:
        return self.terms.all()

    def among(self, hashes: Hashes) -> "MovedTerms":
        return MovedTerms(self.terms, self.whole.among(hashes), self.terms.among(hashes))

    def _combine(self, items: Sequence[Evidence], evaluation: Evaluation) -> Evidence:
        (union,), sampling = items, evaluation.sampling
        if self.terms.fields:  # so that the attributes count as kept
            entries = Entries(union.candidates.hashes, union.candidates.weights, None, {})
            union = union._replace(candidates=Candidates(entries, Sketch(sampling, entries)))
        sifted = union._replace(basis=union.basis._replace(sifted=True))
        return sifted.with_chances(*self.table(evaluation).of_keys(), sampling)

    def _table(self, evaluation: Evaluation) -> Table:
        union, (hashes, numbers, chances) = self.whole.evidence(evaluation), self.rows
        classes, examples = _classes([numbers], len(numbers))
        nothing = Profile(SEEN, *[(None,) * len(self.terms.fields)] * 2)
        profiles = [self.terms.profiles[numbers[row]] if row >= 0 else nothing for row in examples]
        kinds = np.array([profile.kind for profile in profiles], np.int8).take(classes)
        attrs = {}
        for at, name in enumerate(self.terms.fields):
            lows, highs = [p.lows[at] for p in profiles], [p.highs[at] for p in profiles]
            for prefix, marks in ((LOW, lows), (HIGH, highs)):
                column = Attribute.of(mark and mark[1] for mark in marks)
                attrs[prefix + name] = column = Attribute(column.values, column.codes.take(classes))
            attrs[name] = Attribute(column.values, column.codes * (kinds == SEEN))
        slots, complete = (
            union.candidates.hashes.searchsorted(hashes),
            union.plain_levels(evaluation),
        )
        rows = Entries(hashes, union.candidates.weights.take(slots), None, attrs)
        levels = Levels(np.where(kinds == SEEN, chances, -np.inf), chances)
        return Table(rows, slots, levels, kinds, complete, complete)


def _term_rows(parts: Sequence[Keyed]) -> TermRows:
    hashes = np.concatenate([part.hashes for part in parts])
    chances, numbers = map(np.concatenate, zip(*(part.columns for part in parts), strict=True))
    profiles = numbers.astype(np.intp) - 1
    return TermRows(hashes - profiles.view(np.uint64), profiles, chances)


def _classes(columns: Sequence[Indices], size: int) -> tuple[Indices, Indices]:
    """Numbers the rows so that equal ones share a number, and gives a row for each, or -1."""
    classes, count = np.zeros(size, np.intp), 1
    for column in columns:
        width = int(column.max(initial=0)) + 1
        classes, count = classes * width + column, count * width
        if count > size:
            distinct, classes = np.unique(classes, return_inverse=True)
            count = len(distinct)
    examples = np.full(count, -1)
    examples[classes] = np.arange(size)
    return classes, examples
