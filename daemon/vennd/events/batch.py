"""What decoding gives: valid events as columns, and the events that were refused."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from vennd.events.report.message_counts import MessageCounts
from vennd.sketch import Entries, Keys


@dataclass(frozen=True, slots=True, eq=False)
class Batch:
    """Valid, normalised, hashed events. Row i is of the set `names[sets[i]]`.

    An event that feeds several sets has a row for each. `names` are UTF-8, in a column like
    one of keys, and may be repeated or unused. `seconds` (since the epoch, rounded down) may be
    a broadcast of one value. `entries.keys` is None unless keys are kept.

    `entries.times` count from each row's `seconds`: 1 more than the milliseconds past that second,
    or 0 if the event has only a pane. The stage counts them from the pane's start instead.

    The rows of one event are adjacent. `continues` marks each row that belongs to the same event
    as the row before it, and is None if every event has one row.
    """

    names: Keys
    sets: NDArray[np.integer[Any]]
    seconds: NDArray[np.int64]
    entries: Entries
    continues: NDArray[np.bool_] | None = None

    def __len__(self) -> int:
        return len(self.sets)

    def continuations(self) -> NDArray[np.bool_]:
        """`continues`, as an array in either case."""
        return np.zeros(len(self), np.bool_) if self.continues is None else self.continues


class Rejection(NamedTuple):
    """Why an event was rejected, with the indexes of its message and of the event within it.

    `event` is None if the whole message was rejected.
    """

    reason: str
    detail: str
    message: int
    event: int | None


class Notice(NamedTuple):
    """A warning about events that were accepted, but were probably not meant as they were read.

    `kind` is a fixed name like "time_1970", by which each warning is shown only once. `detail` says
    what was found and which setting mends it. `message` and `event` locate one such event.
    """

    kind: str
    detail: str
    message: int = 0
    event: int | None = None


@dataclass(frozen=True, slots=True, eq=False)
class Decoded:
    """The outcome of decoding some messages.

    `accepted` counts events, not rows, and `rejected` counts events by reason. `rejections`
    describes only the first few for each message and reason, but names every message that had any.
    `notices` has at most one of each kind. `skipped` counts the events that `Fields.only` left out.
    """

    batch: Batch
    accepted: int
    rejected: Mapping[str, int]
    rejections: Sequence[Rejection]
    notices: Sequence[Notice] = ()
    skipped: int = 0
    per_message: MessageCounts | None = None
