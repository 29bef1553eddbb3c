"""The `ingest` and `preview` methods."""

import asyncio
import re
import time
from collections.abc import Awaitable, Iterator, Mapping
from contextlib import suppress
from typing import Annotated, Any

import msgspec
from msgspec.structs import replace

from vennd.config import Config
from vennd.errors import VenndError
from vennd.events import Decoded, Decoder, Notice, Rejection
from vennd.events.decoder import Step
from vennd.events.formats.documents import Format
from vennd.events.formats.wrapping import registry_header
from vennd.events.report.summary import Summary, used_names
from vennd.events.tables import NO_EVENTS
from vennd.ingest.receipt import Receipt
from vennd.ingest.scheduler import Scheduler

_DECODED_IN_PLACE = 2**16  # A message of more bytes is decoded in a thread, off the event loop.
# A message of more bytes may take seconds to decode, so shorter ones have a separate queue.
_LONG = 2**21
_LONGEST_SOURCE = 400  # This leaves room for a line number in the 500 characters of `where`.
_Line = Annotated[int, msgspec.Meta(ge=0)]
_MSGPACK_BINARY = (0xC4, 0xC5, 0xC6)
_JSON_START = re.compile(rb'\s*[{\["]')
_FORMATS: tuple[Format, ...] = ("json", "msgpack", "arrow")


class IngestParams(msgspec.Struct):
    events: msgspec.Raw
    source: str = "socket"
    lines: msgspec.Raw = msgspec.Raw()
    examples: bool = False
    summary: bool = False


class IngestHandler:
    def __init__(self, config: Config, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._decoders = {name: Decoder(config, format=name) for name in _FORMATS}
        # A preview stores nothing, so it can show keys even if the store keeps none.
        showing = replace(config, sketch=replace(config.sketch, keep_keys=True))
        self._previewers = {name: Decoder(showing, format=name) for name in _FORMATS}
        self._decoding_short, self._decoding_long = asyncio.Semaphore(2), asyncio.Semaphore(2)

    async def ingest(self, params: IngestParams, binary: bool) -> Awaitable[dict[str, Any]]:
        """Adds the events, and returns a future of the receipt, done once they are durable."""
        await self._scheduler.room()
        now = time.time()
        step, later = await self._decode(self._decoders, params.events, binary, now)
        lines = (
            _lines(params.lines, binary)
            if step.parts[0].rejections or step.parts[0].notices
            else None
        )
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

        receipt, summary = Receipt(), Summary()
        while True:
            for number, part in enumerate(step.parts):
                if number:
                    await asyncio.sleep(0)
                    await self._scheduler.room()
                receipt.count(added := self._scheduler.add(part, locate))
                if params.summary:
                    refusing = added.accepted < part.accepted
                    summary.add(added, now, admitted=self._has_room if refusing else None)
            if step.last:
                break
            # Other clients' checkpoints then have at most one step of this message to write.
            await self._scheduler.checkpoint()
            step = await asyncio.to_thread(later.__next__)
            await self._scheduler.room()
        durable = self._scheduler.checkpoint() if receipt.accepted else None
        result = receipt.result(params.examples)
        if params.summary:
            result["summary"] = summary.to_builtins()
        return asyncio.ensure_future(_when_durable(durable, result))

    async def preview(self, params: IngestParams, binary: bool) -> dict[str, Any]:
        """The receipt that `ingest` would give, with a few events. Nothing is stored or counted.

        It is a method of its own, since a daemon that did not know a parameter would ignore it.
        """
        now = time.time()
        step, later = await self._decode(self._previewers, params.events, binary, now)
        receipt, summary = Receipt(), Summary()
        sets, attrs = set[bytes](), set[str]()
        while True:
            for part in step.parts:
                receipt.count(part)
                summary.add(part, now, events=True)
                sets.update(used_names(part.batch))
                attrs.update(part.batch.entries.attrs)
                await asyncio.sleep(0)
            if step.last:
                break
            step = await asyncio.to_thread(later.__next__)
        try:
            self._scheduler.store.require_room(map(bytes.decode, sets), attrs)
        except VenndError as error:
            detail = f"some events would be rejected, as {error.message}"
            receipt.count(Decoded(NO_EVENTS, 0, {}, [], notices=[Notice("limit", detail, 0, None)]))
        return receipt.result(params.examples) | {"summary": summary.to_builtins()}

    def _has_room(self, name: str) -> bool:
        try:
            self._scheduler.store.require_room([name], ())
        except VenndError:
            return False
        return True

    async def _decode(
        self, decoders: Mapping[Format, Decoder], events: msgspec.Raw, binary: bool, now: float
    ) -> tuple[Step, Iterator[Step]]:
        """Decodes a message's first step. The iterator decodes each later one on demand."""
        format, message = _message(events, binary)

        def decode() -> tuple[Step, Iterator[Step]]:
            steps = decoders[format].decode_in_steps(message, now)
            return next(steps), steps

        if len(message) <= _DECODED_IN_PLACE and format != "arrow":
            return decode()
        async with self._decoding_long if len(message) > _LONG else self._decoding_short:
            return await asyncio.to_thread(decode)


def _message(events: msgspec.Raw, binary: bool) -> tuple[Format, bytes]:
    """The format and the message. Bytes (base64, in JSON) are Arrow IPC, or a record of JSON."""
    first, data = memoryview(events)[0], None
    if binary and first in _MSGPACK_BINARY:
        data = msgspec.msgpack.decode(events)
    elif not binary and first == ord('"'):
        with suppress(msgspec.DecodeError, ValueError):  # the JSON decoder takes other text
            data = msgspec.json.decode(events, type=bytes)
    if data is None:
        return "msgpack" if binary else "json", bytes(events)
    is_json = registry_header(data) or _JSON_START.match(data)
    return "json" if is_json else "arrow", data


def _lines(raw: msgspec.Raw, binary: bool) -> int | list[int] | None:
    """Line numbers only label examples, so they are read when needed and never refused."""
    try:
        lines: int | list[int] = (msgspec.msgpack if binary else msgspec.json).decode(
            raw, type=_Line | list[_Line]
        )
    except (msgspec.DecodeError, ValueError):
        return None
    return lines


async def _when_durable(durable: Awaitable[None] | None, result: dict[str, Any]) -> dict[str, Any]:
    if durable is not None:
        await durable
    return result
