"""The control socket (docs/protocol.md).

`server` accepts connections, `framing` cuts their bytes into messages, and `rpc` decodes each
into requests. `methods` runs a request, leaving events to `ingest`, and exports and imports to
`transfers`. `server` then writes the replies in the order of their requests.
"""
