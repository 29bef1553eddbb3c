"""A daemon's store, sources and HTTP on a thread of the test's process, for a quick start."""

import asyncio
import threading
import time
import tomllib
from concurrent.futures import Future
from contextlib import AsyncExitStack, contextmanager

from tests.support.daemon import until
from vennd.config import parse
from vennd.ingest.counters import EventCounters
from vennd.service import daemon
from vennd.service.metrics import new_registry
from vennd.service.query_pool import QueryParams
from vennd.service.sources import Sources
from vennd.service.state import Service
from vennd.service.web.server import serving


class InProcess:
    """It ends with no last checkpoint. `failure` is the error that stopped its sources, if any."""

    def __init__(self, config, folder):
        places = {"data_dir": str(folder), "http": "127.0.0.1:0"}
        self._config = parse(tomllib.loads(config) | places)
        daemon.check(self._config)
        self.failure = None

    def __enter__(self):
        started = Future()
        self._thread = threading.Thread(target=asyncio.run, args=[self._serve(started)])
        self._thread.start()
        started.result(60)
        return self

    def __exit__(self, *exception):
        self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join()

    def on_loop(self, function):
        async def call():
            return function()

        return asyncio.run_coroutine_threadsafe(call(), self._loop).result(60)

    def status(self):
        return self.on_loop(self.service.status)

    def source(self, index=0):
        return self.status()["sources"][index]

    def gaps(self):
        return [gap["detail"] for gap in self.status()["gaps"]]

    def query(self, q):
        asking = self.service.stored.queries.query(QueryParams(q), allow_keys=True)
        return asyncio.run_coroutine_threadsafe(asking, self._loop).result(60)

    def checkpoint(self):
        scheduler = self.service.stored.scheduler
        asyncio.run_coroutine_threadsafe(scheduler.try_checkpoint(), self._loop).result(60)

    @contextmanager
    def upkeep_held(self):
        """No checkpoint ends during the block, as if the disk were very slow."""
        began, released = threading.Event(), threading.Event()
        holding = self.service.stored.scheduler.upkeep(lambda: (began.set(), released.wait(60)))
        held = asyncio.run_coroutine_threadsafe(holding, self._loop)
        assert began.wait(60)
        try:
            yield
        finally:
            released.set()
            held.result(60)

    def digest(self):
        with self.service.stored.store.view(time.time()) as view:
            return view.digest()

    async def _serve(self, started):
        self._loop, self._stop = asyncio.get_running_loop(), asyncio.Event()
        async with AsyncExitStack() as stack:
            try:
                counters = EventCounters()
                registry = new_registry(counters)
                storage = daemon._open_storage(self._config, counters, registry, stack)
                sources = Sources(self._config, storage.scheduler, counters, registry)
                storage.queries.caveats = sources.caveats
                self.service = Service(self._config, counters, registry, sources, storage, "")
                await stack.enter_async_context(serving(self.service))
            except Exception as error:
                started.set_exception(error)
                return
            tasks = [asyncio.create_task(run) for run in (sources.run(), storage.scheduler.run())]
            tasks[0].add_done_callback(self._note_failure)
            await asyncio.sleep(0.001)
            started.set_result(None)
            await self._stop.wait()
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            await sources.finish()

    def _note_failure(self, task):
        self.failure = None if task.cancelled() else task.exception()


def until_current(daemon):
    """Waits until each source is connected and has caught up. It takes either kind of daemon."""
    status = getattr(daemon, "client", daemon).status
    until(lambda: all(s["up"] and s["current"] for s in status()["sources"]), "current sources")
