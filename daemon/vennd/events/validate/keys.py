"""The rule for keys under `key_type` and `key_form`, and its shortcuts (see rules.py).

The forms themselves are defined by `vennd.sketch.key_forms`.
"""

import re
from functools import partial

import numpy as np

from vennd.events.columns import Array, Flat, Mask, characters, fixed_width
from vennd.events.validate import rules, scalars
from vennd.sketch import Sampling
from vennd.sketch.key_forms import LONGEST_PLATE, PACKED_SIZES, KeyForm, formed_key

_NOT_UTF8 = "expected UTF-8 text; for packed addresses or UUIDs, set key_form under [sketch]"
_BYTE = rb"(?:25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])"
_IPV4 = re.compile(rb"\.".join([_BYTE] * 4))

# What a plate's characters become. A space or a dash is dropped, and `_ODD` is left to the rule.
_ODD = 0xFF
_PLATE = bytes(
    ord(c.upper()) if c.isascii() and c.isalnum() else 0 if c in "\0 -" else _ODD
    for c in map(chr, range(256))
)
_X = ord("x")
_HEX_CLASSES = bytes(
    _X if c in "0123456789abcdefABCDEF" else ord(c) * (c in "-:") for c in map(chr, range(256))
)
# The usual ways to write each form. The first is the stored one.
_LAYOUTS = {
    "mac": [b"xx:xx:xx:xx:xx:xx", b"xx-xx-xx-xx-xx-xx", b"x" * 12],
    "uuid": [b"xxxxxxxx-xxxx-xxxx-xxxx-xxxxxxxxxxxx", b"x" * 32],
}


def key_rules(sampling: Sampling, limit: int) -> tuple[rules.Rule, rules.Shortcut]:
    """The rule and its shortcut. A text key that is null or blank becomes empty."""
    form = sampling.key_form
    if sampling.key_type == "integer":
        return scalars.integer_key, scalars.plain_integers
    if form == "text":
        return partial(_text, limit=limit), partial(scalars.plain_texts, limit=limit)
    return partial(_formed, form=form, limit=limit), partial(_plain_forms, form=form, limit=limit)


def _text(value: object, limit: int) -> bytes:
    try:
        return scalars.sized_text(value, "key_size", limit)
    except UnicodeError:
        raise ValueError(_NOT_UTF8) from None


def _formed(value: object, form: KeyForm, limit: int) -> bytes:
    if not isinstance(value, scalars.Unnamed):
        value = formed_key(value, form)
    return scalars.sized_text(value, "key_size", limit)


def _plain_forms(column: Flat, form: KeyForm, limit: int) -> tuple[Array, Mask]:
    if isinstance(column, list):
        if form in PACKED_SIZES:  # where a number is not the same as its digits
            column = [v if type(v) is str else _unpacked(v, form) for v in column]
        texts = fixed_width(column)
    elif column.dtype.kind == "S":
        texts = column
    else:
        return np.zeros(len(column), "S1"), np.ones(len(column), np.bool_)
    if form == "plate":
        keys, doubt = _plates(texts)
        doubt |= texts.astype("S1") == b"-"  # it may be a negative number
    elif form == "ip":
        keys, doubt = texts, ~np.fromiter(map(_IPV4.fullmatch, texts.tolist()), np.bool_)
    else:
        keys, doubt = _hexadecimal(texts, _LAYOUTS[form])
    if keys.itemsize > limit:
        doubt |= np.strings.str_len(keys) > limit
    return keys, doubt


def _unpacked(value: object, form: KeyForm) -> str:
    """The text of the commonest packed keys. Any other value is left to the rule."""
    if type(value) is not bytes:
        return ""
    if form == "ip":
        return f"{value[0]}.{value[1]}.{value[2]}.{value[3]}" if len(value) == 4 else ""
    return value.hex() if len(value) == PACKED_SIZES[form][0] and not value.isascii() else ""


def _translated(texts: Array, table: bytes) -> Array:
    return np.frombuffer(texts.tobytes().translate(table), texts.dtype)


def _plates(texts: Array) -> tuple[Array, Mask]:
    """Converts ASCII letters and digits, with any spaces and dashes."""
    width, keys = texts.itemsize, _translated(texts, _PLATE)
    sent, letters = characters(texts).ravel(), characters(keys).ravel()
    doubt = np.zeros(len(texts), np.bool_)
    doubt[np.flatnonzero(letters == _ODD) // width] = True
    inner_nuls = np.flatnonzero((sent[:-1] == 0) & (sent[1:] != 0)) + 1
    doubt[inner_nuls[inner_nuls % width > 0] // width] = True
    if np.count_nonzero(letters) < np.count_nonzero(sent):
        keys = _closed_up(keys)
    doubt |= characters(keys)[:, 0] == 0
    if width > LONGEST_PLATE:
        doubt |= characters(keys)[:, LONGEST_PLATE] != 0
    return keys, doubt


def _closed_up(texts: Array) -> Array:
    """The texts without the NULs inside them."""
    matrix = characters(texts)
    kept = matrix != 0
    closed = np.zeros_like(matrix)
    lengths = np.einsum("ij->i", kept.view(np.uint8))
    closed[np.arange(texts.itemsize, dtype=np.uint8) < lengths[:, None]] = matrix[kept]
    return closed.view(texts.dtype).ravel()


def _hexadecimal(texts: Array, layouts: list[bytes]) -> tuple[Array, Mask]:
    """Converts texts in any of these layouts to the first. An x stands for a hex digit."""
    stored = np.frombuffer(layouts[0], np.uint8)
    keys, doubt = np.tile(stored, (len(texts), 1)), np.ones(len(texts), np.bool_)
    classes, lengths = _translated(texts, _HEX_CLASSES), np.strings.str_len(texts)
    for layout in layouts:
        rows = np.flatnonzero((classes == layout) & (lengths == len(layout)))
        if len(rows):
            digits = characters(texts[rows])[:, [at for at, c in enumerate(layout) if c == _X]]
            keys[np.ix_(rows, stored == _X)] = digits | 0x20  # the bit of lower case
            doubt[rows] = False
    return keys.view(f"S{len(stored)}").ravel(), doubt
