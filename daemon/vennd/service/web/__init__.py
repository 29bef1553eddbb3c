"""Read-only HTTP: metrics and health."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from vennd.config import Config
from vennd.errors import VenndError
from vennd.service.state import Service


def check(config: Config) -> None:
    """Raises ConfigError for settings that HTTP cannot be served under."""


@asynccontextmanager
async def serving(service: Service) -> AsyncIterator[None]:
    """Serves on the configured address, if any, and notes it in `service.http`."""
    address = service.config.http_address()
    if address is None:
        yield
        return

    async def metrics(request: web.Request) -> web.Response:
        body = generate_latest(service.registry)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def health(request: web.Request) -> web.Response:
        problems = service.problems()
        return web.Response(status=503 if problems else 200, text="\n".join(problems or ["ok"]))

    async def ready(request: web.Request) -> web.Response:
        return web.Response(
            status=200 if service.ready else 503, text="ok" if service.ready else "not ready"
        )

    app = web.Application()
    app.add_routes(
        [web.get("/metrics", metrics), web.get("/healthz", health), web.get("/readyz", ready)]
    )
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, *address).start()
        except OSError as error:
            raise VenndError(
                f"cannot serve HTTP on {service.config.http} ({error.strerror}): "
                "choose another with --http HOST:PORT, or --http off"
            ) from None
        host, port = runner.addresses[0][:2]
        service.http = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        yield
    finally:
        await runner.cleanup()
