"""Records that name their schema in a registry."""

import asyncio
import json
import random
from datetime import UTC, datetime

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference
from confluent_kafka.serialization import MessageField

from tests.sources.kafka.schemas.reading import EXACT, Reader, chunk_of
from tests.support import tolls
from tests.support.registry import Registry
from tests.support.streams import digest_of
from tests.support.tolls import as_event, as_protobuf, avro_schema, payments, serialize
from vennd.errors import ConfigError
from vennd.events.formats import schemas
from vennd.sources.kafka.client.cluster import UnavailableError
from vennd.sources.kafka.schemas import framing

SENT = payments(1, 120)
PLAIN = {"set": "{set}", "key": "key"}


@pytest.fixture
def registry(monkeypatch):
    monkeypatch.setattr(framing, "_REPLICATION_TIME", 0)
    with Registry() as running:
        yield running


@pytest.fixture(scope="module")
def expected():
    return digest_of(list(map(as_event, SENT)), EXACT)


def reader_of(registry, **settings):
    return Reader(schema_registry={"url": registry.url + "/"}, **settings)


def fetches(registry):
    return [request.path for request in registry.requests if request.method == "GET"]


def test_a_topic_that_changes_schema_framing_and_format_gives_the_digest_of_json(
    registry, expected
):
    registry.add(tolls.VEHICLE, subject="roads/vehicle")
    by_reference = json.dumps(avro_schema("roads.Vehicle", "millis"))
    by_reference = Schema(by_reference, "AVRO", [SchemaReference("v", "roads/vehicle", 1)])
    wider = avro_schema(tolls.VEHICLE, "micros", {"name": "new", "type": "int", "default": 7})
    as_json = [
        json.dumps(p | {"lane": p["lane"].decode()}, default=str).encode() for p in SENT[100:]
    ]
    messages, url = list(map(as_protobuf, SENT)), registry.url
    records = [
        *serialize(url, avro_schema(), SENT[:20]),
        *serialize(url, wider, SENT[20:40], in_header=True),
        *serialize(url, by_reference, SENT[40:60]),
        *serialize(url, tolls.toll_class(), messages[60:80]),
        *serialize(url, tolls.toll_class(), messages[80:100], in_header=True),
        *(registry.add({"type": "object"}, "JSON") + body for body in as_json[:10]),
        *as_json[10:],
    ]
    random.Random(0).shuffle(records)
    reader = reader_of(registry)
    assert reader.digest(records) == expected
    registry.fault = "hang up"
    assert reader.digest(records[::-1]) == expected


def test_a_registry_may_serve_protobuf_only_as_text(expected):
    with Registry(texts=tolls.PROTOS) as registry:
        records = serialize(registry.url, tolls.toll_class(), map(as_protobuf, SENT))
        assert reader_of(registry).digest(records) == expected


def test_text_may_have_the_imports_and_map_entries_that_confluent_prints(registry):
    head = """
        syntax = "proto3";
        import "google/type/date.proto";
        message Unused {}
        message Event {
          string set = 1;
          google.type.Date time = 3;
          message Amount { bytes value = 1; int32 scale = 3; }
    """
    written = head + "uint64 key = 2; map<string, int32> attrs = 4; Amount weight = 5; }"
    printed = head.replace("message Unused", 'import "confluent/meta.proto"; message Unused')
    printed = printed.replace("message Unused", 'import "confluent/type/decimal.proto"; message X')
    printed += """
          uint64 key = 2 [(confluent.field_meta) = { params: [{ key: "a", value: "b" }] }];
          repeated .Event.AttrsEntry attrs = 4;
          confluent.type.Decimal weight = 5;
          message AttrsEntry {
            option map_entry = true;
            string key = 1;
            int32 value = 2;
          }
        }
    """
    event = {"set": "A", "key": 2**64 - 1, "attrs": {"axles": 0}}
    parts = {"time": {"year": 2020, "month": 7, "day": 4}, "weight": {"value": b"\x7d", "scale": 2}}
    body = tolls.classes({"e.proto": written})["Event"](**event, **parts).SerializeToString()
    record = registry.add(printed, "PROTOBUF") + b"\x02\x02" + body
    wanted = digest_of([event | {"time": "2020-07-04", "weight": 1.25}], EXACT)
    assert reader_of(registry, fields=PLAIN).digest([record]) == wanted


@pytest.mark.parametrize("in_header", [False, True])
def test_a_key_is_read_by_its_own_schema(registry, in_header):
    options = {"in_header": in_header, "part": MessageField.KEY}
    site = {"type": "record", "name": "K", "fields": [{"name": "site", "type": "string"}]}
    [(_, text, notes)] = serialize(registry.url, "string", ["north"], **options)
    [(_, record, more)] = serialize(registry.url, site, [{"site": "north"}], **options)
    value, time = b'{"key": "a"}', datetime(2020, 7, 4, 12, tzinfo=UTC).isoformat()
    wanted = digest_of([{"set": "north", "key": "a", "time": time}], EXACT)
    whole = reader_of(registry, fields={"set": "{@key}"})
    assert whole.digest([(text, value, notes), (b"north", value, [])]) == wanted
    assert "the record's key: not valid Avro" in whole.details([(text[:-1], value, notes)])[0]
    assert (
        reader_of(registry, fields={"set": "{@key.site}"}).digest([(record, value, more)]) == wanted
    )


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("hang up", "the exchange failed"),
        ((500, {"error_code": 50001}), "HTTP 500"),
        ((429, b""), "HTTP 429"),
        ((403, {"error_code": 40301}), "check username"),
        ((404, b"<html>no backend</html>"), "check that url is the root"),
        ((404, {"error_code": 404}), "check that url is the root"),
        ((200, b"<html>Please log in</html>"), "HTTP 200 and no schema"),
        ((200, {"schema": None}), "HTTP 200 and no schema"),
        ((302, b""), "HTTP 302"),
        ((200, bytes(2**23 + 1)), "its reply is longer"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_registry_that_fails_rejects_nothing(registry, fault, cause):
    prefix = registry.add({"type": "map", "values": "string"})
    body = b"\x04\x06set\x02A\x06key\x02a\x00"
    guid = b"\x01" + bytes.fromhex(registry.entries[0]["guid"].replace("-", ""))
    for record in (prefix + body, (None, body, [("__value_schema_id", guid)])):
        reader, registry.fault = reader_of(registry, fields=PLAIN), fault
        with pytest.raises(UnavailableError, match=cause):
            reader.decode([record])
        with pytest.raises(UnavailableError, match="waiting for the schema registry at http"):
            asyncio.run(reader.schemas.recover())
        registry.fault = None
        asyncio.run(reader.schemas.recover())
        assert reader.decode([record]).accepted == 1


def test_a_record_with_no_usable_schema_costs_only_itself(registry):
    [(_, good, _)] = serialize(registry.url, avro_schema(), SENT[:1])
    escape = {"name": "../escape.proto", "subject": "t-value", "version": 1}
    absent = {"name": "v", "subject": "absent", "version": 1}
    proto = registry.add('syntax = "proto3"; message A { string plaza = 1; }', "PROTOBUF")
    cases = {
        b"\0\0\0\1\0x": "schema 256 cannot be used: the registry does not have it",
        b"\1" + bytes(16): "schema 00000000-0000",
        b"\0\xff\xff\xff\xffx": "expected a schema's id, found 00 ff",
        b"\0\0\0": "expected a schema's id",
        good[:-1]: "cut short",
        good + b"xy": "2 bytes are left over",
        registry.add("{not json"): "cannot be used: it is not a valid Avro schema",
        registry.add('"Nowhere"'): "a type that is not defined: 'Nowhere'",
        registry.add('"long"') + b"\2": "to give a record or a list of them, not 1",
        registry.add('"V"', references=[absent]): "version 1 of 'absent'",
        registry.add("<a/>", "XML"): "not 'XML'",
        registry.add("message {", "PROTOBUF"): "protoc says: 1:9: Expected message name",
        registry.add("", "PROTOBUF", references=[escape]): "not a plain relative path",
        proto + b"\2\2": "no message at the indexes [1]",
        proto + b"\1": "expected a Protobuf message's indexes",
        proto + b"\0\x0a\x09": "not valid Protobuf for A",
        good + bytes(2**16): "more than limits.message_size",
        None: "no value",
    }
    reader = Reader(
        EXACT + '[limits]\nmessage_size = "64KiB"\n', schema_registry={"url": registry.url}
    )
    details = reader.details([*cases, good])
    assert len(details) == len(cases)
    assert [(details[at], c) for at, c in enumerate(cases.values()) if c not in details[at]] == []


def test_an_id_that_was_unknown_is_asked_for_again(registry):
    reader, record = reader_of(registry, fields=PLAIN), b'\0\0\0\0\2{"set": "A", "key": "a"}'
    registry.add('"long"')
    assert "schema 2 cannot be used" in reader.details([record] * 3)[2]
    assert fetches(registry).count("/schemas/ids/2") == 2  # in case the registry's nodes disagreed
    registry.add({}, "JSON")
    assert reader.decode([record]).accepted == 1


def test_a_reference_that_was_unknown_is_asked_for_again(registry):
    reference = {"name": "M", "subject": "late", "version": 1}
    record = registry.add('"M"', references=[reference]) + b"\x02A\x02a"
    reader = reader_of(registry, fields=PLAIN)
    assert "version 1 of 'late'" in reader.details([record])[0]
    fields = [{"name": name, "type": "string"} for name in PLAIN]
    registry.add({"type": "record", "name": "M", "fields": fields}, subject="late")
    assert reader.decode([record]).accepted == 1


def test_a_registry_that_has_lost_all_its_schemas_rejects_nothing(registry):
    reader, record = reader_of(registry, fields=PLAIN), b'\0\0\0\0\1{"set": "A", "key": "a"}'
    with pytest.raises(UnavailableError, match="no schemas at all"):
        reader.decode([record])
    with pytest.raises(UnavailableError, match="no schemas at all"):
        asyncio.run(reader.schemas.recover())
    registry.add({}, "JSON")
    assert reader.decode([record]).accepted == 1


def test_a_lost_schema_is_a_gap_and_a_damaged_record_is_not(registry):
    reader, sound = reader_of(registry), registry.add('"long"')
    for record, topics in [
        (b"\0\0\0\1\0x", ["t"]),
        (registry.add("{not json"), ["t"]),
        (sound + b"\x80", []),
        (b"\0\xff\xff\xff\xffx", []),
    ]:
        asyncio.run(reader.schemas.prepare(chunk := chunk_of([record] * 2)))
        assert [gap.source for gap in chunk.gaps] == topics


def test_a_registry_that_predates_guids_does_not_stall_on_one(registry):
    answer, unknown_route = registry.answer, (404, {"error_code": 404})
    registry.answer = lambda request: unknown_route if "guids" in request.path else answer(request)
    registry.add('"long"')
    assert "does not have it" in reader_of(registry).details([b"\1" + bytes(20)])[0]


def test_a_schema_that_encrypts_fields_is_warned_of_once(registry, caplog):
    records = [registry.add({"title": n}, "JSON") + b'{"set": "A", "key": 1}' for n in range(2)]
    registry.entries[1]["ruleSet"] = {"domainRules": [{"kind": "TRANSFORM", "type": "ENCRYPT"}]}
    reader = reader_of(registry, fields=PLAIN)
    assert [reader.decode(records).accepted for _ in range(2)] == [2, 2]
    assert caplog.text.count("encrypts fields") == caplog.text.count("ids/2 encrypts") == 1


def test_more_schemas_than_are_kept_are_all_read(registry, monkeypatch):
    monkeypatch.setattr(framing, "_KEPT", 4)
    records = [registry.add({"title": n}, "JSON") + b'{"set": "A", "key": 1}' for n in range(12)]
    reader = reader_of(registry, fields=PLAIN)
    assert [reader.decode(records).accepted for _ in range(2)] == [12, 12]
    assert len(fetches(registry)) == 12 + 8


def test_a_password_and_an_authority_are_used_and_never_shown(tmp_path):
    password, authority = tmp_path / "password", tmp_path / "ca.pem"
    password.write_text("hunter2\n")
    with Registry(login="vennd:pä:ss", ca_file=authority) as registry:
        records = [registry.add({}, "JSON") + b'{"set": "A", "key": "a"}']
        settings = {"url": registry.url, "username": "vennd", "password_file": password}
        with pytest.raises(UnavailableError, match="certificate verify failed"):
            Reader(schema_registry=settings).decode(records)
        reader = Reader(schema_registry=settings | {"tls": {"ca_file": authority}}, fields=PLAIN)
        with pytest.raises(UnavailableError, match="HTTP 401; check username") as refusal:
            reader.decode(records)
        assert "hunter2" not in refusal.value.message
        password.write_text("pä:ss")
        assert reader.decode(records).accepted == 1


def test_a_missing_library_is_named_and_rejects_nothing(registry, monkeypatch):
    records = serialize(registry.url, avro_schema(), SENT[:1])
    with monkeypatch.context() as patch:
        patch.setitem(schemas._MODULES, "avro", ["not_installed"])
        reader = reader_of(registry)
        with pytest.raises(UnavailableError, match=r"pip install 'vennd\[avro\]'"):
            reader.decode(records)
        patch.setitem(schemas._MODULES, "protobuf", ["not_installed.either"])
        with pytest.raises(ConfigError, match=r"vennd\[avro\].*vennd\[protobuf\]"):
            reader_of(registry)
        with pytest.raises(ConfigError, match=r"pip install 'vennd\[protobuf\]'"):
            Reader(protobuf={"descriptors": "a", "message": "b"})
    assert reader.decode(records).accepted == 1


@pytest.mark.parametrize(
    ("registry", "others", "cause"),
    [
        ({"url": "127.0.0.1:8081"}, {}, "begins with http"),
        ({"url": "http://a:1,http://b:1"}, {}, "one URL"),
        ({"url": "http://u:hunter2@127.0.0.1"}, {}, "no user or password"),
        ({"username": "u"}, {}, "one of password_file and password_env"),
        ({"username": "u:hunter2", "password_env": "P"}, {}, "must not have a colon"),
        ({"username": "u", "password_env": "hunter2"}, {}, "must name an environment variable"),
        ({"tls": True}, {}, "must begin with https"),
        ({}, {"format": "sketches", "fields": {}}, "sketches"),
        ({}, {"format": "json"}, "has no schemas"),
        ({}, {"protobuf": {"descriptors": "a", "message": "b"}}, "but not both"),
    ],
)
def test_a_mistake_in_the_settings_is_explained_without_a_secret(registry, others, cause):
    with pytest.raises(ConfigError, match=cause) as refusal:
        Reader(schema_registry={"url": "http://127.0.0.1:1"} | registry, **others)
    assert "hunter2" not in refusal.value.message
