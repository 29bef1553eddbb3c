"""Parses the bytes of messages into tables of events that have not yet been validated.

`messages` chooses a parser for each message. Every parser gives the same values.

- `typed` is the general one for records in JSON or msgpack. It builds only what is read.
- `scan_records` and `scan_columns` give NumPy arrays, with no Python object for a value: the first
  for many records of one layout, and the second for one long message of columns.
- `documents` takes whatever those leave, and builds all of it. `wrapping` finds the JSON documents
  in a message that is not exactly one, and `flaws` repairs what producers commonly get wrong.
- `arrow` reads Arrow IPC.
"""
