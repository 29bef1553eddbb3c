"""The hash of Apache DataSketches Theta: MurmurHash3 x64-128, first half, shifted right once.

Short keys are hashed a column at a time in NumPy, long ones by mmh3. MurmurHash3 mixes a
zero word to zero, so the padding of a fixed-width column needs no masking.
"""

import mmh3
import numpy as np
from numpy.typing import NDArray

from vennd.sketch.keys import Keys

Words = NDArray[np.uint64]

_C1 = np.uint64(0x87C37B91114253D5)
_C2 = np.uint64(0x4CF5AD432745937F)
_FINAL = (np.uint64(0xFF51AFD7ED558CCD), np.uint64(0xC4CEB9FE1A85EC53))
_FINAL_SHIFT = np.uint64(33)
_ROWS = 16384  # the working arrays of this many keys stay in the processor's cache


def hash_bytes(data: bytes, seed: int) -> int:
    """The first 64 bits of the hash, unshifted."""
    return mmh3.mmh3_x64_128_utupledigest(data, seed)[0]


def hash_keys(keys: Keys, seed: int) -> Words:
    """The 63-bit hash of each key of a column in which every key is present."""
    hashes = np.empty(len(keys), np.uint64)
    if keys.dtype.kind == "O":
        hashes[:] = [
            hash_bytes(key.to_bytes(8, "little", signed=True) if type(key) is int else key, seed)
            for key in keys
        ]
    else:
        scratch = np.empty((2, min(len(keys), _ROWS)), np.uint64)
        for start in range(0, len(keys), _ROWS):
            part, out = keys[start : start + _ROWS], hashes[start : start + _ROWS]
            _murmur(*_words(part), seed, out, *scratch[:, : len(part)])
    hashes >>= np.uint64(1)
    return hashes


def _words(keys: Keys) -> tuple[Words, Words]:
    """The keys as rows of zero-padded little-endian words, and their lengths in bytes."""
    if keys.dtype.kind == "i":
        return np.ascontiguousarray(keys, "<i8").view("<u8")[:, None], np.array([8], np.uint64)
    width = keys.itemsize
    padded = np.ascontiguousarray(keys, f"S{-(-width // 8) * 8}")
    if padded.view(np.uint8)[width - 1 :: padded.itemsize].all():
        lengths = np.array([width], np.uint64)
    else:
        lengths = np.strings.str_len(padded).astype(np.uint64)
    return padded.view("<u8").reshape(len(keys), -1), lengths


def _rotate(words: Words, bits: int, spare: Words | None = None) -> Words:
    high = np.right_shift(words, np.uint64(64 - bits), out=spare)
    words <<= np.uint64(bits)
    words |= high
    return words


def _mix(
    words: Words, first: np.uint64, bits: int, second: np.uint64, out: Words, spare: Words
) -> Words:
    _rotate(np.multiply(words, first, out=out), bits, spare)
    out *= second
    return out


def _murmur(
    words: Words, lengths: Words, seed: int, out: Words, other: Words, spare: Words
) -> None:
    """Writes the hashes to `out`. `other` and `spare` are scratch arrays of the same length."""
    if words.shape[1] == 1:  # The second half of the state has no word to take in.
        h1, h2 = _mix(words[:, 0], _C1, 31, _C2, out, spare), lengths ^ np.uint64(seed)
        h1 ^= h2
    else:
        h1, h2 = _absorb(words, lengths, seed, other, spare)
        h1 ^= lengths
        h2 ^= lengths
    np.add(h1, h2, out=out)
    np.add(h2, out, out=other)
    scramble(out, spare)
    out += scramble(other, spare)


def _absorb(
    words: Words, lengths: Words, seed: int, mixed: Words, spare: Words
) -> tuple[Words, Words]:
    """The two halves of the state once they have taken in every word."""
    h1 = h2 = np.array([seed], np.uint64)
    for block in range(0, words.shape[1], 2):
        h1 = h1 ^ _mix(words[:, block], _C1, 31, _C2, mixed, spare)
        before = h2
        if block + 1 < words.shape[1]:
            h2 = h2 ^ _mix(words[:, block + 1], _C2, 33, _C1, mixed, spare)
        whole = lengths >= 8 * block + 16
        if whole.any():
            next1 = (_rotate(h1.copy(), 27) + before) * np.uint64(5) + np.uint64(0x52DCE729)
            next2 = (_rotate(h2.copy(), 31) + next1) * np.uint64(5) + np.uint64(0x38495AB5)
            h1, h2 = np.where(whole, next1, h1), np.where(whole, next2, h2)
    return h1, h2


def scramble(words: Words, spare: Words | None = None) -> Words:
    """MurmurHash3's last step, in place: every bit of a word comes to affect every other."""
    for factor in _FINAL:
        words ^= np.right_shift(words, _FINAL_SHIFT, out=spare)
        words *= factor
    words ^= np.right_shift(words, _FINAL_SHIFT, out=spare)
    return words
