"""Explains a time in 1970, which is nearly always a number in the wrong unit.

It is not corrected, since real times in 1970 exist, and would then be moved without a sign.
"""

from typing import Any

import numpy as np

from vennd.grid import DAY

KIND = "time_1970"
# The year 1970 in seconds, with the day before it, where 0 falls on the clocks of half the world.
FIRST, END = -DAY, 365 * DAY

_YEAR_2000 = 946684800
_DAYS_TO_1970 = 25569  # from a spreadsheet's day 0
_FORMAT = "set time_format (--time-format for a file) to"


def in_1970(seconds: Any) -> Any:
    """Whether a time is in 1970, or which of an array of them are."""
    return (seconds >= FIRST) & (seconds < END)


def explain(subject: str, milliseconds: int, now: float, *, counted: bool) -> str:
    """Says what was probably meant. `counted` means that a plain number was sent."""
    read = np.datetime64(milliseconds // 1000, "s")
    return f"{subject} reads as {read}Z; {_advice(milliseconds / 1000, now, counted)}"


def _advice(seconds: float, now: float, counted: bool) -> str:
    # Each guess is the time that may have been meant, and what to do about it.
    guesses = [(seconds * 1000, "if it is 1,000 times too small, correct its unit at the sender")]
    if counted:
        guesses += [
            (seconds * DAY, f"if it counts days since 1970, {_FORMAT} days"),
            ((seconds - _DAYS_TO_1970) * DAY, f"if it is a spreadsheet's, {_FORMAT} spreadsheet"),
            (seconds * 3600, "if it counts hours, send seconds"),
            (seconds * 60, "if it counts minutes, send seconds"),
        ]
    for meant, advice in guesses:
        if _YEAR_2000 <= meant <= now + 366 * DAY:
            return f"{advice}, which gives {np.datetime64(int(meant // DAY), 'D')}"
    if counted and seconds in (0, -1):
        return (
            f"if {seconds:.0f} means that there is none, send null, or list it in the source's "
            "`missing` (--missing for a file)"
        )
    return "check its unit at the sender, and that the sender's clock is set"
