"""Addresses outside the key: spells those that `forms` names, and notices packed ones elsewhere."""

import re
from typing import Any

import numpy as np

from vennd.config.fields import Form
from vennd.events.columns import Coded, Column, characters, factorise, to_list
from vennd.sketch.key_forms import PACKED_SIZES, formed_key
from vennd.sketch.keys import WIDEST

_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1f]")
_SIZES = {size for sizes in PACKED_SIZES.values() for size in sizes}


def spelled(column: Column, form: Form) -> Coded:
    """The column with each address, alone or in a list, as `key_form` would store it.

    Other values are left as they are, so a host's name or a `missing` value reads as usual.
    """

    def spell(value: Any) -> Any:
        try:
            return formed_key(value, form) or None
        except ValueError:
            return value

    coded = factorise(column)
    values = to_list(coded.values)
    return Coded(
        [list(map(spell, v)) if type(v) is list else spell(v) for v in values], coded.codes
    )


def first_packed(column: Column) -> int | None:
    """A row whose value is bytes that are not text, if any."""
    values = column.values if isinstance(column, Coded) else column
    if isinstance(values, list):
        if bytes not in set(map(type, values)):
            return None
    elif values.dtype.kind != "S":
        return None
    else:
        signed = characters(values).view(np.int8)  # bytes beyond ASCII are negative
        if np.count_nonzero(signed >= 0x20) == np.strings.str_len(values).sum():
            return None
    found = np.array([type(value) is bytes and _is_packed(value) for value in to_list(values)])
    rows = np.flatnonzero(found[column.codes] if isinstance(column, Coded) else found)
    return int(rows[0]) if len(rows) else None


def _is_packed(value: bytes) -> bool:
    if _CONTROL.search(value, 0, WIDEST):
        return True
    return len(value) in _SIZES and value.decode(errors="ignore").encode() != value
