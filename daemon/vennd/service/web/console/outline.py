"""What the console needs to know of a query's form, since a result does not repeat its query.

Some pictures also show the answers to related queries. Those are made here, by replacing a part
of the query's own text, so that they keep its windows and clauses.
"""

from typing import Any, NamedTuple

from vennd.query.syntax import ast

_MOST_STEPS = 8  # Each step of a funnel costs two queries.
_SPREAD = (0.1, 0.9)


class Step(NamedTuple):
    """A step of a funnel, and the expression for the keys that get as far as it."""

    label: str
    expression: str


def outline(query: ast.Query) -> dict[str, Any]:
    """`axes` has an item for each label in a row's `sets`: the span of its `each`, or None."""
    measure = query.measure
    parts = list(ast.walk(measure.arguments))
    axes = [each for argument in measure.arguments for each in _eaches(argument)]
    names = [part.pattern for part in parts if isinstance(part, ast.Name)]
    subtracts = any(isinstance(part, ast.Combined) and part.operator == "-" for part in parts)
    return {
        "measure": measure.name,
        "quantile": measure.quantile,
        "fields": [field.name for field in query.by.fields] if query.by else [],
        "every": query.every and query.every.text,
        "top": query.top is not None,
        "axes": [each.span.text if isinstance(each, ast.EachPeriod) else None for each in axes],
        "directed": any(_is_directed(part) for part in parts if isinstance(part, ast.Then)),
        "named": sorted({name.text for name in names if name.literal}),
        "one_set": len({name.text for name in names}) == 1 and not subtracts,
    }


def funnel(query: ast.Query) -> list[Step]:
    """The steps of a query that counts a chain of `then`; none for any other query."""
    if query.measure.name != "count" or query.explain or ast.has_rows(query):
        return []
    steps = _steps(query, query.measure.arguments[0])
    return steps if 1 < len(steps) <= _MOST_STEPS else []


def count_of(query: ast.Query, step: Step) -> str:
    return f"count({step.expression}){_clauses(query)}"


def share_of(query: ast.Query, step: Step, previous: Step) -> str:
    """The query for the share of the previous step's keys that reach this one."""
    return f"share({step.expression} given {previous.expression}) unweighted {_clauses(query)}"


def spread(query: ast.Query) -> list[str]:
    """For a median journey time, alone or through time, the queries for a low and high quantile."""
    measure, (journey, *_) = query.measure, query.measure.arguments
    median = measure.name == "travel" and measure.quantile == 0.5
    if not median or query.explain or query.by or query.top or ast.expands(journey):
        return []
    return [f"travel({query.source(journey)}, {each}){_clauses(query)}" for each in _SPREAD]


def _clauses(query: ast.Query) -> str:
    return query.text[query.text.index(")", query.measure.arguments[-1].end) + 1 :]


def _eaches(expression: ast.Expression) -> list[ast.Expression]:
    """The `each` forms that label rows. `atleast` gathers those within it."""
    if isinstance(expression, ast.EachSet | ast.EachPeriod):
        return [expression]
    parts = () if isinstance(expression, ast.AtLeast) else expression.parts
    return [each for part in parts for each in _eaches(part)]


def _is_directed(journey: ast.Then) -> bool:
    return all(map(ast.expands, journey.parts))


def _steps(query: ast.Query, expression: ast.Expression) -> list[Step]:
    text, whole = query.text, query.source(expression)
    match expression:
        case ast.Then(within, parts=(first, last)):
            label = f"then {query.source(last)}" + (f" within {within.text}" if within else "")
            return [*_steps(query, first), Step(label, whole)]
        case ast.Windowed(parts=(inner,)) if len(steps := _steps(query, inner)) > 1:
            opening, window = text[expression.start : inner.start], text[inner.end : expression.end]
            return [Step(label, f"{opening}({step}){window}") for label, step in steps]
        case ast.Where(condition, parts=(inner,)) if len(steps := _steps(query, inner)) > 1:
            # The condition tests the chain's sightings, which are those of its last step.
            label = f"{steps[-1].label} {text[inner.end : condition.end].strip()}"
            return [*steps[:-1], Step(label, whole)]
    return [Step(whole, whole)]
