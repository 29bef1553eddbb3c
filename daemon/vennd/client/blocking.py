"""The blocking client."""

import socket
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, Self

from vennd.client.calls import (
    BLOCK,
    Calls,
    Result,
    ends_connection,
    new_unpacker,
    request,
    result_of,
)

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
        data = request(method, params)
        try:
            self._send(data)
            response = self._receive()
        except BaseException:  # an answer left unread would be taken for the next one
            self.close()
            raise
        return result_of(response)

    def _send(self, data: bytes) -> None:
        connection = self._socket or self._connect()
        try:
            with suppress(BrokenPipeError, ConnectionResetError):  # it may have said why
                connection.sendall(data)
        except OSError as error:
            raise self._lost(error) from None

    def _receive(self) -> dict[str, Any]:
        try:
            while (response := next(self._unpacker, None)) is None:
                if not self._socket or not (data := self._socket.recv(BLOCK)):
                    raise ConnectionResetError
                self._unpacker.feed(data)
        except OSError as error:
            raise self._lost(error) from None
        if ends_connection(response):
            self.close()
        return dict(response)

    def _connect(self) -> socket.socket:
        connection = socket.socket(socket.AF_UNIX)
        connection.settimeout(self._timeout)
        try:
            connection.connect(self._path)
        except OSError as error:
            connection.close()
            raise self._no_daemon(error) from None
        self._socket, self._unpacker = connection, new_unpacker()
        return connection


def pipeline(client: Client, method: str, calls: Iterable[Mapping[str, Any]]) -> Iterator[Result]:
    """The result of each call, in order, with several in flight so that they share checkpoints."""
    unanswered = 0
    try:
        for params in calls:
            client._send(request(method, params))
            unanswered += 1
            if unanswered == _IN_FLIGHT:
                unanswered -= 1
                yield result_of(client._receive())
        for _ in range(unanswered):
            yield result_of(client._receive())
    except BaseException:
        client.close()
        raise
