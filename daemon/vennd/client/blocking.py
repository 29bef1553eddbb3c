"""The blocking client."""

import socket
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, Self

from vennd.client import calls
from vennd.client.calls import Calls, Result

_IN_FLIGHT = 16


class Client(Calls[Result]):
    """A connection to a daemon, for one thread. It connects on use, and again after a loss."""

    _socket: socket.socket | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        if self._socket:
            self._socket.close()
            self._socket = None

    def call(self, method: str, /, **params: Any) -> Result:
        data = calls.request(method, params)
        try:
            self._send(data)
            response = self._receive()
        except BaseException:
            # Disconnect, or the next call would read this call's response as its own.
            self.close()
            raise
        return calls.result_of(response)

    def _send(self, data: bytes) -> None:
        connection = self._socket or self._connect()
        try:
            # If the daemon has disconnected, go on to read: it may have sent an error first.
            with suppress(BrokenPipeError, ConnectionResetError):
                connection.sendall(data)
        except OSError as error:
            raise self._lost(error) from None

    def _receive(self) -> dict[str, Any]:
        try:
            while (response := next(self._unpacker, None)) is None:
                if not self._socket or not (data := self._socket.recv(calls.READ_SIZE)):
                    raise ConnectionResetError
                self._unpacker.feed(data)
        except OSError as error:
            raise self._lost(error) from None
        if calls.ends_connection(response):
            self.close()
        return dict(response)

    def _connect(self) -> socket.socket:
        pause_after = self._patience()
        while True:
            connection = socket.socket(socket.AF_UNIX)
            connection.settimeout(self._timeout)
            try:
                connection.connect(self._path)
            except OSError as error:
                connection.close()
                time.sleep(pause_after(error))
            else:
                self._socket, self._unpacker = connection, calls.new_unpacker()
                return connection


def pipeline(client: Client, method: str, batch: Iterable[Mapping[str, Any]]) -> Iterator[Result]:
    """The result of each call, in order, with several in flight so that they share checkpoints."""
    unanswered = 0
    try:
        for params in batch:
            client._send(calls.request(method, params))
            unanswered += 1
            if unanswered == _IN_FLIGHT:
                unanswered -= 1
                yield calls.result_of(client._receive())
        for _ in range(unanswered):
            yield calls.result_of(client._receive())
    except BaseException:
        client.close()
        raise
