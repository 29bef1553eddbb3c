"""Sources that push: webhooks beside a bare aiohttp handler, and MQTT beside a bare subscriber.

vennd answers or acknowledges only what is durable. Its peers parse the JSON and keep nothing.
"""

import asyncio
import json
import multiprocessing
import random
import socket
import time
from functools import partial

from aiohttp import web
from paho.mqtt.client import CallbackAPIVersion, Client, MQTTv5, MQTTv311
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from tests.benchmarks.bench import in_new_process, report
from tests.support.daemon import Daemon, until
from tests.support.in_process import until_current
from tests.support.mosquitto import Mosquitto

SENDERS, POSTS, MESSAGES = 100, 40_000, 15_000
_TOKEN = "token-of-the-benchmark"
_WEBHOOK = '[[webhook]]\nname = "events"\ntoken_env = "TOKEN"\n'


def webhook(bench):
    """100 senders on keep-alive connections, one event a post, 100 sets"""
    rates = bench.medians(vennd=_post_to_vennd, bare=_post_to_bare_handler)
    for name, rate in rates.items():
        report(name, rate, "posts/s")
    report("rate against the bare handler", rates["vennd"] / rates["bare"], "times", least=0.5)


def mqtt(bench):
    """a backlog in Mosquitto at QoS 1, one event a message, 100 sets"""
    for protocol in ("5", "3.1.1"):
        rates = bench.medians(
            vennd=partial(_drain_with_vennd, protocol), bare=partial(_drain_bare, protocol)
        )
        report(f"MQTT {protocol}: vennd", rates["vennd"], "messages/s", least=1000)
        report(f"MQTT {protocol}: bare", rates["bare"], "messages/s")
        ratio = rates["vennd"] / rates["bare"]
        report(f"MQTT {protocol}: rate against the bare subscriber", ratio, "times")


def _events(count):
    draw, now = random.Random(1), time.time()
    return [
        json.dumps(
            {
                "set": f"camera/{draw.randrange(100)}",
                "key": f"P{draw.randrange(10**6):06}",
                "time": round(now + number / 1000, 3),
            }
        ).encode()
        for number in range(count)
    ]


def _post_to_vennd():
    with Daemon(_WEBHOOK, {"TOKEN": _TOKEN}) as daemon:
        rate = asyncio.run(_post_all(int(daemon.start().http.rpartition(":")[2])))
        assert daemon.client.status()["accepted"] == POSTS
        return rate


def _post_to_bare_handler():
    with socket.create_server(("127.0.0.1", 0), backlog=128) as listener:
        context = multiprocessing.get_context("spawn")
        server = context.Process(target=_serve_bare, args=[listener], daemon=True)
        server.start()
        try:
            return asyncio.run(_post_all(listener.getsockname()[1]))
        finally:
            server.kill()
            server.join()


def _serve_bare(listener):
    async def handle(request):
        await request.json()
        return web.json_response({"accepted": 1, "rejected": {}})

    application = web.Application()
    application.router.add_post("/ingest/events", handle)
    web.run_app(application, sock=listener, access_log=None, print=None)


async def _post_all(port):
    """The senders write bytes, since an HTTP client would be slower than the bare handler."""
    head = (
        f"POST /ingest/events HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {_TOKEN}\r\n"
        "Content-Type: application/json\r\nContent-Length: %d\r\n\r\n"
    ).encode()
    requests = iter([head % len(body) + body for body in _events(POSTS)])

    async def send(reader, writer):
        for request in requests:
            writer.write(request)
            response = await reader.readuntil(b"}}")
            assert response.startswith(b"HTTP/1.1 200"), response
        writer.close()

    connections = [await asyncio.open_connection("127.0.0.1", port) for _ in range(SENDERS)]
    reader, writer = connections[0]
    writer.write(head % 2 + b"[]")  # The clock starts once the server has answered.
    await reader.readuntil(b"}}")
    began = time.perf_counter()
    await asyncio.gather(*(send(*connection) for connection in connections))
    return POSTS / (time.perf_counter() - began)


def _broker():
    return Mosquitto("allow_anonymous true\nmax_queued_messages 0")


def _drain_with_vennd(protocol):
    with _broker() as broker, Daemon(broker.section("events", protocol=protocol)) as daemon:
        until_current(daemon.start())
        daemon.stop()
        broker.publish("events", _events(MESSAGES))
        client = daemon.start().client
        until(lambda: client.status()["accepted"] >= MESSAGES, "the backlog", 600)
        client.checkpoint()
        status = client.status()
        assert status["gaps"] == []
        return MESSAGES / (time.time() - status["started"])


def _drain_bare(protocol):
    with _broker() as broker:
        _subscribe(broker.port, protocol, 0)
        broker.publish("events", _events(MESSAGES))
        return MESSAGES / in_new_process(_subscribe, broker.port, protocol, MESSAGES)


def _subscribe(port, protocol, count):
    """The seconds to read `count` messages from a lasting session, with vennd's own window."""
    received, subscribed = [], []
    if protocol == "5":
        properties = Properties(PacketTypes.CONNECT)
        properties.SessionExpiryInterval, properties.ReceiveMaximum = 3600, 65535
        client = Client(CallbackAPIVersion.VERSION2, "bare", protocol=MQTTv5)
        options = {"clean_start": False, "properties": properties}
    else:
        client, options = Client(CallbackAPIVersion.VERSION2, "bare", False, protocol=MQTTv311), {}
    client.on_message = lambda _, __, message: received.append(json.loads(message.payload))
    client.on_subscribe = lambda *_: subscribed.append(True)
    began = time.perf_counter()
    client.connect("127.0.0.1", port, **options)
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.subscribe("events", 1)
    while len(received) < count or not subscribed:
        assert client.loop() == 0
    seconds = time.perf_counter() - began
    client.disconnect()
    return seconds
