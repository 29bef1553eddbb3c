"""Applies a rule for one value to a whole column.

Each part of an event has a *rule*: a Python function that normalises one value or raises
ValueError. The rule alone defines what is valid. It is paired with a *shortcut*, a NumPy fast path
that converts the ordinary values of a column and returns a mask, `doubt`, of the others. Those go
through the rule, once for each distinct value. A shortcut never rejects a value.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from vennd.events.columns import (
    NO_ROWS,
    Array,
    Coded,
    Column,
    Flat,
    Indexes,
    Mask,
    characters,
    factorise,
    is_masked,
    spread,
    take,
    to_list,
    value_at,
)
from vennd.events.reasons import flaw_in, shown
from vennd.sketch.keys import WIDEST

Rule: TypeAlias = Callable[[Any], Any]  # raises ValueError, saying what it expected
Shortcut: TypeAlias = Callable[[Flat], tuple[Array, Mask | None]]  # the results, and `doubt`


def apply(column: Column, rule: Rule, shortcut: Shortcut) -> tuple[Array, Indexes]:
    """A result for each row, and the rows that were refused, whose results mean nothing."""
    if isinstance(column, Coded):
        values, refused = apply(column.values, rule, shortcut)
        return spread(values, column.codes), rows_with(column, refused)
    values, doubt = shortcut(np.ma.getdata(column) if is_masked(column) else column)
    if isinstance(column, np.ma.MaskedArray):
        doubt = np.ma.getmaskarray(column) | (False if doubt is None else doubt)
    if doubt is None or not doubt.any():
        return values, NO_ROWS
    rows = np.flatnonzero(doubt)
    doubtful = factorise(take(column, rows))
    results, refused = each(to_list(doubtful.values), rule, values.dtype.type().item())
    settled = _array(results, values.dtype)
    values = values.astype(np.result_type(values, settled))
    values[rows] = settled[doubtful.codes]
    return values, rows[rows_with(doubtful, refused)]


def each(values: list[Any], rule: Rule, otherwise: object = None) -> tuple[list[Any], Indexes]:
    """The rule's result for each value, and which values it refused."""
    results: list[Any] = []
    refused = []
    for value in values:
        try:
            results.append(rule(value))
        except ValueError:
            refused.append(len(results))
            results.append(otherwise)
    return results, np.array(refused, np.intp)


def _array(results: list[Any], dtype: np.dtype[Any]) -> Array:
    if dtype.kind != "S":
        return np.array(results, dtype)
    fits = all(len(text) <= WIDEST and not text.endswith(b"\0") for text in results)
    return np.array(results, "S" if fits else object)


def rows_with(column: Coded, codes: Indexes) -> Indexes:
    """The rows that have one of these codes."""
    if not len(codes):
        return NO_ROWS
    wanted = np.zeros(len(column.values), np.bool_)
    wanted[codes] = True
    return np.flatnonzero(wanted[column.codes])


def complaint(part: str, rule: Rule, value: object) -> str:
    """The error message for a value that the rule refuses. `part` names what the value is."""
    if flaw := flaw_in(value):
        return f"{part} {flaw}"
    try:
        rule(value)
    except UnicodeError:
        return f"{part} {shown(value)}: expected UTF-8 text"
    except ValueError as error:
        return f"{part} {shown(value)}: {error}"
    return f"{part} {shown(value)}"


def complaints(part: str, rule: Rule, column: Column) -> Callable[[int], str]:
    return lambda row: complaint(part, rule, value_at(column, row))


def numbers(values: list[Any], kind: type[int] | type[float]) -> tuple[Array, Mask | None]:
    """A list as an array of `kind`, and a mask of the values that are not such numbers.

    Integers count as floats, but not the reverse. The mask is None if all values fit.
    """
    types, dtype = {int, kind}, np.int64 if kind is int else np.float64
    if set(map(type, values)) <= types:
        try:
            return np.array(values, dtype), None
        except OverflowError:
            pass
    fits = [type(value) in types and -(2**63) <= value < 2**63 for value in values]
    kept = [value if fit else 0 for value, fit in zip(values, fits, strict=True)]
    return np.array(kept, dtype), ~np.array(fits, np.bool_)


def digits(texts: Array) -> tuple[Array, Mask]:
    """Fixed-width texts as integers, and a mask of those that are not digits within 64 bits."""
    lengths = np.strings.str_len(texts)
    doubt = ~np.strings.isdigit(texts) | (lengths > 19) | ((lengths == 19) & (texts >= b"9"))
    values = np.zeros(len(texts), np.int64)
    if not doubt.all():
        matrix = characters(texts)
        for place in matrix.T[: lengths[~doubt].max()]:
            values = np.where(place, values * 10 + (place - 48), values)
    return values, doubt
