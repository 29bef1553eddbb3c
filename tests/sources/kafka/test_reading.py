"""A standalone daemon reading a healthy broker."""

import asyncio
import json

import msgpack
import pyarrow as pa
from aiokafka import AIOKafkaProducer

from tests.support.broker import unique
from tests.support.daemon import until
from tests.support.flights import FLIGHTS, sightings
from tests.support.streams import (
    JULY_4,
    SMALL,
    digest_of,
    gaps,
    reaches,
    read_to,
    reading,
    source,
    traffic,
)


def columns(events):
    table = {name: [e.get(name) for e in events] for name in ("set", "key", "time")}
    return table | {"key": list(map(str, table["key"]))}


def arrow(events):
    table, sink = pa.table(columns(events)), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def test_every_shape_format_and_compression_gives_the_same_sketches(broker, new_daemon):
    topics = [broker.create_topic(partitions=3), broker.create_topic()]
    daemon, sent = new_daemon(SMALL + source(broker, *topics)), []
    for seed, compression in enumerate([None, "gzip", "snappy", "lz4", "zstd"]):
        values = []
        for number, pack in enumerate([lambda m: json.dumps(m).encode(), msgpack.packb]):
            singles, listed, table = (traffic(f"{seed}{number}{part}", 300) for part in "abc")
            table = [{name: event[name] for name in ("set", "key", "time")} for event in table]
            values += [*map(pack, singles), pack(listed), pack(columns(table))]
            sent += singles + listed + table
        table = [{"set": f"arrow/{seed}", "key": n, "time": JULY_4} for n in range(50)]
        sent += table
        broker.produce(topics[seed % 2], [*values, arrow(table)], compression_type=compression)
    reaches(daemon, digest_of(sent))
    assert daemon.client.status()["accepted"] == len(sent)
    until(lambda: daemon.metric("vennd_kafka_lag_records") == 0)
    assert daemon.metric("vennd_kafka_up") == 1
    assert daemon.metric("vennd_kafka_partitions") == 4
    assert daemon.metric("vennd_kafka_gaps_total") == 0


def test_the_flights_give_the_same_digest_through_kafka_as_through_the_socket(broker, new_daemon):
    settings, topic = '[time]\ntimezone = "America/New_York"\n', broker.create_topic(partitions=3)
    rows = (
        {"origin": origin, "tailnum": None if tail == "NA" else tail, "time_hour": hour}
        for origin, tail, hour in sightings()
    )
    broker.produce(topic, rows, compression_type="zstd")
    fields = {"set": "{origin}", "key": "tailnum", "time": "time_hour"}
    streamed = new_daemon(settings + source(broker, topic, fields=fields))
    loaded = new_daemon(settings)
    mapping = ["--set", "{origin}", "--key", "tailnum", "--time", "time_hour", "--missing", "NA"]
    assert loaded.run("ingest", FLIGHTS, *mapping).returncode == 0
    read_to(streamed, broker.end_offsets(topic))
    status = streamed.client.status()
    assert (status["accepted"], status["rejected"]) == (334264, {"no_key": 2512})
    assert streamed.digest() == loaded.digest()
    assert streamed.estimate("count(JFK & LGA) during 2013-07") == 636


def test_an_event_without_a_time_has_its_records(broker, new_daemon):
    topic = broker.create_topic()
    broker.produce(topic, [{"set": "A", "key": "a"}], time_ms=JULY_4 * 1000)
    broker.produce(topic, [{"set": "A", "key": "b"}], time_ms=(JULY_4 - 86400) * 1000)
    daemon = new_daemon(source(broker, topic))
    read_to(daemon, {0: 2})
    assert daemon.estimate("count(A[2020-07-04])") == daemon.estimate("count(A[2020-07-03])") == 1


def test_a_missing_topic_is_waited_for_and_new_partitions_are_adopted(broker, new_daemon):
    topic, (first, second) = unique("late"), (traffic(1), traffic(2))
    daemon = new_daemon(SMALL + source(broker, topic))
    until(lambda: "does not exist" in reading(daemon)["problem"])
    assert topic not in broker.topics()
    broker.produce(broker.create_topic(topic), first)
    reaches(daemon, digest_of(first))
    broker.add_partitions(topic, 3)
    broker.produce(topic, second, partition=2)
    reaches(daemon, digest_of(first + second))
    assert not gaps(daemon)


def test_only_committed_transactions_are_read(broker, new_daemon):
    topic, kept, plain = broker.create_topic(), traffic(1, 600), traffic(2, 100)
    daemon = new_daemon(SMALL + source(broker, topic))

    async def send(producer, events):
        await producer.begin_transaction()
        for event in events:
            await producer.send(topic, json.dumps(event).encode())
        await producer.flush()

    async def interleave():
        def producer():
            return AIOKafkaProducer(bootstrap_servers=broker.address, transactional_id=unique("t"))

        async with producer() as one, producer() as other:
            await send(one, traffic(3, 300))
            await send(other, kept[:300])
            await other.commit_transaction()
            await asyncio.to_thread(broker.produce, topic, plain)
            assert daemon.client.status()["accepted"] == 0  # behind a transaction still open
            await one.abort_transaction()
            await send(one, kept[300:])
            await send(other, traffic(4, 300))
            await one.commit_transaction()
            await other.abort_transaction()

    asyncio.run(interleave())
    end = {0: 4 * 300 + 100 + 4}
    late = new_daemon(SMALL + source(broker, topic))
    for each in (daemon, late):
        read_to(each, end)
        assert each.digest() == digest_of(kept + plain)
        assert reading(each)["lag"] == 0
    daemon.stop()
    until(lambda: reading(daemon)["current"], daemon.start())
    assert (daemon.client.status()["accepted"], gaps(daemon)) == (0, [])


def test_only_durable_positions_are_mirrored_and_none_is_read_back(broker, new_daemon):
    topic, group, events = broker.create_topic(partitions=2), unique("group"), traffic(1)
    settings = '[sketch]\nk = 64\n[store]\ncheckpoint_interval = "1h"\n'
    daemon = new_daemon(settings + source(broker, topic, group=group))
    broker.produce(topic, events[:2000], per_batch=500)
    read_to(daemon, {0: 1000, 1: 1000})
    assert not any(broker.committed(group, topic).values())
    daemon.client.checkpoint()
    until(lambda: broker.committed(group, topic) == {0: 1000, 1: 1000})
    broker.produce(topic, events[2000:], per_batch=500)
    read_to(daemon, {0: 1500, 1: 1500})
    assert daemon.stop() == 0
    assert broker.committed(group, topic) == {0: 1500, 1: 1500}
    reaches(new_daemon(settings + source(broker, topic, group=group)), digest_of(events))


def test_positions_outlast_new_addresses_and_a_new_order_of_sections(broker, new_daemon):
    one, other = broker.create_topic(), broker.create_topic()
    broker.produce(one, traffic(1))
    broker.produce(other, traffic(2, 1000))
    daemon = new_daemon(SMALL + source(broker, one, group="g") + source(broker, other, group="g"))
    reaches(daemon, digest_of(traffic(1) + traffic(2, 1000)))
    daemon.stop()
    moved = {"group": "g", "bootstrap_servers": [broker.addresses["CONTROLLER"], broker.address]}
    daemon.config.write_text(SMALL + source(broker, other, **moved) + source(broker, one, **moved))
    broker.produce(one, traffic(3, 100))
    reaches(daemon.start(), digest_of(traffic(1) + traffic(2, 1000) + traffic(3, 100)))
    until(lambda: reading(daemon)["current"])
    assert (daemon.client.status()["accepted"], gaps(daemon)) == (100, [])


def test_two_sections_may_read_one_topic_only_as_two_groups(broker, new_daemon):
    topic = broker.create_topic()
    broker.produce(topic, [{"car": "a", "driver": "b"}])
    cars = source(broker, topic, group="g", fields={"set": "cars", "key": "car"})
    drivers = {"fields": {"set": "drivers", "key": "driver"}}
    daemon = new_daemon(cars + source(broker, topic, **drivers))
    until(lambda: daemon.client.status()["accepted"] == 2)
    assert daemon.estimate("count(cars | drivers)") == 2
    daemon.stop()
    alias = [broker.address, broker.addresses["CONTROLLER"]]
    daemon.config.write_text(cars + source(broker, topic, group="g", bootstrap_servers=alias))
    status, log = daemon.refusal()
    assert status != 0
    assert "give each its own group" in log
