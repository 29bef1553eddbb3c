"""Where sources hand events to the store, and when the store is compacted and checkpointed.

A source that tracks its own position runs this loop on the event loop:

    position = store.ledger.bookmarks.get(name)     # where to resume
    while True:
        await scheduler.turn()                      # back-pressure
        scheduler.add(decoder.decode(...), locate)
        store.set_bookmarks({name: position})       # a msgpack value, not to be changed afterwards

A checkpoint holds positions together with at least the events that were added before them.
`store.durable_bookmarks` are those of the last one, and `checkpointed()` waits for the next.
`store.add_gap` records lost events, so that answers warn of them.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import TypeVar

from vennd.errors import StoreError
from vennd.events.batch import Decoded, Rejection
from vennd.grid import Pane
from vennd.ingest.counters import EventCounters
from vennd.sketch import Sketch
from vennd.store import Store
from vennd.store.admission import EXPLANATIONS
from vennd.store.retention import explain_hold

log = logging.getLogger(__name__)

_RETRY = 1.0  # Seconds between attempts while checkpoints fail.
_QUERY_PRIORITY = 0.03  # Seconds for which sources pause when a query starts.
_DELETION_PAUSE = 0.01  # Seconds between batches of deletions, in which sources can add events.
# Seconds between steps of merging the journal: while panes are ripe and few events arrive, and
# otherwise. More than this many events a second are not few.
_MERGE_PAUSE, _MERGE_INTERVAL, _BUSY_RATE = 0.01, 1.0, 50_000

_Result = TypeVar("_Result")


@dataclass
class Checkpoints:
    """How checkpoints have gone. `error` is that of the last attempt, if it failed."""

    attempts: int = 0
    failures: int = 0
    last_success: float | None = None
    error: str | None = None


class Scheduler:
    """For the event loop's thread. The store's upkeep runs in a thread of its own."""

    def __init__(self, store: Store, counters: EventCounters, interval: float) -> None:
        self.store, self.counters, self._interval = store, counters, interval
        self._buffer = store.buffer
        self.checkpoints = Checkpoints()
        self.on_checkpoint: Callable[[float], None] = lambda seconds: None
        self._thread = ThreadPoolExecutor(1, "upkeep")
        self._upkeep_wanted = asyncio.Event()
        self._checkpoint_waiters: list[asyncio.Future[None]] = []
        self._progress = asyncio.Event()
        self._checkpointed = asyncio.Event()
        self._upkeep_jobs = self._queries = self._added = 0
        self._last_merge = time.monotonic()
        self._query_priority_until = 0.0
        self._expiring = False
        self._logged_hold: str | None = None

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)

    def add(self, decoded: Decoded, locate: Callable[[Rejection], str]) -> Decoded:
        """Adds and counts events. Returns `decoded`, amended with the store's refusals."""
        for reason, count in self.store.add(decoded.batch).items():
            decoded = replace(
                decoded,
                accepted=decoded.accepted - count,
                rejected={**decoded.rejected, reason: decoded.rejected.get(reason, 0) + count},
                rejections=[*decoded.rejections, Rejection(reason, EXPLANATIONS[reason], 0, None)],
            )
        self.store.retention.count_refusals(decoded.rejected)
        self.counters.count(decoded, locate)
        self._added += decoded.accepted
        self._compact_if_needed()
        return decoded

    def merge(self, pane: Pane, sketch: Sketch, where: str) -> bool:
        """Adds a sketch of part of a pane, or counts it as one rejection."""
        if self.store.retention.is_expired(pane.period, time.time()):
            self.store.retention.count_refusals({"too_old": 1})
            self.counters.reject("too_old", "its pane is older than retention", where)
            return False
        if reason := self.store.merge(pane, sketch):
            self.counters.reject(reason, EXPLANATIONS[reason], where)
        self._compact_if_needed()
        return not reason

    async def room(self) -> None:
        """Waits until the store can take more. Raises StoreError if checkpoints are failing."""
        while self._buffer.full:
            if self.checkpoints.error:
                raise StoreError(self.checkpoints.error)
            self._upkeep_wanted.set()
            await self._progress.wait()

    async def turn(self) -> None:
        """Waits until a source that always has more, such as Kafka, may add its next batch.

        Such a source pauses during upkeep, and briefly for queries. Their threads release the
        GIL at each NumPy or SQLite call, and would be slow to regain it from a busy event loop.
        """
        await asyncio.sleep(0)
        while self._upkeep_jobs or self._buffer.full:
            await self._progress.wait()
        if self._queries and (left := self._query_priority_until - time.monotonic()) > 0:
            with suppress(TimeoutError):
                async with asyncio.timeout(left):
                    await self._progress.wait()

    @contextmanager
    def querying(self) -> Iterator[None]:
        """Marks a query as running, so that `turn` pauses sources for it."""
        self._queries += 1
        self._query_priority_until = time.monotonic() + _QUERY_PRIORITY
        try:
            yield
        finally:
            # A moment later, so that the answer is written before a source takes its turn.
            asyncio.get_running_loop().call_soon(self._end_query)

    def checkpoint(self) -> asyncio.Future[None]:
        """A future that is done once all added so far is durable. Concurrent callers share one."""
        self._checkpoint_waiters.append(done := asyncio.get_running_loop().create_future())
        self._upkeep_wanted.set()
        return done

    async def checkpointed(self) -> None:
        """Waits for the next successful checkpoint, without asking for one."""
        await self._checkpointed.wait()

    async def upkeep(self, job: Callable[[], _Result]) -> _Result:
        """Runs one of the store's upkeep methods in its thread."""
        self._upkeep_jobs += 1
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, job)
        finally:
            self._upkeep_jobs -= 1
            _wake(self._progress)

    async def drop(self, panes: Collection[Pane]) -> list[str]:
        """Deletes these panes for good, between checkpoints. Returns the warnings of `reclaim`."""
        # Otherwise a crash would make Kafka replay events from before the drop.
        await self.try_checkpoint()
        await self.upkeep(lambda: self.store.drop(panes))
        return await self.reclaim()

    async def reclaim(self) -> list[str]:
        """Waits until no file holds the panes that were dropped, or else returns why one may."""

        def step() -> list[str] | None:
            return None if self.store.reclaim(scrub_now=True) else self.store.erasure_warnings()

        while (warnings := await self.upkeep(step)) is None:
            await asyncio.sleep(_DELETION_PAUSE)
        return warnings

    async def expire(self) -> tuple[int, list[str]]:
        """Deletes every pane past retention, held or not. Returns their count, and warnings."""

        def release() -> int:
            self.store.retention.release()
            return self.store.retention.count_expired(time.time())

        def expire_some() -> bool:
            # A drop in progress delays expiry, so it is finished first.
            return self.store.reclaim() or bool(self.store.expire())

        await self.try_checkpoint()
        count = await self.upkeep(release)
        while await self.upkeep(expire_some):
            await asyncio.sleep(_DELETION_PAUSE)
        warnings = await self.reclaim()
        await self.try_checkpoint()
        return count, warnings

    async def try_checkpoint(self) -> None:
        """Checkpoints if it can. A deletion must go ahead even when a full disk fails this."""
        with suppress(StoreError):
            await self.checkpoint()

    async def run(self) -> None:
        """Compacts, checkpoints, merges the journal and expires until it is cancelled."""
        due = time.monotonic()
        next_merge = due + _MERGE_INTERVAL
        while True:
            await asyncio.sleep(0)  # Sources that wait in `turn` go before the next checkpoint.
            with suppress(TimeoutError):
                async with asyncio.timeout(max(min(due, next_merge) - time.monotonic(), 0)):
                    await self._upkeep_wanted.wait()
            self._upkeep_wanted.clear()
            if time.monotonic() >= due:
                await self._checkpoint(self._expire_and_checkpoint)
                due = time.monotonic() + (_DELETION_PAUSE if self._expiring else self._interval)
            elif self._checkpoint_waiters:
                await self._checkpoint(self.store.checkpoint)
            elif not self.checkpoints.error and (
                self._buffer.stage.needs_compaction or self._buffer.full
            ):
                try:
                    await self.upkeep(self.store.compact)
                except StoreError:
                    due = 0  # a checkpoint meets the same fault, and reports it
            if time.monotonic() >= next_merge:
                try:
                    pause = await self._merge_ripe()
                except StoreError:
                    pause, due = _MERGE_INTERVAL, 0
                next_merge = time.monotonic() + pause
            if self.checkpoints.error:
                due = min(due, time.monotonic() + _RETRY)

    async def _merge_ripe(self) -> float:
        """Takes a step in merging the journal. Returns the seconds to wait before the next."""
        now = time.monotonic()
        busy = self._added > _BUSY_RATE * (now - self._last_merge)
        self._added, self._last_merge = 0, now
        if self.checkpoints.error or not self.store.journal_bytes:
            return _MERGE_INTERVAL
        merged = await self.upkeep(self.store.merge_ripe)
        return _MERGE_PAUSE if merged and not busy else _MERGE_INTERVAL

    def _expire_and_checkpoint(self) -> None:
        self._expiring = False
        try:
            if expired := self.store.expire():
                log.info("%d panes expired", expired)
            self._log_hold()
            self._expiring = self.store.reclaim() or bool(expired)
        finally:  # The checkpoint comes second, since expiry may be what frees a full disk.
            self.store.checkpoint()

    def _log_hold(self) -> None:
        held = self.store.retention.held
        if held and held.cause != self._logged_hold:
            log.warning("%d %s", held.panes, explain_hold(held.cause, held.seconds_left))
        elif self._logged_hold and not held:
            log.info("no panes past retention are held any longer")
        self._logged_hold = held.cause if held else None

    async def _checkpoint(self, job: Callable[[], None]) -> None:
        waiting, self._checkpoint_waiters = self._checkpoint_waiters, []
        record, started = self.checkpoints, time.monotonic()
        record.attempts += 1
        try:
            await self.upkeep(job)
        except StoreError as error:
            if error.message != record.error:
                log.error("checkpoint failed, and will be retried: %s", error.message)
            record.failures += 1
            record.error = error.message
            for done in waiting:
                if not done.done():
                    done.set_exception(StoreError(error.message, code=error.code))
        else:
            if record.error:
                log.info("checkpoints work again")
            record.last_success, record.error = time.time(), None
            self.on_checkpoint(time.monotonic() - started)
            for done in waiting:
                if not done.done():
                    done.set_result(None)
            _wake(self._checkpointed)

    def _end_query(self) -> None:
        self._queries -= 1
        _wake(self._progress)

    def _compact_if_needed(self) -> None:
        if self._buffer.stage.needs_compaction:
            self._upkeep_wanted.set()


def _wake(event: asyncio.Event) -> None:
    """Wakes the tasks that wait on the event now, and no later ones."""
    event.set()
    event.clear()
