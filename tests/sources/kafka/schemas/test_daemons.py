"""Avro and Protobuf through the real broker, and in the soak, the real Apicurio Registry."""

import io
import json
import re
import signal
import urllib.request
from pathlib import Path

import pytest
from google.protobuf.proto import serialize_length_prefixed

from tests.sources.kafka.schemas.reading import EXACT
from tests.support import apicurio, tolls
from tests.support.daemon import until
from tests.support.registry import Registry
from tests.support.streams import digest_of, gaps, reaches, reading, source
from tests.support.tolls import as_event, as_protobuf, avro_schema, payments, serialize

ROOT = Path(__file__).parents[4]
SETTINGS = EXACT + '[store]\ncheckpoint_interval = "100ms"\n'


def example(name, changes):
    text = (ROOT / "config" / name).read_text()
    return re.sub("|".join(changes), lambda found: str(changes[found[0]]), text)


def test_an_outage_of_the_registry_pauses_a_daemon_and_a_worker(fleet, new_daemon):
    broker, topic, first, second = fleet.broker, fleet.topic, payments(1, 60), payments(2, 60)
    with Registry() as registry:
        settings = {"schema_registry": {"url": registry.url}, "fields": tolls.FIELDS}
        broker.produce(topic, serialize(registry.url, avro_schema(), first), per_batch=10)
        later = serialize(
            registry.url, tolls.toll_class(), map(as_protobuf, second), in_header=True
        )
        worker, replica = fleet.worker(SETTINGS, **settings), fleet.query_daemon(SETTINGS)
        standalone = new_daemon(SETTINGS + source(broker, topic, **settings))
        for daemon in (standalone, replica):
            reaches(daemon, digest_of(list(map(as_event, first)), EXACT))
        registry.fault = 503, b"down"
        broker.produce(topic, later, per_batch=10)
        for daemon in (standalone, worker):
            until(lambda: "waiting for the schema registry" in (reading(daemon)["problem"] or ""))  # noqa: B023
            assert daemon.metric("vennd_kafka_up") == 0
        rebalances, asked = reading(worker)["rebalances"], len(registry.requests)
        until(lambda: len(registry.requests) >= asked + 3)
        assert (reading(worker)["rebalances"], reading(standalone)["up"]) == (rebalances, False)
        assert "waiting for the schema registry" in standalone.log
        registry.fault = None
        for daemon in (standalone, replica):
            reaches(daemon, digest_of(list(map(as_event, first + second)), EXACT))
        assert [daemon.client.status()["rejected"] for daemon in (standalone, worker)] == [{}, {}]

        broker.produce(topic, [b"\0\0\0\1\0a record whose schema the registry does not have"])
        for daemon in (standalone, replica):
            assert "the registry lacks their schema" in until(lambda: gaps(daemon))[0]  # noqa: B023
            assert "history is incomplete" in str(daemon.client.query("count(*)")["warnings"])


@pytest.mark.soak
def test_the_example_for_avro_reads_and_keeps_dead_letters(broker, new_daemon):
    topic, dead, sent = broker.create_topic(), broker.create_topic(), payments(1, 30)
    with Registry() as registry:
        records = serialize(registry.url, avro_schema(), sent)
        broker.produce(topic, [*records[:10], records[0][1][:-1], *records[10:]])
        changes = {"localhost:9092": broker.address, "http://localhost:8081": registry.url}
        changes |= {'"tolls"': f'"{topic}"', "vennd.rejected": dead}
        daemon = new_daemon(EXACT + example("avro.toml", changes))
        events = [as_event(p) | {"attrs": {"vehicle.class": p["vehicle"]["class"]}} for p in sent]
        reaches(daemon, digest_of(events, EXACT))
    [letter] = broker.records(dead)
    assert (letter.value, dict(letter.headers)["vennd.offset"]) == (records[0][1][:-1], b"10")


def test_the_example_for_protobuf_reads_flows(broker, new_daemon, tmp_path):
    text = """
        syntax = "proto3";
        package flow;
        enum Protocol { ICMP = 0; TCP = 6; }
        message Flow {
          bytes src_addr = 1; uint32 dst_port = 2;
          uint64 time_received_ns = 3; Protocol protocol = 4;
        }
    """
    (tmp_path / "flow.desc").write_bytes(tolls.descriptors({"flow.proto": text}))
    flow, topic, now = (
        tolls.classes({"flow.proto": text})["flow.Flow"],
        broker.create_topic(),
        1593864000,
    )
    addresses = {"10.0.0.32": b"\n\0\0 ", "2001:db8::1": b"\x20\x01\x0d\xb8" + bytes(11) + b"\1"}
    records, events = [], []
    for (address, packed), port, protocol in zip(
        addresses.items(), [0, 443], ["ICMP", "TCP"], strict=True
    ):
        message = flow(
            src_addr=packed, dst_port=port, time_received_ns=now * 10**9, protocol=protocol
        )
        serialize_length_prefixed(message, stream := io.BytesIO())
        records.append(stream.getvalue())
        events.append(
            {"set": f"port/{port}", "key": address, "time": now, "attrs": {"protocol": protocol}}
        )
    broker.produce(topic, records)
    changes = {"localhost:9092": broker.address, '"flows"': f'"{topic}"', "/etc/vennd": tmp_path}
    daemon = new_daemon(example("protobuf.toml", changes))
    reaches(daemon, digest_of(events, '[sketch]\nkey_form = "ip"'))


@pytest.mark.soak
@pytest.mark.timeout(1200)
def test_against_apicurio(broker, new_daemon):
    """It takes Protobuf only as text and with no references, so that schema is posted by hand."""
    if reason := apicurio.unavailable():
        pytest.skip(reason)
    topic, sent = broker.create_topic(partitions=3), payments(1, 4000)
    vehicle = tolls.PROTOS["roads/vehicle.proto"].partition("package roads;")[2]
    text = tolls.PROTOS["toll.proto"].replace('import "roads/vehicle.proto";', "") + vehicle
    wider = avro_schema(tolls.VEHICLE, "millis", {"name": "new", "type": "int", "default": 7})
    with apicurio.Apicurio() as registry:
        url = registry.url
        toll = posted(url, "PROTOBUF", text.replace("roads.", "")) + b"\4\2\2"
        plain = posted(url, "JSON", '{"$schema": "http://json-schema.org/draft-07/schema#"}')
        records = [
            *serialize(url, avro_schema(), sent[:1000]),
            *(toll + as_protobuf(p).SerializeToString() for p in sent[1000:2000]),
            *(
                plain + json.dumps(p | {"lane": p["lane"].decode()}, default=str).encode()
                for p in sent[2000:3000]
            ),
        ]
        later = serialize(url, wider, sent[3000:])
        broker.produce(topic, [*records, b"\0\0\0\1\0x", b"\1" + bytes(20)], per_batch=100)
        settings = {"schema_registry": {"url": url}, "fields": tolls.FIELDS}
        daemon = new_daemon(SETTINGS + source(broker, topic, **settings))
        reaches(daemon, digest_of(list(map(as_event, sent[:3000])), EXACT))
        until(lambda: reading(daemon)["lag"] == 0)
        registry.process.send_signal(signal.SIGSTOP)
        broker.produce(topic, later, per_batch=100)
        until(lambda: "no answer in time" in (reading(daemon)["problem"] or ""))
        registry.process.send_signal(signal.SIGCONT)
        reaches(daemon, digest_of(list(map(as_event, sent)), EXACT))
        assert daemon.client.status()["rejected"] == {"bad_message": 2}


def posted(url, kind, schema):
    """Registers a schema. Returns the five bytes that begin a record of it."""
    body = json.dumps({"schemaType": kind, "schema": schema}).encode()
    headers = {"Content-Type": "application/vnd.schemaregistry.v1+json"}
    request = urllib.request.Request(f"{url}/subjects/{kind}/versions", body, headers)
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as reply:
        return b"\0" + json.load(reply)["id"].to_bytes(4)
