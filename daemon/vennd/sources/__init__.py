"""Where events come from, other than the control socket.

`kafka`, `mqtt` and `webhook` run inside the daemon, which knows them by `interface`. Each decodes
its messages, and adds the events to the store through `ingest.scheduler`. `files` runs in
`vennd ingest`: it turns files into messages, and sends them to a daemon's socket.
"""
