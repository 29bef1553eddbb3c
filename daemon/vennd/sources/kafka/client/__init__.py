"""A small Kafka client, and the only package that imports aiokafka.

    Fetcher -> Cluster -> Connection -> broker
       |
       +-> a Cursor for each partition -> records -> Chunk

`Cluster` keeps the metadata and the connections, and sends every request. `Fetcher` asks each
leader for records, and a `Cursor` unpacks its partition's answer into a `Chunk`. `Producer` writes,
`topics` creates topics, and `membership` and `offsets` take part in a consumer group.

It uses aiokafka's connections, requests, record parser and group coordinator, but not its consumer
or producer. Those decompress records without limit, stop for ever at a corrupt batch, create the
topics that they name, and report an outage as silence. Building a ConsumerRecord also costs more
than sampling its event. Here every request returns or raises within a timeout.
"""
