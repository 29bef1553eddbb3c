"""Implements `--time-format`, by converting times to the ISO 8601 that the daemon reads."""

import re
from datetime import UTC, datetime, timedelta
from functools import cache

from vennd.errors import ConfigError
from vennd.grid import DAY
from vennd.sketch import normal_text

EPOCH = "epoch"  # left as it is, for the daemon to read
SPREADSHEET = "spreadsheet"

_DAY_ZERO = datetime(1899, 12, 30)  # valid from March 1900, as spreadsheets count a 29 February


def check_time_format(pattern: str) -> None:
    if pattern in (EPOCH, SPREADSHEET):
        return
    directives = set(re.findall("%(.)", pattern))
    if "Z" in directives:
        raise ConfigError("--time-format cannot read zone names (%Z); use %z, for Z or -04:00")
    if "s" in directives:
        raise ConfigError(f"for seconds since 1970 (%s), give --time-format {EPOCH}")
    if "I" in directives and "p" not in directives:
        raise ConfigError("--time-format has a 12-hour clock (%I) without %p; use %H, or add %p")
    if "H" in directives and "p" in directives:
        raise ConfigError("--time-format would ignore AM and PM (%p) beside %H; use %I")
    try:
        datetime.strptime(datetime(2026, 7, 4, tzinfo=UTC).strftime(pattern), pattern)
    except (ValueError, re.error) as error:
        raise ConfigError(f"--time-format {pattern!r} cannot be used: {error}") from None
    if not directives & set("YyGcx"):
        raise ConfigError(f"--time-format {pattern!r} has no year; write it like '%d/%m/%Y %H:%M'")


@cache
def _has_time_of_day(pattern: str) -> bool:
    return not set(re.findall("%(.)", pattern)).isdisjoint("HIMSfcX")


def _spreadsheet_time(text: str) -> str:
    """A whole number is a bare date. A fraction is rounded, so that 09:30 is not 09:29:59.

    It takes eight decimals of a day to tell milliseconds apart. With fewer, it gives seconds.
    """
    days, decimals = float(text), len(text.partition(".")[2])
    if days.is_integer():
        return (_DAY_ZERO + timedelta(days)).date().isoformat()
    milliseconds = round(days * DAY * 1000) if decimals >= 8 else round(days * DAY) * 1000
    return (_DAY_ZERO + timedelta(milliseconds=milliseconds)).isoformat()


def iso_time(value: object, pattern: str) -> str | None:
    try:
        if not (text := normal_text(value)):
            return None
        if pattern == SPREADSHEET:
            return _spreadsheet_time(text.replace(",", "."))
        written = datetime.strptime(text, pattern).isoformat()
        return written if _has_time_of_day(pattern) else written.replace("T00:00:00", "")
    except (ValueError, OverflowError):
        raise ValueError(f"does not fit --time-format {pattern!r}") from None
