"""Tables like `count(each(a/*) & each(b/*))`, whose rows are worked out together."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain, groupby, islice

from vennd.errors import QueryError
from vennd.estimate import Answer, Count, Estimator, Expression, Intersection
from vennd.estimate.counting.pairs import intersections
from vennd.query.context import Context
from vennd.query.execute.loading.loader import Loader
from vennd.query.execute.measures import Measurer, Result
from vennd.query.execute.results import labelled, row_by_row
from vennd.query.plan.nodes import Node, Row, unseen
from vennd.query.syntax.ast import Query

# A smaller table is quick row by row, which also calibrates a union of a few panes by each of them.
_FEWEST_ROWS = 100


class Pairs:
    """The rows of a query that counts each of some unions of panes with each of some others."""

    def __init__(self, tables: list[list[Row]]) -> None:
        self._tables = tables  # one for each span of `every`

    @classmethod
    def of(cls, query: Query, rows: Sequence[Row]) -> "Pairs | None":
        """None if the query has another form."""
        default = query.using is None or query.using.text == "perkey"
        if query.measure.name != "count" or query.by or not default or len(rows) < _FEWEST_ROWS:
            return None
        nodes = [row.arguments[0] for row in rows]
        if any(node.operator != "&" or len(node.parts) != 2 for node in nodes):
            return None
        operands = unseen({part for node in nodes for part in node.parts}, set())
        if any(node.operator not in ("panes", "|") or node.slice for node in operands):
            return None
        tables = [list(table) for _, table in groupby(rows, lambda row: query.every and row.time)]
        lefts, rights = _sides(max(tables, key=len))
        return cls(tables) if min(len(lefts), len(rights)) > 1 else None

    def results(
        self,
        context: Context,
        loader_of: Callable[[list[Row]], Loader],
        estimator: Estimator,
        measurer: Measurer,
    ) -> Iterator[Result]:
        """If a table's operands do not fit in memory together, the rest is done row by row.

        That holds only one left operand at a time. A query that is out of time fails again at once.
        """
        operands = [Row(tuple(dict.fromkeys(chain(*_sides(table))))) for table in self._tables]
        loader, done = loader_of(operands), 0
        try:
            for row, count in self._answers(loader, estimator, context.check):
                yield labelled(row, measurer.shaped(count, loader.pane_count(row)))
                done += 1
        except QueryError as error:
            if error.code != "limit_exceeded":
                raise
        if rest := list(islice(chain(*self._tables), done, None)):
            loader = loader_of(rest)
            yield from row_by_row(context, loader, measurer)

    def _answers(
        self, loader: Loader, estimator: Estimator, check: Callable[[], None]
    ) -> Iterator[tuple[Row, Answer]]:
        """`loader` has a row for each table, whose arguments are all its operands."""
        for (loaded, expressions), table in zip(loader, self._tables, strict=True):
            operands = dict(zip(loaded.arguments, expressions, strict=True))
            for row, answer in zip(table, _together(table, operands, estimator), strict=True):
                check()
                left, right = row.arguments[0].parts
                if answer is None or left is right:
                    both = Intersection([operands[left], operands[right]])
                    yield row, estimator.answer(Count(both))
                else:
                    yield row, answer


def _sides(table: Sequence[Row]) -> tuple[list[Node], list[Node]]:
    """The left operand of each run of rows that share one, and the distinct right operands."""
    lefts = [left for left, _ in groupby(row.arguments[0].parts[0] for row in table)]
    return lefts, list(dict.fromkeys(row.arguments[0].parts[1] for row in table))


def _together(
    table: Sequence[Row], operands: dict[Node, Expression], estimator: Estimator
) -> Iterator[Answer | None]:
    """Each row's answer. All are None if a count rests on weights, as in a pane of format 1."""
    if any(each.lacks_plain for each in operands.values()):
        yield from (None for _ in table)
        return
    lefts, rights = _sides(table)
    left, right = ([operands[node] for node in side] for side in (lefts, rights))
    evaluation = estimator.evaluation([], weighted=False)
    answers = intersections(left, right, evaluation, estimator.confidence)
    for _, rows in groupby(table, lambda row: row.arguments[0].parts[0]):
        by_right = dict(zip(rights, islice(answers, len(rights)), strict=True))
        yield from (by_right[row.arguments[0].parts[1]] for row in rows)
