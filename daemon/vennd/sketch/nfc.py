"""Unicode's NFC, in time proportional to the length of the text.

NFC puts each run of combining marks in order of combining class. `unicodedata` does that with
an insertion sort, holding the interpreter lock throughout: 160,000 marks in the wrong order
take minutes. So long runs are sorted here first. The result is the same, since a stable sort of
the decomposed marks is exactly the step that the standard prescribes.
"""

import re
import unicodedata
from functools import cache

import numpy as np
from numpy.typing import NDArray

LONGEST_DECOMPOSITION = 4  # so NFC leaves at least a quarter of a text's characters

_LONG_RUN = 64  # marks; the insertion sort is quicker than a call to NumPy for fewer
_END = 0x20000  # no later code point is a combining mark


def nfc(text: str) -> str:
    if len(text) >= _LONG_RUN:
        if unicodedata.is_normalized("NFC", text):  # gives up at the first mark out of order
            return text
        text = _long_runs().sub(_sorted_run, text)
    return unicodedata.normalize("NFC", text)


def _sorted_run(run: re.Match[str]) -> str:
    marks = run[0]
    for mark, parts in _compound_marks().items():
        marks = marks.replace(mark, parts)
    points = np.frombuffer(marks.encode("utf-32-le"), "<u4")
    return points[np.argsort(_classes()[points], kind="stable")].tobytes().decode("utf-32-le")


@cache
def _classes() -> NDArray[np.uint8]:
    """The combining class of each code point, which is 0 for all but marks."""
    return np.fromiter(map(unicodedata.combining, map(chr, range(_END))), np.uint8)


@cache
def _compound_marks() -> dict[str, str]:
    """The few characters that decompose into marks alone, though their own class may be 0."""
    compounds = filter(unicodedata.decomposition, map(chr, range(_END)))
    decomposed = {letter: unicodedata.normalize("NFD", letter) for letter in compounds}
    return {
        letter: parts
        for letter, parts in decomposed.items()
        if parts != letter and unicodedata.combining(parts[0])
    }


@cache
def _long_runs() -> re.Pattern[str]:
    # Runs of consecutive code points, as `re` tries each item of a class beyond U+FFFF in turn.
    points = np.union1d(np.flatnonzero(_classes()), list(map(ord, _compound_marks())))
    spans = np.split(points, np.flatnonzero(np.diff(points) > 1) + 1)
    mark = "[" + "".join(f"{chr(span[0])}-{chr(span[-1])}" for span in spans) + "]"
    return re.compile(f"(?<!{mark}){mark}{{{_LONG_RUN},}}")
