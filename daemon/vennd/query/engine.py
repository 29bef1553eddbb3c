"""The stages of a query, in order: parse, check, plan, read, measure."""

import heapq
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import islice

from vennd.config import Limits
from vennd.errors import QueryError
from vennd.estimate import MOST_OVERLAP_ITEMS, Estimator, Expression
from vennd.estimate.answer import FEW_KEYS
from vennd.grid import DAY, EARLIEST, LATEST
from vennd.query.context import Context
from vennd.query.execute.conditions import Conditions
from vennd.query.execute.explain import explained
from vennd.query.execute.expressions import combined, needs_of, united
from vennd.query.execute.loading.loader import Loader
from vennd.query.execute.measures import Measurer, Result, measure_of
from vennd.query.execute.pairs import Pairs
from vennd.query.execute.results import row_by_row
from vennd.query.execute.table import Table, suits_table
from vennd.query.plan.checks import check_references, check_windows, refuse_keys
from vennd.query.plan.nodes import Node, Row, require_rows, unseen
from vennd.query.plan.planner import Planner
from vennd.query.plan.totals import Totals
from vennd.query.plan.windows import TimeRange
from vennd.query.syntax.ast import Query, has_rows
from vennd.query.syntax.parser import parse
from vennd.query.view import View

_DEFAULT_LIMITS = Limits()
UNLISTED_GROUPS = "a group with no sampled key has no row; ask for it with a condition to bound it"


def answer(
    text: str | Query,
    view: View,
    *,
    now: float,
    confidence: float = 0.95,
    limits: Limits = _DEFAULT_LIMITS,
    allow_keys: bool = True,
    totals: Mapping[str, float] | None = None,
    check: Callable[[], None] = lambda: None,
    journeys: TimeRange | None = None,
) -> Result:
    """The result of a query, as plain values (docs/queries.md), or QueryError.

    `check` is called often, and stops the query by raising. `totals` gives `using ml` the
    total weights of sets, by the way that the query writes them. Under `every`, the earlier steps
    of a `then` may lie anywhere in `journeys`, which is the `during` window unless it is given.
    """
    query = parse(text, limits) if isinstance(text, str) else text
    if not allow_keys:
        refuse_keys(query)
    if not EARLIEST + 2 * DAY <= now < LATEST - DAY:
        raise QueryError(f"now must be in seconds since 1970, before the year 9999, not {now}")
    name = query.using.text if query.using else "perkey"
    estimator = Estimator(view.sampling, name, confidence, check)
    context = Context(query, view, now, limits, check, journeys)
    known = Totals(query, totals or {})
    check_references(context)
    planner, conditions = Planner(context, known), Conditions(view.sampling, check)
    table = planner.table()
    if table and not suits_table(context, table):
        planner, table = Planner(context, known), None
    rows = table or planner.rows()
    check_windows(context)
    estimator = replace(estimator, needs=needs_of(query, rows))
    if rows:
        _require_applicable(context, estimator, rows[0], conditions)
    if query.explain:
        return {"plan": explained(context, rows, name), "warnings": context.warnings()}

    def loader_of(rows: list[Row]) -> Loader:
        return Loader(context, rows, known.by_node(), conditions, estimator)

    measurer = Measurer(context, estimator, planner.labels)
    if table:
        found = Table(context, planner, conditions, estimator, measurer).results(table)
    elif pairs := Pairs.of(query, rows):
        found = pairs.results(context, loader_of, estimator, measurer)
    else:
        found = row_by_row(context, loader_of(rows), measurer)
    results = _chosen(context, found)
    _advise(context, results, conditions, measurer)
    if not has_rows(query):
        return results[0] | {"warnings": context.warnings() + results[0]["warnings"]}
    labels = {"arguments": planner.labels} if query.measure.name == "overlap" else {}
    return {"rows": results, **labels, "warnings": context.warnings()}


def _require_applicable(
    context: Context, estimator: Estimator, row: Row, conditions: Conditions
) -> None:
    """Refuse by the form of a row, before reading any pane."""
    measure, using = context.query.measure, context.query.using
    if measure.name == "overlap" and len(row.arguments) > MOST_OVERLAP_ITEMS:
        raise QueryError(
            f"overlap takes at most {MOST_OVERLAP_ITEMS} sets, not {len(row.arguments)}: "
            "for many sets, compare them in pairs, as in count(each(*) & each(*))",
            position=measure.position,
            code="limit_exceeded",
        )
    if using is None:
        return
    forms: dict[Node, Expression] = {}
    for node in unseen(row.arguments, set()):
        context.check()
        parts = [forms[part] for part in node.parts]
        # Whether panes are really cut depends on their having times, which is not known yet.
        uncut = node.cut and node.parts[0].operator == "cut"
        forms[node] = united(parts) if uncut else combined(node, parts, conditions)
    try:
        estimator.require(
            measure_of(context.query, [forms[node] for node in row.arguments], context.check)
        )
    except QueryError as error:
        raise QueryError(error.message, position=using.position, code="not_applicable") from None


def _chosen(context: Context, results: Iterator[Result]) -> list[Result]:
    top, most = context.query.top, context.limits.query_rows
    if top:
        chosen = heapq.nlargest(min(top.value, most + 1), results, key=_size)
    else:
        chosen = list(islice(results, most + 1))
    require_rows(len(chosen), most, (top or context.query.measure).position)
    return chosen


def _advise(
    context: Context, results: list[Result], conditions: Conditions, measurer: Measurer
) -> None:
    """Add the warnings that can be given only once every row is known."""
    query, hints = context.query, conditions.hints()
    # A group with no sampled key is too small to displace any of the top groups that have many.
    unrivalled = (
        query.top is not None
        and query.measure.name in ("count", "weight", "overlap")
        and len(results) == query.top.value
        and all(result["samples"] >= FEW_KEYS for result in results)
    )
    if measurer.lacks_groups and not unrivalled:
        context.warn(UNLISTED_GROUPS)
    for warning in (*hints, *conditions.warnings()):
        context.warn(warning)
    for result in results if hints else ():
        if result.get("samples") == 0:  # the cause is the case, so a larger k would not help
            result["warnings"] = [t for t in result["warnings"] if not t.startswith("few keys")]


def _size(result: Result) -> float:
    return -math.inf if result["estimate"] is None else float(result["estimate"])
