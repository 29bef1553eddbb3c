"""The rules for keys, set names and weights, each with its shortcut (see rules.py).

Keys and names are normalised by `vennd.sketch.values`. This module adds the limits on their size.
"""

import re
from dataclasses import dataclass

import numpy as np

from vennd.events.columns import Array, Flat, Mask, characters, cut, fixed_width, padded
from vennd.events.validate.rules import digits, numbers
from vennd.sketch import MAX_WEIGHT, MIN_WEIGHT, normal_key, normal_text
from vennd.sketch.nfc import LONGEST_DECOMPOSITION

_NUMBER = re.compile(r"\+?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")

_POWERS = 10 ** np.arange(1, 19)
_LONG_INTEGER = 64  # characters


@dataclass(frozen=True, repr=False)
class Unnamed:
    """Takes the place of a set name that a template could not produce, and says why."""

    problem: str

    def __repr__(self) -> str:
        return "names"


def sized_text(value: object, setting: str, limit: int) -> bytes:
    """Normalised UTF-8 within the limit that `setting` names; empty for null."""
    if isinstance(value, Unnamed):
        raise ValueError(value.problem)
    refuse_overlong(value, setting, limit)
    text = normal_text(value).encode()
    if len(text) > limit:
        raise ValueError(f"{len(text):,} bytes is more than limits.{setting} ({limit:,})")
    return text


def refuse_overlong(value: object, setting: str, limit: int) -> None:
    """Refuses text that normalising could not bring within the limit, without normalising it."""
    if isinstance(value, str | bytes) and len(value) > LONGEST_DECOMPOSITION * limit:
        text = (value.decode() if isinstance(value, bytes) else value).strip()
        if len(text) > LONGEST_DECOMPOSITION * limit:
            size = len(text.encode())
            raise ValueError(f"{size:,} bytes is more than limits.{setting} ({limit:,})")


def is_blank(value: object) -> bool:
    """Whether a value is null, or text that trimming leaves empty."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return value is None or (isinstance(value, str) and not value.strip())


def plain_texts(column: Flat, limit: int) -> tuple[Array, Mask | None]:
    """The shortcut for `sized_text`: ASCII that needs no trimming, and whole numbers."""
    if isinstance(column, list):
        texts = fixed_width(column)
    elif column.dtype.kind == "S":
        texts = column
    elif column.dtype.kind in "if":
        whole, unfit = plain_integers(column)
        texts = _decimal(whole)
        texts[(whole < 0) | (False if unfit is None else unfit)] = b""
    else:
        texts = np.zeros(len(column), "S1")
    return texts, _doubtful(texts, limit)


def _doubtful(texts: Array, limit: int) -> Mask | None:
    """Marks the texts that are empty, too long or not ASCII, or that may need trimming."""
    matrix = characters(texts)
    signed = matrix.view(np.int8)  # bytes beyond ASCII are negative
    if texts.itemsize <= limit and signed.min(initial=127) > 0x20:
        return None
    doubt: Mask = signed[:, 0] <= 0x20
    if texts.itemsize > limit or (matrix - np.uint8(1)).min(initial=255) < 0x20:
        lengths = np.strings.str_len(texts)
        doubt |= (matrix[np.arange(len(texts)), lengths - 1] <= 0x20) | (lengths > limit)
    if signed.min(initial=0) < 0:
        doubt[np.flatnonzero(signed < 0) // texts.itemsize] = True
    return doubt


def _decimal(values: Array) -> Array:
    """Integers from 0 up as text, several times quicker than `astype`."""
    lengths = np.searchsorted(_POWERS, values, "right") + 1
    width = int(lengths.max(initial=1))
    matrix = np.empty((len(values), width), np.uint8)
    for place in reversed(range(width)):
        tens = values // 10
        matrix[:, place] = values - tens * 10 + 48
        values = tens
    return cut(padded(matrix.tobytes()), np.arange(1, len(values) + 1) * width - lengths, lengths)


def integer_key(value: object) -> int:
    if isinstance(value, str | bytes) and len(value) > _LONG_INTEGER:
        value = (value.decode() if isinstance(value, bytes) else value).strip()
        if len(value) > _LONG_INTEGER:  # refused here, to spare normalising it
            raise ValueError("expected an integer that fits 64 bits, as key_type is 'integer'")
    key = normal_key(value, "integer")
    if not isinstance(key, int):
        raise ValueError  # the key is null or empty, which the validator reports as no_key
    return key


def plain_integers(column: Flat) -> tuple[Array, Mask | None]:
    """The shortcut for `integer_key`."""
    if isinstance(column, list):
        if column and type(column[len(column) // 2]) is str:
            return digits(fixed_width(column))
        return numbers(column, int)
    if column.dtype.kind == "S":
        return digits(column)
    if column.dtype.kind == "i":
        return column, None
    if column.dtype.kind == "f":
        whole = (np.abs(column) < 2**53) & (np.floor(column) == column)
        return np.where(whole, column, 0).astype(np.int64), ~whole
    return np.zeros(len(column), np.int64), np.ones(len(column), np.bool_)


def weight(value: object) -> float:
    """A number above 0, or the text of one. Null and empty text give 1."""
    if isinstance(value, bytes):
        value = value.decode()
    if isinstance(value, str):
        text = value.strip()
        value = float(text) if _NUMBER.fullmatch(text) else text or None
    if value is None:
        return 1.0
    if isinstance(value, bool) or not isinstance(value, int | float) or not value > 0:
        raise ValueError("expected a number above 0")
    if not MIN_WEIGHT <= value <= MAX_WEIGHT:
        raise ValueError(f"expected a number from {MIN_WEIGHT:g} to {MAX_WEIGHT:g}")
    return float(value)


def plain_weights(column: Flat) -> tuple[Array, Mask | None]:
    """The shortcut for `weight`."""
    if isinstance(column, list):
        weights, _ = numbers(column, float)
    elif column.dtype.kind in "iuf":
        weights = column.astype(np.float64, copy=False)
    else:
        weights = np.zeros(len(column))
    return weights, ~((weights >= MIN_WEIGHT) & (weights < MAX_WEIGHT))
