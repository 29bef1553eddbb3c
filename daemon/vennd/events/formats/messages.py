"""Chooses a parser for each message, and gathers the events into tables."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from vennd.events.batch import Rejection
from vennd.events.columns import zeros
from vennd.events.formats.arrow.columns import load_arrow
from vennd.events.formats.documents import (
    Format,
    check_object_count,
    detect,
    load_json,
    load_msgpack,
)
from vennd.events.formats.scan_columns import scan_columns
from vennd.events.formats.scan_records import FEWEST_TO_SCAN, scan_records
from vennd.events.mapping.mapper import Mapper
from vennd.events.reasons import MessageError, shown
from vennd.events.tables import EXAMPLES, Origins, TracedTable, join_alike


@dataclass(frozen=True, slots=True)
class Refused:
    """Takes the place of a message that its source could not read. `reason` is one of REASONS."""

    detail: str
    reason: str = "bad_message"


# A message is its bytes, or None for a tombstone. A source that parses a format itself, such as
# Avro, gives the map or list that it got, and is responsible for bounding its size.
Message: TypeAlias = bytes | dict[Any, Any] | list[Any] | Refused | None


class MessageReader:
    """Parses one sequence of messages. Use a new reader for each sequence.

    Afterwards, `refused` lists what could not become a row of a table: each entry is a rejection,
    and the number of rejections that it stands for.
    """

    def __init__(self, mapper: Mapper, format: Format | None, limit: int) -> None:
        self._mapper, self._fields, self._format, self._limit = mapper, mapper.fields, format, limit
        self._tables: list[TracedTable] = []
        self._records: list[dict[Any, Any]] = []
        self._runs: list[tuple[int, int, int]] = []  # the records' `Origins`
        self.refused: list[tuple[Rejection, int]] = []

    def read(self, messages: Sequence[Message]) -> list[TracedTable]:
        left: Iterable[int] = range(len(messages))
        if len(messages) >= FEWEST_TO_SCAN and not self._fields.each:
            encoded: Sequence[Any] = messages
            if set(map(type, messages)) != {bytes}:
                encoded = [message if type(message) is bytes else b"" for message in messages]
            tables, left = scan_records(encoded, self._fields, self._format, self._limit)
            self._tables += [
                self._mapper.transposed(columns, Origins.of_rows(indexes, zeros(len(indexes))))
                for columns, indexes in tables
            ]
        for index in left:
            try:
                self._read_one(messages[index], index)
            except MessageError as error:
                self.refused.append((Rejection(error.reason, str(error), index, None), 1))
        if self._records:
            origins = Origins(*np.array(self._runs).T)
            self._tables.append(self._mapper.records(self._records, origins))
        self.refused += self._mapper.refused
        found, self._tables, self._records = join_alike(self._tables), [], []
        return found

    def _read_one(self, message: Message, index: int) -> None:
        if message is None:
            raise MessageError("the record has no value", "tombstone")
        if isinstance(message, Refused):
            raise MessageError(message.detail, message.reason)
        if not isinstance(message, bytes):
            self._add_document(message, index)
            return
        if len(message) > self._limit:
            sizes = f"{len(message):,} bytes is more than limits.message_size ({self._limit:,})"
            raise MessageError(sizes, "too_large")
        format = self._format or detect(message)
        if format == "arrow":
            self._add_columns(load_arrow(message, self._fields.paths, self._limit), index)
            return
        check_object_count(message, format, self._limit)
        if columns := scan_columns(message, self._fields, format):
            self._add_columns([columns], index)
            return
        self._add_document(load_json(message) if format == "json" else load_msgpack(message), index)

    def _add_document(self, document: Any, index: int) -> None:
        if type(document) is list:
            self._add_list(document, index)
        elif type(document) is not dict:
            raise MessageError(f"expected an event, a list or columns, not {shown(document)}")
        elif self._fields.holds_columns(document):
            self._add_columns([document], index)
        else:
            self._records.append(document)
            self._runs.append((index, 0, 1))

    def _add_columns(self, documents: list[dict[Any, Any]], index: int) -> None:
        self._tables += self._mapper.columns(documents, index)

    def _add_list(self, events: list[Any], index: int) -> None:
        if set(map(type, events)) == {dict}:
            self._records += events
            self._runs.append((index, 0, len(events)))
            return
        odd = 0
        for number, event in enumerate(events):
            if type(event) is dict:
                self._records.append(event)
                self._runs.append((index, number, 1))
            elif (odd := odd + 1) <= EXAMPLES:
                detail = f"expected a map, not {shown(event)}"
                self.refused.append((Rejection("bad_event", detail, index, number), 1))
        if odd > EXAMPLES:
            self.refused[-1] = (self.refused[-1][0], odd - EXAMPLES + 1)
