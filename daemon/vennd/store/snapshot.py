"""Snapshots: a header, then each pane, then a SHA-256, all in msgpack (docs/formats.md)."""

import hashlib
import io
from collections.abc import Iterator
from typing import Annotated, Any, BinaryIO, TypeVar

import msgpack
import msgspec
import numpy as np

from vennd.errors import FormatError, VenndError
from vennd.grid import EARLIEST, LATEST, Grid, Pane
from vennd.sketch import Sampling, Sketch, decode_checked, normal_text
from vennd.store.erasure.listing import Erasures
from vennd.store.ledger import Gap, Ledger
from vennd.store.shape import require_shape, shape_of
from vennd.store.view import StoreView

VERSION = 2

_MAGIC = msgpack.packb("vennd snapshot")
_TRAILER_SIZE = len(msgpack.packb(bytes(32)))
_BLOCK = 2**20
_MOST_ITEMS = 2**16  # Lists and maps are capped, so that a forged length allocates little.
# Names of up to this many characters are imported whatever limits.name_size is, since the
# daemon that wrote the snapshot may have had a higher limit.
_LONGEST_NAME = 2**16

_Instant = Annotated[int, msgspec.Meta(ge=EARLIEST, lt=LATEST)]
_Part = TypeVar("_Part")


class _Header(msgspec.Struct, omit_defaults=True):
    shape: dict[str, int | str]
    attributes: dict[str, _Instant]
    gaps: list[Gap]
    erasures: bytes = b""


def write(view: StoreView) -> Iterator[bytes]:
    """The pieces of a snapshot of everything in the view."""
    digest = hashlib.sha256()
    for piece in _pieces(view):
        digest.update(piece)
        yield piece
    yield msgpack.packb(digest.digest())


def _pieces(view: StoreView) -> Iterator[bytes]:
    shape = dict(shape_of(view.sampling, view.grid))
    header = _Header(shape, view.ledger.attributes, view.ledger.gaps, view.erasures.to_bytes())
    yield _MAGIC + msgpack.packb(VERSION) + msgspec.msgpack.encode(header)
    for pane, data in view.encoded():
        yield msgpack.packb([*pane, data])


class Snapshot:
    """A snapshot in a file. Its version, checksum and shape are checked on opening.

    Each iteration reads the panes from the start, and checks each one.
    """

    def __init__(self, file: BinaryIO, sampling: Sampling, grid: Grid, name_size: int = 0) -> None:
        self._file, self._sampling, self._grid = file, sampling, grid
        self._longest_name = max(name_size, _LONGEST_NAME)
        self._end = file.seek(0, io.SEEK_END) - _TRAILER_SIZE
        self.checksum = _check(file, self._end)
        header = self._rewind()
        remedy = "import it into a daemon with those settings"
        require_shape(shape_of(sampling, grid), header.shape, "the snapshot", remedy)
        if not all(0 <= gap.until < LATEST for gap in header.gaps):
            raise FormatError("the snapshot is malformed: a gap has no valid time")
        self.ledger = Ledger(attributes=header.attributes, gaps=header.gaps)
        try:
            self.erasures = Erasures.from_bytes(header.erasures)
        except ValueError as error:
            raise FormatError(f"the snapshot's erasures are malformed: {error}") from None
        if any(end != grid.floor(end) for end in np.unique(self.erasures.until).tolist()):
            raise FormatError("the snapshot's erasures are malformed: one ends within a pane")

    def __iter__(self) -> Iterator[tuple[Pane, Sketch]]:
        self._rewind()
        while self._unpacker.tell() < self._end:
            name, period, data = self._next(tuple[str, _Instant, bytes])
            if len(name) > self._longest_name:
                message = f"the set {name!r:.80} is past limits.name_size: raise that limit"
                raise VenndError(message, code="limit_exceeded")
            if not name or name != normal_text(name) or period != self._grid.floor(period):
                raise FormatError(f"the snapshot is malformed: {name!r:.80} at {period} is no pane")
            yield Pane(name, period), decode_checked(data, self._sampling)

    def _rewind(self) -> _Header:
        """Reads the file from its start up to the first pane."""
        self._file.seek(0)
        self._unpacker = msgpack.Unpacker(
            self._file,
            read_size=_BLOCK,
            max_buffer_size=min(self._end + 2 * _BLOCK, 2**31 - 1),
            max_array_len=_MOST_ITEMS,
            max_map_len=_MOST_ITEMS,
        )
        self._next(str), self._next(int)
        return self._next(_Header)

    def _next(self, kind: type[_Part]) -> _Part:
        try:
            part: Any = self._unpacker.unpack()
            return msgspec.convert(part, kind, builtin_types=(bytes,))
        except (ValueError, msgpack.UnpackException, msgspec.ValidationError) as error:
            raise FormatError(f"the snapshot is malformed: {error}") from None


def _check(file: BinaryIO, end: int) -> bytes:
    """Checks the format and the checksum, and returns the checksum."""
    file.seek(0)
    opening = file.read(len(_MAGIC) + 1)
    if opening[:-1] != _MAGIC:
        raise FormatError("this is not a vennd snapshot; for a Theta sketch, use --theta")
    if not 1 <= opening[-1] <= VERSION:
        raise FormatError(
            f"the snapshot has format {opening[-1]}, and this vennd reads formats up to {VERSION}: "
            "import it with the newer vennd that wrote it",
            code="newer_format",
        )
    file.seek(0)
    digest = hashlib.sha256()
    for at in range(0, end, _BLOCK):
        digest.update(file.read(min(_BLOCK, end - at)))
    if file.read() != msgpack.packb(digest.digest()):
        raise FormatError("the snapshot is damaged or cut short (its checksum fails): use another")
    return digest.digest()
