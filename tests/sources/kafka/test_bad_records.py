"""One bad record never costs its neighbours, stops a partition, or goes unreported."""

import json

import psutil
import pytest

from tests.support.broker import unique
from tests.support.daemon import until
from tests.support.record_batches import batch, record
from tests.support.streams import SMALL, gaps, produce_batch, read_to, reading, source


def event(key, **more):
    return json.dumps({"set": "A", "key": key} | more).encode()


def notes(letter):
    return {name: value.decode() for name, value in letter.headers}


def test_bad_messages_are_counted_located_and_copied_to_the_dead_letters(broker, new_daemon):
    topic, letters = broker.create_topic(), unique("letters")
    mixed = b"[%s, %s]" % (event("a"), event("c", weight=-1))
    future = event("d", time="2126-01-01")
    broker.produce(topic, [event("a"), b"{bad", None, b"\xff", event("b"), mixed, future])
    daemon = new_daemon(SMALL + source(broker, topic, dead_letter_topic=letters))
    read_to(daemon, {0: 7})
    status = daemon.client.status()
    assert daemon.estimate("count(A)") == 2
    assert status["rejected"] == {"bad_message": 2, "tombstone": 1, "bad_weight": 1, "too_new": 1}
    assert f"{topic}/0 offset 2" in [example["where"] for example in status["recent_rejections"]]
    copies = broker.records(letters)
    assert [letter.value for letter in copies] == [b"{bad", None, b"\xff", mixed, future]
    assert [notes(letter)["vennd.offset"] for letter in copies] == list("12356")
    assert notes(copies[3])["vennd.reason"] == "bad_weight"
    assert daemon.metric("vennd_kafka_dead_letters_total") == 5

    daemon.stop()
    broker.produce(topic, [event("e")])
    read_to(daemon.start(), {0: 8})
    assert daemon.estimate("count(A)") == 3
    assert len(broker.records(letters)) == 5


def test_no_position_passes_a_dead_letter_that_kafka_has_not_taken(broker, new_daemon):
    topic, letters = broker.create_topic(), broker.create_topic()
    daemon = new_daemon(SMALL + source(broker, topic, dead_letter_topic=letters))
    read_to(daemon, {0: 0})
    broker.configure_topic(letters, {"max.message.bytes": "100"})
    broker.produce(topic, [b"{bad", event("a")])
    until(lambda: "MESSAGE_SIZE_TOO_LARGE" in (reading(daemon)["problem"] or ""))
    daemon.client.checkpoint()
    daemon.kill()
    broker.configure_topic(letters, {"max.message.bytes": "1000"})
    broker.produce(topic, [b"{" * 2000, event("b")])
    read_to(daemon.start(), {0: 4})
    small, large = broker.records(letters)
    assert small.value == b"{bad"
    assert (large.value, notes(large)["vennd.omitted"]) == (None, "true")
    assert daemon.estimate("count(A)") == 2


def test_a_batch_that_expands_hugely_is_read_in_little_memory(broker, new_daemon):
    topic, letters = broker.create_topic(), unique("letters")
    daemon = new_daemon(SMALL + source(broker, topic, dead_letter_topic=letters))
    read_to(daemon, {0: 0})
    process = psutil.Process(daemon.process.pid)
    before = peak = process.memory_info().rss
    huge = [record(0, event("a")), record(1, bytes(150 * 2**20)), record(2, event("b"))]
    many = [record(n, event(f"k{n % 30}") + b" " * 2**18) for n in range(600)]
    for records in (huge, many):
        produce_batch(broker, topic, batch(records, "zstd"))

    def done():
        nonlocal peak
        peak = max(peak, process.memory_info().rss)
        return reading(daemon)["partitions"][0]["offset"] == 603

    until(done)
    assert peak - before < 60 * 2**20
    assert daemon.estimate("count(A)") == 32
    assert daemon.client.status()["rejected"] == {"too_large": 1}
    [letter] = broker.records(letters)
    assert (notes(letter)["vennd.offset"], notes(letter)["vennd.omitted"]) == ("1", "true")


def test_a_record_with_a_header_that_is_not_text_costs_only_itself(broker, new_daemon):
    topic = broker.create_topic()
    records = [record(0, event("a")), record(1, event("b"), b"\xff"), record(2, event("c"))]
    produce_batch(broker, topic, batch(records))
    daemon = new_daemon(source(broker, topic))
    read_to(daemon, {0: 3})
    assert daemon.estimate("count(A)") == 2
    [example] = daemon.client.status()["recent_rejections"]
    assert example["where"] == f"{topic}/0 offset 1"


@pytest.mark.parametrize("damaged", ["c", "f"])
def test_a_batch_damaged_on_the_brokers_disk_is_a_gap(broker, new_daemon, damaged):
    topic = broker.create_topic()
    broker.produce(topic, map(event, "abcdef"), per_batch=2)
    with broker.segment(topic).open("r+b") as log:
        log.seek(log.read().index(event(damaged)))
        log.write(b"!")
    daemon = new_daemon(source(broker, topic))
    read_to(daemon, {0: 6})
    broker.produce(topic, [event("g")])
    read_to(daemon, {0: 7})
    offsets = "2 to 3" if damaged == "c" else "4 to 5"
    assert gaps(daemon) == [f"{topic}/0: the batch of offsets {offsets} fails its checksum"]
    answer = daemon.client.query("count(A)")
    assert answer["estimate"] == 5
    assert "history is incomplete" in " ".join(answer["warnings"])
    broker.delete_topic(topic)
