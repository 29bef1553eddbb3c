"""The value of a field for each entry, and whether it was kept."""

import ipaddress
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


def is_attribute(field: Field) -> bool:
    """Whether the estimators read it as an attribute, as they do the hour and the weekday."""
    return field.kind == "attribute" or field.of_time


def attribute_name(field: Field) -> str:
    """Stored names are trimmed, so one that starts with a space cannot clash with them."""
    return f" {field.name}" if field.of_time else field.name


def require_kept(field: Field, sketch: Sketch, name: str) -> None:
    """Refuse a field whose values in a pane of this set are unknown, rather than missing."""
    if is_attribute(field) and sketch.imported:
        fault = "was imported from a Theta sketch, which keeps no attributes"
    elif field.of_key and not has_keys(sketch):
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
    if is_attribute(field):
        return attribute_name(field)

    def values(entries: Entries) -> Attribute:
        return Attribute.of(column(field, entries, check).tolist())

    return estimate.Derived(field.name, values, keys=field.kind != "weight")


def column(field: Field, entries: Entries, check: Callable[[], None]) -> Attribute:
    if is_attribute(field):
        missing = Attribute([], np.zeros(len(entries), np.uint8))
        return entries.attrs.get(attribute_name(field)) or missing
    if field.kind == "weight":
        weights, codes = np.unique(entries.weights, return_inverse=True)
        return Attribute(weights.tolist(), codes + 1)
    keys = [] if entries.keys is None else entries.keys.tolist()
    values = [key_value(key) for key in checked(keys, check)]
    if field.kind == "length":
        return Attribute.of(len(str(value)) for value in values)
    if field.kind == "cidr":
        return Attribute.of(_network(value, field.bits) for value in checked(values, check))
    return Attribute(values, np.arange(1, len(keys) + 1))


def address_of(value: AttrValue) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    """The IP address that a text or a whole number stands for, if it is one."""
    if not isinstance(value, str) and type(value) is not int:
        return None
    try:
        return ipaddress.ip_address(value)
    except ValueError:
        return None


def _network(key: str | int, bits: int) -> str | None:
    """The network with this prefix length that a key is in. An IPv4 one has 32 bits at most."""
    if (address := address_of(key)) is None:
        return None
    if address.version == 6:
        address = address.ipv4_mapped or address
    spare = max(address.max_prefixlen - bits, 0)
    return f"{type(address)(int(address) >> spare << spare)}/{address.max_prefixlen - spare}"
