"""An HTTP server with a bound on its connections, whose log quotes no request."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from aiohttp import web
from aiohttp.web_protocol import RequestHandler

log = logging.getLogger(__name__)

_IDLE = 75.0  # seconds; longer than the usual scrape interval


class _Unquoted(logging.Logger):
    """aiohttp logs a malformed request with a traceback and its bytes, which may hold the token."""

    def handle(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING and record.exc_info:
            log.debug("refused a malformed HTTP request (%s)", type(record.exc_info[1]).__name__)


class BoundedServer(web.Server):
    """When full, it drops the connection idle longest, so idlers cannot lock out a probe."""

    def __init__(
        self, respond: Callable[[web.BaseRequest], Awaitable[web.Response]], most: int
    ) -> None:
        super().__init__(
            self._handle,
            handler_cancellation=True,  # a query stops when its client leaves
            logger=_Unquoted(__name__),
            access_log=None,
            keepalive_timeout=_IDLE,
            auto_decompress=False,
        )
        self._respond, self._most = respond, most
        self._idle: dict[RequestHandler, asyncio.Transport] = {}
        self._busy: dict[RequestHandler, asyncio.Transport] = {}

    def connection_made(self, handler: RequestHandler, transport: asyncio.Transport) -> None:
        super().connection_made(handler, transport)
        self._idle[handler] = transport
        if len(self._idle) + len(self._busy) > self._most:
            self._idle.pop(next(iter(self._idle))).abort()

    def connection_lost(self, handler: RequestHandler, exc: BaseException | None = None) -> None:
        super().connection_lost(handler, exc)
        self._idle.pop(handler, None)
        self._busy.pop(handler, None)

    async def _handle(self, request: web.BaseRequest) -> web.Response:
        handler = request.protocol
        if handler in self._idle:
            self._busy[handler] = self._idle.pop(handler)
        try:
            return await self._respond(request)
        finally:
            if handler in self._busy:
                self._idle[handler] = self._busy.pop(handler)
