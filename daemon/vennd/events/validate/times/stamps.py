"""The rule for an event's time, and its shortcut (see rules.py).

A time becomes a *stamp*, which is one integer. Its high bits are the seconds since the epoch,
rounded down. Its last ten are 1 more than the milliseconds past that second, or 0 if the time says
only which pane the event belongs to, as a bare date does.

`vennd.iso8601` and `written_times` define the text forms. The shortcut recognises only the
commonest of them, and leaves the rest to those.
"""

import math
import re
from datetime import UTC, date, datetime, timedelta
from fractions import Fraction
from typing import Any

import numpy as np
from msgpack import Timestamp

from vennd.events.columns import Array, Flat, Mask, broadcast, factorise, fixed_width
from vennd.events.validate.rules import digits, numbers
from vennd.events.validate.times.iso_columns import read_iso
from vennd.events.validate.times.written import parse_written
from vennd.events.validate.times.zones import in_zone
from vennd.grid import DAY, EARLIEST, LATEST, Grid
from vennd.iso8601 import parse_timestamp

NO_TIME = -(2**63)
UNDATED = NO_TIME  # as a record's time: its events are rejected unless they have their own
FIRST_PLAIN_EPOCH = 25 * 10**7  # from 1978, no time since the epoch looks like 202607040930

_EPOCH = datetime(1970, 1, 1)
_UTC_EPOCH = _EPOCH.replace(tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
_FRACTION_BITS = 10
# 10^11 seconds is the year 5138 and 10^11 milliseconds is 1973, so size tells the unit.
_UNIT_LIMITS = (10**11, 10**14, 10**17)
_UNITS = (1, 10**3, 10**6, 10**9)
_NUMBER = re.compile(r"[+-]?[0-9]{1,30}(\.[0-9]*)?")
_EXPONENT = re.compile(r"[+-]?[0-9]\.[0-9]{9,}[eE]\+?[0-9]{1,2}")  # precise to the second
_COMPACT = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:[0-2]\d[0-5]\d)?")
_DOT_NET = re.compile(r"\\?/Date\((-?[0-9]{1,15})(?:[+-][0-9]{4})?\)\\?/")  # milliseconds in UTC
_FIRST_RECORD = 1293840000  # 2011, when Kafka appeared
_SET_FORMAT = "set time_format (--time-format for a file)"
_DAY_OR_MONTH_FIRST = re.compile(r"\[?\d\d?[-/.]\d\d?[-/.]\d\d")
_EXPECTED = "expected ISO 8601, like 2026-07-04T09:30:00Z, or seconds to nanoseconds since 1970"


def stamp_of(milliseconds: Any) -> Any:
    """The stamp of a time in milliseconds since the epoch, or the stamps of an array of them."""
    return milliseconds // 1000 * (2**_FRACTION_BITS - 1000) + milliseconds + 1


def pane_stamp(seconds: Any) -> Any:
    """The stamp that says only that an event is in the pane which holds this second."""
    return seconds << _FRACTION_BITS


def record_stamps(milliseconds: Array, now: float) -> Array:
    """The stamps of records' own times. A negative one means none, and gives the pane of `now`.

    Producers are often given seconds, or a finer unit, where Kafka wants milliseconds. No record
    was written in 1970 or far in the future, so such a time is read in the unit that puts it
    between 2011 and tomorrow, if one does.
    """
    first, last = _FIRST_RECORD * 1000, int(now + DAY) * 1000
    if first <= milliseconds.min() and milliseconds.max() <= last:
        return np.asarray(stamp_of(milliseconds))
    read = np.minimum(milliseconds, LATEST * 1000)
    for scaled in (np.maximum(read, 0) * 1000, milliseconds // 1000, milliseconds // 10**6):
        read = np.where((scaled >= first) & (scaled <= last), scaled, read)
    stamps = np.where(milliseconds < 0, pane_stamp(math.floor(now)), stamp_of(read))
    return np.where(milliseconds == UNDATED, NO_TIME, stamps)


def is_number(value: object) -> bool:
    """Whether a time was sent as a plain number, or as the text of one."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str):
        return bool(_NUMBER.fullmatch(value.strip()))
    return isinstance(value, int | float)


def split_stamps(stamps: Array) -> tuple[Array, Array | None]:
    """The `seconds` and `entries.times` of a `Batch`."""
    distinct = stamps[:1] if stamps.strides == (0,) else stamps
    seconds, times = distinct >> _FRACTION_BITS, distinct.astype(np.uint32)
    times &= 2**_FRACTION_BITS - 1
    if distinct is not stamps:
        seconds, times = broadcast(seconds, len(stamps)), broadcast(times, len(stamps))
    return seconds, times if times[: len(distinct)].any() else None


def instant(value: object, grid: Grid) -> int:
    """The stamp of the time that a value names, or `NO_TIME` if it is null or blank.

    A time without a zone is read on the grid's clock.
    """
    if isinstance(value, bytes):
        value = value.decode()
    if isinstance(value, str):
        value = value.strip() or None
    if value is None:
        return NO_TIME
    try:
        stamp = _stamp(value, grid)
    except OverflowError:
        stamp = pane_stamp(LATEST)
    if not EARLIEST <= stamp >> _FRACTION_BITS < LATEST:
        raise ValueError("expected a time in the years 2 to 9998")
    return stamp


def _stamp(value: object, grid: Grid) -> int:
    timed = True
    if isinstance(value, str):
        value, timed = _parse(value, grid.timezone)
    elif type(value) is date:
        value, timed = datetime(value.year, value.month, value.day), False
    milliseconds = _milliseconds(value, grid)
    return int(stamp_of(milliseconds) if timed else pane_stamp(milliseconds // 1000))


def _milliseconds(value: object, grid: Grid) -> int:
    if isinstance(value, datetime):
        if value.tzinfo:
            return (value - _UTC_EPOCH) // _MILLISECOND
        return grid.instant(value.replace(microsecond=0)) * 1000 + value.microsecond // 1000
    if isinstance(value, Timestamp):
        return int(value.to_unix_nano() // 10**6)
    if isinstance(value, bool) or not isinstance(value, int | float | Fraction) or value != value:
        raise ValueError(_EXPECTED)
    whole = math.floor(value)
    if _COMPACT.fullmatch(str(whole)):
        raise ValueError("this may be a date or a time since 1970; write it like 2026-07-04T09:30")
    if isinstance(value, float):  # It goes by its shortest text, so that .123 is not .12299.
        value = Fraction(repr(value))
    return value * 1000 // _UNITS[sum(abs(whole) >= limit for limit in _UNIT_LIMITS)]


def _parse(text: str, timezone: str) -> tuple[datetime | Fraction | int | float, bool]:
    """The time in a text, and whether it has a time of day."""
    if (number := _NUMBER.fullmatch(text)) and not (len(text) == 8 and _COMPACT.fullmatch(text)):
        whole, _, fraction = number[0].partition(".")
        below = text[0] == "-" and bool(fraction[3:].strip("0"))
        thousandths = int(whole + fraction[:3].ljust(3, "0")) - below
        return Fraction(thousandths, 1000) if fraction else int(whole), True
    if _EXPONENT.fullmatch(text):
        return float(text), True
    if timestamp := parse_timestamp(text):
        moment, timed = timestamp
        if timed and not moment.tzinfo and text.endswith("]"):  # a zone, like [Europe/Paris]
            return in_zone(moment, text[text.rindex("[") :], timezone) or moment, True
        return timestamp
    if timestamp := parse_written(text, timezone):
        return timestamp
    if found := _DOT_NET.fullmatch(text):
        return _UTC_EPOCH + int(found[1]) * _MILLISECOND, True
    if _DAY_OR_MONTH_FIRST.match(text):
        raise ValueError(
            "day/month or month/day is never guessed; write the year first, "
            f"or {_SET_FORMAT} to a pattern like '%d/%m/%Y %H:%M'"
        )
    raise ValueError(f"{_EXPECTED}; for another form, {_SET_FORMAT}")


def plain_instants(column: Flat, grid: Grid) -> tuple[Array, Mask | None]:
    """The shortcut for `instant`."""
    if isinstance(column, list):
        column = _array(column)
    if column.dtype.kind == "S":
        if np.strings.isdigit(column[len(column) // 2 :][:1]).any():
            column, unfit = digits(column)
            column[unfit] = 0
        else:
            return _from_iso(column, grid)
    if column.dtype == "M8[D]":
        seconds, doubt = _from_wall(column.view(np.int64) * DAY, grid)
        return pane_stamp(seconds), doubt
    if column.dtype.kind == "M":
        walls, milliseconds = np.divmod(column.astype("M8[ms]", copy=False).view(np.int64), 1000)
        seconds, doubt = _from_wall(walls, grid)
        return pane_stamp(seconds) + milliseconds + 1, doubt
    if column.dtype.kind == "f":
        column = np.where((column > 0) & (column < 2**62), column, 0)
    return _from_epoch(column if column.dtype.kind == "f" else column.astype(np.int64, copy=False))


def _array(values: list[object]) -> Array:
    """A list as an array of the type that a sample of it suggests.

    Values of other types become 0 or empty, which leaves them to the rule.
    """
    kinds = set(map(type, values[:: len(values) // 8 + 1]))
    if str in kinds:
        return fixed_width(values)
    if datetime in kinds:
        seconds = [v.timestamp() if type(v) is datetime and v.tzinfo else 0 for v in values]
        array = np.array(seconds, np.float64)
        return np.where(array < 2**32, array, 0)  # later, a float would round microseconds up
    if Timestamp in kinds:
        stamps = [v.to_unix_nano() // 10**6 if type(v) is Timestamp else 0 for v in values]
        return np.array([each if 10**11 <= each < 10**14 else 0 for each in stamps], np.int64)
    array, _ = numbers(values, float if float in kinds else int)
    return np.where(array < 2**53, array, 0) if float in kinds else array


def _from_epoch(values: Array) -> tuple[Array, Mask]:
    """Converts seconds to nanoseconds since the epoch. Times before 1978 are left to the rule."""
    low, high = np.searchsorted(_UNIT_LIMITS, [values.min(), values.max()], "right")
    unit = np.take(_UNITS, low if low == high else np.searchsorted(_UNIT_LIMITS, values, "right"))
    if values.dtype.kind == "f":
        # The nearest millisecond, or the one before if that, written as a float, is too late.
        per_unit, units = np.maximum(1000 / unit, 1), np.maximum(unit / 1000, 1)
        nearest = np.rint(values * per_unit / units)
        stamps = stamp_of(nearest.astype(np.int64) - (nearest * units / per_unit > values))
    elif high == 0:
        stamps = pane_stamp(np.maximum(values, 0)) + 1
    else:
        scaled = values if low else np.maximum(values, 0) * np.maximum(1000 // unit, 1)
        stamps = stamp_of(scaled if high == 1 else scaled // np.maximum(unit // 1000, 1))
    return stamps, stamps < pane_stamp(FIRST_PLAIN_EPOCH)


def _from_wall(walls: Array, grid: Grid) -> tuple[Array, Mask]:
    """Converts local times, given as seconds since 1970 on the local clock, to seconds.

    Times in an hour during which the zone's offset changes are left to the rule.
    """
    doubt = (walls < EARLIEST + DAY) | (walls >= LATEST - DAY)
    if grid.timezone == "UTC":
        return walls, doubt
    hours = factorise(np.where(doubt, 0, walls // 3600 * 3600))
    edges = [
        [grid.instant(_EPOCH + timedelta(seconds=int(hour) + step)) for step in (0, 3599)]
        for hour in hours.values
    ]
    first, last = np.array(edges, np.int64).reshape(-1, 2).T
    return walls + (first - hours.values)[hours.codes], doubt | (last - first != 3599)[hours.codes]


def _from_iso(texts: Array, grid: Grid) -> tuple[Array, Mask]:
    seconds, milliseconds, local, good = read_iso(texts)
    if (local := local & good).any():
        seconds[local], doubt = _from_wall(seconds[local], grid)
        good[local] = ~doubt
    return pane_stamp(seconds) + (milliseconds + 1), ~good
