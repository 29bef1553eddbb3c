"""Globs and `like` patterns, matched in time proportional to text times pattern."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from vennd.sketch.nfc import nfc

_ESCAPED = re.compile(r"\\(.)", re.DOTALL)
_LONG_PATTERN = 32  # characters


def unescape(written: str) -> str:
    """Remove the backslash from each escaped character."""
    return _ESCAPED.sub(r"\1", written) if "\\" in written else written


@dataclass(frozen=True)
class Pattern:
    """A parsed glob or `like` pattern.

    `pieces` alternates literal text and wildcards, and begins and ends with text: `a*b?` is
    ("a", "*", "b", "?", ""). `any_run` is the wildcard that matches any number of characters.
    """

    pieces: tuple[str, ...]
    any_run: str

    @classmethod
    def glob(cls, written: str) -> "Pattern":
        """Parse a set's name or glob. It is trimmed and put in NFC, as stored names are."""
        pieces = _pieces(written, "*?")
        pieces[0] = pieces[0].lstrip()
        pieces[-1] = pieces[-1].rstrip()
        return cls(tuple(pieces), "*")

    @classmethod
    def like(cls, written: str) -> "Pattern":
        return cls(tuple(_pieces(written, "%_")), "%")

    @property
    def text(self) -> str:
        return "".join(self.pieces)

    @property
    def literal(self) -> bool:
        return len(self.pieces) == 1

    @cached_property
    def matches(self) -> Callable[[str], object]:
        """A function that says whether a whole text matches.

        The text between two `any_run` wildcards can always be matched at its earliest place. An
        atomic group does that and never backtracks, which avoids exponential time.
        """
        fixed = [[re.escape(self.pieces[0])]]
        for wildcard, text in zip(self.pieces[1::2], self.pieces[2::2], strict=True):
            if wildcard == self.any_run:
                fixed.append([re.escape(text)])
            else:
                fixed[-1].append("." + re.escape(text))
        first, *rest = map("".join, fixed)
        middle = "".join(f"(?>.*?{part})" for part in rest[:-1] if part)
        last = f".*{rest[-1]}" if rest else ""
        match = re.compile(first + middle + last, re.DOTALL).fullmatch
        if len(self.text) < _LONG_PATTERN:
            return match
        # A long pattern can take a millisecond a text. Other threads get a turn only within
        # Python code, and `filter` or `map` over a built-in method would run none.
        return lambda text: match(text)


def _pieces(written: str, wildcards: str) -> list[str]:
    pieces, start = [], 0
    for found in re.finditer(rf"\\.|[{wildcards}]", written, re.DOTALL):
        if len(found[0]) == 1:
            pieces += [written[start : found.start()], found[0]]
            start = found.end()
    pieces.append(written[start:])
    return [nfc(unescape(piece)) for piece in pieces]
