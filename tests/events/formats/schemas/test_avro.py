"""What Avro's types become, and what a hostile record may cost."""

import io
import json
import tracemalloc
import uuid
from datetime import UTC, date, datetime, time
from decimal import Decimal

import fastavro
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.record_batches import varint
from vennd.events.formats.schemas import SchemaError
from vennd.events.formats.schemas.avro import AvroReader
from vennd.events.reasons import MessageError

LIMIT = 2**24
ID = uuid.UUID("0c1f6a52-9d3e-4b7a-8f10-5e2d7c9b3a41")


def reader(schema):
    return AvroReader(json.dumps(schema), LIMIT)


def written(schema, value):
    stream = io.BytesIO()
    fastavro.schemaless_writer(stream, schema, value)
    return stream.getvalue()


def record(name, /, **fields):
    fields = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": fields}


def array(items):
    return {"type": "array", "items": items}


def logical(kind, name, /, **more):
    return {"type": kind, "logicalType": name} | more


def at(*parts):
    return datetime(*parts, tzinfo=UTC)


@pytest.mark.parametrize(
    ("schema", "sent", "read"),
    [
        (logical("long", "timestamp-millis"), at(2026, 7, 4, 9, 30), "2026-07-04T09:30:00Z"),
        (logical("long", "timestamp-millis"), 86_400_001, "1970-01-02T00:00:00.001Z"),
        (logical("long", "timestamp-micros"), -1, "1969-12-31T23:59:59.999999Z"),
        (
            logical("long", "timestamp-nanos"),
            1783157400 * 10**9 + 7,
            "2026-07-04T09:30:00.000000007Z",
        ),
        (logical("long", "local-timestamp-millis"), datetime(2026, 7, 4, 9), "2026-07-04T09:00:00"),
        (logical("long", "local-timestamp-nanos"), 1783157400 * 10**9, "2026-07-04T09:30:00"),
        (logical("int", "date"), date(2026, 7, 4), "2026-07-04"),
        (logical("int", "date"), 2**31 - 1, "out of range: day 2147483647"),
        (logical("int", "time-millis"), time(9, 30, 5, 250_000), "09:30:05.250"),
        (logical("long", "time-micros"), time(0, 0, 0, 1), "00:00:00.000001"),
        (logical("bytes", "decimal", precision=9, scale=2), Decimal("-0.35"), -0.35),
        (logical("bytes", "decimal", precision=30), Decimal(2**70 + 1), 2**70 + 1),
        (logical("fixed", "decimal", name="D", size=8, precision=9, scale=2), Decimal("7.00"), 7),
        (logical("string", "uuid"), ID, str(ID)),
        (logical("long", "unheard-of"), 5, 5),
        (["null", logical("int", "date")], None, None),
        (["null", "string", "long"], -(2**63), -(2**63)),
        (["null", record("A", a="int"), record("B", b="float")], {"b": 99.85}, {"b": 99.85}),
        ({"type": "enum", "name": "E", "symbols": ["A", "B"]}, "B", "B"),
        ({"type": "map", "values": array("float")}, {"a": [0.1]}, {"a": [0.1]}),
        ({"type": "fixed", "name": "F", "size": 4}, b"\n\0\0 ", b"\n\0\0 "),
    ],
)
def test_a_value_keeps_its_meaning(schema, sent, read):
    found = reader(schema).read(written(schema, sent))
    assert (found, type(found)) == (read, type(read))


def test_what_fastavro_would_refuse_costs_no_other_field():
    schema = record("R", id=logical("fixed", "uuid", name="U", size=16), again={"type": "U"})
    schema["fields"].append({"name": "text", "type": ["null", "string"], "default": 3})
    found = reader(schema).read(ID.bytes * 2 + b"\x02\x02\xff")
    assert found == {"id": str(ID), "again": str(ID), "text": "\udcff"}


def doubling(levels):
    schema = record("L0")
    for level in range(1, levels):
        schema = record(f"L{level}", a=schema, b=f"L{level - 1}")
    return schema


NULLS = record("Nulls", **{f"f{n}": "null" for n in range(1000)})
BILLION = varint(10**9) + b"\0"


@pytest.mark.parametrize(
    ("schema", "data"),
    [
        (array("null"), BILLION),
        (array("null"), varint(-(10**9)) + b"\0\0"),
        (array("null"), varint(63) * 10**4 + b"\0"),
        (array(record("Empty")), BILLION),
        (array({"type": "fixed", "name": "Nothing", "size": 0}), BILLION),
        (record("R", unused=["int", array(array("null"))]), b"\2\2" + BILLION + b"\0"),
        ({"type": "map", "values": NULLS}, varint(10**4) + bytes(10**4 + 1)),
        (doubling(40), b""),
        (record("Node", next=["null", "Node"]), b"\2" * 10**6 + b"\0"),
        (record("Endless", next="Endless"), b""),
    ],
    ids=lambda _: "",
)
def test_a_record_that_stands_for_too_much_is_refused_before_it_is_built(schema, data):
    hostile = reader(schema)
    tracemalloc.start()
    try:
        for read in (hostile.read, lambda data: list(hostile.read_block(data, 1))):
            with pytest.raises(MessageError) as refusal:
                read(data)
            assert refusal.value.reason == "too_large"
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


def test_lengths_and_counts_that_the_bytes_cannot_hold_are_refused():
    for schema in ("string", "bytes", array("long"), {"type": "map", "values": "null"}):
        for size in (10**9, 2**62, -5, -(2**63)):
            with pytest.raises(MessageError, match="cut short"):
                reader(schema).read(varint(size) + b"abc")
    with pytest.raises(MessageError, match="stand for more than"):
        list(reader("null").read_block(b"", 10**9))
    assert reader(logical("bytes", "decimal")).read(varint(10**5) + b"\1" * 10**5) == float("inf")


def test_a_large_record_has_the_bound_of_json_on_lists_and_maps(monkeypatch):
    for module in ("allowance", "avro_bounds"):
        monkeypatch.setattr(f"vennd.events.formats.schemas.{module}.most_groups", lambda _: 1000)
    lists = reader(array(array("int")))
    assert lists.read(varint(990) + bytes(991)) == [[]] * 990
    with pytest.raises(MessageError, match="more than 1,000 lists and maps"):
        lists.read(varint(1000) + bytes(1001))


def test_a_recursive_schema_reads_what_is_not_too_deep():
    schema = record("Node", name="string", nulls=array("null"), children=array("Node"))
    tree = {"name": "leaf", "nulls": [None] * 3, "children": []}
    for _ in range(20):
        tree = {"name": "", "nulls": [], "children": [tree]}
    assert reader(schema).read(written(schema, tree)) == tree


_WORDS = [
    "null",
    "int",
    "string",
    "float",
    "record",
    "array",
    "map",
    "enum",
    "fixed",
    "A",
    "decimal",
]
_KEYS = ["type", "name", "fields", "items", "values", "symbols", "size", "logicalType", "scale"]


@settings(max_examples=150)
@given(
    st.recursive(
        st.sampled_from([*_WORDS, -1, 0, 4, None]),
        lambda inner: (
            st.lists(inner, max_size=2)
            | st.builds(
                lambda kind, rest: {"type": kind, "name": "A"} | rest,
                st.sampled_from(_WORDS),
                st.dictionaries(st.sampled_from(_KEYS), inner, max_size=3),
            )
        ),
        max_leaves=8,
    ),
    st.binary(max_size=6),
)
def test_no_schema_raises_anything_unexpected(schema, data):
    try:
        reader(schema).read(data)
    except (SchemaError, MessageError) as error:
        assert 0 < len(str(error)) < 300
