"""The Prometheus metrics of Kafka sources (docs/metrics.md)."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from prometheus_client.core import CounterMetricFamily as Counter
from prometheus_client.core import GaugeMetricFamily as Gauge
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from vennd.sources.kafka.scaleout.merger import Merger
from vennd.sources.kafka.scaleout.worker import Worker
from vennd.sources.kafka.source import Source

_Source = TypeVar("_Source", bound=Source)


class KafkaMetrics(Collector):
    """Exports each metric with one series for each `[[kafka]]` section."""

    def __init__(self, sources: Sequence[Source]) -> None:
        self._sources = sources

    def collect(self) -> Iterator[Metric]:
        yield from _each(
            self._sources,
            (Gauge, "kafka_up", "1 while every partition can be read.", lambda s: s.progress.up),
            (
                Gauge,
                "kafka_lag_records",
                "Records left to read, as of the last fetch.",
                lambda s: s.progress.total_lag(),
            ),
            (
                Gauge,
                "kafka_held_back_records",
                "Records that cannot be read until an open transaction ends.",
                lambda s: sum(s.progress.held_back().values()),
            ),
            (
                Gauge,
                "kafka_current",
                "1 if it has read all that Kafka had at some time in the last 30 s.",
                lambda s: s.progress.current,
            ),
            (
                Gauge,
                "kafka_partitions",
                "Partitions that this daemon reads.",
                lambda s: len(s.progress.partitions),
            ),
            (Counter, "kafka_gaps", "Times that events were found to be lost.", lambda s: s.gaps),
            (
                Counter,
                "kafka_dead_letters",
                "Records copied to the dead-letter topic.",
                lambda s: s.dead_letters,
            ),
        )
        yield from _each(
            [source for source in self._sources if isinstance(source, Worker)],
            (Counter, "worker_rebalances", "Assignments received.", lambda w: w.rebalances),
            (Counter, "worker_deltas", "Deltas published.", lambda w: w.publisher.deltas),
            (
                Counter,
                "worker_published_bytes",
                "Bytes sent to the sketch topic, after compression.",
                lambda w: w.publisher.bytes,
            ),
            (
                Counter,
                "worker_forgotten_panes",
                "Panes forgotten to stay within memory_budget.",
                lambda w: w.publisher.forgotten,
            ),
            (
                Gauge,
                "worker_memory_bytes",
                "Memory in panes and staged events.",
                lambda w: w.publisher.sampler.nbytes,
            ),
        )
        yield from _each(
            [source for source in self._sources if isinstance(source, Merger)],
            (Counter, "sketch_deltas", "Deltas merged.", lambda m: m.deltas),
            (
                Gauge,
                "sketch_freshness_seconds",
                "How long ago workers published what was last merged.",
                Merger.freshness,
            ),
        )


def _each(
    sources: Sequence[_Source],
    *families: tuple[type[Counter | Gauge], str, str, Callable[[_Source], float | None]],
) -> Iterator[Metric]:
    """Each of `families` is a type, a name, a help text, and a function that reads one source.

    A source for which the function returns None has no series.
    """
    for kind, name, documentation, measure in families if sources else ():
        family = kind(f"vennd_{name}", documentation, labels=["servers", "group", "topics"])
        for source in sources:
            if (value := measure(source)) is not None:
                settings = source.settings
                labels = [settings.servers, settings.group, ",".join(sorted(settings.topics))]
                family.add_metric(labels, value)
        yield family
