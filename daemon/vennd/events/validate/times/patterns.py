"""Reads times by a `time_format`, converting them to forms that need none (see stamps.py).

The result does not depend on a time zone, so `vennd ingest` can convert times and send them on.
"""

import re
from collections.abc import Callable
from datetime import date, datetime, timedelta
from functools import lru_cache, partial
from typing import NamedTuple

from msgpack import Timestamp

from vennd.config.time_format import DAYS, EPOCH, SPREADSHEET, directives
from vennd.events.columns import NO_ROWS, Coded, Column, Indexes, factorise, to_list
from vennd.events.validate import rules
from vennd.grid import DAY
from vennd.sketch import normal_text

# A spreadsheet's is valid from March 1900, as spreadsheets count a 29 February in that year.
_DAY_ZERO = {DAYS: datetime(1970, 1, 1), SPREADSHEET: datetime(1899, 12, 30)}
_DAY_COUNT = re.compile(r"[+-]?[0-9]{1,9}(?:[.,]([0-9]*))?")
_LONGEST = 256  # characters of a time, so that strptime never works on a huge text


class FormattedTimes(NamedTuple):
    """`column` is null in the `refused` rows, and `complaint(row)` says why for each of those."""

    column: Column
    refused: Indexes
    complaint: Callable[[int], str]


def formatted_times(
    column: Column, time_format: str | None, name: str = "time_format"
) -> FormattedTimes:
    """Reads a column of times by a format that `check_time_format` has passed.

    `name` is the setting or flag that complaints cite. Nulls stay null, and a value that is already
    a timestamp or a date is left as it is.
    """
    if time_format is None or time_format == EPOCH:
        return FormattedTimes(column, NO_ROWS, str)
    coded, rule = factorise(column), partial(_iso_time, pattern=time_format, name=name)
    times, refused = rules.each(to_list(coded.values), rule)
    complaint = rules.complaints("time", rule, coded)
    return FormattedTimes(Coded(times, coded.codes), rules.rows_with(coded, refused), complaint)


def _iso_time(value: object, pattern: str, name: str) -> object:
    if isinstance(value, date | Timestamp):
        return value
    try:
        if isinstance(value, str | bytes) and len(value := value.strip()) > _LONGEST:
            raise ValueError
        if not (text := normal_text(value)):
            return None
        if pattern in _DAY_ZERO:
            return _counted_days(text, _DAY_ZERO[pattern])
        written = datetime.strptime(text, pattern).isoformat()
        return written if _has_time_of_day(pattern) else written.replace("T00:00:00", "")
    except (ValueError, OverflowError):
        raise ValueError(f"does not fit {name} {pattern!r}") from None


@lru_cache(64)
def _has_time_of_day(pattern: str) -> bool:
    return not directives(pattern).isdisjoint("HIMSfcX")


def _counted_days(text: str, day_zero: datetime) -> str:
    """A whole number is a bare date. A fraction is rounded, so that 09:30 is not 09:29:59.

    It takes eight decimals of a day to tell milliseconds apart. With fewer, it gives seconds.
    """
    if not (found := _DAY_COUNT.fullmatch(text)):
        raise ValueError
    days, decimals = float(text.replace(",", ".")), len(found[1] or "")
    if days.is_integer():
        return (day_zero + timedelta(days)).date().isoformat()
    milliseconds = round(days * DAY * 1000) if decimals >= 8 else round(days * DAY) * 1000
    return (day_zero + timedelta(milliseconds=milliseconds)).isoformat()
