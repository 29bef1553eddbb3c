"""A plain bottom-k sampler to hold the NumPy one against, and ways to build its inputs."""

import math

import mmh3
import numpy as np

from vennd.sketch import Attribute, Entries, hash_keys, key_column, merge, normal_key


def reference_hash(key, seed):
    data = key.to_bytes(8, "little", signed=True) if isinstance(key, int) else key.encode()
    return mmh3.hash64(data, seed, signed=False)[0] >> 1


def _precedence(weight, attrs, names):
    kinds = {bool: 1, int: 2, float: 2, str: 3}
    return weight, [(kinds[type(attrs[n])], attrs[n]) if n in attrs else (0, 0) for n in names]


def reference_sketch(sampling, sightings):
    """({key: (hash, weight, attrs)}, the (k+1)-th key's hash or None) of (key, weight, attrs)."""
    names = sorted({name for _, _, attrs in sightings for name in attrs})
    best = {}
    for key, weight, attrs in sorted(sightings, key=lambda s: _precedence(*s[1:], names)):
        best[key] = (reference_hash(key, sampling.seed), weight, attrs)

    def rank(key):
        u, weight = best[key][0] / 2**63, best[key][1]
        return (u if sampling.ranks == "priority" else -math.log1p(-u)) / weight, best[key][0]

    ranked = sorted((k for k in best if rank(k)[0] < (sampling.threshold or math.inf)), key=rank)
    threshold = best[ranked[sampling.k]][0] if len(ranked) > sampling.k else None
    return {key: best[key] for key in ranked[: sampling.k]}, threshold


def as_reference(sketch):
    """A Sketch in the form that `reference_sketch` gives."""
    entries = sketch.entries
    columns = {name: column.tolist() for name, column in entries.attrs.items()}
    sample = {}
    for row, key in enumerate(entries.keys.tolist() if len(entries) else []):
        attrs = {name: values[row] for name, values in columns.items() if values[row] is not None}
        text = key.decode() if isinstance(key, bytes) else key
        sample[text] = (int(entries.hashes[row]), float(entries.weights[row]), attrs)
    return sample, sketch.threshold.hash or None


def entries_of(sampling, sightings):
    """Columns of (key, weight, attrs) triples."""
    keys = key_column([normal_key(key, sampling.key_type) for key, _, _ in sightings])
    names = {name for _, _, attrs in sightings for name in attrs}
    return Entries(
        hash_keys(keys, sampling.seed),
        np.array([weight for _, weight, _ in sightings], float),
        keys if sampling.keep_keys else None,
        {name: Attribute.of(attrs.get(name) for _, _, attrs in sightings) for name in names},
    )


def sketch_of(sampling, keys):
    """The sketch of keys of weight 1."""
    return merge(sampling, [], entries_of(sampling, [(key, 1.0, {}) for key in keys]))
