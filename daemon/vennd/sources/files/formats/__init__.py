"""The parsers of file formats. Each yields messages, or None when a pipe has gone quiet.

`tables` reads CSV, logs and workbooks. `documents` reads JSON, JSON Lines and msgpack, and `avro`
gives it the records of a container file. `columnar` reads Parquet and Arrow, with `arrays` for
their types.
"""
