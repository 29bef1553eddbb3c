"""Calibrating many rows at once. The controls are the same for each, but for its own keys."""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np

from vennd.estimate.calibration import hyperloglog
from vennd.estimate.calibration.controls import chosen_controls
from vennd.estimate.calibration.regression import LEAST_KEYS, Regression, ample_keys
from vennd.estimate.membership.candidates import Floats, greatest
from vennd.estimate.membership.evidence import is_within_level
from vennd.estimate.membership.expression import limiting_leaf
from vennd.estimate.rows.sums import Keys, Rows, Shared, totals
from vennd.sketch.registers import MOST_BITS, unite

_CELLS_AT_ONCE = 2**13  # of the rows' matrices. Fitting takes a few hundred bytes for each.


class Controls:
    def __init__(self, shared: Shared) -> None:
        self._shared, evaluation, hashes = shared, shared.evaluation, shared.candidates.hashes
        self._levels, self._registers, self._with_own = [], [], []
        self._growing: set[int] = set()  # the sizes of the sampled unions that the own set is in
        self._totals: dict[float, Floats] = {}  # by depth
        for parts, stored in chosen_controls(shared.measure.arguments, evaluation):
            levels, exact = np.zeros(len(hashes) + 1), []
            for part in parts:
                evidence = part.evidence(evaluation)
                at = hashes.searchsorted(evidence.candidates.hashes)
                levels[at] = np.maximum(levels[at], evidence.levels)
                exact.append(evidence.candidates.hashes[evidence.levels == np.inf])
                if shared.includes_own(part) and limiting_leaf([part]):
                    self._growing.add(len(at))
            self._levels.append(levels)
            self._registers.append(unite(stored, exact, MOST_BITS))
            self._with_own.append(any(map(shared.includes_own, parts)))

    def fitted(self, rows: Rows) -> tuple[Regression, Floats] | None:
        """Each row's regression; and by part, control and row, the covariances."""
        if not (count := len(self._levels)):
            return None
        evaluation, own = self._shared.evaluation, rows.own
        depths = self._depths(rows)
        distinct, codes = np.unique(depths, return_inverse=True)
        shared = np.concatenate([self._totals_at(depth) for depth in distinct.tolist()], axis=2)
        before = self._amounts(rows.before, depths[rows.before_rows])
        after = self._amounts(rows.after, depths[rows.after_rows])
        sums = rows.sums(shared if len(distinct) == 1 else shared[..., codes], before, after)
        first, second = np.triu_indices(count)
        sampled, pairs, covariances = np.split(sums, [count, count + 2 * len(first)])
        matrices = np.empty((2, rows.size, count, count))
        pairs = pairs.reshape(len(first), 2, rows.size).transpose(1, 2, 0)
        matrices[..., first, second] = matrices[..., second, first] = pairs

        sizes, used = np.empty((rows.size, count)), sampled.T >= LEAST_KEYS
        for number, registers in enumerate(self._registers):
            keys = slice(None if self._with_own[number] else 0)
            sizes[:, number] = hyperloglog.sizes_with(
                registers, own.rows[keys], own.hashes[keys], rows.size
            )
        fewest = min(map(len, self._registers))
        # The regression takes the fewest registers of the controls that are used.
        coarsest = [len(each) == fewest for each in self._registers]
        rows.irregular |= used.any(axis=1) & ~used[:, coarsest].any(axis=1)
        enough = ample_keys(evaluation.sampling)
        for size in self._growing:
            if size <= enough:
                rows.irregular |= size + np.bincount(own.rows, minlength=rows.size) > enough
        fits, step = [], max(_CELLS_AT_ONCE // count**2, 1)
        for at in range(0, rows.size, step):
            evaluation.check()
            overlaps, products = matrices[:, at : at + step]
            some = (overlaps, products, sizes[at : at + step], used[at : at + step])
            fits.append(Regression.fit(*some, fewest, evaluation.sampling))
        precision, slopes, controls = (np.concatenate([fit[n] for fit in fits]) for n in range(3))
        regression = Regression(precision, slopes, controls, fits[0].symmetric)
        return regression, covariances.reshape(-1, count, rows.size)

    def _depths(self, rows: Rows) -> Floats:
        """For each row, the greatest level at which its answer counts a key."""
        shared, depths = self._shared, np.full(rows.size, np.inf)
        arguments = shared.measure.arguments
        for number, argument in enumerate(arguments):
            absent = -argument.evidence(shared.evaluation).default if len(arguments) > 1 else 0.0
            levels = shared.keys.arguments[number]
            most = float(levels.max(initial=absent))
            own = greatest(rows.after_rows, rows.after.arguments[number], rows.size, absent)
            # The shared keys' greatest level stands unless the row's set has all that reach it.
            reaching = rows.before_rows[rows.before.arguments[number] == most]
            taken = np.bincount(reaching, minlength=rows.size) == np.count_nonzero(levels == most)
            rows.irregular |= taken & (own < most)
            depth = np.maximum(own, most)
            depths = np.minimum(depths, np.where(depth == 0, np.inf, depth))
        return depths

    def _totals_at(self, depth: float) -> Floats:
        if depth not in self._totals:
            self._shared.evaluation.check()
            self._totals[depth] = totals(self._amounts(self._shared.keys, depth))
        return self._totals[depth]

    def _amounts(self, keys: Keys, depths: Floats | float) -> Iterator[Floats]:
        """What each key adds to each control's number of sampled keys, to the overlap and the
        product of each two, and to each one's covariance with each part.
        """
        evidence, sampling = keys.samples[0].evidence, self._shared.evaluation.sampling
        read, controls = is_within_level(evidence.ranks(sampling), depths), []
        for shared, with_own in zip(self._levels, self._with_own, strict=True):
            levels = np.full(len(read), np.inf) if with_own and keys.held else shared[keys.places]
            chances = evidence.chances(slice(None), np.minimum(levels, depths), sampling)
            controls.append(np.where((levels > 0) & (read | (levels <= depths)), 1 / chances, 0))
        yield from ((control > 1).astype(np.float64) for control in controls)
        for first, second in combinations_with_replacement(controls, 2):
            product = first * second
            yield from (np.maximum(first, second) * (product > 0), product)
        for own in map(keys.adjusted, range(len(keys.samples))):
            for control in controls:
                excess = np.maximum(np.minimum(control, own) - 1, 0)
                yield np.maximum(control, own) * excess * keys.values
