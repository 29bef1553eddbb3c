"""Cutting a connection's bytes into messages, in bounded memory."""

import asyncio

import msgpack

from vennd.errors import VenndError

_BLOCK = 2**20
_SMALL = 2**18  # every connection may buffer this much; for more it needs a permit
_STALL = 30.0  # seconds of silence within a large message


def opens_map(byte: int) -> bool:
    return 0x80 <= byte <= 0x8F or byte in (0xDE, 0xDF)


class Framer:
    """Gives lines, or msgpack values if the connection's first byte opens a msgpack map.

    After a VenndError the stream has no more messages to give. `permits` is shared by all
    connections, and bounds how many are within a large message at once.
    """

    def __init__(
        self, reader: asyncio.StreamReader, limit: int, permits: asyncio.Semaphore
    ) -> None:
        self._reader, self._limit, self._permits = reader, limit, permits
        self._buffer = bytearray()
        self._unpacker: msgpack.Unpacker | None = None
        self._started = False
        self._scanned = self._taken = 0

    @property
    def binary(self) -> bool:
        return self._unpacker is not None

    async def next(self) -> bytes | None:
        """The next message, or None at the end of the stream."""
        size = await self._fill(_SMALL, None)
        if size is None:
            async with self._permits:
                size = await self._fill(self._limit, _STALL)
        if size is None or size > self._limit:
            raise VenndError(
                "the message is larger than limits.message_size: send it in smaller parts",
                code="limit_exceeded",
            )
        with memoryview(self._buffer) as view:
            message = bytes(view[:size])
        del self._buffer[:size]
        self._scanned, self._taken = 0, self._taken + size
        return message or None

    async def _fill(self, most: int, patience: float | None) -> int | None:
        """The size of the first message; 0 at the end; None if it is not within `most`."""
        while (size := self._whole()) is None:
            if len(self._buffer) > min(most, self._limit):
                return None
            try:
                async with asyncio.timeout(patience):
                    data = await self._reader.read(_BLOCK if patience else _SMALL)
            except TimeoutError:
                raise VenndError("the message stopped part way", code="bad_request") from None
            if not data:
                return 0 if self.binary else len(self._buffer)
            if not self._started and opens_map(data[0]):
                self._unpacker = msgpack.Unpacker(max_buffer_size=2**31 - 1, read_size=4096)
            self._started = True
            self._buffer += data
            if self._unpacker is not None:
                self._unpacker.feed(data)
        return size

    def _whole(self) -> int | None:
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
