"""Reading from a real Mosquitto, with the daemon's parts in this process."""

import json
import logging
import socket
import subprocess
import threading
import time

import msgpack
import pytest
import trustme

from tests.support.daemon import until
from tests.support.in_process import InProcess, until_current
from tests.support.streams import JULY_4, SMALL, digest_of, reaches, traffic

PROTOCOLS = pytest.mark.parametrize("protocol", ["5", "3.1.1"])


@pytest.mark.parametrize(("protocol", "qos"), [("5", 1), ("3.1.1", 1), ("3.1.1", 0)])
def test_messages_of_every_shape_give_the_digest_of_their_events(
    mosquitto, tmp_path, protocol, qos
):
    events = traffic(1, 900)
    messages = [*events[:200], *map(msgpack.packb, events[200:300]), events[300:], b"{", b""]
    section = mosquitto.section("a/#", protocol=protocol, qos=qos)
    with InProcess(SMALL + section, tmp_path) as daemon:
        until_current(daemon)
        mosquitto.publish("a/b", messages, qos=qos)
        until(lambda: daemon.status()["rejected"] == {"bad_message": 1, "tombstone": 1})
        assert (daemon.digest(), daemon.gaps()) == (digest_of(events), [])
        assert {each["where"] for each in daemon.status()["recent_rejections"]} == {"MQTT a/b"}
        assert daemon.query("count(*)")["warnings"] == []
    assert {"5": "(p5, c0,", "3.1.1": "(p2, c0,"}[protocol] in mosquitto.log


@PROTOCOLS
def test_a_retained_message_counts_only_with_its_own_time(mosquitto, tmp_path, protocol):
    mosquitto.publish("cameras/north/plates", [{"plate": "A", "time": JULY_4}], retain=True)
    mosquitto.publish("cameras/south/plates", [{"plate": "B"}], retain=True)
    fields = b'{ set = "{@topic.1}", key = "plate" }'
    section = mosquitto.section("cameras/+/plates", protocol=protocol, fields=fields)
    with InProcess(section, tmp_path) as daemon:
        until(lambda: daemon.status()["rejected"] == {"bad_time": 1})
        assert "retained" in daemon.status()["recent_rejections"][0]["detail"]
        # One that is published while the daemon listens is fresh.
        mosquitto.publish("cameras/east/plates", [{"plate": "C"}], retain=True)
        until(lambda: daemon.status()["accepted"] == 2)
        assert daemon.query("count(north) during 2020-07-04")["estimate"] == 1
        assert daemon.query("count(east) during last 2d")["estimate"] == 1
        assert daemon.status()["sets"] == 2


def test_sessions_follow_their_sections_when_those_are_edited(mosquitto, tmp_path):
    def section(name, *topics):
        return mosquitto.section(*topics, fields=b'{ set = "%s/{@topic}" }' % name.encode())

    with InProcess(section("one", "a", "old") + section("two", "b"), tmp_path) as daemon:
        until_current(daemon)
    for topic in "ab":
        mosquitto.publish(topic, [{"key": 1}])
    with InProcess(section("two", "b") + section("one", "a", "new"), tmp_path) as daemon:
        until_current(daemon)
        for topic in ("old", "new"):
            mosquitto.publish(topic, [{"key": 1}])
        until(lambda: daemon.status()["accepted"] >= 3)
        rows = daemon.query("count(each(*))")["rows"]
        assert sorted(row["sets"][0] for row in rows) == ["one/a", "one/new", "two/b"]
        assert daemon.gaps() == []


def test_two_daemons_with_the_same_settings_each_get_everything(mosquitto, tmp_path):
    events, config = traffic(2, 100), SMALL + mosquitto.section("a")
    with InProcess(config, tmp_path / "1") as one, InProcess(config, tmp_path / "2") as two:
        until_current(one)
        until_current(two)
        mosquitto.publish("a", events)
        reaches(one, digest_of(events))
        reaches(two, digest_of(events))


@PROTOCOLS
def test_overlapping_filters_are_no_loss(mosquitto, tmp_path, protocol):
    events = traffic(3, 60)
    with InProcess(SMALL + mosquitto.section("a/+", "+/b", protocol=protocol), tmp_path) as daemon:
        until_current(daemon)
        mosquitto.publish("a/b", events)
        reaches(daemon, digest_of(events))
        assert daemon.gaps() == []


def test_tls_a_clients_certificate_and_a_password(new_mosquitto, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    authority, password = trustme.CA(), tmp_path / "password"
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    certificate = authority.issue_cert("127.0.0.1")
    certificate.private_key_and_cert_chain_pem.write_to_path(pem := tmp_path / "both.pem")
    users = tmp_path / "users"
    subprocess.run(["mosquitto_passwd", "-b", "-c", users, "reader", "right-secret"], check=True)
    broker = new_mosquitto(
        f"allow_anonymous false\npassword_file {users}\nrequire_certificate true\n"
        f"cafile {tmp_path}/ca.pem\ncertfile {pem}\nkeyfile {pem}"
    )
    url = broker.url.replace("mqtt", "mqtts")
    tls = f'{{ ca_file = "{tmp_path}/ca.pem", cert_file = "{pem}" }}'.encode()
    password.write_text("wrong-secret\n")
    config = SMALL + "".join(
        [
            broker.section("a", url=url, tls=tls, username="reader", password_file=str(password)),
            broker.section("untrusted", url=url),
            broker.section("plain"),
        ]
    )

    def log_in(client):
        client.tls_set(str(tmp_path / "ca.pem"), str(pem))
        client.username_pw_set("reader", "right-secret")

    with InProcess(config, tmp_path / "data") as daemon:
        for index, words in enumerate(["check username", "self-signed", "expects TLS"]):
            until(lambda i=index, w=words: w in daemon.source(i)["problem"], words)
        assert "events in a may be missing" in daemon.service.sources.caveats()[0]
        password.write_text("right-secret\n")  # It is read anew for each connection.
        until(lambda: daemon.source()["up"])
        events = traffic(4, 2000)
        broker.publish("a", [*events[:300], events[300:]], prepare=log_in)
        reaches(daemon, digest_of(events))
        assert "-secret" not in caplog.text + json.dumps(daemon.status())


class OldBroker:
    """Speaks only MQTT 3.1.1, grants only this QoS, and refuses the filter "secret"."""

    def __init__(self, refusal_of_5, qos=0):
        self._granted, self.logins = bytes([qos]), 0
        self._refusal, self._listener = refusal_of_5, socket.create_server(("127.0.0.1", 0))
        self.url = f"mqtt://127.0.0.1:{self._listener.getsockname()[1]}"
        self.connection = None

    def __enter__(self):
        threading.Thread(target=self._serve, daemon=True).start()
        return self

    def __exit__(self, *exception):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _serve(self):
        try:
            while True:
                with self._listener.accept()[0] as connection, connection.makefile("rb") as packets:
                    self.connection = connection
                    self._converse(connection, packets)
        except OSError:
            return

    def _converse(self, connection, packets):
        while len(head := packets.read(2)) == 2:
            kind, body = head[0] >> 4, packets.read(head[1])
            if kind == 1 and body[6] == 5:
                connection.sendall(self._refusal)
                return
            if kind == 1:
                self.logins += 1
                connection.sendall(b"\x20\x02\x01\x00")
            elif kind == 8 and b"$SYS" in body:
                return  # as brokers do that allow no such topic
            elif kind == 8:
                connection.sendall(
                    b"\x90\x03" + body[:2] + (b"\x80" if b"secret" in body else self._granted)
                )
                connection.sendall(b'\x30\x16\x00\x01a{"set":"s","key":1}')


@pytest.mark.parametrize("refusal", [b"\x20\x02\x00\x01", b""], ids=["says so", "hangs up"])
def test_a_broker_with_only_the_old_protocol_and_qos_0(tmp_path, refusal):
    with (
        OldBroker(refusal) as broker,
        InProcess(f'[[mqtt]]\nurl = "{broker.url}"\ntopics = ["a"]', tmp_path) as daemon,
    ):
        until(lambda: daemon.status()["accepted"])
        time.sleep(0.1)
        assert (daemon.source()["up"], daemon.gaps(), broker.logins) == (True, [], 1)
        broker.connection.shutdown(socket.SHUT_RDWR)
        assert "QoS 0" in until(daemon.gaps)[0]


def test_a_broker_that_hangs_up_on_a_probe_gets_no_other(tmp_path):
    with (
        OldBroker(b"", qos=1) as broker,
        InProcess(f'[[mqtt]]\nurl = "{broker.url}"\ntopics = ["a"]', tmp_path) as daemon,
    ):
        until(lambda: broker.logins == 2 and daemon.source()["up"])
        time.sleep(0.2)
        assert daemon.source()["up"] and broker.logins == 2


def test_a_refused_subscription_is_a_problem(tmp_path):
    with (
        OldBroker(b"") as broker,
        InProcess(f'[[mqtt]]\nurl = "{broker.url}"\ntopics = ["secret"]', tmp_path) as daemon,
    ):
        until(lambda: "the broker refuses secret" in daemon.source()["problem"])
        assert not daemon.source()["up"] and not daemon.source()["current"]
