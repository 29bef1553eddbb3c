"""Reads files, archives and pipes in blocks of bounded size, and decompresses them.

An empty block means that a pipe has gone quiet. Later stages pass this on, so that the events read
so far are sent without waiting for more.
"""

import os
import select
import stat
import sys
import tempfile
import time
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from pathlib import PurePosixPath
from typing import IO, NamedTuple, Self, TypeAlias

import zstandard

from vennd.errors import FormatError, VenndError

Blocks: TypeAlias = Iterator[bytes]

BLOCK = 2**20
_PIPE_WAIT = 0.2  # seconds to wait for a pipe to fill a block
_ZSTD_STEP = 256  # bytes fed at a time, since zstd cannot limit output; they give at most 8 MiB
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_ZSTD = (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")  # a frame, or the padding that pzstd puts first
_UNSUPPORTED = {
    b"BZh91AY": "bzip2; pipe it through bzcat",
    b"\xfd7zXZ": "xz; pipe it through xzcat",
    b"\xd0\xcf\x11\xe0": "a workbook; save it as CSV",
}
_DOCUMENT_SUFFIXES = (".md", ".pdf", ".html", ".rst", ".doc", ".docx")


class Member(NamedTuple):
    """The decompressed contents of a file, or of one entry of an archive.

    `head` is the first bytes of `blocks`, for detecting the format. `file` has the same bytes if
    they can be read at random, and `live` is true for a pipe.
    """

    name: str
    head: bytes
    blocks: Blocks
    file: IO[bytes] | None
    live: bool


class InputFile:
    """A path, or "-" for standard input. `size` is None for a pipe."""

    def __init__(self, path: str) -> None:
        self.name = "stdin" if path == "-" else path
        try:
            where = sys.stdin.fileno() if path == "-" else path
            self._file = open(where, "rb", buffering=0, closefd=path != "-")  # noqa: SIM115
        except OSError as error:
            raise VenndError(f"cannot read {self.name}: {error.strerror}") from None
        status = os.fstat(self._file.fileno())
        self.size = status.st_size if stat.S_ISREG(status.st_mode) else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._file.close()

    @property
    def position(self) -> int:
        return 0 if self.size is None else self._file.tell()

    def members(self, skipped: Callable[[str], None]) -> Iterator[Member]:
        """The source itself, or each file in it if it is a zip archive."""
        live = self.size is None
        blocks = _pipe_blocks(self._file) if live else _file_blocks(self._file)
        member = _expanded(self.name, blocks, None if live else self._file, live)
        if not member.head.startswith(_ZIP):
            yield member
            return
        with (
            seekable(member) as file,
            _as_errors(self.name),
            zipfile.ZipFile(file) as archive,
        ):
            for entry in _entries(self.name, archive, skipped):
                name = f"{self.name}:{entry.filename}"
                yield _expanded(name, _entry_blocks(name, archive, entry), None, False)


@contextmanager
def seekable(member: Member) -> Iterator[IO[bytes]]:
    """The member as a file, copied to a temporary one if it must be."""
    if member.file:
        member.file.seek(0)
        yield member.file
        return
    with tempfile.TemporaryFile() as copy:
        copy.writelines(member.blocks)
        copy.seek(0)
        yield copy


@contextmanager
def _as_errors(name: str) -> Iterator[None]:
    """Turns the errors of the decompressors into a FormatError that names the file."""
    try:
        yield
    except (EOFError, zlib.error, zstandard.ZstdError, zipfile.BadZipFile) as error:
        cause = f" ({error})" if str(error) else ""
        raise FormatError(f"{name} is cut short or damaged{cause}; get a new copy") from None
    except (NotImplementedError, UnicodeError) as error:
        raise FormatError(f"{name} cannot be read ({error}); unpack it first") from None


def _file_blocks(file: IO[bytes]) -> Blocks:
    return iter(partial(file.read, BLOCK), b"")


def _pipe_blocks(pipe: IO[bytes]) -> Blocks:
    """Blocks of what arrives within `_PIPE_WAIT`. An empty block follows each short one."""
    while select.select([pipe], [], []) and (first := pipe.read(BLOCK)):
        block, deadline = bytearray(first), time.monotonic() + _PIPE_WAIT
        while len(block) < BLOCK and (left := deadline - time.monotonic()) > 0:
            if select.select([pipe], [], [], left)[0]:
                if not (more := pipe.read(BLOCK)):
                    yield bytes(block)
                    return
                block += more
        yield bytes(block)
        if len(block) < BLOCK:
            yield b""


def _peek(blocks: Blocks) -> tuple[bytes, Blocks]:
    """Enough of the first bytes to detect the format, and the blocks with those put back."""
    head = b""
    for block in blocks:
        head += block
        if len(head) >= len(b"ARROW1"):
            break
    return head, chain([head], blocks)


def _expanded(name: str, blocks: Blocks, file: IO[bytes] | None, live: bool) -> Member:
    """The member, decompressed if it is gzip or zstd. Refuses formats that cannot be read."""
    head, blocks = _peek(blocks)
    if head.startswith((b"\x1f\x8b", *_ZSTD)):
        expand = _unzstd if head.startswith(_ZSTD) else _gunzip
        (head, blocks), file = _peek(_checked(name, expand(blocks))), None
    for start, kind in _UNSUPPORTED.items():
        if head.startswith(start):
            raise FormatError(f"{name} is {kind}")
    if head[257:263] in (b"ustar\0", b"ustar "):
        raise FormatError(f"{name} is a tar archive; unpack it first")
    return Member(name, head, blocks, file, live)


def _checked(name: str, blocks: Blocks) -> Blocks:
    with _as_errors(name):
        yield from blocks


def _gunzip(blocks: Blocks) -> Blocks:
    """Unlike the gzip module, this never waits for more input while it holds output."""
    stream = zlib.decompressobj(wbits=31)
    for block in blocks:
        if not block:
            yield b""
        full = False
        while block or full:
            if stream.eof:  # another member may follow, or zeros that pad the file
                if not (block := block.lstrip(b"\0")):
                    break
                stream = zlib.decompressobj(wbits=31)
            if output := stream.decompress(block, BLOCK):
                yield output
            full = len(output) == BLOCK
            block = stream.unused_data if stream.eof else stream.unconsumed_tail
    if not stream.eof:
        raise EOFError


def _unzstd(blocks: Blocks) -> Blocks:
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
                while len(output) >= BLOCK:
                    yield bytes(output[:BLOCK])
                    del output[:BLOCK]
        if output or not block:
            yield bytes(output)
    if not stream.eof:
        raise EOFError


def _entries(
    name: str, archive: zipfile.ZipFile, skipped: Callable[[str], None]
) -> Iterator[zipfile.ZipInfo]:
    if {"xl/workbook.xml", "META-INF/manifest.xml"} & set(archive.namelist()):
        raise FormatError(f"{name} is a workbook; save it as CSV")
    for entry in archive.infolist():
        path = PurePosixPath(entry.filename.lower())
        if entry.is_dir() or path.name.startswith(".") or "__macosx" in path.parts:
            continue
        if path.suffix in _DOCUMENT_SUFFIXES or path.stem in ("readme", "license", "licence"):
            skipped(f"{name}:{entry.filename}")
        else:
            yield entry


def _entry_blocks(name: str, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Blocks:
    with _as_errors(name):
        if entry.header_offset < 0:
            raise zipfile.BadZipFile
        if entry.flag_bits & 1:
            raise NotImplementedError("it is encrypted")
        # zipfile puts no bound on what one read of the other methods expands to.
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise NotImplementedError("its compression is not deflate")
        with archive.open(entry) as file:
            yield from _file_blocks(file)
