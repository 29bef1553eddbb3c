"""What all sources share: settings, status, metrics, warnings, and the digest."""

import itertools
import json
import re
import resource
import sys
import tomllib
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from http.client import HTTPException
from pathlib import Path

import fastavro
import pytest

from tests.support import tolls
from tests.support.daemon import until
from tests.support.in_process import InProcess, until_current
from tests.support.mosquitto import PROGRAM, Mosquitto
from tests.support.registry import Registry
from tests.support.streams import JULY_4, SMALL, digest_of, reaches, source, traffic
from vennd.config import parse
from vennd.errors import ConfigError
from vennd.service import daemon as service

ROOT = Path(__file__).parents[2]
TOKEN = "token-of-the-webhook"
KAFKA = '[[kafka]]\nbootstrap_servers = "127.0.0.1:1"\ntopics = ["t"]\n'
MQTT = '[[mqtt]]\nurl = "mqtt://127.0.0.1:1"\ntopics = ["t"]\n'
WEBHOOK = '[[webhook]]\nname = "w"\ntoken_env = "TOKEN"\n'
PROTO = 'syntax = "proto3"; message Event { string set = 1; bytes key = 2; int64 time = 3; }'
AVRO = {
    "type": "record",
    "name": "Event",
    "fields": [
        {"name": "set", "type": "string"},
        {"name": "key", "type": ["null", "string"]},
        {"name": "time", "type": "long"},
    ],
}


@pytest.fixture
def mosquitto():
    if not PROGRAM:
        pytest.skip("mosquitto is not installed")
    with Mosquitto() as running:
        yield running


def post(address, message, name="w"):
    """The status, headers and body of the response."""
    headers = {"Authorization": f"Bearer {TOKEN}"}
    url, data = f"http://{address}/ingest/{name}", json.dumps(message).encode()
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(urllib.request.Request(url, data, headers), timeout=60) as response:
            return response.status, response.headers, json.load(response)
    except urllib.error.HTTPError as error:
        return error.code, error.headers, json.load(error)


def spelt(events, spelling):
    """The events with their plates in a way's own spelling."""
    return [event | {"key": spelling(event["key"])} for event in events]


def test_every_way_in_gives_one_digest_and_reports_alike(broker, mosquitto, new_daemon, tmp_path):
    """Each way gets its own part of the events, so a difference in any changes the digest."""
    (secret := tmp_path / "secret").write_text("a secret that is long enough\n")
    settings = f'[sketch]\nkey_form = "plate"\nkey_secret_file = "{secret}"\n'
    events = [
        {"set": f"gate/{n % 3}", "key": f"ZQX{n % 500:04}", "time": JULY_4 + n} for n in range(800)
    ]
    parts, topic = [events[way::8] for way in range(8)], broker.create_topic()
    with Registry() as registry:
        config = settings + source(broker, topic, schema_registry={"url": registry.url})
        config += mosquitto.section("new/#") + mosquitto.section("old", protocol="3.1.1")
        daemon = new_daemon(config + WEBHOOK, env={"TOKEN": TOKEN})
        until_current(daemon)
        protobuf = tolls.classes({"event.proto": PROTO})["Event"]
        messages = [protobuf(**event) for event in spelt(parts[0], lambda key: key.encode())]
        broker.produce(topic, tolls.serialize(registry.url, protobuf, messages))
        broker.produce(topic, tolls.serialize(registry.url, AVRO, spelt(parts[1], str.lower)))
        broker.produce(topic, spelt(parts[2], str.title))
        mosquitto.publish("new/gate", spelt(parts[3], "-".join))
        mosquitto.publish("old", spelt(parts[4], " ".join))
        daemon.client.ingest(parts[5])
        with (file := tmp_path / "events.avro").open("wb") as stream:
            fastavro.writer(stream, AVRO, spelt(parts[6], lambda key: f" {key.lower()}"))
        assert daemon.run("ingest", str(file)).returncode == 0
        with ThreadPoolExecutor(8) as threads:
            posts = threads.map(post, [daemon.http] * 100, spelt(parts[7], str.lower))
            assert {each[0] for each in posts} == {200}
        reaches(daemon, digest_of(events, settings))
    assert daemon.estimate("count(gate/*)") == 500

    bad = {"set": "gate/0", "key": "ZQX?"}
    mosquitto.publish("new/ZQX0001", [bad])
    assert post(daemon.http, bad)[2]["rejected"] == {"bad_key": 1}
    until(lambda: daemon.client.status()["rejected"] == {"bad_key": 2})
    assert "ZQX" not in (daemon.log + str(daemon.client.status())).upper()

    sources = daemon.client.status()["sources"]
    assert [each["kind"] for each in sources] == ["kafka", "mqtt", "mqtt", "webhook"]
    for each in sources:
        labels = {"kind": each.pop("kind"), "name": each.pop("name")}
        assert each == {"up": True, "current": True, "problem": None, "gaps": 0}
        names = ("up", "current", "gaps_total")
        assert [daemon.metric(f"vennd_source_{name}", **labels) for name in names] == [1, 1, 0]
    assert daemon.client.query("count(*)")["warnings"] == []

    mosquitto.kill()
    until(lambda: [each["up"] for each in daemon.client.status()["sources"]].count(False) == 2)
    shown = daemon.run("status").stdout
    assert re.search(r"problem +MQTT: ", shown)
    states = re.findall(r"(?m)^(\w+) .*\n +state +(.*)", shown)
    assert states == [("Kafka", "up"), ("MQTT", "down"), ("MQTT", "down"), ("Webhook", "up")]
    assert "127.0.0.1" not in daemon.fetch("/api/status")[1]


def test_a_post_is_durable_once_answered_and_refused_on_a_full_disk(new_daemon):
    daemon, events = new_daemon(SMALL + WEBHOOK, env={"TOKEN": TOKEN}), traffic(2, 3000)
    unlimited = resource.RLIM_INFINITY
    # A limit on file size fails writes as a full disk does, and needs no mount.
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (4096, unlimited))
    for message in (events[:10], events[10:]):
        status, headers, body = post(daemon.http, message)
        assert (status, headers["Retry-After"]) == (503, "5")
        assert str(daemon.folder) not in str(body)
    assert daemon.metric("vennd_source_up", kind="webhook") == 0
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    until(lambda: post(daemon.http, events[10:])[0] == 200)
    assert post(daemon.http, more := traffic(3, 10))[0] == post(daemon.http, events[:10])[0] == 200
    daemon.kill()
    assert daemon.start().digest() == digest_of(events + more)


@pytest.mark.soak
@pytest.mark.parametrize("end", ["stop", "kill"])
def test_every_answered_post_outlasts_an_end_in_mid_stream(new_daemon, end):
    daemon, answered = new_daemon("[sketch]\nk = 65536\n" + WEBHOOK, env={"TOKEN": TOKEN}), []
    address, keys = daemon.http, itertools.count()

    def send():
        with suppress(OSError, HTTPException):
            while post(address, {"set": "posted", "key": (key := next(keys))})[0] == 200:
                answered.append(key)

    with ThreadPoolExecutor(20) as threads:
        senders = [threads.submit(send) for _ in range(20)]
        until(lambda: len(answered) > 100 or all(each.done() for each in senders))
        getattr(daemon, end)()
    daemon.start().client.ingest({"set": "answered", "key": answered})
    assert daemon.estimate("count(answered & posted)") == len(answered) > 100


def test_answers_warn_while_posts_are_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("TOKEN", TOKEN)
    monkeypatch.setattr("vennd.sources.webhook.CURRENT_FOR", 0)
    with InProcess(WEBHOOK, tmp_path) as daemon:
        assert post(daemon.service.http, {"set": "a", "key": 1})[0] == 200
        daemon.service.stored.scheduler.checkpoints.error = "the disk is full"
        assert daemon.query("count(a)")["warnings"] == []
        assert post(daemon.service.http, {"set": "a", "key": 2})[0] == 503
        assert "webhook w may be missing" in daemon.query("count(a)")["warnings"][0]
        daemon.checkpoint()
        assert daemon.query("count(a)")["warnings"] == []


def test_the_examples_work(mosquitto, tmp_path, monkeypatch):
    for name in ("CAMERAS_TOKEN", "WIFI_TOKEN"):
        monkeypatch.setenv(name, TOKEN)
    with InProcess((ROOT / "config/webhook.toml").read_text(), tmp_path / "webhook") as daemon:
        seen = {"data": {"access_point": "hall", "observations": [{"mac": "a"}, {"mac": "b"}]}}
        post(daemon.service.http, seen, "wifi")
        post(daemon.service.http, {"set": "gate", "key": "ABC1234"}, "cameras")
        assert daemon.query("count(wifi/hall | gate)")["estimate"] == 3

    monkeypatch.setenv("MQTT_PASSWORD", "unchecked")
    text = re.sub(r"(?m)^# (?=\w+ = |\[)", "", (ROOT / "config/mqtt.toml").read_text())
    with InProcess(re.sub(r'mqtts?://[^"]+', mosquitto.url, text), tmp_path / "mqtt") as daemon:
        until_current(daemon)
        mosquitto.publish("cameras/holland/plates", [{"plate": "ABC1234"}])
        heard = [{"gateway_ids": {"gateway_id": name}} for name in ("roof", "mast")]
        uplink = {"end_device_ids": {"dev_eui": "70B3"}, "uplink_message": {"rx_metadata": heard}}
        mosquitto.publish("v3/meters/devices/d/up", [uplink], qos=0)
        until(lambda: daemon.status()["accepted"] == 3)
        assert daemon.query("count(holland | (gateway/roof & gateway/mast))")["estimate"] == 2


@pytest.mark.parametrize("page", ["mqtt.md", "webhooks.md"])
def test_the_manuals_examples_load(page):
    (block,) = re.findall(r"```toml\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    config = parse(tomllib.loads(block))
    assert config.mqtt or config.webhook


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (KAFKA + MQTT + "[worker]", r"\[worker\] has no store.*\[\[mqtt\]\]"),
        (KAFKA + WEBHOOK + "[worker]", r"\[worker\] has no store.*\[\[webhook\]\]"),
        (MQTT.replace("//", "//user:hunter2@"), "no user, password or path"),
        (MQTT.replace("mqtt://", "ws://"), "url must be like"),
        (MQTT.replace('"t"', '"a/#/b"'), "not a topic filter"),
        (MQTT.replace('"t"', '"camera+"'), "not a topic filter"),
        (MQTT.replace('"t"', ""), "at least one topic"),
        (MQTT.replace("[[mqtt]]", "[mqtt]"), "double brackets"),
        (MQTT.replace("mqtt://", "mqtts://") + "tls = false", "mqtts:// means TLS"),
        (MQTT * 2, "remove one"),
        ((MQTT + 'client_id = "c"\n') * 2, "disconnect each other"),
        (MQTT + "qos = 2", "expected one of 0, 1"),
        (MQTT + 'password_env = "hunter2"', "needs a username"),
        (MQTT + 'username = "u"\npassword_env = "hunter2"', "must name an environment variable"),
        (MQTT + 'username = "u"\npassword = "hunter2"', "unknown setting 'password'"),
        (MQTT + 'tls = { ca_file = "absent.pem" }', "not a readable PEM certificate"),
        ('[[webhook]]\nname = "w"', "needs a token"),
        (WEBHOOK.replace('"w"', '"a/b"'), "goes in the path"),
        (WEBHOOK.replace("TOKEN", "hunter2"), r"webhook\[0\].token_env must name"),
        (WEBHOOK.replace("TOKEN", "SHORT"), "16 to 1024"),
        (WEBHOOK.replace("[[webhook]]", "[webhook]"), "double brackets"),
        (WEBHOOK * 2, "two .* named 'w'"),
        (WEBHOOK + '[console]\ntoken_env = "TOKEN"', "same token as"),
        ('http = "off"\n' + WEBHOOK, "needs HTTP"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_a_mistake_is_explained_without_a_secret(monkeypatch, text, cause):
    monkeypatch.setenv("TOKEN", "hunter2" * 3)
    monkeypatch.setenv("SHORT", "hunter2")
    with pytest.raises(ConfigError, match=cause) as refusal:
        service.check(parse(tomllib.loads(text)))
    assert "hunter2" not in refusal.value.message


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.delitem(sys.modules, "vennd.sources.mqtt.link", raising=False)
    monkeypatch.setitem(sys.modules, "paho.mqtt.client", None)
    with pytest.raises(ConfigError, match=r"paho-mqtt: .*pip install 'vennd\[mqtt\]'"):
        service.check(parse(tomllib.loads(MQTT)))
