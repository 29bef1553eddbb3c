"""Records that Kafka no longer has are never skipped in silence."""

import signal

import pytest

from tests.support.daemon import until
from tests.support.streams import SMALL, digest_of, gaps, reaches, read_to, reading, source, traffic


@pytest.fixture
def topic(broker):
    """It has 1000 records, in batches of 100."""
    topic = broker.create_topic()
    broker.produce(topic, traffic(1, 1000), per_batch=100)
    return topic


def test_retention_that_passes_a_position_stops_the_daemon_or_is_recorded(
    broker, new_daemon, topic
):
    daemon = new_daemon(SMALL + source(broker, topic, on_gap="stop"))
    read_to(daemon, {0: 1000})
    daemon.stop()
    later = traffic(2, 1000)
    broker.produce(topic, later, per_batch=100)
    broker.delete_records(topic, before=1250)
    for _ in range(2):
        status, log = daemon.refusal()
        assert status == 1
        assert "offsets 1000 to 1249" in log

    daemon.config.write_text(daemon.config.read_text().replace('"stop"', '"continue"'))
    reaches(daemon.start(), digest_of(traffic(1, 1000) + later[250:]))
    assert daemon.metric("vennd_kafka_gaps_total") == 1
    daemon.stop()
    daemon.start()
    assert gaps(daemon) == [f"{topic}/0: Kafka deleted offsets 1000 to 1249 before they were read"]
    assert "history is incomplete" in " ".join(daemon.client.query("count(*)")["warnings"])


def test_retention_of_records_already_read_or_never_asked_for_is_no_gap(broker, new_daemon, topic):
    broker.delete_records(topic, before=550)
    daemon = new_daemon(SMALL + source(broker, topic, on_gap="stop"))
    reaches(daemon, digest_of(traffic(1, 1000)[550:]))
    daemon.stop()
    broker.delete_records(topic, before=1000)
    broker.produce(topic, traffic(2, 100))
    reaches(daemon.start(), digest_of(traffic(1, 1000)[550:] + traffic(2, 100)))
    assert not gaps(daemon)


def test_a_new_partition_or_a_new_group_hides_no_gap(broker, new_daemon, topic):
    daemon = new_daemon(SMALL + source(broker, topic))
    read_to(daemon, {0: 1000})
    daemon.stop()
    broker.add_partitions(topic, 2)
    for partition, before in ((0, 1010), (1, 20)):
        broker.produce(topic, traffic(2, 100), partition=partition)
        broker.delete_records(topic, before, partition)
    daemon.config.write_text(SMALL + source(broker, topic))
    read_to(daemon.start(), {0: 1100, 1: 100})
    assert sorted(gaps(daemon)) == [
        f"{topic}/0: Kafka deleted offsets 1000 to 1009 before they were read",
        f"{topic}/1: Kafka deleted offsets 0 to 19 before they were read",
    ]


@pytest.mark.parametrize("count", [300, 3000], ids=["shorter", "longer"])
@pytest.mark.parametrize("away", ["stopped", "frozen"])
def test_a_topic_created_again_is_read_from_its_start(broker, new_daemon, topic, count, away):
    daemon = new_daemon(SMALL + source(broker, topic))
    read_to(daemon, {0: 1000})
    daemon.stop() if away == "stopped" else daemon.process.send_signal(signal.SIGSTOP)
    broker.delete_topic(topic)
    broker.produce(broker.create_topic(topic), traffic(2, count), per_batch=100)
    daemon.start() if away == "stopped" else daemon.process.send_signal(signal.SIGCONT)
    reaches(daemon, digest_of(traffic(1, 1000) + traffic(2, count)))
    until(lambda: any("deleted and created again" in gap for gap in gaps(daemon)))
    assert "gap in" in daemon.log


def test_a_topic_created_again_with_fewer_partitions_is_one_gap(broker, new_daemon):
    topic = broker.create_topic(partitions=3)
    broker.produce(topic, traffic(1), per_batch=100)
    daemon = new_daemon(SMALL + source(broker, topic))
    reaches(daemon, digest_of(traffic(1)))
    broker.delete_topic(topic)
    until(lambda: "does not exist" in (reading(daemon)["problem"] or ""))
    broker.produce(broker.create_topic(topic), traffic(2))
    reaches(daemon, digest_of(traffic(1) + traffic(2)))
    daemon.stop()
    read_to(daemon.start(), {0: 3000})
    until(lambda: reading(daemon)["current"])
    assert len(gaps(daemon)) == 1
