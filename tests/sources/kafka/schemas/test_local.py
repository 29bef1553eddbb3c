"""Protobuf whose schema is in a descriptor file."""

import io

import pytest
from google.protobuf.descriptor_pb2 import FileDescriptorSet
from google.protobuf.proto import serialize_length_prefixed

from tests.sources.kafka.schemas.reading import EXACT, Reader
from tests.support import tolls
from tests.support.streams import digest_of
from vennd.errors import ConfigError

SENT = tolls.payments(2, 60)


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    path = tmp_path_factory.mktemp("protobuf") / "toll.desc"
    path.write_bytes(tolls.descriptors(tolls.PROTOS))
    return {"descriptors": path, "message": "tolls.Plaza.Toll"}


def prefixed(payments):
    stream = io.BytesIO()
    for payment in payments:
        serialize_length_prefixed(tolls.as_protobuf(payment), stream)
    return stream.getvalue()


def test_bare_and_prefixed_messages_give_the_digest_of_json(settings):
    expected = digest_of(list(map(tolls.as_event, SENT)), EXACT)
    bare = [tolls.as_protobuf(payment).SerializeToString() for payment in SENT]
    assert Reader(protobuf=settings).digest(bare) == expected
    records = [*(prefixed([payment]) for payment in SENT[:10]), prefixed(SENT[10:])]
    assert Reader(protobuf=settings | {"length_prefixed": True}).digest(records) == expected


def test_the_wrong_framing_is_rejected_with_advice(settings):
    bare = [tolls.as_protobuf(payment).SerializeToString() for payment in SENT]
    reader = Reader(protobuf=settings)
    decoded = reader.decode([prefixed([payment]) for payment in SENT])
    assert decoded.accepted == 0
    assert any("set protobuf.length_prefixed = true" in r.detail for r in decoded.rejections)
    assert "set schema_registry" in reader.details([b"\0\0\0\0\1\0" + bare[0]])[0]
    reader = Reader(protobuf=settings | {"length_prefixed": True})
    assert reader.decode([*bare, b"", None]).rejected == {"bad_message": 61, "tombstone": 1}
    assert "check protobuf.length_prefixed" in reader.details([prefixed(SENT[:2])[:-1]])[0]


def test_each_reads_the_items_of_a_repeated_field(tmp_path):
    text = """
        syntax = "proto3";
        message Seen { fixed64 mac = 1; int64 at = 2; }
        message Data { string point = 1; repeated Seen seen = 2; }
        message Report { Data data = 1; }
    """
    (path := tmp_path / "report.desc").write_bytes(tolls.descriptors({"r.proto": text}))
    seen = [{"mac": mac, "at": 1593864000 + mac} for mac in range(3)]
    report = tolls.classes({"r.proto": text})["Report"](data={"point": "hall", "seen": seen})
    fields = {"each": "data.seen", "set": "{data.point}", "key": "mac", "time": "at"}
    reader = Reader(protobuf={"descriptors": path, "message": "Report"}, fields=fields)
    events = [{"set": "hall", "key": each["mac"], "time": each["at"]} for each in seen]
    assert reader.digest([report.SerializeToString()]) == digest_of(events, EXACT)


def test_a_time_that_proto3_leaves_unset_is_the_records_and_not_1970(tmp_path):
    text = 'syntax = "proto3"; message E { string set = 1; uint64 key = 2; uint64 at = 3; }'
    (path := tmp_path / "e.desc").write_bytes(tolls.descriptors({"e.proto": text}))
    event, settings = tolls.classes({"e.proto": text})["E"], {"descriptors": path, "message": "E"}
    records = [event(set="A", key=0).SerializeToString()]
    reader = Reader(protobuf=settings, fields={"time": "at"})
    assert [notice.kind for notice in reader.decode(records).notices] == ["time_absent"]
    timed = event(set="A", key=1, at=1500000000).SerializeToString()
    events = [{"set": "A", "key": key, "time": at} for key, at in enumerate([1593864000, 15e8])]
    assert reader.digest([*records, timed]) == digest_of(events, EXACT)
    # An attribute needs the 0, and the time then gets the usual warning.
    both = Reader(protobuf=settings, fields={"time": "at", "attrs": ["at"]})
    assert [notice.kind for notice in both.decode(records).notices] == ["time_1970"]


def test_a_wrong_file_or_name_is_explained(settings, tmp_path):
    (tmp_path / "toll.proto").write_text(tolls.PROTOS["toll.proto"])
    (tmp_path / "empty").touch()
    last = FileDescriptorSet.FromString(settings["descriptors"].read_bytes()).file[-1:]
    (tmp_path / "no-imports").write_bytes(FileDescriptorSet(file=last).SerializeToString())
    for change, cause in [
        ({"descriptors": tmp_path / "absent"}, "cannot read"),
        ({"descriptors": tmp_path / "toll.proto"}, "not a descriptor set.*--descriptor_set_out"),
        ({"descriptors": tmp_path / "empty"}, "defines no messages"),
        ({"descriptors": tmp_path / "no-imports"}, "timestamp.proto.*--include_imports"),
        ({"message": "Toll"}, "did you mean 'tolls.Plaza.Toll'"),
        ({"message": "zzz"}, "it has .*tolls.Refund"),
    ]:
        with pytest.raises(ConfigError, match=cause):
            Reader(protobuf=settings | change)
