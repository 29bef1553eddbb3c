"""Taking posts, and answering each with its receipt once its events are durable.

A call of the decoder and a checkpoint each cost far more than one small post does. Small posts
therefore queue while a checkpoint runs, and then share one call and the next checkpoint: a group
commit. A large post is decoded by itself, so that small ones do not wait for it.
"""

import asyncio
import time
from bisect import bisect_right
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from typing import TypeVar

from vennd.config import Config
from vennd.config.webhook import WebhookConfig
from vennd.errors import StoreError, VenndError
from vennd.events import Decoded, Decoder, Notice, Rejection
from vennd.events.tables import NO_EVENTS
from vennd.ingest.receipt import Receipt
from vennd.ingest.scheduler import Scheduler
from vennd.sources import feed
from vennd.sources.interface import CURRENT_FOR, Health
from vennd.sources.webhook.bodies import Body, Run
from vennd.store.admission import EXPLANATIONS

SMALL = 2**16  # The most bytes of a post that shares a call of the decoder.
_PATIENCE = 30.0  # Seconds after which a post that is not yet durable is refused.
# These kinds of notice may quote an earlier post, and a webhook's token must read nothing.
_WITHHELD = {"key_spellings": "a key seems to be spelled in two ways; `vennd status` shows them"}

_Finding = TypeVar("_Finding", Rejection, Notice)


@dataclass(slots=True)
class _Post:
    run: Run
    durable: asyncio.Future[None]
    receipt: Receipt = field(default_factory=Receipt)


class Webhook:
    """`responses` counts the answers to posts by their HTTP status. The server keeps it."""

    def __init__(self, config: Config, settings: WebhookConfig, scheduler: Scheduler) -> None:
        self.settings, self._scheduler = settings, scheduler
        self.responses = Counter[int]()
        self._limit = config.limits.message_size
        self._decoder = Decoder(config, fields=settings.fields)
        self._queue: deque[_Post] = deque()
        self._queued = asyncio.Event()
        self._large_turns = asyncio.Semaphore(2)
        self._running = False
        self._refusing_since: float | None = None

    async def post(self, body: Body) -> Receipt:
        """Adds a post's events, and returns once they are durable.

        Raises VenndError. With the code "unavailable", the sender should try again. Some of the
        events may have been added by then, which is harmless.
        """
        try:
            if not self._running:
                raise _unavailable("the daemon is starting or stopping")
            if error := self._scheduler.checkpoints.error:
                raise StoreError(error)
            async with asyncio.timeout(_PATIENCE):
                receipt = await self._take(body)
        except (StoreError, TimeoutError) as error:
            self._refusing_since = self._refusing_since or time.monotonic()
            # The store's own message names its files, which are no business of a sender's.
            slow = isinstance(error, TimeoutError)
            raise _unavailable(f"the store {'is busy' if slow else 'cannot be written'}") from None
        self._refusing_since = None
        return receipt

    async def run(self) -> None:
        self._running = True
        posts: list[_Post] = []
        try:
            while await self._queued.wait():
                self._queued.clear()
                posts, self._queue = [*self._queue], deque()
                try:
                    await self._commit(posts)
                except StoreError as error:
                    _settle(posts, error)
                else:
                    _settle(posts, None)
        finally:
            self._running = False
            _settle([*posts, *self._queue], _unavailable("the daemon is stopping"))

    async def finish(self) -> None:
        pass

    def health(self) -> Health:
        failing = self._scheduler.checkpoints.error is not None
        problem = "posts are refused while checkpoints fail" if failing else None
        up = self._running and not failing
        return Health("webhook", self.settings.name, up, self.caveat() is None, problem, 0)

    def caveat(self) -> str | None:
        if not self._scheduler.checkpoints.error:
            self._refusing_since = None
        if self._refusing_since is None or time.monotonic() - self._refusing_since < CURRENT_FOR:
            return None
        return (
            f"events for the webhook {self.settings.name} may be missing, as posts are being "
            "refused; see `vennd status`"
        )

    async def _take(self, body: Body) -> Receipt:
        small = body.expand(min(SMALL, self._limit)) if len(body.data) <= SMALL else None
        if small is None or len(runs := [*small.runs()]) != 1:
            return await self._take_large(body)
        post = _Post(runs[0], asyncio.get_running_loop().create_future())
        self._queue.append(post)
        self._queued.set()
        await post.durable
        return post.receipt

    async def _take_large(self, body: Body) -> Receipt:
        receipt = Receipt()
        async with self._large_turns:  # This also bounds the memory of decompressed bodies.
            expanded = await asyncio.to_thread(body.expand, self._limit)
            if expanded is None:
                raise VenndError(
                    f"decompressed, the body is more than limits.message_size ({self._limit:,} "
                    "bytes): send its events in several posts",
                    code="too_large",
                )
            for run in expanded.runs():
                await asyncio.sleep(0)
                if run.messages:
                    await self._add([run], [receipt])
        if receipt.accepted:
            await self._scheduler.checkpoint()
        return receipt

    async def _commit(self, posts: Sequence[_Post]) -> None:
        start = size = count = 0
        for end, post in enumerate(posts, 1):
            size, count = size + post.run.size, count + len(post.run.messages)
            if size > feed.RUN_BYTES - SMALL or count >= feed.RUN_MESSAGES or end == len(posts):
                if start:
                    await asyncio.sleep(0)
                group = posts[start:end]
                await self._add([each.run for each in group], [each.receipt for each in group])
                start, size, count = end, 0, 0
        if any(post.receipt.accepted for post in posts):
            await self._scheduler.checkpoint()

    async def _add(self, runs: Sequence[Run], receipts: Sequence[Receipt]) -> None:
        """Adds the events of some runs in one call, and counts each run's on its receipt."""
        messages = [message for run in runs for message in run.messages]
        starts = [0, *accumulate(len(run.messages) for run in runs)]

        def place(index: int) -> str:
            number = bisect_right(starts, index) - 1
            lines = runs[number].lines
            return f"line {lines[index - starts[number]]}" if lines else ""

        locate = feed.locator(f"webhook {self.settings.name}", place)
        first, store_refused = None, False
        parts = feed.decode(self._decoder, self._scheduler, messages, tally=len(runs) > 1)
        async for part in parts:
            added = self._scheduler.add(part, locate)
            first = first or part
            store_refused |= added.accepted < part.accepted
            if len(runs) == 1:
                receipts[0].count(_for_sender(added, runs[0]))
        if first is None or len(runs) == 1:
            return
        if store_refused:
            for run, receipt in zip(runs, receipts, strict=True):
                await self._count_alone(run, receipt)
        else:
            for run, receipt, share in zip(runs, receipts, _shares(first, starts), strict=True):
                receipt.count(_for_sender(share, run))

    async def _count_alone(self, run: Run, receipt: Receipt) -> None:
        """Finds which of a run's events the store refuses, by offering them again."""
        await asyncio.sleep(0)
        async for part in feed.decode(self._decoder, self._scheduler, run.messages):
            refused = self._scheduler.store.add(part.batch)
            examples = [Rejection(reason, EXPLANATIONS[reason], 0, None) for reason in refused]
            receipt.count(_for_sender(part, run))
            receipt.count(Decoded(NO_EVENTS, -sum(refused.values()), refused, examples))


def _shares(decoded: Decoded, starts: Sequence[int]) -> list[Decoded]:
    """The outcome of each run of messages. `starts` ends with the number of messages."""
    assert decoded.tally is not None
    counts = decoded.tally.sum_runs(starts[:-1])
    rejections, notices = _by_run(decoded.rejections, starts), _by_run(decoded.notices, starts)
    return [
        Decoded(NO_EVENTS, accepted, rejected, rejections[n], notices[n], skipped=skipped)
        for n, (accepted, skipped, rejected) in enumerate(counts)
    ]


def _by_run(findings: Sequence[_Finding], starts: Sequence[int]) -> list[list[_Finding]]:
    """Each run's findings, with their messages numbered from the start of the run."""
    runs: list[list[_Finding]] = [[] for _ in pairwise(starts)]
    for finding in findings:
        number = bisect_right(starts, finding.message) - 1
        runs[number].append(finding._replace(message=finding.message - starts[number]))
    return runs


def _for_sender(part: Decoded, run: Run) -> Decoded:
    """Puts its line in the detail of each rejection, and withholds what other senders sent."""
    if not (part.notices or (run.lines and part.rejections)):
        return part
    rejections = [
        each._replace(detail=f"line {run.lines[each.message]}: {each.detail}")
        if run.lines and feed.has_place(each)
        else each
        for each in part.rejections
    ]
    notices = [each._replace(detail=_WITHHELD.get(each.kind, each.detail)) for each in part.notices]
    return replace(part, rejections=rejections, notices=notices)


def _settle(posts: Sequence[_Post], error: VenndError | None) -> None:
    for post in posts:
        if post.durable.done():  # Its sender has left.
            continue
        if error:
            post.durable.set_exception(type(error)(error.message, code=error.code))
        else:
            post.durable.set_result(None)


def _unavailable(why: str) -> VenndError:
    return VenndError(f"{why}: send this again later", code="unavailable")
