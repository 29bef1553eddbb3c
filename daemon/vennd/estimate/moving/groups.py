"""The count of a moving union's terms in each group, from their running totals.

Most terms simply add to the group that their profile names. Two kinds depend on what else their
key has: one with no value, since `null` means that no sighting has any, and one that stands for
lost sightings. Only the keys that have such a term go through `membership.terms`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vennd.estimate.adjusted import Sample
from vennd.estimate.answer import Answer
from vennd.estimate.counting.moments import Moments, adjusted, counts
from vennd.estimate.membership.candidates import Flags, Floats, Indices
from vennd.estimate.membership.evaluation import Evaluation
from vennd.estimate.membership.table import SEEN
from vennd.estimate.membership.terms import Label, SightingTerms, Terms, listed_groups
from vennd.estimate.moving.shortcuts import own_regression
from vennd.estimate.moving.terms import Mark, MovedTerms, Profile, TermRows
from vennd.estimate.slack import Slack
from vennd.sketch.values import attribute_order


class _Groups(NamedTuple):
    """There may be one more group than there are labels. `members` have groups for profiles."""

    labels: list[Label]
    size: int
    members: TermRows | None
    slack: Slack | None = None


def count(
    moved: MovedTerms, evaluation: Evaluation, confidence: float
) -> tuple[list[tuple[Label, Answer]], bool]:
    """The rows, and whether they are sure to be all that there are. The mode must be COUNTS."""
    terms, union = moved.terms, moved.whole
    present = (terms.totals[0] > 0).nonzero()[0].tolist()
    # With one term for each key, no key is seen to vary, and so its lack of a value is its own.
    varies = terms.clause is not None or terms.totals[0].sum() > union.totals[0]
    simple = [number for number in present if _is_simple(terms.profiles[number], varies)]
    regression = own_regression(union, evaluation)
    if len(simple) < len(present):
        groups = _sorted_out(moved, simple, evaluation, confidence)
    else:
        simple.sort(key=lambda number: [mark or () for mark in terms.profiles[number].highs])
        labels = [_label(terms.profiles[number].highs) for number in simple] or [None]
        members = _regrouped(moved, simple, range(len(simple))) if regression else None
        groups = _Groups(labels, len(labels), members)

    calibration = None
    if groups.members is None:
        keys, total, squares, sampled = terms.totals[:, simple] if simple else np.zeros((4, 1))
        # A group of certain keys is free of the rounding of panes that have left.
        moments = Moments(keys, *(np.where(sampled > 0, sums, keys) for sums in (total, squares)))
    else:
        hashes, codes, chances = groups.members
        own = adjusted(chances)

        def sums(values: Floats) -> Floats:
            return np.bincount(codes, values, groups.size).astype(np.float64)

        moments = Moments(sums(np.ones(len(own))), sums(own), sums(own**2))
        if regression:
            whole = union.evidence(evaluation)
            theirs = adjusted(whole.levels.take(whole.candidates.hashes.searchsorted(hashes)))
            calibration = regression, sums(own * (theirs - 1))[None]
    floor = np.full(groups.size, union.floor)
    unsettled = np.full(groups.size, math.inf if union.limit else 0)
    answers = counts(moments, floor, unsettled, confidence, calibration, groups.slack)
    rows = zip(groups.labels, answers, strict=False)
    listed = [row for row in rows if row[1].samples or not terms.fields]
    return listed, not union.limit and groups.slack is None


def _is_simple(profile: Profile, varies: bool) -> bool:
    return profile.kind == SEEN and not (varies and None in profile.highs)


def _sorted_out(
    moved: MovedTerms, simple: list[int], evaluation: Evaluation, confidence: float
) -> _Groups:
    """The groups, where some profiles are not among the `simple` ones."""
    rows, profiles, fields = moved.rows, moved.terms.profiles, moved.terms.fields
    is_chosen = np.ones(len(profiles), np.bool_)
    is_chosen[simple] = False
    # One key of each simple profile goes too, so that doubts are spread over all the groups.
    examples = np.empty(len(profiles), np.intp)
    examples[rows.profiles] = np.arange(len(rows.hashes))
    hashes = np.union1d(rows.hashes[is_chosen.take(rows.profiles)], rows.hashes[examples[simple]])
    chosen = hashes.take(hashes.searchsorted(rows.hashes), mode="clip") == rows.hashes

    some = MovedTerms(moved.terms, moved.whole.among(hashes), rows.take(chosen.nonzero()[0]))
    parts = [some.evidence(evaluation)]
    terms = (
        SightingTerms(some, parts, evaluation, fields) if fields else Terms(parts, evaluation, ())
    )
    sample = Sample(terms.parts[0], evaluation.sampling)
    group_of, groups, labels = listed_groups(terms.group, [sample.rows], len(fields))
    doubts = terms.doubts(0, False, None)

    places = {_marks(label, len(fields)): at for at, label in enumerate(labels)}
    others = _regrouped(moved, simple, [places[profiles[n].highs] for n in simple], ~chosen)
    members = TermRows(
        np.concatenate([sample.evidence.candidates.hashes[sample.rows], others.hashes]),
        np.concatenate([groups.take(sample.rows).each(len(sample.rows)), others.profiles]),
        np.concatenate([sample.chances, others.chances]),
    )
    slack = doubts and Slack.of(doubts, group_of, groups.size, confidence)
    return _Groups(labels, groups.size, members, slack)


def _regrouped(
    moved: MovedTerms, profiles: list[int], groups: Sequence[int], among: Flags | None = None
) -> TermRows:
    """The terms, or those flagged, with the group of each in place of its profile."""
    group_of: Indices = np.zeros(len(moved.terms.profiles), np.intp)
    group_of[profiles] = groups
    rows = moved.rows if among is None else moved.rows.take(among.nonzero()[0])
    return rows._replace(profiles=group_of.take(rows.profiles))


def _label(marks: tuple[Mark, ...]) -> Label:
    values = tuple(mark and mark[1] for mark in marks)
    return values if len(values) > 1 else next(iter(values), None)


def _marks(label: Label, fields: int) -> tuple[Mark, ...]:
    values = label if fields > 1 else (label,) * fields
    return tuple(None if value is None else attribute_order(value) for value in values)
