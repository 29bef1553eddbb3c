"""Protobuf messages, parsed by the protobuf library and copied into maps and lists.

The library's own `MessageToDict` is slow, leaves out zeros, and turns 64-bit integers into text.
Here each message type gets a plan, once, that copies only the fields which the mapping may read.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from google.protobuf.descriptor import Descriptor, FieldDescriptor, FileDescriptor
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass

from vennd.events.formats.schemas import SchemaError, Wanted, logical, names_in
from vennd.events.formats.schemas.allowance import (
    DEEPEST,
    FREE_VALUES,
    Allowance,
    most_groups,
    too_large,
)
from vennd.events.reasons import MessageError, shown
from vennd.text import printable

_Copy = Callable[[Any, Any], Any]  # of a value, and an Allowance if the plan needs one

_FIELD_BYTES = 16  # the most that a field takes in the library's memory, whether it is set or not
_WRAPPED = ("Double", "Int64", "UInt64", "Int32", "UInt32", "Bool", "String", "Bytes")
_NUMBERS = {
    getattr(FieldDescriptor, f"CPPTYPE_{kind}")
    for kind in ("INT32", "INT64", "UINT32", "UINT64", "DOUBLE", "FLOAT")
}
# The messages that stand for one plain value.
_MEANINGS: dict[str, _Copy] = {
    **{f"google.protobuf.{kind}Value": lambda m, _: m.value for kind in _WRAPPED},
    "google.protobuf.FloatValue": lambda m, _: logical.short_float(m.value),
    "google.protobuf.Timestamp": lambda m, _: logical.timestamp(
        m.seconds + (nanos := m.nanos) // 10**9, nanos % 10**9, "Z"
    ),
    "google.protobuf.Duration": lambda m, _: (m.seconds * 10**9 + m.nanos) / 10**9,
    "google.type.Date": lambda m, _: f"{m.year:04}-{m.month:02}-{m.day:02}",
    "google.type.TimeOfDay": lambda m, _: logical.time_of_day(
        m.hours * 3600 + m.minutes * 60 + m.seconds, m.nanos
    ),
    "confluent.type.Decimal": lambda m, _: logical.decimal(m.value, m.scale),
}
# The messages that hold JSON. Each stands for the one field of it that is set.
_JSON = {f"google.protobuf.{name}" for name in ("Struct", "ListValue", "Value")}


def pool_of(files: Iterable[FileDescriptorProto]) -> DescriptorPool:
    """The types in these files, each of which follows its imports. Raises SchemaError."""
    pool = DescriptorPool()
    for file in files:
        try:
            pool.Add(file)
        except (TypeError, ValueError) as error:
            raise SchemaError(printable(str(error)[:300])) from None
    return pool


class ProtobufReader:
    """Reads the messages of one type. Threads may share it.

    `limit` is limits.message_size. Raises SchemaError.
    """

    def __init__(self, message: Descriptor, wanted: Wanted, limit: int) -> None:
        self._name, self._limit = printable(message.full_name[:200]), limit
        try:
            self._parse = GetMessageClass(message).FromString
            planner = _Planner(wanted)
            self._copy = planner.message(message, whole=wanted.paths is None)
        except RecursionError:
            raise SchemaError("its messages are nested too deeply") from None
        except (TypeError, ValueError) as error:
            raise SchemaError(printable(str(error)[:300])) from None
        # The top message's own fields are free, or one of only zeros could be refused.
        self._free = min(len(message.fields), 8 * FREE_VALUES)
        # Most plans copy a few fields and no list. They cannot use up an allowance, so get none.
        self._always_small = planner.most_values(self._copy) <= FREE_VALUES
        widest, self._tags = _nested_messages(message)
        self._most_nested = min(most_groups(limit), 512 * most_groups(limit) // widest)

    def read(self, data: bytes) -> Any:
        """The value of one message. Raises MessageError."""
        if self._always_small:
            return self._read(data, None)
        return self._read(data, Allowance(len(data), self._limit, self._free))

    def read_prefixed(self, data: bytes) -> Any:
        """As `read`, for a message that follows its length. Several of them give a list."""
        if 0 < len(data) <= 128 and data[0] == len(data) - 1:  # one short message
            return self.read(data[1:])
        values: list[Any] = []
        at, allowance = 0, Allowance(len(data), self._limit, self._free)
        while at < len(data) or not values:
            size, at = _varint(data, at)
            if size > len(data) - at:
                raise MessageError(
                    f"a length prefix says {size:,} bytes, and {len(data) - at:,} follow; "
                    "check protobuf.length_prefixed"
                )
            values.append(self._read(data[at : at + size], allowance))
            at += size
        return values if len(values) > 1 else values[0]

    def _read(self, data: bytes, allowance: Allowance | None) -> Any:
        # A nested message is sent in two bytes, and the library makes room for all its fields.
        # Counting the bytes that could begin one gives an upper bound, without parsing.
        most = self._most_nested
        if len(data) > 2 * most and len(data) - len(data.translate(None, self._tags)) > most:
            raise too_large(f"the record may hold more than {most:,} nested messages")
        try:
            return self._copy(self._parse(data), allowance)
        except DecodeError:
            fault = f"not valid Protobuf for {self._name}: {data[:24].hex(' ')}"
        except (AttributeError, TypeError, ValueError):
            fault = f"the schema of {self._name} redefines one of Protobuf's standard types"
        raise MessageError(fault)


class IndexedReader:
    """Reads the messages of one file, each after the indexes that say which type it has.

    The indexes are zigzag varints: their count, and then a place among the file's messages, among
    those nested in that one, and so on. A count of 0 stands for the first message.
    """

    def __init__(self, file: FileDescriptor, wanted: Wanted, limit: int) -> None:
        self._file, self._wanted, self._limit = file, wanted, limit
        self._readers: dict[tuple[int, ...], ProtobufReader] = {}

    def read(self, data: bytes) -> Any:
        """The value of one message. Raises MessageError."""
        place, at = ((0,), 1) if data[:1] == b"\x00" else _indexes(data)
        if (reader := self._readers.get(place)) is None:
            try:
                reader = ProtobufReader(self._message_at(place), self._wanted, self._limit)
            except SchemaError as error:
                raise MessageError(f"its Protobuf schema cannot be used: {error}") from None
            self._readers[place] = reader
        return reader.read(data[at:])

    def _message_at(self, place: tuple[int, ...]) -> Descriptor:
        choices: Sequence[Descriptor] = list(self._file.message_types_by_name.values())
        for index in place:
            if not 0 <= index < len(choices) or choices[index].GetOptions().map_entry:
                raise SchemaError(f"it has no message at the indexes {shown(list(place))}")
            found = choices[index]
            choices = found.nested_types
        return found


def _indexes(data: bytes) -> tuple[tuple[int, ...], int]:
    count, at = _varint(data, 0)
    if count % 2 or not 0 < count <= 2 * DEEPEST:
        raise MessageError(f"expected a Protobuf message's indexes, found {data[:8].hex(' ')}")
    indexes = []
    for _ in range(count // 2):
        number, at = _varint(data, at)
        indexes.append((number >> 1) ^ -(number & 1))
    return tuple(indexes), at


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """The unsigned number at an index, and the index after it. Raises MessageError."""
    number = 0
    for place, byte in enumerate(data[at : at + 10]):
        number |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            return number, at + place + 1
    raise MessageError(
        f"expected a length or an index, found {data[at : at + 10].hex(' ') or 'none'}"
    )


def _nested_messages(root: Descriptor) -> tuple[int, bytes]:
    """The memory that the widest message inside `root` takes, and the bytes that can begin one."""
    seen, left, tags = {root}, [root], set[int]()
    while left:
        for field in left.pop().fields:
            if inner := field.message_type:
                wire_type = 3 if field.type == field.TYPE_GROUP else 2
                first = (field.number << 3 | wire_type) & 0x7F
                tags |= {first, first | 0x80}
                if inner not in seen:
                    seen.add(inner)
                    left.append(inner)
    return _FIELD_BYTES * (4 + max(len(message.fields) for message in seen)), bytes(tags)


class _Planner:
    """Makes the function that copies each type of message.

    A path may start at the message or at an item of one of its lists, so fields are chosen by
    their names alone. A field whose name ends a path is copied `whole`.
    """

    def __init__(self, wanted: Wanted) -> None:
        split, self._time = list(map(names_in, wanted.paths or ())), wanted.time
        self._names = {name for names in split for name in names}
        self._ends = {names[-1] for names in split}
        self._plans: dict[tuple[Descriptor, bool], _Copy] = {}
        self._most_values: dict[_Copy | None, float] = {}

    def most_values(self, copy: _Copy | None) -> float:
        """The most values that a function of this planner makes inside the one that it returns."""
        return self._most_values.get(copy, 0)

    def message(self, message: Descriptor, whole: bool) -> _Copy:
        if meaning := _MEANINGS.get(message.full_name):
            return meaning
        is_json = message.full_name in _JSON
        whole |= is_json
        if known := self._plans.get((message, whole)):
            return known
        fields = [field for field in message.fields if whole or field.name in self._names]
        steps: list[tuple[str, bool, _Copy | None]] = []

        def copy(value: Any, allowance: Allowance | None) -> Any:
            if allowance:
                allowance.open_group(1 if is_json else len(steps))
            document = {}
            for name, optional, convert in steps:
                if optional and not value.HasField(name):
                    continue
                found = getattr(value, name)
                document[name] = convert(found, allowance) if convert else found
            return next(iter(document.values()), None) if is_json else document

        self._plans[message, whole] = copy  # before its steps, as a message may contain itself
        self._most_values[copy] = math.inf
        for field in fields:
            optional = field.has_presence and not field.has_default_value
            steps.append(
                (field.name, optional, self._field(field, whole or field.name in self._ends))
            )
        if not any(field.is_repeated for field in fields):
            self._most_values[copy] = sum(1 + self.most_values(each) for _, _, each in steps)
        return copy

    def _field(self, field: FieldDescriptor, whole: bool) -> _Copy | None:
        """None if the field's value needs no change."""
        if not field.is_repeated:
            if field.name == self._time and not field.has_presence and field.cpp_type in _NUMBERS:
                return lambda value, _: value or None
            return self._single(field, whole)
        entry = field.message_type
        if entry and entry.GetOptions().map_entry:
            return _map_of(self._single(entry.fields_by_number[2], whole) or _unchanged)
        return _list_of(self._single(field, whole))

    def _single(self, field: FieldDescriptor, whole: bool) -> _Copy | None:
        if field.message_type:
            return self.message(field.message_type, whole)
        if enum := field.enum_type:
            if enum.full_name == "google.protobuf.NullValue":
                return lambda *_: None
            names = {value.number: value.name for value in reversed(enum.values)}
            return lambda number, _: names.get(number, number)
        if field.type == field.TYPE_FLOAT:
            return lambda value, _: logical.short_float(value)
        return None


def _unchanged(value: Any, _: Allowance) -> Any:
    return value


def _list_of(convert: _Copy | None) -> _Copy:
    def copy(items: Any, allowance: Allowance) -> list[Any]:
        allowance.open_group(len(items))
        return [convert(item, allowance) for item in items] if convert else list(items)

    return copy


def _map_of(convert: _Copy) -> _Copy:
    def copy(items: Any, allowance: Allowance) -> dict[str, Any]:
        allowance.open_group(len(items))
        return {_json_name(name): convert(items[name], allowance) for name in items}

    return copy


def _json_name(name: object) -> str:
    return str(name).lower() if isinstance(name, bool) else str(name)
