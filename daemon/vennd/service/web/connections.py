"""A bound on HTTP connections that slow or idle clients cannot use to keep others out."""

import asyncio

from aiohttp.web_protocol import RequestHandler


class Connections:
    """When there are too many, it drops the one that has kept the server waiting longest.

    A connection is busy only while the server works on its request. Between requests, and while
    it waits for more of a body, the connection is idle.
    """

    def __init__(self, most: int) -> None:
        self._most = most
        self._transports: dict[RequestHandler, asyncio.Transport] = {}
        self._idle: dict[RequestHandler, None] = {}  # The first has been idle longest.

    def add(self, handler: RequestHandler, transport: asyncio.Transport) -> None:
        self._transports[handler] = transport
        self.mark_idle(handler)
        if len(self._transports) > self._most:
            oldest = next(iter(self._idle))
            self._transports[oldest].abort()
            self.remove(oldest)

    def remove(self, handler: RequestHandler) -> None:
        self._transports.pop(handler, None)
        self._idle.pop(handler, None)

    def mark_busy(self, handler: RequestHandler) -> None:
        self._idle.pop(handler, None)

    def mark_idle(self, handler: RequestHandler) -> None:
        if handler in self._transports:
            self._idle.pop(handler, None)
            self._idle[handler] = None
