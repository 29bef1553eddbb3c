"""vennd: distinct counts across sets, from coordinated samples of a stream.

The names here are the whole public Python API (docs/python.md). They load on first use, so
that a client pays for neither NumPy nor asyncio.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from vennd.errors import QueryError, VenndError

if TYPE_CHECKING:
    from vennd.client import Client, quote
    from vennd.client.asynchronous import AsyncClient
    from vennd.library import Sketch, answer

__version__ = "0.1.0"
__all__ = ["AsyncClient", "Client", "QueryError", "Sketch", "VenndError", "answer", "quote"]

_HOMES = {
    "AsyncClient": "client.asynchronous",
    "Client": "client",
    "Sketch": "library",
    "answer": "library",
    "quote": "client",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'vennd' has no attribute {name!r}")
    return getattr(import_module(f"vennd.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
