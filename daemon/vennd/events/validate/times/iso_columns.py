"""Reads a column of the commonest ISO 8601 texts, for the shortcut in stamps.py.

The texts are transposed, so that row i of a matrix holds character i of every text. One NumPy call
then serves many characters, which matters in the short columns of a stream that has no backlog.
"""

import re
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from vennd.events.columns import Array, Mask, characters
from vennd.grid import DAY

_ZERO = np.uint8(ord("0"))
_SECONDS_END = len("2026-07-04T09:30:00")
_OFFSET_SIZE = len("-04:00")
_FROM_THE_END = np.arange(-_OFFSET_SIZE, 0)[:, None]

# The places of the century, year, month, day, hour, minute and second, and the range of each.
_TENS = np.array([0, 2, 5, 8, 11, 14, 17])
_DIGITS = np.concatenate([_TENS, _TENS + 1])
_LEAST = np.array([[19], [0], [1], [1], [0], [0], [0]], np.uint8)
_SPREAD = np.array([[21], [99], [12], [31], [23], [59], [59]], np.uint8) - _LEAST
_MARK_PLACES = np.array([4, 7, 13, 16])
_MARKS = np.frombuffer(b"--::", np.uint8)[:, None]
_MONTH_STARTS = np.arange("1900-01", "2200-02", dtype="M8[M]").astype("M8[D]").astype(np.int64)
_MONTH_DAYS = np.diff(_MONTH_STARTS)

_OFFSET_DIGITS = np.array([1, 2, 4, 5])
_OFFSET_MOST = np.array([[2], [9], [5], [9]], np.uint8)
_SIGNS = np.zeros(256, np.int32)
_SIGNS[[ord("+"), ord("-")]] = 1, -1

_COMMON = re.compile(
    rb"((?:19|20|21)\d\d-\d\d-\d\d[T ])\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:[0-5]\d)?"
)
_CLOCK = slice(len("2026-07-04T"), len("2026-07-04T09:30:00.000"))
_PLACE_VALUES = np.array(
    [36 * 10**6, 36 * 10**5, 0, 600_000, 60_000, 0, 10_000, 1000, 0, 100, 10, 1]
)


class IsoTimes(NamedTuple):
    """The parts of each text. They mean nothing where `valid` is clear.

    `seconds` count from 1970 in UTC, or on the local clock where `local` is set.
    """

    seconds: Array
    milliseconds: Array
    local: Mask
    valid: Mask


def read_iso(texts: Array) -> IsoTimes:
    """Reads texts like 2026-07-04T09:30:00, with an optional fraction, and Z or -04:00."""
    if len(texts) and (found := _on_one_day(texts)):
        return found
    lengths = np.strings.str_len(texts)
    matrix = characters(texts.astype(f"S{max(texts.itemsize, _SECONDS_END + 4)}", copy=False))
    last = np.maximum(lengths, _OFFSET_SIZE) + np.arange(0, matrix.size, matrix.shape[1])
    offsets, zone_sizes = _zones(matrix.ravel().take(last + _FROM_THE_END))
    ends = lengths - zone_sizes
    rows = np.ascontiguousarray(matrix[:, : max(ends.max(initial=0), _SECONDS_END + 4)].T)
    walls, valid = _wall_clock(rows)
    milliseconds, sound = _fractions(rows, ends)
    return IsoTimes(walls - offsets, milliseconds, zone_sizes == 0, valid & sound)


def _on_one_day(texts: Array) -> IsoTimes | None:
    """Reads texts that differ only in the digits of the time of day, as a stream's mostly do."""
    if not (first := _COMMON.fullmatch(texts[0])):
        return None
    date, fraction, zone = first.groups(b"")
    # Each byte of each text must lie between those of the day's first and last texts.
    least = date + b"00:00:00" + fraction[:1].ljust(len(fraction), b"0") + zone
    most = date + b"29:59:59" + fraction[:1].ljust(len(fraction), b"9") + zone
    count, width = len(texts), texts.itemsize
    low, high = (
        np.frombuffer(text.ljust(width, b"\0") * count, np.uint8) for text in (least, most)
    )
    digits = np.frombuffer(texts.tobytes(), np.uint8) - low
    if np.count_nonzero(digits > high - low):
        return None
    clock = digits.reshape(count, width)[:, _CLOCK]
    seconds, milliseconds = np.divmod(clock @ _PLACE_VALUES[: clock.shape[1]], 1000)
    with suppress(ValueError):  # there is no such day or zone
        midnight = datetime.fromisoformat(least.decode())
        start = int(midnight.replace(tzinfo=midnight.tzinfo or UTC).timestamp())
        return IsoTimes(seconds + start, milliseconds, np.full(len(texts), not zone), seconds < DAY)
    return None


def _wall_clock(rows: Array) -> tuple[Array, Mask]:
    """The date and time of day in seconds since 1970, and which of them exist."""
    digits = rows[_DIGITS] - _ZERO
    parts = digits[:7] * np.uint8(10) + digits[7:] - _LEAST
    valid = (digits.max(axis=0) < 10) & (parts <= _SPREAD).all(axis=0)
    valid &= (rows[_MARK_PLACES] == _MARKS).all(axis=0)
    valid &= (rows[10] == ord("T")) | (rows[10] == ord(" "))
    century, year, month, day, hour, minute, second = parts.astype(np.int32)
    months = (century * 100 + year) * 12 + month
    valid &= day < _MONTH_DAYS.take(months, mode="clip")
    days = _MONTH_STARTS.take(months, mode="clip") + day
    return days * DAY + (hour * 3600 + minute * 60 + second), valid


def _zones(tail: Array) -> tuple[Array, Array]:
    """From each text's last characters, its offset in seconds, and how many of them spell it."""
    digits = tail[_OFFSET_DIGITS] - _ZERO
    wide = digits.astype(np.int32)
    minutes = wide[0] * 600 + wide[1] * 60 + wide[2] * 10 + wide[3]
    sound = (digits <= _OFFSET_MOST).all(axis=0) & (tail[3] == ord(":")) & (minutes < 24 * 60)
    signs = _SIGNS.take(tail[0]) * sound
    return signs * minutes * 60, signs * signs * _OFFSET_SIZE + (tail[-1] == ord("Z"))


def _fractions(rows: Array, ends: Array) -> tuple[Array, Mask]:
    """The milliseconds, and which texts have a fraction or nothing between seconds and `ends`."""
    first = _SECONDS_END + 1
    digits = (rows[first:] - _ZERO) * (np.arange(first, len(rows))[:, None] < ends)
    sound = (ends > first) & (rows[_SECONDS_END] == ord(".")) & (digits.max(axis=0) < 10)
    hundreds, tens, ones = digits[:3].astype(np.int16)
    return hundreds * 100 + tens * 10 + ones, sound | (ends == _SECONDS_END)
