"""Read-only HTTP: metrics, health, queries and the console (docs/console.md)."""

import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web

from vennd.config import Config
from vennd.errors import VenndError
from vennd.service.state import Service
from vennd.service.web.access import Access, read_token
from vennd.service.web.routes import Routes
from vennd.service.web.server import BoundedServer

log = logging.getLogger(__name__)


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
