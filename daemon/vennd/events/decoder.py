"""Messages to a batch of valid events, plus rejections."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import groupby, islice
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from vennd.config import Config, Fields
from vennd.events.attributes import limit_names
from vennd.events.batch import Decoded, Rejection
from vennd.events.mapping import FieldMap
from vennd.events.reading import EXAMPLES, Reading
from vennd.events.reasons import Faults
from vennd.events.tables import Placed, join_batches
from vennd.events.validation import Validator


class Decoder:
    """Decodes, checks and hashes events. It keeps no state, so threads may share one."""

    def __init__(
        self,
        config: Config,
        *,
        fields: Fields | None = None,
        format: Literal["auto", "json", "msgpack", "arrow"] = "auto",
    ) -> None:
        self._limits = config.limits
        self._fields = FieldMap(fields or Fields())
        self._format = None if format == "auto" else format
        self._validator = Validator(config)

    def decode(
        self,
        messages: Sequence[bytes | None],
        now: float,
        record_times: NDArray[np.int64] | None = None,
    ) -> Decoded:
        """The events of some messages, in no particular order. No message makes this raise.

        An event without a time gets its message's entry in `record_times` (milliseconds since
        the epoch; negative for none), or else `now`.
        """
        reading = Reading(self._fields, self._format, self._limits.message_size)
        tables = reading.read(messages)
        with np.errstate(all="ignore"):  # NaN and overflow occur only in rows that are refused
            checked = [
                self._validator.check(placed.table, now, _default_times(placed, now, record_times))
                for placed in tables
            ]
        limit_names([(part.cells, part.faults) for part in checked], self._limits.attribute_names)
        rejected = Counter[str]()
        for rejection, count in reading.refused:
            rejected[rejection.reason] += count
        rejections = [rejection for rejection, _ in reading.refused]
        accepted = 0
        for placed, part in zip(tables, checked, strict=True):
            faults = _count(part.faults)
            rejected.update(faults)
            accepted += len(placed.table) - faults.total()
            rejections += _describe(placed, part.faults)
        batch = join_batches([part.batch() for part in checked])
        return Decoded(batch, accepted, dict(rejected), _first_few(rejections))


def _default_times(
    placed: Placed, now: float, record_times: NDArray[np.int64] | None
) -> NDArray[np.int64]:
    seconds = np.array([math.floor(now)])
    if record_times is not None:
        stamps = record_times[placed.messages]
        seconds = np.where(stamps < 0, seconds, stamps // 1000)
    if seconds.min() == seconds.max():
        return np.broadcast_to(seconds[0], len(placed.table))
    return np.repeat(seconds, placed.counts)


def _count(faults: Faults) -> Counter[str]:
    counts = Counter[str]()
    for code, (reason, _) in enumerate(faults.kinds, 1):
        counts[reason] += int(np.count_nonzero(faults.codes == code))
    return +counts


def _describe(placed: Placed, faults: Faults) -> Iterator[Rejection]:
    """The first few faults of each reason in each message."""
    for code, (reason, detail) in enumerate(faults.kinds, 1):
        rows = np.flatnonzero(faults.codes == code)
        messages, events = placed.origins(rows)
        early = np.ones(len(rows), np.bool_)
        early[EXAMPLES:] = messages[EXAMPLES:] != messages[:-EXAMPLES]
        for row, message, event in np.stack([rows, messages, events])[:, early].T.tolist():
            yield Rejection(reason, detail(row), message, event)


def _first_few(rejections: list[Rejection]) -> list[Rejection]:
    rejections.sort(key=lambda r: (r.message, r.reason, r.event or 0))
    groups = groupby(rejections, key=lambda r: (r.message, r.reason))
    few = [rejection for _, group in groups for rejection in islice(group, EXAMPLES)]
    return sorted(few, key=lambda r: (r.message, r.event or 0))
