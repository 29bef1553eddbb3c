"""The query language: grammar, windows, and evaluation over a view of panes. No I/O."""

from vennd.query.engine import answer, check_syntax
from vennd.query.syntax.parser import KEYWORDS

__all__ = ["KEYWORDS", "answer", "check_syntax"]
