"""The parsers of file formats. Each yields messages, or None when a pipe has gone quiet.

Three read tables, and share `rows` to make events of them: `delimited` (CSV and TSV, with
`splitting` for their quotes and `numbers` for their decimal marks), `logs` and `workbooks`.
`documents` reads JSON, JSON Lines and msgpack. `columnar` reads Parquet and Arrow, with `arrays`
for their types.
"""
