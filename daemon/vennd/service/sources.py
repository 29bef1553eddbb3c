"""Starting, stopping and reporting on the daemon's Kafka sources."""

import asyncio
from typing import Any

from prometheus_client import CollectorRegistry

from vennd.config import Config
from vennd.config.kafka import check_sources
from vennd.errors import ConfigError
from vennd.events import Decoder
from vennd.ingest.counters import EventCounters
from vennd.ingest.scheduler import Scheduler
from vennd.sources import kafka


def check(config: Config) -> None:
    """Raises ConfigError for conflicting sections, unreadable secrets or bad `fields`.

    It connects to nothing.
    """
    try:
        check_sources(config.kafka, config.worker)
    except ValueError as error:
        raise ConfigError(f"kafka: {error}") from None
    for settings in config.kafka:
        kafka.check(config, settings)
        Decoder(config, fields=settings.fields)


class Sources:
    """One source for each `[[kafka]]` section. It must be built on the event loop.

    `scheduler` is None in a worker, which has no store.
    """

    def __init__(
        self,
        config: Config,
        scheduler: Scheduler | None,
        counters: EventCounters,
        registry: CollectorRegistry,
    ) -> None:
        self._sources: list[kafka.Source] = []
        claims: kafka.Claims = {}
        for settings in config.kafka:
            if scheduler:
                kind = kafka.Merger if settings.format == "sketches" else kafka.Consumer
                self._sources.append(kind(config, settings, scheduler, claims))
            elif config.worker:
                self._sources.append(kafka.Worker(config, settings, config.worker, counters))
        registry.register(kafka.KafkaMetrics(self._sources))

    async def run(self) -> None:
        """Reads until it is cancelled. A VenndError stops the daemon, which exits with 1."""
        if not self._sources:
            await asyncio.Event().wait()
        tasks = [asyncio.create_task(source.run()) for source in self._sources]
        try:
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    async def finish(self) -> None:
        """Makes the last commits and disconnects. Call it after `run` and the last checkpoint.

        It is cancelled when `shutdown_timeout` is nearly up.
        """
        await asyncio.gather(*(source.finish() for source in self._sources))

    def status(self) -> dict[str, Any]:
        """Keys to add to the `status` result."""
        return {"kafka": [source.status() for source in self._sources]}

    def caveats(self) -> list[str]:
        """Warnings for every answer, while Kafka has events that this daemon has not."""
        return [caveat for source in self._sources if (caveat := source.caveat())]
