"""The threads that run queries and other reads, each on a view and under a deadline."""

import asyncio
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from functools import partial
from typing import Annotated, Any, TypeVar

import msgspec

from vennd import query
from vennd.config import Limits
from vennd.errors import QueryError, VenndError
from vennd.grid import EARLIEST, LATEST, Grid
from vennd.ingest.scheduler import Scheduler
from vennd.query.syntax.patterns import Pattern
from vennd.service.metrics import Metrics
from vennd.store import StoreView
from vennd.units import format_span

Check = Callable[[], None]  # Raises if the job should stop.

_Result = TypeVar("_Result")
_THREADS = 16


class QueryParams(msgspec.Struct, forbid_unknown_fields=True):
    q: str
    confidence: Annotated[float, msgspec.Meta(gt=0, lt=1)] = 0.95
    now: float | str | None = None
    totals: dict[str, float] | None = None


class SetsParams(msgspec.Struct, forbid_unknown_fields=True):
    match: Annotated[str, msgspec.Meta(max_length=4096)] = "*"
    limit: Annotated[int, msgspec.Meta(ge=0)] = 1000


class QueryPool:
    def __init__(self, scheduler: Scheduler, limits: Limits, metrics: Metrics) -> None:
        self._scheduler, self._store = scheduler, scheduler.store
        self._limits, self._metrics = limits, metrics
        self._threads = ThreadPoolExecutor(_THREADS, "query")
        self._closing = False
        self.caveats: Callable[[], list[str]] = list  # The sources' warnings, for every answer.

    def close(self) -> None:
        """Cancels the running jobs, and waits for them to stop."""
        self._closing = True
        self._threads.shutdown(cancel_futures=True)

    async def query(self, params: QueryParams, *, allow_keys: bool = True) -> dict[str, Any]:
        now = _instant(params.now, self._store.grid)

        def answer(view: StoreView, check: Check) -> dict[str, Any]:
            return query.answer(
                params.q,
                view,
                now=now,
                confidence=params.confidence,
                limits=self._limits,
                allow_keys=allow_keys,
                totals=params.totals,
                check=check,
            )

        return await self.answered(answer)

    async def answered(self, job: Callable[[StoreView, Check], dict[str, Any]]) -> dict[str, Any]:
        """Runs a job as a query: timed, counted, and with the sources' `warnings` added."""
        with (
            self._metrics.query_seconds.time(),
            self._metrics.query_errors.count_exceptions(),
            self._scheduler.querying(),
        ):
            caveats = self.caveats()
            result = await self.run(job, self._limits.query_time)
        return result | {"warnings": [*caveats, *result["warnings"]]}

    async def sets(self, params: SetsParams) -> dict[str, Any]:
        return await self.run(partial(matching_sets, params.match, params.limit))

    async def run(
        self,
        job: Callable[[StoreView, Check], _Result],
        seconds: float = math.inf,
        *,
        expired: bool = False,
    ) -> _Result:
        """Runs a job on a view. With `expired`, the view has the panes past retention too."""

        def on_view(check: Check) -> _Result:
            with self._store.view(time.time(), expired=expired) as view:
                return job(view, check)

        return await self.in_thread(on_view, seconds)

    async def in_thread(
        self, job: Callable[[Check], _Result], seconds: float = math.inf
    ) -> _Result:
        """The job must call its `Check` often. That raises once nobody waits for the result."""
        deadline = time.monotonic() + seconds

        def check() -> None:
            if self._closing or time.monotonic() > deadline:
                raise _too_long(seconds)

        def work() -> _Result:
            check()
            return job(check)

        try:
            async with asyncio.timeout(None if seconds == math.inf else seconds):
                return await asyncio.get_running_loop().run_in_executor(self._threads, work)
        except TimeoutError:
            raise _too_long(seconds) from None
        finally:
            deadline = -math.inf


def matching_sets(match: str, limit: int, view: StoreView, check: Check) -> dict[str, Any]:
    names = sorted(filter(Pattern.glob(match).matches, view.names()))
    return view.describe_sets(names[:limit], len(names), check)


def _too_long(seconds: float) -> VenndError:
    if seconds == math.inf:
        return VenndError("the daemon is stopping: try again once it is back")
    return QueryError(
        f"the query was cancelled after {format_span(seconds)} (limits.query_time): "
        "ask about fewer sets or a shorter window",
        code="limit_exceeded",
    )


def _instant(now: float | str | None, grid: Grid) -> float:
    if now is None:
        return time.time()
    try:
        if isinstance(now, str):
            moment = datetime.fromisoformat(now)
            now = moment.timestamp() if moment.tzinfo else grid.instant(moment)
        if EARLIEST <= now < LATEST:
            return now
    except (ValueError, OverflowError):
        pass
    message = f"now must be ISO 8601 or seconds since the epoch, not {now!r:.80}"
    raise VenndError(message, code="bad_params")
