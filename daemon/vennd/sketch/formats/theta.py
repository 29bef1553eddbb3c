"""Compact Theta sketches of Apache DataSketches, serial versions 3 and 4 (docs/formats.md).

A plain sample is a Theta sketch: its hashes, and theta, the hash that they are all below. A sketch
of format 1 has no plain sample, but its weighted sample serves if the weights are equal.
"""

import math
import struct

import numpy as np
from numpy.typing import NDArray

from vennd.errors import FormatError, MismatchError, VenndError
from vennd.sketch.entries import Entries, repeated
from vennd.sketch.hashing import hash_bytes
from vennd.sketch.sampling import EXACT, Sampling
from vennd.sketch.sketch import Sketch

# preamble words, serial version, family, bits an entry, bytes of the count, flags, seed hash
_PREAMBLE = struct.Struct("<BBBBBBH")
_COMPACT_FAMILY = 3
_BIG_ENDIAN, _READ_ONLY, _EMPTY, _COMPACT, _ORDERED = 1, 2, 4, 8, 16
_EXACT_THETA = 2**63 - 1
_MOST_ENTRIES = 2**24
_UNPACKED_AT_ONCE = 2**16  # a multiple of 8, so that each run starts on a byte


def seed_hash(seed: int) -> int:
    return hash_bytes(seed.to_bytes(8, "little"), 0) & 0xFFFF


def drops_weights(sketch: Sketch) -> bool:
    """Whether the keys have weights that their Theta sketch, in which each weighs 1, lacks."""
    return sketch.entries.equal_weight != 1 or sketch.threshold.negated_weight not in (
        -1,
        -math.inf,
    )


def to_theta(sketch: Sketch) -> bytes:
    """Serial version 3. Raises VenndError for a full sketch of format 1 whose weights differ."""
    if plain := EXACT if sketch.exact else sketch.plain:
        hashes = sketch.entries.hashes[: None if sketch.exact else sketch.plain_size]
        sample = Entries(hashes, repeated(1.0, len(hashes)), None, {})
        sketch = Sketch(sketch.sampling, sample, plain)
    hashes, theta = sketch.entries.hashes, _theta(sketch)
    words = 3 if theta != _EXACT_THETA else 2 if len(hashes) > 1 else 1
    flags = _READ_ONLY | _COMPACT | _ORDERED | (0 if len(hashes) or words == 3 else _EMPTY)
    preamble = _PREAMBLE.pack(
        words, 3, _COMPACT_FAMILY, 0, 0, flags, seed_hash(sketch.sampling.hash_seed)
    )
    preamble += struct.pack("<I4xQ", len(hashes), theta)
    return preamble[: 8 * words] + hashes.astype("<u8").tobytes()


def from_theta(data: bytes, sampling: Sampling) -> Sketch:
    """The sketch of keys of weight 1. Raises FormatError, or MismatchError for another seed."""
    try:
        hashes, theta = _read(data, sampling)
    except (ValueError, struct.error) as error:
        raise FormatError(f"not a compact Theta sketch: {error}") from None
    threshold = EXACT if theta == _EXACT_THETA else sampling.threshold_at(theta, 1.0)
    entries = Entries(hashes, repeated(1.0, len(hashes)), None, {})
    return Sketch(sampling, entries, threshold, imported=True)


def _theta(sketch: Sketch) -> int:
    threshold, weight = sketch.threshold, sketch.entries.equal_weight
    fixed = threshold.negated_weight == -math.inf
    if weight is None or not (fixed or not len(sketch) or weight == -threshold.negated_weight):
        raise VenndError(
            "its keys have unequal weights, and it was stored in format 1, which has only a sample "
            "with unequal chances that a Theta sketch cannot express: use `vennd export` without "
            "--theta",
            code="not_applicable",
        )
    if not fixed:
        return threshold.hash
    chance = float(sketch.sampling.chance(weight, threshold.rank))
    above_entries = int(sketch.entries.hashes.max(initial=0)) + 1
    return min(max(math.ceil(chance * 2**63), above_entries), _EXACT_THETA)


def _read(data: bytes, sampling: Sampling) -> tuple[NDArray[np.uint64], int]:
    if len(data) < _PREAMBLE.size:
        raise ValueError(f"it has only {len(data)} bytes")
    words, version, family, bits, count_bytes, flags, mark = _PREAMBLE.unpack_from(data)
    if family != _COMPACT_FAMILY or flags & _BIG_ENDIAN:
        raise ValueError(f"its family is {family}, not 3; write it with compact().serialize()")
    if version not in (3, 4):
        raise ValueError(f"its serial version is {version}, not 3 or 4")
    if flags & _EMPTY:
        if len(data) != 8 * words or any(data[8:12]):
            raise ValueError("it is marked empty, but holds entries")
        return np.empty(0, np.uint64), _EXACT_THETA
    seed = sampling.hash_seed
    if mark != seed_hash(seed) and sampling.key_secret:
        raise MismatchError(
            "the Theta sketch was not made with this store's key_secret_file and seed: export it "
            f"from a daemon that has both, or make it of pseudonyms, with seed {seed}"
        )
    if mark != seed_hash(seed):
        raise MismatchError(
            f"the Theta sketch was made with another seed (its seed hash is {mark:#06x}, and "
            f"that of seed = {seed} is {seed_hash(seed):#06x}): make it with seed {seed}, "
            "and with no key_secret_file"
        )
    if version == 3:
        hashes, theta = _read_plain(data, words)
    else:
        hashes, theta = _read_packed(data, words, bits, count_bytes)
    if not 0 < theta <= _EXACT_THETA or (hashes >= theta).any():
        raise ValueError("its entries are not all below a valid theta")
    if (hashes[:-1] >= hashes[1:]).any() or not hashes.all():
        raise ValueError("it has a zero or repeated entry")
    return hashes, theta


def _read_plain(data: bytes, words: int) -> tuple[NDArray[np.uint64], int]:
    if words not in (1, 2, 3):
        raise ValueError(f"its preamble has {words} words")
    count = struct.unpack_from("<I", data, 8)[0] if words > 1 else 1
    theta = struct.unpack_from("<Q", data, 16)[0] if words == 3 else _EXACT_THETA
    _require_size(data, 8 * (words + count))
    return np.sort(np.frombuffer(data, "<u8", count, 8 * words)), theta


def _read_packed(
    data: bytes, words: int, bits: int, count_bytes: int
) -> tuple[NDArray[np.uint64], int]:
    if words not in (1, 2) or not 1 <= bits <= 63 or not 1 <= count_bytes <= 4:
        raise ValueError("its preamble is invalid")
    theta = struct.unpack_from("<Q", data, 8)[0] if words == 2 else _EXACT_THETA
    start = 8 * words + count_bytes
    count = int.from_bytes(data[8 * words : start], "little")
    if count > _MOST_ENTRIES:
        raise ValueError(f"it has more than {_MOST_ENTRIES} entries")
    _require_size(data, start + -(-count * bits // 8))
    packed = np.frombuffer(data, np.uint8, offset=start)
    steps = np.empty(count, np.uint64)
    for first in range(0, count, _UNPACKED_AT_ONCE):
        rows = min(_UNPACKED_AT_ONCE, count - first)
        wide = np.zeros((rows, 64), np.uint8)
        run = np.unpackbits(packed[first * bits // 8 :], count=rows * bits)
        wide[:, 64 - bits :] = run.reshape(rows, bits)
        steps[first : first + rows] = np.packbits(wide).view(">u8")
    return np.cumsum(steps), theta


def _require_size(data: bytes, size: int) -> None:
    if len(data) != size:
        raise ValueError(f"it has {len(data)} bytes where its preamble calls for {size}")
