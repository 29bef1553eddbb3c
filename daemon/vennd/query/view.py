"""All that a query knows of the store."""

from collections.abc import Collection, Iterator, Sequence
from typing import Protocol

from vennd.grid import Grid, Pane
from vennd.sketch import Sampling, Sketch


class View(Protocol):
    """The panes as they stood at one moment. A bound of None is no bound.

    Reading a damaged pane raises StoreError.
    """

    @property
    def sampling(self) -> Sampling: ...

    @property
    def grid(self) -> Grid: ...

    def knows(self, name: str) -> bool:
        """Whether a set of exactly this name is stored."""

    def names(self) -> Sequence[str]:
        """Every set, in no order. There may be a million."""

    def attributes(self) -> Collection[str]:
        """The name of every attribute that a stored event had, sampled or not."""

    def panes(self, names: Sequence[str], start: int | None, end: int | None) -> list[Pane]:
        """These sets' panes with start <= period < end, sorted. Reads no sketch."""

    def sketches(self, panes: Sequence[Pane]) -> Iterator[Sketch]:
        """The sketch of each pane, in order, read as it is needed. Ask for many at once."""

    def caveats(self, start: int | None, end: int | None) -> list[str]:
        """Warnings for an answer about this window, such as that part of it has expired."""
