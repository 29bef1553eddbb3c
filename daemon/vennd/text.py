"""Parts of messages: users' text made safe to print, corrections, and how to install an extra."""

import difflib
import shlex
import sys
from collections.abc import Iterable
from importlib.util import find_spec
from itertools import islice

_CANDIDATES = 20_000  # difflib takes about a second for 100,000 short names
_LONGEST = 200  # characters of the wrong name that are compared
_COMPARISONS = 10**7  # of characters, since difflib's time grows as the product of two lengths


def printable(text: str) -> str:
    """Escapes control and bidirectional characters, so that a terminal does not act on them."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def install_command(extra: str) -> str:
    """The command that adds an extra to this installation.

    It names this Python, since the `pip` on the PATH may be another's, which would not find vennd
    installed and would look for that name on a package index.
    """
    python = shlex.quote(sys.executable)
    pip = f"{python} -m pip" if find_spec("pip") else f"pip --python {python}"
    return f"{pip} install 'vennd[{extra}]'"


def suggestion(wrong: str, known: Iterable[str]) -> str:
    """A clause like "; did you mean 'x'?" to end a message with, or "" if nothing is near."""
    wrong, by_folded, left = wrong[:_LONGEST].casefold(), {}, _COMPARISONS
    for name in islice(known, _CANDIDATES):
        if (left := left - len(wrong) * len(name)) < 0:
            break
        by_folded[name.casefold()] = name
    near = difflib.get_close_matches(wrong, by_folded, n=1)
    return f"; did you mean {by_folded[near[0]]!r}?" if near else ""
