"""Repairs the flaws that producers commonly leave in JSON, without guessing what they meant.

A web server writes `\\x22`, a Windows path has single backslashes, and a `printf` template writes
`nan`, `-`, `007` or nothing at all where a number belongs. A repair turns such a value into valid
text that holds `FLAW`. If no path reads the value, the event is whole. Otherwise validation
rejects the event, because `FLAW` cannot be encoded as UTF-8.

A flaw that leaves the structure in doubt, like an unescaped quote or an unquoted name, is not
repaired. Raw control characters, invalid UTF-8, NaN and Infinity need no repair, because
`LENIENT_JSON` takes them.
"""

import re

from vennd.events.reasons import FLAW

_MOST_FLAWS = 2**18  # of each kind in one text, which bounds the memory that a repair takes

STRING = r'"(?:[^"\\]++|\\.)*+"'
_PAIR = "\udc01\udc01"  # stands in for an escaped backslash; decoding bytes never gives it
_INVALID_ESCAPE = re.compile(r'\\(?!["/bfnrt]|u[0-9a-fA-F]{4})')
_WORD = r'[^ \t\r\n"{}\[\],:]'
_LITERAL = r"-?(?:0|[1-9][0-9]*+)(?:\.[0-9]++)?(?:[eE][+-]?[0-9]++)?|true|false|null|NaN|-?Infinity"
_CLOSES = r"[ \t\r\n]*+[}\]]"
_VALUE_ENDS = r"[ \t\r\n]*+[,}\]]"
# One match runs over all that is sound up to the next flaw, so sound tokens cost no Python call.
_UP_TO_A_FLAW = re.compile(
    rf"""(?P<sound>(?:{STRING}|[ \t\r\n{{}}\[\]]++|(?:{_LITERAL})(?!{_WORD})
        |:(?!{_VALUE_ENDS})|,(?!{_CLOSES})|{_WORD}++(?!{_VALUE_ENDS}))*+)
    (?:(?P<word>{_WORD}++)|(?P<absent>:)|,|(?P<rest>.*))""",
    re.DOTALL | re.VERBOSE,
)


def repaired(text: str) -> str:
    """The text with its flaws repaired. It must begin outside any JSON string.

    Quotes alone tell what is inside a string, so the result is to be trusted only as far as it
    parses.
    """
    if "\\" in text:
        paired = text.replace("\\\\", _PAIR)
        text = _INVALID_ESCAPE.sub(FLAW + _PAIR, paired, _MOST_FLAWS).replace(_PAIR, "\\\\")
    return _UP_TO_A_FLAW.sub(_mend, text, _MOST_FLAWS)


def _mend(match: re.Match[str]) -> str:
    if match["word"]:
        return f'{match["sound"]}"{FLAW}{match["word"]}"'
    if match["absent"]:
        return f'{match["sound"]}:"{FLAW}"'
    return match["sound"] + (match["rest"] or "")  # a trailing comma is dropped
