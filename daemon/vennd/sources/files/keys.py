"""Notices keys that a spreadsheet or an export has spoilt.

The daemon warns of these too, but looks at only a sample. `--strict` must not depend on luck, so
here every key is looked at.
"""

import re
from collections.abc import Sequence
from typing import Any

from vennd.events.reasons import shown
from vennd.sources.files.job import Job

ROUNDED = "key_rounded"  # the kinds of the daemon's warnings
PLACEHOLDER = "key_placeholder"
MANY_NULL_KEYS = 2  # In one row, a key like "NA" or "null" may be a real key.
NULL_WORDS = frozenset(
    ["NA", "N/A", "n/a", "#N/A", "<NA>", "null", "NULL", "Null", "None", "NaN", "nan", "\\N", "-"]
)

_SCIENTIFIC = re.compile(r"(?<![\w.+/])[1-9](?:[.,](\d{1,20}))?[Ee]\+0?([1-9]\d)(?![\w+/=])")
_KEPT_DIGITS = 15  # A spreadsheet turns the later digits of a number into zeros.
_TELLING_ZEROS = 6  # Real ids would have this many by chance once in a million times.
_SAMPLED = 200


def check_keys(keys: list[Any], lines: Sequence[int], job: Job) -> None:
    texts = [key for key in keys if type(key) is str]
    job.report.null_keys.update(filter(NULL_WORDS.__contains__, texts))
    if ROUNDED not in job.report.warnings and (key := _rounded(texts) or _zeroed(keys)):
        job.report.warn_once(
            ROUNDED,
            f"{job.at(lines[keys.index(key)])}: the key {shown(key)} looks like a whole number "
            "that a spreadsheet rounded, which merged different keys; export the column again "
            "from its source, as text",
        )


def _rounded(texts: list[str]) -> str | None:
    """A key like 8.94412E+19, which shows fewer digits than its number has."""
    for text in texts if "+" in "".join(texts) else ():
        if (found := _SCIENTIFIC.search(text)) and len(found[1] or "") < int(found[2]):
            return text
    return None


def _zeroed(keys: list[Any]) -> Any:
    """A key like 8944120012345670000, if all of the first long ones end in zeros as it does."""
    digits = {str(key).strip(): key for key in keys[:_SAMPLED] if type(key) in (str, int)}
    long = [text for text in digits if len(text) > _KEPT_DIGITS and text.isdigit()]
    ends = "".join(text.lstrip("0")[_KEPT_DIGITS:] for text in long)
    # Round numbers, and times in nanoseconds, have zeros before the fifteenth digit as well.
    cut_there = any(text.lstrip("0")[_KEPT_DIGITS - 1 : _KEPT_DIGITS].strip("0") for text in long)
    if len(ends) >= _TELLING_ZEROS and not ends.strip("0") and cut_there:
        return digits[long[0]]
    return None
