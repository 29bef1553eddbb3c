"""Finds the JSON documents in a message, however its producer wrapped them.

A message may have a schema registry's header, be in UTF-16, hold several documents, or hold one
that was serialised twice. All that is tried only once msgspec has refused the message or found a
bare text in it, so an ordinary message pays nothing.
"""

import codecs
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import msgspec

from vennd.events.formats.documents import (
    LENIENT_JSON,
    Format,
    check_json_width,
    detect,
    load_msgpack,
)
from vennd.events.formats.flaws import STRING, repaired
from vennd.events.mapping.paths import Tree
from vennd.events.reasons import MessageError, shown

_MOST_LAYERS = 4  # of serialisation around one document
_MOST_UNREADABLE = 4096  # lines of one message; with more, it is taken not to be JSON at all

_strict = msgspec.json.Decoder()
_maps_or_lists = msgspec.json.Decoder(dict[str, Any] | list[Any]).decode_lines

# The headers of Confluent's registry (a 4-byte id), Apicurio's (8 bytes) and AWS Glue's (a UUID).
_REGISTRY_HEADER = re.compile(
    rb'(?:\0.{4}|\0.{8}|\x03\0.{16})(?=[ \t\r\n]*+(?:[{\[]|"[{\[]))', re.DOTALL
)
_UTF16_STARTS = {
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-16-le": (b"{\0", b"[\0"),
    "utf-16-be": (b"\0{\0", b"\0[\0"),
}
# Between documents there may be white space, the NUL that ends a C string, the separator of JSON
# text sequences, and the byte-order marks of joined files.
_GAP = r"[ \t\r\n\0\x1e\ufeff]*+"
_LEADING_GAP = re.compile(_GAP)
_OPENS = r'(?:[{\[]|"(?:[ ]|\\[nrt])*+(?:[{\[]|\\"))'
_DOCUMENT_START = re.compile(_OPENS)
# A document counts only if it is followed by another, or by the end of its line and no closing
# bracket. Otherwise it may be a fragment of a damaged one, like the start of {"a":1},"weight":2}.
_SEPARATOR = re.compile(rf"{_GAP}(?:,{_GAP})?(?={_OPENS})|{_GAP}\Z|[ \t\r\0]*+\n{_GAP}(?![\]}},])")
_LAST_COMMA = re.compile(rf"{_GAP},{_GAP}\Z")
# The inner lines of an indented document stay with its first.
_LINE = re.compile(r"(?:[^\n]++|\n(?=[\s\]}]))*+\n?")
_SERIALISED = re.compile(r'[ \t\r\n\ufeff"\\]*+(?:\{\s*+["\\}]|\[\s*+["\\{\[\]])')
_UP_TO_A_BRACKET = re.compile(rf'(?:{STRING}|[^"{{}}\[\]]++)*+(?:([{{\[])|[}}\]])', re.DOTALL)

_ADVICE = [
    (rb"\0.{4}", "it has a schema registry's header; for Avro or Protobuf, set schema_registry"),
    (rb"\x1f\x8b|\x28\xb5\x2f\xfd", "it is compressed; decompress it, or let Kafka compress it"),
    (rb"\[?\{'", "it looks like a Python value; send json.dumps() of it"),
    (rb'"?(?:eyJ|W3s)[\w+/]{8}', "it looks like JSON in base64; decode it before sending"),
]
_HINTS = [(re.compile(start, re.DOTALL), advice) for start, advice in _ADVICE]


@dataclass(frozen=True, slots=True)
class Unreadable:
    """Takes the place of a line that is not JSON, in a message that has other documents."""

    detail: str


def registry_header(message: bytes) -> int:
    """The size of the schema registry's header that precedes JSON in a message, or 0."""
    header = _REGISTRY_HEADER.match(message)
    return header.end() if header else 0


def json_documents(message: bytes) -> list[Any]:
    """The one or more documents of a message, among which may be `Unreadable` ones.

    Raises MessageError if there is none. The caller bounds the size, with `check_object_count`.
    """
    return _unwrapped(message, by_line=True)


def _unwrapped(message: bytes, by_line: bool, layers: int = _MOST_LAYERS) -> list[Any]:
    """`by_line` allows for bad lines. That is slow, so it is not for one text among many."""
    documents = _documents(message, by_line)
    if layers == 1 or str not in map(type, documents):
        return documents
    by_line = by_line and len(documents) == 1
    return [inner for document in documents for inner in _opened(document, by_line, layers - 1)]


def whole_document(message: bytes, format: Format | None) -> Any:
    """A JSON or msgpack message with all its fields. Several documents are given as a list."""
    if (format or detect(message)) == "msgpack":
        return load_msgpack(message)
    documents = json_documents(message)
    return documents[0] if len(documents) == 1 else documents


def is_serialised(value: Any) -> bool:
    """Whether a value is a text that starts like a JSON map or list, perhaps serialised again."""
    return type(value) is str and bool(_SERIALISED.match(value))


def unserialised(value: Any) -> Any:
    """The map or list that a text holds as JSON. Any other value is returned as it is."""
    if is_serialised(value):
        with suppress(MessageError):
            documents = _unwrapped(value.encode(errors="surrogatepass"), by_line=False)
            if len(documents) == 1 and type(documents[0]) in (dict, list):
                return documents[0]
    return value


def open_fields(records: list[Any], tree: Tree) -> None:
    """Parses, in place, each field that is JSON in a text and that a path goes on into.

    Log shippers and change-data tools wrap the producer's document so: {"log": "{\\"key\\": 1}"}.
    """
    for name, inner in tree.items():
        if inner is None:
            continue
        holders = [record for record in records if type(record) is dict and name in record]
        for record in holders:
            if type(record[name]) is str:
                record[name] = unserialised(record[name])
        open_fields([record[name] for record in holders], inner)


def flawed_document(text: str, start: int) -> tuple[Any, int] | None:
    """The map or list at this index of a stream's text, repaired, and the index after it.

    Returns None if it is unfinished, or beyond repair.
    """
    end, depth = start, 0
    while bracket := _UP_TO_A_BRACKET.match(text, end):
        end, depth = bracket.end(), depth + (1 if bracket[1] else -1)
        if depth <= 0:
            with suppress(ValueError, RecursionError):
                return LENIENT_JSON.decode(repaired(text[start:end])), end
            break
    return None


def _opened(document: Any, by_line: bool, layers: int) -> list[Any]:
    if is_serialised(document):
        with suppress(MessageError):
            return _unwrapped(document.encode(errors="surrogatepass"), by_line, layers)
    return [document]


def _documents(message: bytes, by_line: bool) -> list[Any]:
    check_json_width(message)
    try:
        return [_strict.decode(message)]
    except (ValueError, RecursionError):
        body = _body(message)
    if body is not message:
        check_json_width(body)
    with suppress(ValueError, RecursionError):
        if documents := _maps_or_lists(body):
            return documents
    return _lenient_documents(body.decode(errors="surrogateescape"), message, by_line)


def _body(message: bytes) -> bytes:
    """The message in UTF-8, without a registry's header."""
    for encoding, starts in _UTF16_STARTS.items():
        if message.startswith(starts):
            with suppress(UnicodeError):
                return message.decode(encoding).encode()
    return message[registry_header(message) :]


def _lenient_documents(text: str, message: bytes, by_line: bool) -> list[Any]:
    documents, fault = _repaired_sequence(text, whole=True)
    if fault is None:
        return documents
    if by_line and (documents := _line_by_line(text)):
        return documents
    hint = next((f"; {hint}" for start, hint in _HINTS if start.match(message)), "")
    raise MessageError(f"not valid JSON ({fault}): {shown(message)}{hint}")


def _line_by_line(text: str) -> list[Any]:
    """The documents and the `Unreadable` lines, or nothing if the text is not lines of JSON.

    A line that was cut short leaves a string open, so each line is repaired by itself.
    """
    documents, unreadable = [], 0
    for number, line in _lines(text):
        found, fault = _repaired_sequence(line, whole=False)
        documents += found
        if fault:
            documents.append(
                Unreadable(f"line {number} is not valid JSON ({fault}): {shown(line)}")
            )
            if (unreadable := unreadable + 1) > _MOST_UNREADABLE:
                return []
    return documents if any(type(document) in (dict, list) for document in documents) else []


def _repaired_sequence(text: str, whole: bool) -> tuple[list[Any], str | None]:
    """As `_sequence`, after a repair if it needs one. A fault is placed in the text as sent."""
    documents, fault = _sequence(text, whole)
    if fault and (mended := repaired(text)) != text:
        documents, still = _sequence(mended, whole)
        return documents, still and fault
    return documents, fault


def _lines(text: str) -> Iterator[tuple[int, str]]:
    number = 1
    for match in _LINE.finditer(text):
        if not _LEADING_GAP.fullmatch(line := match[0]):
            yield number, line
        number += line.count("\n")


def _sequence(text: str, whole: bool) -> tuple[list[Any], str | None]:
    """The documents up to the first fault, and what that is, if there is one.

    A line that ends with a comma may be part of a larger document, so a last comma is allowed only
    at the end of a `whole` message. Only such a message may be a bare value, like 42.
    """
    documents: list[Any] = []
    at = _LEADING_GAP.match(text).end()  # type: ignore[union-attr]
    try:
        while at < len(text) or not documents:
            document, end = LENIENT_JSON.raw_decode(text, at)
            separator = _SEPARATOR.match(text, end) or (whole and _LAST_COMMA.match(text, end))
            alone = whole and not documents and separator and separator.end() == len(text)
            if not separator or not (alone or _DOCUMENT_START.match(text, at)):
                return (
                    documents,
                    f"extra data at character {(at if documents and separator else end) + 1}",
                )
            documents.append(document)
            at = separator.end()
    except json.JSONDecodeError as error:
        return documents, f"{error.msg.removesuffix(' at').lower()} at character {error.pos + 1}"
    except RecursionError:
        return documents, "nested too deeply"
    return documents, None
