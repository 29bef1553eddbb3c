"""Times that are not in ISO 8601, but can be read in only one way.

They are what logs, mail headers and programming languages print by default. Each is split into a
date, a clock and a zone, and the first two go on to `vennd.iso8601`. A date is taken only if its
month is named or its year comes first, so day and month are never guessed.
"""

import re
from datetime import datetime

from vennd.events.validate.times.zones import in_zone
from vennd.iso8601 import parse_timestamp

LONGEST = 128  # characters

_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_DAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_MONTHS = {name[:n]: at for at, name in enumerate(_MONTH_NAMES, 1) for n in (3, None)} | {"sept": 9}
_WEEKDAYS = {name[:n]: at for at, name in enumerate(_DAY_NAMES) for n in (3, None)}
_WEEKDAYS |= {"tues": 1, "thur": 3, "thurs": 3}

_WEEKDAY = rf"(?:(?P<weekday>{'|'.join(_WEEKDAYS)})\.?,? ?)?"
_MONTH = rf"(?P<month>{'|'.join(sorted(_MONTHS, key=len, reverse=True))})\.?"
_DAY = r"(?P<day>\d\d?)(?!\d)(?:st|nd|rd|th|\.)?"
_YEAR = r"(?P<year>\d{4})"
# Only a weekday shows that the 26 of 04-Jul-26 is the year.
_ANY_YEAR = r"(?P<year>\d{4}|(?(weekday)\d\d(?= |$)|(?!)))"
_CLOCK = r"(?P<clock>\d\d?(?::\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m\b)?| ?[ap]m\b))"
_REST = rf"(?:(?:,? (?:at |@ |- )?|[:T_]){_CLOCK}(?![\d:.])(?P<zone>.*))?"
_FORMS = [
    re.compile(_WEEKDAY + form, re.ASCII | re.IGNORECASE)
    for form in (
        rf"{_DAY}(?: of |[ /-])?{_MONTH},?[ /-]?{_ANY_YEAR}{_REST}",  # 04/Jul/2026:09:30:00
        rf"{_MONTH}[ /-]?{_DAY},?[ /-]{_YEAR}{_REST}",  # Jul 4, 2026, 9:30:00 AM
        rf"{_MONTH} {_DAY} {_CLOCK}(?P<zone>(?: \S+)?) {_YEAR}(?P<after> .+)?",  # C's ctime
        rf"{_DAY} {_MONTH} {_CLOCK}(?P<zone>(?: \S+)?) {_YEAR}(?P<after> .+)?",
        rf"{_YEAR}[ /-]?{_MONTH}[ /-]?{_DAY}{_REST}",
        rf"{_YEAR}(?P<mark>[-/.:])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?){_REST}",
        rf"{_YEAR}年(?P<month>\d\d?)月(?P<day>\d\d?)日{_REST}",
    )
]
# Oracle and Db2 write the clock with dots, and the names of logs and pictures with dashes.
_MARKED_CLOCK = re.compile(
    r"(\d{4}-\d\d-\d\d|\d\d-[a-z]{3}-\d{4})[-_ ](\d\d)([-.])(\d\d)\3(\d\d)(?![\d:])", re.IGNORECASE
)
_NO_YEAR = re.compile(rf"{_WEEKDAY}{_MONTH} {_DAY} {_CLOCK}", re.ASCII | re.IGNORECASE)
_SHORT_YEAR = re.compile(rf"\d\d?[ /-]?{_MONTH}[ /-]?\d\d(?!\d)", re.ASCII | re.IGNORECASE)


def parse_written(text: str, timezone: str) -> tuple[datetime, bool] | None:
    """As `parse_timestamp`. `timezone` is the daemon's, which may settle a name like CST."""
    if len(text) > LONGEST:
        return None
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1]
    text = " ".join(text.split())  # Java and JavaScript put a narrow no-break space before PM
    if marked := _MARKED_CLOCK.match(text):
        text = marked.expand(r"\1 \2:\4:\5") + text[marked.end() :]
    for form in _FORMS:
        if found := form.fullmatch(text):
            return _read(found.groupdict(), timezone)
    if _NO_YEAR.fullmatch(text):
        raise ValueError("it has no year, which is never guessed; send one")
    if _SHORT_YEAR.match(text):
        raise ValueError(
            "either number may be the year; write it in full, or set time_format "
            "(--time-format for a file) to a pattern like '%d-%b-%y %H:%M'"
        )
    return None


def _read(parts: dict[str, str], timezone: str) -> tuple[datetime, bool] | None:
    year, month, day = int(parts["year"]), parts["month"].lower(), int(parts["day"])
    if len(parts["year"]) == 2:
        year += 1900 if year >= 69 else 2000  # as in POSIX; the weekday checks it
    date = datetime(year, _MONTHS.get(month) or int(month), day)
    if parts["weekday"] and _WEEKDAYS[parts["weekday"].lower()] != date.weekday():
        raise ValueError(f"{date.date()} is a {_DAY_NAMES[date.weekday()].title()}")
    if not parts["clock"]:
        return date, False
    if not (timestamp := parse_timestamp(f"{date.date()}T{parts['clock']}")):
        return None
    moment = in_zone(timestamp[0], parts["zone"] + (parts.get("after") or ""), timezone)
    return None if moment is None else (moment, True)
