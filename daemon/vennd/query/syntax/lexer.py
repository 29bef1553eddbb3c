"""The lexer, which asks the parser what it expects before it classifies each word.

No word is reserved. A word is a keyword only where the parser could take that keyword, and a
function's name only before a parenthesis, so that `count(count & by) by top` is a query.
"""

import re
import unicodedata
from collections.abc import Container, Mapping

from lark import Token

from vennd.errors import QueryError
from vennd.query.syntax import hints

END = "$END"

_SPACE = re.compile(r"[\s\ufeff]*")
_WORD = re.compile(r"(?:[\w./:*?+\-]|[^\x00-\x7f\s]|\\.)++", re.DOTALL)
_QUOTED = re.compile(r'"(?:[^"\\]|\\.)*+"', re.DOTALL)
_SYMBOL = re.compile(r"[!<>]=|[()\[\],&|=<>]")
_OPENING = re.compile(r"\s*\(")
_ESCAPED_OR_NON_ASCII = re.compile(r"\\.|[^\x00-\x7f]", re.DOTALL)
_FUNCTIONS = ("atleast", "each", "repeated", "length", "cidr", "hour", "weekday")
_JOINERS = "\u200c\u200d"  # Persian and Indic spelling needs these within words


class Tokens:
    """The tokens of a text. `terminals` gives the grammar's name for each keyword and symbol."""

    def __init__(self, text: str, terminals: Mapping[str, str]) -> None:
        self._text = text
        self._terminals = terminals
        self._at = 0

    def next(self, expected: Container[str]) -> Token:
        """Read one token. `expected` names the terminals that the parser could take next."""
        start = _SPACE.match(self._text, self._at).end()  # type: ignore[union-attr]
        kind, value = self._read(start, expected)
        self._at = start + len(value)
        return Token(kind, value, start_pos=start)

    def _read(self, start: int, expected: Container[str]) -> tuple[str, str]:
        text, terminals = self._text, self._terminals
        if start == len(text):
            return END, ""
        if terminals[".."] in expected and text.startswith("..", start):
            return terminals[".."], ".."
        if found := _SYMBOL.match(text, start):
            return terminals[found[0]], found[0]
        if found := _QUOTED.match(text, start):
            return "QUOTED", found[0]
        if not (found := _WORD.match(text, start)):
            raise _bad_character(text, start)
        word = found[0]
        if not word.isascii():
            _check_letters(text, start, found.end())
        # Dots are part of a set's name, but in a window ".." separates two moments.
        if terminals["last"] in expected or terminals["week"] in expected:
            word = word.partition("..")[0] or word
        return self._kind(word, start + len(word), expected), word

    def _kind(self, word: str, end: int, expected: Container[str]) -> str:
        lower = word.lower()
        keyword = self._terminals.get(lower) if word.isascii() else None
        if keyword is None or (keyword not in expected and word != "-"):
            return "WORD"
        if lower in _FUNCTIONS and not _OPENING.match(self._text, end):
            return "WORD"
        return keyword


def _check_letters(text: str, start: int, end: int) -> None:
    """Refuse unescaped non-ASCII symbols in a bare word, such as a curly quote."""
    for found in _ESCAPED_OR_NON_ASCII.finditer(text, start, end):
        letter = found[0]
        escaped = len(letter) > 1
        if not (escaped or letter in _JOINERS or unicodedata.category(letter)[0] in "LMN"):
            raise _bad_character(text, found.start())


def _bad_character(text: str, position: int) -> QueryError:
    return QueryError(hints.for_character(text[position]), position=position)
