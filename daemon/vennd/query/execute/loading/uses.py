"""What a plan reads of each moving window, which decides how little of it can be kept."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from vennd.query.execute.fields import attribute_name, is_attribute
from vennd.query.execute.measures import is_weighted
from vennd.query.plan.nodes import Node, Row, Run
from vennd.query.syntax.ast import Condition, Field, Query, tests


class Use(NamedTuple):
    """A window's keys and weights are read, and which keys meet `condition`.

    With `fields`, the measure is a count of those keys by these attributes.
    """

    condition: Condition | None = None
    fields: tuple[str, ...] = ()


class _Reads(IntEnum):
    """What the operators and the measure above a node read of it."""

    MEMBERS = 0
    SIGHTINGS = 1
    KEYS = 2  # their text, which is needed even of the keys that are not members


def uses_of(query: Query, rows: Sequence[Row]) -> dict[Run, Use | None]:
    """The use of each run. It is None if more is read, or if the run is used in two ways."""
    uses: dict[Run, Use | None] = {}
    measure, by = query.measure, query.by.fields if query.by else ()
    default = query.using is None or query.using.text == "perkey"
    # A window that is filtered as its panes enter does not know the weights of what passed.
    weighs = is_weighted(query) or any(f and f.kind == "weight" for f in (measure.field, *by))
    sifts = default and not weighs

    def note(node: Node, use: Use | None) -> None:
        assert node.slice
        if uses.setdefault(node.slice.run, use) != use:
            uses[node.slice.run] = None

    top = _Reads.KEYS if measure.name == "sample" else _reads([measure.field, *by])
    groups = default and measure.name == "count" and by and all(map(is_attribute, by))
    pending = []
    for node in (node for row in rows for node in row.arguments):
        if groups and (window := node if node.slice else _sifted_window(node)):
            note(window, Use(node.condition, tuple(map(attribute_name, by))))
        else:
            pending.append((node, top))
    seen = set(pending)
    while pending:
        node, reads = pending.pop()
        if node.slice:
            note(node, None if reads else Use())
        elif sifts and not reads and (window := _sifted_window(node)):
            note(window, Use(node.condition))
        else:
            fresh = set(zip(node.parts, _of_parts(node, reads), strict=True)) - seen
            pending += fresh
            seen |= fresh
    return uses


def _reads(fields: Sequence[Field | None]) -> _Reads:
    if any(field and field.of_key for field in fields):
        return _Reads.KEYS
    return _Reads(any(field and is_attribute(field) for field in fields))


def _of_parts(node: Node, reads: _Reads) -> list[_Reads]:
    if node.condition:
        return [max(reads, _Reads.SIGHTINGS, _reads([t.field for t in tests(node.condition)]))]
    if node.operator == "-" and reads < _Reads.KEYS:  # it has only its first part's sightings
        return [reads] + [_Reads.MEMBERS] * (len(node.parts) - 1)
    if node.operator in ("during", "then", "repeated"):
        reads = max(reads, _Reads.SIGHTINGS)
    return [reads] * len(node.parts)


def _sifted_window(node: Node) -> Node | None:
    """The moving window that a node filters, if each sighting passes or fails by itself.

    A test of `null` or of the weight is about all of a key's sightings.
    """
    if not (node.condition and node.parts[0].slice):
        return None
    by_key = any(t.operator == "null" or t.field.kind == "weight" for t in tests(node.condition))
    return None if by_key else node.parts[0]
