"""Listening for HTTP, with a bound on connections and a log that quotes no request."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.web_protocol import RequestHandler

from vennd.config import Config
from vennd.errors import VenndError
from vennd.service.state import Service
from vennd.service.web.access import Access, read_token
from vennd.service.web.routes import Routes

log = logging.getLogger(__name__)

_IDLE = 75.0  # Seconds of keep-alive, which is longer than the usual scrape interval.


def check(config: Config) -> None:
    """Raises ConfigError for settings that HTTP cannot be served under."""
    if config.http_address():
        read_token(config.console)


@asynccontextmanager
async def serving(service: Service) -> AsyncIterator[None]:
    """Serves on the configured address, if any, and notes it in `service.http`."""
    config = service.config
    address = config.http_address()
    if address is None:
        yield
        return

    access = Access(address[0], read_token(config.console))
    server = BoundedServer(Routes(service, access).respond, config.limits.connections)
    runner = web.ServerRunner(server, shutdown_timeout=0.5)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, *address).start()
        except (OSError, UnicodeError) as error:
            raise VenndError(
                f"cannot serve HTTP on {config.http} ({getattr(error, 'strerror', error)}): "
                "choose another with --http HOST:PORT, or --http off"
            ) from None
        host, port = runner.addresses[0][:2]
        service.http = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        if access.closed and service.stored:
            log.info("%s", access.closed)
        yield
    finally:
        await runner.cleanup()


class _RedactingLogger(logging.Logger):
    """aiohttp logs a malformed request with a traceback and its bytes, which may hold the token."""

    def handle(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING and record.exc_info:
            log.debug("refused a malformed HTTP request (%s)", type(record.exc_info[1]).__name__)


class BoundedServer(web.Server):
    """When full, it drops the connection idle longest, so that health checks get in."""

    def __init__(
        self, respond: Callable[[web.BaseRequest], Awaitable[web.Response]], most: int
    ) -> None:
        super().__init__(
            self._handle,
            handler_cancellation=True,  # a query stops when its client leaves
            logger=_RedactingLogger(__name__),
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
