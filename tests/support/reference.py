"""A plain definition of a sketch to hold the NumPy one against, and ways to build its inputs.

A sighting is (key, weight, attrs), or (key, weight, attrs, time) with a time as `Entries` has it.
"""

import math
import struct
from collections import defaultdict
from typing import NamedTuple

import mmh3
import msgpack
import numpy as np

from vennd.sketch import Attribute, Entries, hash_keys, key_column, merge, normal_key

_WORD = 2**64 - 1
_KINDS = {bool: 1, int: 2, float: 2, str: 3}
_MISSING = (0, 0)


class Reference(NamedTuple):
    """Thresholds are the hash of the first key left out, or None. Keys are as they were sent."""

    entries: dict  # each key of either sample: (hash, its greatest sighting)
    threshold: int | None
    plain: int | None
    sightings: dict  # each key of the plain sample: (the sightings kept, its cutoff)
    registers: list | None


class Seen(NamedTuple):
    """A sighting less its key. `attrs` are sorted (name, (kind, value)) pairs."""

    time: int
    weight: float
    attrs: tuple

    @classmethod
    def of(cls, weight, attrs, time=0):
        present = {n: (_KINDS[type(v)], v) for n, v in attrs.items() if v is not None}
        return cls(time, weight, tuple(sorted(present.items())))

    def value(self, name):
        return dict(self.attrs).get(name, _MISSING)


def reference_hash(key, seed):
    data = key.to_bytes(8, "little", signed=True) if isinstance(key, int) else key.encode()
    return mmh3.hash64(data, seed, signed=False)[0] >> 1


def reference_sketch(sampling, sightings):
    seen = defaultdict(set)
    for key, *rest in sightings:
        sighting = Seen.of(*rest)
        seen[key].add(sighting if sampling.sightings else sighting._replace(time=0))
    hashes = {key: reference_hash(key, sampling.seed) for key in seen}
    best = {key: _greatest(seen[key]) for key in seen}
    weighted, threshold = _sample(sampling, hashes, lambda key: best[key].weight)
    plain, plain_threshold = _sample(sampling, hashes, lambda key: 1)
    full = sampling.threshold is not None or len(seen) > sampling.k
    return Reference(
        {key: (hashes[key], best[key]) for key in {*weighted, *plain}},
        threshold,
        plain_threshold,
        {key: _capped(seen[key], hashes[key], sampling.sightings) for key in plain},
        _registers(hashes.values(), sampling.k) if full and sampling.registers else None,
    )


def _sample(sampling, hashes, weight):
    def rank(key):
        u = hashes[key] / 2**63
        return (u if sampling.ranks == "priority" else -math.log1p(-u)) / weight(key), hashes[key]

    ranked = sorted((k for k in hashes if rank(k)[0] < (sampling.threshold or math.inf)), key=rank)
    return ranked[: sampling.k], hashes[ranked[sampling.k]] if len(ranked) > sampling.k else None


def _names(seen):
    return sorted({name for sighting in seen for name, _ in sighting.attrs})


def _greatest(seen):
    names = _names(seen)
    return max(seen, key=lambda s: (s.weight, [s.value(name) for name in names], s.time))


def _capped(seen, key_hash, cap):
    if not cap:
        return {_greatest(seen)}, 0 if len({s.attrs for s in seen}) > 1 else math.inf
    if len(seen) <= cap:
        return seen, math.inf
    names = _names(seen)
    ordered = sorted(seen, key=lambda s: (s.time, s.weight, [s.value(name) for name in names]))
    kept = {_greatest(seen), ordered[0], ordered[-1], min(ordered, key=lambda s: s.weight)}
    kept.update([s for s in ordered if s.time][:1])
    for name in names:

        def value(sighting, name=name):
            return sighting.value(name)

        present = [s for s in ordered if value(s) != _MISSING]
        kept |= {min(ordered, key=value), min(present, key=value), max(present[::-1], key=value)}
    cutoff = sorted(_priority(s, key_hash) for s in seen)[cap]
    return kept | {s for s in seen if _priority(s, key_hash) < cutoff}, cutoff


def _scrambled(word):
    for factor in (0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53):
        word = (word ^ word >> 33) * factor & _WORD
    return word ^ word >> 33


def _priority(sighting, key_hash):
    (weight_bits,) = struct.unpack("Q", struct.pack("d", sighting.weight))
    word = _scrambled(key_hash ^ weight_bits) + sighting.time
    for name, (_, value) in sighting.attrs:
        word += mmh3.hash64(msgpack.packb([name, value]), 0, signed=False)[0]
    return (_scrambled(word & _WORD) >> 1) / 2**63 / sighting.weight


def _registers(hashes, k):
    bits = max(round(math.log2(8 * k)), 4)
    registers = [0] * 2**bits
    for key_hash in hashes:
        mixed = key_hash * 0x9E3779B97F4A7C15 & _WORD
        digits = f"{(mixed ^ mixed >> 32) & 2**32 - 1:032b}"
        value = min(33 - len(digits.rstrip("0")), 32)
        registers[mixed >> 64 - bits] = max(registers[mixed >> 64 - bits], value)
    return registers


def as_reference(sketch):
    """A Sketch in the form that `reference_sketch` gives."""
    entries, further = sketch.entries, sketch.sightings
    keys = entries.keys.tolist() if len(entries) else []
    keys = [key.decode() if isinstance(key, bytes) else key for key in keys]
    best = _rows(entries)
    kept = [{sighting} for sighting in best[: sketch.plain_size]]
    for owner, sighting in zip(further.owners, _rows(further.others), strict=True):
        assert sighting not in kept[owner]
        kept[owner].add(sighting)
    cutoffs = dict(zip(further.capped.tolist(), further.cutoffs.tolist(), strict=True))
    return Reference(
        dict(zip(keys, zip(entries.hashes.tolist(), best, strict=True), strict=True)),
        sketch.threshold.hash or None,
        sketch.plain.hash or None,
        {keys[row]: (seen, cutoffs.get(row, math.inf)) for row, seen in enumerate(kept)},
        None if sketch.registers is None else sketch.registers.tolist(),
    )


def _rows(entries):
    columns = {name: column.tolist() for name, column in entries.attrs.items()}
    times = [0] * len(entries) if entries.times is None else entries.times.tolist()
    return [
        Seen.of(weight, {name: values[row] for name, values in columns.items()}, times[row])
        for row, weight in enumerate(entries.weights.tolist())
    ]


def entries_of(sampling, sightings):
    """The sightings as columns."""
    keys = key_column([normal_key(s[0], sampling.key_type) for s in sightings])
    names = {name for s in sightings for name in s[2]}
    times = np.array([s[3] if len(s) > 3 else 0 for s in sightings], np.uint32)
    return Entries(
        hash_keys(keys, sampling.seed),
        np.array([s[1] for s in sightings], float),
        keys if sampling.keep_keys else None,
        {name: Attribute.of(s[2].get(name) for s in sightings) for name in names},
        times if times.any() else None,
    )


def sketch_of(sampling, keys):
    """The sketch of keys of weight 1."""
    return merge(sampling, [], entries_of(sampling, [(key, 1.0, {}) for key in keys]))
