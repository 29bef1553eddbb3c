"""Clients of the control socket. Nothing here imports NumPy."""

from vennd.client.blocking import Client
from vennd.client.calls import quote

__all__ = ["Client", "quote"]
