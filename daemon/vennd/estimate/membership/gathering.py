"""Building tables of sightings: from sketches, and from the tables of an expression's parts."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from vennd.estimate.membership.candidates import Floats, Indices
from vennd.estimate.membership.evaluation import Evaluation, Needs
from vennd.estimate.membership.evidence import Evidence, plain_chance
from vennd.estimate.membership.table import CAPPED, HIGH, LOW, NO_TIME, SEEN, UNKNOWN, Levels, Table
from vennd.sketch import NO_ENTRIES, Attribute, Entries, Sketch
from vennd.sketch.sightings import distinct_rows, extremes


class Source(NamedTuple):
    """A sketch, when its pane starts, and a number that no other pane of the query has."""

    sketch: Sketch
    start: int
    number: int


def key_levels(evidence: Evidence, evaluation: Evaluation) -> Levels:
    """The evidence's levels as probabilities."""
    sure = evidence.as_chances(evidence.levels, evaluation.sampling)
    if evidence.possible is None:
        return Levels(sure, sure)
    return Levels(sure, evidence.as_chances(evidence.possible, evaluation.sampling))


def united(
    whole: Evidence, parts: Sequence[tuple[Evidence, Table]], evaluation: Evaluation
) -> Table:
    """The sightings of all the parts. `whole` is evidence whose candidates include all theirs."""
    slots, size = [], len(whole.levels)
    complete, topped = np.full(size, np.inf), np.full(size, np.inf)
    places = [whole.candidates.places(evidence.candidates) for evidence, _ in parts]
    for at, (_, table) in zip(places, parts, strict=True):
        evaluation.check()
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
    absent = whole.as_chances(absent, evaluation.sampling)
    tables = [table for _, table in parts]
    more = _joined_columns([table.more for table in tables], evaluation)
    result = Table(
        Entries.concatenate([table.rows for table in tables]),
        _joined(slots, np.intp),
        Levels(*(_joined([table.levels[side] for table in tables], np.float64) for side in (0, 1))),
        _joined([table.kinds for table in tables], np.int8),
        np.minimum(complete, absent),
        np.minimum(topped, absent),
        more,
    )
    if len(parts) > 1 and "id" in more:
        ids, classes = np.unique(more["id"], return_inverse=True)
        return result if len(ids) == len(classes) else result.one_of_each(classes)
    return result


def of_sketches(evidence: Evidence, sources: Sequence[Source], evaluation: Evaluation) -> Table:
    """The sightings of a union of sketches, whose evidence this is."""
    pieces: list[_Piece] = []
    for source in sources:
        evaluation.check()
        pieces += _pieces(source, evaluation)
    rows = Entries.concatenate([piece.rows for piece in pieces])
    possible = _joined([piece.chances for piece in pieces], np.float64)
    kinds = np.repeat(np.array([p.kind for p in pieces], np.int8), [len(p.rows) for p in pieces])
    levels = Levels(np.where(kinds == SEEN, possible, -np.inf), possible)
    complete = evidence.plain_levels(evaluation)
    one_sample = len(sources) == 1 and not sources[0].sketch.exact
    topped = np.maximum(complete, pieces[0].chances) if one_sample else complete
    slots = evidence.candidates.hashes.searchsorted(rows.hashes)
    more = _joined_columns([piece.more for piece in pieces], evaluation)
    return Table(rows, slots, levels, kinds, complete, topped, more)


def of_keys(evidence: Evidence, evaluation: Evaluation) -> Table:
    """A row for each key of a plain union, with its greatest weight and nothing else."""
    candidates, complete = evidence.candidates, evidence.plain_levels(evaluation)
    rows = Entries(candidates.hashes, candidates.weights, None, {})
    levels, kinds = key_levels(evidence, evaluation), np.zeros(len(rows), np.int8)
    return Table(rows, np.arange(len(rows)), levels, kinds, complete, complete)


class _Piece(NamedTuple):
    rows: Entries
    chances: Floats
    kind: int
    more: Mapping[str, NDArray[Any]]


def _pieces(source: Source, evaluation: Evaluation) -> Iterator[_Piece]:
    """A sketch's entries, then its other sightings, then a row for each key that lost some."""
    sketch = source.sketch
    needs, further, plain = evaluation.needs, sketch.sightings, plain_chance(sketch)

    def needed(rows: Entries) -> Entries:
        attrs = {n: a for n, a in rows.attrs.items() if needs.every_attribute or n in needs.attrs}
        return Entries(rows.hashes, rows.weights, None, attrs)

    entries, others = needed(sketch.entries), needed(further.others)
    chances = np.full(len(entries), plain)
    if not sketch.exact:
        weighted = sketch.sampling.chance(entries.weights, sketch.threshold.rank)
        np.maximum(chances, weighted, out=chances)
    columns, edges = _more(source, evaluation.needs), np.cumsum([len(entries), len(others)])
    more = [
        {name: np.split(column, edges)[n] for name, column in columns.items()} for n in range(3)
    ]
    yield _Piece(entries, chances, SEEN, more[0])
    if len(others):
        yield _Piece(others, np.full(len(others), plain), SEEN, more[1])
    if len(further.capped):
        lost = entries.take(further.capped)
        if further.kept:
            owners = np.concatenate([np.arange(len(entries)), further.owners])
            ranges = _ranges(Entries.concatenate([entries, others]), owners, further.capped)
            lost = replace(lost, attrs={**lost.attrs, **dict(ranges)})
        yield _Piece(lost, np.full(len(lost), plain), CAPPED if further.kept else UNKNOWN, more[2])


def _more(source: Source, needs: Needs) -> dict[str, NDArray[Any]]:
    """The further columns of a sketch's rows, in the order of `_pieces`."""
    sketch, more = source.sketch, {}
    further, size = sketch.sightings, len(sketch)
    owners = np.concatenate([np.arange(size), further.owners])

    def by_capped_key(choose: np.ufunc, values: NDArray[Any]) -> NDArray[Any]:
        chosen = values[:size].copy()
        if len(further.capped):
            choose.at(chosen, owners, values)
        return np.concatenate([values, chosen[further.capped]])

    if needs.times:
        parts = [sketch.entries, further.others]
        times = _joined(
            [np.zeros(len(p), np.int64) if p.times is None else p.times for p in parts], np.int64
        )
        times = np.where(times > 0, times + (source.start - 1), NO_TIME)
        more["first"], more["last"] = (by_capped_key(f, times) for f in (np.minimum, np.maximum))
    if needs.each_sighting:
        cutoffs, shares = np.full(size, np.inf), np.ones(len(owners))
        cutoffs[further.capped] = further.cutoffs
        weights = np.concatenate([sketch.entries.weights, further.others.weights])
        lightest = by_capped_key(np.minimum, weights)[len(owners) :]
        if len(further.capped) and further.kept:
            rows = Entries.concatenate([replace(sketch.entries, keys=None), further.others])
            rows = replace(rows, attrs={n: a for n, a in rows.attrs.items() if n[0] != " "})
            order = distinct_rows(rows, owners)
            order = order[cutoffs[owners[order]] < np.inf]
            chanced = order[~extremes(rows.take(order), owners[order])]
            shares[chanced] = weights[chanced] * cutoffs[owners[chanced]]
        more["share"] = np.minimum(np.concatenate([shares, lightest * further.cutoffs]), 1)
        more["cutoff"] = np.concatenate([cutoffs[owners], further.cutoffs])
        more["id"] = (source.number << 32) + np.arange(len(more["share"]))
    return more


def _joined_columns(
    parts: Sequence[Mapping[str, NDArray[Any]]], evaluation: Evaluation
) -> dict[str, NDArray[Any]]:
    """The further columns that all the parts have, end to end."""
    parts = parts or [
        _more(Source(Sketch(evaluation.sampling, NO_ENTRIES), 0, 0), evaluation.needs)
    ]
    if len(parts) == 1:
        return dict(parts[0])
    names = [name for name in parts[0] if all(name in part for part in parts)]
    return {name: np.concatenate([part[name] for part in parts]) for name in names}


def _ranges(rows: Entries, owners: Indices, wanted: Indices) -> Iterator[tuple[str, Attribute]]:
    """The least and greatest value of each attribute, for the owners that are wanted."""
    for name, column in rows.attrs.items():
        present = np.flatnonzero(column.codes)
        high = np.zeros(len(rows), column.codes.dtype)
        np.maximum.at(high, owners[present], column.codes[present])
        low = high.copy()
        np.minimum.at(low, owners[present], column.codes[present])
        yield LOW + name, Attribute(column.values, low).take(wanted)
        yield HIGH + name, Attribute(column.values, high).take(wanted)


def _joined(arrays: Sequence[NDArray[Any]], kind: type) -> NDArray[Any]:
    if len(arrays) == 1 and arrays[0].dtype == kind:
        return arrays[0]
    return np.concatenate([np.empty(0, kind), *arrays])
