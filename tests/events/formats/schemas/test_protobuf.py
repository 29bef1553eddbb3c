"""What Protobuf's types become, and what a hostile record may cost."""

import pytest

from tests.support import tolls
from vennd.events.formats.schemas import Wanted
from vennd.events.formats.schemas.protobuf import ProtobufReader
from vennd.events.reasons import MessageError

LIMIT = 2**24
WIDE = "".join(f"int64 f{n} = {n};" for n in range(1, 2001))
TEXTS = {
    "new.proto": """
        syntax = "proto3";
        import "google/protobuf/duration.proto";
        import "google/protobuf/struct.proto";
        import "google/protobuf/timestamp.proto";
        import "google/protobuf/wrappers.proto";
        import "google/type/timeofday.proto";
        enum Kind { option allow_alias = true; NONE = 0; BUS = 1; COACH = 1; }
        message All {
          uint64 id = 1; optional int32 maybe = 2; Kind kind = 3; repeated Kind kinds = 4;
          bytes raw = 5; float short = 6; map<int32, Kind> by_number = 7; All inner = 8;
          oneof either { string text = 9; int32 number = 10; }
          google.protobuf.Timestamp at = 11; google.protobuf.Duration took = 12;
          google.protobuf.Int64Value wrapped = 13; google.protobuf.Struct json = 14;
          google.type.TimeOfDay clock = 15;
        }
        message Wide { WIDE }
        message One { Wide item = 1; }
        message Many { repeated Wide items = 1; }
    """.replace("WIDE", WIDE),
    "old.proto": """
        syntax = "proto2";
        message Old { optional int32 a = 1; optional int32 b = 2 [default = 5]; }
    """,
}


@pytest.fixture(scope="module")
def types():
    return tolls.classes(TEXTS)


def read(message, paths=None):
    return ProtobufReader(message.DESCRIPTOR, Wanted(paths), LIMIT).read(
        message.SerializeToString()
    )


def test_zeros_are_kept_and_what_is_not_set_is_absent(types):
    zeros = {"id": 0, "kind": "NONE", "kinds": [], "raw": b"", "short": 0.0, "by_number": {}}
    assert read(types["All"]()) == zeros
    chosen = types["All"](maybe=0, number=0, wrapped={}, at={})
    assert read(chosen) == zeros | {
        "maybe": 0,
        "number": 0,
        "wrapped": 0,
        "at": "1970-01-01T00:00:00Z",
    }
    assert read(types["Old"]()) == {"b": 5}
    assert len(read(types["Wide"](), ["f1", "f2000"])) == 2


def test_a_value_keeps_its_meaning(types):
    sent = {
        "id": (2**64 - 1, 2**64 - 1),
        "kinds": ([1, 0, 77], ["BUS", "NONE", 77]),
        "raw": (b"\n\0\0\xff", b"\n\0\0\xff"),
        "short": (99.85, 99.85),
        "by_number": ({-3: 1}, {"-3": "BUS"}),
        "at": ({"seconds": -1, "nanos": 5000}, "1969-12-31T23:59:59.000005Z"),
        "took": ({"seconds": 1, "nanos": 100_000_000}, 1.1),
        "wrapped": ({"value": 2**63 - 1}, 2**63 - 1),
        "json": ({"a": [1, None, {"b": True}], "c": "d"},) * 2,
        "clock": ({"hours": 9, "minutes": 30}, "09:30:00"),
    }
    message = types["All"](**{name: value for name, (value, _) in sent.items()})
    assert read(message, list(sent)) == {name: value for name, (_, value) in sent.items()}


def test_only_the_fields_on_the_paths_are_copied(types):
    message = types["All"](id=1, text="a", inner={"id": 2, "text": "b", "kinds": [1]})
    assert read(message, ["inner.kinds[0]"]) == {"kinds": [], "inner": {"kinds": ["BUS"]}}
    assert read(message, ["inner"])["inner"].items() >= {"id": 2, "text": "b"}.items()


def test_a_record_that_stands_for_too_much_is_refused(types):
    def refusal(name, paths, data, how=ProtobufReader.read):
        with pytest.raises(MessageError) as raised:
            how(ProtobufReader(types[name].DESCRIPTOR, Wanted(paths), LIMIT), data)
        return f"{raised.value.reason}: {raised.value}"

    # The library would take 16 GB for these, though nothing reads them.
    assert "too_large: the record may hold more" in refusal("Many", [], b"\x0a\0" * 10**6)
    assert "too_large: the record may hold more" in refusal("Many", [], b"\x8a\0\0" * 10**6)
    assert "too_large: 200 bytes stand for" in refusal("Many", ["items"], b"\x0a\0" * 100)
    assert "too_large: 2 bytes stand for" in refusal("One", ["item"], b"\x0a\0")
    assert "too_large" in refusal("Wide", None, bytes(10**3), ProtobufReader.read_prefixed)
    assert len(read(types["Many"](items=[{}] * 1000), ["items.f1"])["items"]) == 1000
    deep = inner = types["All"]()
    for _ in range(150):
        (inner := inner.inner).id = 1
    assert "not valid Protobuf" in refusal("All", None, deep.SerializeToString())
