"""A Bloom filter of keys' hashes, in which a key sets three bits of one byte."""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from vennd.estimate.membership.candidates import Hashes, Indices

_BYTES_PER_KEY = 3  # When the filter is full, about one absent key in 70 passes it.
_TRIPLES = [sum(1 << bit for bit in bits) for bits in combinations(range(8), 3)]
_PATTERNS = np.resize(np.array(_TRIPLES, np.uint8), 256)


class BloomFilter:
    """Its `capacity` is at least `keys`. With more keys than that, more absent ones pass."""

    def __init__(self, keys: int) -> None:
        self._bytes = np.zeros(1 << (_BYTES_PER_KEY * keys).bit_length(), np.uint8)
        self.capacity = len(self._bytes) // _BYTES_PER_KEY

    def add(self, hashes: Hashes) -> None:
        places, patterns = self._locate(hashes)
        while len(places):  # Where keys share a byte only the last write stands, so try again.
            self._bytes[places] |= patterns
            lost = (self._bytes.take(places) & patterns != patterns).nonzero()[0]
            places, patterns = places.take(lost), patterns.take(lost)

    def passing(self, hashes: Hashes) -> Indices:
        """The rows of all the keys that were added, and of a few that were not."""
        places, patterns = self._locate(hashes)
        rows: Indices = (self._bytes.take(places) & patterns == patterns).nonzero()[0]
        return rows

    def _locate(self, hashes: Hashes) -> tuple[Indices, NDArray[np.uint8]]:
        """Only low bits are used, since a sample is of hashes whose high bits are small."""
        signed = hashes.view(np.int64)
        return (signed >> 8) & (len(self._bytes) - 1), _PATTERNS.take(signed & 255)
