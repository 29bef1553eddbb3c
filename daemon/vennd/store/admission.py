"""The store's limits: how many sets and attribute names it takes, and which events fit within them.

An event is admitted whole or refused whole, in order of arrival. A refused event uses up none
of either limit. Nothing here locks: the store's lock guards it.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from vennd.config import Limits
from vennd.errors import VenndError
from vennd.events.batch import Batch
from vennd.store.ledger import Ledger

EXPLANATIONS = {
    "too_many_sets": "a new set would pass limits.sets",
    "too_many_attributes": "a new attribute would pass limits.attribute_names",
}

# NumPy screens this many events at once. Those with a new name are then checked one by one.
_BLOCK = 4096


class SetNames(Collection[str]):
    """The names of the sets at one moment, without the cost of copying them for each view.

    Sets are numbered in order of arrival, so any that is added later has too high a number.
    """

    def __init__(self, numbers: dict[str, int], next_number: int) -> None:
        self._numbers, self._end, self._count = numbers, next_number, len(numbers)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and self._numbers.get(name, self._end) < self._end

    def __iter__(self) -> Iterator[str]:
        # list() is atomic, whereas a loop would fail if another thread added a name.
        return islice(list(self._numbers), self._count)

    def __len__(self) -> int:
        return self._count


class Admission:
    """The names in use. Attribute names are kept in `ledger`, so that they are durable."""

    def __init__(self, limits: Limits, names: Iterable[str], ledger: Ledger) -> None:
        self._limits, self._ledger = limits, ledger
        self._sets = {name: number for number, name in enumerate(names)}
        self._next_number = len(self._sets)
        self._attribute_uses: Counter[str] = Counter()

    def set_names(self) -> SetNames:
        return SetNames(self._sets, self._next_number)

    def add_set(self, name: str) -> None:
        if name not in self._sets:
            self._sets[name] = self._next_number
            self._next_number += 1

    def remove_sets(self, names: Collection[str]) -> None:
        if names:
            self._sets = self._sets.copy()  # open views keep the old one
            for name in names:
                self._sets.pop(name, None)

    def add_attribute(self, name: str, second: int) -> None:
        self._ledger.saw_attribute(name, second)
        self._attribute_uses[name] += 1

    def attribute_uses(self) -> dict[str, int]:
        """For each attribute name, a number that changes whenever an event uses it."""
        return {name: self._attribute_uses[name] for name in self._ledger.attributes}

    def remove_attributes(self, uses: dict[str, int]) -> None:
        """Frees these names, except any that was used since `attribute_uses` gave them."""
        for name, count in uses.items():
            if self._attribute_uses[name] == count:
                self._ledger.attributes.pop(name, None)

    @property
    def short_of_attributes(self) -> bool:
        """Whether at least half of limits.attribute_names is in use."""
        return 2 * len(self._ledger.attributes) >= self._limits.attribute_names

    def refusal(self, sets: Iterable[str], attributes: Iterable[str]) -> str | None:
        """The reason why there is no room for all these names, if there is none."""
        if len(set(attributes).difference(self._ledger.attributes)) > self._attribute_room():
            return "too_many_attributes"
        if len(set(sets).difference(self._sets)) > self._set_room():
            return "too_many_sets"
        return None

    def require_room(self, sets: Iterable[str], attributes: Iterable[str]) -> None:
        """Raises VenndError if an import with these names would pass a limit."""
        if reason := self.refusal(sets, attributes):
            name = "sets" if reason == "too_many_sets" else "attribute_names"
            raise VenndError(
                f"it would pass limits.{name} ({getattr(self._limits, name)}): raise that limit",
                code="limit_exceeded",
            )

    def admit(self, batch: Batch) -> tuple[Batch, Counter[str]]:
        """The events that fit, and the count of the others by reason.

        The caller must `add_set` the sets of those that fit before it admits more.
        """
        refused = Counter[str]()
        if len(batch.names) > self._set_room() or self.refusal((), batch.entries.attrs):
            kept = self._choose(batch, refused)
            if refused:
                rows = np.flatnonzero(kept)
                columns = batch.sets[rows], batch.seconds[rows], batch.entries.take(rows)
                batch = Batch(batch.names, *columns, batch.continuations()[rows])
        for name, column in batch.entries.attrs.items():
            if column.codes.any():
                self.add_attribute(name, int(batch.seconds.max()))
        return batch, refused

    def _choose(self, batch: Batch, refused: Counter[str]) -> NDArray[np.bool_]:
        """Returns which rows to keep. Registers their names, and counts the rest in `refused`."""
        names = [name.decode() for name in batch.names.tolist()]
        known = np.fromiter(map(self._sets.__contains__, names), np.bool_, len(names))
        edges = np.append(np.flatnonzero(~batch.continuations()), len(batch))
        kept = np.ones(len(edges) - 1, np.bool_)
        for first in range(0, len(kept), _BLOCK):
            bounds = edges[first : first + _BLOCK + 1]
            starts, keep = bounds[:-1], kept[first : first + _BLOCK]
            codes = batch.sets[bounds[0] : bounds[-1]]
            unknown = np.unique(codes[~known[codes]])
            known[unknown] = [names[code] in self._sets for code in unknown.tolist()]
            new_set = np.logical_or.reduceat(~known[codes], starts - bounds[0])
            attributes = [n for n in batch.entries.attrs if n not in self._ledger.attributes]
            has = np.zeros((len(attributes), len(starts)), np.bool_)
            for row, name in zip(has, attributes, strict=True):
                row[:] = batch.entries.attrs[name].codes[starts] > 0
            new_attribute = has.any(axis=0)
            if not self._attribute_room():
                keep &= ~new_attribute
                refused["too_many_attributes"] += int(new_attribute.sum())
            if not self._set_room():
                no_room = new_set & ~new_attribute
                keep &= ~no_room
                refused["too_many_sets"] += int(no_room.sum())
            for event in np.flatnonzero(keep & (new_set | new_attribute)).tolist():
                start, end = bounds[event : event + 2].tolist()
                its_sets = [names[code] for code in batch.sets[start:end].tolist()]
                its_attributes = [attributes[at] for at in has[:, event].nonzero()[0].tolist()]
                if reason := self.refusal(its_sets, its_attributes):
                    keep[event] = False
                    refused[reason] += 1
                    continue
                for name in its_sets:
                    self.add_set(name)
                for name in its_attributes:
                    self.add_attribute(name, int(batch.seconds[start]))
        refused += Counter()  # removes the reasons whose count is 0
        return np.repeat(kept, np.diff(edges))

    def _set_room(self) -> int:
        return max(self._limits.sets - len(self._sets), 0)

    def _attribute_room(self) -> int:
        return self._limits.attribute_room(len(self._ledger.attributes))
