"""The way from the sources into the store.

Sources hand decoded events to the `scheduler`, which adds them to the store, updates the
`counters` and applies back-pressure. It also decides when the store compacts, checkpoints and
expires, and runs that upkeep in one thread. `imports` merges a snapshot through the same thread.
"""
