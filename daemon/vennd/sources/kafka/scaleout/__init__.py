"""Sharing the reading of a topic among machines (docs/scaling.md).

    event topic -> Worker -> Sampler -> Publisher -> sketch topic -> Merger -> store

Workers form a consumer group. Each samples its own partitions in memory, and publishes a delta for
each pane that changed: the sightings and registers that it has not published before. Every query
daemon merges all of the deltas. Merging is commutative and idempotent, so workers need no other
coordination. `deltas` defines the records of the sketch topic.
"""
