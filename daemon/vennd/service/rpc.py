"""JSON-RPC 2.0 requests and responses, in JSON or msgpack (docs/protocol.md). No I/O."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import msgspec
from msgspec import UNSET, Raw, UnsetType

from vennd.errors import QueryError, VenndError
from vennd.text import suggestion

Id = int | float | str | None | UnsetType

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
_SHAPE = 'a request is like {"jsonrpc": "2.0", "id": 1, "method": "query", "params": {"q": "..."}}'


class _Envelope(msgspec.Struct):
    method: str
    jsonrpc: Literal["2.0"] = "2.0"
    id: Id = UNSET
    params: dict[str, Raw] | list[Raw] | None = None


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
        items = msgspec.json.decode(message, type=list[Raw])
    except _MALFORMED as error:
        return Request(False, fault=VenndError(f"{error}; {_SHAPE}", code="parse_error"))
    if not 1 <= len(items) <= _MOST_IN_BATCH:
        fault = f"a batch has from 1 to {_MOST_IN_BATCH} requests"
        return Request(False, fault=VenndError(fault, code="bad_request"))
    return [_request(bytes(item), False) for item in items]


def _request(message: bytes, binary: bool) -> Request:
    decode = msgspec.msgpack.decode if binary else msgspec.json.decode
    try:
        try:
            envelope = decode(message, type=_Envelope)
        except msgspec.DecodeError as error:
            if binary or isinstance(error, msgspec.ValidationError):
                raise
            envelope = _lenient(message)
    except msgspec.ValidationError as error:
        fault = VenndError(f"{error}; {_SHAPE}", code="bad_request")
        try:
            return Request(binary, decode(message, type=_JustId).id, fault=fault)
        except _MALFORMED:
            return Request(binary, fault=fault)
    except _MALFORMED as error:
        return Request(binary, fault=VenndError(f"{error}; {_SHAPE}", code="parse_error"))
    params = envelope.params or {}
    if isinstance(params, list):
        return Request(binary, envelope.id, fault=_bad_params("params must be an object"))
    return Request(binary, envelope.id, envelope.method, params)


def _lenient(message: bytes) -> _Envelope:
    """Python's json writes NaN and Infinity. One such weight must not cost a whole request."""
    document = json.loads(message)
    params = document.pop("params", None) if isinstance(document, dict) else None
    envelope = msgspec.json.decode(json.dumps(document), type=_Envelope)
    if isinstance(params, dict):
        envelope.params = {name: Raw(json.dumps(value).encode()) for name, value in params.items()}
    return envelope


def _bad_params(message: str) -> VenndError:
    return VenndError(message, code="bad_params")
