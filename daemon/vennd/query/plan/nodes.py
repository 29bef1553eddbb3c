"""The planner's output: rows of expressions over panes, with every name and window resolved."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vennd.errors import QueryError
from vennd.grid import Pane, Panes
from vennd.query.plan.windows import Resolved, TimeRange
from vennd.query.syntax.ast import CalendarSpan, Condition, Query, reads_each_sighting

_MOST_PARTS = 3_000_000  # about half a gigabyte; enough for one `each` over a million sets
MANY_PANES = 32  # A leaf of so many keeps them as columns, and is read in bulk.


class Cut(NamedTuple):
    """The time to which sightings are cut, with the window and the span that ask for it.

    `fine` is None unless a span that is not a whole number of panes is in force.
    """

    range: TimeRange
    source: Resolved
    fine: CalendarSpan | None

    @property
    def milliseconds(self) -> tuple[int, int]:
        return round(self.range.start * 1000), round(self.range.end * 1000)


@dataclass(eq=False)
class Run:
    """The panes, in order of period, over which a window moves forward from row to row.

    `starts` has the index of the first pane of each step. If it `keeps_start`, it only grows.
    """

    panes: Panes
    starts: list[int] = field(default_factory=list)
    keeps_start: bool = False


class Slice(NamedTuple):
    """One step of a run, which stands for `run.panes[first:last]`."""

    run: Run
    first: int
    last: int


class SetPanes(NamedTuple):
    """Some panes in order of period, the number of each one's set, and the time they are cut to."""

    panes: Panes
    sets: NDArray[np.int64]
    cut: Cut | None


class EachSet(NamedTuple):
    """All the sets of an `each(GLOB)`, with their panes. `leaf` plans one of them alone."""

    names: list[str]
    pieces: list[SetPanes]
    leaf: Callable[[str], "Node"]


@dataclass(frozen=True, slots=True, eq=False)
class Node:
    """A leaf, which is a union of panes, or an operator over the nodes in `parts`.

    `operator` is one of these:

    - "panes": the union of `panes`. With a `slice`, it is the union of that, and `panes` has only
      those that the step before did not.
    - "cut": the union of `panes`, all of one period, for a "during" node to take part of.
    - "each", with `each`: in the plan of a table, whichever set the row is for.
    - "during", with `cut`; "where", with `condition`; "atleast" and "repeated", with `least`.
    - "then", with `within` in seconds or None; and "|", "&" and "-".

    Nodes compare by identity, since the planner shares equal ones.
    """

    operator: str
    parts: tuple["Node", ...] = ()
    panes: tuple[Pane, ...] | Panes = ()
    least: int = 0
    condition: Condition | None = None
    cut: Cut | None = None
    within: int | None = None
    slice: Slice | None = None
    each: EachSet | None = None
    position: int | None = None  # of a "then" or "repeated", which the panes may not allow

    @property
    def size(self) -> int:
        """How many panes a leaf unites."""
        return self.slice.last - self.slice.first if self.slice else len(self.panes)

    def all_panes(self) -> Sequence[Pane]:
        step = self.slice
        return step.run.panes[step.first : step.last] if step else self.panes


class Row(NamedTuple):
    """The measure's arguments for one row of the result, with that row's labels."""

    arguments: tuple[Node, ...]
    sets: tuple[str, ...] = ()
    time: str | None = None
    partial: bool = False


def leaf_panes(panes: Panes, first: int, last: int) -> tuple[Pane, ...] | Panes:
    """`panes[first:last]`, in the form that a leaf of their number has."""
    if last - first >= MANY_PANES:
        return panes[first:last]
    return tuple(map(Pane, panes.names[first:last].tolist(), panes.periods[first:last].tolist()))


def needs_panes(query: Query) -> bool:
    """Whether the estimator reads each pane for itself, as maximum likelihood does."""
    return query.using is not None and query.using.text.startswith("ml")


def may_fold(query: Query) -> bool:
    """Whether panes may be united ahead of time, which loses the panes and their sightings."""
    return not needs_panes(query) and not reads_each_sighting(query)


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


def require_rows(count: int, most: int | None, position: int) -> None:
    """Refuse a query with more than `most` rows. None is no limit."""
    if most is not None and count > most:
        raise QueryError(
            f"the query gives more than {most:,} rows (limits.query_rows): "
            "add top N, or use narrower globs, a shorter window or a longer span",
            position=position,
            code="limit_exceeded",
        )
