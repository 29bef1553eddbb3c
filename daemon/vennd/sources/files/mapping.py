"""Applies the field mapping that every source shares, and keeps track of each event's line."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vennd.config import Limits
from vennd.config.types import Size
from vennd.events.columns import zeros
from vennd.events.mapping import Table
from vennd.events.mapping.mapper import Mapper
from vennd.events.reasons import MessageError
from vennd.events.tables import Origins, TracedTable
from vennd.sources.files.job import ItemLine, Job
from vennd.sources.files.unpack.characters import LONGEST

Mapped = tuple[Table, Sequence[int]]

# A value in a file may be larger than a message, since its events are cut into messages afterwards.
_LIMITS = Limits(message_size=Size(LONGEST))
_FEW_ITEMS = 8  # In a longer list, a line number is not enough to find an event.
_NO_EVENTS: Mapped = Table([], [], [], [], {}), []


def map_records(records: list[dict[Any, Any]], lines: Sequence[int], job: Job) -> Mapped:
    """For maps that are each one record. Those that lack the file's own fields get them."""
    for path, value in job.typed_shared.items():
        for record in records:
            record.setdefault(path, value)
    mapper = Mapper(job.options.mapping, _LIMITS)
    return _traced(mapper, mapper.records(records), lines, job)


def map_columns(columns: dict[str, Any], lines: Sequence[int], job: Job) -> Mapped:
    """For the columns of a table, each named by its path."""
    mapper, count = Mapper(job.options.mapping, _LIMITS), len(lines)
    origins = Origins.of_rows(np.arange(count), zeros(count))
    return _traced(mapper, mapper.transposed(columns, origins), lines, job)


def map_message(columns: dict[Any, Any], line: int, job: Job) -> Mapped:
    """For one message of columns."""
    mapper = Mapper(job.options.mapping, Limits(message_size=Size(4 * LONGEST)))
    try:
        [traced] = mapper.columns([job.typed_shared | columns], 0)
    except MessageError as error:
        job.report.reject(error.reason, job.at(line), str(error))
        return _NO_EVENTS
    return _traced(mapper, traced, [line], job)


def _traced(mapper: Mapper, traced: TracedTable, lines: Sequence[int], job: Job) -> Mapped:
    """Reports what the mapper left out. To the mapper, each of `lines` was a message."""
    table, origins = traced
    job.report.skipped += mapper.skipped
    for rejection, count in mapper.refused:
        job.report.reject(
            rejection.reason, job.at(lines[rejection.message]), rejection.detail, count
        )
    for notice in mapper.notices.values():
        job.report.warn_once(notice.kind, f"{job.at(lines[notice.message])}: {notice.detail}")
    if len(table) == len(lines) and not mapper.fields.each:
        return table, lines
    found = np.repeat(np.take(lines, origins.messages), origins.counts).tolist()
    if mapper.fields.each and origins.counts.max(initial=0) > _FEW_ITEMS:
        return table, list(
            map(ItemLine.of, found, origins.locate(np.arange(len(table)))[1].tolist())
        )
    return table, found
