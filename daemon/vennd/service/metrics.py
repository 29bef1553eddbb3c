"""The daemon's own metrics (docs/metrics.md). No label names a set or a key."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from vennd.events import REASONS
from vennd.ingest.counters import EventCounters
from vennd.ingest.scheduler import Scheduler

_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)


def new_registry(counters: EventCounters) -> CollectorRegistry:
    """A registry with the metrics that every role exports."""
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_Events(counters))
    return registry


class _Events(Collector):
    def __init__(self, counters: EventCounters) -> None:
        self._counters = counters

    def collect(self) -> Iterator[Metric]:
        yield CounterMetricFamily(
            "vennd_events_accepted", "Events accepted.", self._counters.accepted
        )
        rejected = CounterMetricFamily(
            "vennd_events_rejected", "Events rejected, by reason.", labels=["reason"]
        )
        # Each reason starts at 0, or rate() would miss its first rejections.
        for reason, count in (dict.fromkeys(REASONS, 0) | self._counters.rejected).items():
            rejected.add_metric([reason], count)
        yield rejected
        yield CounterMetricFamily(
            "vennd_events_skipped",
            "Events that a source's `only` left out.",
            self._counters.skipped,
        )


class Metrics(Collector):
    """The metrics of the store, its checkpoints and its queries."""

    def __init__(self, registry: CollectorRegistry, scheduler: Scheduler, budget: int) -> None:
        self._scheduler, self._budget = scheduler, budget
        self.query_seconds = Histogram(
            "vennd_query_duration_seconds",
            "Time to answer a query.",
            buckets=_BUCKETS,
            registry=registry,
        )
        self.query_errors = Counter(
            "vennd_query_errors", "Queries that were refused or failed.", registry=registry
        )
        scheduler.on_checkpoint = Histogram(
            "vennd_checkpoint_duration_seconds",
            "Time that a successful checkpoint took.",
            buckets=_BUCKETS,
            registry=registry,
        ).observe
        registry.register(self)

    def collect(self) -> Iterator[Metric]:
        store, record = self._scheduler.store, self._scheduler.checkpoints
        held_panes = held.panes if (held := store.retention.held) else 0
        yield CounterMetricFamily(
            "vennd_checkpoint_attempts", "Checkpoints begun.", record.attempts
        )
        yield CounterMetricFamily(
            "vennd_checkpoint_failures", "Checkpoints that failed.", record.failures
        )
        for name, documentation, value in (
            (
                "checkpoint_last_success_timestamp_seconds",
                "When a checkpoint last succeeded; 0 if none has since the start.",
                record.last_success or 0,
            ),
            ("sets", "Sets stored.", store.set_count),
            ("panes", "Panes stored, as of the last checkpoint.", store.pane_count),
            ("held_panes", "Panes past retention that are kept for now.", held_panes),
            ("damaged_panes", "Panes whose checksum failed.", len(store.damaged)),
            (
                "data_gaps",
                "Recorded losses of events that answers warn of.",
                len(store.ledger.gaps),
            ),
            ("memory_bytes", "Memory in panes and staged events.", store.nbytes),
            ("memory_budget_bytes", "The memory_budget setting.", self._budget),
            ("disk_bytes", "Size of the store's files.", store.disk_bytes),
        ):
            yield GaugeMetricFamily(f"vennd_{name}", documentation, value)
