"""The store's SQLite file, whose format is in docs/formats.md.

`schema` creates and opens it. All writes go through a `database.Transaction`, and all reads
through a `reader`, which checks each pane's checksum and keeps recent panes in a cache.
`deletion` removes dropped panes in batches, spending the `reserve` if the disk is full, and
`scrubbing` then erases the stray copies of their rows.
"""
