"""Reading Kafka, as a standalone daemon (`Consumer`), a `Worker` or a query daemon (`Merger`)."""

from vennd.kafka.consumer import Claims, Consumer
from vennd.kafka.merger import Merger
from vennd.kafka.metrics import KafkaMetrics
from vennd.kafka.security import connection_options
from vennd.kafka.source import Source
from vennd.kafka.worker import Worker

__all__ = ["Claims", "Consumer", "KafkaMetrics", "Merger", "Source", "Worker", "connection_options"]
