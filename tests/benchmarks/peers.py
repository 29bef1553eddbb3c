"""The scripts that a user would write instead. Each gives its seconds and one set's count.

They keep no keys or weights, and nothing that they hold would survive a crash.
"""

import asyncio
import time
from collections import defaultdict
from datetime import datetime

import duckdb
import msgpack
import msgspec
import pyarrow as pa
import pyarrow.parquet
import redis
from aiokafka import AIOKafkaConsumer
from datasketches import update_theta_sketch

DAY_MS = 86_400_000
LG_K = 12


class Theta:
    def __init__(self):
        self.days = defaultdict(lambda: defaultdict(lambda: update_theta_sketch(LG_K)))

    def records(self, records):
        days, unpack = self.days, msgpack.unpackb
        for record in records:
            event = unpack(record.value)
            days[record.timestamp // DAY_MS][event["set"]].update(event["key"])

    def regular(self, records):
        days, decode, parse = self.days, msgspec.json.decode, datetime.fromisoformat
        for record in records:
            read = decode(record.value)
            day = parse(read["seen_at"]).timestamp() // 86400
            days[day]["cam/" + read["camera"]].update(read["plate"])

    def columns(self, records):
        for record in records:
            message, sketches = msgpack.unpackb(record.value), self.days[record.timestamp // DAY_MS]
            for name, key in zip(message["set"], message["key"]):  # noqa: B905
                sketches[name].update(key)

    def arrow(self, records):
        for record in records:
            for batch in pa.ipc.open_stream(record.value):
                self.add_batch(batch, record.timestamp // DAY_MS)

    def add_batch(self, batch, day):
        sets, sketches = batch["set"], self.days[day]
        updates = [sketches[name].update for name in sets.dictionary.to_pylist()]
        codes = sets.indices.to_numpy().tolist()
        keys = batch["key"].to_numpy(zero_copy_only=False).tolist()
        for code, key in zip(codes, keys):  # noqa: B905
            updates[code](key)

    def count(self, name):
        (sketches,) = self.days.values()
        return sketches[name].get_estimate()


def theta_script(address, topic, records, shape, name):
    sketches = Theta()
    return _consume(address, topic, records, getattr(sketches, shape)), sketches.count(name)


def theta_from_parquet(path, name):
    began, sketches = time.perf_counter(), Theta()
    for batch in pyarrow.parquet.ParquetFile(path).iter_batches():
        sketches.add_batch(batch, 0)
    return time.perf_counter() - began, sketches.count(name)


def duckdb_json(path, records):
    """The CPU seconds in which one thread reads the used fields of plate reads, typed."""
    query = """
        SELECT count(camera), max(hash(plate)), max(epoch_ms(seen_at)), sum(weight), count(class)
        FROM read_json(?, format = 'newline_delimited', columns = {camera: 'VARCHAR',
            plate: 'VARCHAR', seen_at: 'TIMESTAMPTZ', weight: 'DOUBLE', class: 'VARCHAR'})
    """
    with duckdb.connect(config={"threads": 1}) as database:
        database.execute(query, [str(path)]).fetchall()  # the first run loads its JSON reader
        began = time.process_time()
        [row] = database.execute(query, [str(path)]).fetchall()
        assert row[0] == records
        return time.process_time() - began


def redis_script(address, topic, records, port, name):
    """HyperLogLog from columns: one pipeline a poll, and one PFADD for each set in it."""
    client = redis.Redis("127.0.0.1", port)
    client.flushall()

    def add(records):
        days = defaultdict(lambda: defaultdict(list))
        for record in records:
            message, groups = msgpack.unpackb(record.value), days[record.timestamp // DAY_MS]
            for set_name, key in zip(message["set"], message["key"]):  # noqa: B905
                groups[set_name].append(key)
        pipeline = client.pipeline(transaction=False)
        for day, groups in days.items():
            for set_name, keys in groups.items():
                pipeline.pfadd(f"{set_name}:{day}", *keys)
        pipeline.execute()

    return _consume(address, topic, records, add), client.pfcount(*client.keys(f"{name}:*"))


def bare_loop(address, topic, records):
    return _consume(address, topic, records, lambda records: None)


def _consume(address, topic, left, handle):
    async def run(left):
        began = time.perf_counter()
        options = {"bootstrap_servers": address, "auto_offset_reset": "earliest"}
        async with AIOKafkaConsumer(topic, **options) as consumer:
            while left:
                for records in (await consumer.getmany(timeout_ms=1000)).values():
                    handle(records)
                    left -= len(records)
            return time.perf_counter() - began

    return asyncio.run(run(left))
