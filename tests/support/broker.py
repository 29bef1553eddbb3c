"""A real Apache Kafka on loopback: `python -m tests.support.broker --port 9092`, or

with Broker() as broker:
    topic = broker.create_topic(partitions=6)
    broker.produce(topic, [b'{"set": "A", "key": "a"}', {"set": "A", "key": "b"}])
"""

import argparse
import asyncio
import contextlib
import datetime
import json
import logging
import random
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from itertools import cycle
from pathlib import Path

import trustme
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient, NewPartitions, NewTopic, RecordsToDelete
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.errors import KafkaError, for_code
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.support import kafka_jars

USER = "reader"
PASSWORD = "correct-horse-9f3b"
SESSION_SECONDS = 2  # of the listener EXPIRING

# The security protocol of each listener. MUTUAL also demands a client certificate.
_PLAIN = {"PLAIN": "PLAINTEXT", "CONTROLLER": "PLAINTEXT"}
_SECURE = {"TLS": "SSL", "MUTUAL": "SSL", "SASL": "SASL_PLAINTEXT", "SASLTLS": "SASL_SSL"}
_SECURE["EXPIRING"] = "SASL_PLAINTEXT"
_SCRAM = ("SCRAM-SHA-256", "SCRAM-SHA-512")
_SETTINGS = {
    "process.roles": "broker,controller",
    "node.id": 1,
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PLAIN",
    "offsets.topic.replication.factor": 1,
    "offsets.topic.num.partitions": 1,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "transaction.state.log.num.partitions": 1,
    "share.coordinator.state.topic.replication.factor": 1,
    "share.coordinator.state.topic.min.isr": 1,
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1000,
    "log.retention.ms": -1,  # or records with old timestamps would go at any moment
    "log.cleaner.dedupe.buffer.size": 2**21,
    "log.index.size.max.bytes": 2**18,
    "num.network.threads": 2,
    "num.io.threads": 2,
    # After a kill, the next start waits until the old session has run out.
    "broker.heartbeat.interval.ms": 500,
    "broker.session.timeout.ms": 6000,
}
_JVM = ["-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData"]
_PATIENCE = 120


class Broker:
    """One KRaft node, whose data lasts from `__enter__` to `__exit__`.

    `secure` adds the listeners TLS, MUTUAL, SASL, SASLTLS and EXPIRING (see `addresses`), for
    which `folder` holds ca.pem and client.pem. `settings` are laid over the broker's properties.
    `joining` makes it the second node of another's cluster.
    """

    def __init__(
        self, port=None, *, secure=False, settings=None, joining=None, version=kafka_jars.CURRENT
    ):
        self._version = version
        self._protocols = _PLAIN | (_SECURE if secure else {})
        ports = dict(zip(self._protocols, free_ports(len(self._protocols)), strict=True))
        ports["PLAIN"] = port or ports["PLAIN"]
        self.addresses = {name: f"127.0.0.1:{number}" for name, number in ports.items()}
        self.address = self.addresses["PLAIN"]
        self.process = None
        self._secure = secure
        self.settings = settings or {}
        self._cluster_id = uuid.uuid4().hex[:21] + "A"
        if joining:
            self._cluster_id = joining._cluster_id
            self.settings = {
                "node.id": 2,
                "process.roles": "broker",
                "controller.quorum.voters": f"1@{joining.addresses['CONTROLLER']}",
            } | self.settings
            del self.addresses["CONTROLLER"]

    def __enter__(self):
        self.folder = Path(tempfile.mkdtemp(prefix="vennd-broker-"))
        try:
            self._format()
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.stop(signal.SIGKILL)
        shutil.rmtree(self.folder)

    def start(self):
        """Start, on the same ports and data as before, and wait until it serves."""
        if self.process:
            return
        with (self.folder / "broker.log").open("a") as log:
            command = self._java("kafka.Kafka", self.folder / "server.properties")
            self.process = subprocess.Popen(command, stdout=log, stderr=log)
        # The pipe closes however this process ends, even by SIGKILL.
        self._watchdog = subprocess.Popen(
            ["sh", "-c", f"trap '' INT TERM; read _ || kill -9 {self.process.pid}"],
            stdin=subprocess.PIPE,
        )
        self._until(self._serving, "Kafka did not start")

    def stop(self, how=signal.SIGTERM):
        if self.process:
            self.process.send_signal(how)
            self.process.wait(_PATIENCE)
            self._watchdog.communicate(b"\n")
            self.process = None

    def restart(self):
        self.stop()
        self.start()

    def admin(self, call):
        """The result of `await call(an AIOKafkaAdminClient)`."""

        async def run():
            client = AIOKafkaAdminClient(bootstrap_servers=self.address)
            try:
                await client.start()
                return await call(client)
            finally:
                await client.close()

        return asyncio.run(run())

    def topics(self):
        """The number of partitions that have a leader, by topic."""
        described = self.admin(lambda admin: admin.describe_topics())
        return {t["topic"]: sum(p["leader"] >= 0 for p in t["partitions"]) for t in described}

    def create_topic(self, topic=None, partitions=1, settings=None, replicas=1):
        """Returns the topic's name, which is made up if none is given."""
        topic = topic or unique("topic")
        wanted = NewTopic(topic, partitions, replicas, topic_configs=settings)
        [(_, code, message)] = self.admin(lambda admin: admin.create_topics([wanted])).topic_errors
        if code:
            raise for_code(code)(message)
        self._until(lambda: self.topics().get(topic) == partitions, f"{topic} did not appear")
        return topic

    def add_partitions(self, topic, total):
        self.admin(lambda admin: admin.create_partitions({topic: NewPartitions(total)}))
        self._until(lambda: self.topics().get(topic) == total, f"{topic} did not grow")

    def topic_settings(self, topic):
        wanted = [ConfigResource(ConfigResourceType.TOPIC, topic)]
        [response] = self.admin(lambda admin: admin.describe_configs(wanted))
        return {name: value for name, value, *_ in response.resources[0][-1]}

    def configure_topic(self, topic, settings):
        """Replace all of a topic's own settings."""
        wanted = [ConfigResource(ConfigResourceType.TOPIC, topic, settings)]
        self.admin(lambda admin: admin.alter_configs(wanted))
        self._until(
            lambda: settings.items() <= self.topic_settings(topic).items(), f"{topic} is unchanged"
        )

    def segment(self, topic, partition=0):
        """The file with a partition's first records."""
        return self.folder / "data" / f"{topic}-{partition}" / f"{0:020}.log"

    def delete_topic(self, topic):
        self.admin(lambda admin: admin.delete_topics([topic]))
        self._until(lambda: topic not in self.topics(), f"{topic} did not go")

    def delete_records(self, topic, before, partition=0):
        """Move a partition's start forward, as retention does."""
        doomed = {TopicPartition(topic, partition): RecordsToDelete(before)}
        self.admin(lambda admin: admin.delete_records(doomed))

    def produce(self, topic, values, *, partition=None, per_batch=None, time_ms=None, **options):
        """Send values (bytes, None, or anything else as JSON), a batch to each partition in turn.

        A tuple is a record's key, value and headers.
        `options` go to AIOKafkaProducer, like `compression_type="zstd"`.
        """
        options = {"bootstrap_servers": self.address, "max_batch_size": 2**16} | options
        asyncio.run(_produce(topic, values, partition, per_batch, time_ms, options))

    def end_offsets(self, topic):
        """The offset after the last record, by partition."""
        partitions = [TopicPartition(topic, number) for number in range(self.topics()[topic])]

        async def run():
            async with AIOKafkaConsumer(topic, bootstrap_servers=self.address) as consumer:
                return await consumer.end_offsets(partitions)

        return {tp.partition: offset for tp, offset in asyncio.run(run()).items()}

    def committed(self, group, topic):
        """A group's offsets, by partition."""
        try:
            offsets = self.admin(lambda admin: admin.list_consumer_group_offsets(group))
        except KafkaError as error:
            if not error.retriable:
                raise
            return {}
        return {tp.partition: at.offset for tp, at in offsets.items() if tp.topic == topic}

    def records(self, topic):
        """Every ConsumerRecord in a topic."""
        ends = self.end_offsets(topic)

        async def run():
            found = []
            options = {"bootstrap_servers": self.address, "auto_offset_reset": "earliest"}
            async with AIOKafkaConsumer(topic, fetch_max_wait_ms=20, **options) as consumer:
                for tp in consumer.assignment():
                    while await consumer.position(tp) < ends[tp.partition]:
                        found += (await consumer.getmany(tp, timeout_ms=100)).get(tp, [])
            return found

        return asyncio.run(run())

    def _java(self, *arguments):
        quiet = "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"
        return ["java", *_JVM, quiet, "-cp", kafka_jars.class_path(self._version), *arguments]

    def _format(self):
        listeners = [f"{name}://{address}" for name, address in self.addresses.items()]
        settings = _SETTINGS | {
            "log.dirs": self.folder / "data",
            "controller.quorum.voters": f"1@{self.addresses.get('CONTROLLER')}",
            "listeners": ",".join(listeners),
            "advertised.listeners": ",".join(listeners),
            "listener.security.protocol.map": ",".join(map(":".join, self._protocols.items())),
        }
        settings |= (_security(self.folder) if self._secure else {}) | self.settings
        properties = self.folder / "server.properties"
        properties.write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
        arguments = ["format", "-t", self._cluster_id, "-c", properties]
        for mechanism in _SCRAM if self._secure else ():
            arguments += ["--add-scram", f"{mechanism}=[name={USER},password={PASSWORD}]"]
        command = self._java("kafka.tools.StorageTool", *arguments)
        tool = subprocess.run(command, capture_output=True, text=True)
        if tool.returncode:
            raise RuntimeError(f"Kafka could not format its data:\n{tool.stdout}{tool.stderr}")

    def _serving(self):
        logging.disable(logging.ERROR)  # aiokafka logs each refused connection
        try:
            cluster = self.admin(lambda admin: admin.describe_cluster())
            return cluster["brokers"] and all(self.topics().values())
        except (KafkaError, OSError, AssertionError):
            return False
        finally:
            logging.disable(logging.NOTSET)

    def _until(self, holds, complaint):
        deadline = time.monotonic() + _PATIENCE
        while not holds():
            if self.process.poll() is not None or time.monotonic() > deadline:
                log = (self.folder / "broker.log").read_text()
                raise RuntimeError(f"{complaint}:\n{log[-4000:]}")
            time.sleep(0.05)


def unique(prefix):
    """A name for a topic or a group that no other test has."""
    return f"{prefix}-{uuid.uuid4().hex[:8]}"


def free_ports(count):
    """Ports below the ephemeral range, so that no client takes one while its broker is stopped."""
    ports = set()
    while len(ports) < count:
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", random.SystemRandom().randrange(20000, 32000)))
            ports.add(probe.getsockname()[1])
    return list(ports)


async def _produce(topic, values, partition, per_batch, time_ms, options):
    async with AIOKafkaProducer(enable_idempotence=True, **options) as producer:
        numbers = sorted(await producer.partitions_for(topic)) if partition is None else [partition]
        turns, sent, batch = cycle(numbers), [], producer.create_batch()
        for value in values:
            key, value, headers = value if isinstance(value, tuple) else (None, value, [])
            data = value if isinstance(value, bytes | None) else json.dumps(value).encode()
            record = {"key": key, "value": data, "timestamp": time_ms, "headers": headers}
            while batch.record_count() == per_batch or not batch.append(**record):
                sent.append(await producer.send_batch(batch, topic, partition=next(turns)))
                batch = producer.create_batch()
        if batch.record_count():
            sent.append(await producer.send_batch(batch, topic, partition=next(turns)))
        await asyncio.gather(*sent)


def _security(folder):
    authority = _plain_authority()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    authority.issue_cert(USER).private_key_and_cert_chain_pem.write_to_path(folder / "client.pem")
    server = authority.issue_cert("127.0.0.1")
    modules = "org.apache.kafka.common.security"
    settings = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.key": _pkcs8(server.private_key_pem.bytes()).replace("\n", " "),
        "ssl.keystore.certificate.chain": server.cert_chain_pems[0]
        .bytes()
        .decode()
        .replace("\n", " "),
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": folder / "ca.pem",
        "listener.name.mutual.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": ",".join(["PLAIN", *_SCRAM, "OAUTHBEARER"]),
    }
    logins = {"plain": f'plain.PlainLoginModule required user_{USER}="{PASSWORD}"'}
    logins |= {mechanism.lower(): "scram.ScramLoginModule required" for mechanism in _SCRAM}
    # Kafka's default validator takes unsigned tokens, and checks their subject and times.
    logins["oauthbearer"] = (
        'oauthbearer.OAuthBearerLoginModule required unsecuredLoginStringClaim_sub="broker"'
    )
    for listener in ("sasl", "sasltls", "expiring"):
        for mechanism, login in logins.items():
            name = f"listener.name.{listener}.{mechanism}.sasl.jaas.config"
            settings[name] = f"{modules}.{login};"
    for mechanism in logins:
        name = f"listener.name.expiring.{mechanism}.connections.max.reauth.ms"
        settings[name] = SESSION_SECONDS * 1000
    # With a limit of an hour, a session ends when its token does.
    settings["listener.name.sasltls.oauthbearer.connections.max.reauth.ms"] = 3600 * 1000
    return settings


def _plain_authority():
    """An authority like that of a plain `openssl req -x509`: it states no key usage."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=Test authority"), datetime.timedelta(1)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + 30 * day)
        .add_extension(x509.BasicConstraints(ca=True, path_length=None), critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return trustme.CA.from_pem(certificate.public_bytes(pem), secret)


def _pkcs8(pem):
    """A private key in the only form that Kafka reads."""
    key = serialization.load_pem_private_key(pem, None)
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    return key.private_bytes(*form, serialization.NoEncryption()).decode()


def main():
    parser = argparse.ArgumentParser(description="Run Apache Kafka on loopback until interrupted.")
    parser.add_argument("--port", type=int, default=9092)
    port = parser.parse_args().port
    if reason := kafka_jars.unavailable():
        sys.exit(reason)
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        sys.exit(f"cannot listen on port {port}: choose another, as in `make broker PORT=19092`")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt), Broker(port) as broker:
        print(
            f"Kafka is ready on {broker.address}. Ctrl-C stops it and deletes its data.", flush=True
        )
        broker.process.wait()
        sys.exit(f"Kafka stopped:\n{(broker.folder / 'broker.log').read_text()[-4000:]}")


if __name__ == "__main__":
    main()
