"""Decoding the messages that were pushed to a source, and adding their events to the store."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from vennd.events import Decoded, Decoder, Envelopes, Message, Rejection
from vennd.events.decoder import Step
from vennd.events.formats.documents import ARROW_STARTS
from vennd.ingest.scheduler import Scheduler
from vennd.store.admission import EXPLANATIONS

# The most bytes and messages to decode in one call, unless one message alone is larger. They hold
# the event loop for a few milliseconds. Anything larger is decoded in a thread.
_RUN_BYTES, _RUN_MESSAGES = 2**18, 2048


async def decode(
    decoder: Decoder,
    scheduler: Scheduler,
    messages: Sequence[Message],
    times: NDArray[np.int64] | None = None,
    envelopes: Envelopes | None = None,
    *,
    per_message: bool = False,
) -> AsyncIterator[Decoded]:
    """Yields the messages' events in parts, each once the store has room for it.

    The caller adds each part. There is only one unless a message touches very many panes (see
    `events.steps`). Raises StoreError if there is no room, and checkpoints are failing.
    """

    def begin() -> tuple[Step, Iterator[Step]]:
        steps = decoder.decode_stream_in_steps(
            messages, time.time(), times, envelopes, per_message=per_message
        )
        return next(steps), steps

    await scheduler.room()
    step, later = begin() if _is_quick(messages) else await asyncio.to_thread(begin)
    while True:
        for number, part in enumerate(step.parts):
            if number:
                await asyncio.sleep(0)
            await scheduler.room()
            yield part
        if step.last:
            return
        await scheduler.checkpoint()
        step = await asyncio.to_thread(later.__next__)


def runs(messages: Sequence[bytes]) -> Iterator[slice]:
    """Cuts messages into consecutive runs that are each quick to decode, or are one message."""
    start = size = 0
    for index, message in enumerate(messages):
        size += len(message)
        if index > start and (size > _RUN_BYTES or index - start == _RUN_MESSAGES):
            yield slice(start, index)
            start, size = index, len(message)
    if messages:
        yield slice(start, None)


def locator(source: str, place: Callable[[int], str]) -> Callable[[Rejection], str]:
    """The `locate` of `Scheduler.add`. `place` describes a message by its index, or gives ""."""

    def locate(rejection: Rejection) -> str:
        # The store refuses events without saying which.
        known = rejection.event is not None or rejection.reason not in EXPLANATIONS
        where = f"{source} {place(rejection.message) if known else ''}".rstrip()
        return f"{where}, event {rejection.event}" if rejection.event else where

    return locate


def _is_quick(messages: Sequence[Message]) -> bool:
    """Whether the event loop can decode them. An Arrow message may expand, so it never does."""
    present = [message for message in messages if isinstance(message, bytes)]
    small = sum(map(len, present)) <= _RUN_BYTES
    return small and not any(message.startswith(ARROW_STARTS) for message in present)
