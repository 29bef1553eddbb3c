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
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from pathlib import PurePath, PurePosixPath
from typing import IO, NamedTuple, Self

from vennd.errors import FormatError, VenndError
from vennd.sources.files.unpack import folders
from vennd.sources.files.unpack.compression import DAMAGE, Blocks, decompressor
from vennd.sources.files.unpack.folders import Partitions

BLOCK = 2**20
_PIPE_WAIT = 0.2  # seconds to wait for a pipe to fill a block
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an .xls workbook, or has a password; save it as .xlsx with none",
    b"\x04\x22\x4d\x18": "LZ4; pipe it through lz4cat",
    b"7z\xbc\xaf": "a 7z archive; unpack it first",
    b"Rar!\x1a": "a RAR archive; unpack it first",
}
_OTHER_WORKBOOKS = {"xl/workbook.bin", "META-INF/manifest.xml"}


class Place(NamedTuple):
    """What a file's path says of it. `stem` is None for standard input.

    `partitions` come from within the folder or archive that was given, and `outer` from above it.
    """

    stem: str | None = None
    partitions: Partitions = {}  # noqa: RUF012
    outer: Partitions = {}  # noqa: RUF012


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
    place: Place

    @property
    def is_zip(self) -> bool:
        return self.head.startswith(_ZIP)


class InputFile:
    """A path, or "-" for standard input. `size` is None for a pipe."""

    def __init__(self, path: str, partitions: Partitions | None = None) -> None:
        self.name, self._place = "stdin" if path == "-" else path, Place()
        try:
            if path != "-":
                outer = folders.partitions(PurePath(os.path.abspath(path)).parent.parts)
                self._place = Place(folders.stem(path), partitions or {}, outer)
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
        """The source itself, or each file in it if it is a zip archive. A workbook is one file."""
        live = self.size is None
        blocks = _pipe_blocks(self._file) if live else _file_blocks(self._file)
        member = _expanded(self.name, blocks, None if live else self._file, live, self._place)
        if not member.is_zip:
            yield member
            return
        with seekable(member) as file, as_errors(self.name), zipfile.ZipFile(file) as archive:
            if is_workbook(self.name, archive):
                yield member._replace(file=file)
                return
            for entry in _entries(self.name, archive, skipped):
                name, inner = f"{self.name}:{entry.filename}", PurePosixPath(entry.filename)
                columns = self._place.partitions | folders.partitions(inner.parent.parts)
                place = Place(folders.stem(entry.filename), columns, self._place.outer)
                yield _expanded(name, entry_blocks(name, archive, entry), None, False, place)


def is_workbook(name: str, archive: zipfile.ZipFile) -> bool:
    """Whether this is an .xlsx file. Refuses the workbooks of other formats."""
    names = set(archive.namelist())
    if names & _OTHER_WORKBOOKS:
        raise FormatError(f"{name} is a workbook, but not .xlsx; save it as .xlsx or CSV")
    return "xl/workbook.xml" in names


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
def as_errors(name: str) -> Iterator[None]:
    """Turns the errors of the decompressors into a FormatError that names the file."""
    try:
        yield
    except (*DAMAGE, zipfile.BadZipFile) as error:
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


def _expanded(
    name: str, blocks: Blocks, file: IO[bytes] | None, live: bool, place: Place
) -> Member:
    """The member, decompressed if need be. Refuses formats that cannot be read."""
    head, blocks = _peek(blocks)
    if expand := decompressor(name, head):
        (head, blocks), file = _peek(_checked(name, expand(blocks, BLOCK))), None
    for start, kind in _UNSUPPORTED.items():
        if head.startswith(start):
            raise FormatError(f"{name} is {kind}")
    if head[257:263] in (b"ustar\0", b"ustar "):
        raise FormatError(f"{name} is a tar archive; unpack it first")
    if head.startswith(b"ORC") and name.endswith(".orc"):
        raise FormatError(f"{name} is ORC; write the table as Parquet")
    if head.startswith(b"\0") and name.endswith((".snappy", ".lz4")):
        raise FormatError(f"{name} has Hadoop's own compression; pipe it from `hadoop fs -text`")
    return Member(name, head, blocks, file, live, place)


def _checked(name: str, blocks: Blocks) -> Blocks:
    with as_errors(name):
        yield from blocks


def _entries(
    name: str, archive: zipfile.ZipFile, skipped: Callable[[str], None]
) -> list[zipfile.ZipInfo]:
    def is_data(entry: zipfile.ZipInfo) -> bool:
        parts = [part for part in PurePosixPath(entry.filename).parts if part != ".."]
        return all(
            folders.is_data(f"{name}:{'/'.join(parts[:depth])}", part, depth < len(parts), skipped)
            for depth, part in enumerate(parts, 1)
        )

    return [e for e in archive.infolist() if e.filename[-1:] != "/" and is_data(e)]


def entry_blocks(name: str, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Blocks:
    with as_errors(name):
        if entry.header_offset < 0:
            raise zipfile.BadZipFile
        if entry.flag_bits & 1:
            raise NotImplementedError("it is encrypted")
        # zipfile puts no bound on what one read of the other methods expands to.
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise NotImplementedError("its compression is not deflate")
        with archive.open(entry) as file:
            yield from _file_blocks(file)
