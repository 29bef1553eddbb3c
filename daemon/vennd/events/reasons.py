"""Why events are rejected (docs/events.md)."""

import reprlib
from collections.abc import Callable
from typing import Any, NamedTuple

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

# Marks the place in a text at which the sender's JSON was not valid (see formats/flaws.py). It is
# half of a surrogate pair, so no rule accepts a text that holds it.
FLAW = "\udc5c"
# The same once it has been written as bytes and read again, as on the way from `vennd ingest`.
_RESENT_FLAW = FLAW.encode(errors="surrogatepass").decode(errors="surrogateescape")


class MessageError(Exception):
    """A message from which no event can be taken."""

    def __init__(self, detail: str, reason: str = "bad_message") -> None:
        super().__init__(detail)
        self.reason = reason


class RowNotice(NamedTuple):
    """A `Notice` about a row of a table, before the row is traced to its message."""

    kind: str
    detail: str
    row: int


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


def flaw_in(value: object) -> str | None:
    """If a value was not valid JSON, the value as it was sent and what is wrong with it."""
    if type(value) is not str or FLAW not in (text := value.replace(_RESENT_FLAW, FLAW)):
        return None
    problem = "expected a JSON value; send a number, null, or text in quotes"
    if FLAW + "\\" in text:
        problem = "JSON has no such escape; have the producer escape its text as JSON"
    return f"{shown(text.replace(FLAW, ''))}: {problem}"
