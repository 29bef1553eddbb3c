"""Sums over each row's keys, from the sums over the shared keys and over the row's own."""

from collections.abc import Iterable
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from vennd.estimate.adjusted import Sample
from vennd.estimate.measurement import parts_of
from vennd.estimate.measures import Hamming, Jaccard, KeyMeasure, Share
from vennd.estimate.membership.candidates import Candidates, Flags, Floats, Hashes, Indices
from vennd.estimate.membership.evaluation import Evaluation
from vennd.estimate.membership.evidence import aligned
from vennd.estimate.membership.expression import AtLeast, Expression
from vennd.estimate.rows.own import OwnKeys
from vennd.sketch import NO_ENTRIES, Entries, repeated

_LAST_HASH = np.uint64(2**63 - 1)
# What is left of a shared sum has lost too many digits if it is a smaller part of it than this.
_LEAST_REMAINDER = 1e-6


class Keys(NamedTuple):
    """Some keys, and what is proved of them if a row's own set has them or lacks them."""

    places: Indices  # among the shared keys, or one past the last for a key that is not one
    held: bool  # whether the row's own panes hold them
    arguments: list[Floats]  # the levels of each argument of the measure
    samples: list[Sample]  # of each set that the measure adds up
    values: Floats  # what each adds: its weight, or 1

    def adjusted(self, part: int) -> Floats:
        """1 / p for the keys that are counted in one of the sets, and 0 for the others."""
        adjusted, sample = np.zeros(len(self.values)), self.samples[part]
        adjusted[sample.rows] = 1 / sample.chances
        return adjusted


class Shared:
    """What the rows of a measure share. `own` is the empty leaf that stands for a row's own set.

    Only unions, intersections and differences may lie between it and the measure.
    """

    def __init__(self, measure: KeyMeasure, own: Expression, evaluation: Evaluation) -> None:
        self.measure, self.own, self.evaluation = measure, own, evaluation
        self._including = {own: True}
        self.subject, self.parts = parts_of(measure, evaluation)
        self.operands = list(dict.fromkeys(self._operands(measure.arguments)))
        found = aligned([each.evidence(evaluation) for each in self.operands], evaluation.check)
        self.candidates = found[0].candidates if found else Candidates(NO_ENTRIES)
        self.evidence = dict(zip(self.operands, found, strict=True))
        self._levels = {key: np.append(e.levels, e.default) for key, e in self.evidence.items()}
        self.keys = self.evaluated(self.candidates, np.arange(len(self.candidates)), None)

    def includes_own(self, expression: Expression) -> bool:
        if expression not in self._including:
            self._including[expression] = any(map(self.includes_own, expression.items))
        return self._including[expression]

    def _operands(self, expressions: Iterable[Expression]) -> Iterable[Expression]:
        for each in expressions:
            yield from self._operands(each.items) if self.includes_own(each) else [each]

    def evaluated(self, candidates: Candidates, places: Indices, members: Flags | None) -> Keys:
        """`members` says which keys the own set has. It is None if its panes hold none of them."""
        own = np.full(len(places), -np.inf)
        if members is not None:
            own[members] = np.inf

        def levels(expression: Expression) -> Floats:
            if expression is self.own:
                return own
            if expression in self._levels:
                return self._levels[expression][places]
            items = [levels(item) for item in expression.items]
            if isinstance(expression, AtLeast):
                return reduce(np.maximum if expression.m == 1 else np.minimum, items)
            return np.minimum(items[0], -items[1])

        measure, samples = self.measure, []
        parts = arguments = [levels(argument) for argument in measure.arguments]
        if isinstance(measure, Jaccard | Share | Hamming):
            left, right = arguments
            only = np.minimum(right, -left)
            if not isinstance(measure, Share):
                only = np.maximum(only, np.minimum(left, -right))
            parts = [only] if isinstance(measure, Hamming) else [np.minimum(left, right), only]
        for part, found in zip(self.parts, parts, strict=True):
            # A sample lists its unsettled keys if weights may be unequal, as some row's may be.
            basis = part.basis if part.basis.plain else part.basis._replace(heaviest=np.inf)
            evidence = part._replace(candidates=candidates, levels=found, basis=basis)
            samples.append(Sample(evidence, self.evaluation.sampling))
        values = candidates.weights if measure.weighted else repeated(1.0, len(places))
        return Keys(places, members is not None, arguments, samples, values)

    def places(self, hashes: Hashes) -> tuple[Indices, Indices]:
        """Which of these keys are shared ones, and their places among those."""
        shared = self.candidates.hashes
        if not len(shared):
            return np.empty(0, np.intp), np.empty(0, np.intp)
        cells = (hashes & np.uint64(len(self._filter) - 1)).view(np.intp)
        likely = np.flatnonzero(self._filter.take(cells))
        places = shared.searchsorted(hashes[likely]) % len(shared)
        found = shared[places] == hashes[likely]
        return likely[found], places[found]

    @cached_property
    def _filter(self) -> Flags:
        """Which last bits the shared hashes have. It spares most other keys a binary search."""
        cells = np.zeros(min(16 << len(self.candidates).bit_length(), 2**24), np.bool_)
        cells[(self.candidates.hashes & np.uint64(len(cells) - 1)).view(np.intp)] = True
        return cells

    @cached_property
    def deepest(self) -> float:
        """The greatest finite level. No sample says anything of a key that ranks beyond it."""
        sizes = np.abs(np.concatenate([np.zeros(1), *self._levels.values()]))
        return float(sizes[sizes < np.inf].max())


class Rows:
    """Some rows' own keys: as they count with the rows' sets (`after`), and as those of them that
    are shared counted without (`before`). `irregular` gains the rows whose sums are unsure.
    """

    def __init__(self, shared: Shared, own: OwnKeys) -> None:
        self.shared, self.own, self.irregular = shared, own, own.irregular.copy()
        self.size, theirs = len(own.irregular), shared.candidates
        hits, places = shared.places(own.hashes)
        self.before_rows = own.rows[hits]
        seen = Entries(theirs.hashes, theirs.weights, None, {}).take(places)
        self.before = shared.evaluated(Candidates(seen), places, None)

        weights = own.weights if shared.operands else own.member_weights
        differs = seen.weights != weights[hits]
        disputed = own.disputed.copy()
        disputed[hits] |= differs
        if theirs.disputed is not None:
            disputed[hits] &= ~theirs.disputed[places]
        # For each row, the keys with several weights, beyond those that have several anyway.
        self.disputes = np.bincount(own.rows[disputed], minlength=self.size)
        if shared.evaluation.mode.plain:
            weights = repeated(1.0, len(weights))
        elif differs.any():
            weights = weights.copy()
            weights[hits] = np.maximum(weights[hits], seen.weights)
        every_place = np.full(len(weights), len(theirs))
        every_place[hits] = places
        self._set_after(Entries(own.hashes, weights, None, {}), every_place)

    def _set_after(self, entries: Entries, places: Indices) -> None:
        """Members of one weight that no shared set can say anything of are all alike. In each row,
        one of them with the last hash stands for them all.
        """
        shared, rows, members = self.shared, self.own.rows, self.own.members
        self._copies: Floats | None = None
        if weight := entries.equal_weight:
            near = ~members | (places < len(shared.candidates))
            if shared.deepest:
                sampling, plain = shared.evaluation.sampling, shared.evaluation.mode.plain
                near |= Candidates(entries).ranks(sampling, plain) < shared.deepest
            kept = np.flatnonzero(near)
            copies = np.diff(rows.searchsorted(np.arange(self.size + 1)))
            copies -= np.bincount(rows[kept], minlength=self.size)
            more = np.flatnonzero(copies)
            hashes = np.append(entries.hashes[kept], np.full(len(more), _LAST_HASH))
            entries = Entries(hashes, repeated(weight, len(hashes)), None, {})
            places = np.append(places[kept], np.full(len(more), len(shared.candidates)))
            rows, members = np.append(rows[kept], more), np.append(members[kept], more >= 0)
            self._copies = np.append(np.ones(len(kept)), copies[more])
        self.after_rows = rows
        self.after = shared.evaluated(Candidates(entries), places, members)

    def sums(self, shared: Floats, before: Iterable[Floats], after: Iterable[Floats]) -> Floats:
        """Each row's sum of each of some amounts, which are not negative.

        `shared` is what `totals` gives for the shared keys, with a last axis for the rows.
        """
        found = []
        for (total, count), lost, gained in zip(shared, before, after, strict=True):
            rest = np.broadcast_to(total, self.size)
            if lost.any():
                left = count - self._by_row(self.before_rows, lost > 0)
                rest = np.where(left, total - self._by_row(self.before_rows, lost), 0)
                self.irregular |= (left > 0) & (rest < _LEAST_REMAINDER * total)
            gained = gained if self._copies is None else gained * self._copies
            found.append(rest + self._by_row(self.after_rows, gained))
        return np.array(found)

    def _by_row(self, rows: Indices, amounts: Floats | Flags) -> Floats:
        if not amounts.any():
            return np.zeros(self.size)
        return np.bincount(rows, amounts, self.size).astype(np.float64, copy=False)


def totals(amounts: Iterable[Floats]) -> Floats:
    """For each of some amounts, its sum and how many keys add to it."""
    sums = [(each.sum(), np.count_nonzero(each)) for each in amounts]
    return np.array(sums, np.float64)[..., None]
