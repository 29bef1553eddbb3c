"""Putting a query's measure to an estimator, and shaping what it says as rows."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

from vennd import estimate
from vennd.estimate import Answer, Estimator, Expression
from vennd.query.cancellation import checked
from vennd.query.context import Context
from vennd.query.execute.conditions import Conditions
from vennd.query.execute.fields import estimated, key_value
from vennd.query.plan.planner import require_rows
from vennd.query.syntax.ast import Query, Test
from vennd.sketch import AttrValue

Result: TypeAlias = dict[str, Any]

_UNLISTED_GROUPS = "a group with no sampled key has no row; ask for it with a condition to bound it"
_MEASURES: dict[str, Callable[..., estimate.Measure]] = {
    "count": estimate.Count,
    "weight": estimate.Weight,
    "sum": estimate.Sum,
    "avg": estimate.Avg,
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
    field = [estimated(measure.field, check)] if measure.field else []
    return _MEASURES.get(measure.name, estimate.Count)(*field, *arguments)


class Measurer:
    def __init__(self, context: Context, estimator: Estimator, labels: Sequence[str]) -> None:
        self._context, self._estimator, self._labels = context, estimator, labels

    def rows(self, arguments: Sequence[Expression], panes: int) -> Iterator[Result]:
        """The rows that one row of the plan gives."""
        measure = self._context.query.measure
        if measure.size:
            yield from self._sample(arguments[0], measure.size.value)
        elif measure.name == "overlap":
            for group, items in self._overlap_groups(arguments):
                for region, answer in self._regions(items):
                    yield group | {"region": region} | self._shaped(answer, panes)
        elif self._context.query.by:
            for value, answer in self._groups(
                measure_of(self._context.query, arguments, self._context.check)
            ):
                yield {"group": value} | self._shaped(answer, panes)
        else:
            yield self._shaped(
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

    def _shaped(self, answer: Answer, panes: int) -> Result:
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

    def _groups(self, measure: estimate.Measure) -> list[tuple[AttrValue | None, Answer]]:
        query = self._context.query
        assert query.by
        if query.by.kind == "key" and not query.top:
            # A row a key, and counting keys is far quicker than sorting their text.
            self._require_rows(self._estimator.answer(measure).samples)
        groups, complete = self._estimator.grouped(
            measure, (estimated(query.by, self._context.check),)
        )
        if not complete:
            self._context.warn(_UNLISTED_GROUPS)
        return sorted(groups, key=lambda group: group[0] is None)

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
        for value, _ in groups:
            test = Test(by, "null", 0) if value is None else Test(by, "in", 0, (value,))
            group = estimate.Where(union, conditions.clause(test))
            yield {"group": value}, [estimate.Intersection([item, group]) for item in items]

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
        columns = {name: column.tolist() for name, column in entries.attrs.items()}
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
