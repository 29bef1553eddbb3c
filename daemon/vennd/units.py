"""Spans of time and sizes, as people write them."""

import re

_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}
# The longest month and year, so that a retention in these units never deletes early.
_SECONDS |= {"mo": 31 * 86400, "y": 366 * 86400}
_BYTES = {
    "B": 1,
    "kB": 10**3,
    "KB": 10**3,
    "MB": 10**6,
    "GB": 10**9,
    "KiB": 2**10,
    "MiB": 2**20,
    "GiB": 2**30,
}
_QUANTITY = re.compile(r"([0-9]{1,15}(?:\.[0-9]+)?) ?([A-Za-z]+)")


def parse_span(text: str) -> float:
    """The seconds in a span like "90d"."""
    found = _QUANTITY.fullmatch(text.strip())
    if not found or found[2] not in _SECONDS:
        raise ValueError(f"expected a span like '500ms', '10s', '5m', '1h' or '90d', not {text!r}")
    return float(found[1]) * _SECONDS[found[2]]


def parse_size(text: str) -> int:
    """The bytes in a size like "512MiB"."""
    found = _QUANTITY.fullmatch(text.strip())
    if not found or found[2] not in _BYTES:
        raise ValueError(f"expected a size like '4KiB', '512MiB' or '2GB', not {text!r}")
    return int(float(found[1]) * _BYTES[found[2]])


def approximate_span(seconds: float) -> str:
    """The span to the nearest day, hour, minute or second, for a message."""
    unit = next((unit for unit in ("d", "h", "m") if seconds >= 2 * _SECONDS[unit]), "s")
    return f"{round(seconds / _SECONDS[unit])}{unit}"


def format_span(seconds: float) -> str:
    """The span in the largest unit, up to days, that divides it."""
    for unit in ("d", "h", "m"):
        if seconds and seconds % _SECONDS[unit] == 0:
            return f"{int(seconds // _SECONDS[unit])}{unit}"
    return f"{seconds:g}s"
