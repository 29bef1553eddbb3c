"""Chooses a parser for each message, and gathers the events into tables."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from operator import countOf
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from vennd.events.batch import Rejection
from vennd.events.columns import NO_ROWS, Indexes, zeros
from vennd.events.formats.arrow.columns import load_arrow
from vennd.events.formats.documents import (
    Format,
    check_object_count,
    detect,
    json_fits,
    load_msgpack,
)
from vennd.events.formats.scan_columns import scan_columns
from vennd.events.formats.scan_records import scan_records
from vennd.events.formats.typed import Structs, typed_decoder
from vennd.events.formats.wrapping import (
    Unreadable,
    is_serialised,
    json_documents,
    open_fields,
    registry_header,
    unserialised,
)
from vennd.events.mapping.mapper import Mapper
from vennd.events.reasons import MessageError, shown
from vennd.events.tables import EXAMPLES, Origins, TracedTable, join_alike

_FEWEST = 8  # messages; fewer are not worth reading as a run
_MOST_TABLES = 8192  # in one message; each costs calls to NumPy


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
        self._typed = typed_decoder(self._fields)
        self._maps = _Records([], [])
        self._structs = _Records([], [])
        self.refused: list[tuple[Rejection, int]] = []

    def read(self, messages: Sequence[Message]) -> list[TracedTable]:
        left = self._read_run(messages) if len(messages) >= _FEWEST else [*range(len(messages))]
        if len(left) >= _FEWEST:
            left = self._add_parsed(messages, left)
        for index in left:
            try:
                self._read_one(messages[index], index)
            except MessageError as error:
                self._refuse(error, index)
        if self._maps.records:
            self._tables.append(self._mapper.records(*self._maps.drain()))
        if self._typed and self._structs.records:
            structs, origins = self._structs.drain()
            self._add_structs(self._typed.structs(structs), origins)
        self.refused += self._mapper.refused
        found, self._tables = join_alike(self._tables), []
        return found

    def _refuse(self, error: MessageError, index: int) -> None:
        self.refused.append((Rejection(error.reason, str(error), index, None), 1))

    def _read_run(self, messages: Sequence[Message]) -> list[int]:
        """Reads together the messages that are one record each, and returns the others' indexes."""
        encoded, format, header = _Run.of(messages, self._format)
        left: Indexes = np.arange(len(messages))
        limit = self._limit - header
        if format == "arrow" or not any(encoded):
            return [*range(len(messages))]
        if not (self._fields.each or self._fields.forms):
            tables, left = scan_records(encoded, self._fields, format, limit)
            for columns, indexes in tables:
                self._tables.append(self._mapper.transposed(columns, _one_each(indexes)))
            encoded = [encoded[index] for index in left.tolist()] if tables else encoded
        if self._typed and len(left) >= _FEWEST:
            structs, rows = self._typed.records(encoded, format, limit)
            if len(rows):
                self._add_structs(structs, _one_each(left[rows]))
                left = np.delete(left, rows) if len(rows) < len(left) else NO_ROWS
        unread: list[int] = left.tolist()
        return unread

    def _add_parsed(self, messages: Sequence[Any], among: list[int]) -> list[int]:
        """Adds together the records that their source parsed, and returns the others' indexes."""
        indexes = [index for index in among if type(messages[index]) is dict]
        records = [messages[index] for index in indexes]
        if self._fields.nested:
            open_fields(records, self._fields.tree)
        if not records or any(map(self._fields.holds_columns, records)):
            return among
        self._tables.append(self._mapper.records(records, _one_each(np.array(indexes))))
        return sorted({*among}.difference(indexes)) if len(indexes) < len(among) else []

    def _add_structs(self, structs: Structs, origins: Origins) -> None:
        self._tables.append(self._mapper.rows(structs.rows(origins, self._fields.attrs is None)))

    def _read_one(self, message: Message, index: int) -> None:
        if message is None:
            raise MessageError("the record has no value", "tombstone")
        if isinstance(message, Refused):
            raise MessageError(message.detail, message.reason)
        if not isinstance(message, bytes):
            self._add_documents([message], index)
            return
        if len(message) > self._limit:
            sizes = f"{len(message):,} bytes is more than limits.message_size ({self._limit:,})"
            raise MessageError(sizes, "too_large")
        format = self._format or detect(message)
        if format == "arrow":
            paths, forms = self._fields.paths_from_root, bool(self._fields.forms)
            self._add_columns(load_arrow(message, paths, self._limit, decode_text=forms), index)
            return
        check_object_count(message, format, self._limit)
        # The scanners hold text as bytes, which `forms` would take for packed addresses.
        if not self._fields.forms and (columns := scan_columns(message, self._fields, format)):
            self._add_documents(
                [columns], index, format == "json" or json_fits(message, self._limit)
            )
        elif format == "msgpack":
            self._read_msgpack(message, index)
        elif self._typed and (structs := self._typed.json_list(message)):
            self._structs.add(structs, index, 0)
        else:
            self._add_documents(json_documents(message), index)

    def _read_msgpack(self, message: bytes, index: int) -> None:
        document = load_msgpack(message)
        if is_serialised(document):  # as when a client of the socket is given JSON as text
            text = document.encode(errors="surrogatepass")
            check_object_count(text, "json", self._limit)
            self._add_documents(json_documents(text), index)
        else:
            self._add_documents([document], index, may_open=json_fits(message, self._limit))

    def _add_documents(self, documents: list[Any], index: int, may_open: bool = True) -> None:
        """Adds the events of one message. With `may_open`, its texts may be parsed as JSON."""
        if may_open and self._fields.nested:
            open_fields(documents, self._fields.tree)
        holds_columns = self._fields.holds_columns
        if len(documents) == 1 and type(document := documents[0]) is not list:
            if type(document) is not dict:
                raise MessageError(f"expected an event, a list or columns, not {shown(document)}")
            if holds_columns(document):
                self._add_columns(documents, index)
            else:
                self._maps.add(documents, index, 0)
            return
        events, columns = [], []
        for document in documents:
            if type(document) is list:
                events += self._items(document) if may_open else document
            elif type(document) is dict and holds_columns(document):
                columns.append(document)
            else:
                events.append(document)
        self._add_events(events, index)
        if columns:
            self._add_columns(columns, index)

    def _items(self, events: list[Any]) -> list[Any]:
        """The items of a list, with what was serialised in them opened."""
        if str in map(type, events):
            events = list(map(unserialised, events))
        if self._fields.nested:
            open_fields(events, self._fields.tree)
        return events

    def _add_columns(self, documents: list[dict[Any, Any]], index: int) -> None:
        if len(documents) > _MOST_TABLES:
            detail = f"more than {_MOST_TABLES:,} maps of columns; send fewer and longer ones"
            raise MessageError(detail, "too_large")
        self._tables += self._mapper.columns(documents, index)

    def _add_events(self, events: list[Any], index: int) -> None:
        if set(map(type, events)) == {dict}:
            self._maps.add(events, index, 0)
            return
        unshown = Counter[str]()
        examples: defaultdict[str, list[Rejection]] = defaultdict(list)
        for number, event in enumerate(events):
            if type(event) is dict:
                self._maps.add([event], index, number)
                continue
            reason = "bad_message" if type(event) is Unreadable else "bad_event"
            if len(examples[reason]) == EXAMPLES:
                unshown[reason] += 1
            elif type(event) is Unreadable:
                examples[reason].append(Rejection(reason, event.detail, index, number))
            else:
                detail = f"expected a map, not {shown(event)}"
                examples[reason].append(Rejection(reason, detail, index, number))
        for reason, (*firsts, last) in examples.items():
            self.refused += [*((each, 1) for each in firsts), (last, 1 + unshown[reason])]


class _Records(NamedTuple):
    """Records of several messages, and the rows of their `Origins`."""

    records: list[Any]
    runs: list[tuple[int, int, int]]

    def add(self, records: list[Any], message: int, first: int) -> None:
        self.records.extend(records)
        self.runs.append((message, first, len(records)))

    def drain(self) -> tuple[list[Any], Origins]:
        found = self.records.copy(), Origins(*np.array(self.runs).T)
        self.records.clear()
        return found


class _Run(NamedTuple):
    """Messages for the paths that read many at once. One that is not bytes is empty here.

    The middle message gives the format, and the size of a registry's header, which has been cut off
    the messages that start like it. Any other message then fails to fit, and is read by itself.
    """

    messages: list[bytes]
    format: Format
    header: int

    @classmethod
    def of(cls, messages: Sequence[Any], format: Format | None) -> "_Run":
        if countOf(map(type, messages), bytes) < len(messages):
            messages = [message if type(message) is bytes else b"" for message in messages]
        sample = next(filter(None, chain([messages[len(messages) // 2]], messages)), b"")
        format = format or detect(sample)
        if header := registry_header(sample) if format == "json" else 0:
            start = sample[:2]
            messages = [m[header:] if m[:2] == start else m for m in messages]
        return cls(messages if type(messages) is list else list(messages), format, header)


def _one_each(messages: Indexes) -> Origins:
    return Origins.of_rows(messages, zeros(len(messages)))
