"""Records behind an open transaction are never passed off as absent."""

import asyncio
import json
from types import SimpleNamespace

import pytest
from aiokafka import AIOKafkaProducer

from tests.support.broker import unique
from tests.support.daemon import until
from tests.support.streams import read_to, reading, source
from vennd.config.kafka import KafkaConfig
from vennd.sources.kafka.client.cluster import Partition
from vennd.sources.kafka.client.records.chunk import Chunk, EndOffsets, Position
from vennd.sources.kafka.progress import Progress

PARTITION = Partition("t", 0)


def events(keys):
    return [{"set": "A", "key": key} for key in keys]


def test_an_open_transaction_is_reported_until_it_ends(broker, new_daemon):
    topic = broker.create_topic()
    broker.produce(topic, events(range(10)))

    def while_it_is_open():
        broker.produce(topic, events(range(10, 1010)))
        daemon = new_daemon(source(broker, topic))
        read_to(daemon, {0: 10})
        status, answer = reading(daemon), daemon.client.query("count(A)")
        assert (status["lag"], status["current"]) == (1001, False)
        assert status["held_back"] == daemon.metric("vennd_kafka_held_back_records") == 1001
        assert daemon.metric("vennd_kafka_current") == 0
        assert answer["estimate"] == 10
        assert "an open transaction holds back 1001 records" in answer["warnings"][0]
        return daemon

    async def transact():
        options = {"bootstrap_servers": broker.address, "transactional_id": unique("t")}
        async with AIOKafkaProducer(**options) as producer, producer.transaction():
            await producer.send_and_wait(topic, json.dumps({"set": "A", "key": "x"}).encode())
            return await asyncio.to_thread(while_it_is_open)

    daemon = asyncio.run(transact())
    until(lambda: reading(daemon)["current"])
    read_to(daemon, {0: 1012})
    answer = daemon.client.query("count(A)")
    assert (answer["estimate"], answer["warnings"]) == (1011, [])
    assert (reading(daemon)["lag"], reading(daemon)["held_back"]) == (0, 0)


@pytest.fixture
def fetch(monkeypatch):
    """Gives a source's progress after a fetch, at a second of a clock that the test moves."""
    clock = SimpleNamespace(monotonic=lambda: 0)
    monkeypatch.setattr("vennd.sources.kafka.progress.time", clock)
    progress = Progress(KafkaConfig(bootstrap_servers="127.0.0.1:1", topics=("t",)))
    progress.up, progress.partitions = True, [PARTITION]

    def fetched(second, stable, high):
        clock.monotonic, chunk = lambda: second, Chunk()
        chunk.positions[PARTITION], chunk.ends[PARTITION] = (
            Position(stable, ""),
            EndOffsets(stable, high),
        )
        progress.advance(chunk)
        return progress

    return fetched


def test_a_transaction_is_warned_of_once_it_has_lasted_30_seconds(fetch):
    fetch(0, 10, 10)
    for second in range(1, 100):
        progress = fetch(second, 10, 10 + second)
        assert progress.current == (second < 30)
        assert bool(progress.caveat()) == bool(progress.lasting_transaction()) == (second >= 30)
    assert "holds back t/0 from offset 10" in progress.lasting_transaction()
    assert fetch(100, 110, 110).current


@pytest.mark.parametrize(("duration", "current"), [(1, True), (20, True), (40, False)])
def test_overlapping_transactions_are_warned_of_only_if_they_are_long(fetch, duration, current):
    """One record is written each tenth of a second, and one transaction is always open."""
    states = [fetch(n / 10, max(n - 10 * duration, 0), n).current for n in range(1, 2000)]
    assert set(states[500:]) == {current}
