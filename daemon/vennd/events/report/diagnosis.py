"""Adds to the rejections of events that lack a key, a set or a list what they had instead.

Parsers skip the fields that the mapping does not read, so that is known only by parsing a message
again, whole. A stream may reject many events as a matter of course, so only a few are explained:
the first, which a receipt shows, and the last, which `status` shows.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

from vennd.events.batch import Decoded, Notice, Rejection
from vennd.events.formats.arrow.columns import load_arrow
from vennd.events.formats.documents import Format, detect
from vennd.events.formats.messages import Message
from vennd.events.formats.wrapping import unserialised, whole_document
from vennd.events.mapping import Envelopes, FieldMap, explain
from vennd.events.mapping.envelopes import part_of
from vennd.events.mapping.fieldmap import COLUMNS
from vennd.events.mapping.items import NO_LIST, within
from vennd.events.mapping.paths import every_item, find, first_list, first_step, one_item
from vennd.events.reasons import MessageError
from vennd.events.tables import EXAMPLES
from vennd.events.validate.scalars import is_blank

_MOST_BYTES = 2**20  # that are parsed again for one call of the decoder


def explained(
    messages: Sequence[Message],
    envelopes: Envelopes | None,
    fields: FieldMap,
    format: Format | None,
    decoded: Decoded,
) -> Decoded:
    """The same outcome of these messages, with fuller details."""
    found: dict[str, list[int]] = {}
    for at, rejection in enumerate(decoded.rejections):
        if part := _lacking_part(rejection):
            found.setdefault(part, []).append(at)
    if not found and not decoded.notices:
        return decoded
    reader, rejections = _Rereader(messages, envelopes, fields, format), list(decoded.rejections)
    for part, places in found.items():
        for at in dict.fromkeys(places[:EXAMPLES] + places[-EXAMPLES:]):
            rejections[at] = rejections[at]._replace(detail=reader.detail(part, rejections[at]))
    notices = [
        n._replace(detail=reader.detail("time", n)) if n.kind == "time_absent" else n
        for n in decoded.notices
    ]
    return replace(decoded, rejections=rejections, notices=notices)


def _lacking_part(rejection: Rejection) -> str | None:
    if rejection.reason in ("no_key", "no_set"):
        return rejection.reason[3:] if rejection.detail.endswith("null or empty") else None
    return "each" if rejection.detail.endswith(NO_LIST) else None


class _Rereader:
    def __init__(
        self,
        messages: Sequence[Message],
        envelopes: Envelopes | None,
        fields: FieldMap,
        format: Format | None,
    ) -> None:
        self._messages, self._envelopes = messages, envelopes
        self._fields, self._format = fields, format
        self._documents: dict[int, tuple[Any, bool]] = {}
        self._bytes_left = _MOST_BYTES

    def detail(self, part: str, fault: Rejection | Notice) -> str:
        fields = self._fields
        paths = {"key": fields.key_paths, "set": fields.set_paths, "time": fields.time_paths}
        document, is_arrow = self._document(fault.message)
        if is_arrow or (type(document) is dict and fields.holds_columns(document)):
            clauses = (self._in_columns(document, p, fault.message) for p in paths.get(part, ()))
        elif not (event := next(islice(self._events(document), fault.event or 0, None), None)):
            return fault.detail
        elif part == "each":
            clauses = (self._in_record(event[0], path, 0) for path in [fields.each or ""])
        else:
            clauses = (self._in_event(*event, path, fault.message) for path in paths[part])
        clause = next(filter(None, clauses), None)
        return f"{fault.detail}: {clause}" if clause else fault.detail

    def _document(self, index: int) -> tuple[Any, bool]:
        """A whole message, or None if it is too long, and whether it is Arrow."""
        if not isinstance(message := self._messages[index], bytes):
            return message, False
        if index not in self._documents and len(message) <= self._bytes_left:
            self._bytes_left -= len(message)
            self._documents[index] = None, False
            with suppress(MessageError, IndexError):
                if (self._format or detect(message)) == "arrow":
                    paths = self._fields.paths_from_root
                    self._documents[index] = load_arrow(message, paths, 8 * _MOST_BYTES)[0], True
                else:
                    self._documents[index] = whole_document(message, self._format), False
        return self._documents.get(index, (None, False))

    def _events(self, document: Any) -> Iterator[tuple[Any, Any] | None]:
        """Each event's record and item, in the order in which the decoder numbers them."""
        each = self._fields.each
        for record in document if type(document) is list else [document]:
            if type(record) is list or (
                type(record) is dict and self._fields.holds_columns(record)
            ):
                return  # documents of several events each, which are not numbered here
            if type(record) is not dict:
                yield from [] if each else [None]
                continue
            record = _opened(record, self._fields)
            items = find(record, each) if each else None
            yield from ((record, item) for item in (items if type(items) is list else [None]))

    def _in_event(self, record: Any, item: Any, path: str, message: int) -> str | None:
        if not (each := self._fields.each) or part_of(path):
            return self._in_record(record, path, message)
        inner = within(path, each)
        if self._has(item if inner == "" else find(item, inner or path, every_item)):
            return None
        if inner == "":
            return f"the item of {each!r} is null, empty or listed as missing"
        in_item = explain.absence(item, inner or path, "the item")
        in_item += explain.elsewhere(item, inner or path, self._fields)
        if inner is not None or not is_blank(find(item, path, every_item)):
            return in_item
        if self._has(find(record, path, every_item)):
            return None
        return f"{explain.absence(record, path)}; {in_item}"

    def _in_record(self, record: Any, path: str, message: int) -> str | None:
        if self._has(find(record, path, every_item)):
            return None
        if part_of(path) and first_step(path)[0] not in record:
            if self._envelopes:
                own = self._envelopes.slice(slice(message, message + 1)).column(path, one_item)
                if own is not None and self._has(own.values[0]):
                    return None
            return explain.envelope_absence(self._envelopes, message, path)
        return explain.absence(record, path) + explain.elsewhere(record, path, self._fields)

    def _in_columns(self, document: Any, path: str, message: int) -> str | None:
        """Only a whole column that is absent needs explaining."""
        if isinstance(first_list(document, path), COLUMNS) or self._fields.each:
            return None
        return self._in_record(document, path, message)

    def _has(self, value: Any) -> bool:
        return not (
            is_blank(value) or value in (self._fields.missing or ()) or _is_empty_list(value)
        )


def _is_empty_list(value: Any) -> bool:
    return type(value) is list and not value


def _opened(record: dict[Any, Any], fields: FieldMap) -> dict[Any, Any]:
    """The record with the JSON texts that a path goes into parsed, as the decoder saw it."""

    def opened(value: Any, tree: Any) -> Any:
        if not tree or type(value := unserialised(value)) is not dict:
            return value
        return value | {name: opened(value[name], tree[name]) for name in tree if name in value}

    return opened(record, fields.tree) if fields.nested else record
