"""Fetching ahead through a backlog. A relay makes the broker return one batch to each fetch."""

import asyncio
from contextlib import asynccontextmanager, closing

import pytest

from tests.support.relay import FETCH, Relay, partitions
from vennd.config.kafka import KafkaConfig
from vennd.sources.kafka.client.cluster import Cluster, Partition
from vennd.sources.kafka.client.cursor import TopicRules
from vennd.sources.kafka.client.fetcher import Fetcher

VALUES = [b"record %d" % number for number in range(50)]
UNKNOWN_SERVER_ERROR = -1


class Backlog:
    """Partition 0 has five batches of ten records, and partition 1 has one record."""

    def __init__(self, relay, topic):
        self.relay, self.topic = relay, topic
        self.offsets = []  # at which partition 0 was fetched
        self.values = []
        relay.on_request[FETCH] = self._one_batch

    def _one_batch(self, request):
        request["topics"][0]["partitions"].sort(key=lambda each: -each["partition"])
        for partition in partitions(request):
            partition["max_bytes"] = 1
        self.offsets.append(partition["fetch_offset"])

    def spoil(self, fetch, change):
        """Changes the answer to the fetch of this number, counted from 1."""
        self.relay.on_response[FETCH] = lambda answer: len(self.offsets) == fetch and change(answer)

    @asynccontextmanager
    async def fetcher(self):
        settings = KafkaConfig(self.relay.address, (self.topic,))
        with (
            closing(Cluster(settings, [self.topic])) as cluster,
            closing(Fetcher(cluster, TopicRules(2**20, False))) as fetcher,
        ):
            await cluster.refresh()
            fetcher.add(Partition(self.topic, 0), None)
            async with asyncio.timeout(60):
                yield fetcher

    async def read(self, fetcher, count):
        while len(self.values) < count:
            chunk = await fetcher.read(1)
            assert (chunk.gaps, chunk.refusals) == ([], [])
            self.values += chunk.values
            await asyncio.sleep(0.02)  # as if decoding, so that an answer may arrive meanwhile

    def read_all(self):
        async def run():
            async with self.fetcher() as fetcher:
                await self.read(fetcher, len(VALUES))

        asyncio.run(run())
        assert self.values == VALUES


@pytest.fixture(scope="module")
def topic(session_broker):
    topic = session_broker.create_topic(partitions=2)
    session_broker.produce(topic, VALUES, partition=0, per_batch=10)
    session_broker.produce(topic, [b"other"], partition=1)
    return topic


@pytest.fixture
def backlog(broker, topic):
    with Relay(broker) as relay:
        yield Backlog(relay, topic)


def test_one_fetch_and_no_more_is_sent_while_an_answer_is_unpacked(backlog):
    async def run():
        async with backlog.fetcher() as fetcher:
            await backlog.read(fetcher, 10)
            while len(backlog.offsets) < 2:
                await asyncio.sleep(0.01)
            await asyncio.sleep(0.1)
            assert backlog.offsets == [0, 10]
            await backlog.read(fetcher, 50)
            await asyncio.sleep(0.1)

    asyncio.run(run())
    assert backlog.values == VALUES
    assert backlog.offsets == [0, 10, 20, 30, 40]


@pytest.mark.parametrize(
    ("at", "offsets"),
    [(-1, [0, 10, 20, 10, 20, 30, 40]), (23, [0, 10, 10, 20, 30, 40])],
    ids=["in a record", "in its last offset"],
)
def test_a_batch_that_is_damaged_in_transit_is_fetched_again(backlog, at, offsets):
    def damage(answer):
        [partition] = partitions(answer)
        data = bytearray(partition["message_set"])
        data[at] ^= 1
        partition["message_set"] = bytes(data)

    backlog.spoil(2, damage)
    backlog.read_all()
    assert backlog.offsets == offsets


def test_the_last_record_is_checked_after_a_fetch_ahead_has_failed(backlog):
    backlog.spoil(3, lambda answer: answer.update(error_code=UNKNOWN_SERVER_ERROR))
    backlog.read_all()
    assert backlog.offsets == [0, 10, 20, 19, 20, 30, 40]


def test_a_new_partition_does_not_wait_for_the_end_of_a_backlog(backlog):
    async def run():
        async with backlog.fetcher() as fetcher:
            await backlog.read(fetcher, 10)
            fetcher.add(Partition(backlog.topic, 1), None)
            await backlog.read(fetcher, 51)

    asyncio.run(run())
    assert backlog.values == [*VALUES[:20], b"other", *VALUES[20:]]
