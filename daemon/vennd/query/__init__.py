"""The query language (docs/queries.md). Nothing here does I/O.

`engine.answer` takes a query's text through three stages:

    text --syntax--> tree --plan--> rows of expressions over panes --execute--> result

`syntax` knows only the text. `plan` learns from a `View` which sets and panes exist, but reads
no sketch. `execute` reads the sketches and hands them to `vennd.estimate`. A `Context` carries
what the last two stages share for the length of one query.
"""

from vennd.query.engine import answer
from vennd.query.syntax.parser import KEYWORDS

__all__ = ["KEYWORDS", "answer"]
