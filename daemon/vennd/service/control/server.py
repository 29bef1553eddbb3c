"""The control socket: listening, and the life of each connection."""

import asyncio
import inspect
import logging
import os
import socket
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import AbstractAsyncContextManager, suppress
from pathlib import Path
from typing import Any, cast

from vennd.config import Limits
from vennd.errors import VenndError
from vennd.service.control import rpc
from vennd.service.control.framing import Budget, Framer, opens_map

log = logging.getLogger(__name__)

# A call returns its result, or an awaitable of it. In the second case the connection goes on to
# its next request, which lets consecutive ingests share one checkpoint.
Call = Callable[[rpc.Request], Awaitable[Any]]
Reply = Coroutine[Any, Any, bytes | None]

_ENVELOPE = 2**16  # Bytes allowed for the request around a message of limits.message_size.
_LARGEST_AT_ONCE = 4  # The budget for arriving messages has room for this many of the largest.
_BATCH_BUFFER = 2**20  # A batch's reply is written whenever this many bytes have gathered.
_MAX_PENDING_REPLIES = 32
_PARSED_IN_PLACE = 2**20  # A larger message is parsed in a thread, off the event loop.
_WRITE_TIMEOUT = 60.0  # Seconds for which a client may leave a full buffer unread.
_LINGER = 1.0  # Seconds for which a peer is waited for when closing or probing.


class ControlSocket:
    """Serves each connection with the `Call` that `session` opens for it."""

    def __init__(
        self,
        path: Path,
        mode: int,
        limits: Limits,
        session: Callable[[], AbstractAsyncContextManager[Call]],
    ) -> None:
        self._path, self._mode, self._limits, self._session = path, mode, limits, session
        self._budget = Budget(_LARGEST_AT_ONCE * max(limits.message_size, Limits().message_size))
        self._readers: set[asyncio.Task[None]] = set()
        self._connections: set[asyncio.Task[None]] = set()

    async def start(self) -> None:
        listener = _listen(self._path, self._mode)
        self._identity = self._path.stat().st_ino
        self._server = await asyncio.start_unix_server(
            self._accept, sock=listener, limit=2**18, backlog=1024
        )

    def stop_reading(self) -> None:
        """Takes no more requests. Those that wait for a checkpoint are still answered."""
        self._server.close()
        with suppress(OSError):
            if self._path.stat().st_ino == self._identity:
                self._path.unlink()
        for task in self._readers:
            task.cancel()

    async def finish(self) -> None:
        if self._connections:
            await asyncio.wait(self._connections, timeout=_LINGER)
        for task in self._connections:
            task.cancel()
        await asyncio.gather(*self._connections, return_exceptions=True)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        _track(self._connections, self._serve(reader, writer))

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        framer = Framer(reader, self._limits.message_size + _ENVELOPE, self._budget)
        replies = _Replies(writer, framer)
        # `replies` must not own this task: once cancelled, it would keep the buffers in a cycle.
        writing = asyncio.create_task(replies.write())
        try:
            if len(self._readers) < self._limits.connections:
                reading = _track(self._readers, self._read(framer, replies))
                try:
                    await asyncio.wait([reading, writing], return_when="FIRST_COMPLETED")
                finally:
                    reading.cancel()
            else:
                message = "the daemon has limits.connections clients already: close some"
                await _refuse(reader, writer, VenndError(message, code="limit_exceeded"))
            await replies.finish(writing)
            # Closing on unread input would reset the connection, and lose the last reply.
            with suppress(OSError, TimeoutError):
                writer.write_eof()
                async with asyncio.timeout(_LINGER):
                    while await reader.read(2**20):
                        pass
        finally:
            writing.cancel()
            writer.transport.abort()

    async def _read(self, framer: Framer, replies: "_Replies") -> None:
        async with self._session() as call:
            try:
                while message := await framer.next():
                    if framer.binary or not message.isspace():
                        await _answer(call, message, framer.binary, replies)
                        del message  # An idle connection would otherwise keep it.
                        await asyncio.sleep(0)
            except VenndError as error:
                await replies.send(rpc.Request(framer.binary).error(error))
            except OSError:
                return


class _Unfinished(bytes):
    """Part of a reply that continues, and so gets no newline."""


class _Replies:
    """Writes replies in the order of their requests."""

    def __init__(self, writer: asyncio.StreamWriter, framer: Framer) -> None:
        self._writer, self._framer = writer, framer
        self._queue: asyncio.Queue[asyncio.Task[bytes | None] | bytes | None] = asyncio.Queue(
            _MAX_PENDING_REPLIES
        )
        writer.transport.set_write_buffer_limits(0)

    async def send(self, reply: Reply | bytes | None) -> None:
        """A reply that is ready may be large, so the next request waits until it is written."""
        if isinstance(reply, bytes):
            await self._queue.put(reply)
            await self._queue.join()
        elif reply:
            await self._queue.put(asyncio.create_task(reply))

    async def finish(self, writing: asyncio.Task[None]) -> None:
        written = asyncio.create_task(self._queue.join())
        await asyncio.wait([written, writing], return_when="FIRST_COMPLETED")
        written.cancel()

    async def write(self) -> None:
        with suppress(OSError, TimeoutError):
            while True:
                reply = await self._queue.get()
                data = await reply if isinstance(reply, asyncio.Task) else reply
                if data:
                    ends_line = not (self._framer.binary or isinstance(data, _Unfinished))
                    self._writer.write(data + b"\n" if ends_line else data)
                    async with asyncio.timeout(_WRITE_TIMEOUT):
                        await self._writer.drain()
                del reply, data
                self._queue.task_done()


async def _answer(call: Call, message: bytes, binary: bool, replies: _Replies) -> None:
    if len(message) <= _PARSED_IN_PLACE:
        parsed = rpc.parse(message, binary=binary)
    else:
        parsed = await asyncio.to_thread(rpc.parse, message, binary=binary)
    if isinstance(parsed, rpc.Request):
        await replies.send(await _respond(parsed, call(parsed)))
    else:
        await _answer_batch(call, parsed, replies)


async def _answer_batch(call: Call, requests: list[rpc.Request], replies: _Replies) -> None:
    """Writes the list of replies as it grows, since together they may come to gigabytes."""
    unwritten, separator = bytearray(), b"["
    for request in requests:
        outcome = await _respond(request, call(request))
        reply = await outcome if inspect.iscoroutine(outcome) else outcome
        if isinstance(reply, bytes):
            unwritten += separator + reply
            separator = b","
        if len(unwritten) > _BATCH_BUFFER:
            await replies.send(_Unfinished(unwritten))
            unwritten.clear()
        await asyncio.sleep(0)  # a call like `status` never waits, so others would get no turn
    if separator == b",":
        await replies.send(bytes(unwritten + b"]"))


async def _respond(request: rpc.Request, outcome: Awaitable[Any]) -> Reply | bytes | None:
    try:
        result = await outcome
        if not inspect.isawaitable(result):
            return request.result(result)
    except VenndError as error:
        return request.error(error)
    except Exception:
        log.exception("%s failed", request.method)
        message = "an internal error, which the daemon has logged: please report it"
        return request.error(VenndError(message, code="internal"))
    # The wait may be long, so it keeps none of the request's bytes.
    return cast(Reply, _respond(rpc.Request(request.binary, request.id, request.method), result))


async def _refuse(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, error: VenndError
) -> None:
    first = b""
    with suppress(OSError, TimeoutError):
        async with asyncio.timeout(_LINGER):
            first = await reader.read(1)
    binary = bool(first) and opens_map(first[0])
    writer.write((rpc.Request(binary).error(error) or b"") + (b"" if binary else b"\n"))


def _track(tasks: set[asyncio.Task[None]], work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
    task = asyncio.create_task(work)
    tasks.add(task)
    task.add_done_callback(tasks.discard)
    return task


def _listen(path: Path, mode: int) -> socket.socket:
    """Binds the path. It replaces a stale socket, but never any other file."""
    listener = socket.socket(socket.AF_UNIX)
    try:
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        if path.is_socket():
            with socket.socket(socket.AF_UNIX) as probe, suppress(ConnectionRefusedError):
                probe.settimeout(_LINGER)
                probe.connect(str(path))
                raise VenndError(
                    f"{path} is in use by another daemon: stop it, or choose another --socket",
                    code="in_use",
                )
            path.unlink()
        elif os.path.lexists(path):
            raise VenndError(f"{path} exists and is not a socket: choose another --socket")
        listener.bind(str(path))
        path.chmod(mode)  # before listening, so nobody connects under the umask's mode
        listener.listen()
    except OSError as error:
        listener.close()
        reason = error.strerror or error
        raise VenndError(f"cannot listen on {path} ({reason}): choose another --socket") from None
    return listener
