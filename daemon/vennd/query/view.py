"""The interface through which a query reads the store, so that queries do not import it."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from vennd.grid import Grid, Pane, Panes
from vennd.sketch import Encoded, Sampling, Sketch


class View(Protocol):
    """The store's panes as they stood at one moment, whatever is ingested or deleted later.

    `start` and `end` are in seconds since the epoch, and None leaves that side unbounded.
    Reading a damaged pane raises StoreError.
    """

    @property
    def sampling(self) -> Sampling: ...

    @property
    def grid(self) -> Grid: ...

    def knows(self, name: str) -> bool:
        """Whether a set of exactly this name is stored."""

    def names(self) -> Sequence[str]:
        """The name of every set, in no particular order. There may be a million."""

    def attributes(self) -> Collection[str]:
        """The name of every attribute that a stored event had, sampled or not."""

    def panes(self, names: Sequence[str], start: int | None, end: int | None) -> list[Pane]:
        """These sets' panes with start <= period < end, sorted. Reads no sketch."""

    def sketches(self, panes: Sequence[Pane], *, details: bool = True) -> Iterator[Sketch]:
        """The sketch of each pane, in order, read as it is needed. Ask for many at once.

        Without `details`, a sketch may be only its core: no keys, attributes or sightings.
        """

    def caveats(self, start: int | None, end: int | None) -> list[str]:
        """Warnings for an answer about this window, such as that part of it has expired."""


class BulkView(ABC):
    """A view that can also list and read many panes with no Python object for each."""

    @abstractmethod
    def listed(
        self, names: Sequence[str], start: int | None, end: int | None
    ) -> tuple[Panes, NDArray[np.int64]]:
        """As `panes`, for sorted and distinct names; and the index of each pane's name."""

    @abstractmethod
    def small_panes(self, panes: Panes, *, details: bool) -> Encoded:
        """The bytes of those listed panes that are cheap to read together, numbered by index.

        It may leave out any. It leaves out a damaged one, for `sketches` to report.
        """
