"""The daemon's Kafka sources, one for each `[[kafka]]` section.

    client.Fetcher -> Chunk of records -> Source -> the store, or a worker's sampler

`client` speaks the Kafka protocol. `Source` is what every role shares: retries, decoding, dead
letters and gaps. `schemas` parses Avro and Protobuf for it. Its subclasses are the roles:

- `Consumer` reads every partition of event topics into the store, and keeps its positions there.
- `Worker` reads the partitions that its group assigns it, and publishes deltas to a sketch topic.
- `Merger` is the consumer of a query daemon, which merges those deltas into the store.

A position is the offset that a source will read next in a partition. It advances only after the
records before it have been applied. A failure therefore replays records, which is harmless.
"""

from vennd.sources.kafka.consumer import Claims, Consumer
from vennd.sources.kafka.metrics import KafkaMetrics
from vennd.sources.kafka.scaleout.merger import Merger
from vennd.sources.kafka.scaleout.worker import Worker
from vennd.sources.kafka.source import Source, check

__all__ = [
    "Claims",
    "Consumer",
    "KafkaMetrics",
    "Merger",
    "Source",
    "Worker",
    "check",
]
