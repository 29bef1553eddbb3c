"""The field mapping on a real broker: in a daemon, in a worker, and in `check-config --sample`."""

import asyncio
import json
import time

import pytest
from aiokafka import AIOKafkaProducer
from click.testing import CliRunner

from tests.support.broker import free_ports, unique
from tests.support.daemon import run_vennd, until
from tests.support.registry import Registry
from vennd.cli.commands.serve import check_config

DAY = time.strftime("%Y-%m-%d", time.gmtime(time.time() - 86400))
FIELDS = """
[kafka.fields]
each = "results"
set = ["{@key.site}/{@headers.lane}", "{@topic}"]
key = "{state}-{plate}"
time = "{day} {clock}"
missing = ["unread"]
only = { type = "read" }
"""


def source(broker, topic, more="", group="vennd"):
    head = f'[[kafka]]\nbootstrap_servers = "{broker.address}"\ntopics = ["{topic}"]\n'
    return f'{head}group = "{group}"\n{more}'


def with_producer(broker, use, **options):
    async def run():
        async with AIOKafkaProducer(bootstrap_servers=broker.address, **options) as producer:
            await use(producer)

    asyncio.run(run())


def send_readings(broker, topic):
    """300 records: 200 with two plates each, of which 20 are unread, and 100 heartbeats."""

    async def send(producer):
        for n in range(300):
            plates = [f"P{n}", "unread" if n % 15 == 1 else "EVERY"]
            value = {"type": "heartbeat"}
            if n % 3:
                results = [{"state": "NY", "plate": plate} for plate in plates]
                value = {"type": "read", "day": DAY, "clock": "09:30", "results": results}
            key, lane = json.dumps({"site": f"s{n % 3}"}).encode(), [("lane", b"%d" % (n % 2))]
            await producer.send(topic, json.dumps(value).encode(), key, n % 2, headers=lane)

    with_producer(broker, send, compression_type="gzip", linger_ms=20)


@pytest.fixture
def readings(broker):
    topic = broker.create_topic(partitions=2)
    send_readings(broker, topic)
    return topic


def test_a_daemon_and_a_worker_read_keys_headers_and_lists(broker, new_daemon, readings):
    sketches, often = unique("sketches"), '[store]\ncheckpoint_interval = "100ms"\n'
    daemon = new_daemon(source(broker, readings, FIELDS, unique("alone")))
    worker_section = f'[worker]\nsketch_topic = "{sketches}"\n'
    worker = new_daemon(often + worker_section + source(broker, readings, FIELDS, unique("pool")))
    replica = new_daemon(source(broker, sketches, 'format = "sketches"', unique("replica")))
    for reader in (daemon, worker):
        until(lambda reader=reader: reader.client.status()["accepted"] == 380)
        until(lambda reader=reader: reader.metric("vennd_events_skipped_total") == 100)
        status = reader.client.status()
        assert (status["skipped"], status["rejected"]) == (100, {"no_key": 20})
        assert "'plate' is listed as missing" in status["recent_rejections"][-1]["detail"]
    assert "100 skipped by `only`" in daemon.run("status").stdout
    assert daemon.estimate(f'count("{readings}") during {DAY}') == 201
    assert daemon.estimate('count("s1/0")') == 51
    assert daemon.estimate('count("s1/0" & "s2/1")') == 1
    until(lambda: replica.digest() == daemon.digest())


@pytest.fixture
def sample(tmp_path):
    def run(text):
        (tmp_path / "vennd.toml").write_text(text)
        return CliRunner().invoke(check_config, [str(tmp_path / "vennd.toml"), "--sample"])

    return run


def test_a_sample_shows_the_events_and_leaves_no_trace(broker, readings, sample):
    group, letters = unique("group"), unique("dead")
    done = sample(source(broker, readings, f'dead_letter_topic = "{letters}"{FIELDS}', group))
    assert done.exit_code == 0, done.output
    lines = [" ".join(line.split()) for line in done.stdout.splitlines()]
    assert lines[0].endswith("300 messages, 380 accepted, 20 rejected (20 no_key), 100 skipped")
    assert {"key {state}-{plate}", "time {day} {clock}", f"dates {DAY} (UTC)"} <= set(lines)
    assert f"sets 5: s1/0, s1/1, s2/0, s2/1, {readings}" in lines
    assert any(line.endswith(f"NY-EVERY {DAY}T09:30:00+00:00 1") for line in lines)
    assert f"no_key: {readings}/" in done.stderr
    assert group not in dict(broker.admin(lambda admin: admin.list_consumer_groups()))
    assert letters not in broker.topics()


def test_a_sample_takes_the_latest_records_and_warns_of_slips(broker, sample):
    topic, absent = broker.create_topic(), unique("absent")
    records = [{"camera": "a", "plate": n, "seen_at": f"{DAY}T09:30:00Z"} for n in range(1500)]
    broker.produce(topic, records)
    fields = 'fields = { set = "camera", key = "plate" }\n'
    done = sample(source(broker, topic, fields) + source(broker, absent))
    assert done.exit_code == 0, done.output
    assert "the latest 1,000 messages, 1,000 accepted" in done.stdout
    assert "camera 500 " in " ".join(done.stdout.split())
    assert "none, so the time of their record" in done.stdout
    assert 'give set = "{camera}"' in done.stderr
    assert 'give time = "seen_at"' in done.stderr
    assert f"topic '{absent}' does not exist" in done.stderr
    assert "--" not in done.stderr
    assert absent not in broker.topics()

    wrong = sample(source(broker, topic))
    assert "gave no events" in wrong.exception.message
    assert "the message has no 'key', only 'camera', 'plate', 'seen_at'" in wrong.stderr

    unwanted = sample(source(broker, topic, 'fields.only.kamera = "a"'))
    assert unwanted.exit_code == 1
    assert "skipped every event; the messages have camera, plate, seen_at" in unwanted.stderr


def test_a_sample_reads_avro_through_its_registry(broker, sample):
    topic = broker.create_topic()
    schema = {"type": "record", "name": "R", "fields": [{"name": "plate", "type": "string"}]}
    with Registry() as registry:
        broker.produce(topic, [registry.add(schema) + b"\x08AB12"])
        more = f'schema_registry.url = "{registry.url}"\nfields = {{ set = "all", key = "plate" }}'
        assert "all AB12 " in " ".join(sample(source(broker, topic, more)).stdout.split())


def test_a_sample_looks_past_aborted_and_open_transactions(broker, sample):
    topic, outcomes = broker.create_topic(), []

    async def send(producer):
        for key, count in [(b"kept", 3), (b"aborted", 1200), (b"open", 1200)]:
            await producer.begin_transaction()
            for _ in range(count):
                await producer.send(topic, b'{"set": "a", "key": "%b"}' % key)
            await producer.flush()
            if key == b"open":
                outcomes.append(await asyncio.to_thread(sample, source(broker, topic)))
            await (producer.commit_transaction if key == b"kept" else producer.abort_transaction)()

    with_producer(broker, send, transactional_id=unique("writer"))
    assert "the latest 3 messages, 3 accepted" in outcomes[0].stdout


def test_a_source_that_cannot_be_reached_fails_the_check(tmp_path):
    [port] = free_ports(1)
    (tmp_path / "v.toml").write_text(
        f'[[kafka]]\nbootstrap_servers="127.0.0.1:{port}"\ntopics=["t"]'
    )
    done = run_vennd("check-config", tmp_path / "v.toml", "--sample")
    assert (done.returncode, done.stdout) == (1, "")
    assert [line[:6] for line in done.stderr.splitlines()] == ["error:"] * 2
    assert f"127.0.0.1:{port}" in done.stderr
