"""Parses JSON and msgpack into Python values.

msgspec is quick but strict. What it refuses is parsed again by a lenient parser, which lets NaN,
broken UTF-8 and the like through as values, so that only the event that holds them is rejected.
"""

import codecs
import itertools
import json
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import msgpack
import msgspec
import numpy as np

from vennd.events.columns import Indexes
from vennd.events.reasons import MessageError, shown

Format: TypeAlias = Literal["json", "msgpack", "arrow"]

ARROW_STARTS = (b"\xff\xff\xff\xff", b"ARROW1")
MSGPACK_STARTS = frozenset([*range(0x80, 0xA0), *range(0xDC, 0xE0)])  # maps and arrays
MSGPACK_MAPS = frozenset([*range(0x80, 0x90), 0xDE, 0xDF])

# The bytes that begin a list or a map, each pattern as a mask and the bits under it.
_JSON_OPENERS = [(0xDF, ord("["))]  # and "{"
_MSGPACK_OPENERS = [(0xE0, 0x80), (0xFC, 0xDC)]
_COUNTED_AT_ONCE = 2**17


@dataclass(frozen=True, slots=True)
class Extension:
    """A msgpack value of an application's own type, which no part of an event may be."""

    code: int


def extension(code: int, _: object) -> Extension:
    """The `ext_hook` that makes the two msgpack libraries give the same value."""
    return Extension(code)


_json = msgspec.json.Decoder().decode
_msgpack = msgspec.msgpack.Decoder(ext_hook=extension).decode
_skip_msgpack = msgspec.msgpack.Decoder(msgspec.Raw).decode
LONG_MSGPACK = 4096  # bytes; a shorter message is parsed without checking its headers first
_CONTAINERS = 2**20
# A map is built in one call that holds the GIL. One of millions of fields would take seconds.
_WIDEST_MAP = 2**18
_MAP32_HEADER = re.compile(rb"\xdf(?=(\x00[^\x00]..|[\x01-\x07]...))", re.DOTALL)
_NOT_JSON_STRUCTURE = bytes(set(range(256)) - set(b'"{}:'))
# How far before its type each kind of msgpack extension starts, and with which byte.
_EXTENSION_HEADS = np.array([[1, 1, 1, 1, 1, 2, 3, 5], [*range(0xD4, 0xD9), 0xC7, 0xC8, 0xC9]])
_SMALL_NEGATIVES = bytes(range(0xE0, 0xFB))  # -32 to -6; Python shares the objects from -5 up


def detect(message: bytes) -> Format:
    if message and message[0] in MSGPACK_STARTS:
        return "msgpack"
    return "arrow" if message.startswith(ARROW_STARTS) else "json"


class FieldName(str):
    """Declare a map's keys as this type to make msgspec call the `at_most_names` hook for each."""


class TooManyNamesError(Exception):
    """Not a ValueError, which msgspec would turn into an error of its own."""


def at_most_names(most: int) -> Callable[[type, Any], FieldName]:
    """A `dec_hook` for a single decoding, which raises TooManyNamesError after `most` keys.

    Building a map of millions of keys would hold the GIL for seconds.
    """
    numbers = itertools.count(1)

    def name(_: type, key: Any) -> FieldName:
        if next(numbers) > most:
            raise TooManyNamesError
        if not isinstance(key, str):
            raise TypeError("Expected `str`")
        return FieldName(key)

    return name


def check_object_count(message: bytes, format: Format, limit: int) -> None:
    """Raises MessageError if parsing would create too many Python objects for the size limit.

    An empty list or map is sent in one or two bytes, and takes about 64 in memory. A small negative
    integer in msgpack is sent in one, and takes 40. Both are counted by their bytes, without
    parsing. Other values contain such bytes too, but not in half of a message.
    """
    most = max(limit // 16, _CONTAINERS)
    if len(message) <= most:
        return
    if format == "msgpack" and len(message) > 8 * most:
        negatives = len(message) - len(message.translate(None, _SMALL_NEGATIVES))
        if negatives > 8 * most:
            raise MessageError(
                f"more than {8 * most:,} small negative numbers, half of limits.message_size; "
                "send them in several messages",
                "too_large",
            )
    if format == "json":
        count = _count_bytes(message, _JSON_OPENERS)
    elif (count := _count_bytes(message, _MSGPACK_OPENERS)) > most:
        count = _count_msgpack_containers(message, most)  # those bytes occur in values too
    if count > most:
        raise MessageError(
            f"more than {most:,} lists and maps, for limits.message_size ({limit:,}); "
            "send columns, or several messages",
            "too_large",
        )


def json_fits(message: bytes, limit: int) -> bool:
    """Whether the JSON in a msgpack message's texts, if any, has few enough lists and maps."""
    most = max(limit // 16, _CONTAINERS)
    return len(message) <= most or _count_bytes(message, _JSON_OPENERS) <= most


def _count_bytes(message: bytes, patterns: Sequence[tuple[int, int]]) -> int:
    """How many bytes match a pattern. This is several times as fast as the methods of `bytes`."""
    data, count = np.frombuffer(message, np.uint8), 0
    for start in range(0, len(data), _COUNTED_AT_ONCE):
        part = data[start : start + _COUNTED_AT_ONCE]
        count += sum(int(np.count_nonzero(part & mask == bits)) for mask, bits in patterns)
    return count


def _count_msgpack_containers(message: bytes, most: int) -> int:
    """The exact number of lists and maps, except that counting stops once it passes `most`."""
    count = 0

    def counted(group: object) -> None:
        nonlocal count
        if (count := count + 1) > most:
            raise ValueError

    options = {**LENIENT_MSGPACK, "list_hook": counted, "object_pairs_hook": counted}
    options["max_map_len"] = _WIDEST_MAP
    with suppress(ValueError, OverflowError, RecursionError):  # reported when it is parsed
        _skip_msgpack(message)
        msgpack.unpackb(message, **options)
    return count


def _too_wide() -> MessageError:
    advice = "send only those that are used"
    return MessageError(f"a map has more than {_WIDEST_MAP:,} fields; {advice}", "too_large")


def _widest_json_map(data: bytes) -> int:
    """The most fields that any one map has, found without building the maps."""
    unescaped = data.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(unescaped.translate(None, _NOT_JSON_STRUCTURE), np.uint8)
    quotes = marks == ord('"')
    marks = marks[~(quotes | np.logical_xor.accumulate(quotes))]  # those outside strings
    opens = marks == ord("{")
    depths = np.cumsum(opens.view(np.int8) - (marks == ord("}")), dtype=np.int16)
    # Sorted by depth, each map's colons follow its opening brace with no other map's between.
    kept = marks != ord("}")
    opens = opens[kept][np.argsort(depths[kept], kind="stable")]
    return int(np.diff(np.flatnonzero(opens), append=len(opens)).max(initial=1)) - 1


def _may_hold_wide_map(data: bytes) -> bool:
    """Whether some bytes look like the header of a msgpack map that is too wide."""
    sizes = (int.from_bytes(header[1]) for header in _MAP32_HEADER.finditer(data))
    return any(_WIDEST_MAP < n < len(data) / 2 for n in sizes)


def check_json_width(data: bytes) -> None:
    """Raises MessageError if a map has too many fields to be built."""
    many_fields = len(data) > _WIDEST_MAP and data.count(b":") > _WIDEST_MAP
    if many_fields and _widest_json_map(data) > _WIDEST_MAP:
        raise _too_wide()


def load_json(data: bytes) -> Any:
    """One document, with no wrapping and no repair."""
    check_json_width(data)
    try:
        return _json(data)
    except (ValueError, RecursionError):
        text = data.removeprefix(codecs.BOM_UTF8).decode(errors="surrogateescape")
    try:
        return LENIENT_JSON.decode(text)
    except json.JSONDecodeError as error:
        fault = f"{error.msg.removesuffix(' at').lower()} at character {error.pos + 1}"
    except RecursionError:
        fault = "nested too deeply"
    raise MessageError(f"not valid JSON ({fault}): {shown(data)}")


def _integer(digits: str) -> int | float:
    return int(digits) if len(digits) <= 4300 else float(digits)  # the most that int() takes


LENIENT_JSON = json.JSONDecoder(strict=False, parse_int=_integer)


def load_msgpack(data: bytes) -> Any:
    try:
        if len(data) > LONG_MSGPACK:
            _skip_msgpack(data)  # checks the lengths in its headers before they are allocated
        if not (_may_round_up(data) or (len(data) > LONG_MSGPACK and _may_hold_wide_map(data))):
            try:
                return _msgpack(data)
            except (ValueError, OverflowError):
                _skip_msgpack(data)
        widest = min(len(data), _WIDEST_MAP)
        return msgpack.unpackb(data, max_map_len=widest, ext_hook=extension, **LENIENT_MSGPACK)
    except (ValueError, OverflowError, RecursionError) as error:
        if f"max_map_len({_WIDEST_MAP})" in str(error):
            raise _too_wide() from None
        raise MessageError(f"not valid msgpack ({error}): {data[:24].hex(' ')}") from None


def _may_round_up(data: bytes) -> bool:
    """Whether a timestamp may be in the last 500 ns of a millisecond, which msgspec rounds up."""
    if 0xFF not in data or not (b"\xd7\xff" in data or b"\x0c\xff" in data):
        return False
    buffer = np.frombuffer(data + bytes(4), np.uint8)
    types = np.flatnonzero(buffer[1:] == 0xFF) + 1
    types = types[np.isin(buffer[types - 1], (0xD7, 0x0C))]
    words = np.ndarray(len(data) + 1, ">u4", buffer, 0, (1,))[types + 1]
    nanoseconds = np.where(buffer[types - 1] == 0xD7, words >> 2, words)  # 64 bits, or 96
    return bool((nanoseconds % 10**6 >= 999_500).any())


def may_hold_timestamps(messages: Sequence[bytes]) -> Indexes:
    """The msgpack messages with bytes that look like a timestamp's header. Some are repeated.

    Only `load_msgpack` checks all timestamps, and reads them without rounding up.
    """
    buffer = np.frombuffer(b"".join(messages), np.uint8)
    types = np.flatnonzero(buffer == 0xFF)
    if len(types):
        heads = buffer.take(types - _EXTENSION_HEADS[0, :, None], mode="clip")
        types = types[(heads == _EXTENSION_HEADS[1, :, None]).any(axis=0)]
    if not len(types):
        return types
    return np.searchsorted(np.cumsum(list(map(len, messages))), types, "right")


def _map(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    return {_hashable(k) if isinstance(k, list | dict) else k: value for k, value in pairs}


def _hashable(name: Any) -> Any:
    """A field's name that is a list becomes a tuple, as msgspec makes it."""
    if isinstance(name, list):
        return tuple(map(_hashable, name))
    return repr(name) if isinstance(name, dict) else name


LENIENT_MSGPACK: dict[str, Any] = {
    "unicode_errors": "surrogateescape",
    "strict_map_key": False,
    "object_pairs_hook": _map,
}
