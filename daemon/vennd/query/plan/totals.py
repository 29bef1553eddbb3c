"""Matching the total weights that a caller gives for `using ml` to the nodes of the plan."""

import sys
from collections.abc import Mapping

from vennd.errors import QueryError
from vennd.query.plan.nodes import Node
from vennd.query.syntax.ast import EachSet, Expression, Name, Query
from vennd.query.syntax.literals import shown
from vennd.text import suggestion


class Totals:
    """The caller labels each total with the query's own text for a set, like `JFK[2013-07]`.

    The planner calls `claim` for each node that it makes, and `by_node` gives the outcome.
    """

    def __init__(self, query: Query, given: Mapping[str, float]) -> None:
        for label, total in given.items():
            if type(total) not in (int, float) or not 0 <= total <= sys.float_info.max:
                raise QueryError(f"the total of {shown(label)} must be a finite number from 0")
        if given and not (query.using and query.using.text.startswith("ml")):
            message = "only maximum likelihood uses totals: add 'using ml', or leave them out"
            raise QueryError(message, code="not_applicable")
        self._query = query
        self._given = {label.strip(): total for label, total in given.items()}
        self._claimed: dict[str, Node] = {}
        self._offered: set[str] = set()

    def __bool__(self) -> bool:
        return bool(self._given)

    def claim(self, expression: Expression, sets: tuple[str, ...], node: Node) -> None:
        """Give a node its total, if one is listed under the way that its set was written."""
        source = self._query.source(expression)
        labels = {source, source[1:-1].strip() if source.startswith("(") else source}
        if isinstance(expression, Name):
            labels.add(expression.pattern.text)
        elif isinstance(expression, EachSet):
            labels = set(sets)
        self._offered |= labels
        for label in labels & self._given.keys():
            if self._claimed.setdefault(label, node) is not node:
                raise QueryError(
                    f"{shown(label)} stands for several sets in this query, so it cannot have one "
                    "total: list each with its window, as in A[2013-07-04], and ask for one span",
                    position=expression.start,
                    code="not_applicable",
                )

    def by_node(self) -> dict[Node, float]:
        """The total of each node that has one. Raises QueryError if a total matched no node."""
        for label in sorted(self._given.keys() - self._claimed.keys()):
            advice = suggestion(label, self._offered) or "; write it as the query does"
            message = f"there is a total for {shown(label)}, which is not in the query{advice}"
            raise QueryError(message, code="unknown_set")
        return {node: self._given[label] for label, node in self._claimed.items()}
