"""Conditions on sightings, with every negation already pushed down to the tests.

Each clause can be evaluated in two ways. `holds` takes one row for each key, and is right when
a key's sightings all agree in what the clause reads. `levels` takes a table of sightings.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import reduce
from typing import TypeAlias

import numpy as np

from vennd.estimate.membership.candidates import Flags, Indices, greatest
from vennd.estimate.membership.table import CAPPED, UNKNOWN, Levels, Table
from vennd.sketch import AttrValue, Entries, Keys

Predicate: TypeAlias = Callable[[Entries], Flags]
Between: TypeAlias = Callable[[AttrValue, AttrValue], bool]


class Clause(ABC):
    """`attrs`, `keys` and `weight` say what it reads."""

    attrs: frozenset[str] = frozenset()
    keys = weight = False
    subtracts = False  # whether it can hold because a key has no sighting of some kind

    @abstractmethod
    def holds(self, entries: Entries) -> Flags:
        """For each key, given as one row."""

    @abstractmethod
    def levels(self, table: Table, keys: Entries) -> Levels:
        """For each row of the table. `keys` has a row for each key, with its text if needed."""


class Test(Clause):
    """A predicate on each sighting's own attributes, or on its key's text.

    `between` says whether a value from a least to a greatest could pass. Without it, any might.
    """

    def __init__(
        self,
        predicate: Predicate,
        attrs: Collection[str] = (),
        keys: bool = False,
        between: Between | None = None,
    ) -> None:
        self._predicate, self._between = predicate, between
        self.attrs, self.keys = frozenset(attrs), keys

    def holds(self, entries: Entries) -> Flags:
        return self._predicate(entries)

    def levels(self, table: Table, keys: Entries) -> Levels:
        if self.keys and not self.attrs:
            passes = self._predicate(keys)[table.slots]
            return Levels.of(passes, passes)
        texts: Keys | None = keys.keys[table.slots] if self.keys and keys.keys is not None else None
        passes = self._predicate(replace(table.rows, keys=texts))
        may = passes | (table.kinds == UNKNOWN) if self.attrs else passes
        if len(lost := np.flatnonzero(table.kinds == CAPPED)):
            may = may.copy()
            for name in self.attrs:
                may[lost] |= self._could_pass(table, name, lost)
        return Levels.of(passes, may)

    def _could_pass(self, table: Table, name: str, lost: Indices) -> Flags:
        column, low, high = table.ranges(name)
        ends, codes = np.unique(np.stack([low[lost], high[lost]]), axis=1, return_inverse=True)
        between, values = self._between, column.values
        could = [
            last > 0 and (between is None or between(values[first - 1], values[last - 1]))
            for first, last in ends.T.tolist()
        ]
        return np.array(could, np.bool_)[codes.ravel()]


class Has(Clause):
    """Whether any of the key's sightings has a value of an attribute; or, `negated`, none."""

    def __init__(self, name: str, *, negated: bool) -> None:
        self._name, self.attrs, self.subtracts = name, frozenset([name]), negated

    def holds(self, entries: Entries) -> Flags:
        column = entries.attrs.get(self._name)
        present = np.zeros(len(entries), np.bool_) if column is None else column.codes > 0
        return present ^ self.subtracts

    def levels(self, table: Table, keys: Entries) -> Levels:
        has = table.of_keys(table.having(self._name))
        return (has.negated() if self.subtracts else has).take(table.slots)


class LargestWeight(Clause):
    """A predicate on the largest weight of the key's sightings.

    If it is `rising`, any heavier weight passes too, so one sighting that passes is enough.
    Otherwise the key's largest weight must be known.
    """

    weight = True

    def __init__(self, predicate: Predicate, *, rising: bool) -> None:
        self._predicate, self.subtracts = predicate, not rising

    def holds(self, entries: Entries) -> Flags:
        return self._predicate(entries)

    def levels(self, table: Table, keys: Entries) -> Levels:
        if not self.subtracts:
            passes = self._predicate(table.rows)
            enough = replace(table, complete=table.topped).of_keys(Levels.of(passes, passes))
            return enough.take(table.slots)
        size, slots, weights = len(keys), table.slots, table.rows.weights
        largest = greatest(slots, weights, size)[slots]
        # How surely the key has a sighting of the largest weight that it may have.
        reached = greatest(slots, np.where(weights == largest, table.levels.sure, -np.inf), size)
        known = np.minimum(reached, table.topped)[slots]
        passes = self._predicate(Entries(table.rows.hashes, largest, None, {}))
        signed = np.where(passes, known, -known)
        return Levels(np.where(known > 0, signed, -np.inf), np.where(known > 0, signed, np.inf))


class Junction(Clause):
    """Every one of some clauses, or any of them."""

    def __init__(self, parts: Sequence[Clause], *, every: bool) -> None:
        self._parts, self._every = parts, every
        self.attrs = frozenset().union(*(part.attrs for part in parts))
        self.keys, self.weight = any(p.keys for p in parts), any(p.weight for p in parts)
        self.subtracts = any(part.subtracts for part in parts)

    def holds(self, entries: Entries) -> Flags:
        combine = np.logical_and if self._every else np.logical_or
        return reduce(combine, (part.holds(entries) for part in self._parts))

    def levels(self, table: Table, keys: Entries) -> Levels:
        combine = Levels.both if self._every else Levels.either
        return reduce(combine, (part.levels(table, keys) for part in self._parts))
