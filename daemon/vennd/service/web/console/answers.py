"""A query's result, with everything else that the console draws or offers beside it."""

import time
from itertools import pairwise
from typing import Any

from msgspec.structs import replace

from vennd.client.spreadsheet import as_csv
from vennd.config import Config
from vennd.errors import QueryError
from vennd.query.syntax.parser import parse
from vennd.service.query_pool import QueryParams, QueryPool
from vennd.service.web.console import outline


async def answer(params: QueryParams, queries: QueryPool, config: Config) -> dict[str, Any]:
    """The CSV comes with the result, so that a download has the very figures that are shown."""
    now = time.time() if params.now is None else params.now

    async def ask(text: str) -> dict[str, Any]:
        asked = replace(params, q=text, now=now)
        return await queries.query(asked, allow_keys=config.console.show_keys)

    result = await ask(params.q)
    query = await queries.in_thread(lambda _: parse(params.q, config.limits))
    answered: dict[str, Any] = {
        "result": result,
        "outline": await queries.in_thread(lambda _: outline.outline(query)),
        "csv": await queries.in_thread(lambda _: as_csv(result)),
        "timezone": config.time.timezone,
    }
    try:
        if steps := outline.funnel(query):
            counts = [*[await ask(outline.count_of(query, step)) for step in steps[:-1]], result]
            shares = [await ask(outline.share_of(query, b, a)) for a, b in pairwise(steps)]
            answered["funnel"] = [
                count | {"step": step.label, "share": share}
                for step, count, share in zip(steps, counts, [None, *shares], strict=True)
            ]
        elif quantiles := outline.spread(query):
            answered["spread"] = [await ask(text) for text in quantiles]
    except QueryError as error:  # The query's own answer still stands.
        answered["omitted"] = error.message
    return answered
