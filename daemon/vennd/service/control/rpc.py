"""JSON-RPC 2.0 requests and responses, in JSON or msgpack (docs/protocol.md). No I/O."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypeVar

import msgspec
import numpy as np
from msgspec import UNSET, Meta, Raw, UnsetType

from vennd.errors import QueryError, VenndError
from vennd.events.formats.documents import MSGPACK_MAPS, FieldName, TooManyNamesError, at_most_names
from vennd.text import suggestion

# An id is kept until its reply is written, and a connection may have many replies pending.
Id = int | float | Annotated[str, Meta(max_length=2**16)] | None | UnsetType

_Params = TypeVar("_Params", bound=msgspec.Struct)

_NUMBERS = {
    "parse_error": -32700,
    "bad_request": -32600,
    "unknown_method": -32601,
    "bad_params": -32602,
    "internal": -32603,
}
_QUERY_FAULT, _OTHER_FAULT = -32001, -32000
_MALFORMED = (msgspec.DecodeError, ValueError, RecursionError)
_JSON_SCALAR = re.compile(rb'-?[0-9][0-9.eE+-]*|true|false|null|"(?:[^"\\]|\\.)*+"')
_MOST_IN_BATCH = 1000
_MOST_PARAMS = 100
_LARGEST_MAP = 2**21  # bytes of a parameter that is a map, which is decoded on the event loop
_SHAPE = 'a request is like {"jsonrpc": "2.0", "id": 1, "method": "query", "params": {"q": "..."}}'


# Structs that are read from lists. Items beyond their fields are skipped, where `list[Raw]`
# would take 60 bytes of memory for each two bytes of a message like [0,0,0,...].
_Batch = msgspec.defstruct(
    "_Batch", [(f"item{n}", Raw, Raw()) for n in range(_MOST_IN_BATCH + 1)], array_like=True
)


class _Positional(msgspec.Struct, array_like=True):
    first: Raw = Raw()


class _Envelope(msgspec.Struct):
    method: str
    jsonrpc: Literal["2.0"] = "2.0"
    id: Id = UNSET
    params: dict[FieldName, Raw] | _Positional | None = None


class _Fields(msgspec.Struct):
    method: Raw = Raw()
    jsonrpc: Raw = Raw()
    id: Raw = Raw()
    params: dict[FieldName, Raw] | _Positional | None = None


class _JustId(msgspec.Struct):
    id: Id = None


@dataclass(frozen=True, slots=True)
class Request:
    """A call whose parameters are still encoded, or the `fault` that kept it from being one.

    A `bare` request is a line of query, answered without an envelope.
    """

    binary: bool
    id: Id = None
    method: str = ""
    encoded: Mapping[str, Raw] | None = None
    bare: bool = False
    fault: VenndError | None = None

    def params(self, kind: type[_Params]) -> _Params:
        """The parameters, checked against a struct. Its fields of type Raw stay encoded."""
        decode = msgspec.msgpack.decode if self.binary else msgspec.json.decode
        fields = kind.__annotations__
        values = {}
        for name, raw in (self.encoded or {}).items():
            if name not in fields:
                hint = suggestion(name, fields)
                raise _bad_params(f"{self.method} has no parameter {name!r:.80}{hint}")
            if fields[name] is not Raw and len(raw) > _LARGEST_MAP and self._is_map(raw):
                raise _bad_params(
                    f"parameter {name!r} of {self.method} is a map of more than "
                    f"{_LARGEST_MAP:,} bytes: send only the entries that are needed"
                )
            try:
                values[name] = raw if fields[name] is Raw else decode(raw, type=fields[name])
            except _MALFORMED as error:
                raise _bad_params(f"parameter {name!r} of {self.method}: {error}") from None
        try:
            return kind(**values)
        except TypeError as error:
            raise _bad_params(f"{self.method}: {error}") from None

    def result(self, result: object) -> bytes | None:
        return self._respond(result if self.bare else {"result": result})

    def error(self, error: VenndError) -> bytes | None:
        return self._respond({"error": describe(error)})

    def _is_map(self, raw: Raw) -> bool:
        return memoryview(raw)[0] in (MSGPACK_MAPS if self.binary else b"{")

    def _respond(self, body: Any) -> bytes | None:
        if self.id is UNSET:
            return None
        message = body if self.bare else {"jsonrpc": "2.0", "id": self.id, **body}
        return msgspec.msgpack.encode(message) if self.binary else msgspec.json.encode(message)


def describe(error: VenndError) -> dict[str, Any]:
    """A JSON-RPC error object."""
    data: dict[str, Any] = {"code": error.code}
    number = _OTHER_FAULT
    if isinstance(error, QueryError):
        number = _QUERY_FAULT
        if error.position is not None:
            data["position"] = error.position
    message = error.message.encode(errors="backslashreplace").decode()
    return {"code": _NUMBERS.get(error.code, number), "message": message, "data": data}


def parse(message: bytes, *, binary: bool) -> Request | list[Request]:
    """The request in a message, or the requests in a batch."""
    if not binary:
        message = message.removeprefix(b"\xef\xbb\xbf").strip()
        if message.startswith(b"["):
            return _batch(message)
        if not message.startswith(b"{") and not _JSON_SCALAR.fullmatch(message):
            text = msgspec.json.encode(message.decode(errors="replace"))
            return Request(False, method="query", encoded={"q": Raw(text)}, bare=True)
    return _request(message, binary)


def _batch(message: bytes) -> Request | list[Request]:
    try:
        batch = msgspec.json.decode(message, type=_Batch)
    except _MALFORMED as error:
        return Request(False, fault=VenndError(f"{error}; {_SHAPE}", code="parse_error"))
    items = [item for item in msgspec.structs.astuple(batch) if len(item)]
    if not 1 <= len(items) <= _MOST_IN_BATCH:
        fault = f"a batch has from 1 to {_MOST_IN_BATCH} requests"
        return Request(False, fault=VenndError(fault, code="bad_request"))
    return [_request(bytes(item), False) for item in items]


def _request(message: bytes, binary: bool) -> Request:
    decode = msgspec.msgpack.decode if binary else msgspec.json.decode
    try:
        try:
            envelope = decode(message, type=_Envelope, dec_hook=at_most_names(_MOST_PARAMS))
        except msgspec.DecodeError as error:
            if binary or isinstance(error, msgspec.ValidationError):
                raise
            envelope = _lenient(message)
    except (msgspec.ValidationError, TooManyNamesError) as error:
        fault = VenndError(f"{error}; {_SHAPE}", code="bad_request")
        if isinstance(error, TooManyNamesError):
            fault = _bad_params(f"no method takes more than {_MOST_PARAMS} parameters")
        try:
            return Request(binary, decode(message, type=_JustId).id, fault=fault)
        except _MALFORMED:
            return Request(binary, fault=fault)
    except _MALFORMED as error:
        return Request(binary, fault=VenndError(f"{error}; {_SHAPE}", code="parse_error"))
    params = envelope.params or {}
    if isinstance(params, _Positional):
        if len(params.first):
            return Request(binary, envelope.id, fault=_bad_params("params must be an object"))
        params = {}
    encoded = {str(name): raw for name, raw in params.items()}
    return Request(binary, envelope.id, envelope.method, encoded)


def _lenient(message: bytes) -> _Envelope:
    """Python's json writes NaN and Infinity. One such weight must not cost a whole request.

    They are masked with valid JSON of the same length, as are escaped surrogates, so that
    msgspec can find where each field lies without decoding it. The fields are then cut from
    the message as it was sent.
    """
    masked = message.replace(b"NaN", b"111").replace(b"Infinity", b"11111111")
    masked = masked.replace(b"\\ud", b"\\u0").replace(b"\\uD", b"\\u0")

    def as_sent(field: Raw) -> bytes:
        start = _address(field) - _address(masked)
        return message[start : start + len(field)]

    fields = msgspec.json.decode(masked, type=_Fields, dec_hook=at_most_names(_MOST_PARAMS))
    head = (
        b'"%b":%b' % (name.encode(), as_sent(field))
        for name in ("method", "jsonrpc", "id")
        if len(field := getattr(fields, name))
    )
    envelope = msgspec.json.decode(b"{%b}" % b",".join(head), type=_Envelope)
    if isinstance(fields.params, dict):
        envelope.params = {name: Raw(as_sent(field)) for name, field in fields.params.items()}
    else:
        envelope.params = fields.params
    return envelope


def _address(data: bytes | Raw) -> int:
    """Where a buffer begins. A `Raw` that msgspec decoded is a view of the bytes that it read."""
    return int(np.frombuffer(memoryview(data), np.uint8).ctypes.data)


def _bad_params(message: str) -> VenndError:
    return VenndError(message, code="bad_params")
