"""A `Receiver` gives the bytes that were received, however they were cut, and then their end."""

import asyncio
import random
import socket
from itertools import pairwise

import pytest

from vennd.sources.kafka.client.receiver import Receiver


def cut(data, draw):
    edges = sorted([0, len(data), *draw.choices(range(len(data)), k=200)])
    return [data[start:stop] for start, stop in pairwise(edges)]


def test_reads_need_not_end_where_the_data_that_arrives_does():
    draw = random.Random(1)
    data = draw.randbytes(1000)
    wanted = cut(data, draw)

    async def run():
        receiver = Receiver(asyncio.Protocol())

        async def read():
            return [await receiver.readexactly(len(part)) for part in wanted]

        reading = asyncio.create_task(read())
        for part in cut(data, draw):
            receiver.data_received(part)
            await asyncio.sleep(0)
        return await reading

    assert asyncio.run(run()) == wanted


@pytest.mark.parametrize(
    ("end", "error"),
    [
        (Receiver.eof_received, asyncio.IncompleteReadError),
        (lambda receiver: receiver.connection_lost(None), asyncio.IncompleteReadError),
        (lambda receiver: receiver.connection_lost(ConnectionResetError()), ConnectionResetError),
    ],
)
def test_the_end_of_the_connection_fails_a_read_that_waits(end, error):
    async def run():
        receiver = Receiver(asyncio.Protocol())
        receiver.data_received(b"abc")
        asyncio.get_running_loop().call_soon(end, receiver)
        with pytest.raises(error):
            await receiver.readexactly(4)
        assert not receiver.at_eof()
        assert await receiver.readexactly(3) == b"abc"
        assert receiver.at_eof()

    asyncio.run(run())


def test_responses_of_any_size_arrive_through_a_socket():
    """Each is sent only when the one before has been read, so a mark left too high would hang."""
    draw = random.Random(2)
    responses = [draw.randbytes(size) for size in (9 * 2**20 + 1, 4, 2**16, 1, 300_000)]

    async def run(server, client):
        loop, receiver = asyncio.get_running_loop(), Receiver(asyncio.Protocol(), client)
        transport, _ = await loop.create_connection(lambda: receiver, sock=client)
        async with asyncio.timeout(60):
            for response in responses:
                reading = asyncio.create_task(receiver.readexactly(len(response)))
                for part in filter(None, cut(response, draw)):
                    await asyncio.sleep(0)
                    await loop.sock_sendall(server, part)
                assert await reading == response
            await loop.sock_sendall(server, b"part")
            loop.call_soon(server.close)
            with pytest.raises(asyncio.IncompleteReadError):
                await receiver.readexactly(2**20)
        transport.close()

    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        socket.create_connection(listener.getsockname()) as client,
        listener.accept()[0] as server,
    ):
        server.setblocking(False)
        asyncio.run(run(server, client))


def test_a_negative_size_is_refused():
    with pytest.raises(ValueError, match="-1 bytes"):
        asyncio.run(Receiver(asyncio.Protocol()).readexactly(-1))
