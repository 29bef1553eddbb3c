"""vennd's own fetch loop gives exactly the records that aiokafka's consumer does."""

import asyncio
import random
import signal
from contextlib import AsyncExitStack, closing

import pytest
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition

from tests.sources.kafka.scaleout.fleet import Fleet
from tests.support import kafka_jars
from tests.support.broker import Broker, unique
from tests.support.record_batches import messages
from vennd.config.kafka import KafkaConfig
from vennd.sources.kafka.client.cluster import Cluster
from vennd.sources.kafka.client.cursor import TopicRules
from vennd.sources.kafka.client.fetcher import Fetcher

CODECS = [None, "gzip", "snappy", "lz4", "zstd"]


async def write_untidily(broker, topic, draw, rounds):
    """Plain and transactional producers of every codec take turns, and some abort."""

    def blob():
        return draw.choice([None, b"", draw.randbytes(draw.randrange(300)), b"x" * 20_000])

    async with AsyncExitStack() as stack:
        producers = {}
        for number, codec in enumerate(CODECS):
            name = unique("t") if number % 2 == 0 else None
            options = {"compression_type": codec, "transactional_id": name, "linger_ms": 5}
            producer = AIOKafkaProducer(
                bootstrap_servers=broker.address,
                max_batch_size=2**19,
                retry_backoff_ms=10,
                **options,
            )
            producers[await stack.enter_async_context(producer)] = bool(name)
        in_transaction = []
        for _ in range(rounds):
            producer = draw.choice(list(producers))
            if producers[producer] and producer not in in_transaction:
                await producer.begin_transaction()
                in_transaction.append(producer)
            for _ in range(draw.choice([1, 5, 150])):
                value = blob()
                await producer.send(
                    topic,
                    value,
                    key=b"tombstone" if value is None else blob(),
                    partition=draw.randrange(2),
                    timestamp_ms=draw.randrange(1, 1_600_000_000_000),
                    headers=[(draw.choice("aé"), blob()) for _ in range(draw.randrange(2))],
                )
            await producer.flush()
            if in_transaction and draw.random() < 0.5:
                ending = in_transaction.pop(draw.randrange(len(in_transaction)))
                await draw.choice([ending.commit_transaction, ending.abort_transaction])()
        for producer in in_transaction:
            await producer.commit_transaction()


async def by_aiokafka(broker, topic, ends):
    found = {number: [] for number in ends}
    options = {"auto_offset_reset": "earliest", "isolation_level": "read_committed"}
    options |= {"bootstrap_servers": broker.address, "fetch_max_wait_ms": 20}
    async with AIOKafkaConsumer(topic, **options) as consumer:
        for number, end in ends.items():
            partition = TopicPartition(topic, number)
            while await consumer.position(partition) < end:
                for r in (await consumer.getmany(partition, timeout_ms=100)).get(partition, []):
                    time = -1 if r.timestamp is None else r.timestamp
                    found[number].append((r.offset, time, r.key, r.value, list(r.headers)))
    return found


async def by_vennd(broker, topic, ends, draw):
    """Reads with small chunks, and now and then starts afresh from the positions so far."""
    found, positions = {number: [] for number in ends}, {}
    while {p.number: at.offset for p, at in positions.items()} != ends:
        with (
            closing(Cluster(KafkaConfig(broker.address, (topic,)), [topic])) as cluster,
            closing(Fetcher(cluster, TopicRules(2**24, False))) as fetcher,
        ):
            await cluster.refresh()
            for partition in cluster.partitions([topic]):
                fetcher.add(partition, positions.get(partition))
            for _ in range(draw.randrange(2, 30)):
                chunk = await fetcher.read(draw.choice([1, 2**12, 2**18]))
                assert (chunk.gaps, chunk.refusals) == ([], [])
                for index, time in enumerate(chunk.times().tolist()):
                    partition, offset, key, _, headers = chunk.record(index)
                    found[partition.number].append(
                        (offset, time, key, chunk.values[index], list(headers))
                    )
                positions |= chunk.positions
        # What a stop leaves beyond the positions, a restart reads again.
        for partition, position in positions.items():
            taken = found[partition.number]
            taken[:] = [each for each in taken if each[0] < position.offset]
    return found


def compare(broker, topic, draw):
    """Returns the number of records, which both must agree on one by one."""
    ends = broker.end_offsets(topic)
    theirs = asyncio.run(by_aiokafka(broker, topic, ends))
    ours = asyncio.run(by_vennd(broker, topic, ends, draw))
    for number in ends:
        assert [each[0] for each in ours[number]] == [each[0] for each in theirs[number]]
        differing = [a[0] for a, b in zip(ours[number], theirs[number], strict=True) if a != b]
        assert differing == []
    return sum(map(len, theirs.values()))


def compare_an_untidy_topic(broker, seed, rounds, settings=None):
    draw, topic = random.Random(seed), broker.create_topic(None, 2, settings)
    asyncio.run(write_untidily(broker, topic, draw, rounds))
    broker.delete_records(topic, before=3)
    offsets = sum(broker.end_offsets(topic).values())
    # Some records were aborted, which is more than the markers and deleted records explain.
    assert 200 < compare(broker, topic, draw) < offsets - 2 * rounds - 3


def test_both_read_the_same_records(broker):
    compare_an_untidy_topic(broker, seed=1, rounds=30)


@pytest.mark.soak
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("version", [kafka_jars.OLDEST, kafka_jars.CURRENT])
def test_both_read_the_same_records_of_every_format_on_each_version(version, new_daemon):
    if reason := kafka_jars.unavailable(version):
        pytest.skip(reason)
    with Broker(version=version) as broker:
        # A log that was written before an upgrade: no producer can now store these formats.
        # aiokafka cannot read a mix of formats, so each has a partition of its own.
        old = broker.create_topic(partitions=2)
        assert broker.end_offsets(old) == {0: 0, 1: 0}  # so their files exist
        broker.stop(signal.SIGKILL)
        for magic in (0, 1):
            with broker.segment(old, partition=magic).open("wb") as log:
                for run, codec in enumerate(CODECS[: 3 + magic]):
                    values = {n: b"%d" % n * n for n in range(100 * run, 100 * run + 100)}
                    log.write(messages(magic, values, codec or "none"))
        broker.start()
        assert compare(broker, old, random.Random(2)) == 700

        compare_an_untidy_topic(broker, seed=3, rounds=100)
        compare_an_untidy_topic(broker, 4, 50, {"message.timestamp.type": "LogAppendTime"})

        fleet = Fleet(broker, new_daemon)
        fleet.worker()
        fleet.send()
        fleet.agree_with_standalone(fleet.query_daemon())
