"""The asyncio client."""

import asyncio
from collections.abc import Coroutine
from contextlib import suppress
from functools import cached_property
from typing import Any, Self

from vennd.client import calls
from vennd.client.calls import Calls, Result


class AsyncClient(Calls[Coroutine[Any, Any, Result]]):
    """`Client`, with each method awaited. Tasks may share one; their calls take turns."""

    _streams: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def close(self) -> None:
        async with self._lock:
            self._abort()

    async def call(self, method: str, /, **params: Any) -> Result:
        data = calls.request(method, params)
        async with self._lock:
            try:
                streams = await self._connected()
                async with asyncio.timeout(self._timeout):
                    response = await self._exchange(data, *streams)
            except BaseException as error:
                # Disconnect, or the next call would read this call's response as its own.
                self._abort()
                if isinstance(error, OSError):
                    raise self._lost(error) from None
                raise
            if calls.ends_connection(response):
                self._abort()
        return calls.result_of(response)

    @cached_property
    def _lock(self) -> asyncio.Lock:
        return asyncio.Lock()

    async def _connected(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        pause_after = self._patience()
        while not self._streams:
            async with asyncio.timeout(self._timeout):
                try:
                    self._streams = await asyncio.open_unix_connection(self._path)
                    break
                except OSError as error:
                    pause = pause_after(error)
            await asyncio.sleep(pause)
        return self._streams

    async def _exchange(
        self, data: bytes, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> dict[str, Any]:
        writer.write(data)
        # If the daemon has disconnected, go on to read: it may have sent an error first.
        with suppress(ConnectionError):
            await writer.drain()
        unpacker = calls.new_unpacker()
        while (response := next(unpacker, None)) is None:
            if not (received := await reader.read(calls.READ_SIZE)):
                raise ConnectionResetError
            unpacker.feed(received)
        return dict(response)

    def _abort(self) -> None:
        if self._streams:
            self._streams[1].transport.abort()
            self._streams = None
