"""Checks that run before planning, so that a mistake is reported even if there are no rows."""

from collections.abc import Callable

from vennd.errors import QueryError
from vennd.query.context import Context
from vennd.query.plan.keys import check_pseudonyms
from vennd.query.syntax import ast
from vennd.query.syntax.ast import Field, Query, expands, fields_read, tests, walk
from vennd.query.syntax.literals import shown, spelled
from vennd.query.view import View
from vennd.text import suggestion

_TIMES = ("time", "timestamp", "date", "day", "week", "month", "year")
_ATTRIBUTES_LISTED = 10


def refuse_keys(query: Query) -> None:
    """Refuse a query whose answer would reveal sampled keys, directly or through a condition."""
    places = [field.position for field in fields_read(query) if field.of_key]
    if query.measure.name == "sample":
        places.append(query.measure.position)
    if places:
        raise QueryError(
            "sample, and anything that reads key, would show sampled keys, which is off here: "
            "ask on the control socket, or set show_keys = true under [console]",
            position=min(places),
            code="keys_not_allowed",
        )


def check_references(context: Context) -> None:
    """Check every name, attribute and window against the store.

    This also warns of queries that are valid but probably not what was meant.
    """
    query, catalogue, calendar = context.query, context.catalogue, context.calendar
    check_pseudonyms(query, context.view.sampling)
    for part in walk(query.measure.arguments):
        context.check()
        match part:
            case ast.Name() as name:
                catalogue.sets(name)
            case ast.EachSet(name):
                catalogue.sets(name)
            case ast.Windowed(window) if not isinstance(window, ast.Relative):
                calendar.resolve(window)
            case ast.Where(condition):
                _check_patterns(condition, context.warn)
    first, *others = query.measure.arguments
    if query.measure.name == "overlap" and not others and not expands(first):
        context.warn("overlap was given one set: to compare a glob's matches, write each(GLOB)")
    for field in fields_read(query):
        if field.kind == "attribute":
            _require_attribute(field, context.view)
        elif field.kind in ("key", "weight") and field.name in context.view.attributes():
            context.warn(
                f"{field.name} is each key's own {field.name}; "
                f'write "{field.name}" in quotes for the attribute of that name'
            )


def check_windows(context: Context) -> None:
    """After planning, warn of each window that misses everything stored for the query's sets."""
    windows, stored = context.catalogue.outside()
    for text in windows:
        context.warn(
            f"the window {text} lies outside what is stored: the query's sets have panes only "
            f"in {context.calendar.describe(stored)}"
        )


def _check_patterns(condition: ast.Condition, warn: Callable[[str], None]) -> None:
    for test in tests(condition):
        if test.pattern and test.pattern.literal and set(test.pattern.text) & set("*?"):
            warn("in like, % matches any text and _ one character; * and ? match only themselves")


def _require_attribute(field: Field, view: View) -> None:
    known = view.attributes()
    if field.name in known:
        return
    listed = ", ".join(map(spelled, sorted(known)[:_ATTRIBUTES_LISTED]))
    if field.name in ("key", "weight"):
        advice = f"; leave out the quotes to mean each key's own {field.name}"
    elif field.name.lower() in ("hour", "weekday"):
        advice = f"; for the {field.name.lower()} of a sighting, write {field.name.lower()}(time)"
    elif field.name.lower() in _TIMES:
        advice = "; choose a time with during, and split it with every, as in during 2013 every 1d"
    elif field.name.lower() == "set":
        advice = "; for a row a set, write each, as in count(each(*))"
    elif near := suggestion(field.name, ["key", "weight", *known]):
        advice = near
    elif known:
        advice = f"; they include {listed}"
    else:
        advice = "; no stored event had attributes, so send some with attrs"
    raise QueryError(
        f"there is no attribute named {shown(field.name)}{advice}",
        position=field.position,
        code="unknown_attribute",
    )
