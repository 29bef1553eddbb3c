"""Translating the plan's operators, and what a query reads, for the estimators."""

from collections.abc import Sequence

from vennd import estimate
from vennd.estimate import Expression, Needs
from vennd.query.execute.conditions import Conditions
from vennd.query.execute.fields import attribute_name, is_attribute
from vennd.query.plan.nodes import Node, Row, unseen
from vennd.query.syntax.ast import Query, fields_read, reads_each_sighting


def needs_of(query: Query, rows: Sequence[Row]) -> Needs:
    """What the query reads of its keys."""
    fields, measure = list(fields_read(query)), query.measure
    lists, adds = measure.name == "sample", measure.field and is_attribute(measure.field)
    untested = (measure.field, *(query.by.fields if query.by else ()))
    nodes = unseen((node for row in rows for node in row.arguments), set())
    return Needs(
        attrs={attribute_name(field) for field in fields if is_attribute(field)},
        keys=lists or any(field.of_key for field in fields),
        every_attribute=lists or bool(adds),
        weight_tested=any(field.kind == "weight" for field in fields if field not in untested),
        listing=lists,
        times=any(map(_reads_times, nodes)),
        each_sighting=reads_each_sighting(query),
    )


def _reads_times(node: Node) -> bool:
    cuts = node.each is not None and any(piece.cut for piece in node.each.pieces)
    return cuts or node.operator in ("during", "then")


def combined(node: Node, parts: Sequence[Expression], conditions: Conditions) -> Expression:
    """A node's operator over its parts, or over its panes."""
    if node.condition:
        return estimate.Where(parts[0], conditions.clause(node.condition))
    if node.cut:
        return estimate.During(parts[0], *node.cut.milliseconds)
    match node.operator:
        case "atleast":
            return estimate.AtLeast(node.least, parts)
        case "repeated":
            return estimate.Repeated(node.least, parts[0])
        case "then":
            return estimate.Then(parts[0], parts[1], node.within and node.within * 1000)
        case "&":
            return estimate.Intersection(parts)
        case "-":
            return estimate.Difference(parts[0], united(parts[1:]))
    return united(parts)


def united(parts: Sequence[Expression]) -> Expression:
    return parts[0] if len(parts) == 1 else estimate.Union(parts)
