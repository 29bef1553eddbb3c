"""Reading Kafka, as a standalone daemon (`Consumer`), a `Worker` or a query daemon (`Merger`)."""

from vennd.sources.kafka.client.connection import connection_options
from vennd.sources.kafka.consumer import Claims, Consumer
from vennd.sources.kafka.metrics import KafkaMetrics
from vennd.sources.kafka.scaleout.merger import Merger
from vennd.sources.kafka.scaleout.worker import Worker
from vennd.sources.kafka.source import Source

__all__ = ["Claims", "Consumer", "KafkaMetrics", "Merger", "Source", "Worker", "connection_options"]
