"""Cutting a connection's bytes into messages, in bounded memory."""

import asyncio
import time
from contextlib import suppress

import msgpack

from vennd.errors import VenndError

_BLOCK = 2**20
_SMALL = 2**18  # Every connection may buffer this much. More counts against the shared budget.
_STALL = 30.0  # A large message fails after this many seconds without a byte.
# While others wait for the budget, a sender that falls _GRACE seconds behind a rate of
# _SLOWEST bytes a second is cut off. A local socket carries hundreds of times as much.
_SLOWEST = 2**20
_GRACE = 0.5
_TICK = 0.05


def opens_map(byte: int) -> bool:
    return 0x80 <= byte <= 0x8F or byte in (0xDE, 0xDF)


class Budget:
    """The memory that all connections share for large messages that are still arriving.

    It counts the bytes that have come, so a sender that trickles holds only what it has sent.
    The connection that began first may always read on. Otherwise a budget that is full of
    halves of messages would never be freed.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._held: dict[object, int] = {}  # in order of arrival
        self._waiting = 0

    @property
    def contended(self) -> bool:
        return self._waiting > 0

    async def hold(self, holder: object, size: int) -> None:
        """Records that the holder has `size` bytes, and waits until it may read more."""
        self._held[holder] = size
        self._waiting += 1
        try:
            while sum(self._held.values()) > self._capacity and holder is not next(
                iter(self._held)
            ):
                await asyncio.sleep(_TICK)
        finally:
            self._waiting -= 1

    def release(self, holder: object) -> None:
        self._held.pop(holder, None)


class Framer:
    """Reads lines, or msgpack values if the connection's first byte opens a msgpack map.

    After a VenndError the stream has no more messages.
    """

    def __init__(self, reader: asyncio.StreamReader, limit: int, budget: Budget) -> None:
        self._reader, self._limit, self._budget = reader, limit, budget
        self._behind = 0.0  # seconds by which the current message lags the slowest rate
        self._buffer = bytearray()
        self._unpacker: msgpack.Unpacker | None = None
        self._started = False
        self._scanned = self._taken = 0

    @property
    def binary(self) -> bool:
        return self._unpacker is not None

    async def next(self) -> bytes | None:
        """The next message, or None at the end of the stream."""
        self._behind = 0.0
        try:
            size = await self._fill()
        except VenndError:
            self._buffer.clear()
            raise
        finally:
            self._budget.release(self)
        with memoryview(self._buffer) as view:
            message = bytes(view[:size])
        del self._buffer[:size]
        self._scanned, self._taken = 0, self._taken + size
        return message or None

    async def _fill(self) -> int:
        """Reads until the first message is whole. Returns its size, or 0 at the end."""
        while (size := self._first_message_size()) is None and len(self._buffer) <= self._limit:
            small = len(self._buffer) <= _SMALL
            data = await (self._reader.read(_SMALL) if small else self._read_within_budget())
            if not data:
                return 0 if self.binary else len(self._buffer)
            if not self._started and opens_map(data[0]):
                self._unpacker = msgpack.Unpacker(max_buffer_size=2**31 - 1, read_size=4096)
            self._started = True
            self._buffer += data
            if self._unpacker is not None:
                self._unpacker.feed(data)
        if size is None or size > self._limit:
            raise VenndError(
                "the message is larger than limits.message_size: send it in smaller parts",
                code="limit_exceeded",
            )
        return size

    async def _read_within_budget(self) -> bytes:
        await self._budget.hold(self, len(self._buffer))
        deadline = time.monotonic() + _STALL
        while (began := time.monotonic()) < deadline:
            data = None
            with suppress(TimeoutError):
                async with asyncio.timeout(_TICK):
                    data = await self._reader.read(_BLOCK)
            # Any time beyond the tick was the busy event loop's, and not the sender's.
            waited = min(time.monotonic() - began, _TICK)
            self._behind = max(self._behind + waited - len(data or b"") / _SLOWEST, 0)
            if self._behind > _GRACE and self._budget.contended:
                raise VenndError(
                    "the message came too slowly while other clients waited for its memory: "
                    "send it at once, or in smaller parts",
                    code="bad_request",
                )
            if data is not None:
                return data
        raise VenndError("the message stopped part way", code="bad_request")

    def _first_message_size(self) -> int | None:
        """The size of the first message in the buffer, or None if it is incomplete."""
        if self._unpacker is None:
            end = self._buffer.find(b"\n", self._scanned)
            self._scanned = len(self._buffer)
            return end + 1 or None
        try:
            self._unpacker.skip()
        except msgpack.OutOfData:
            return None
        except (ValueError, msgpack.UnpackException):
            raise VenndError("the message is not valid msgpack", code="parse_error") from None
        return self._unpacker.tell() - self._taken
