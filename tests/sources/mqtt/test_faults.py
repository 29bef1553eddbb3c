"""Each fault must end in the undisturbed digest, or in a gap. A gap must mean a real loss."""

import itertools
import random
import resource
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.daemon import until
from tests.support.in_process import InProcess, until_current
from tests.support.streams import JULY_4, SMALL, digest_of, gaps, reaches, traffic

UNLIMITED = resource.RLIM_INFINITY
PROTOCOLS = pytest.mark.parametrize("protocol", ["5", "3.1.1"])
# With a key in a pane of its own for each few messages, any lost message changes the digest.
SETTINGS = "[sketch]\nk = 64\n"


def numbered(count, first=0):
    return [{"set": f"s{n // 50}", "key": n, "time": JULY_4} for n in range(first, first + count)]


def soak(*values):
    return pytest.param(*values, marks=pytest.mark.soak)


@pytest.mark.parametrize(("protocol", "kills"), [("5", 1), soak("5", 15), soak("3.1.1", 15)])
def test_kill_9_mid_stream_and_a_full_disk_lose_nothing(new_mosquitto, new_daemon, protocol, kills):
    broker, rng = new_mosquitto("max_queued_messages 0"), random.Random(7)
    daemon, sent = new_daemon(SETTINGS + broker.section("a", protocol=protocol)), []
    until_current(daemon)
    with ThreadPoolExecutor(1) as thread:
        for _ in range(kills):
            sent += (events := numbered(1500, len(sent)))
            fatal = daemon.client.status()["accepted"] + rng.randrange(50, 900)
            sending = thread.submit(broker.publish, "a", events, rate=3000)
            until(lambda n=fatal: daemon.client.status()["accepted"] > n)
            daemon.kill()
            daemon.start()
            sending.result()
    reaches(daemon, digest_of(sent, SETTINGS))

    # A limit on file size fails writes as a full disk does, and needs no mount.
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (4096, UNLIMITED))
    sent += (events := numbered(200, len(sent)))
    broker.publish("a", events)
    until(lambda: "checkpoints fail" in str(daemon.client.status()["sources"][0]["problem"]))
    assert daemon.metric("vennd_source_up", kind="mqtt") == 0
    daemon.kill()  # Nothing was acknowledged, so the broker must send it all again.
    reaches(daemon.start(), digest_of(sent, SETTINGS))
    until_current(daemon)
    assert gaps(daemon) == []
    assert daemon.stop() == 0


@pytest.mark.parametrize(
    ("protocol", "count", "lost"), [("3.1.1", 1500, True), soak("5", 1500, False)]
)
def test_a_full_disk_that_is_freed(mosquitto, new_daemon, protocol, count, lost):
    """By default Mosquitto holds 1,020 messages for MQTT 3.1.1, and far more for MQTT 5."""
    daemon, events = (
        new_daemon(SETTINGS + mosquitto.section("a", protocol=protocol)),
        numbered(count),
    )
    until_current(daemon)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (4096, UNLIMITED))
    mosquitto.publish("a", events)
    until(lambda: daemon.fetch("/healthz")[0] == 503)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (UNLIMITED, UNLIMITED))
    if lost:
        assert "MQTT a: the broker dropped messages" in until(lambda: gaps(daemon))[0]
        assert daemon.metric("vennd_source_gaps_total", kind="mqtt") == 1
        assert daemon.client.status()["accepted"] in (1019, 1020)  # A probe may take one place.
    else:
        reaches(daemon, digest_of(events, SETTINGS))
        assert gaps(daemon) == []


@PROTOCOLS
@pytest.mark.parametrize(("count", "lost"), [(100, False), (101, True)])
def test_an_outage_is_a_gap_exactly_if_the_queue_overflowed(
    new_mosquitto, tmp_path, protocol, count, lost
):
    broker = new_mosquitto("max_queued_messages 100")
    config, events = SETTINGS + broker.section("a", protocol=protocol), numbered(count)
    with InProcess(config, tmp_path) as daemon:
        settled(daemon)
    broker.publish("a", events)
    with InProcess(config, tmp_path) as daemon:
        until_current(daemon)
        assert (daemon.digest() != digest_of(events, SETTINGS)) == lost
        assert len(daemon.gaps()) == lost
        assert ("history is incomplete" in str(daemon.query("count(*)")["warnings"])) == lost


@pytest.mark.parametrize(("count", "lost"), [(30, False), (150, True)])
def test_without_the_probe_a_full_queue_is_suspected(new_mosquitto, tmp_path, count, lost):
    (tmp_path / "acl").write_text("topic readwrite a\n")
    broker = new_mosquitto(f"max_queued_messages 100\nacl_file {tmp_path}/acl")
    config = SETTINGS + broker.section("a", broker_queue=100)
    with InProcess(config, tmp_path / "data") as daemon:
        until_current(daemon)
    broker.publish("a", numbered(count))
    with InProcess(config, tmp_path / "data") as daemon:
        until(lambda: daemon.status()["accepted"] == min(count, 100))
        until_current(daemon)
        assert ["broker_queue (100 messages)" in gap for gap in daemon.gaps()] == [True] * lost


@pytest.mark.parametrize("protocol", [soak("5"), "3.1.1"])
def test_restarts_of_the_broker(new_mosquitto, tmp_path, protocol):
    broker, starts = new_mosquitto("persistence true"), itertools.count(0, 60)
    with InProcess(SETTINGS + broker.section("a", protocol=protocol), tmp_path) as daemon:

        def restart_and_send(end):
            end()
            until(lambda: not daemon.source()["up"])
            broker.start()
            until(lambda: daemon.source()["up"])
            broker.publish("a", numbered(60, first := next(starts)))
            reaches(daemon, digest_of(numbered(first + 60), SETTINGS))

        settled(daemon)
        restart_and_send(broker.stop)
        restart_and_send(broker.stop)
        assert daemon.gaps() == []
        restart_and_send(broker.kill)  # It returns with what it saved at the last clean stop.
        assert ["it crashed" in gap for gap in daemon.gaps()] == [True]
        broker.settings = "allow_anonymous true"
        restart_and_send(broker.stop)
        assert any("lost the session" in gap for gap in daemon.gaps())


@pytest.mark.soak
@PROTOCOLS
def test_the_broker_restarts_with_a_backlog_in_flight(new_mosquitto, tmp_path, protocol):
    broker, sent = new_mosquitto("persistence true\nmax_queued_messages 0"), []
    with InProcess(SETTINGS + broker.section("a", protocol=protocol), tmp_path) as daemon:
        settled(daemon)
        for _ in range(8):
            sent += (events := numbered(3000, len(sent)))
            broker.publish("a", events)
            broker.stop()
            broker.start()
        reaches(daemon, digest_of(sent, SETTINGS))
        assert daemon.gaps() == []


@pytest.mark.parametrize(("subscribed", "published"), [(0, 1), (1, 0)])
def test_a_disconnection_at_qos_0_is_a_gap_which_can_stop_the_daemon(
    mosquitto, tmp_path, subscribed, published
):
    section = mosquitto.section("a", qos=subscribed)
    with InProcess(section, tmp_path) as daemon:
        until_current(daemon)
        mosquitto.publish("a", numbered(1), qos=published)
        until(lambda: daemon.status()["accepted"])
        daemon.checkpoint()
        assert daemon.gaps() == []
    for _ in range(2):
        with InProcess(section + 'on_gap = "stop"', tmp_path) as daemon:
            assert "on_gap is 'stop'" in until(lambda d=daemon: d.failure).message
    with InProcess(section, tmp_path) as daemon:
        assert "QoS 0" in until(daemon.gaps)[0]


def test_reading_pauses_while_the_inbox_is_full(mosquitto, tmp_path, monkeypatch):
    monkeypatch.setattr("vennd.sources.mqtt.link._INBOX_BYTES", 10_000)
    events = traffic(5, 600)
    with InProcess(SMALL + mosquitto.section("a"), tmp_path) as daemon:
        until_current(daemon)
        for qos in (1, 0):
            assert daemon.gaps() == []
            with daemon.upkeep_held():
                mosquitto.publish("a", events, qos=qos)
                time.sleep(0.1)
                assert daemon.status()["accepted"] < 650 - 600 * qos
            until(lambda qos=qos: daemon.status()["accepted"] == 600 * (2 - qos))
        assert daemon.digest() == digest_of(events)
        assert "fell behind" in daemon.gaps()[0]


@pytest.mark.soak
@PROTOCOLS
def test_a_steady_1000_a_second_loses_none_with_the_default_limits(mosquitto, new_daemon, protocol):
    daemon, events = (
        new_daemon(SETTINGS + mosquitto.section("a", protocol=protocol)),
        numbered(20_000),
    )
    until_current(daemon)
    mosquitto.publish("a", events, rate=1000)
    until(lambda: daemon.client.status()["accepted"] == len(events) or gaps(daemon))
    assert (gaps(daemon), daemon.digest()) == ([], digest_of(events, SETTINGS))
    assert "dropped" not in mosquitto.log


@pytest.mark.soak
def test_packet_ids_that_start_again_from_1_are_no_gap(new_mosquitto, new_daemon):
    broker, events = new_mosquitto("max_queued_messages 0"), numbered(70_000)
    daemon = new_daemon(SETTINGS + broker.section("a"))
    until_current(daemon)
    broker.publish("a", events)
    until(lambda: daemon.client.status()["accepted"] == len(events) or gaps(daemon))
    assert (gaps(daemon), daemon.digest()) == ([], digest_of(events, SETTINGS))


def settled(daemon):
    """Waits until the reply to the first probe is durable."""
    bookmarks = daemon.service.stored.store
    until(lambda: any(each["numbered"] for each in bookmarks.durable_bookmarks.values()))
