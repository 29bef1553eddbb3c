"""Parses the bytes of messages into tables of events that have not yet been validated.

`messages` chooses a parser for each message. `documents` is the general one for JSON and msgpack,
and builds Python objects. Two fast paths give the same values as NumPy arrays: `scan_records` for
many messages of one event each, and `scan_columns` for one long message of columns. Whatever they
cannot handle falls back to `documents`. `arrow` reads Arrow IPC.
"""
