"""Avro and Protobuf from Kafka, beside a loop that only parses each record with its library."""

import asyncio
import io
import tempfile
import time
from functools import partial
from pathlib import Path

import fastavro
from aiokafka import AIOKafkaConsumer

from tests.benchmarks.bench import PARTITIONS, in_new_process, report
from tests.support import tolls
from tests.support.daemon import Daemon, until
from tests.support.registry import Registry
from tests.support.streams import source

RECORDS = 400_000
FIELDS = tolls.FIELDS | {"attrs": ["vehicle.class"]}


def avro(bench, count=RECORDS):
    """Kafka, one Avro toll payment a record, with a schema registry"""
    sent, schema = tolls.payments(1, count), fastavro.parse_schema(tolls.avro_schema())
    with Registry() as registry:
        prefix = registry.add(tolls.avro_schema())

        def record(payment):
            fastavro.schemaless_writer(stream := io.BytesIO(), schema, payment)
            return prefix + stream.getvalue()

        _race(bench, sent, record, _fastavro, schema_registry={"url": registry.url})


def protobuf(bench, count=RECORDS):
    """Kafka, one Protobuf toll payment a record, with a descriptor file"""

    def record(payment):
        return tolls.as_protobuf(payment).SerializeToString()

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "toll.desc")).write_bytes(tolls.descriptors(tolls.PROTOS))
        settings = {"descriptors": path, "message": "tolls.Plaza.Toll"}
        _race(bench, tolls.payments(1, count), record, _protobuf, protobuf=settings)


def _race(bench, sent, record, parser, **settings):
    broker, count = bench.broker, len(sent)
    broker.produce(topic := broker.create_topic(partitions=PARTITIONS), map(record, sent))
    tags = len({payment["vehicle"]["tag"] for payment in sent})

    def vennd():
        with Daemon(source(broker, topic, fields=FIELDS, **settings)) as daemon:
            client = daemon.start().client
            until(lambda: client.status()["accepted"] == count, "the backlog", 600)
            client.checkpoint()
            seconds = time.time() - client.status()["started"]
            assert abs(daemon.estimate("count(toll/*)") / tags - 1) < 0.06
            return seconds

    bare = partial(in_new_process, _bare_loop, broker.address, topic, count, parser)
    times = bench.medians(vennd=vennd, bare=bare)
    for name, seconds in times.items():
        report(name, count / seconds, "records/s")
    report("speed against the bare loop", times["bare"] / times["vennd"], "times", least=0.5)


def _fastavro():
    schema, read = fastavro.parse_schema(tolls.avro_schema()), fastavro.schemaless_reader
    return lambda value: read(io.BytesIO(value[5:]), schema)


def _protobuf():
    """The library makes a field's Python value only when asked, so this asks for those mapped."""
    parse = tolls.toll_class().FromString

    def read(value):
        toll = parse(value)
        vehicle, paid = toll.vehicle, toll.paid_at
        kind = getattr(vehicle, "class")
        return toll.plaza, vehicle.tag, kind, paid.seconds, paid.nanos, toll.amount

    return read


def _bare_loop(address, topic, left, parser):
    async def run(left, parse):
        began = time.perf_counter()
        options = {"bootstrap_servers": address, "auto_offset_reset": "earliest"}
        async with AIOKafkaConsumer(topic, **options) as consumer:
            while left:
                for records in (await consumer.getmany(timeout_ms=1000)).values():
                    for record in records:
                        parse(record.value)
                    left -= len(records)
            return time.perf_counter() - began

    return asyncio.run(run(left, parser()))
