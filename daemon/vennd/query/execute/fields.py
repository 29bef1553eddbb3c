"""The value of a field for each entry, and whether it was kept."""

from collections.abc import Callable

import numpy as np

from vennd import estimate
from vennd.errors import QueryError
from vennd.query.cancellation import checked
from vennd.query.syntax.ast import Field
from vennd.sketch import Attribute, AttrValue, Entries, Sketch, is_kept


def kind(value: AttrValue) -> str:
    if isinstance(value, bool):
        return "true or false"
    return "text" if isinstance(value, str) else "a number"


def key_value(key: bytes | int) -> str | int:
    return key.decode(errors="replace") if isinstance(key, bytes) else key


def require_kept(field: Field, sketch: Sketch, name: str) -> None:
    """Refuse a field whose values in a pane of this set are unknown, rather than missing."""
    if field.kind == "attribute" and sketch.imported:
        fault = "was imported from a Theta sketch, which keeps no attributes"
    elif field.kind in ("key", "length") and not has_keys(sketch):
        fault = "has keys that were stored as hashes only (keep_keys = false, or a Theta import)"
    else:
        return
    raise QueryError(
        f"{field.name!r} cannot be read, since a pane of {name!r} {fault}: "
        "leave it out, or choose a window without that pane",
        position=field.position,
        code="not_kept",
    )


def has_keys(sketch: Sketch) -> bool:
    keys = sketch.entries.keys
    return not len(sketch) if keys is None else bool(is_kept(keys).all())


def estimated(field: Field, check: Callable[[], None]) -> estimate.Field:
    """The field as the estimators take it, to group by or to add up."""
    if field.kind == "attribute":
        return field.name

    def values(entries: Entries) -> Attribute:
        return Attribute.of(column(field, entries, check).tolist())

    return estimate.Derived(field.name, values, keys=field.kind != "weight")


def column(field: Field, entries: Entries, check: Callable[[], None]) -> Attribute:
    if field.kind == "attribute":
        return entries.attrs.get(field.name) or Attribute([], np.zeros(len(entries), np.uint8))
    if field.kind == "weight":
        weights, codes = np.unique(entries.weights, return_inverse=True)
        return Attribute(weights.tolist(), codes + 1)
    keys = [] if entries.keys is None else entries.keys.tolist()
    values = [key_value(key) for key in checked(keys, check)]
    if field.kind == "length":
        return Attribute.of(len(str(value)) for value in values)
    return Attribute(values, np.arange(1, len(keys) + 1))
