"""The distinct keys of some sketches, whose text and attributes are gathered only on demand."""

from collections.abc import Collection, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from vennd.errors import QueryError
from vennd.estimate.membership.evaluation import Check
from vennd.sketch import (
    NO_ENTRIES,
    Attribute,
    Entries,
    Keys,
    Sampling,
    Sketch,
    fractions,
    is_kept,
    repeated,
)
from vennd.sketch.sorting import distinct_with_last_part, order_by_hash

Floats: TypeAlias = NDArray[np.float64]
Flags: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
Hashes: TypeAlias = NDArray[np.uint64]

_FEW_RUNS = 4


class Column(NamedTuple):
    """One attribute of every candidate."""

    attribute: Attribute
    strength: Floats  # weight times threshold in the sketch that gave the value; 0 if missing
    disputed: Flags  # sketches gave different values
    kept: Flags  # some sketch that keeps attributes holds the key
    varies: bool  # some key's sightings differ in it, if only in whether they have it


class Candidates:
    """Keys in order of hash, each with the largest weight seen: a sketch's, or its parts'."""

    def __init__(
        self,
        entries: Entries,
        sketch: Sketch | None = None,
        parts: Sequence["Candidates"] = (),
        disputed: Flags | None = None,
        slots: Indices | None = None,
    ) -> None:
        """`slots`, if known, is the place of each of the parts' rows, end to end."""
        self.hashes, self.weights = entries.hashes, entries.weights
        self.equal_weight = entries.equal_weight
        self.disputed = disputed  # the keys seen with several weights, if there are any
        self._sketch, self._parts = sketch, parts
        self._known_slots = slots if len(parts) <= _FEW_RUNS else None
        self._columns: dict[str, Column] = {}
        self._keys = entries.keys
        self._ranks: dict[bool, Floats] = {}

    def __len__(self) -> int:
        return len(self.hashes)

    @property
    def bare(self) -> bool:
        """Whether it has only hashes and weights, and so says nothing of any attribute."""
        return self._sketch is None and not self._columns and all(p.bare for p in self._parts)

    def ranks(self, sampling: Sampling, plain: bool = False) -> Floats:
        """If `plain`, the hashes as fractions."""
        if plain not in self._ranks:
            weights = self.equal_weight or self.weights
            self._ranks[plain] = (
                fractions(self.hashes) if plain else sampling.rank(self.hashes, weights)
            )
        return self._ranks[plain]

    def places(self, some: "Candidates") -> Indices:
        """Where each of some of these keys is among them."""
        if some is self:
            return np.arange(len(self))
        start = 0
        for part in self._parts if self._known_slots is not None else ():
            if part is some and self._known_slots is not None:
                return self._known_slots[start : start + len(part)]
            start += len(part)
        return self.hashes.searchsorted(some.hashes)

    def attribute_names(self) -> set[str]:
        if self._sketch is not None:
            return set(self._sketch.attribute_names)
        return set(self._columns).union(*(part.attribute_names() for part in self._parts))

    def detach(self, attrs: Collection[str], keys: bool, check: Check) -> None:
        """Gathers these now and lets go of the parts, so that nothing else can be gathered."""
        if keys:
            self.keys(check)
        for name in attrs:
            self.column(name, check)
        self._parts, self._known_slots = (), None

    def entries(self, rows: Indices, attrs: Collection[str], keys: bool, check: Check) -> Entries:
        """These rows, with just these attributes, and with their keys if asked."""
        texts = self.keys(check) if keys else None
        columns = {name: self.column(name, check).attribute for name in attrs}
        return Entries(self.hashes, self.weights, texts, columns).take(rows)

    def keys(self, check: Check) -> Keys | None:
        if self._keys is None and self._parts:
            known = [(part, keys) for part in self._parts if (keys := part.keys(check)) is not None]
            if not known:
                return None
            slots = self._slots([part for part, _ in known], check)
            texts = np.concatenate([keys for _, keys in known])
            if texts.dtype.kind == "O" or len(known) < len(self._parts):
                kept = is_kept(texts)
                slots, texts = slots[kept], texts[kept]
                gathered = np.full(len(self), None)
            else:
                gathered = np.empty(len(self), texts.dtype)
            gathered[slots] = texts
            self._keys = gathered
        return self._keys

    def column(self, name: str, check: Check) -> Column:
        check()
        if name not in self._columns:
            if not self._parts or self.bare:
                return self._own_column(name)
            self._columns[name] = self._gathered_column(name, check)
        return self._columns[name]

    def kept_column(self, name: str, rows: Indices, check: Check) -> Column:
        """The column, unless it is unknown for one of these rows."""
        column = self.column(name, check)
        if not column.kept[rows].all():
            raise QueryError(
                f"attribute {name!r} is unknown for keys that were imported from a Theta sketch, "
                "which has hashes only: leave those sets out, or ingest their events"
            )
        return column

    def _own_column(self, name: str) -> Column:
        sketch, size = self._sketch, len(self)
        attribute = sketch.entries.attrs.get(name) if sketch is not None else None
        attribute = attribute or Attribute([], np.zeros(size, np.uint8))
        present = attribute.codes > 0
        if sketch is None:
            return Column(attribute, np.zeros(size), present, present, False)
        strength = np.where(present, self.weights * sketch.threshold.rank, 0.0)
        further = sketch.sightings
        varies = not further.kept and bool(further)
        if len(further.owners):
            pair = [further.others.attrs.get(name), attribute]
            codes = Attribute.concatenate(pair, [len(further.owners), size]).codes
            varies = bool((codes[:-size] != codes[-size:][further.owners]).any())
        kept = present | (not sketch.imported)
        return Column(attribute, strength, np.zeros(size, np.bool_), kept, varies)

    def _gathered_column(self, name: str, check: Check) -> Column:
        """The value comes from the sketch most likely to hold the key, then is the greatest."""
        sources = [part for part in self._parts if not part.bare]
        parts, slots = [part.column(name, check) for part in sources], self._slots(sources, check)
        seen = Attribute.concatenate([p.attribute for p in parts], [len(p.kept) for p in parts])
        strengths = np.concatenate([part.strength for part in parts])
        check()
        strength = greatest(slots, strengths, len(self))
        codes = np.zeros(len(self), seen.codes.dtype)
        np.maximum.at(codes, slots, seen.codes * (strengths == strength[slots]))
        check()
        differs = seen.codes != codes[slots]
        varies = bool(differs.any()) or any(part.varies for part in parts)
        differs &= seen.codes > 0
        differs |= np.concatenate([part.disputed for part in parts])
        kept = np.concatenate([part.kept for part in parts])
        return Column(
            Attribute(seen.values, codes),
            strength,
            _marked(slots[differs], len(self)),
            _marked(slots[kept], len(self)),
            varies,
        )

    def _slots(self, parts: Sequence["Candidates"], check: Check) -> Indices:
        slots = []
        for part in parts:
            check()
            slots.append(self.places(part))
        return np.concatenate(slots)


class Joined(NamedTuple):
    """The distinct keys of some parts. The arrays follow the parts' rows, end to end."""

    candidates: Candidates
    slots: Indices  # each row's place among the candidates
    scale: Floats | None  # each row's weight over its key's largest, if any is not 1


def join(parts: Sequence[Candidates], check: Check) -> Joined:
    parts = [part for part in parts if len(part)]
    if len(parts) < 2:
        only = parts[0] if parts else Candidates(NO_ENTRIES)
        return Joined(only, np.arange(len(only)), None)
    hashes, slots = distinct([part.hashes for part in parts], check)
    check()
    if weight := shared_weight(parts):
        entries = Entries(hashes, repeated(weight, len(hashes)), None, {})
        return Joined(Candidates(entries, parts=parts, slots=slots), slots, None)

    seen = np.concatenate([part.weights for part in parts])
    weights = greatest(slots, seen, len(hashes))
    scale = seen / weights[slots]
    differs = scale != 1
    differs |= np.concatenate(
        [np.zeros(len(p), np.bool_) if p.disputed is None else p.disputed for p in parts]
    )
    disputed = _marked(slots[differs], len(hashes)) if differs.any() else None
    candidates = Candidates(Entries(hashes, weights, None, {}), None, parts, disputed, slots)
    return Joined(candidates, slots, None if disputed is None else scale)


def shared_weight(parts: Sequence[Candidates]) -> float | None:
    """The weight of every sighting in these parts, if they have but one."""
    weights = {part.equal_weight if part.disputed is None else None for part in parts}
    return weights.pop() if len(weights) == 1 else None


def join_hashes(parts: Sequence[Candidates], weight: float) -> Candidates:
    """`join` for parts of one weight, but with no note of where their rows are."""
    hashes = np.concatenate([part.hashes for part in parts])
    hashes.sort()
    first = np.ones(len(hashes), np.bool_)
    np.not_equal(hashes[1:], hashes[:-1], out=first[1:])
    hashes = hashes if first.all() else hashes[first]
    return Candidates(Entries(hashes, repeated(weight, len(hashes)), None, {}), parts=parts)


def join_last(parts: Sequence[Candidates], weight: float) -> tuple[Candidates, Indices]:
    """`join` for parts of one weight, but with just the last part that holds each candidate."""
    hashes, numbers = distinct_with_last_part([part.hashes for part in parts])
    entries = Entries(hashes, repeated(weight, len(hashes)), None, {})
    return Candidates(entries, parts=parts), numbers


def greatest(slots: Indices, values: Floats, size: int, start: float = 0.0) -> Floats:
    """For each slot, the greatest of `start` and of its values."""
    result = np.full(size, start)
    np.maximum.at(result, slots, values)
    return result


def _marked(slots: Indices, size: int) -> Flags:
    flags = np.zeros(size, np.bool_)
    flags[slots] = True
    return flags


def distinct(runs: Sequence[Hashes], check: Check) -> tuple[Hashes, Indices]:
    """As np.unique with its inverse, but faster, for sorted runs put end to end."""
    order, hashes = _ordered(runs)
    check()
    first = np.ones(len(hashes), np.bool_)
    np.not_equal(hashes[1:], hashes[:-1], out=first[1:])
    places = first.astype(np.intp)
    places[0] = 0
    slots = np.empty(len(hashes), np.intp)
    slots[order] = places.cumsum(out=places)
    return hashes.take(first.nonzero()[0]), slots


def _ordered(runs: Sequence[Hashes]) -> tuple[Indices, Hashes]:
    """The rows in order of hash and then of row, and their hashes."""
    hashes = np.concatenate(runs)
    if len(runs) > _FEW_RUNS:
        return order_by_hash(hashes)
    order = hashes.argsort(kind="stable")  # merges the sorted runs that it finds
    return order, hashes.take(order)
