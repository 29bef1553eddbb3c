"""ISO 8601 dates and times, as events and queries write them.

There are two notations. A *timestamp* names an instant, and is read leniently because it comes
from other people's programs. A *period* in a query, like 2013-07, is strict, and how much of it
is written gives its length. In both, a time without a zone gives a naive datetime, which the
caller places on the clock of `time.timezone`.
"""

import re
from datetime import UTC, datetime, timedelta, timezone

_TIMESTAMP = re.compile(
    r"(\d{4})(?:[-/.](\d\d?)[-/.](\d\d?)|(\d\d)(\d\d))"
    r"(?:(?:T|,? +|_)(\d\d?)(?::?(\d\d)(?::?(\d\d)(?:[.,](\d+))?)?)? ?([AP]M)?)?"
    r" ?(?:(Z|UTC|GMT)|(?:UTC|GMT)?([+-])([01]\d|2[0-3])(?::?([0-5]\d))?(?: UTC)?)?"
    r"(?:\[[A-Z0-9_/+-]+\])?",
    re.ASCII | re.IGNORECASE,
)
_PERIOD = re.compile(
    r"(\d{4})(?:-(\d\d)(?:-(\d\d)(?:T(\d\d)(?::(\d\d)(?::(\d\d))?)?"
    r"(?:(Z)|([+-])(\d\d):([0-5]\d))?)?)?)?",
    re.ASCII | re.IGNORECASE,
)


def parse_timestamp(text: str) -> tuple[datetime, bool] | None:
    """The time, rounded down to the millisecond, and whether the text has a time of day.

    A bare date gives its midnight. The result is None if the text has some other form.
    Raises ValueError if there is no such date or time, and OverflowError past the year 9999.
    """
    if not (found := _TIMESTAMP.fullmatch(text)):
        return None
    year, month, day, compact_month, compact_day, hour, minute, second = (
        int(part or 0) for part in found.groups()[:8]
    )
    if half := found[10]:
        if not 1 <= hour <= 12:
            raise ValueError(f"with {half}, the hour must be from 1 to 12")
        hour = hour % 12 + 12 * (half.upper() == "PM")
    midnight = datetime(year, month or compact_month, day or compact_day, tzinfo=_zone(found))
    fraction = timedelta(milliseconds=int((found[9] or "")[:3].ljust(3, "0")))
    if (hour, minute, second) == (24, 0, 0):
        return midnight + timedelta(days=1) + fraction, True
    if second == 60:  # A leap second is the last moment of the minute that it ends.
        second, fraction = 59, timedelta(milliseconds=999)
    return midnight.replace(hour=hour, minute=minute, second=second) + fraction, bool(found[6])


def parse_period(text: str) -> tuple[datetime, str] | None:
    """The period's start and its unit ("y", "mo", "d", "h", "m" or "s"), or None for other text.

    Raises ValueError if there is no such date or time.
    """
    if not (found := _PERIOD.fullmatch(text)):
        return None
    written = [int(part) for part in found.groups()[:6] if part]
    year, month, day, hour, minute, second = written + [1, 1, 1, 0, 0, 0][len(written) :]
    start = datetime(year, month, day, hour, minute, second, tzinfo=_zone(found))
    return start, ("y", "mo", "d", "h", "m", "s")[len(written) - 1]


def _zone(found: re.Match[str]) -> timezone | None:
    """Both patterns end with these four groups."""
    utc, sign, hours, minutes = found.groups()[-4:]
    if not sign:
        return UTC if utc else None
    offset = timedelta(hours=int(hours), minutes=int(minutes or 0))
    return timezone(offset if sign == "+" else -offset)
