"""Avro's binary encoding, read by fastavro with the schema that wrote it.

fastavro is given a copy of the schema with only what decides the bytes. Its logical types are
renamed to readers of our own, since fastavro's fail a whole record for one time that is out of
range, and leave some times as bare numbers.
"""

import json
from collections.abc import Callable, Iterator, Sequence
from io import BytesIO
from typing import Any
from uuid import UUID

from fastavro import parse_schema, schemaless_reader
from fastavro.read import LOGICAL_READERS
from fastavro.schema import SchemaParseException, UnknownType

from vennd.events.formats.schemas import SchemaError, logical
from vennd.events.formats.schemas.allowance import Allowance
from vennd.events.formats.schemas.avro_bounds import Bounds
from vennd.events.reasons import MessageError, shown

_MOST_NAMES = 4096  # fastavro copies the table of named types for each record
_PIECE_BYTES, _PIECE_RECORDS = 2**18, 2**15
_DAMAGE = (EOFError, LookupError, ValueError, OverflowError)  # what fastavro raises for bad bytes

_Reader = Callable[[Any, Any, Any], Any]  # of a value, its schema and the reader's schema


def _timestamp(per_second: int, zone: str) -> _Reader:
    unit = 10**9 // per_second
    return lambda n, _, __: logical.timestamp(n // per_second, n % per_second * unit, zone)


def _time_of_day(per_second: int) -> _Reader:
    unit = 10**9 // per_second
    return lambda n, _, __: logical.time_of_day(n // per_second, n % per_second * unit)


def _decimal(digits: bytes, schema: Any, _: Any) -> int | float:
    return logical.decimal(digits, schema["scale"])


_UNITS = {"millis": 10**3, "micros": 10**6, "nanos": 10**9}
_READERS: dict[tuple[str, str], _Reader] = {
    **{("long", f"timestamp-{name}"): _timestamp(n, "Z") for name, n in _UNITS.items()},
    **{("long", f"local-timestamp-{name}"): _timestamp(n, "") for name, n in _UNITS.items()},
    ("int", "date"): lambda days, _, __: logical.day(days),
    ("int", "time-millis"): _time_of_day(10**3),
    ("long", "time-micros"): _time_of_day(10**6),
    ("bytes", "decimal"): _decimal,
    ("fixed", "decimal"): _decimal,
    ("fixed", "uuid"): lambda data, _, __: str(UUID(bytes=data)) if len(data) == 16 else data,
    ("float", "short"): lambda value, _, __: logical.short_float(value),
}
LOGICAL_READERS.update({f"{kind}-vennd-{name}": read for (kind, name), read in _READERS.items()})


class AvroReader:
    """Reads the records of one schema. Threads may share it.

    `references` are the schemas whose types it names, each after those that it names itself.
    `limit` is limits.message_size. Raises SchemaError.
    """

    def __init__(self, schema: str, limit: int, references: Sequence[str] = ()) -> None:
        named: dict[str, Any] = {}
        try:
            for reference in references:
                parse_schema(_essentials(json.loads(reference)), named)
            root = _essentials(json.loads(schema))
            # fastavro parses any schema but a record's again for each record that it reads.
            self._wrapped = not (isinstance(root, dict) and root["type"] == "record")
            if self._wrapped:
                root = {"type": "record", "name": "", "fields": [{"name": "", "type": root}]}
            self._schema = parse_schema(root, named)
        except UnknownType as error:
            raise SchemaError(f"it names a type that is not defined: {shown(error.name)}") from None
        except RecursionError:
            raise SchemaError("it is nested too deeply") from None
        except (SchemaParseException, ValueError, LookupError, TypeError, AttributeError) as error:
            fault = shown(f"{type(error).__name__}: {error}")
            raise SchemaError(f"it is not a valid Avro schema ({fault})") from None
        if len(named) > _MOST_NAMES:
            raise SchemaError(f"it has more than {_MOST_NAMES:,} named types")
        self._limit, self._bounds = limit, Bounds(self._schema, named, limit)

    def read(self, data: bytes) -> Any:
        """The value of one record. Raises MessageError."""
        stream = BytesIO(data)
        try:
            if len(data) > self._bounds.safe_size:
                self._bounds.check(data, 1)
            value: Any = schemaless_reader(
                stream, self._schema, handle_unicode_errors="surrogateescape"
            )
        except _DAMAGE:
            raise _mismatch("the bytes are cut short or do not fit it") from None
        if stream.tell() != len(data):
            raise _mismatch(f"{len(data) - stream.tell():,} bytes are left over")
        return value[""] if self._wrapped else value

    def read_block(self, data: bytes, count: int) -> Iterator[list[Any]]:
        """The values of the `count` records in a container file's block, some at a time.

        Raises MessageError. A block of ordinary size gives one list, once all of it has been read.
        """
        stream, cut_at = BytesIO(data), _PIECE_BYTES
        values: list[Any] = []
        try:
            Allowance(len(data), self._limit).spend(count)
            if len(data) > self._bounds.safe_size:
                self._bounds.check(data, count)
            for _ in range(count):
                if stream.tell() > cut_at or len(values) >= _PIECE_RECORDS:
                    yield values
                    values, cut_at = [], stream.tell() + _PIECE_BYTES
                value: Any = schemaless_reader(
                    stream, self._schema, handle_unicode_errors="surrogateescape"
                )
                values.append(value[""] if self._wrapped else value)
        except _DAMAGE:
            raise _mismatch("the bytes are cut short or do not fit it") from None
        if stream.tell() != len(data):
            raise _mismatch(f"{len(data) - stream.tell():,} bytes are left over")
        yield values


def _mismatch(fault: str) -> MessageError:
    return MessageError(f"not valid Avro for its schema: {fault}")


def _essentials(schema: Any) -> Any:
    """A schema without its defaults, aliases and other notes, which reading does not need.

    Registries hold many schemas whose defaults fastavro would refuse.
    """
    if isinstance(schema, list):
        return [_essentials(branch) for branch in schema]
    if isinstance(schema, str):
        return {"type": "float", "logicalType": "vennd-short"} if schema == "float" else schema
    kind, meaning = schema["type"], schema.get("logicalType")
    kept = {name: schema[name] for name in ("type", "name", "namespace") if schema.get(name)}
    if schema.get("namespace") == "":
        kept["namespace"] = ""
    if kind in ("record", "error"):
        fields = [{"name": f["name"], "type": _essentials(f["type"])} for f in schema["fields"]]
        if not all(isinstance(field["name"], str) for field in fields):
            raise ValueError("a field's name is not text")
        return kept | {"type": "record", "fields": fields}
    if kind in ("array", "map"):
        inner = "items" if kind == "array" else "values"
        return {"type": kind, inner: _essentials(schema[inner])}
    if kind == "enum":
        return kept | {"symbols": list(schema["symbols"])}
    if kind == "fixed":
        kept["size"] = _natural(schema["size"])
    if isinstance(kind, str) and isinstance(meaning, str) and (kind, meaning) in _READERS:
        return kept | {"logicalType": f"vennd-{meaning}", "scale": _natural(schema.get("scale", 0))}
    return kept if kind == "fixed" else _essentials(kind)


def _natural(value: Any) -> int:
    if type(value) is not int or not 0 <= value < 2**31:
        raise ValueError("a size or a scale is not a whole number from 0")
    return value
