"""Starting, stopping and reporting on the daemon's sources: Kafka, MQTT and webhooks."""

import asyncio
from collections.abc import Iterator, Sequence
from typing import Any

from prometheus_client import CollectorRegistry
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from vennd.config import Config
from vennd.config.kafka import check_sources
from vennd.errors import ConfigError
from vennd.events import Decoder
from vennd.ingest.counters import EventCounters
from vennd.ingest.scheduler import Scheduler
from vennd.sources import kafka, mqtt
from vennd.sources.interface import Source
from vennd.sources.webhook import Webhook

_HEALTH_METRICS: list[tuple[type[CounterMetricFamily | GaugeMetricFamily], str, str]] = [
    (GaugeMetricFamily, "up", "1 while the source can take events."),
    (GaugeMetricFamily, "current", "1 if it had taken all that was sent at some time in 30 s."),
    (CounterMetricFamily, "gaps", "Times that events were found to be lost."),
]
_STATUSES = {200, 400, 401, 408, 413, 415, 503}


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
    for section in config.mqtt:
        mqtt.check(section)
        Decoder(config, fields=section.fields)
    for webhook in config.webhook:
        Decoder(config, fields=webhook.fields)


class Sources:
    """One source for each section that describes one. It must be built on the event loop.

    `scheduler` is None in a worker, which has no store, and so reads only Kafka.
    """

    def __init__(
        self,
        config: Config,
        scheduler: Scheduler | None,
        counters: EventCounters,
        registry: CollectorRegistry,
    ) -> None:
        self._kafka: list[kafka.Source] = []
        claims: kafka.Claims = {}
        for settings in config.kafka:
            if scheduler:
                kind = kafka.Merger if settings.format == "sketches" else kafka.Consumer
                self._kafka.append(kind(config, settings, scheduler, claims))
            elif config.worker:
                self._kafka.append(kafka.Worker(config, settings, config.worker, counters))
        registry.register(kafka.KafkaMetrics(self._kafka))
        self.webhooks: list[Webhook] = []
        self._sources: list[Source] = [*self._kafka]
        if scheduler:
            self.webhooks = [Webhook(config, each, scheduler) for each in config.webhook]
            self._sources += [*mqtt.subscribers(config, scheduler), *self.webhooks]
        registry.register(_SourceMetrics(self._sources, self.webhooks))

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
        return {
            "sources": [source.health()._asdict() for source in self._sources],
            "kafka": [source.status() for source in self._kafka],
        }

    def caveats(self) -> list[str]:
        """Warnings for every answer, while a source may have events that this daemon has not."""
        return [caveat for source in self._sources if (caveat := source.caveat())]


class _SourceMetrics(Collector):
    """The metrics that every kind of source has, and those of webhooks (docs/metrics.md)."""

    def __init__(self, sources: Sequence[Source], webhooks: Sequence[Webhook]) -> None:
        self._sources, self._webhooks = sources, webhooks

    def collect(self) -> Iterator[Metric]:
        healths = [source.health() for source in self._sources]
        for kind, field, documentation in _HEALTH_METRICS if healths else ():
            family = kind(f"vennd_source_{field}", documentation, labels=["kind", "name"])
            for health in healths:
                family.add_metric([health.kind, health.name], getattr(health, field))
            yield family
        if self._webhooks:
            responses = CounterMetricFamily(
                "vennd_webhook_responses", "Responses, by HTTP status.", labels=["name", "status"]
            )
            for webhook in self._webhooks:
                # Each starts at 0, or rate() would miss its first responses.
                for status in _STATUSES | webhook.responses.keys():
                    labels = [webhook.settings.name, str(status)]
                    responses.add_metric(labels, webhook.responses[status])
            yield responses
