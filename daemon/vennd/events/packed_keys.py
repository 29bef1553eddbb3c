"""Tells packed keys from short texts, for the key forms that take both.

Columns hold text and binary values alike as bytes (see columns.py). But under `key_form = "ip"`
the binary value 68 6f 73 74 is an address, and the text "host" is an error. So for a key whose size
is that of a packed one, this looks at how its message wrote it.
"""

import re
from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np

from vennd.events.columns import Coded, Column, to_list
from vennd.events.formats.arrow import ipc
from vennd.events.formats.arrow.ipc import Field, Kind
from vennd.events.formats.documents import detect
from vennd.events.tables import Origins

_BINARY = (Kind.BINARY, Kind.LARGE_BINARY, Kind.FIXED_SIZE_BINARY, Kind.BINARY_VIEW)


class PackedKeys:
    """For one sequence of messages. `path` is the key's, and `sizes` are those of packed keys."""

    def __init__(self, messages: Sequence[object], path: str, sizes: Collection[int]) -> None:
        self._messages, self._path, self._sizes = messages, path, sizes
        self._tests: dict[int, Callable[[bytes], bool]] = {}

    def typed(self, keys: Column, origins: Origins, start: int) -> Column:
        """The column, with `str` for each text that `formed_key` would take for packed bytes.

        `start` is the index in `origins` of its first row.
        """
        values = keys.values if isinstance(keys, Coded) else keys
        if not isinstance(values, list) and (
            values.dtype.kind != "S"
            or not np.isin(np.strings.str_len(values), list(self._sizes)).any()
        ):
            return keys
        found = list(to_list(keys))
        rows = [
            at for at, key in enumerate(found) if type(key) is bytes and len(key) in self._sizes
        ]
        messages, _ = origins.locate(start + np.array(rows, np.intp))
        for row, message in zip(rows, messages.tolist(), strict=True):
            if message not in self._tests:
                self._tests[message] = self._test(self._messages[message])
            if not self._tests[message](found[row]):
                found[row] = found[row].decode(errors="surrogateescape")
        return found

    def _test(self, message: object) -> Callable[[bytes], bool]:
        """A function that says whether the message sent a key as binary."""
        if not isinstance(message, bytes):  # A parsed document has `str` for its texts.
            return lambda _: True
        if (format := detect(message)) == "msgpack":
            patterns = (rb"\xc4\x%02x(?=(.{%d}))" % (size, size) for size in self._sizes)
            found = (re.finditer(pattern, message, re.DOTALL) for pattern in patterns)
            return {match[1] for matches in found for match in matches}.__contains__
        binary = format == "arrow" and any(
            kind in _BINARY
            for kind in _kinds(ipc.fields_of(next(ipc.parts(message))[1]), self._path)
        )
        return lambda _: binary


def _kinds(fields: Sequence[Field], path: str | None) -> Iterator[Kind]:
    """The Arrow types at a path and inside it. None stands for every field."""
    for field in fields:
        inner = None
        if path is not None and path.startswith(f"{field.name}.") and field.kind is Kind.STRUCT:
            inner = path[len(field.name) + 1 :]
        elif path is not None and field.name != path and field.kind is not Kind.LIST:
            continue
        yield field.kind
        yield from _kinds([field.dictionary[1]] if field.dictionary else field.children, inner)
