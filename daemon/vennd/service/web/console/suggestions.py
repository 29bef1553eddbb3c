"""The shell's completion, on a view of the store."""

import time
from dataclasses import dataclass
from typing import Any

from vennd import query
from vennd.config import Limits
from vennd.query.completion import complete
from vennd.service.query_pool import Check, QueryPool, matching_sets
from vennd.store import StoreView

_SECONDS = 5.0


@dataclass(frozen=True)
class _Stored:
    view: StoreView
    limits: Limits
    check: Check

    def sets(self, match: str, /, *, limit: int) -> dict[str, Any]:
        return matching_sets(match, limit, self.view, self.check)

    def query(self, q: str, /) -> dict[str, Any]:
        now, check = time.time(), self.check
        return query.answer(
            q, self.view, now=now, limits=self.limits, allow_keys=False, check=check
        )


async def suggest(text: str, queries: QueryPool, limits: Limits) -> dict[str, Any]:
    """What can finish `text`, which is a query as far as the cursor. It never offers keys."""
    found = await queries.run(
        lambda view, check: complete(text, _Stored(view, limits, check)),
        min(_SECONDS, limits.query_time),
    )
    return found._asdict() | {"candidates": [each._asdict() for each in found.candidates]}
