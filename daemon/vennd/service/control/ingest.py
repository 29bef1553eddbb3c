"""The `ingest` method."""

import asyncio
import time
from collections import Counter
from collections.abc import Awaitable, Iterator
from typing import Annotated, Any

import msgspec

from vennd.config import Config
from vennd.events import Decoded, Decoder, Rejection
from vennd.events.decoder import Step
from vennd.events.formats.messages import EXAMPLES
from vennd.ingest.scheduler import Scheduler

_DECODED_IN_PLACE = 2**16  # A message of more bytes is decoded in a thread, off the event loop.
# A message of more bytes may take seconds to decode, so shorter ones have a separate queue.
_LONG = 2**21
_LONGEST_SOURCE = 400  # This leaves room for a line number in the 500 characters of `where`.
_Line = Annotated[int, msgspec.Meta(ge=0)]
_MSGPACK_BINARY = (0xC4, 0xC5, 0xC6)


class IngestParams(msgspec.Struct):
    events: msgspec.Raw
    source: str = "socket"
    lines: msgspec.Raw = msgspec.Raw()
    examples: bool = False


class IngestHandler:
    def __init__(self, config: Config, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._json, self._msgpack, self._arrow = (
            Decoder(config, format=name) for name in ("json", "msgpack", "arrow")
        )
        self._decoding_short, self._decoding_long = asyncio.Semaphore(2), asyncio.Semaphore(2)

    async def ingest(self, params: IngestParams, binary: bool) -> Awaitable[dict[str, Any]]:
        """Adds the events, and returns a future of the receipt, done once they are durable."""
        await self._scheduler.room()
        step, later = await self._decode(*self._choose(params.events, binary))
        lines = _lines(params.lines, binary) if step.parts[0].rejections else None
        source = params.source[:_LONGEST_SOURCE]

        def locate(rejection: Rejection) -> str:
            event = rejection.event
            if event is None:
                return source
            if isinstance(lines, int):
                return f"{source} line {lines + event}"
            if lines and event < len(lines):
                return f"{source} line {lines[event]}"
            return f"{source} event {event}"

        receipt = _Receipt()
        while True:
            for number, part in enumerate(step.parts):
                if number:
                    await asyncio.sleep(0)
                    await self._scheduler.room()
                receipt.count(self._scheduler.add(part, locate))
            if step.last:
                break
            # Other clients' checkpoints then have at most one step of this message to write.
            await self._scheduler.checkpoint()
            step = await asyncio.to_thread(later.__next__)
            await self._scheduler.room()
        durable = self._scheduler.checkpoint() if receipt.accepted else None
        return asyncio.ensure_future(_when_durable(durable, receipt.result(params.examples)))

    async def _decode(self, decoder: Decoder, message: bytes) -> tuple[Step, Iterator[Step]]:
        """Decodes a message's first step. The iterator decodes each later one on demand."""

        def decode() -> tuple[Step, Iterator[Step]]:
            steps = decoder.decode_in_steps(message, time.time())
            return next(steps), steps

        if len(message) <= _DECODED_IN_PLACE and decoder is not self._arrow:
            return decode()
        async with self._decoding_long if len(message) > _LONG else self._decoding_short:
            return await asyncio.to_thread(decode)

    def _choose(self, events: msgspec.Raw, binary: bool) -> tuple[Decoder, bytes]:
        """Picks the decoder. If `events` is bytes (base64, in JSON), they are Arrow IPC."""
        first = memoryview(events)[0]
        if binary and first in _MSGPACK_BINARY:
            return self._arrow, msgspec.msgpack.decode(events)
        if not binary and first == ord('"'):
            try:
                return self._arrow, msgspec.json.decode(events, type=bytes)
            except (msgspec.DecodeError, ValueError):
                pass  # the JSON decoder rejects it, as the text that it is
        return self._msgpack if binary else self._json, bytes(events)


def _lines(raw: msgspec.Raw, binary: bool) -> int | list[int] | None:
    """Line numbers only label examples, so they are read when needed and never refused."""
    try:
        lines: int | list[int] = (msgspec.msgpack if binary else msgspec.json).decode(
            raw, type=_Line | list[_Line]
        )
    except (msgspec.DecodeError, ValueError):
        return None
    return lines


class _Receipt:
    """The outcome of a message, summed over its parts."""

    def __init__(self) -> None:
        self.accepted = 0
        self._rejected = Counter[str]()
        self._examples: list[Rejection] = []

    def count(self, part: Decoded) -> None:
        self.accepted += part.accepted
        self._rejected.update(part.rejected)
        for rejection in part.rejections:
            alike = [each for each in self._examples if each.reason == rejection.reason]
            if len(alike) < EXAMPLES and rejection not in alike:
                self._examples.append(rejection)

    def result(self, examples: bool) -> dict[str, Any]:
        result: dict[str, Any] = {"accepted": self.accepted, "rejected": dict(self._rejected)}
        if examples:
            result["examples"] = [
                {"reason": reason, "detail": detail, "event": event}
                for reason, detail, _, event in self._examples
            ]
        return result


async def _when_durable(durable: Awaitable[None] | None, result: dict[str, Any]) -> dict[str, Any]:
    if durable is not None:
        await durable
    return result
