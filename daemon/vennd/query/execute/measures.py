"""Putting a query's measure to an estimator, and shaping what it says as rows."""

from collections.abc import Callable, Iterator, Sequence
from math import prod
from typing import Any, TypeAlias

from vennd import estimate
from vennd.estimate import Answer, Estimator, Expression
from vennd.query.cancellation import checked
from vennd.query.context import Context
from vennd.query.execute.conditions import Conditions
from vennd.query.execute.fields import attribute_name, estimated, key_value
from vennd.query.plan.nodes import require_rows
from vennd.query.syntax.ast import Field, Logic, Query, Test
from vennd.sketch import AttrValue
from vennd.sketch.values import attribute_order

Result: TypeAlias = dict[str, Any]
Values: TypeAlias = tuple[AttrValue | None, ...]  # a group's, with one for each field of `by`

_CLOCK_VALUES = {"hour": 24, "weekday": 7}
_MEASURES: dict[str, Callable[..., estimate.Measure]] = {
    "count": estimate.Count,
    "weight": estimate.Weight,
    "sum": estimate.Sum,
    "avg": estimate.Avg,
    "sightings": estimate.Sightings,
}
_COMPARISONS: dict[str, Callable[..., estimate.Measure]] = {
    "jaccard": estimate.Jaccard,
    "hamming": estimate.Hamming,
    "share": estimate.Share,
}


def measure_of(
    query: Query, arguments: Sequence[Expression], check: Callable[[], None]
) -> estimate.Measure:
    """For overlap and sample, a count that the same estimators apply to."""
    measure = query.measure
    if measure.name == "overlap":
        return estimate.Count(estimate.Difference(estimate.Union(arguments), estimate.Union([])))
    if measure.name in _COMPARISONS:
        return _COMPARISONS[measure.name](*arguments, weighted=not query.unweighted)
    if measure.name == "travel":
        return estimate.Travel(arguments[0], measure.quantile)
    if measure.name == "total" and measure.field:
        own = measure.field.kind == "weight"
        return estimate.Total(
            estimate.OWN_WEIGHT if own else attribute_name(measure.field), arguments[0]
        )
    field = [estimated(measure.field, check)] if measure.field else []
    return _MEASURES.get(measure.name, estimate.Count)(*field, *arguments)


def is_weighted(query: Query) -> bool:
    """Whether its measure adds up weights."""
    name = query.measure.name
    return name == "weight" or (name in _COMPARISONS and not query.unweighted)


def _group(values: Values) -> Result:
    return {"group": list(values) if len(values) > 1 else values[0]}


def _test_for(field: Field, value: AttrValue | None) -> Test:
    return Test(field, "null", 0) if value is None else Test(field, "in", 0, (value,))


def _nulls_last(values: Values) -> list[object]:
    return [(True,) if value is None else (False, attribute_order(value)) for value in values]


class Measurer:
    def __init__(self, context: Context, estimator: Estimator, labels: Sequence[str]) -> None:
        self._context, self._estimator, self._labels = context, estimator, labels
        self.lacks_groups = False  # whether `by` may have missed a group that has no sampled key

    def rows(self, arguments: Sequence[Expression], panes: int) -> Iterator[Result]:
        """The rows that one row of the plan gives."""
        measure = self._context.query.measure
        if measure.size:
            yield from self._sample(arguments[0], measure.size.value)
        elif measure.name == "overlap":
            for group, items in self._overlap_groups(arguments):
                for region, answer in self._regions(items):
                    yield group | {"region": region} | self.shaped(answer, panes)
        elif self._context.query.by:
            for values, answer in self._groups(
                measure_of(self._context.query, arguments, self._context.check)
            ):
                yield _group(values) | self.shaped(answer, panes)
        else:
            yield self.shaped(
                self._estimator.answer(
                    measure_of(self._context.query, arguments, self._context.check)
                ),
                panes,
            )

    def _require_rows(self, count: int) -> None:
        """Refuse rows that are sure to be too many, before working them out."""
        query = self._context.query
        if not query.top:
            require_rows(count, self._context.limits.query_rows, query.measure.position)

    def shaped(self, answer: Answer, panes: int) -> Result:
        return {
            "estimate": answer.estimate,
            "lower": answer.lower,
            "upper": answer.upper,
            "confidence": self._estimator.confidence,
            "exact": answer.exact,
            "calibrated": answer.calibrated,
            "estimator": self._estimator.name,
            "samples": answer.samples,
            "panes": panes,
            "warnings": list(answer.warnings),
        }

    def _groups(self, measure: estimate.Measure) -> list[tuple[Values, Answer]]:
        query, check = self._context.query, self._context.check
        assert query.by
        fields = query.by.fields
        if any(field.kind == "key" for field in fields) and not query.top:
            # A row a key, and counting keys is far quicker than sorting their text.
            self._require_rows(self._estimator.answer(measure).samples)
        found, complete = self._estimator.grouped(
            measure, tuple(estimated(field, check) for field in fields)
        )
        groups = [(label if len(fields) > 1 else (label,), answer) for label, answer in found]
        # Where every hour or weekday has its row, there is no other group.
        possible = prod(_CLOCK_VALUES.get(field.kind, 0) for field in fields)
        self.lacks_groups |= not complete and not 0 < possible <= len(groups)
        for at, field in enumerate(fields):
            if field.kind == "cidr" and any(values[at] is None for values, _ in groups):
                self._context.warn(f"keys that are not IP addresses have null for {field.name}")
        if len(fields) == 1:  # they are in order already, but for null
            return sorted(groups, key=lambda group: group[0][0] is None)
        return sorted(groups, key=lambda group: _nulls_last(group[0]))

    def _overlap_groups(
        self, items: Sequence[Expression]
    ) -> Iterator[tuple[Result, Sequence[Expression]]]:
        """A key's groups are settled from all the items, so that it is in one region of each."""
        by = self._context.query.by
        regions = 2 ** len(items) - 1
        if by is None:
            self._require_rows(regions)
            yield {}, items
            return
        union, conditions = (
            estimate.Union(items),
            Conditions(self._context.view.sampling, self._context.check),
        )
        groups = self._groups(estimate.Count(union))
        self._require_rows(regions * len(groups))
        for values, _ in groups:
            tests = tuple(map(_test_for, by.fields, values))
            group = estimate.Where(union, conditions.clause(Logic("and", tests, 0, 1)))
            yield _group(values), [estimate.Intersection([item, group]) for item in items]

    def _regions(self, items: Sequence[Expression]) -> Iterator[tuple[list[str], Answer]]:
        regions = self._estimator.overlap(items) if items else []
        for inside, answer in sorted(regions, key=lambda region: (len(region[0]), region[0])):
            yield [self._labels[index] for index in inside], answer

    def _sample(self, expression: Expression, size: int) -> Iterator[Result]:
        context = self._context
        entries, chances = self._estimator.sample(
            expression, min(size, context.limits.query_rows + 1)
        )
        keys = [None] * len(entries) if entries.keys is None else entries.keys.tolist()
        stored = context.view.attributes()  # and so not the hour or the weekday
        columns = {name: each.tolist() for name, each in entries.attrs.items() if name in stored}
        for text in self._estimator.warnings(expression):
            context.warn(text)
        if None in keys:
            context.warn("some of these keys were stored as hashes only, and are shown as null")
        for row in checked(range(len(entries)), context.check):
            yield {
                "key": None if (key := keys[row]) is None else key_value(key),
                "weight": float(entries.weights[row]),
                "attrs": {name: all[row] for name, all in columns.items() if all[row] is not None},
                "probability": float(chances[row]),
            }
