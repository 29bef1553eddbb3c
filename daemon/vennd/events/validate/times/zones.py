"""The zone that follows a written time: an offset, an abbreviation or an IANA name."""

import re
from datetime import UTC, datetime, timedelta, timezone
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

# The abbreviations that have one meaning, each under a zone that knows its offset at any date.
# So EST is refused in July, when people often write it for EDT.
# These have several, and so are not here: ADT, AST, BST, CDT, CST, IST, PST and SST.
_ZONES_OF_ABBREVIATIONS = {
    "Africa/Johannesburg": "SAST",
    "Africa/Lagos": "WAT",
    "Africa/Maputo": "CAT",
    "Africa/Nairobi": "EAT",
    "America/Anchorage": "AKST AKDT",
    "America/Denver": "MST MDT",
    "America/Los_Angeles": "PDT",
    "America/New_York": "EST EDT",
    "America/St_Johns": "NST NDT",
    "Asia/Hong_Kong": "HKT",
    "Asia/Jakarta": "WIB",
    "Asia/Jayapura": "WIT",
    "Asia/Jerusalem": "IDT",
    "Asia/Karachi": "PKT",
    "Asia/Makassar": "WITA",
    "Asia/Seoul": "KST",
    "Asia/Tokyo": "JST",
    "Australia/Adelaide": "ACST ACDT",
    "Australia/Perth": "AWST",
    "Australia/Sydney": "AEST AEDT",
    "Europe/Athens": "EET EEST",
    "Europe/Berlin": "CET CEST",
    "Europe/Lisbon": "WET WEST",
    "Europe/Moscow": "MSK",
    "Pacific/Auckland": "NZST NZDT",
    "Pacific/Honolulu": "HST",
}
ABBREVIATIONS = {
    name: zone for zone, names in _ZONES_OF_ABBREVIATIONS.items() for name in names.split()
}

_NAME = r"[A-Za-z][A-Za-z0-9_+/-]*"
_ZONE = re.compile(
    # Beside an offset, a name adds nothing. Rails puts one before it, and Go after.
    rf" ?(?:(?:GMT|UTC|[A-Z]{{3,5}} )?(?P<sign>[+-])(?P<hours>[01]\d|2[0-3]|\d(?!\d))"
    rf"(?::?(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d))?)?(?: (?:[A-Z]{{1,5}}|[+-]\d\d+))?"
    rf"(?: \([^()]*\)| ?\[{_NAME}\]| [A-Za-z]+/{_NAME})?"
    rf"|(?P<name>{_NAME})(?: \([^()]*\))?|\[(?P<bracketed>{_NAME})\])?"
    r"(?: m=[+-][0-9.]+)?",  # Go's monotonic clock
    re.ASCII,
)


def in_zone(wall: datetime, written: str, own_zone: str) -> datetime | None:
    """The time in the zone that is written, which stays naive if none is. None for other text.

    An abbreviation that `own_zone` uses at that time is taken to mean it. Raises ValueError for a
    name that does not settle the offset.
    """
    if not (found := _ZONE.fullmatch(written)):
        return None
    if found["sign"]:
        hours, minutes, seconds = (
            int(found[part] or 0) for part in ("hours", "minutes", "seconds")
        )
        offset = timedelta(hours=hours, minutes=minutes, seconds=seconds)
        return wall.replace(tzinfo=timezone(offset if found["sign"] == "+" else -offset))
    if not (name := found["name"] or found["bracketed"]):
        return wall
    if name.upper() in ("Z", "UT", "UTC", "GMT"):
        return wall.replace(tzinfo=UTC)
    if "/" in name and name in _zone_names():
        return wall.replace(tzinfo=ZoneInfo(name))
    for zone in (own_zone, ABBREVIATIONS.get(name, own_zone)):
        for fold in (0, 1):
            if (moment := wall.replace(tzinfo=ZoneInfo(zone), fold=fold)).tzname() == name:
                return moment
    if name in ABBREVIATIONS:
        raise ValueError(f"{name} is out of season on that date; send an offset, like -04:00")
    raise ValueError(
        f"the zone {name} is unknown or has several meanings, and time.timezone ({own_zone}) "
        "does not use it on that date; send an offset, like -06:00"
    )


@cache
def _zone_names() -> set[str]:
    """A sender's text is looked up here, so that it never names a file for ZoneInfo to open."""
    return available_timezones()
