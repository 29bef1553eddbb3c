"""The fields that some records have, with a few values of each, to tell what a mapping missed."""

import re
import time
from collections.abc import Iterable
from datetime import date
from itertools import islice
from typing import Any

from msgpack import Timestamp

SURVEYED = 20  # records that are looked at in one call, and values that are kept of each field

_MOST_FIELDS = 2000
_DEEPEST = 6
_LONGEST = 64  # characters of a value that are kept

_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    r"\W?(?:[a-z]{3,9},? +)?(?:"  # perhaps a bracket, and the day of the week
    r"(?:19|20)\d\d([-/.])[01]?\d\1[0-3]?\d|[0-3]?\d([-/.])[0-3]?\d\2(?:19|20)?\d\d"
    rf"|[0-3]?\d[-/. ]+{_MONTH}[-/., ]+\d\d(?:\d\d)?|{_MONTH}\.? +[0-3]?\d,? +\d\d(?:\d\d)?"
    r"|(?:19|20)\d{6}[T_ ]\d{4,6}"
    r")(?:$|[TZ_ ,:+-])",
    re.IGNORECASE,
)
_TIME_WORD = re.compile(
    r"time|date|day|epoch|stamp|seen|when|created|start|(?:^|[\W_])(?:ts?|at|dt)(?:$|[\W_])",
    re.IGNORECASE,
)
_YEAR = 365 * 86400
_UNITS = (1, 10**3, 10**6, 10**9)


class Survey:
    """Its size is bounded, however many records it sees. `each` is that of the field mapping."""

    def __init__(self, each: str | None = None) -> None:
        self._each = each
        self._values: dict[str, list[Any]] = {}

    @property
    def paths(self) -> list[str]:
        return list(self._values)

    def see(self, records: Iterable[Any]) -> None:
        """Notes the fields of the first few of these records."""
        for record in islice(records, SURVEYED):
            if isinstance(record, dict):
                self._see_map(record, "", _DEEPEST)

    def _see_map(self, record: dict[Any, Any], prefix: str, depth: int) -> None:
        for name, value in islice(record.items(), _MOST_FIELDS):
            path = f"{prefix}{name}"
            if isinstance(value, list) and value:
                value = value[0]  # an item of `each`, or the first value of a column
                if isinstance(value, dict):
                    path = "" if path == self._each else f"{path}.0"
            if isinstance(value, dict):
                if depth:
                    self._see_map(value, path and f"{path}.", depth - 1)
            elif path in self._values or len(self._values) < _MOST_FIELDS:
                self._keep(self._values.setdefault(path, []), value)

    @staticmethod
    def _keep(kept: list[Any], value: Any) -> None:
        if isinstance(value, bytes):
            value = value[:_LONGEST].decode(errors="replace")
        if isinstance(value, str):
            value = value[:_LONGEST].strip() or None
        if value is not None and not isinstance(value, list) and len(kept) < SURVEYED:
            kept.append(value)

    def times(self) -> list[str]:
        """The fields most of whose values look like times. Those named like one come first."""
        found, now = [], time.time()
        for path, values in self._values.items():
            named = bool(_TIME_WORD.search(path))
            if 2 * sum(_looks_like_time(value, named, now) for value in values) > len(values):
                found.append((not named, path))
        return [path for _, path in sorted(found, key=lambda pair: pair[0])]


def _looks_like_time(value: Any, named: bool, now: float) -> bool:
    """A number may be an id, so unless its field is `named` like a time, it must be recent."""
    if isinstance(value, date | Timestamp) or (isinstance(value, str) and _DATE.match(value)):
        return True
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        return False
    earliest, latest = (10 * _YEAR, now + 10 * _YEAR) if named else (now - 3 * _YEAR, now + 86400)
    if any(earliest <= number / unit <= latest for unit in _UNITS):
        return True
    # These are days since 1970 or 1900, and dates like 20260704 or 20260704093000.
    return named and (15_000 < number < 60_000 or 19e6 < number < 21e6 or 19e12 < number < 21e12)
