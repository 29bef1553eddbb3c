"""Services that speak Kafka's protocol but differ from Apache Kafka 4, played by a relay."""

import itertools
import json
import tomllib

import pytest
from aiokafka.record.memory_records import MemoryRecords

from tests.support.broker import unique
from tests.support.daemon import until
from tests.support.record_batches import batch, messages, record
from tests.support.relay import (
    CREATE_TOPICS,
    DESCRIBE_CONFIGS,
    FETCH,
    METADATA,
    PRODUCE,
    partitions,
)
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
from vennd.config import parse
from vennd.store import Store

INVALID_REPLICATION_FACTOR, POLICY_VIOLATION, UNSUPPORTED_COMPRESSION_TYPE = 38, 44, 76


def rebuild(relay, build):
    """Has each fetch's records go through `build`, as values by offset."""

    def rebuilt(response):
        for partition in partitions(response):
            entries = iter(MemoryRecords(partition["message_set"]).next_batch, None)
            values = {each.offset: each.value for entry in entries for each in entry}
            partition["message_set"] = build(values) if values else b""

    relay.on_response[FETCH] = rebuilt


def anew(codec):
    def build(values):
        first = min(values)
        records = [record(offset - first, value) for offset, value in values.items()]
        return batch(records, codec, first=first, time_ms=JULY_4 * 1000)

    return build


@pytest.fixture
def topic(broker):
    """It has offsets 50 to 299, in batches of 100."""
    topic = broker.create_topic()
    broker.produce(topic, traffic(1, 300), per_batch=100, time_ms=JULY_4 * 1000)
    broker.delete_records(topic, before=50)
    return topic


def test_batches_built_anew_are_no_gap_but_a_changed_record_is_one(relay, new_daemon, topic):
    rebuild(relay, anew("gzip"))
    daemon = new_daemon(SMALL + source(relay, topic))
    read_to(daemon, {0: 300})
    daemon.stop()
    until(lambda: reading(daemon)["current"], daemon.start())
    assert (gaps(daemon), daemon.client.status()["accepted"]) == ([], 0)
    daemon.stop()

    other = {"set": "other", "key": "a", "time": JULY_4}
    rebuild(relay, lambda values: anew("gzip")(values | {299: json.dumps(other).encode()}))
    reaches(daemon.start(), digest_of([*traffic(1, 300)[50:], other]))
    assert gaps(daemon) == [
        f"{topic}/0: the records before offset 300 are not those that were read"
    ]


@pytest.mark.parametrize("rebuilt", [False, pytest.param(True, marks=pytest.mark.soak)])
def test_a_position_with_a_batchs_checksum_resumes_with_no_gap(
    broker, relay, new_daemon, topic, rebuilt
):
    """Release fb7c1f1 stored such positions. One that cannot be checked is read again, once."""
    *_, last = iter(MemoryRecords(broker.segment(topic).read_bytes()).next_batch, None)
    cluster = broker.admin(lambda admin: admin.describe_cluster())["cluster_id"]
    daemon = new_daemon(SMALL + source(relay, topic, group="g", on_gap="stop"), start=False)
    daemon.data_dir.mkdir()
    store = Store(daemon.data_dir, parse(tomllib.loads(SMALL)))
    store.set_bookmarks({f"kafka {cluster} {topic}/0 g": [300, "", last.crc]})
    store.checkpoint()
    store.close()
    if rebuilt:
        rebuild(relay, anew("gzip"))
    for read_again in (250 if rebuilt else 0, 0):
        until(lambda: reading(daemon)["current"], daemon.start())
        assert (gaps(daemon), daemon.client.status()["accepted"]) == ([], read_again)
        assert daemon.stop() == 0
        rebuild(relay, anew("lz4"))


def test_formats_0_and_1_are_read(relay, new_daemon, topic):
    def old_formats(values):
        forms = [(0, "none"), (0, "gzip"), (1, "none"), (1, "snappy"), (1, "lz4")]
        runs = itertools.groupby(values.items(), lambda each: forms[each[0] // 20 % 5])
        return b"".join(messages(magic, dict(run), codec) for (magic, codec), run in runs)

    rebuild(relay, old_formats)
    daemon = new_daemon(SMALL + source(relay, topic))
    read_to(daemon, {0: 300})
    assert daemon.digest() == digest_of(traffic(1, 300)[50:])
    assert not gaps(daemon)


def refuse_topics(relay, refusal):
    """`refusal` gives an error code and an explanation for a topic that is wanted, or None."""

    def create(request):
        [wanted] = request["create_topic_requests"]
        if refused := refusal(wanted):
            error = {
                "topic": wanted["topic"],
                "error_code": refused[0],
                "error_message": refused[1],
            }
            return {"throttle_time_ms": 0, "topic_errors": [error]}
        return None

    relay.on_request[CREATE_TOPICS] = create


@pytest.mark.parametrize(
    ("cap", "granted"), [(2**23, 2**23), pytest.param(2**21, 1048588, marks=pytest.mark.soak)]
)
def test_a_cap_on_the_size_of_messages_is_kept_to(broker, relay, new_daemon, cap, granted):
    topic, letters = broker.create_topic(), unique("letters")
    broker.produce(topic, [b"{bad", {"set": "A", "key": "a"}])

    def capped(wanted):
        sizes = [int(each["config_value"]) for each in wanted["configs"]]
        return (POLICY_VIOLATION, f"at most {cap}") if sizes and sizes[0] > cap else None

    refuse_topics(relay, capped)
    daemon = new_daemon(source(relay, topic, dead_letter_topic=letters))
    read_to(daemon, {0: 2})
    assert [letter.value for letter in broker.records(letters)] == [b"{bad"]
    assert broker.topic_settings(letters)["max.message.bytes"] == str(granted)
    assert f"POLICY_VIOLATION (at most {cap})" in daemon.log


def test_no_topic_is_created_with_too_few_replicas_while_brokers_are_down(
    broker, relay, new_daemon
):
    """With ZooKeeper, a controller places replicas only on brokers that are up."""
    topic, letters, asked = broker.create_topic(), unique("letters"), []

    def on_three_brokers(response):
        for partition in partitions(response):
            partition["replicas"] = [1, 2, 3]

    def one_is_up(wanted):
        asked.append(wanted["replication_factor"])
        return (INVALID_REPLICATION_FACTOR, "available brokers: 1") if asked[-1] > 1 else None

    relay.on_response[METADATA] = on_three_brokers
    refuse_topics(relay, one_is_up)
    daemon = new_daemon(source(relay, topic, dead_letter_topic=letters))
    until(lambda: asked and reading(daemon)["problem"] != "not connected yet")
    assert set(asked) == {3}
    assert "INVALID_REPLICATION_FACTOR (available brokers: 1)" in reading(daemon)["problem"]
    del relay.on_response[METADATA]  # The cluster proves to have one broker after all.
    read_to(daemon, {0: 0})
    assert asked[-3:] == [3, 2, 1]


@pytest.mark.parametrize("lack", [pytest.param("not offered", marks=pytest.mark.soak), "refused"])
def test_workers_do_without_zstd_and_describe_configs(fleet, relay, lack):
    def refuse_zstd(request):
        if all(partition["messages"][22] & 7 != 4 for partition in partitions(request)):
            return None
        error = {"error_code": UNSUPPORTED_COMPRESSION_TYPE, "offset": -1}
        for partition in partitions(request):
            partition |= error | {"timestamp": -1, "log_start_offset": -1}
        return request | {"throttle_time_ms": 0}

    def refuse_settings(response):
        response["resources"][0] |= {"error_code": 42, "config_entries": []}

    if lack == "not offered":
        relay.offer({PRODUCE: 6, DESCRIBE_CONFIGS: None})
    else:
        relay.on_request[PRODUCE] = refuse_zstd
        relay.on_response[DESCRIBE_CONFIGS] = refuse_settings
    fleet.send(300)
    worker = fleet.worker(bootstrap_servers=relay.address)
    fleet.agree(replica := fleet.query_daemon(bootstrap_servers=relay.address))
    for daemon in (worker, replica):
        assert "cannot be checked" in reading(daemon)["advice"][0]
