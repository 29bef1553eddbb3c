"""Reading the bodies of requests, within bounds on their time and on their memory together."""

import asyncio
import time
from dataclasses import dataclass, field

from aiohttp import web
from aiohttp.http import HttpProcessingError

from vennd.errors import VenndError
from vennd.service.web.connections import Connections

_BODY_TIME = 10.0  # Seconds for a body to arrive, and the longest that it may stall.
_SLOWEST = 10_000  # Each this many bytes that arrive earn another second.
_UNCOUNTED = 2**16  # Bytes of each body that are outside the budget, so that small ones always fit.


@dataclass(eq=False, slots=True)
class _Upload:
    deadline: asyncio.Timeout
    began: float = field(default_factory=time.monotonic)
    size: int = 0
    displaced: bool = False


class Uploads:
    """When the bodies in memory pass `budget` bytes, the slowest that is still arriving is refused.

    Slow senders therefore cannot keep fast ones out by holding memory.
    """

    def __init__(self, connections: Connections, budget: int) -> None:
        self._connections, self._budget = connections, budget
        self._held = 0
        self._arriving: set[_Upload] = set()

    async def read(self, request: web.BaseRequest, most: int, advice: str) -> bytes:
        """The body, which the caller must `release`. `advice` is for one of over `most` bytes."""
        if (request.content_length or 0) > most:
            raise _too_large(most, advice)
        try:
            # A small body usually comes with the headers.
            if request.content.is_eof() and 0 < (request.content_length or 0) <= _UNCOUNTED:
                return request.content.read_nowait()
            if request.headers.get("Expect", "").lower() == "100-continue" and request.transport:
                request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            return await self._wait_for(request, most, advice)
        except (web.RequestPayloadError, HttpProcessingError, OSError):
            raise VenndError("the body is cut short or badly chunked", code="bad_request") from None

    def release(self, body: bytes) -> None:
        self._held -= _counted(len(body))

    async def _wait_for(self, request: web.BaseRequest, most: int, advice: str) -> bytes:
        upload = _Upload(asyncio.timeout(_BODY_TIME))
        body = bytearray()
        try:
            async with upload.deadline:
                self._connections.mark_idle(request.protocol)
                async for piece in request.content.iter_any():
                    self._connections.mark_idle(request.protocol)
                    body += piece
                    if len(body) > most:
                        raise _too_large(most, advice)
                    self._grow(upload, len(body))
                if upload.displaced:
                    raise TimeoutError
        except TimeoutError:
            raise _too_slow(upload) from None
        finally:
            self._connections.mark_busy(request.protocol)
            self._forget(upload)
        self._held += _counted(len(body))
        return bytes(body)

    def _grow(self, upload: _Upload, size: int) -> None:
        if upload.displaced:
            raise TimeoutError
        now, loop_now = time.monotonic(), asyncio.get_running_loop().time()
        earned = upload.began + size / _SLOWEST - now
        if not upload.deadline.expired():
            upload.deadline.reschedule(loop_now + _BODY_TIME + min(earned, 0))
        self._held += _counted(size) - _counted(upload.size)
        upload.size = size
        if size > _UNCOUNTED:
            self._arriving.add(upload)
        while self._held > self._budget and self._arriving:
            slowest = max(self._arriving, key=lambda each: (now - each.began) / each.size)
            self._forget(slowest)
            slowest.displaced = True
            if not slowest.deadline.expired():
                slowest.deadline.reschedule(loop_now)

    def _forget(self, upload: _Upload) -> None:
        if upload in self._arriving:
            self._arriving.remove(upload)
            self._held -= _counted(upload.size)


def _counted(size: int) -> int:
    return max(size - _UNCOUNTED, 0)


def _too_large(most: int, advice: str) -> VenndError:
    return VenndError(f"the body has more than {most} bytes: {advice}", code="too_large")


def _too_slow(upload: _Upload) -> VenndError:
    if upload.displaced:
        message = "too many large bodies are arriving at once: send this again later"
        return VenndError(message, code="unavailable")
    return VenndError(f"the body took over {_BODY_TIME:g} s to arrive", code="timeout")
