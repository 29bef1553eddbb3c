"""A block of the journal as bytes: its directory of panes, then their entries (docs/formats.md)."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from vennd.grid import Pane
from vennd.sketch import Sampling, Sketch, decode, encode
from vennd.store.stage.filters import RAISE_MASK, SLOT_SHIFT
from vennd.store.stage.runs import RAISE_BYTES, Additions, Chunk, Run, cuts

# A query reads a whole block for one pane, and each block costs some NumPy calls to write.
_BLOCK_BYTES = 2**17
# A run is put in order this much at a time, because taking rows costs time for each value that an
# attribute has in the whole.
_STRETCH_BYTES = 2**21
_LISTING_BYTES = 24  # about what a pane takes in a directory

_HEAD = struct.Struct("<II")  # the number of panes, and the size of the directory
_PANES = msgspec.msgpack.Decoder(list[Pane])
# Rows are encoded as a sketch's are, and no setting but the type of keys affects that.
_ANY_SAMPLING = Sampling()


class Encoded(NamedTuple):
    panes: list[Pane]
    directory: bytes
    contents: bytes


def encode_run(run: Run, start: int = 0) -> Iterator[Encoded]:
    """The blocks of `run.panes[start:]`, which must have only entries and raises."""
    row_bytes = run.entries.nbytes // max(len(run.entries), 1)
    sizes = np.diff(run.edges) * row_bytes + np.diff(run.raise_edges) * RAISE_BYTES + _LISTING_BYTES
    for first, last in cuts(sizes[start:], _STRETCH_BYTES):
        stretch = run.part(start + first, start + last)
        for edges in cuts(sizes[start + first : start + last], _BLOCK_BYTES):
            yield _encode(stretch.part(*edges))


def decode_panes(directory: bytes) -> list[Pane]:
    return _PANES.decode(memoryview(directory)[_HEAD.size + _counts(directory).nbytes :])


def pane_sizes(directory: bytes, contents_size: int) -> NDArray[np.int64]:
    """Roughly the bytes that each pane takes in a block."""
    rows, raises = _counts(directory).astype(np.int64)
    row_bytes = (contents_size - raises.sum() * RAISE_BYTES) // max(rows.sum(), 1)
    sizes: NDArray[np.int64] = rows * row_bytes + raises * RAISE_BYTES + _LISTING_BYTES
    return sizes


def decode_block(data: bytes, sampling: Sampling) -> Additions:
    """The directory and contents together, with panes numbered as they are in the directory."""
    count, at = _HEAD.unpack_from(data)
    row_counts, raise_counts = _counts(data)
    slots = np.arange(count, dtype=np.int32)
    raises = np.repeat(slots.astype(np.int64) << SLOT_SHIFT, raise_counts)
    raises |= np.frombuffer(data, "<u4", len(raises), at)
    entries = decode(data[at + len(raises) * RAISE_BYTES :], sampling).entries
    chunks = [Chunk(np.repeat(slots, row_counts), entries)] if len(entries) else []
    return Additions(chunks, [raises] if len(raises) else [])


def _encode(run: Run) -> Encoded:
    counts = np.diff([run.edges, run.raise_edges]).astype("<u4").tobytes()
    listed = msgspec.msgpack.encode(run.panes)
    head = _HEAD.pack(len(run.panes), _HEAD.size + len(counts) + len(listed))
    raises = (run.raises & RAISE_MASK).astype("<u4").tobytes()
    rows = encode(Sketch(_ANY_SAMPLING, run.entries))
    return Encoded([*run.panes], head + counts + listed, raises + rows)


def _counts(directory: bytes) -> NDArray[np.uint32]:
    """Two rows: how many entries each pane has, and how many raises."""
    count, _ = _HEAD.unpack_from(directory)
    return np.frombuffer(directory, "<u4", 2 * count, _HEAD.size).reshape(2, count)
