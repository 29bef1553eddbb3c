"""A sketch as bytes, as the store, snapshots and deltas hold it (docs/formats.md).

Equal sketches have equal bytes. Decoding copies nothing in the common forms, so the bytes
are also how a sketch is held in memory.
"""

import math
import struct
from enum import IntEnum

import msgpack
import numpy as np

from vennd.errors import FormatError
from vennd.sketch.entries import Attribute, Entries, code_type, repeated
from vennd.sketch.hashing import hash_keys
from vennd.sketch.keys import WIDEST, Keys, is_kept, key_column
from vennd.sketch.sampling import EXACT, MAX_WEIGHT, MIN_WEIGHT, Sampling, Threshold
from vennd.sketch.sketch import Sketch, is_below
from vennd.sketch.values import attribute_order, normal_attribute, normal_key, normal_text

# count, imported, key form, key width, pad, threshold hash, threshold value, equal weight
_HEADER = struct.Struct("<IBBBxQdd")
_LENGTH = struct.Struct("<I")
_FIXED = 2**64 - 1  # in place of a threshold's hash: the value is then a rank, not a weight
_PADDING = 4  # the mean bytes of padding at which keys are packed instead
_MALFORMED = (
    ValueError,
    TypeError,
    IndexError,
    ZeroDivisionError,
    struct.error,
    msgpack.UnpackException,
)


class _KeyForm(IntEnum):
    NONE = 0
    INTEGERS = 1
    PADDED = 2
    PACKED = 3


def encode(sketch: Sketch) -> bytes:
    entries, threshold = sketch.entries, sketch.threshold
    form, width, keys = _encode_keys(entries.keys)
    weight = entries.equal_weight
    if weight is None and (entries.weights == entries.weights[0]).all():
        weight = float(entries.weights[0])
    if threshold.negated_weight == -math.inf:
        mark = (_FIXED, threshold.rank)
    else:
        mark = (threshold.hash, -threshold.negated_weight)
    parts = [
        _HEADER.pack(len(entries), sketch.imported, form, width, *mark, weight or 0.0),
        entries.hashes.astype("<u8", copy=False).tobytes(),
        b"" if weight else entries.weights.astype("<f8", copy=False).tobytes(),
        keys,
    ]
    for name in sorted(entries.attrs):
        column = entries.attrs[name]
        head = msgpack.packb([name, column.values])
        codes = column.codes.astype(code_type(len(column.values)), copy=False)
        parts += [_LENGTH.pack(len(head)), head, codes.tobytes()]
    return b"".join(parts)


def decode(data: bytes, sampling: Sampling) -> Sketch:
    """The sketch in bytes that `encode` wrote. Use `decode_checked` for any other bytes."""
    count, imported, form, width, mark, value, weight = _HEADER.unpack_from(data)
    hashes = np.frombuffer(data, "<u8", count, _HEADER.size)
    at = _HEADER.size + 8 * count
    if weight:
        weights = repeated(weight, count)
    else:
        weights = np.frombuffer(data, "<f8", count, at)
        at += 8 * count
    keys, at = _decode_keys(data, at, count, form, width, sampling)
    attrs = {}
    while at < len(data):
        start = at + _LENGTH.size
        at = start + _LENGTH.unpack_from(data, at)[0]
        name, values = msgpack.unpackb(data[start:at])
        attrs[name] = Attribute(values, np.frombuffer(data, code_type(len(values)), count, at))
        at += attrs[name].codes.nbytes
    threshold = Threshold.fixed(value) if mark == _FIXED else sampling.threshold_at(mark, value)
    return Sketch(sampling, Entries(hashes, weights, keys, attrs), threshold, bool(imported))


def decode_checked(data: bytes, sampling: Sampling) -> Sketch:
    """The sketch in bytes from outside. Raises FormatError unless it keeps every invariant."""
    try:
        with np.errstate(all="ignore"):
            sketch = decode(data, sampling)
            _check_sample(sketch)
            _check_keys(sketch)
            _check_attributes(sketch.entries)
            _require(encode(sketch) == data, "it is not in canonical form")
    except _MALFORMED as error:
        raise FormatError(f"not a valid sketch: {error}") from None
    return sketch


def _encode_keys(keys: Keys | None) -> tuple[_KeyForm, int, bytes]:
    if keys is not None and keys.dtype.kind == "O":
        keys = key_column(keys.tolist()) if is_kept(keys).any() else None
    if keys is None or not len(keys):
        return _KeyForm.NONE, 0, b""
    if keys.dtype.kind == "i":
        return _KeyForm.INTEGERS, 0, keys.astype("<i8", copy=False).tobytes()
    if keys.dtype.kind == "O":
        texts = [
            key.to_bytes(8, "little", signed=True) if type(key) is int else key or b""
            for key in keys
        ]
        lengths = np.fromiter(map(len, texts), "<u2", len(texts))
        return _KeyForm.PACKED, 0, lengths.tobytes() + b"".join(texts)
    padded, width = keys.tobytes(), keys.itemsize
    if b"\0" not in padded:
        return _KeyForm.PADDED, width, padded
    lengths = np.strings.str_len(keys).astype("<u2")
    longest = int(lengths.max())
    if (longest - _PADDING) * len(keys) <= int(lengths.sum(dtype=np.int64)):
        return _KeyForm.PADDED, longest, keys.astype(f"S{longest}").tobytes()
    letters = np.frombuffer(padded, np.uint8).reshape(-1, width)
    packed = letters[np.arange(width) < lengths[:, None]]
    return _KeyForm.PACKED, longest, lengths.tobytes() + packed.tobytes()


def _decode_keys(
    data: bytes, at: int, count: int, form: int, width: int, sampling: Sampling
) -> tuple[Keys | None, int]:
    if form == _KeyForm.NONE:
        return None, at
    if form != _KeyForm.PACKED:
        keys = np.frombuffer(data, "<i8" if form == _KeyForm.INTEGERS else f"S{width}", count, at)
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


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def _check_sample(sketch: Sketch) -> None:
    hashes, weights, threshold = sketch.entries.hashes, sketch.entries.weights, sketch.threshold
    _require((hashes[:-1] < hashes[1:]).all(), "its hashes are out of order")
    _require((hashes < 2**63).all() and threshold.hash < 2**63, "a hash is out of range")
    _require(((weights >= MIN_WEIGHT) & (weights <= MAX_WEIGHT)).all(), "a weight is out of range")
    fixed = threshold == Threshold.fixed(threshold.rank)
    in_range = fixed or MIN_WEIGHT <= -threshold.negated_weight <= MAX_WEIGHT
    _require(in_range and threshold.rank > 0, "its threshold is out of range")
    if threshold != EXACT:
        ranks = sketch.sampling.rank(hashes, weights)
        _require(is_below(threshold, ranks, hashes, weights).all(), "a key is past its threshold")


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
    matching = hash_keys(keys, sampling.seed) == sketch.entries.hashes[kept]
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
