"""The one rule by which keys, set names and attribute values are read on every input path."""

import math
import re
from typing import TypeAlias

from vennd.sketch.nfc import nfc
from vennd.sketch.sampling import KeyType

AttrValue: TypeAlias = bool | int | float | str

# A table's program writes 42.0 for 42 once a column has a gap. Past 15 digits it has lost some.
_INTEGER = re.compile(r"[+-]?(?:[0-9]{1,32}|[0-9]{1,15}\.0)")
_INT64 = range(-(2**63), 2**63)


def normal_text(value: object) -> str:
    """A set name or text key: trimmed, NFC, case kept, with 42, 42.0 and "42" alike.

    Null gives "". Raises ValueError for what cannot be a name.
    """
    if isinstance(value, bytes):
        value = value.decode()
    if isinstance(value, str):
        if value.isascii():
            return value.strip()
        value.encode()  # refuses lone surrogates
        return nfc(value.strip())
    if value is None:
        return ""
    if isinstance(value, int) and not isinstance(value, bool):
        return str(value)
    if isinstance(value, float) and math.isfinite(value):
        if abs(value) >= 2**53:
            raise ValueError(f"{value!r} has lost digits; send it as an integer or as text")
        return str(int(value)) if value.is_integer() else repr(value)
    raise ValueError("expected text or a number")


def normal_key(value: object, key_type: KeyType) -> bytes | int | None:
    """A key as it is hashed and stored: UTF-8, or a signed 64-bit integer. None if empty."""
    text = normal_text(value)
    if not text:
        return None
    if key_type == "text":
        return text.encode()
    if not _INTEGER.fullmatch(text) or (key := int(text.removesuffix(".0"))) not in _INT64:
        raise ValueError("expected an integer that fits 64 bits, as key_type is 'integer'")
    return key


def normal_attribute(value: object) -> AttrValue | None:
    """An attribute value, with 3.0 as 3 and text trimmed and NFC. None if missing.

    Null, empty text and NaN are missing. Raises ValueError for lists, maps and infinities.
    """
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, str | bytes):
        return normal_text(value) or None
    if isinstance(value, int):
        return value if value in _INT64 else str(value)
    if isinstance(value, float) and not math.isinf(value):
        if math.isnan(value):
            return None
        return int(value) if value.is_integer() and abs(value) < 2**63 else float(value)
    raise ValueError("expected text, a finite number, true or false")


def attribute_order(value: AttrValue) -> tuple[int, AttrValue]:
    """Sorts false, true, numbers, text. As a dict key it also keeps true apart from 1."""
    return (0 if isinstance(value, bool) else 2 if isinstance(value, str) else 1), value
