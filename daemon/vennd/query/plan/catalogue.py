"""Finding the sets that a name or glob stands for, and their panes in a window."""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from vennd.errors import QueryError
from vennd.grid import Panes
from vennd.query.cancellation import checked
from vennd.query.plan.nodes import require_parts
from vennd.query.plan.windows import ALWAYS, NEVER, TimeRange, hull
from vennd.query.syntax.ast import Name
from vennd.query.syntax.literals import shown
from vennd.query.syntax.patterns import Pattern
from vennd.query.view import BulkView, View
from vennd.text import suggestion

_HYPHENS_TRIED = 16

_FIRST_STEP, _FULL_STEP = 128, 8192


class Listing:
    """Some sets' panes, in order of period and then of name.

    `sets` has the index of each pane's set in `names`, which is sorted.
    """

    def __init__(self, names: list[str], panes: Panes, sets: NDArray[np.int64]) -> None:
        self.names, self.panes, self.sets = names, panes, sets
        if len(names) > 1:
            order = panes.periods.argsort(kind="stable")
            self.panes, self.sets = panes.take(order), sets[order]
        self._of_set: dict[str, Panes] = {}

    def of(self, only: str | None) -> Panes:
        """The panes of all the sets, or of the one named `only`."""
        if only is None:
            return self.panes
        if only not in self._of_set:
            (panes, edges), number = self._by_set, bisect_left(self.names, only)
            self._of_set[only] = panes[edges[number] : edges[number + 1]]
        return self._of_set[only]

    def indices(self, periods: TimeRange, only: str | None) -> tuple[int, int]:
        """Where a range of periods starts and ends in `of(only)`."""
        column = self.of(only).periods.data  # bisecting this makes no NumPy scalars
        return bisect_left(column, periods.start), bisect_left(column, periods.end)

    @cached_property
    def _by_set(self) -> tuple[Panes, list[int]]:
        edges = np.bincount(self.sets, minlength=len(self.names)).cumsum()
        return self.panes.take(self.sets.argsort(kind="stable")), [0, *edges.tolist()]


class Catalogue:
    """Caches what the view says of sets and panes, since many rows ask the same things."""

    def __init__(self, view: View, check: Callable[[], None]) -> None:
        self._view = view
        self._check = check
        self._sets: dict[Pattern, list[str]] = {}
        self._listings: dict[tuple[Pattern, TimeRange], Listing] = {}
        self._listed = 0
        self._written: dict[TimeRange, str] = {}

    def sets(self, name: Name) -> list[str]:
        if name.pattern not in self._sets:
            self._check()
            self._sets[name.pattern] = _matching_sets(name, self._view, self._check)
        return self._sets[name.pattern]

    def listing(self, name: Name, window: TimeRange, written: str = "") -> Listing:
        """A name's panes in a range of periods. `written` is the window's text, for messages."""
        if written:
            self._written.setdefault(window, written)
        if (name.pattern, window) not in self._listings:
            self._listings[name.pattern, window] = self._listing(name, window)
        return self._listings[name.pattern, window]

    def _listing(self, name: Name, window: TimeRange) -> Listing:
        names, parts, sets = self.sets(name), [], []
        for panes, numbers in self._batches(names, window):
            self._listed += len(panes)
            require_parts(self._listed, name.position)
            parts.append(panes)
            sets.append(numbers)
        return Listing(names, Panes.concatenate(parts), np.concatenate(sets))

    def _batches(
        self, names: list[str], window: TimeRange
    ) -> Iterator[tuple[Panes, NDArray[np.int64]]]:
        """List the panes in batches of sets, so that the query can be cancelled between them.

        The batch doubles in size for as long as the sets turn out to have few panes.
        """
        at, step = 0, _FIRST_STEP
        while at < len(names):
            self._check()
            if isinstance(self._view, BulkView):
                panes, sets = self._view.listed(names[at : at + step], *window.bounds())
                sets += at
            else:
                panes = Panes.of(self._view.panes(names[at : at + step], *window.bounds()))
                sets = np.array([bisect_left(names, name) for name in panes.names], np.int64)
            yield panes, sets
            at += step
            if max(len(panes), step) < _FULL_STEP:
                step *= 2

    def outside(self) -> tuple[list[str], TimeRange]:
        """The windows that lie wholly before or after the panes of the query's sets.

        Returns their texts, and the time that those panes cover.
        """
        found = {window for (_, window), listing in self._listings.items() if listing.panes}
        empty = [window for window in self._written if window not in found and not window.empty]
        sets = sorted(set().union(*self._sets.values())) if empty else []
        stored = NEVER
        for panes, _ in self._batches(sets, ALWAYS):
            if panes:
                first, last = int(panes.periods.min()), int(panes.periods.max())
                stored = hull([stored, TimeRange(first, self._view.grid.after(last))])
                if not (empty := [window for window in empty if window.within(stored).empty]):
                    break
        return [] if stored.empty else [self._written[window] for window in empty], stored

    def caveats(self) -> list[str]:
        """The view's warnings about every window that was listed."""
        windows = dict.fromkeys(window for _, window in self._listings)
        return [text for window in windows for text in self._view.caveats(*window.bounds())]


def _matching_sets(name: Name, view: View, check: Callable[[], None]) -> list[str]:
    """The stored sets that a name or glob stands for, sorted. There is at least one."""
    pattern = name.pattern
    if pattern.literal:
        found = [pattern.text] if view.knows(pattern.text) else []
    else:
        found = sorted(filter(pattern.matches, checked(view.names(), check)))
    if found:
        return found
    fault = "there is no set named" if pattern.literal else "no set matches"
    raise QueryError(
        f"{fault} {shown(pattern.text)}{_advice(pattern.text, view, check)}",
        position=name.position,
        code="unknown_set",
    )


def _advice(wrong: str, view: View, check: Callable[[], None]) -> str:
    """A clause for the error about an unknown set, saying what was probably meant."""
    if wrong in view.attributes():
        return "; it is an attribute, as in sum(ATTRIBUTE, SET) or count(SET) by ATTRIBUTE"
    names = view.names()
    if not names:
        return "; no set is stored yet, so send some events first"
    hyphens = (at for at, letter in enumerate(wrong) if letter == "-")
    for at in islice(hyphens, _HYPHENS_TRIED):
        left, right = wrong[:at], wrong[at + 1 :]
        if all(view.knows(side) or side.endswith("*") for side in (left, right)):
            return f"; a difference needs spaces: did you mean {left} - {right}?"
    folder, last_part, folded = wrong + "/", "/" + wrong, wrong.casefold()
    for name in checked(names, check):
        if name.startswith(folder):
            return f"; did you mean {folder + '*'!r}?"
        if name.endswith(last_part) or name.casefold() == folded:
            return f"; did you mean {name!r}?"
    folder_globs = (name[: name.rfind("/") + 1 or None] + "*" for name in names)
    return suggestion(wrong, folder_globs if "*" in wrong else names) or "; `vennd sets` lists them"
