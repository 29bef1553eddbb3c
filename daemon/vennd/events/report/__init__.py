"""Says what became of decoded messages. Nothing here changes an event.

- `diagnosis` adds to a rejection what its message had where a path found nothing.
- `message_counts` counts the outcomes of each message, for a source that answers each sender.
- `summary` gives the sets and dates of the accepted events, and `survey` the fields that records
  had. `vennd ingest` and `check-config --sample` show both.
"""
