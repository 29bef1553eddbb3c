"""The parsers of file formats. Each yields messages, or None when a pipe has gone quiet.

`delimited` reads CSV and TSV, with `numbers` for their decimal marks. `documents` reads JSON, JSON
Lines and msgpack, and `columnar` reads Parquet and Arrow. `time_formats` applies `--time-format`
for all of them.
"""
