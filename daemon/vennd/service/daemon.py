"""Starting, running and stopping the daemon."""

import asyncio
import logging
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path

from prometheus_client import CollectorRegistry, disable_created_metrics

from vennd import __version__
from vennd.config import Config
from vennd.errors import ConfigError
from vennd.ingest.counters import EventCounters
from vennd.ingest.scheduler import Scheduler
from vennd.paths import default_data_dir, default_socket
from vennd.query.syntax.parser import build_parser
from vennd.service import logs, memory, sources, watches
from vennd.service.control.ingest import IngestHandler
from vennd.service.control.methods import open_session
from vennd.service.control.server import ControlSocket
from vennd.service.metrics import Metrics, new_registry
from vennd.service.query_pool import QueryPool
from vennd.service.state import Service, Storage
from vennd.service.web import server as http
from vennd.store import Store

log = logging.getLogger(__name__)

_SWITCH_INTERVAL = 0.0005  # Seconds that a query's thread waits each time it wants the GIL.
_SOURCES_SHARE = 0.75  # Sources are waited for during this share of shutdown_timeout.


def check(config: Config) -> None:
    """Raises ConfigError for settings that would stop the daemon. Opens no store or port."""
    sources.check(config)
    watches.check(config)
    http.check(config)


def serve(load: Callable[[], Config]) -> None:
    """Runs until SIGTERM or SIGINT. `load` is called again on SIGHUP."""
    config = load()
    check(config)
    logs.configure(config.log)
    for warning in config.warnings():
        log.warning("%s", warning)
    disable_created_metrics()  # type: ignore[no-untyped-call]
    sys.setswitchinterval(_SWITCH_INTERVAL)
    build_parser()  # or the first query would wait for it
    memory.configure()
    asyncio.run(_serve(config, load))


async def _serve(config: Config, load: Callable[[], Config]) -> None:
    loop = asyncio.get_running_loop()
    stop, reload = asyncio.Event(), asyncio.Event()
    loop.add_signal_handler(signal.SIGHUP, reload.set)
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)

    async with AsyncExitStack() as stack:
        counters = EventCounters(hide_keys=bool(config.sampling.key_secret))
        registry = new_registry(counters)
        storage = None if config.worker else _open_storage(config, counters, registry, stack)
        inputs = sources.Sources(config, storage.scheduler if storage else None, counters, registry)
        if storage:
            storage.queries.caveats = inputs.caveats
        path = _absolute(config.socket or default_socket())
        service = Service(config, counters, registry, inputs, storage, str(path))
        watching = watches.Watches(service)
        await stack.enter_async_context(http.serving(service))
        session = partial(open_session, service)
        control = ControlSocket(path, int(config.socket_mode, 8), config.limits, session)
        await control.start()

        reading = asyncio.create_task(inputs.run())
        upkeep = asyncio.create_task(storage.scheduler.run() if storage else asyncio.Event().wait())
        others = [stop.wait(), watching.run(), memory.collect(), _reload(reload, load, watching)]
        tasks = [reading, *map(asyncio.create_task, others)]
        service.ready = True
        log.info("vennd %s is ready: %s", __version__, _whereabouts(service))
        _notify("READY=1")
        done, _ = await asyncio.wait([upkeep, *tasks], return_when=asyncio.FIRST_COMPLETED)

        log.info("stopping")
        _notify("STOPPING=1")
        service.ready = False
        _exit_after(config.shutdown_timeout)
        sources_deadline = loop.time() + config.shutdown_timeout * _SOURCES_SHARE
        control.stop_reading()
        for task in tasks:
            task.cancel()
        try:
            if storage and not upkeep.done():
                await storage.scheduler.checkpoint()
        finally:
            await control.finish()
            await _finish_sources(inputs, reading, sources_deadline)
            upkeep.cancel()
        for task in done:
            task.result()


def _open_storage(
    config: Config, counters: EventCounters, registry: CollectorRegistry, stack: AsyncExitStack
) -> Storage:
    store = Store(_absolute(config.data_dir or default_data_dir()), config)
    stack.callback(store.close)
    scheduler = Scheduler(store, counters, config.store.checkpoint_interval)
    stack.callback(scheduler.close)
    metrics = Metrics(registry, scheduler, config.store.memory_budget)
    queries = QueryPool(scheduler, config.limits, metrics)
    stack.callback(queries.close)
    return Storage(store, scheduler, queries, IngestHandler(config, scheduler))


async def _finish_sources(inputs: sources.Sources, reading: asyncio.Task[None], at: float) -> None:
    try:
        async with asyncio.timeout_at(at):
            await asyncio.wait([reading])
            await inputs.finish()
    except TimeoutError:
        log.warning("a broker did not answer in time; nothing is lost, but some may be read again")


async def _reload(
    asked: asyncio.Event, load: Callable[[], Config], watching: watches.Watches
) -> None:
    while await asked.wait():
        asked.clear()
        try:
            config = load()
            watching.reload(config)
        except ConfigError as error:
            log.error("the old settings stay in force: %s", error.message)
        else:
            logs.set_level(config.log)
            log.info("reloaded the watches and the log level; other settings need a restart")


def _notify(state: str) -> None:
    """Tells systemd how the daemon is doing (sd_notify(3)), if NOTIFY_SOCKET is set."""
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.setblocking(False)
            sender.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)
    except OSError as error:
        log.warning("cannot notify the service manager at %s: %s", address, error)


def _exit_after(seconds: float) -> None:
    """Enforces shutdown_timeout. Exiting abruptly is safe, since the last checkpoint stands."""

    def leave() -> None:
        log.error("not stopped within shutdown_timeout; exiting at the last checkpoint")
        os._exit(1)

    timer = threading.Timer(seconds, leave)
    timer.daemon = True
    timer.start()


def _absolute(path: str | Path) -> Path:
    return Path(path).expanduser().absolute()


def _whereabouts(service: Service) -> str:
    places = [f"socket {service.socket}"]
    if service.stored:
        places.append(f"data in {service.stored.store.path.parent}")
    if service.http:
        places.append(f"http://{service.http}/")
    return ", ".join(places)
