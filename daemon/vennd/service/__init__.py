"""The daemon: its lifecycle, and the two ways of talking to it.

`daemon` builds the parts, runs them and stops them in order, and `state` holds them for request
handlers. Events arrive from Kafka (`sources`) and from the control socket (`control/`). Queries
arrive from the socket, from HTTP (`web/`) and from `watches`, and all run in the `query_pool`.
`metrics`, `logs` and `memory` set up the process's metrics, logging and garbage collection.
"""
