"""TLS and SASL against the real broker."""

import asyncio
import json
import ssl
import time

import pytest

from tests.support.broker import PASSWORD, SESSION_SECONDS, USER
from tests.support.daemon import until
from tests.support.streams import SMALL, reading, source
from vennd.config.kafka import KafkaConfig, TlsConfig
from vennd.sources.kafka.client.cluster import Cluster

DEBUG = '[log]\nlevel = "debug"\n'


def sasl(mechanism, **where):
    return {"mechanism": mechanism, "username": USER} | where


def shows(daemon, secret):
    shown = [daemon.log, json.dumps(daemon.client.status()), daemon.fetch("/metrics")[1]]
    return any(secret in text for text in shown)


@pytest.fixture
def password_file(tmp_path):
    path = tmp_path / "password"
    path.write_text(PASSWORD + "\r\n")
    return path


def test_every_listener_is_read_and_no_secret_is_shown(broker, new_daemon, password_file):
    trust = {"ca_file": broker.folder / "ca.pem"}
    ways = [
        ("TLS", {"tls": trust}),
        ("MUTUAL", {"tls": trust | {"cert_file": broker.folder / "client.pem"}}),
        ("SASL", {"sasl": sasl("PLAIN", password_env="SECRET")}),
        ("SASL", {"sasl": sasl("SCRAM-SHA-256", password_file=password_file)}),
        ("SASLTLS", {"tls": trust, "sasl": sasl("PLAIN", password_file=password_file)}),
        ("SASLTLS", {"tls": trust, "sasl": sasl("SCRAM-SHA-512", password_env="SECRET")}),
    ]
    topic = broker.create_topic()
    broker.produce(topic, [{"set": "A", "key": "a"}])
    sections = [source(broker, topic, bootstrap_servers=broker.addresses[n], **w) for n, w in ways]
    daemon = new_daemon(DEBUG + "".join(sections), env={"SECRET": PASSWORD})
    until(lambda: daemon.client.status()["accepted"] == len(ways))
    assert not shows(daemon, PASSWORD)


def test_a_worker_joins_and_publishes_over_sasl_and_tls(broker, new_daemon, password_file):
    topic, sketches = broker.create_topic(), broker.create_topic()
    broker.produce(topic, [{"set": "A", "key": "a"}])
    secure = {
        "bootstrap_servers": broker.addresses["SASLTLS"],
        "tls": {"ca_file": broker.folder / "ca.pem"},
        "sasl": sasl("SCRAM-SHA-512", password_file=password_file),
    }
    role = f'[worker]\nsketch_topic = "{sketches}"\n'
    worker = new_daemon(SMALL + DEBUG + role + source(broker, topic, **secure))
    until(lambda: reading(worker)["deltas"] == 1)
    assert not shows(worker, PASSWORD)


def test_each_refusal_is_explained_and_a_new_password_is_taken_up(
    broker, new_daemon, password_file
):
    password_file.write_text("a-wrong-one")
    trust, topic = {"ca_file": broker.folder / "ca.pem"}, broker.create_topic()
    ways = [
        ("SASL", {"sasl": sasl("SCRAM-SHA-256", password_file=password_file)}, "Authentication"),
        ("SASL", {"sasl": sasl("PLAIN", password_file=password_file)}, "Authentication"),
        ("TLS", {"tls": True}, "certificate verify failed"),
        ("TLS", {}, "tls"),
        ("MUTUAL", {"tls": trust}, "tls"),
        ("SASL", {}, "sasl"),
        ("CONTROLLER", {}, "name a broker's"),
    ]
    sections = [
        source(broker, topic, bootstrap_servers=broker.addresses[name], **way)
        for name, way, _ in ways
    ]
    daemon = new_daemon(DEBUG + "".join(sections))
    for index, (*_, cause) in enumerate(ways):
        until(lambda: cause in reading(daemon, index)["problem"], cause)  # noqa: B023
    assert daemon.metric("vennd_kafka_up") == 0
    assert not shows(daemon, "a-wrong-one")
    password_file.write_text(PASSWORD)
    until(lambda: daemon.metric("vennd_kafka_up") == 2)


def test_sessions_that_expire_disturb_neither_reading_nor_the_group(fleet, password_file):
    secure = {
        "bootstrap_servers": fleet.broker.addresses["EXPIRING"],
        "sasl": sasl("SCRAM-SHA-256", password_file=password_file),
    }
    worker = fleet.worker(**secure)
    replica = fleet.query_daemon(**secure)
    fleet.shared_by(worker)
    until(lambda: reading(replica)["current"])
    rebalances, logged = reading(worker)["rebalances"], len(worker.log)
    with fleet.flowing():
        time.sleep(2 * SESSION_SECONDS)
    fleet.agree(replica)
    assert reading(worker)["rebalances"] == rebalances
    assert "warning" not in worker.log[logged:].lower()
    assert "closed" not in worker.log + replica.log


def test_an_authority_with_no_key_usage_is_trusted_under_the_defaults_of_python_3_13(
    broker, monkeypatch
):
    def strict_context(default=ssl.create_default_context, **options):
        context = default(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict_context)
    authority, address = str(broker.folder / "ca.pem"), broker.addresses["TLS"]

    async def brokers():
        context = strict_context(cafile=authority)
        with pytest.raises(ssl.SSLCertVerificationError, match="key usage"):
            await asyncio.open_connection(*address.split(":"), ssl=context)
        cluster = Cluster(KafkaConfig(address, ("t",), tls=TlsConfig(ca_file=authority)), [])
        try:
            return (await cluster.refresh()).brokers
        finally:
            cluster.close()

    assert [f"{host}:{port}" for host, port in asyncio.run(brokers())] == [address]
