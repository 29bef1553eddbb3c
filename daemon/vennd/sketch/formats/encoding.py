"""A sketch as bytes, as the store, snapshots and deltas hold it (docs/formats.md).

Equal sketches have equal bytes. Decoding copies little in the common forms, so the bytes are
also how a sketch is held in memory. They begin with the sketch's core: its thresholds, hashes,
weights and registers, which are all that a plain count reads. The details follow: keys, times,
further sightings and attributes.
"""

import math
import struct
from enum import IntEnum
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray

from vennd.sketch import registers
from vennd.sketch.entries import Attribute, Entries, code_type, repeated
from vennd.sketch.keys import Keys, is_kept, key_column
from vennd.sketch.sampling import Sampling, Threshold
from vennd.sketch.sightings import NOT_KEPT, ONE_EACH, Sightings
from vennd.sketch.sketch import Sketch

# count, imported, key form, key width, flags, threshold hash, threshold value, equal weight
_HEADER = struct.Struct("<IBBBBQdd")
_THRESHOLD = struct.Struct("<Qd")
# capped keys, the greatest count of one key's others, whether they have times, equal weight
_OTHERS = struct.Struct("<IIBd")
_LENGTH = struct.Struct("<I")
FIXED = 2**64 - 1  # in place of a threshold's hash: the value is then a rank, not a weight
_PADDING = 4  # the mean bytes of padding at which keys are packed instead
TOP_BIT = np.uint64(2**63)

# The header's flags, which are all clear in format 1.
FORMAT_2 = 1
OWN_PLAIN = 2  # the plain sample ends at another key than the weighted one does
REGISTERS = 4
KEEPS_SIGHTINGS = 8
TIMES = 16
FURTHER = 32  # some key was seen in more than one way


class KeyForm(IntEnum):
    NONE = 0
    INTEGERS = 1
    PADDED = 2
    PACKED = 3


def encode(sketch: Sketch) -> bytes:
    entries, sightings = sketch.entries.folded(), sketch.sightings
    form, width, keys = _encode_keys(entries.keys)
    mark, times, hashes = _mark(sketch.threshold), _encode_times(entries), entries.hashes
    flags, plain, stored, further = TIMES if times else 0, b"", b"", b""
    if sketch.plain is not None:
        flags |= FORMAT_2 | KEEPS_SIGHTINGS * sightings.kept | FURTHER * bool(sightings)
        if _mark(sketch.plain) != _usual_plain(*mark):
            flags, plain = flags | OWN_PLAIN, _THRESHOLD.pack(*_mark(sketch.plain))
        if sketch.registers is not None:
            flags, stored = flags | REGISTERS, registers.encode(sketch.registers)
        if sightings and sightings.kept:
            further = _sized(_encode_further(sightings, len(entries)))
        elif sightings:  # a hash has a bit to spare, so these keys are marked at no cost
            hashes = hashes.copy()
            hashes[sightings.capped] |= TOP_BIT
    weight = entries.equal_weight or 0.0
    header = _HEADER.pack(len(entries), sketch.imported, form, width, flags, *mark, weight)
    core = [header, plain, _bytes(hashes, "<u8"), _encode_weights(entries), stored]
    return b"".join([*core, keys, times, further, *_encode_attributes(entries)])


def core_size(data: bytes) -> int:
    """How many of a sketch's first bytes `decode_core` reads."""
    count, _, _, _, flags, _, _, weight = _HEADER.unpack_from(data)
    at = (
        _HEADER.size + (_THRESHOLD.size if flags & OWN_PLAIN else 0) + count * (8 if weight else 16)
    )
    return registers.end(data, at) if flags & REGISTERS else int(at)


def decode_core(data: bytes, sampling: Sampling) -> Sketch:
    """The sketch less its details, which is good for counts and weights and never for merging."""
    return _decode(data, sampling, details=False)


def decode(data: bytes, sampling: Sampling) -> Sketch:
    """The sketch in bytes that `encode` wrote. Use `decode_checked` for any other bytes."""
    return _decode(data, sampling, details=True)


def _decode(data: bytes, sampling: Sampling, *, details: bool) -> Sketch:
    count, imported, form, width, flags, *mark, weight = _HEADER.unpack_from(data)
    at, plain, stored, threshold = _HEADER.size, None, None, _threshold(sampling, *mark)
    if flags & OWN_PLAIN:
        plain, at = _threshold(sampling, *_THRESHOLD.unpack_from(data, at)), at + _THRESHOLD.size
    elif flags:
        plain = threshold if mark[1] == 1 else _threshold(sampling, *_usual_plain(*mark))
    hashes = np.frombuffer(data, "<u8", count, at)
    weights, at = _decode_weights(data, at + hashes.nbytes, count, weight)
    encoded = memoryview(data)[at:] if flags & REGISTERS and not details else None
    if flags & REGISTERS and details:
        stored, at = registers.decode(data, at), registers.end(data, at)
    sightings = ONE_EACH if flags & KEEPS_SIGHTINGS else NOT_KEPT
    if flags & FURTHER and not sightings.kept:
        varied, hashes = np.flatnonzero(hashes >= TOP_BIT), hashes & ~TOP_BIT
        sightings = Sightings(False, capped=varied, cutoffs=np.zeros(len(varied)))
    keys, times, attrs = None, None, {}
    if details:
        keys, at = _decode_keys(data, at, count, form, width, sampling)
        times, at = _decode_times(data, at, count, flags & TIMES)
        if flags & FURTHER and sightings.kept:
            start, at = _unsized(data, at)
            sightings = _decode_further(data, start, at, hashes)
        attrs = _decode_attributes(data, at, len(data), count)
    entries = Entries(hashes, weights, keys, attrs, times)
    return Sketch(sampling, entries, threshold, bool(imported), plain, sightings, stored, encoded)


def _bytes(column: NDArray[Any], kind: str | np.dtype[Any]) -> bytes:
    return column.astype(kind, copy=False).tobytes()


def _sized(data: bytes) -> bytes:
    return _LENGTH.pack(len(data)) + data


def _unsized(data: bytes, at: int) -> tuple[int, int]:
    """Where the bytes that `_sized` wrote at this offset start and end."""
    return at + _LENGTH.size, at + _LENGTH.size + _LENGTH.unpack_from(data, at)[0]


def _mark(threshold: Threshold) -> tuple[int, float]:
    if threshold.negated_weight == -math.inf:
        return FIXED, threshold.rank
    return threshold.hash, -threshold.negated_weight


def _usual_plain(mark: int, value: float) -> tuple[int, float]:
    """The plain threshold of a sketch whose two samples end at the same place."""
    return mark, value if mark == FIXED else 1.0


def _threshold(sampling: Sampling, mark: int, value: float) -> Threshold:
    return Threshold.fixed(value) if mark == FIXED else sampling.threshold_at(mark, value)


def _encode_weights(rows: Entries) -> bytes:
    return b"" if rows.equal_weight else _bytes(rows.weights, "<f8")


def _decode_weights(
    data: bytes, at: int, count: int, weight: float
) -> tuple[NDArray[np.float64], int]:
    if weight:
        return repeated(weight, count), at
    return np.frombuffer(data, "<f8", count, at), at + 8 * count


def _encode_times(rows: Entries) -> bytes:
    return b"" if rows.times is None or not rows.times.any() else _bytes(rows.times, "<u4")


def _decode_times(
    data: bytes, at: int, count: int, present: int
) -> tuple[NDArray[np.uint32] | None, int]:
    return (np.frombuffer(data, "<u4", count, at), at + 4 * count) if present else (None, at)


def _encode_attributes(rows: Entries) -> list[bytes]:
    parts = []
    for name, column in sorted(rows.attrs.items()):
        parts.append(_sized(msgpack.packb([name, column.values])))
        parts.append(_bytes(column.codes, code_type(len(column.values))))
    return parts


def _decode_attributes(data: bytes, at: int, end: int, count: int) -> dict[str, Attribute]:
    attrs = {}
    while at < end:
        start, at = _unsized(data, at)
        name, values = msgpack.unpackb(data[start:at])
        attrs[name] = Attribute(values, np.frombuffer(data, code_type(len(values)), count, at))
        at += attrs[name].codes.nbytes
    return attrs


def _encode_further(sightings: Sightings, keys: int) -> bytes:
    others, counts = sightings.others.folded(), np.bincount(sightings.owners, minlength=keys)
    times, most = _encode_times(others), int(counts.max())
    head = _OTHERS.pack(len(sightings.capped), most, bool(times), others.equal_weight or 0.0)
    capped = _bytes(sightings.capped, "<u4") + _bytes(sightings.cutoffs, "<f8")
    columns = [_encode_weights(others), times, *_encode_attributes(others)]
    return b"".join([head, capped, _bytes(counts, code_type(most)), *columns])


def _decode_further(data: bytes, at: int, end: int, hashes: NDArray[np.uint64]) -> Sightings:
    capped_count, most, timed, weight = _OTHERS.unpack_from(data, at)
    capped = np.frombuffer(data, "<u4", capped_count, at := at + _OTHERS.size)
    cutoffs = np.frombuffer(data, "<f8", capped_count, at := at + capped.nbytes)
    counts = np.frombuffer(data, code_type(most), len(hashes), at := at + cutoffs.nbytes)
    if (count := int(counts.sum())) > end - at:
        raise ValueError("it has more sightings than bytes")
    weights, at = _decode_weights(data, at + counts.nbytes, count, weight)
    times, at = _decode_times(data, at, count, timed)
    owners = np.repeat(np.arange(len(hashes)), counts)
    others = Entries(hashes[owners], weights, None, _decode_attributes(data, at, end, count), times)
    return Sightings(True, others, owners, capped.astype(np.intp), cutoffs)


def _encode_keys(keys: Keys | None) -> tuple[KeyForm, int, bytes]:
    if keys is not None and keys.dtype.kind == "O":
        keys = key_column(keys.tolist()) if is_kept(keys).any() else None
    if keys is None or not len(keys):
        return KeyForm.NONE, 0, b""
    if keys.dtype.kind == "i":
        return KeyForm.INTEGERS, 0, keys.astype("<i8", copy=False).tobytes()
    if keys.dtype.kind == "O":
        texts = [
            key.to_bytes(8, "little", signed=True) if type(key) is int else key or b""
            for key in keys
        ]
        lengths = np.fromiter(map(len, texts), "<u2", len(texts))
        return KeyForm.PACKED, 0, lengths.tobytes() + b"".join(texts)
    padded, width = keys.tobytes(), keys.itemsize
    if b"\0" not in padded:
        return KeyForm.PADDED, width, padded
    lengths = np.strings.str_len(keys).astype("<u2")
    longest = int(lengths.max())
    if (longest - _PADDING) * len(keys) <= int(lengths.sum(dtype=np.int64)):
        return KeyForm.PADDED, longest, keys.astype(f"S{longest}").tobytes()
    letters = np.frombuffer(padded, np.uint8).reshape(-1, width)
    packed = letters[np.arange(width) < lengths[:, None]]
    return KeyForm.PACKED, longest, lengths.tobytes() + packed.tobytes()


def _decode_keys(
    data: bytes, at: int, count: int, form: int, width: int, sampling: Sampling
) -> tuple[Keys | None, int]:
    if form == KeyForm.NONE:
        return None, at
    if form != KeyForm.PACKED:
        keys = np.frombuffer(data, "<i8" if form == KeyForm.INTEGERS else f"S{width}", count, at)
        return keys, at + keys.nbytes
    lengths = np.frombuffer(data, "<u2", count, at)
    at += lengths.nbytes
    edges = at + np.cumsum(lengths, dtype=np.int64)
    end = int(edges[-1])
    if width:
        letters = np.zeros((count, width), np.uint8)
        letters[np.arange(width) < lengths[:, None]] = np.frombuffer(data, np.uint8, end - at, at)
        return letters.view(f"S{width}").ravel(), end
    spans = zip((edges - lengths).tolist(), edges.tolist(), strict=True)
    texts = [data[start:stop] or None for start, stop in spans]
    if sampling.key_type == "text":
        return np.array(texts, object), end
    numbers = [text and int.from_bytes(text, "little", signed=True) for text in texts]
    return np.array(numbers, object), end
