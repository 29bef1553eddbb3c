"""What can be refused before any pane is listed, even if the query would have no rows."""

from collections.abc import Callable, Iterator

from vennd.errors import QueryError
from vennd.query.context import Run
from vennd.query.execute.conditions import tests
from vennd.query.plan.names import require_attribute
from vennd.query.syntax import ast
from vennd.query.syntax.ast import Expression, Field, Query


def walk(expressions: tuple[Expression, ...]) -> Iterator[Expression]:
    """Every part of some expressions, from left to right."""
    pending = list(reversed(expressions))
    while pending:
        yield (expression := pending.pop())
        pending += reversed(expression.parts)


def has_rows(query: Query) -> bool:
    """Whether the result is rows. This depends on the text alone, never on what is stored."""
    measure = query.measure
    if query.by or query.every or measure.name in ("overlap", "sample"):
        return True
    return any(map(_gives_items, measure.arguments))


def _gives_items(expression: Expression) -> bool:
    if isinstance(expression, ast.EachSet | ast.EachPeriod):
        return True
    return not isinstance(expression, ast.AtLeast) and any(map(_gives_items, expression.parts))


def vet_form(query: Query) -> None:
    """Refuse what is grammatical, but could mean nothing on any store."""
    if query.measure.name == "sample":
        for name in ("by", "every", "top", "using"):
            if clause := getattr(query, name):
                message = f"sample lists keys and takes no {name}: leave it out"
                raise _misplaced(message, clause.position)
    if query.top and not has_rows(query):
        message = "top chooses among rows, and this query has one answer: add by, every or each"
        raise _misplaced(message, query.top.position)
    for part in walk(query.measure.arguments):
        too_few = isinstance(part, ast.AtLeast) and part.least > len(part.parts)
        if too_few and not any(map(_gives_items, part.parts)):
            raise QueryError(
                "atleast asks for more sets than it is given; a glob is one set, the union of "
                "its matches, so write each(GLOB) to count them apart",
                position=part.start,
            )


def _misplaced(message: str, position: int) -> QueryError:
    return QueryError(message, position=position, code="not_applicable")


def refuse_keys(query: Query) -> None:
    places = [field.position for field in fields_read(query) if field.kind in ("key", "length")]
    if query.measure.name == "sample":
        places.append(query.measure.position)
    if places:
        raise QueryError(
            "sample, and anything that reads key, would show sampled keys, which is off here: "
            "ask on the control socket, or set show_keys = true under [console]",
            position=min(places),
            code="keys_not_allowed",
        )


def vet_words(run: Run) -> None:
    """Check every name, attribute, window and span against the store."""
    query, catalogue, calendar = run.query, run.catalogue, run.calendar
    for part in walk(query.measure.arguments):
        run.check()
        match part:
            case ast.Name() as name:
                catalogue.sets(name)
            case ast.EachSet(name):
                catalogue.sets(name)
            case ast.Windowed(window):
                calendar.resolve(window)
            case ast.EachPeriod(span):
                calendar.require_whole_panes(span)
            case ast.Where(condition):
                _vet_patterns(condition, run.warn)
    first, *others = query.measure.arguments
    if query.measure.name == "overlap" and not others and not _gives_items(first):
        run.warn("overlap was given one set: to compare a glob's matches, write each(GLOB)")
    if query.every:
        calendar.require_whole_panes(query.every)
    for field in fields_read(query):
        if field.kind == "attribute":
            require_attribute(field, run.view)
        elif field.name in run.view.attributes():
            run.warn(
                f"{field.name} is each key's own {field.name}; "
                f'write "{field.name}" in quotes for the attribute of that name'
            )


def _vet_patterns(condition: ast.Condition, warn: Callable[[str], None]) -> None:
    for test in tests(condition):
        if test.pattern and test.pattern.literal and set(test.pattern.text) & set("*?"):
            warn("in like, % matches any text and _ one character; * and ? match only themselves")


def fields_read(query: Query) -> Iterator[Field]:
    if query.measure.field:
        yield query.measure.field
    for part in walk(query.measure.arguments):
        if isinstance(part, ast.Where):
            yield from (test.field for test in tests(part.condition))
    if query.by:
        yield query.by
