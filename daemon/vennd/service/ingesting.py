"""The `ingest` method."""

import asyncio
import time
from collections.abc import Awaitable
from typing import Any

import msgspec

from vennd.config import Config
from vennd.events import Decoded, Decoder, Rejection
from vennd.intake import Intake

_DECODED_IN_PLACE = 2**16  # bytes; a larger message could hold up the event loop
_MSGPACK_BINARY = (0xC4, 0xC5, 0xC6)


class IngestParams(msgspec.Struct):
    events: msgspec.Raw
    source: str = "socket"
    lines: msgspec.Raw = msgspec.Raw()
    examples: bool = False


class Ingesting:
    def __init__(self, config: Config, intake: Intake) -> None:
        self._intake = intake
        self._json, self._msgpack, self._arrow = (
            Decoder(config, format=name) for name in ("json", "msgpack", "arrow")
        )
        self._decoding = asyncio.Semaphore(2)

    async def ingest(self, params: IngestParams, binary: bool) -> Awaitable[dict[str, Any]]:
        """Adds the events at once. What it gives is done when they are durable."""
        await self._intake.room()
        decoder, message = self._choose(params.events, binary)
        if len(message) <= _DECODED_IN_PLACE and decoder is not self._arrow:
            decoded = decoder.decode([message], time.time())
        else:
            async with self._decoding:
                decoded = await asyncio.to_thread(decoder.decode, [message], time.time())
        lines = _lines(params.lines, binary) if decoded.rejections else None

        def locate(rejection: Rejection) -> str:
            event = rejection.event
            if event is None:
                return params.source
            if isinstance(lines, int):
                return f"{params.source} line {lines + event}"
            if lines and event < len(lines):
                return f"{params.source} line {lines[event]}"
            return f"{params.source} event {event}"

        result = _receipt(self._intake.add(decoded, locate), params.examples)
        durable = self._intake.checkpoint() if result["accepted"] else None
        return asyncio.ensure_future(_after(durable, result))

    def _choose(self, events: msgspec.Raw, binary: bool) -> tuple[Decoder, bytes]:
        """Bytes in place of a message (base64, in JSON) are Arrow IPC."""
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
            raw, type=int | list[int]
        )
    except (msgspec.DecodeError, ValueError):
        return None
    return lines


def _receipt(decoded: Decoded, examples: bool) -> dict[str, Any]:
    receipt: dict[str, Any] = {"accepted": decoded.accepted, "rejected": dict(decoded.rejected)}
    if examples:
        receipt["examples"] = [
            {"reason": reason, "detail": detail, "event": event}
            for reason, detail, _, event in decoded.rejections
        ]
    return receipt


async def _after(durable: Awaitable[None] | None, result: dict[str, Any]) -> dict[str, Any]:
    if durable is not None:
        await durable
    return result
