"""Checks a `time_format`. `events/validate/time_formats.py` applies it."""

import re
from datetime import UTC, datetime

EPOCH = "epoch"  # seconds to nanoseconds since 1970, which are also read with no format
DAYS = "days"  # since 1970
SPREADSHEET = "spreadsheet"  # days since the end of 1899

_LONGEST = 200


def directives(pattern: str) -> set[str]:
    """The letters that follow a % in a strptime pattern."""
    return set(re.findall("%(.)", pattern))


def check_time_format(pattern: str, name: str = "time_format") -> None:
    """Raises ValueError if times cannot be read rightly by it. `name` is the setting or flag."""
    if pattern in (EPOCH, DAYS, SPREADSHEET):
        return
    used = directives(pattern)
    if not used or len(pattern) > _LONGEST:
        raise ValueError(
            f"{name} {pattern[:_LONGEST]!r} has no year in strptime's notation; write a pattern "
            f"like '%d/%m/%Y %H:%M', or {EPOCH}, {DAYS} or {SPREADSHEET}"
        )
    if "Z" in used:
        raise ValueError(f"{name} cannot read zone names (%Z); use %z, for Z or -04:00")
    if "s" in used:
        raise ValueError(f"for seconds since 1970 (%s), give {name} {EPOCH}")
    if "I" in used and "p" not in used:
        raise ValueError(f"{name} has a 12-hour clock (%I) without %p; use %H, or add %p")
    if "H" in used and "p" in used:
        raise ValueError(f"{name} would ignore AM and PM (%p) beside %H; use %I")
    try:
        datetime.strptime(datetime(2026, 7, 4, tzinfo=UTC).strftime(pattern), pattern)
    except (ValueError, re.error) as error:
        raise ValueError(f"{name} {pattern!r} cannot be used: {error}") from None
    if not used & set("YyGcx"):
        raise ValueError(f"{name} {pattern!r} has no year; write it like '%d/%m/%Y %H:%M'")
    if "d" in used and not used & set("mbBj"):  # strptime would put every time in January
        raise ValueError(f"{name} {pattern!r} has a day but no month, which is %m; %M is minutes")
