"""The result rows of a plan, worked out one row of the plan at a time."""

from collections.abc import Iterator
from contextlib import contextmanager

from vennd.errors import QueryError
from vennd.query.context import Context
from vennd.query.execute.fields import require_kept
from vennd.query.execute.loading.loader import Loader
from vennd.query.execute.measures import Measurer, Result
from vennd.query.plan.nodes import Row
from vennd.query.syntax.ast import fields_read

_ESTIMATOR_CODES = ("bad_query", "not_applicable", "not_kept", "wrong_type")


def row_by_row(context: Context, loader: Loader, measurer: Measurer) -> Iterator[Result]:
    with placing_errors(context, loader):
        for row, arguments in loader:
            for result in measurer.rows(arguments, loader.pane_count(row)):
                context.check()
                yield labelled(row, result)


def labelled(row: Row, result: Result, name: str | None = None) -> Result:
    """A measure's result with its row's labels. `name` is the set, if the row is a table's."""
    labels: Result = {"sets": [name] if name else list(row.sets)} if name or row.sets else {}
    if row.time is not None:
        labels["time"] = row.time
    labels |= result
    if row.partial:
        labels["partial"] = True
    return labels


@contextmanager
def placing_errors(context: Context, loader: Loader) -> Iterator[None]:
    try:
        yield
    except QueryError as error:
        if error.position is None and error.code in _ESTIMATOR_CODES:
            raise _placed(error, context, loader) from None
        raise


def _placed(error: QueryError, context: Context, loader: Loader) -> QueryError:
    """An estimator's refusal, pointing at its cause; an estimator does not know the text."""
    query = context.query
    for field in {field[:2]: field for field in reversed(list(fields_read(query)))}.values():
        for pane, sketch in loader.held():
            require_kept(field, sketch, pane.name)
    if error.code == "not_kept" and query.measure.name in ("sightings", "total", "travel"):
        return QueryError(error.message, position=query.measure.position, code="not_kept")
    if query.measure.field:
        return QueryError(error.message, position=query.measure.field.position, code="wrong_type")
    if query.using:
        return QueryError(error.message, position=query.using.position, code="not_applicable")
    return error
