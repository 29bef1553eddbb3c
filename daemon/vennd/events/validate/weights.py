"""Columns of weights."""

import re

import numpy as np

from vennd.events.columns import Array, Flat, Mask
from vennd.events.validate.rules import numbers
from vennd.sketch import MAX_WEIGHT, MIN_WEIGHT

_NUMBER = re.compile(r"\+?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")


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
