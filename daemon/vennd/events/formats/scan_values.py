"""JSON and msgpack values at many places in a buffer, read at once.

A function that takes `good` clears it for the places where it finds something else.
"""

from typing import Any

import numpy as np

from vennd.events.columns import Array, Flat, Indexes, Mask, characters, cut, factorise, windows
from vennd.events.formats.documents import load_json, load_msgpack
from vennd.events.reasons import MessageError
from vennd.sketch.keys import WIDEST

# By a msgpack value's first byte: the size of a short text's header; the size of a scalar.
TEXT_HEADS = np.zeros(256, np.intp)
TEXT_HEADS[0xA0:0xC0] = 1
TEXT_HEADS[[0xC4, 0xD9]] = 2
_SCALAR_SIZES = np.zeros(256, np.intp)
_SCALAR_SIZES[[*range(0x80), 0xC0, 0xC2, 0xC3, *range(0xE0, 0x100)]] = 1
_SCALAR_SIZES[0xCA:0xD4] = 5, 9, 2, 3, 5, 9, 2, 3, 5, 9
_SCALAR_SIZES[0xD6:0xD8] = 6, 10
_TIMESTAMP_TYPE = 0xFF
NUMBER_TYPES = {0xCB: ">f8", 0xCD: ">u2", 0xCE: ">u4", 0xCF: ">u8", 0xD2: ">i4", 0xD3: ">i8"}

_FARTHEST = 512
_SCALAR_BYTES = b"0123456789+-.eE" + b"true false null NaN Infinity".replace(b" ", b"")


def msgpack_spans(data: bytes, at: Indexes, is_text: bool, good: Mask) -> tuple[Indexes, Indexes]:
    """Where the contents of short texts start, or whole scalars, and their lengths."""
    buffer = np.frombuffer(data, np.uint8)
    heads = buffer.take(at)
    if not is_text:
        sizes = _SCALAR_SIZES.take(heads)
        good &= sizes > 0
        if (extensions := (heads | 1) == 0xD7).any():
            stamps = (buffer.take(at + 1) == _TIMESTAMP_TYPE) & (
                (heads == 0xD6) | (windows(data, at + 2, ">u4") >> 2 < 10**9)
            )
            good &= ~extensions | stamps
        return at, sizes
    lengths = heads - np.uint8(0xA0)
    if lengths.max() < 32:
        return at + 1, lengths.astype(np.intp)
    sizes = TEXT_HEADS.take(heads)
    good &= sizes > 0
    return at + sizes, np.where(sizes == 1, lengths, buffer.take(at + 1)).astype(np.intp)


def msgpack_scalars(data: bytes, starts: Indexes, lengths: Indexes) -> Flat:
    heads = np.frombuffer(data, np.uint8).take(starts)
    if heads.max() < 0x80:
        return heads.astype(np.int64)
    if heads[0] in NUMBER_TYPES and (heads == heads[0]).all():
        return native(windows(data, starts + 1, NUMBER_TYPES[heads[0]]))
    matrix = characters(windows(data, starts, "S10"))
    packed = matrix[np.arange(10) < lengths[:, None]].tobytes()
    return list(load_msgpack(b"\xdd" + len(starts).to_bytes(4) + packed))


def native(numbers: Array) -> Flat:
    """Big-endian numbers as a column."""
    if numbers.dtype.kind == "f":
        return numbers.astype(np.float64)
    return numbers.astype(np.int64 if numbers.max() < 2**63 else np.uint64)


def distances(data: bytes, at: Indexes, byte: int, usual: int, good: Mask) -> Indexes:
    """How far it is from each place to the next such byte."""
    found, missed = _distances(data, at, byte, min(usual // 8 * 8 + 16, _FARTHEST))
    if len(rows := np.flatnonzero(missed & good)):
        found[rows], missed = _distances(data, at[rows], byte, _FARTHEST)
        good[rows[missed]] = False
    return found


def _distances(data: bytes, at: Indexes, byte: int, width: int) -> tuple[Indexes, Mask]:
    hits = characters(windows(data, at, f"S{width}")) == byte
    found = hits.argmax(axis=1)
    return found, (found == 0) & ~hits[:, 0]


def _load_scalars(texts: Array) -> list[Any]:
    matrix = np.full((len(texts), texts.itemsize + 1), ord(","), np.uint8)
    np.maximum(characters(texts), ord(" "), out=matrix[:, :-1])
    return list(load_json(b"[%b]" % matrix.ravel()[:-1].tobytes()))


def json_scalars(data: bytes, starts: Indexes, lengths: Indexes, good: Mask) -> list[Any]:
    """Numbers, true, false and null; 0 wherever `good` ends up clear."""
    last = np.frombuffer(data, np.uint8).take(starts + lengths - 1)
    good &= (lengths > 0) & (lengths <= WIDEST) & (last != 0)
    texts = cut(data, starts, lengths * good)
    texts[~good] = b"0"
    others = texts.tobytes().translate(None, _SCALAR_BYTES)
    if len(others) == texts.nbytes - np.where(good, lengths, 1).sum():  # only the padding
        try:
            return _load_scalars(texts)
        except MessageError:
            pass
    distinct = factorise(texts)
    good &= np.array([_is_scalar(text) for text in distinct.values])[distinct.codes]
    texts[~good] = b"0"
    return _load_scalars(texts)


def _is_scalar(text: bytes) -> bool:
    try:
        load_json(text)
    except MessageError:
        return False
    return not text.translate(None, _SCALAR_BYTES)
