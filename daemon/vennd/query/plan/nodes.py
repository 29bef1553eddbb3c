"""A query's rows as expressions over panes, with every name and window resolved."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from vennd.errors import QueryError
from vennd.grid import Pane
from vennd.query.syntax.ast import Condition

_MOST_PARTS = 3_000_000  # about half a gigabyte; enough for one `each` over a million sets


@dataclass(frozen=True, slots=True, eq=False)
class Node:
    """The union of some panes, or an operator (| & - atleast where) over other nodes."""

    operator: str
    parts: tuple["Node", ...] = ()
    panes: tuple[Pane, ...] = ()
    least: int = 0
    condition: Condition | None = None


class Row(NamedTuple):
    arguments: tuple[Node, ...]
    sets: tuple[str, ...] = ()
    time: int | None = None


def unseen(nodes: Iterable[Node], seen: set[Node]) -> Iterator[Node]:
    """The nodes and all below them, parts first, less those in `seen`; adds them to it."""
    for node in nodes:
        if node not in seen:
            seen.add(node)
            yield from unseen(node.parts, seen)
            yield node


def require_parts(count: int, position: int) -> None:
    if count > _MOST_PARTS:
        raise QueryError(
            f"the query expands to more than {_MOST_PARTS:,} panes, operators and spans: "
            "use narrower globs, a shorter window or a longer span",
            position=position,
            code="limit_exceeded",
        )
