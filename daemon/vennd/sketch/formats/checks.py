"""Decoding a sketch that came from outside, which must be shown to keep every invariant."""

import struct
from dataclasses import replace

import msgpack
import numpy as np

from vennd.errors import FormatError
from vennd.sketch import registers
from vennd.sketch.entries import Entries
from vennd.sketch.formats.encoding import decode, encode
from vennd.sketch.hashing import hash_keys
from vennd.sketch.keys import WIDEST, is_kept
from vennd.sketch.merge import merge
from vennd.sketch.sampling import (
    EXACT,
    MAX_WEIGHT,
    MIN_WEIGHT,
    MOST_KEYS,
    MOST_SIGHTINGS,
    Sampling,
    Threshold,
)
from vennd.sketch.sightings import greatest_rows
from vennd.sketch.sketch import Sketch, is_below
from vennd.sketch.values import attribute_order, normal_attribute, normal_key, normal_text

_LONGEST_PANE = 49 * 3600 * 1000  # milliseconds: a day on which a zone crossed the date line
_MALFORMED = (
    ValueError,
    TypeError,
    IndexError,
    ZeroDivisionError,
    struct.error,
    msgpack.UnpackException,
)


def decode_checked(data: bytes, sampling: Sampling) -> Sketch:
    """The sketch in these bytes, of either format. Raises FormatError if it is not valid."""
    try:
        with np.errstate(all="ignore"):
            sketch = decode(data, sampling)
            _check_rows(sketch.entries)
            _check_samples(sketch)
            _check_keys(sketch)
            _require(encode(_remade(sketch)) == data, "it is not in canonical form")
    except _MALFORMED as error:
        raise FormatError(f"not a valid sketch: {error}") from None
    return sketch


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def _remade(sketch: Sketch) -> Sketch:
    """The sketch with its further sightings put in order, and any that it should lack removed."""
    sightings = sketch.sightings
    if not sightings:
        return sketch
    _check_rows(sightings.others)
    cutoffs = sightings.cutoffs
    _require(not sightings.kept or (cutoffs > 0).all(), "a cutoff is out of range")
    both = Entries.concatenate([replace(sketch.entries, keys=None), sightings.others])
    winners = greatest_rows(both, np.concatenate([np.arange(len(sketch)), sightings.owners]))
    _require((winners < len(sketch)).all(), "an entry is not its key's greatest sighting")
    ours = sketch.sampling
    roomy = Sampling(MOST_KEYS, ours.ranks, ours.seed, ours.key_type, sightings=MOST_SIGHTINGS)
    return merge(roomy, [sketch])


def _check_rows(rows: Entries) -> None:
    weights = rows.weights
    _require(((weights >= MIN_WEIGHT) & (weights <= MAX_WEIGHT)).all(), "a weight is out of range")
    _require(rows.times is None or (rows.times <= _LONGEST_PANE).all(), "a time is out of range")
    _check_attributes(rows)


def _check_samples(sketch: Sketch) -> None:
    hashes, weights, plain = sketch.entries.hashes, sketch.entries.weights, sketch.plain
    _require((hashes[:-1] < hashes[1:]).all(), "its hashes are out of order")
    _require((hashes < 2**63).all(), "a hash is out of range")
    _check_threshold(sketch.threshold, MIN_WEIGHT, MAX_WEIGHT)
    if plain is not None:
        _check_threshold(plain, 1.0, 1.0)
        _require((plain == EXACT) == sketch.exact, "only one of its samples is exact")
        _require(not sketch.imported, "it is of format 2, but marked as a Theta sketch")
    _require(
        sketch.sightings.kept or sketch.entries.times is None, "it has times, but no sightings"
    )
    if sketch.registers is not None:
        in_range = not sketch.exact and sketch.registers.max() <= registers.GREATEST
        _require(in_range, "its registers are out of range")
    if not sketch.exact:
        below = is_below(sketch.threshold, sketch.sampling.rank(hashes, weights), hashes, weights)
        _require(below[sketch.plain_size :].all(), "a key is past its threshold")


def _check_threshold(threshold: Threshold, lightest: float, heaviest: float) -> None:
    fixed = threshold == Threshold.fixed(threshold.rank)
    in_range = fixed or lightest <= -threshold.negated_weight <= heaviest
    _require(
        in_range and threshold.rank > 0 and threshold.hash < 2**63, "its threshold is out of range"
    )


def _check_keys(sketch: Sketch) -> None:
    keys, sampling = sketch.entries.keys, sketch.sampling
    if keys is None:
        return
    kept = is_kept(keys)
    keys = keys[kept]
    if keys.dtype.kind == "O":
        valid = all(normal_key(key, sampling.key_type) == key for key in keys)
    elif keys.dtype.kind == "S":
        valid = sampling.key_type == "text" and keys.itemsize <= WIDEST and (keys != b"").all()
        if not keys.tobytes().isascii():
            b" ".join(keys.tolist()).decode()
    else:
        valid = sampling.key_type == "integer"
    _require(valid, f"its keys are not of type {sampling.key_type}")
    matching = hash_keys(keys, sampling.hash_seed) == sketch.entries.hashes[kept]
    _require(matching.all(), "a key does not match its hash")


def _check_attributes(entries: Entries) -> None:
    for name, column in entries.attrs.items():
        values = column.values
        _require(name and name == normal_text(name), "an attribute has no valid name")
        _require(
            isinstance(values, list) and all(value is not None for value in values),
            f"attribute {name!r} has no list of values",
        )
        normal = [normal_attribute(value) for value in values]
        _require(repr(normal) == repr(values), f"attribute {name!r} has an invalid value")
        order = [attribute_order(value) for value in values]
        _require(order == sorted(set(order)), f"the values of {name!r} are out of order")
        used = np.unique(column.codes[column.codes > 0]).tolist()
        expected = list(range(1, len(values) + 1))
        _require(values and used == expected, f"the codes of {name!r} do not match its values")
