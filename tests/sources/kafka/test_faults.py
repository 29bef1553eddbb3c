"""A standalone daemon through faults of its own, of its disk and of the broker."""

import json
import os
import random
import resource
import signal
import threading
import time
from contextlib import suppress

import psutil
import pytest

from tests.support.broker import Broker, unique
from tests.support.daemon import until
from tests.support.record_batches import batch, record
from tests.support.streams import (
    SMALL,
    Stream,
    digest_of,
    gaps,
    produce_batch,
    reaches,
    read_to,
    reading,
    source,
    traffic,
)
from vennd import VenndError

SOAK = [pytest.mark.soak, pytest.mark.timeout(1800)]


@pytest.mark.parametrize("kills", [4, pytest.param(100, marks=SOAK)])
def test_kill_9_loses_nothing(broker, new_daemon, kills):
    """Kafka deletes all that the daemon has called durable, so no replay can hide a loss."""
    settings = (
        '[sketch]\nk = 64\n[time]\npane = "1s"\nretention = "7d"\n'
        '[store]\ncheckpoint_interval = "100ms"\nmemory_budget = "1MiB"\n'
    )
    began, draw, group = int(time.time()), random.Random(4), unique("group")
    stream = Stream(broker, partitions=3, first_day=began - 3 * 86400)
    daemon = new_daemon(settings + source(broker, stream.topic, group=group, on_gap="stop"))
    acknowledged, unanswered = [], []
    for turn in range(kills):
        if turn % 2:  # otherwise it dies as it connects, or as it catches up
            read_to(daemon, broker.end_offsets(stream.topic))
        expiring = [time.time() - 7 * 86400 + n / 100 for n in range(300)]
        daemon.client.ingest({"set": "old", "key": expiring, "time": expiring})
        killer = threading.Timer(draw.uniform(0, 0.8), daemon.kill)
        with stream.flowing():
            killer.start()
            with suppress(VenndError):
                for key in range(60):
                    unanswered.append({"set": f"socket/{turn}", "key": key, "time": began})
                    daemon.client.ingest(unanswered[-1])
                    acknowledged.append(unanswered.pop())
            killer.join()
        for partition, offset in broker.committed(group, stream.topic).items():
            broker.delete_records(stream.topic, offset, partition)
        stream.send(1200)
        daemon.start()
    daemon.client.ingest(unanswered)
    read_to(daemon, broker.end_offsets(stream.topic))
    reaches(daemon, digest_of(stream.sent + acknowledged + unanswered, settings))
    until(lambda: "panes expired" in daemon.log)


@pytest.mark.parametrize("away", [0, pytest.param(65, marks=SOAK)])
def test_the_broker_goes_away_and_comes_back(broker, new_daemon, away):
    stream = Stream(broker, partitions=3)
    running, stopped = (new_daemon(SMALL + source(broker, stream.topic)) for _ in range(2))
    stream.send()
    for daemon in (running, stopped):
        reaches(daemon, digest_of(stream.sent))
    answer = running.estimate("count(road/*)")
    broker.stop(signal.SIGKILL)
    assert stopped.stop() == 0
    until(lambda: "refused" in (reading(running)["problem"] or ""))
    stopped.start()
    time.sleep(away)
    for daemon in (running, stopped):
        assert daemon.estimate("count(road/*)") == answer
        assert (daemon.metric("vennd_kafka_up"), daemon.fetch("/healthz")[0]) == (0, 200)
    for daemon in (running, stopped) if away else (stopped,):
        assert "it is not being read" in daemon.client.query("count(*)")["warnings"][0]
    assert running.log.count("refused") <= 2 + away // 60

    broker.start()
    stream.send()
    for daemon in (running, stopped):
        reaches(daemon, digest_of(stream.sent))
        assert (daemon.metric("vennd_kafka_up"), gaps(daemon)) == (1, [])
        until(lambda: not daemon.client.query("count(witness/*)")["warnings"])  # noqa: B023


@pytest.mark.soak
def test_a_broker_that_stops_answering_is_noticed(broker, new_daemon):
    stream = Stream(broker, partitions=3)
    daemon = new_daemon(SMALL + source(broker, stream.topic))
    stream.send()
    reaches(daemon, digest_of(stream.sent))
    broker.process.send_signal(signal.SIGSTOP)
    try:
        until(lambda: "no answer in time" in (reading(daemon)["problem"] or ""))
        assert daemon.metric("vennd_kafka_up") == 0
    finally:
        broker.process.send_signal(signal.SIGCONT)
    stream.send()
    reaches(daemon, digest_of(stream.sent))


def test_a_log_that_lost_its_tail_is_a_gap_even_if_it_has_regrown(broker, new_daemon):
    """`disguised` regrows with the very same last batch, so only its leader epoch differs."""
    shorter, regrown, disguised = streams = [Stream(broker) for _ in range(3)]
    heartbeat = {"set": "heartbeat", "key": "a", "time": 1593864000}
    last_batch = batch([record(0, json.dumps(heartbeat).encode())])
    daemons = [new_daemon(SMALL + source(broker, stream.topic)) for stream in streams]
    for stream, daemon in zip(streams, daemons, strict=True):
        stream.send(999)
        produce_batch(broker, stream.topic, last_batch)
        stream.sent.append(heartbeat)
        read_to(daemon, {0: 1000})
        daemon.stop()
    broker.delete_records(regrown.topic, before=100)
    broker.stop(signal.SIGKILL)
    for stream in streams:
        segment = broker.segment(stream.topic)
        os.truncate(segment, segment.stat().st_size // 2)
    broker.start()
    shorter.send(100)
    regrown.send(2000)
    disguised.send(999 - broker.end_offsets(disguised.topic)[0])
    produce_batch(broker, disguised.topic, last_batch)
    causes = ["now ends at", "are not those", "are not those"]
    for stream, daemon, why in zip(streams, daemons, causes, strict=True):
        reaches(daemon.start(), digest_of(stream.sent))
        [gap] = gaps(daemon)
        assert why in gap


def test_two_clusters_are_read_and_a_replaced_one_is_a_gap(broker, new_daemon):
    topic = broker.create_topic()
    broker.produce(topic, traffic(1))
    with Broker() as other:
        other.produce(other.create_topic(topic), traffic(2))
        sections = source(broker, topic, group="g") + source(other, topic, group="g")
        daemon = new_daemon(SMALL + sections)
        reaches(daemon, digest_of(traffic(1) + traffic(2)))
    with Broker(int(other.address.split(":")[1])) as other:
        other.produce(other.create_topic(topic), traffic(3, 4000))
        reaches(daemon, digest_of(traffic(1) + traffic(2) + traffic(3, 4000)))
    [gap] = gaps(daemon)
    assert "was replaced" in gap


def test_a_full_disk_leaves_the_backlog_in_kafka_and_commits_none_of_it(broker, new_daemon):
    settings = '[store]\nmemory_budget = "1MiB"\ncheckpoint_interval = "100ms"\n'
    stream, group = Stream(broker), unique("group")
    daemon = new_daemon(settings + source(broker, stream.topic, group=group))
    stream.send(100)
    until(lambda: broker.committed(group, stream.topic) == {0: 100})
    # A limit on file size fails writes as a full disk does, and needs no mount.
    size = (daemon.data_dir / "store.sqlite-wal").stat().st_size
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
    stream.send(40_000)
    failures = daemon.client.status()["checkpoints"]["failures"]
    until(lambda: daemon.client.status()["checkpoints"]["failures"] > failures + 10)
    assert daemon.client.status()["accepted"] < 30_000
    assert broker.committed(group, stream.topic) == {0: 100}
    assert daemon.estimate("count(witness/0)") == 50
    assert daemon.fetch("/healthz")[0] == 503

    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    until(lambda: broker.committed(group, stream.topic) == {0: 40_100})
    daemon.kill()
    assert daemon.start().digest() == digest_of(stream.sent, settings)


@pytest.mark.parametrize("role", ["", "[worker]\n"], ids=["standalone", "worker"])
def test_a_backlog_waits_in_kafka_and_not_in_memory(broker, new_daemon, role):
    topic = broker.create_topic(partitions=3)
    daemon = new_daemon(SMALL + role + source(broker, topic))
    read_to(daemon, {0: 0, 1: 0, 2: 0})
    process = psutil.Process(daemon.process.pid)
    before = peak = process.memory_info().rss
    daemon.process.send_signal(signal.SIGSTOP)
    message = json.dumps([{"set": "A", "key": n, "note": "x" * 500} for n in range(1000)]).encode()
    broker.produce(topic, [message] * 300)  # 160 MB
    daemon.process.send_signal(signal.SIGCONT)

    def done():
        nonlocal peak
        peak = max(peak, process.memory_info().rss)
        return daemon.client.status()["accepted"] == 300_000

    until(done)
    assert peak - before < 70 * 2**20
    broker.delete_topic(topic)
