"""Receiving a broker's responses with one copy of each.

asyncio's `StreamReader` appends what arrives to a buffer, moves that as it grows, and then copies
it out. For fetches of several megabytes, that costs as much as reading the socket does.

While a large response arrives, the socket's low-water mark (SO_RCVLOWAT) is kept at what is still
to come. Otherwise Linux delays its acknowledgements until the data is read, and a broker stalls on
its small send buffer for as long as the daemon is busy with earlier records.
"""

import asyncio
import platform
import re
import socket
from collections import deque

READ_BYTES = 4 * 2**20
_LEAST_MARK = 2**16
# On other kernels, a mark above what the receive buffer can hold may never be reached.
_KERNEL = [int(number) for number in re.findall(r"\d+", platform.release())[:2]]
_MARKS_ARE_SAFE = platform.system() == "Linux" and _KERNEL >= [5, 12]


class Receiver(asyncio.Protocol):
    """Takes over a stream's transport, with the two methods of its reader that aiokafka calls.

    Every event but the arrival of data is passed on to the stream's own protocol. Reading is never
    paused, since aiokafka always waits in `readexactly`. `plain` is the socket, unless it carries
    TLS, which hides how many bytes are to come.
    """

    def __init__(self, stream: asyncio.Protocol, plain: socket.socket | None = None) -> None:
        self._stream, self._socket = stream, plain if _MARKS_ARE_SAFE else None
        self._parts: deque[memoryview] = deque()
        self._held = self._wanted = 0
        self._mark = 1
        self._changed = asyncio.Event()
        self._ended = False
        self._error: Exception | None = None

    def at_eof(self) -> bool:
        return self._ended and not self._held

    async def readexactly(self, size: int) -> bytes:
        if size < 0:
            raise ValueError(f"a response cannot have {size} bytes")
        while self._held < size:
            if self._ended:
                raise self._error or asyncio.IncompleteReadError(b"".join(self._parts), size)
            self._wanted = size
            self._set_mark()
            self._changed.clear()
            await self._changed.wait()
        self._held, self._wanted = self._held - size, 0
        taken = []
        while size:
            part = self._parts.popleft()
            if len(part) > size:
                self._parts.appendleft(part[size:])
            taken.append(part[:size])
            size -= len(taken[-1])
        return b"".join(taken)

    def data_received(self, data: bytes) -> None:
        self._parts.append(memoryview(data))
        self._held += len(data)
        self._set_mark()
        self._changed.set()

    def eof_received(self) -> bool | None:
        self._end(None)
        return self._stream.eof_received()

    def connection_lost(self, exc: Exception | None) -> None:
        self._end(exc)
        self._stream.connection_lost(exc)

    def pause_writing(self) -> None:
        self._stream.pause_writing()

    def resume_writing(self) -> None:
        self._stream.resume_writing()

    def _set_mark(self) -> None:
        missing = min(self._wanted - self._held, READ_BYTES)
        mark = missing if missing >= _LEAST_MARK else 1
        if self._socket and mark != self._mark:
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, mark)
            self._mark = mark

    def _end(self, error: Exception | None) -> None:
        self._ended, self._error = True, error
        self._changed.set()
