"""Events to send through Kafka, settings to read them with, and the digest that they must give."""

import asyncio
import itertools
import json
import random
import tempfile
import threading
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

from aiokafka.conn import create_conn
from aiokafka.protocol.produce import ProduceRequest

from tests.support.broker import unique
from tests.support.daemon import until
from vennd.config import parse
from vennd.events import Decoder
from vennd.store import Store

# A small k makes most panes estimates, so that thresholds are tested too.
SMALL = '[sketch]\nk = 64\n[store]\ncheckpoint_interval = "100ms"\n'
JULY_4 = 1593864000  # noon in 2020


def source(broker, *topics, **settings):
    """A `[[kafka]]` section, with a group of its own unless one is given."""
    settings = {"bootstrap_servers": broker.address, "group": unique("group")} | settings
    lines = (f"{name} = {_toml(value)}\n" for name, value in settings.items())
    return f"[[kafka]]\ntopics = {_toml(topics)}\n{''.join(lines)}"


def _toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{name} = {_toml(v)}" for name, v in value.items()) + " }"
    return json.dumps(value, default=str)


def traffic(seed, count=3000, first_day=JULY_4):
    """Events in 15 panes, whose sightings of a key differ in weight, attributes and time.

    Each seed also has a pane of its own in which nothing is left out, so no part of a stream
    can be lost without changing the digest.
    """
    draw = random.Random(seed)
    events = [
        {
            "set": f"road/{draw.randrange(5)}",
            "key": f"car{draw.randrange(2000)}",
            "weight": draw.choice([1, 1, 2.5, 40]),
            "time": first_day + draw.randrange(3) * 86400 + draw.randrange(5000) / 1000,
            "attrs": {"class": draw.choice(["taxi", "bus", None]), "axles": draw.randrange(2, 5)},
        }
        for _ in range(count)
    ]
    for at in range(0, count, -(-count // 60)):
        events[at] = {"set": f"witness/{seed}", "key": at, "time": first_day}
    return events


class Stream:
    """A new topic, and the events that have been sent to it."""

    def __init__(self, broker, partitions=1, first_day=JULY_4):
        self.broker, self.topic, self.sent = broker, broker.create_topic(None, partitions), []
        self._first_day, self._seeds = first_day, itertools.count()

    def send(self, count=3000):
        events = traffic(next(self._seeds), count, self._first_day)
        self.broker.produce(self.topic, events, per_batch=max(count // 30, 10))
        self.sent += events

    @contextmanager
    def flowing(self):
        """Sends all through the block."""
        ended = threading.Event()

        def flow():
            while not ended.wait(0.05):
                self.send(120)

        with ThreadPoolExecutor(1) as thread:
            sending = thread.submit(flow)
            try:
                yield
            finally:
                ended.set()
            sending.result()


def sketch_settings(sampling):
    """The `[sketch]` section that gives this sampling."""
    names = ("k", "ranks", "seed", "threshold", "sightings", "registers")
    return {name: getattr(sampling, name) for name in names}


def as_event(name, period, sighting):
    """A sighting of tests.support.reference as an event, in a daily pane of UTC."""
    key, weight, attrs, *time = sighting
    when = (
        period * 1000 + time[0] - 1
        if any(time)
        else str(datetime.fromtimestamp(period, UTC).date())
    )
    return {"set": name, "key": key, "weight": weight, "attrs": attrs, "time": when}


def digest_of(events, settings=SMALL):
    """The digest of a store that is given these events directly."""
    config = parse(tomllib.loads(settings))
    messages = [json.dumps(events[at : at + 5000]).encode() for at in range(0, len(events), 5000)]
    decoded = Decoder(config).decode(messages, time.time())
    assert decoded.accepted == len(events)
    with tempfile.TemporaryDirectory() as folder:
        store = Store(Path(folder), config)
        store.add(decoded.batch)
        with store.view(time.time()) as view:
            digest = view.digest()
        store.close()
    return digest


def reaches(daemon, digest):
    until(lambda: daemon.digest() == digest, "the undisturbed run's digest")


def reading(daemon, index=0):
    """The status of one of a daemon's sources."""
    return daemon.client.status()["kafka"][index]


def read_to(daemon, ends):
    """Waits until a daemon's first source is at these offsets, by partition."""

    def offsets():
        return {each["partition"]: each["offset"] for each in reading(daemon)["partitions"]}

    until(lambda: offsets() == ends, f"offsets {ends}")


def gaps(daemon):
    return [f"{gap['source']}: {gap['detail']}" for gap in daemon.client.status()["gaps"]]


def produce_batch(broker, topic, batch):
    """Sends a record batch as it is, for what a producer would not build."""

    async def send():
        host, port = broker.address.split(":")
        connection = await create_conn(host, int(port), request_timeout_ms=120_000)
        response = await connection.send(ProduceRequest(None, -1, 120_000, [(topic, [(0, batch)])]))
        await connection.close()
        return response.topics[0][1][0][1]

    assert asyncio.run(send()) == 0
