"""Clients of the control socket (docs/python.md).

`calls` defines the methods, and encodes requests and decodes responses as JSON-RPC in msgpack.
`blocking` and `asynchronous` add the socket I/O, and `starting` tells whether a daemon is coming.
Nothing here imports NumPy, so that a script that only talks to the daemon starts quickly.
"""

from vennd.client.blocking import Client
from vennd.client.calls import quote

__all__ = ["Client", "quote"]
