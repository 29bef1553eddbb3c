"""Decoding the messages that were pushed to a source, and adding their events to the store."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from vennd.events import Decoded, Decoder, Envelopes, Rejection
from vennd.events.decoder import Step
from vennd.events.formats.documents import ARROW_STARTS
from vennd.ingest.scheduler import Scheduler
from vennd.store.admission import EXPLANATIONS

# The most bytes and messages to decode in one call, unless one message alone is larger. They hold
# the event loop for a few milliseconds. Anything larger is decoded in a thread.
RUN_BYTES, RUN_MESSAGES = 2**18, 2048


async def decode(
    decoder: Decoder,
    scheduler: Scheduler,
    messages: Sequence[bytes | None],
    times: NDArray[np.int64] | None = None,
    envelopes: Envelopes | None = None,
    *,
    tally: bool = False,
) -> AsyncIterator[Decoded]:
    """Yields the messages' events in parts, each once the store has room for it.

    The caller adds each part. There is only one unless a message touches very many panes (see
    `events.steps`). Raises StoreError if there is no room, and checkpoints are failing.
    """

    def begin() -> tuple[Step, Iterator[Step]]:
        given = np.full(len(messages), -1, np.int64) if times is None else times
        steps = decoder.decode_stream_in_steps(messages, time.time(), given, envelopes, tally=tally)
        return next(steps), steps

    await scheduler.room()
    step, later = begin() if _quick(messages) else await asyncio.to_thread(begin)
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


def has_place(rejection: Rejection) -> bool:
    """Whether it names its message. The store refuses events without saying which."""
    return rejection.event is not None or rejection.reason not in EXPLANATIONS


def locator(source: str, place: Callable[[int], str]) -> Callable[[Rejection], str]:
    """The `locate` of `Scheduler.add`. `place` describes a message by its index, or gives ""."""

    def locate(rejection: Rejection) -> str:
        where = f"{source} {place(rejection.message) if has_place(rejection) else ''}".rstrip()
        return f"{where}, event {rejection.event}" if rejection.event else where

    return locate


def _quick(messages: Sequence[bytes | None]) -> bool:
    """An Arrow message may be compressed, so its size says little about its cost."""
    present = [message for message in messages if message]
    small = sum(map(len, present)) <= RUN_BYTES
    return small and not any(message.startswith(ARROW_STARTS) for message in present)
