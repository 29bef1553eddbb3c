"""The argument `SET` or `SET[WINDOW]`, by which `drop`, `export` and `import` choose panes."""

from typing import NamedTuple

from vennd.config import Limits
from vennd.errors import QueryError
from vennd.grid import Grid, Pane
from vennd.query.plan.windows import Calendar
from vennd.query.syntax import ast
from vennd.query.syntax.parser import parse
from vennd.query.syntax.patterns import Pattern
from vennd.query.view import View
from vennd.text import suggestion

_OPENING = "count("


class Selection(NamedTuple):
    pattern: Pattern
    window: tuple[int | None, int | None] | None  # whole periods; an open side is None

    def names(self, view: View) -> list[str]:
        """The names of the matching sets. Raises QueryError if there are none."""
        pattern = self.pattern
        if pattern.literal and view.knows(pattern.text):
            return [pattern.text]
        if names := [] if pattern.literal else list(filter(pattern.matches, view.names())):
            return names
        hint = suggestion(pattern.text, view.names())
        raise QueryError(f"no stored set matches {pattern.text!r}{hint}", code="unknown_set")

    def panes(self, view: View) -> list[Pane]:
        start, end = self.window or (None, None)
        return view.panes(self.names(view), start, end)

    def one_pane(self, grid: Grid, now: float) -> Pane:
        """The single pane that is named, which is the current one if there is no window."""
        start, end = self.window or (grid.floor(now), grid.after(now))
        named = self.pattern.literal and self.pattern.text
        if not named or start is None or grid.after(start) != end:
            example = f"JFK[{grid.label(grid.floor(now) if start is None else start)}]"
            raise QueryError(f"a sketch goes into one pane: name one set and period, as {example}")
        return Pane(self.pattern.text, start)


def select(text: str, grid: Grid, now: float, limits: Limits) -> Selection:
    """Parse a selection, by wrapping it in `count(...)` and parsing that as a query.

    A window that cuts a pane is refused, not widened: `drop` must not delete more than was asked.
    """

    def refuse(warning: str) -> None:
        raise QueryError(f"{warning}: name whole panes")

    try:
        query = parse(f"{_OPENING}{text})", limits)
        node, window = query.measure.arguments[0], None
        whole = query.source(node) == text.strip()
        if isinstance(node, ast.Windowed):
            if isinstance(node.window, ast.Relative):
                message = f"{node.window.side} needs a query's rows: name dates, as in ..2013-07"
                raise QueryError(message, position=node.window.position)
            calendar = Calendar(grid, now, refuse)
            resolved = calendar.resolve(node.window)
            if (periods := calendar.periods(resolved.range)) != resolved.range:
                refuse(calendar.growth(resolved, periods))
            window, node = periods.bounds(), node.parts[0]
    except QueryError as error:
        if error.position is not None:
            error.position = min(max(error.position - len(_OPENING), 0), len(text))
        raise
    if not whole or not isinstance(node, ast.Name):
        raise QueryError("expected a set or a glob, with a window or without, like JFK[2013-07-04]")
    return Selection(node.pattern, window)
