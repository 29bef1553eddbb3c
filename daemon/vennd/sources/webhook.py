"""A `[[webhook]]` section: adding each post's events, and answering once they are durable.

`service/web` checks a post's token and reads its body, which is one message. A call of the decoder
and a checkpoint each cost far more than a small post does. Small posts therefore queue while a
checkpoint runs, and then share one call and the next checkpoint: a group commit. A large post is
decoded by itself, so that small ones do not wait for it.
"""

import asyncio
import copy
import gzip
import io
import math
import time
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from vennd.config import Config
from vennd.config.webhook import WebhookConfig
from vennd.errors import StoreError, VenndError
from vennd.events import Decoded, Decoder, Rejection
from vennd.events.formats.documents import ARROW_STARTS
from vennd.events.tables import NO_EVENTS
from vennd.ingest.receipt import Receipt
from vennd.ingest.scheduler import Scheduler
from vennd.sources import feed
from vennd.sources.interface import CURRENT_FOR, Health
from vennd.store.admission import EXPLANATIONS

_SMALL = 2**16  # The most bytes of a post that shares a call of the decoder.
_PATIENCE = 30.0  # Seconds that a post may wait for the store before it is refused.
_LINGER = 0.02  # The most seconds that a post waits for others to share its checkpoint.
_TURNAROUND = 0.0002  # Ample seconds of the event loop to answer a post and read the next.
_GZIP_START = b"\x1f\x8b"  # No message starts so, so a .gz file can be posted as it is.
# These kinds of notice may quote an earlier post, and a webhook's token must read nothing.
_WITHHELD = {"key_spellings": "a key seems to be spelled in two ways; `vennd status` shows them"}


class _Post(NamedTuple):
    message: bytes
    answer: asyncio.Future[Receipt]


class Webhook:
    """`responses` counts the answers to posts by their HTTP status. The server keeps it."""

    def __init__(self, config: Config, settings: WebhookConfig, scheduler: Scheduler) -> None:
        self.settings, self._scheduler = settings, scheduler
        self.responses = Counter[int]()
        self._limit = config.limits.message_size
        self._decoder = Decoder(config, fields=settings.fields)
        self._place = f"webhook {settings.name}"
        self._locate = feed.locator(self._place, lambda _: "")
        self._queue: list[_Post] = []
        self._wanted, self._gathered = 1, asyncio.Event()
        self._large_turns = asyncio.Semaphore(2)  # This also bounds decompressed bodies' memory.
        self._running = False
        self._refusing_since: float | None = None
        # When a post last timed out waiting for the store, if none has been accepted since.
        self._timed_out = -math.inf

    async def post(self, body: bytes, gzipped: bool) -> Receipt:
        """Adds a post's events, and returns once they are durable.

        Raises VenndError. With the code "unavailable", the sender should try again. Some of the
        events may have been added by then, which is harmless.
        """
        try:
            if not self._running:
                raise _unavailable("the daemon is starting or stopping")
            if error := self._scheduler.checkpoints.error:
                raise StoreError(error)
            small = (
                _expand(body, gzipped, min(_SMALL, self._limit)) if len(body) <= _SMALL else None
            )
            if small is not None and not small.startswith(ARROW_STARTS):
                receipt = await self._enqueue(small)
            else:
                receipt = await self._commit_alone(body, gzipped)
        except (StoreError, TimeoutError) as error:
            self._refusing_since = self._refusing_since or time.monotonic()
            if slow := isinstance(error, TimeoutError):
                self._timed_out = time.monotonic()
            # The store's own message names its files, which are no business of a sender's.
            raise _unavailable(f"the store {'is busy' if slow else 'cannot be written'}") from None
        self._refusing_since, self._timed_out = None, -math.inf
        return receipt

    def reject(self, reason: str, detail: str) -> None:
        """Counts a post that was refused for good, as other sources count a bad message."""
        self._scheduler.counters.reject(reason, detail, self._place)

    async def run(self) -> None:
        self._running = True
        posts: list[_Post] = []
        try:
            while True:
                await self._gather(1)
                posts, self._queue, began = self._queue, [], time.monotonic()
                try:
                    async with asyncio.timeout(_PATIENCE):
                        await self._commit(posts)
                except (StoreError, TimeoutError) as error:
                    _fail(posts, error)
                    continue
                # Senders that waited for an answer are about to post again. Without a pause they
                # would settle into two groups, which pay for two checkpoints.
                pause = time.monotonic() - began + _TURNAROUND * len(posts)
                with suppress(TimeoutError):
                    async with asyncio.timeout(min(pause, _LINGER)):
                        await self._gather(len(posts) + len(self._queue))
        finally:
            self._running = False
            _fail([*posts, *self._queue], _unavailable("the daemon is stopping"))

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
        now, since = time.monotonic(), self._refusing_since
        if (since is None or now - since < CURRENT_FOR) and now - self._timed_out > CURRENT_FOR:
            return None
        return (
            f"events for the webhook {self.settings.name} may be missing, as posts are being "
            "refused; see `vennd status`"
        )

    def _enqueue(self, message: bytes) -> asyncio.Future[Receipt]:
        self._queue.append(post := _Post(message, asyncio.get_running_loop().create_future()))
        if len(self._queue) >= self._wanted:
            self._gathered.set()
        return post.answer

    async def _gather(self, count: int) -> None:
        """Waits until the queue holds this many posts."""
        self._wanted = count
        self._gathered.clear()
        if len(self._queue) < count:
            await self._gathered.wait()

    async def _commit(self, posts: Sequence[_Post]) -> None:
        messages, receipts = [post.message for post in posts], list[Receipt]()
        for run in feed.runs(messages):
            if receipts:
                await asyncio.sleep(0)
            receipts += await self._add(messages[run])
        if any(receipt.accepted for receipt in receipts):
            await self._scheduler.checkpoint()
        for post, receipt in zip(posts, receipts, strict=True):
            if not post.answer.done():  # It is cancelled if its sender has left.
                post.answer.set_result(receipt)

    async def _commit_alone(self, body: bytes, gzipped: bool) -> Receipt:
        async with asyncio.timeout(_PATIENCE):
            await self._large_turns.acquire()
        # A thread cannot be cancelled, so the turn lasts even if the sender leaves.
        adding = asyncio.create_task(self._expand_and_add(body, gzipped))
        adding.add_done_callback(self._end_turn)
        receipt = await asyncio.shield(adding)
        if receipt.accepted:
            async with asyncio.timeout(_PATIENCE):
                await self._scheduler.checkpoint()
        return receipt

    async def _expand_and_add(self, body: bytes, gzipped: bool) -> Receipt:
        message = await asyncio.to_thread(_expand, body, gzipped, self._limit)
        if message is None:
            raise VenndError(
                f"decompressed, the body is more than limits.message_size ({self._limit:,} "
                "bytes): send its events in several posts",
                code="too_large",
            )
        return (await self._add([message]))[0]

    def _end_turn(self, adding: asyncio.Task[Receipt]) -> None:
        self._large_turns.release()
        if not adding.cancelled():
            adding.exception()  # If the sender has left, asyncio would log it as never retrieved.

    async def _add(self, messages: Sequence[bytes]) -> list[Receipt]:
        """Adds the events of some messages in one call of the decoder, and gives their receipts."""
        shared = len(messages) > 1
        outcomes, store_refused = [], False
        async for part in feed.decode(self._decoder, self._scheduler, messages, per_message=shared):
            added = self._scheduler.add(part, self._locate)
            outcomes.append(replace(added, batch=NO_EVENTS))
            store_refused |= added.accepted < part.accepted
        if not shared:
            return [_receipt(outcomes)]
        if store_refused:
            return [_receipt(await self._offer_again(message)) for message in messages]
        return list(_receipts(outcomes[0]))

    async def _offer_again(self, message: bytes) -> list[Decoded]:
        """A message's outcomes. The store does not say whose events it refused in a shared call."""
        await asyncio.sleep(0)
        outcomes = []
        async for part in feed.decode(self._decoder, self._scheduler, [message]):
            refused = self._scheduler.store.add(part.batch)
            examples = [Rejection(reason, EXPLANATIONS[reason], 0, None) for reason in refused]
            outcomes += [part, Decoded(NO_EVENTS, -sum(refused.values()), refused, examples)]
        return outcomes


def _expand(body: bytes, gzipped: bool, most: int) -> bytes | None:
    """The body uncompressed, or None if that is over `most` bytes. Raises VenndError."""
    if gzipped or body.startswith(_GZIP_START):
        try:
            with gzip.GzipFile(fileobj=io.BytesIO(body)) as file:
                body = file.read(most + 1)
        except (OSError, EOFError, zlib.error):
            raise VenndError(
                "the body is not gzip, or is damaged or cut short: send it again, "
                "with Content-Encoding: gzip only if it is compressed",
                code="bad_request",
            ) from None
    return body if len(body) <= most else None


def _receipts(decoded: Decoded) -> Iterator[Receipt]:
    """The receipt of each message of a call that was decoded with `per_message`."""
    assert decoded.per_message is not None
    noticed = {notice.message for notice in decoded.notices}
    rejections = defaultdict[int, list[Rejection]](list)
    for rejection in decoded.rejections:
        rejections[rejection.message].append(rejection)
    for index, (accepted, skipped, rejected) in enumerate(decoded.per_message):
        if not rejected and index not in noticed:
            yield _plain_receipt(accepted, skipped)
            continue
        notices = [notice for notice in decoded.notices if notice.message == index]
        yield _receipt(
            [Decoded(NO_EVENTS, accepted, rejected, rejections[index], notices, skipped)]
        )


@lru_cache(maxsize=256)
def _plain_receipt(accepted: int, skipped: int) -> Receipt:
    """Most posts have nothing to report but these counts, so they share receipts."""
    return _receipt([Decoded(NO_EVENTS, accepted, {}, (), skipped=skipped)])


def _receipt(outcomes: Sequence[Decoded]) -> Receipt:
    receipt = Receipt()
    for outcome in outcomes:
        if outcome.notices:
            shown = [n._replace(detail=_WITHHELD.get(n.kind, n.detail)) for n in outcome.notices]
            outcome = replace(outcome, notices=shown)
        receipt.count(outcome)
    return receipt


def _fail(posts: Sequence[_Post], error: Exception) -> None:
    for post in posts:
        if not post.answer.done():
            post.answer.set_exception(copy.copy(error))


def _unavailable(why: str) -> VenndError:
    return VenndError(f"{why}: send this again later", code="unavailable")
