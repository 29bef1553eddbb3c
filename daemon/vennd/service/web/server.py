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
from vennd.service.web.connections import Connections
from vennd.service.web.routes import Routes
from vennd.service.web.webhooks import read_tokens

log = logging.getLogger(__name__)

_IDLE = 75.0  # Seconds of keep-alive, which is longer than the usual scrape interval.


def check(config: Config) -> None:
    """Raises ConfigError for settings that HTTP cannot be served under."""
    if config.http_address():
        read_tokens(config)


@asynccontextmanager
async def serving(service: Service) -> AsyncIterator[None]:
    """Serves on the configured address, if any, and notes it in `service.http`."""
    config = service.config
    address = config.http_address()
    if address is None:
        yield
        return

    access = Access(address[0], read_token("console", config.console))
    connections = Connections(config.limits.connections)
    server = BoundedServer(Routes(service, access, connections).respond, connections)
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
    """Keeps `connections` informed, so that health checks and posts always get in."""

    def __init__(
        self,
        respond: Callable[[web.BaseRequest], Awaitable[web.Response]],
        connections: Connections,
    ) -> None:
        super().__init__(
            self._handle,
            handler_cancellation=True,  # a query stops when its client leaves
            logger=_RedactingLogger(__name__),
            access_log=None,
            keepalive_timeout=_IDLE,
            auto_decompress=False,
        )
        self._respond, self._bounded = respond, connections

    def connection_made(self, handler: RequestHandler, transport: asyncio.Transport) -> None:
        super().connection_made(handler, transport)
        self._bounded.add(handler, transport)

    def connection_lost(self, handler: RequestHandler, exc: BaseException | None = None) -> None:
        super().connection_lost(handler, exc)
        self._bounded.remove(handler)

    async def _handle(self, request: web.BaseRequest) -> web.Response:
        self._bounded.mark_busy(request.protocol)
        try:
            return await self._respond(request)
        finally:
            self._bounded.mark_idle(request.protocol)
