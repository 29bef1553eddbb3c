"""`check-config --sample` of an MQTT source."""

import tomllib
from concurrent.futures import ThreadPoolExecutor

from tests.support.daemon import until
from tests.support.in_process import InProcess, until_current
from tests.support.streams import JULY_4, SMALL, digest_of, reaches, traffic
from vennd.config import parse
from vennd.service.sample import samples


def sample(text):
    (only,) = samples(parse(tomllib.loads(text)))
    return only


def test_sampling_leaves_the_daemons_session_and_its_share_alone(
    new_mosquitto, tmp_path, monkeypatch
):
    mosquitto = new_mosquitto("log_type subscribe")
    monkeypatch.setattr("vennd.sources.mqtt.latest.MOST_MESSAGES", 42)
    config = SMALL + mosquitto.section("$share/all/a/#", client_id="daemon")
    events = traffic(1, 60)
    mosquitto.publish("a/undated", [{"set": "s", "key": 1}], retain=True)
    mosquitto.publish("a/dated", [dated := {"set": "s", "key": 2, "time": JULY_4}], retain=True)
    with InProcess(config, tmp_path) as daemon:
        until_current(daemon)
    mosquitto.publish("a/queued", events[:20])
    with ThreadPoolExecutor(1) as thread:
        sampling = thread.submit(sample, config)
        until(lambda: " 0 a/#" in mosquitto.log, "the sample's subscription")
        mosquitto.publish("a/live", events[20:])
        found = sampling.result()
    assert (found.messages, found.summary.accepted, found.rejected) == (42, 41, {"bad_time": 1})
    assert found.examples["bad_time"][0].startswith("a/undated: ")
    with InProcess(config, tmp_path) as daemon:
        mosquitto.publish("a/dated", [dated])  # Not every version shares retained messages.
        reaches(daemon, digest_of([*events, dated]))
        assert daemon.gaps() == []


def test_a_silent_or_absent_broker_is_explained(mosquitto, monkeypatch):
    monkeypatch.setattr("vennd.sources.mqtt.latest.PATIENCE", 0.05)
    assert "nothing was published" in str(sample(mosquitto.section("a")).warnings)
    mosquitto.kill()
    assert sample(mosquitto.section("a")).error == "cannot connect: Connection refused"
