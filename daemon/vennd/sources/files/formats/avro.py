"""Avro's object container files: a header with the schema, and then compressed blocks of records.

fastavro reads the records, but not the container. Its reader puts no bound on decompression,
ignores Snappy's checksum, needs another package for zstd, and cannot tell that a pipe is quiet.
"""

import zlib
from collections.abc import Generator
from typing import TypeVar

import cramjam

from vennd.errors import FormatError, VenndError
from vennd.events.formats.schemas import SchemaError, missing_extra
from vennd.events.reasons import MessageError, shown
from vennd.sources.files.formats.documents import Values
from vennd.sources.files.job import Job
from vennd.sources.files.unpack.compression import DAMAGE, Blocks, decompressor
from vennd.sources.files.unpack.streams import BLOCK, Member

MAGIC = b"Obj\x01"

_CODECS = ("null", "deflate", "snappy", "zstandard", "bzip2", "xz")
_LARGEST = 2**26  # bytes of a block, before or after decompression
_SYNC_SIZE = 16
_RUN = 10_000  # records that are sent on together

T = TypeVar("T")
# Gives a T. Meanwhile it yields an empty list whenever a pipe goes quiet, as `Values` does.
_Reading = Generator[list[tuple[int, object]], None, T]


class _DamageError(Exception):
    pass


def avro_values(member: Member, job: Job) -> Values:
    """Numbered records. Those before any damage are given before it is reported."""
    if advice := missing_extra("avro"):
        raise VenndError(f"{job.name}: {advice}")
    from vennd.events.formats.schemas.avro import AvroReader

    stream, number, fault = _Stream(member.blocks), 0, None
    held = 0  # the bytes of the blocks that `run` came from
    run: list[tuple[int, object]] = []
    try:
        schema, codec, sync = yield from _header(stream)
        reader = AvroReader(schema, job.limit)
        while (yield from stream.has_more()):
            count = yield from stream.length()
            data = yield from stream.sized()
            if (yield from stream.take(_SYNC_SIZE)) != sync:
                raise _DamageError("a block does not end with the file's marker")
            data = _expanded(data, codec)
            held += len(data)
            for records in reader.read_block(data, count):
                run += enumerate(records, number + 1)
                number += len(records)
                if run and (member.live or len(run) >= _RUN or held >= BLOCK):
                    yield run
                    run = []
            held = held if run else 0
    except SchemaError as error:
        raise FormatError(f"{job.name}: its schema cannot be used: {error}") from None
    except (_DamageError, MessageError) as error:
        fault = job.fault(number + 1, str(error))
    if run:
        yield run
    if fault:
        raise fault


class _Stream:
    def __init__(self, blocks: Blocks) -> None:
        self._blocks, self._buffer = blocks, bytearray()

    def has_more(self, size: int = 1) -> _Reading[bool]:
        while len(self._buffer) < size:
            if (block := next(self._blocks, None)) is None:
                return False
            if not block:
                yield []
            self._buffer += block
        return True

    def take(self, size: int) -> _Reading[bytes]:
        if not (yield from self.has_more(size)):
            raise _DamageError("the file is cut short; get a new copy")
        taken = bytes(self._buffer[:size])
        del self._buffer[:size]
        return taken

    def long(self) -> _Reading[int]:
        number = 0
        for shift in range(0, 70, 7):
            [byte] = yield from self.take(1)
            number |= (byte & 0x7F) << shift
            if byte < 0x80:
                return (number >> 1) ^ -(number & 1)
        raise _DamageError("a length is damaged; get a new copy")

    def length(self) -> _Reading[int]:
        if not 0 <= (size := (yield from self.long())) <= _LARGEST:
            raise _DamageError(f"a length is damaged, or more than {_LARGEST:,}")
        return size

    def sized(self) -> _Reading[bytes]:
        return (yield from self.take((yield from self.length())))


def _header(stream: _Stream) -> _Reading[tuple[str, str, bytes]]:
    """The schema, the codec, and the marker that ends each block."""
    if (yield from stream.take(len(MAGIC))) != MAGIC:
        raise _DamageError("expected an Avro container file, which begins with 'Obj'")
    known = {b"avro.schema": "", b"avro.codec": "null"}
    while count := (yield from stream.long()):
        if count < 0:
            yield from stream.long()  # the size of these entries
        for _ in range(abs(count)):
            name, value = (yield from stream.sized()), (yield from stream.sized())
            if name in known:
                known[name] = value.decode(errors="replace")
    schema, codec = known.values()
    if codec not in _CODECS:
        raise _DamageError(f"expected a codec among {', '.join(_CODECS)}, not {shown(codec)}")
    return schema, codec, (yield from stream.take(_SYNC_SIZE))


def _expanded(data: bytes, codec: str) -> bytes:
    try:
        output = data if codec == "null" else _at_most_largest(data, codec)
    except (*DAMAGE, NotImplementedError, cramjam.DecompressionError):
        raise _DamageError(f"a block is not valid {codec}; get a new copy") from None
    if output is None:
        raise _DamageError(f"a block expands past {_LARGEST:,} bytes; write smaller blocks")
    return output


def _at_most_largest(data: bytes, codec: str) -> bytes | None:
    """A block decompressed, or None if it is too large. Raises EOFError for some damage."""
    if codec == "deflate":
        output = (inflater := zlib.decompressobj(-15)).decompress(data, _LARGEST + 1)
        if len(output) <= _LARGEST and not inflater.eof:
            raise EOFError
    elif codec == "snappy":
        if cramjam.snappy.decompress_raw_len(data[:-4]) > _LARGEST:
            return None
        output = bytes(cramjam.snappy.decompress_raw(data[:-4]))
        if zlib.crc32(output) != int.from_bytes(data[-4:]):
            raise EOFError
    else:
        if (expand := decompressor("", data[:16])) is None:
            raise EOFError
        pieces = bytearray()
        for piece in expand(iter([data]), BLOCK):
            pieces += piece
            if len(pieces) > _LARGEST:
                return None
        output = bytes(pieces)
    return output if len(output) <= _LARGEST else None
