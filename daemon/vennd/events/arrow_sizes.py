"""What an Arrow IPC stream would grow to, read from its headers before anything is expanded.

pyarrow has no limit on decompression and does not show the headers, so the few fields needed
are read here. They are FlatBuffers tables, as Message.fbs of the Arrow format defines them.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from vennd.events.reasons import MessageError

_DICTIONARY, _RECORD_BATCH = 2, 3
_MOST_PARTS = 8192
# A dictionary is checked, and after a delta copied, once for each record batch that uses it.
_DICTIONARY_READINGS = 16


class _Table(NamedTuple):
    data: memoryview
    start: int

    def number(self, kind: str, at: int) -> int:
        if at < 0:
            raise struct.error("an offset points outside the header")
        return int(struct.unpack_from(f"<{kind}", self.data, at)[0])

    def place(self, field: int) -> int:
        """Where a field is, or 0 if it is absent."""
        index = self.start - self.number("i", self.start)
        if 4 + 2 * field >= self.number("H", index):
            return 0
        offset = self.number("H", index + 4 + 2 * field)
        return offset and self.start + offset

    def scalar(self, field: int, kind: str) -> int:
        at = self.place(field)
        return at and self.number(kind, at)

    def child(self, field: int) -> "_Table":
        at = self.place(field)
        return _Table(self.data, at + self.number("I", at))

    def pairs(self, field: int) -> Iterator[tuple[int, int]]:
        """A vector of structs of two 64-bit integers."""
        if not self.place(field):
            return iter(())
        start = self.child(field).start + 4
        return struct.iter_unpack("<QQ", self.data[start:][: 16 * self.number("I", start - 4)])


def _parts(stream: memoryview) -> Iterator[tuple[int, _Table, memoryview]]:
    """The type, header and body of each part of a stream."""
    for _ in range(_MOST_PARTS):
        if not stream:
            return
        marker, size = struct.unpack_from("<iI", stream)
        if marker != -1:
            raise struct.error("a part lacks its marker")
        if not size:
            return
        header = stream[8 : 8 + size]
        if b"ARROW:experimental_compression" in bytes(header):
            raise MessageError("this compression predates Arrow 1.0; use a later version")
        part = _Table(header, struct.unpack_from("<I", header)[0])
        end = 8 + size + part.scalar(3, "Q")
        yield part.scalar(1, "B"), part.child(2), stream[8 + size : end]
        stream = stream[end:]
    raise MessageError(f"more than {_MOST_PARTS:,} Arrow batches; send larger ones", "too_large")


def expanded_size(stream: memoryview) -> int:
    """The bytes of a stream once decompressed, with at least one for each value."""
    size = values = dictionaries = rereading = 0
    for kind, header, body in _parts(stream):
        if kind not in (_DICTIONARY, _RECORD_BATCH):
            continue
        batch = header.child(1) if kind == _DICTIONARY else header
        compressed = batch.place(3)
        before = size
        for offset, length in batch.pairs(2):
            size += max(length, compressed and length and struct.unpack_from("<q", body, offset)[0])
        values += sum(length for length, _ in batch.pairs(1))
        dictionaries += size - before if kind == _DICTIONARY else 0
        rereading += dictionaries
    return max(size, values, rereading // _DICTIONARY_READINGS)
