"""What a query daemon does with a sketch topic that is incomplete, foreign or stale."""

import asyncio
import re
import time
from pathlib import Path

import msgpack
from aiokafka import AIOKafkaProducer

from tests.support.broker import unique
from tests.support.daemon import until
from tests.support.streams import SMALL, digest_of, gaps, reaches, read_to, reading

OLD_TOPIC = Path(__file__).parents[3] / "store/formats/1-topic/topic.msgpack"


def warnings(daemon):
    return " ".join(daemon.client.query("count(*)")["warnings"])


def test_a_deleted_start_is_incomplete_history_which_a_snapshot_fills(fleet, tmp_path):
    fleet.broker.create_topic(fleet.sketches)
    fleet.worker()
    fleet.send()
    old, snapshot = fleet.query_daemon(), tmp_path / "snapshot"
    fleet.agree(old)
    fleet.drained()
    [end] = fleet.broker.end_offsets(fleet.sketches).values()
    until(lambda: reading(old)["partitions"][0]["offset"] >= end)
    assert old.run("export", snapshot).returncode == 0
    fleet.broker.delete_records(fleet.sketches, before=end)
    fleet.send()
    fleet.agree(old)

    status, log = fleet.query_daemon(start=False, on_gap="stop").refusal()
    assert status == 1
    assert "start is deleted" in log
    new = fleet.query_daemon()
    until(lambda: reading(new)["current"])
    assert new.digest() != old.digest()
    assert "history is incomplete" in warnings(new)
    assert new.metric("vennd_kafka_gaps_total") == 1

    assert new.run("import", snapshot).returncode == 0
    assert new.client.call("drop", gaps=True)["gaps"] == 1
    new.stop()
    fleet.send()
    fleet.agree(old, new.start())


def test_a_worker_with_other_settings_is_rejected_loudly_and_never_merged(fleet):
    replica = fleet.query_daemon()
    replica.client.ingest({"set": "A", "key": "a"})
    digest = replica.digest()
    fleet.worker(SMALL.replace("k = 64", "seed = 7") + '[time]\npane = "1h"\n')
    fleet.send()
    fleet.drained()
    read_to(replica, fleet.broker.end_offsets(fleet.sketches))
    assert replica.digest() == digest
    assert replica.metric("vennd_events_rejected_total", reason="mismatch") >= 16
    cause = "made with seed = 7, pane = '1h', but this daemon has seed = 9001, pane = '1d'"
    assert cause in replica.log
    assert cause in warnings(replica)
    status, log = fleet.query_daemon(start=False, on_gap="stop").refusal()
    assert status == 1
    assert cause in log


def test_stray_records_cost_only_themselves_and_a_newer_format_is_a_gap(fleet):
    fleet.broker.create_topic(fleet.sketches)
    fleet.broker.produce(fleet.sketches, [{"set": "A", "key": "a"}, None, b"\xff"])
    fleet.worker()
    fleet.send()
    replica = fleet.query_daemon()
    reaches(replica, digest_of(fleet.sent))
    assert (replica.client.status()["rejected"], gaps(replica)) == ({"bad_message": 3}, [])
    fleet.broker.produce(fleet.sketches, [msgpack.packb({"vennd": 3})])
    [gap] = until(lambda: gaps(replica))
    assert "upgrade query daemons before workers" in gap


def test_a_delta_refused_by_a_limit_is_a_gap(fleet):
    """It also held the keys that had no part in passing the limit."""
    attrs = [{}, {"a": 1}, {"b": 1}]
    events = [{"set": "A", "key": n, "attrs": each} for n, each in enumerate(attrs)]
    fleet.broker.produce(fleet.topic, [events])
    fleet.worker()
    replica = fleet.query_daemon("[limits]\nattribute_names = 1\n")
    [gap] = until(lambda: gaps(replica))
    assert "limits.attribute_names" in gap


def test_freshness_is_the_age_of_the_workers_last_word(fleet):
    fleet.broker.create_topic(fleet.sketches)
    alive = msgpack.packb({"vennd": 1, "kind": "alive"})
    fleet.broker.produce(fleet.sketches, [alive], time_ms=int(time.time() - 7200) * 1000)
    replica = fleet.query_daemon()
    read_to(replica, {0: 1})
    assert 7200 <= replica.metric("vennd_sketch_freshness_seconds") < 7500
    replica.client.ingest({"set": "A", "key": "a"})
    assert re.search(r"workers last published 12\d minutes ago", warnings(replica))
    fleet.worker()  # with no events to publish
    until(lambda: replica.metric("vennd_sketch_freshness_seconds") < 60)
    until(lambda: not warnings(replica))


def test_a_topic_of_version_1_is_read_whole_and_its_panes_stay_in_format_1(fleet):
    """The records are those of a worker of the release that wrote version 1. Never remake them.

    The digests are that release's too: of its query daemon, before and after the `later` events.
    """
    frozen = msgpack.unpackb(OLD_TOPIC.read_bytes())
    assert {msgpack.unpackb(value)["vennd"] for value in frozen["records"]} == {1}
    fleet.broker.create_topic(fleet.sketches)
    fleet.broker.produce(fleet.sketches, frozen["records"])
    replica = fleet.query_daemon()
    reaches(replica, frozen["digest"])
    fleet.worker()
    fleet.broker.produce(fleet.topic, frozen["later"])
    reaches(replica, frozen["later_digest"])
    assert (gaps(replica), replica.client.status()["rejected"]) == ([], {})


def test_answers_warn_while_an_open_transaction_holds_back_a_worker(fleet):
    def while_it_is_open():
        fleet.send(100)
        fleet.worker()
        replica = fleet.query_daemon()
        replica.client.ingest({"set": "A", "key": "a"})
        until(lambda: "an open transaction holds back" in warnings(replica))
        return replica

    async def transact():
        options = {"bootstrap_servers": fleet.broker.address, "transactional_id": unique("t")}
        async with AIOKafkaProducer(**options) as producer, producer.transaction():
            await producer.send_and_wait(fleet.topic, b'{"set": "A", "key": "x"}', partition=0)
            return await asyncio.to_thread(while_it_is_open)

    replica = asyncio.run(transact())
    until(lambda: replica.estimate("count(A)") == 2 and "may be missing" not in warnings(replica))
