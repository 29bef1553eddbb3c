"""Decompresses a stream of blocks, without ever holding much more than one block of output.

Unlike the standard library's file objects, these never wait for more input while they hold output,
and they pass on the empty block by which a pipe says that it has gone quiet.
"""

import bz2
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeAlias

import zstandard

Blocks: TypeAlias = Iterator[bytes]
Decompressor: TypeAlias = Callable[[Blocks, int], Blocks]  # takes the most bytes in a block

DAMAGE = (EOFError, zlib.error, zstandard.ZstdError, lzma.LZMAError)

_ZSTD_STEP = 256  # bytes fed at a time, since zstd cannot limit output; they give at most 8 MiB
_ZSTD = (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")  # a frame, or the padding that pzstd puts first
_BZIP2 = re.compile(rb"BZh[1-9](?:1A|\x17r)")  # a block follows, or the end of an empty stream
_XZ_MEMORY = 2**28  # `xz -9` needs 65 MiB, but a header may ask for 4 GiB


def decompressor(name: str, head: bytes) -> Decompressor | None:
    """The decompressor for a file that begins with these six or more bytes, if it needs one."""
    if head.startswith(b"\x1f\x8b"):
        return partial(_inflate, 31)
    if head.startswith(_ZSTD):
        return _unzstd
    if _BZIP2.match(head):
        return partial(_expand, bz2.BZ2Decompressor)
    if head.startswith(b"\xfd7zXZ\0"):
        return partial(_expand, partial(lzma.LZMADecompressor, memlimit=_XZ_MEMORY))
    if name.endswith(".deflate") and head.startswith(b"x"):  # Hadoop's default has no signature
        return partial(_inflate, 15)
    return None


def _inflate(wbits: int, blocks: Blocks, size: int) -> Blocks:
    stream = zlib.decompressobj(wbits)
    for block in blocks:
        if not block:
            yield b""
        full = False
        while block or full:
            if stream.eof:  # another member may follow, or zeros that pad the file
                if not (block := block.lstrip(b"\0")):
                    break
                stream = zlib.decompressobj(wbits)
            if output := stream.decompress(block, size):
                yield output
            full = len(output) == size
            block = stream.unused_data if stream.eof else stream.unconsumed_tail
    if not stream.eof:
        raise EOFError


def _expand(
    new: Callable[[], bz2.BZ2Decompressor | lzma.LZMADecompressor], blocks: Blocks, size: int
) -> Blocks:
    """Reads bzip2 or xz. Parallel compressors write many streams in a row."""
    stream = new()
    for block in blocks:
        if not block:
            yield b""
        while block or not (stream.eof or stream.needs_input):
            if stream.eof:
                if not (block := block.lstrip(b"\0")):
                    break
                stream = new()
            try:
                output = stream.decompress(block, size)
            except OSError as error:  # which is how bz2 reports damage
                raise EOFError(error) from None
            except lzma.LZMAError as error:
                if "limit" in str(error):
                    raise NotImplementedError(f"it needs over {_XZ_MEMORY >> 20} MiB") from None
                raise
            if output:
                yield output
            block = stream.unused_data if stream.eof else b""
    if not stream.eof:
        raise EOFError


def _unzstd(blocks: Blocks, size: int) -> Blocks:
    stream = zstandard.ZstdDecompressor().decompressobj()
    for block in blocks:
        output = bytearray()
        for start in range(0, len(block), _ZSTD_STEP):
            step = block[start : start + _ZSTD_STEP]
            while step:
                if stream.eof:
                    stream = zstandard.ZstdDecompressor().decompressobj()
                output += stream.decompress(step)
                step = stream.unused_data if stream.eof else b""
                while len(output) >= size:
                    yield bytes(output[:size])
                    del output[:size]
        if output or not block:
            yield bytes(output)
    if not stream.eof:
        raise EOFError
