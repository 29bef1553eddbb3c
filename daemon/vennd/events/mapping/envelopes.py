"""What a message's transport says about it: the paths `@topic`, `@key` and `@headers`."""

import re
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import msgspec

from vennd.events.columns import Coded, factorise, to_list
from vennd.events.mapping.paths import Beyond, find, first_step
from vennd.events.validate.scalars import Unnamed

Headers: TypeAlias = Sequence[tuple[str, bytes | str | None]]

_PARTS = {"@topic": "topic", "@key": "key", "@headers": "headers"}
_LONGEST_JSON_KEY = 2**16  # bytes; a longer key is only text
# Every event of a message shares its key, so a list of sets there multiplies the message's cost.
_LONGEST_LIST = 16
_LONG_LIST = Unnamed(f"a list in a record's key may have at most {_LONGEST_LIST} items")
_JSON_KEY = re.compile(rb'(?:\0.{4})?\s*([{\["].*)', re.DOTALL)  # after any registry's five bytes


class Envelopes(NamedTuple):
    """The topic, key and headers of each of some messages, in their order.

    A source leaves out the parts that it lacks, and need not give those that are not among
    `Decoder.envelope_parts`. A key is bytes, or a value that the source has parsed.
    """

    topics: Sequence[str] | None = None
    keys: Sequence[Any] | None = None
    headers: Sequence[Headers] | None = None

    def slice(self, messages: slice) -> "Envelopes":
        topics, keys, headers = self
        return Envelopes(
            topics and topics[messages], keys and keys[messages], headers and headers[messages]
        )

    def part(self, name: str | None) -> Sequence[Any] | None:
        """The topics, keys or headers, for what `part_of` gave."""
        return {"topic": self.topics, "key": self.keys, "headers": self.headers}.get(name or "")

    def column(self, path: str, beyond: Beyond) -> Coded | None:
        """Each message's value at a path, or None if the path reads nothing that is here."""
        name, rest = part_of(path), first_step(path)[1]
        if not (values := self.part(name)):
            return None
        if name == "headers":
            return factorise([_header(headers, rest) for headers in values])
        coded = factorise(list(values))
        read = partial(_in_key if name == "key" else _in_topic, path=rest, beyond=beyond)
        return Coded(list(map(read, to_list(coded.values))), coded.codes)


def part_of(path: str) -> str | None:
    """Which part of an envelope a path reads, if any: "topic", "key" or "headers"."""
    return _PARTS.get(first_step(path)[0])


def parsed_key(key: Any) -> Any:
    """The value of a key that is a JSON map, list or string. Any other is returned as it is."""
    if isinstance(key, bytes) and len(key) <= _LONGEST_JSON_KEY and (body := _JSON_KEY.match(key)):
        try:
            return msgspec.json.decode(body[1])
        except (ValueError, RecursionError):
            pass
    return key


def _in_key(key: Any, path: str | None, beyond: Beyond) -> Any:
    if path is not None:
        found = find(parsed_key(key), path, beyond)
        return _LONG_LIST if type(found) is list and len(found) > _LONGEST_LIST else found
    if type(key) is list:
        return _LONG_LIST if len(key) > _LONGEST_LIST else key
    # Kafka Connect's JSON converter puts a text key in quotes, which are no part of it.
    return parsed_key(key) if isinstance(key, bytes) and key.endswith(b'"') else key


def _in_topic(topic: str, path: str | None, beyond: Beyond) -> Any:
    if path is None:
        return topic
    return find(topic.split("/"), path, beyond) if path.isdigit() else None


def _header(headers: Headers, name: str | None) -> Any:
    """The last header of this name, or else one that differs only in case, as HTTP's may."""
    by_name = dict(headers)
    if name is None:
        return by_name
    if name in by_name:
        return by_name[name]
    folded = name.lower()
    return next((value for other, value in by_name.items() if other.lower() == folded), None)
