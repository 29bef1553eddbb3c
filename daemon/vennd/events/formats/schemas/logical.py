"""Times, decimals and short floats, as the values that a sender would write in JSON.

A time becomes ISO 8601 text. Unlike a number, that keeps its unit and its zone or lack of one, and
can also be an attribute or a part of a template. A value that is out of range becomes text that
says so, and costs its event only if the event uses it.
"""

from datetime import date, timedelta
from functools import lru_cache

import numpy as np

from vennd.grid import DAY

LARGEST_SCALE = 300

_EPOCH = date(1970, 1, 1)
_MILLISECONDS = {n * 10**6: f".{n:03}" for n in range(1, 1000)}  # by their nanoseconds
_LONGEST_DECIMAL = 128  # bytes; the quotient then fits a float


@lru_cache(maxsize=1024)
def day(days: int) -> str:
    """The date this many days after 1970-01-01."""
    try:
        return (_EPOCH + timedelta(days)).isoformat()
    except OverflowError:
        return f"out of range: day {days}"


def timestamp(seconds: int, nanoseconds: int, zone: str) -> str:
    """`zone` is "Z" for an instant, or "" for a time on the local clock."""
    return f"{_second(seconds)}{_MILLISECONDS.get(nanoseconds) or _fraction(nanoseconds)}{zone}"


def time_of_day(seconds: int, nanoseconds: int) -> str:
    minutes, second = divmod(seconds, 60)
    return f"{minutes // 60:02}:{minutes % 60:02}:{second:02}{_fraction(nanoseconds)}"


@lru_cache(maxsize=4096)
def _second(seconds: int) -> str:
    return f"{day(seconds // DAY)}T{time_of_day(seconds % DAY, 0)}"


def _fraction(nanoseconds: int) -> str:
    """0, 3, 6 or 9 digits: the fewest that are exact."""
    if nanoseconds % 10**6 == 0:
        return f".{nanoseconds // 10**6:03}" if nanoseconds else ""
    return f".{nanoseconds:09}" if nanoseconds % 1000 else f".{nanoseconds // 1000:06}"


def decimal(digits: bytes, scale: int) -> int | float:
    """A big-endian two's complement integer over 10 ** scale. A whole number is kept exactly.

    An absurd one is infinite, which no part of an event accepts.
    """
    if len(digits) > _LONGEST_DECIMAL or abs(scale) > LARGEST_SCALE:
        return float("inf")
    number: int = int.from_bytes(digits, signed=True) * 10 ** max(-scale, 0)
    unit: int = 10 ** max(scale, 0)
    return number / unit if number % unit else number // unit


def short_float(value: float) -> float:
    """A 32-bit float as its shortest decimal, so that 99.85 stays 99.85."""
    return float(str(np.float32(value)))
