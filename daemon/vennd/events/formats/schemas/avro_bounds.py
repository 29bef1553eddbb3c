"""Keeps fastavro from records that would exhaust memory, time or the stack.

fastavro builds as many items as an array claims, even if they take no bytes, and follows a
recursive schema until the process crashes. Most schemas allow neither, and that is worked out once
for each. A record of any other schema, or a large one, is walked first without building anything.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from vennd.events.formats.schemas.allowance import (
    DEEPEST,
    FREE_VALUES,
    VALUES_PER_BYTE,
    Allowance,
    most_groups,
)
from vennd.events.reasons import MessageError

_WIDTHS = {"null": 0, "boolean": 1, "float": 4, "double": 8}
_VARINTS = ("int", "long", "enum")
_TEXTS = ("string", "bytes")


class _Worst(NamedTuple):
    """The most that any value of a type can cost.

    `excess` is the values inside it, less the allowance that its bytes earn.
    """

    excess: float
    depth: float


_UNBOUNDED = _Worst(math.inf, math.inf)


class Bounds:
    """`safe_size` is the length up to which a record needs no `check`. It is -1 if all do."""

    def __init__(self, schema: Any, named: Mapping[str, Any], limit: int) -> None:
        self._schema, self._named, self._limit = schema, named, limit
        self._known: dict[str, _Worst] = {}
        try:
            worst = self._worst(schema)
        except RecursionError:
            worst = _UNBOUNDED
        self.safe_size = -1
        if 1 + worst.excess <= FREE_VALUES and worst.depth <= DEEPEST:
            self.safe_size = (most_groups(limit) - FREE_VALUES) // VALUES_PER_BYTE

    def check(self, data: bytes, count: int) -> None:
        """Walks `count` records. Raises MessageError if one is too costly.

        Raises LookupError or ValueError if the bytes do not fit the schema.
        """
        start = 0
        for _ in range(count):
            # A record's size is known only once it has been walked, so it is checked twice.
            allowance = Allowance(len(data) - start, self._limit)
            (walk := _Walk(data, start, self._named, allowance)).skip(self._schema, 1)
            Allowance(walk.at - start, self._limit).spend(allowance.spent)
            start = walk.at

    def _worst(self, schema: Any) -> _Worst:
        if isinstance(schema, list):
            return self._holding(schema, max, -VALUES_PER_BYTE)
        kind = schema if isinstance(schema, str) else schema["type"]
        if kind == "record":
            if (name := schema["name"]) not in self._known:
                self._known[name] = _UNBOUNDED  # what it finds if it contains itself
                fields = [field["type"] for field in schema["fields"]]
                self._known[name] = self._holding(fields, sum, len(fields))
            return self._known[name]
        if kind in ("array", "map"):
            item = self._worst(schema["items" if kind == "array" else "values"])
            earned = 0 if kind == "array" else VALUES_PER_BYTE  # by the length of its name
            pays_its_way = 1 + item.excess <= earned
            return _Worst(-VALUES_PER_BYTE, item.depth + 1) if pays_its_way else _UNBOUNDED
        if kind in (*_WIDTHS, *_VARINTS, *_TEXTS, "fixed"):
            least = schema["size"] if kind == "fixed" else _WIDTHS.get(kind, 1)
            return _Worst(-VALUES_PER_BYTE * least, 1)
        return self._worst(self._named[kind])

    def _holding(self, schemas: list[Any], combine: Any, extra: int) -> _Worst:
        inner = [self._worst(schema) for schema in schemas] or [_Worst(0, 0)]
        return _Worst(extra + combine(w.excess for w in inner), 1 + max(w.depth for w in inner))


class _Walk:
    """Steps over values as fastavro would read them."""

    def __init__(
        self, data: bytes, at: int, named: Mapping[str, Any], allowance: Allowance
    ) -> None:
        self._data, self._named, self._allowance = data, named, allowance
        self.at = at

    def skip(self, schema: Any, depth: int) -> None:
        if depth > DEEPEST:
            raise MessageError(f"the record is nested more than {DEEPEST} deep", "too_large")
        if isinstance(schema, list):
            if (branch := self._long()) < 0:
                raise ValueError
            self.skip(schema[branch], depth + 1)
            return
        kind = schema if isinstance(schema, str) else schema["type"]
        if kind in _VARINTS:
            self._long()
        elif kind in _TEXTS:
            self._advance(self._long())
        elif kind in _WIDTHS:
            self._advance(_WIDTHS[kind])
        elif kind == "record":
            self._allowance.open_group(len(schema["fields"]))
            for field in schema["fields"]:
                self.skip(field["type"], depth + 1)
        elif kind in ("array", "map"):
            self._skip_blocks(schema, depth + 1)
        elif kind == "fixed":
            self._advance(schema["size"])
        else:
            self.skip(self._named[kind], depth)

    def _skip_blocks(self, schema: Any, depth: int) -> None:
        is_map = schema["type"] == "map"
        inner = schema["values" if is_map else "items"]
        self._allowance.open_group(0)
        while count := self._long():
            if count < 0:
                self._long()  # the block's size in bytes
            self._allowance.spend(abs(count))
            for _ in range(abs(count)):
                if is_map:
                    self._advance(self._long())
                self.skip(inner, depth)

    def _long(self) -> int:
        number = shift = 0
        while True:
            byte = self._data[self.at]
            self.at += 1
            number |= (byte & 0x7F) << shift
            if number >> 64 or shift > 63:
                raise ValueError
            if byte < 0x80:
                return (number >> 1) ^ -(number & 1)
            shift += 7

    def _advance(self, size: int) -> None:
        self.at += size
        if size < 0 or self.at > len(self._data):
            raise ValueError
