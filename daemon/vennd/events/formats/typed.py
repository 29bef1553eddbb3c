"""The general path for records: msgspec decodes them into structs made from the field mapping.

A struct has only the fields that a path may read. msgspec skips the others without making a Python
object, and no Python code runs for a record. Every value is declared as `Any`, so that it comes out
exactly as `documents` would give it. A message that does not fit, such as one that is wrapped or
has a list where a path goes on into a map, is left to `documents`.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import msgspec
import numpy as np
from msgspec import UNSET

from vennd.events.columns import NO_ROWS, Indexes
from vennd.events.formats.documents import (
    LONG_MSGPACK,
    Format,
    check_json_width,
    extension,
    may_hold_timestamps,
)
from vennd.events.mapping import FieldMap
from vennd.events.mapping.paths import Beyond, Tree, find, first_step, is_name, one_item
from vennd.events.mapping.rows import Rows
from vennd.events.tables import Origins

# A message of at most so many bytes cannot pass any limit on its objects or fields.
_LONGEST = {"json": 2**16, "msgpack": LONG_MSGPACK}
_LONG_SAMPLE = 256  # bytes; a shorter message of columns is cheap to decode twice
_UNFIT = (ValueError, TypeError, OverflowError, RecursionError)


class _Shape:
    """The struct for one map of a record, and the shapes of the maps inside it.

    A name with a dot or an index is `UNSET` when absent, because a path then goes on differently
    than when it is null.
    """

    def __init__(self, tree: Tree) -> None:
        self.inner = {name: _Shape(inner) for name, inner in tree.items() if inner is not None}
        slots = {name: f"field{number}" for number, name in enumerate(tree)}
        self.getters = {name: _getter(slot) for name, slot in slots.items()}
        fields = [
            (
                slot,
                self.inner[name].struct | None if name in self.inner else Any,
                None if is_name(name) else UNSET,
            )
            for name, slot in slots.items()
        ]
        names = {slot: name for name, slot in slots.items()}
        self.struct: Any = msgspec.defstruct("Record", fields, rename=names, gc=False)


def _getter(slot: str) -> Callable[[list[Any]], list[Any]]:
    """Reads one slot of each struct, twice as fast as `attrgetter`. The name is not a user's."""
    getter: Callable[[list[Any]], list[Any]] = eval(f"lambda structs: [s.{slot} for s in structs]")
    return getter


class Structs:
    """Decoded records, or the maps at one place in them, from which paths are read as columns."""

    def __init__(self, shape: _Shape, structs: list[Any]) -> None:
        self._shape, self._structs = shape, structs
        self._columns: dict[str, list[Any]] = {}
        self._inner: dict[str, Structs] = {}

    def rows(self, origins: Origins, with_attrs: bool) -> Rows:
        attrs = self.read("attrs", one_item) if with_attrs else []
        present = attrs.count(None) < len(attrs)
        return Rows(self.read, len(self._structs), origins, attrs if present else None)

    def read(self, path: str, beyond: Beyond | None) -> list[Any]:
        """What `paths.find` would give for each record."""
        if is_name(path):
            return self._column(path)
        (name, rest), *preferred = reversed(_ways(path))
        found = self._follow(name, rest, beyond)
        if not is_name(name):
            found = [None if value is UNSET else value for value in found]
        for name, rest in preferred:
            own = self._column(name)
            if own.count(UNSET) < len(own):
                both = zip(own, self._follow(name, rest, beyond), found, strict=True)
                found = [other if mark is UNSET else value for mark, value, other in both]
        return found

    def _column(self, name: str) -> list[Any]:
        if name not in self._columns:
            self._columns[name] = self._shape.getters[name](self._structs)
        return self._columns[name]

    def _follow(self, name: str, rest: str | None, beyond: Beyond | None) -> list[Any]:
        values = self._column(name)
        if rest is None:
            return values
        if not (shape := self._shape.inner.get(name)):
            return [find(value, rest, beyond) for value in values]
        if name not in self._inner:
            empty = shape.struct()
            self._inner[name] = Structs(shape, [value or empty for value in values])
        return self._inner[name].read(rest, beyond)


@lru_cache(4096)
def _ways(path: str) -> list[tuple[str, str | None]]:
    """The fields by which a path may leave a map, each with the rest of it, the preferred first."""
    head, dot, rest = path.partition(".")
    return list(dict.fromkeys([(path, None), (head, rest if dot else None), first_step(path)]))


class TypedDecoder:
    """Decodes JSON and msgpack for one mapping. It keeps no state, so threads may share one."""

    def __init__(self, fields: FieldMap) -> None:
        self._fields, self._shape = fields, _Shape(fields.tree)
        struct = self._shape.struct
        self._json_list = msgspec.json.Decoder(list[struct]).decode  # type: ignore[valid-type]
        self._decoders = {
            "json": msgspec.json.Decoder(struct).decode,
            "msgpack": msgspec.msgpack.Decoder(struct, ext_hook=extension).decode,
        }

    def records(
        self, messages: Sequence[bytes], format: Format, limit: int
    ) -> tuple[Structs, Indexes]:
        """The messages that are each one record, and their indexes."""
        decode, longest = self._decoders[format], min(limit, _LONGEST[format])
        if max(map(len, messages)) > longest:
            messages = [message if len(message) <= longest else b"" for message in messages]
        if format == "msgpack" and len(doubtful := may_hold_timestamps(messages)):
            messages = list(messages)
            for index in doubtful.tolist():
                messages[index] = b""
        # Messages of columns have a faster path, so a stream of them is not decoded here first.
        if len(sample := messages[len(messages) // 2]) >= _LONG_SAMPLE and self._is_columns(
            decode, sample
        ):
            return self.structs([]), NO_ROWS
        decoded, unfit = _decode_each(decode, messages)
        indexes = np.delete(np.arange(len(messages)), unfit) if unfit else np.arange(len(messages))
        if len(columnar := self._holding_columns(found := self.structs(decoded))):
            kept = np.delete(np.arange(len(decoded)), columnar)
            found, indexes = self.structs([decoded[row] for row in kept.tolist()]), indexes[kept]
        return found, indexes

    def json_list(self, message: bytes) -> list[Any] | None:
        """The items of a list of records, for `structs`. None for any other message."""
        if not message.startswith(b"["):
            return None
        check_json_width(message)
        try:
            return self._json_list(message)
        except _UNFIT:
            return None

    def structs(self, decoded: list[Any]) -> Structs:
        return Structs(self._shape, decoded)

    def _is_columns(self, decode: Any, message: bytes) -> bool:
        return bool(len(self._holding_columns(self.structs(_decode_each(decode, [message])[0]))))

    def _holding_columns(self, records: Structs) -> Indexes:
        """The rows for which `FieldMap.holds_columns` may be true."""
        found = NO_ROWS
        for path in self._fields.column_signs:
            if list in set(map(type, keys := records.read(path, None))):
                found = np.union1d(found, np.flatnonzero([type(key) is list for key in keys]))
        return found


@lru_cache(256)
def typed_decoder(fields: FieldMap) -> TypedDecoder | None:
    """None if msgspec cannot match a field's name, as when that has a quote or a backslash."""
    try:
        return TypedDecoder(fields)
    except (ValueError, RecursionError):
        return None


def _decode_each(decode: Any, messages: Sequence[bytes]) -> tuple[list[Any], list[int]]:
    """The messages that fit, decoded, and the indexes of the others."""
    decoded: list[Any] = []
    unfit: list[int] = []
    pending = iter(messages)
    while True:
        try:
            decoded.extend(map(decode, pending))  # an error keeps what was appended before it
        except _UNFIT:
            unfit.append(len(decoded) + len(unfit))
        else:
            return decoded, unfit
