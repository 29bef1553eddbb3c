"""HyperLogLog registers over all the keys of a pane, sampled or not (docs/formats.md).

A key's hash is mixed again, so that its register says nothing about whether it was sampled. The
mixed hash's leading bits choose a register, and its trailing zeros give a value. A register holds
the greatest value of its keys. Since the value does not depend on the number of registers, two
neighbours fold into one by taking the greater.
"""

import struct
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Registers: TypeAlias = NDArray[np.uint8]

FEWEST_BITS, MOST_BITS = 4, 20
GREATEST = 32

_MIX = np.uint64(0x9E3779B97F4A7C15)
_HEAD = struct.Struct("<BBBI")  # bits of the index, base, whether there are nibbles, listed values
_VALUE_BITS = 6
_NIBBLE = 15


def locate(hashes: NDArray[np.uint64], bits: int) -> tuple[NDArray[np.uint32], Registers]:
    """Each key's register, of 2^bits, and its value there."""
    mixed = hashes * _MIX
    low = mixed.astype(np.uint32)
    mixed >>= np.uint64(32)
    high = mixed.astype(np.uint32)
    low ^= high
    low ^= low - np.uint32(1)
    high >>= np.uint32(32 - bits)
    return high, np.bitwise_count(low)


def unite(parts: Sequence[Registers], hashes: Sequence[NDArray[np.uint64]], bits: int) -> Registers:
    """The registers of the parts' keys and of these hashes: 2^bits, or as few as any part has."""
    united = np.zeros(min([2**bits, *map(len, parts)]), np.uint8)
    for part in parts:
        np.maximum(united, fold(part, len(united)), out=united)
    for column in hashes:
        cells, values = locate(column, len(united).bit_length() - 1)
        np.maximum.at(united, cells.astype(np.intp), values)
    return united


def fold(registers: Registers, size: int) -> Registers:
    return registers if len(registers) == size else registers.reshape(size, -1).max(axis=1)


def encode(registers: Registers) -> bytes:
    """Four bits each above the least, with the larger ones listed; or only a list, if shorter."""
    base, half = int(registers.min()), len(registers) // 2
    dense = bool(8 * np.count_nonzero(registers) > len(registers))
    listed = np.flatnonzero(registers > (base + _NIBBLE if dense else 0))
    words = (listed << _VALUE_BITS | registers[listed]).astype("<u4")
    # NumPy is several times slower at shifting bytes, and at their minimum with a scalar.
    nibbles = np.minimum(registers - np.uint8(base), np.full_like(registers, _NIBBLE))
    packed = (nibbles[:half] | nibbles[half:] * np.uint8(16)).tobytes() if dense else b""
    return _HEAD.pack(half.bit_length(), base, dense, len(words)) + packed + words.tobytes()


def end(data: bytes | memoryview, at: int) -> int:
    """Where the registers that start at this offset end."""
    bits, _, dense, listed = _HEAD.unpack_from(data, at)
    if not FEWEST_BITS <= bits <= MOST_BITS:
        raise ValueError(f"it has 2^{bits} registers")
    return at + _HEAD.size + (2**bits // 2 if dense else 0) + 4 * int(listed)


def decode(data: bytes | memoryview, at: int) -> Registers:
    bits, base, dense, listed = _HEAD.unpack_from(data, at)
    stop, half = end(data, at), 2**bits // 2
    registers = np.zeros(2 * half, np.uint8)
    if dense:
        packed = np.frombuffer(data, np.uint8, half, at + _HEAD.size)
        np.bitwise_and(packed, _NIBBLE, out=registers[:half])
        # Shifting whole words is several times faster than shifting bytes.
        np.right_shift(packed.view("<u8"), 4, out=registers[half:].view("<u8"))
        registers[half:] &= _NIBBLE
        registers += np.uint8(base)
    if listed:
        words = np.frombuffer(data, "<u4", listed, stop - 4 * listed)
        registers[words >> _VALUE_BITS] = words & 2**_VALUE_BITS - 1
    return registers
