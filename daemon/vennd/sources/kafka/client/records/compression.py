"""Decompressing Kafka's four codecs a block at a time, so that memory use stays bounded."""

import gzip
import io
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial

import cramjam
import zstandard

_BLOCK = 2**18

# Java clients frame snappy blocks as the xerial library does; librdkafka sends one bare block.
_XERIAL_MAGIC = b"\x82SNAPPY\0"
_XERIAL_HEADER = 16
_SNAPPY_RATIO = 22  # its longest copy makes 64 bytes from 3

_LZ4_MAGIC = b"\x04\x22\x4d\x18"
_LZ4_BLOCK_CHECKSUM = 0x10
_LZ4_CONTENT_SIZE = 0x08
_LZ4_STORED = 2**31

# Making a context costs several times as much as expanding a small batch.
_SPARE_ZSTD_BYTES = 2**23
_spare_zstd: list[zstandard.ZstdDecompressor] = []

_FAULTS = (
    OSError,
    EOFError,
    IndexError,
    struct.error,
    zlib.error,
    zstandard.ZstdError,
    cramjam.DecompressionError,
)


def decompress(codec: int, data: bytes) -> Iterator[bytes]:
    """Yields the decompressed blocks. Raises ValueError on reaching data that is not valid."""
    if codec not in _CODECS:
        raise ValueError(f"compression codec {codec} is unknown")
    try:
        yield from _CODECS[codec](data)
    except _FAULTS as error:
        raise ValueError(f"it does not decompress: {error}") from None


def _plain(data: bytes) -> Iterator[bytes]:
    yield data


def _gzip(data: bytes) -> Iterator[bytes]:
    return iter(partial(gzip.GzipFile(fileobj=io.BytesIO(data)).read, _BLOCK), b"")


def _zstd(data: bytes) -> Iterator[bytes]:
    context = _spare_zstd.pop() if _spare_zstd else zstandard.ZstdDecompressor()
    stream = context.stream_reader(data, read_across_frames=True)
    yield from iter(partial(stream.read, _BLOCK), b"")
    if context.memory_size() <= _SPARE_ZSTD_BYTES:
        _spare_zstd.append(context)


def _snappy(data: bytes) -> Iterator[bytes]:
    if not data.startswith(_XERIAL_MAGIC):
        yield _snappy_block(data)
        return
    at = _XERIAL_HEADER
    while at < len(data):
        start = at + 4
        at = start + struct.unpack_from(">I", data, at)[0]
        yield _snappy_block(data[start:at])


def _snappy_block(block: bytes) -> bytes:
    if cramjam.snappy.decompress_raw_len(block) > _SNAPPY_RATIO * len(block):
        raise ValueError("a snappy block claims an impossible size")
    return bytes(cramjam.snappy.decompress_raw(block))


def _lz4(data: bytes) -> Iterator[bytes]:
    """One frame of independent blocks, which is all that a broker accepts."""
    if not data.startswith(_LZ4_MAGIC):
        raise ValueError("it is not an LZ4 frame")
    flags, block = data[4], bytearray(1 << 8 + 2 * (data[5] >> 4 & 7))
    at = 15 if flags & _LZ4_CONTENT_SIZE else 7
    while word := struct.unpack_from("<I", data, at)[0]:
        packed = data[at + 4 : at + 4 + word % _LZ4_STORED]
        at += 4 + len(packed) + (4 if flags & _LZ4_BLOCK_CHECKSUM else 0)
        if word >= _LZ4_STORED:
            yield packed
        else:
            size = cramjam.lz4.decompress_block_into(packed, block, output_len=len(block))
            yield bytes(memoryview(block)[:size])


_CODECS: dict[int, Callable[[bytes], Iterator[bytes]]] = {
    0: _plain,
    1: _gzip,
    2: _snappy,
    3: _lz4,
    4: _zstd,
}
