"""What the measures of sightings share: the sightings in each group, and how sure each is."""

import math
from abc import ABC, abstractmethod

import numpy as np

from vennd.estimate.adjusted import Sample
from vennd.estimate.answer import Answer, Estimates
from vennd.estimate.intervals import Groups
from vennd.estimate.measurement import Method
from vennd.estimate.membership.candidates import Flags, Floats
from vennd.estimate.membership.evidence import is_within_level
from vennd.estimate.membership.expression import Expression
from vennd.estimate.membership.table import SEEN
from vennd.estimate.membership.terms import Field, Label, SightingTerms, listed_groups
from vennd.estimate.membership.timing import require_sightings
from vennd.sketch import fractions


class SightingsMeasurement(ABC):
    """Its arrays have an element for each row of the table within each of that row's groups.

    A row is `_proven` if it is a sighting of the expression, and `_doubted` if it is a sighting
    that the cap keeps from being proven. It is `_lost` if it stands for sightings that the cap
    dropped. A row that is none of these belongs to a key that was not sampled deeply enough.
    """

    def __init__(self, name: str, of: Expression, method: Method, by: tuple[Field, ...]) -> None:
        self._method, self._by, evaluation = method, by, method.evaluation
        evidence = of.evidence(evaluation)
        require_sightings(evidence.basis, name)
        self._floor, self._warnings = evidence.basis.floor, list[str]()
        terms = SightingTerms(of, [evidence], evaluation, by)
        self._table, self._rows, self._owners, self._levels = terms.sightings()
        self._in_any_group = terms.ranged  # rows of the table, for lost sightings
        self._shares = self._table.more["share"][self._rows]

        self._fractions = fractions(self._table.rows.hashes[self._rows])
        self._proven = is_within_level(self._fractions, self._levels.sure)
        noticed = is_within_level(self._fractions, self._levels.possible) & ~self._proven
        seen = self._table.kinds[self._rows] == SEEN
        self._doubted, self._lost = noticed & seen, noticed & ~seen

        counted = [self._owners[self._proven]]
        _, self._groups, self._labels = listed_groups(terms.group, counted, len(by))
        keys = Sample(evidence, evaluation.sampling)
        self._surely_empty = keys.certain and not len(keys.members) and not len(self._rows)

    @property
    def whole(self) -> bool:
        """Whether every sighting is counted, and none is in doubt."""
        unsure = self._doubted.any() or self._lost.any() or len(self._in_any_group)
        return not unsure and (self._floor == math.inf or self._surely_empty)

    def rows(self) -> list[tuple[Label, Answer]]:
        answers = self._estimates().answers(self._warnings)
        rows = list(zip(self._labels, answers, strict=False))
        listed = np.flatnonzero(self._counts(self._proven)).tolist()
        return [rows[group] for group in listed] if self._by else rows

    @abstractmethod
    def _estimates(self) -> Estimates: ...

    def _groups_of(self, chosen: Flags) -> Groups:
        return self._groups.take(self._owners[chosen])

    def _sums(self, values: Floats, chosen: Flags) -> Floats:
        return self._groups_of(chosen).sums(values[chosen])

    def _counts(self, chosen: Flags) -> Floats:
        return self._sums(np.ones(len(chosen)), chosen)
