"""Reads Arrow IPC messages with NumPy, without pyarrow.

`ipc` parses the framing, the schema and the buffers, and limits how far they may expand. `columns`
converts the arrays that are wanted into the decoder's columns.
"""
