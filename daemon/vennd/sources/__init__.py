"""Where events come from, other than the control socket.

`kafka` runs inside the daemon: it fetches records, decodes them, and adds the events to the store
through `ingest.scheduler`. `files` runs in `vennd ingest`: it turns files into messages, and sends
them to a daemon's socket.
"""
