"""The decoder, which takes messages through parsing, validation and the limits on their cost."""

import math
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby, islice
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from vennd.config import Config, Fields, Limits
from vennd.events import steps
from vennd.events.batch import Decoded, Notice, Rejection
from vennd.events.columns import broadcast
from vennd.events.formats.messages import Message, MessageReader
from vennd.events.mapping import Envelopes, FieldMap
from vennd.events.mapping.mapper import Mapper
from vennd.events.packed_keys import PackedKeys
from vennd.events.reasons import Faults
from vennd.events.report.diagnosis import explained
from vennd.events.report.message_counts import MessageCounts
from vennd.events.tables import EXAMPLES, NO_EVENTS, Origins, describe, join_batches, sections
from vennd.events.validate.attributes import keep_commonest_names
from vennd.events.validate.times.stamps import pane_stamp, record_stamps
from vennd.events.validate.validator import CheckedTable, Validator
from vennd.sketch.key_forms import PACKED_SIZES


class Step(NamedTuple):
    """Parts of a message to add to the store together. A checkpoint follows each step."""

    parts: list[Decoded]
    last: bool


class _Input(NamedTuple):
    """The arguments of `Decoder.decode`."""

    messages: Sequence[Message]
    now: float
    record_times: NDArray[np.int64] | None = None
    envelopes: Envelopes | None = None

    def slice(self, rows: slice) -> "_Input":
        times = None if self.record_times is None else self.record_times[rows]
        envelopes = self.envelopes and self.envelopes.slice(rows)
        return _Input(self.messages[rows], self.now, times, envelopes)


class _Section(NamedTuple):
    """A validated slice of a table. `start` is the index in the table of its first row."""

    origins: Origins
    start: int
    checked: CheckedTable


class _CheckedMessages(NamedTuple):
    """Messages that have been parsed and validated. `refused` is `MessageReader.refused`."""

    sections: list[_Section]
    refused: list[tuple[Rejection, int]]
    cost: steps.Cost
    mapper: Mapper
    explain: Callable[[Decoded], Decoded]
    per_message: MessageCounts | None = None


class _TooCostlyError(Exception):
    """The events would take too much of the store: about `size` bytes, or more."""

    def __init__(self, size: int) -> None:
        self.size = size


class Decoder:
    """Decodes, checks and hashes events. Threads may share one.

    Its only state is a sample of recent keys, and whether any event has had a time. Both affect
    notices and nothing else.
    """

    def __init__(
        self,
        config: Config,
        *,
        fields: Fields | None = None,
        format: Literal["auto", "json", "msgpack", "arrow"] = "auto",
    ) -> None:
        self._limits, self._grid = config.limits, config.grid
        # A low message_size bounds what is sent, and does not make ordinary events too costly.
        self._event_bytes = max(self._limits.message_size, Limits().message_size)
        self._message_bytes = steps.EXPANSION * self._event_bytes
        self._fields = FieldMap(fields or Fields())
        self._format = None if format == "auto" else format
        self._validator = Validator(config, fields.time_format if fields else None)
        self._packed_sizes = PACKED_SIZES.get(config.sketch.key_form, ())
        self._key_path = (fields or Fields()).key

    @property
    def envelope_parts(self) -> frozenset[str]:
        """Which of "topic", "key" and "headers" the mapping reads. `envelopes` need no others."""
        return self._fields.envelope_parts

    def decode(
        self,
        messages: Sequence[Message],
        now: float,
        record_times: NDArray[np.int64] | None = None,
        envelopes: Envelopes | None = None,
    ) -> Decoded:
        """The events of some messages, in no particular order. No message makes this raise.

        An event without a time gets its message's entry in `record_times` (milliseconds since
        the epoch; negative for none), or else only the pane of `now`. If that entry is
        `UNDATED`, the event is rejected.
        """
        given = _Input(messages, now, record_times, envelopes)
        return _as_one_part(self._check_within_budget(given))

    def decode_in_steps(self, message: bytes, now: float) -> Iterator[Step]:
        """Decodes one message into steps that are each small enough for one checkpoint.

        Most messages give one step of one part. The first part carries all the rejections. Later
        steps are computed on demand, so a caller on an event loop should fetch them in a thread.
        """
        return self._in_steps(self._check_within_budget(_Input([message], now, None, None)))

    def decode_stream_in_steps(
        self,
        messages: Sequence[Message],
        now: float,
        record_times: NDArray[np.int64] | None,
        envelopes: Envelopes | None = None,
        *,
        per_message: bool = False,
    ) -> Iterator[Step]:
        """As `decode_in_steps`, for consecutive messages of a stream.

        They are one part in one step unless one message alone may touch too many panes. A stream
        of small messages about many sets would otherwise wait for a checkpoint at every call.
        With `per_message`, every part also has the outcome of each message in the whole call.
        """
        run = self._check_within_budget(_Input(messages, now, record_times, envelopes))
        if per_message:
            run = run._replace(per_message=_count_per_message(run, len(messages)))
        if run.cost.most_panes <= steps.UNCUT or _most_rows(run, len(messages)) <= steps.UNCUT:
            return iter([Step([_as_one_part(run)], last=True)])
        return self._in_steps(run)

    def _in_steps(self, run: _CheckedMessages) -> Iterator[Step]:
        parts = [section.checked for section in run.sections]
        batches = [(part.batch(), int(np.count_nonzero(part.faults.codes == 0))) for part in parts]
        batches = [(batch, events) for batch, events in batches if events] or [(NO_EVENTS, 0)]
        outcome, cost = _outcome(run), run.cost
        del run  # frees the values that its faults refer to, before cutting needs memory
        return _with_rejections(steps.cut(batches, cost, self._grid), outcome)

    def _check_within_budget(self, given: _Input) -> _CheckedMessages:
        """Validates the messages, and rejects each one that alone would cost the store too much."""
        try:
            return self._check(given, self._message_bytes)
        except _TooCostlyError as error:
            sizes = {0: error.size}
        if len(given.messages) > 1:
            sizes = dict(self._too_costly(given, range(len(given.messages))))
        others = [None if at in sizes else message for at, message in enumerate(given.messages)]
        run = self._check(given._replace(messages=others), sys.maxsize)
        run.refused[:] = [each for each in run.refused if each[0].message not in sizes]
        for index, size in sizes.items():
            detail = (
                f"stored in each of their sets and panes, the events come to {size:,} bytes or "
                f"more, past {steps.EXPANSION} times limits.message_size "
                f"({self._event_bytes:,}); send them in several messages"
            )
            run.refused.append((Rejection("too_large", detail, index, None), 1))
        return run

    def _too_costly(self, given: _Input, among: range) -> Iterator[tuple[int, int]]:
        """The index and cost of each too costly message in this range, found by bisection."""
        for half in (among[: len(among) // 2], among[len(among) // 2 :]):
            try:
                self._check(given.slice(slice(half.start, half.stop)), self._message_bytes)
                continue
            except _TooCostlyError as error:
                size = error.size
            if len(half) == 1:
                yield half[0], size
            else:
                yield from self._too_costly(given, half)

    def _check(self, given: _Input, most_bytes: int) -> _CheckedMessages:
        """Raises _TooCostlyError if the messages together take more than `most_bytes`."""
        mapper = Mapper(self._fields, self._limits, given.envelopes)
        reader = MessageReader(mapper, self._format, self._limits.message_size)
        found, rows, now = [], 0, given.now
        packed = PackedKeys(given.messages, self._key_path, self._packed_sizes)
        # Tables are popped so that the values as sent are freed as fast as checked ones appear.
        tables = reader.read(given.messages)[::-1]
        while tables:
            table, origins = tables.pop()
            defaults = _default_times(origins, given)
            unchecked = list(sections(table))[::-1]
            while unchecked:
                start, table = unchecked.pop()
                if self._packed_sizes:
                    table = replace(table, key=packed.typed(table.key, origins, start))
                with np.errstate(all="ignore"):  # NaN and overflow occur only in refused rows
                    part = self._validator.check(table, now, defaults[start : start + len(table)])
                steps.reject_oversized_events(part, self._event_bytes)
                found.append(_Section(origins, start, part))
                if (rows := rows + len(part.memberships.sets)) * steps.ROW_BYTES > most_bytes:
                    raise _TooCostlyError(rows * steps.ROW_BYTES)
        parts = [section.checked for section in found]
        keep_commonest_names([(part.cells, part.faults) for part in parts], self._limits)
        cost = steps.Cost(parts, self._grid, now)
        if cost.exceeds(most_bytes):
            raise _TooCostlyError(cost.nbytes)
        explain = partial(explained, given.messages, given.envelopes, self._fields, self._format)
        return _CheckedMessages(found, reader.refused, cost, mapper, explain)


def _as_one_part(run: _CheckedMessages) -> Decoded:
    parts = [section.checked for section in run.sections]
    batch = join_batches([part.batch() for part in parts])
    if not (run.refused or run.mapper.notices or any(p.faults.kinds or p.notices for p in parts)):
        accepted = sum(len(part.faults.codes) for part in parts)  # there is nothing to describe
        return Decoded(batch, accepted, {}, [], [], run.mapper.skipped, run.per_message)
    return replace(_outcome(run), batch=batch)


def _most_rows(run: _CheckedMessages, message_count: int) -> int:
    """The largest number of valid rows in one message. A row is one event in one set."""
    rows = np.zeros(message_count, np.int64)
    for origins, start, part in run.sections:
        sets, events = part.valid_memberships()
        messages, _ = origins.locate(start + (np.arange(len(sets)) if events is None else events))
        rows += np.bincount(messages, minlength=message_count)
    return int(rows.max())


def _outcome(run: _CheckedMessages) -> Decoded:
    """The counts and the rejections, without the events."""
    rejected = Counter[str]()
    for rejection, count in run.refused:
        rejected[rejection.reason] += count
    rejections = [rejection for rejection, _ in run.refused]
    accepted = 0
    for origins, start, part in run.sections:
        faults = _count(part.faults)
        rejected.update(faults)
        accepted += len(part.faults.codes) - faults.total()
        rejections += describe(origins, start, part.faults)
    notices = {notice.kind: notice for notice in reversed(list(_notices(run)))}
    few, skipped = _first_few(rejections), run.mapper.skipped
    outcome = Decoded(NO_EVENTS, accepted, dict(rejected), few, [*notices.values()], skipped)
    return run.explain(replace(outcome, per_message=run.per_message))


def _count_per_message(run: _CheckedMessages, message_count: int) -> MessageCounts:
    counts = MessageCounts(message_count)
    for rejection, count in run.refused:
        counts.rejected[rejection.reason][rejection.message] += count
    for messages in run.mapper.skipped_in:
        np.add.at(counts.skipped, messages, 1)
    for origins, start, part in run.sections:
        messages, _ = origins.locate(start + np.arange(len(part.faults.codes)))
        counts.count_rows(messages, part.faults)
    return counts


def _notices(run: _CheckedMessages) -> Iterator[Notice]:
    yield from run.mapper.notices.values()
    for origins, start, part in run.sections:
        for kind, detail, row in part.notices:
            messages, events = origins.locate(np.array([start + row]))
            yield Notice(kind, detail, int(messages[0]), int(events[0]))


def _with_rejections(found: Iterator[steps.Batches], outcome: Decoded) -> Iterator[Step]:
    """Wraps each group of batches as a `Step`. The first part gets the outcome's rejections."""
    left = outcome.accepted
    for batches in found:
        parts = []
        for batch, events in batches:
            parts.append(replace(outcome, batch=batch, accepted=events))
            outcome = replace(outcome, rejected={}, rejections=[], notices=(), skipped=0)
            left -= events
        yield Step(parts, last=not left)


def _default_times(origins: Origins, given: _Input) -> NDArray[np.int64]:
    """For each row, the stamp to use if its event has none: its record's, or the pane of now."""
    stamps, count = np.array([pane_stamp(math.floor(given.now))]), int(origins.counts.sum())
    if given.record_times is not None:
        stamps = record_stamps(given.record_times.take(origins.messages), given.now)
    if stamps.min() == stamps.max():
        return broadcast(stamps[:1], count)
    return np.repeat(stamps, origins.counts)


def _count(faults: Faults) -> Counter[str]:
    counts = Counter[str]()
    for code, (reason, _) in enumerate(faults.kinds, 1):
        counts[reason] += int(np.count_nonzero(faults.codes == code))
    return +counts


def _first_few(rejections: list[Rejection]) -> list[Rejection]:
    """At most `EXAMPLES` rejections for each message and reason, in the order of the events."""
    rejections.sort(key=lambda r: (r.message, r.reason, r.event or 0))
    groups = groupby(rejections, key=lambda r: (r.message, r.reason))
    few = [rejection for _, group in groups for rejection in islice(group, EXAMPLES)]
    return sorted(few, key=lambda r: (r.message, r.event or 0))
