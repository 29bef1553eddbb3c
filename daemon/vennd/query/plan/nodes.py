"""The planner's output: rows of expressions over panes, with every name and window resolved."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from vennd.errors import QueryError
from vennd.grid import Pane
from vennd.query.syntax.ast import Condition

_MOST_PARTS = 3_000_000  # about half a gigabyte; enough for one `each` over a million sets


@dataclass(frozen=True, slots=True, eq=False)
class Node:
    """A leaf, which is the union of its `panes`, or an operator over the nodes in `parts`.

    `operator` is "panes" for a leaf, and otherwise "|", "&", "-", "atleast" (with `least`) or
    "where" (with `condition`). Nodes compare by identity, since the planner shares equal ones.
    """

    operator: str
    parts: tuple["Node", ...] = ()
    panes: tuple[Pane, ...] = ()
    least: int = 0
    condition: Condition | None = None


class Row(NamedTuple):
    """The measure's arguments for one row of the result, with that row's labels."""

    arguments: tuple[Node, ...]
    sets: tuple[str, ...] = ()
    time: int | None = None


def unseen(nodes: Iterable[Node], seen: set[Node]) -> Iterator[Node]:
    """Yield the nodes and their descendants, children first, skipping those in `seen`.

    Each node that is yielded is added to `seen`.
    """
    for node in nodes:
        if node not in seen:
            seen.add(node)
            yield from unseen(node.parts, seen)
            yield node


def require_parts(count: int, position: int) -> None:
    """Refuse a query whose plan would have too many panes, operators and spans to hold."""
    if count > _MOST_PARTS:
        raise QueryError(
            f"the query expands to more than {_MOST_PARTS:,} panes, operators and spans: "
            "use narrower globs, a shorter window or a longer span",
            position=position,
            code="limit_exceeded",
        )
