"""Why events are rejected (docs/events.md)."""

import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vennd.text import printable

REASONS = (
    "tombstone",
    "too_large",
    "bad_message",
    "bad_event",
    "no_key",
    "bad_key",
    "no_set",
    "bad_set",
    "bad_weight",
    "bad_time",
    "too_old",
    "too_new",
    "bad_attribute",
    "too_many_attributes",
    "too_many_sets",
)

_SHOWN = 60


class MessageError(Exception):
    """A message from which no event can be taken."""

    def __init__(self, detail: str, reason: str = "bad_message") -> None:
        super().__init__(detail)
        self.reason = reason


class Faults:
    """The first fault found in each row of a table.

    A fault's description is a function of the row, so that only those shown as examples are
    formatted.
    """

    def __init__(self, count: int) -> None:
        self.codes = np.zeros(count, np.uint8)  # 0, or 1 + an index into `kinds`
        self.kinds: list[tuple[str, Callable[[int], str]]] = []

    def add(
        self, reason: str, rows: NDArray[np.integer[Any]], detail: Callable[[int], str]
    ) -> None:
        """Marks these rows, except those that already have a fault."""
        if len(rows):
            self.kinds.append((reason, detail))
            self.codes[rows[self.codes[rows] == 0]] = len(self.kinds)


def shown(value: object) -> str:
    """A sender's value, shortened and escaped for use in an error message."""
    if isinstance(value, bytes):
        value = value[: 4 * _SHOWN + 4].decode(errors="surrogateescape")
    if isinstance(value, str):
        return repr(value[:_SHOWN]) + "..." * (len(value) > _SHOWN)
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    return printable(reprlib.repr(value)[: 2 * _SHOWN])
