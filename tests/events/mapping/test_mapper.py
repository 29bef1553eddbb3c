"""Each rule of the field mapping, on messages small enough to check by eye."""

import tracemalloc
from datetime import date

import pyarrow as pa
import pytest

from tests.events.plain import (
    DEFAULTS,
    NOW,
    as_arrow,
    as_json,
    as_msgpack,
    decode,
    keys_of,
    rows_of,
)
from vennd.config import Fields, parse
from vennd.errors import ConfigError
from vennd.events import Decoder, Envelopes


def mapped(*messages, **fields):
    return decode(*messages, fields=Fields(**{"set": "s"} | fields))


def pairs(decoded):
    return sorted(row[:2] for row in rows_of(decoded).elements())


@pytest.mark.parametrize(
    ("path", "record", "key"),
    [
        ("a.1.b", {"a": [{"b": "x"}, {"b": "y"}]}, "y"),
        ("a[1].b", {"a": [{"b": "x"}, {"b": "y"}]}, "y"),
        ("a[1][0]", {"a": [[], ["y"]]}, "y"),
        ("a.0", {"a": {"0": "a map's field"}}, "a map's field"),
        ("a.0", {"a": ["item"], "a.0": "own"}, "own"),
        ("a[0]", {"a": ["item"], "a[0]": "own"}, "own"),
        ("a[0].b", {"a": [{"b": "item"}], "a[0]": {"b": "own"}}, "own"),
        ("{urn:x}id", {"{urn:x}id": "own", "urn:x": "template"}, "own"),
        ("{a}", {"{a}": "own", "a": []}, "own"),
        ("{a.b}", {"{a.b}": "own", "a": [{"b": "item"}]}, "own"),
        ("{a}", {"a": 7.0}, "7"),
        ("{{{a}}}/{b}", {"a": " e\u0301 ", "b": 1.5}, "{é}/1.5"),
    ],
)
@pytest.mark.parametrize("copies", [1, 200])
def test_what_a_key_reads(path, record, key, copies):
    for message in (as_json(record), as_msgpack(record)):
        assert keys_of(mapped(*[message] * copies, key=path)) == [key] * copies


def test_an_index_reads_each_row_of_a_column():
    columns = {"key": ["x", "y"], "at": [["a", 1], ["b", 2]]}
    assert pairs(mapped(columns, set="{at.0}")) == [("a", "x"), ("b", "y")]


def test_an_item_comes_before_its_message_and_never_sees_its_siblings():
    message = {"site": "gate", "cars": [{"id": "x", "site": "lane"}, {"id": "y"}], "id": "message"}
    assert pairs(mapped(message, each="cars", set="{site}", key="id")) == [
        ("gate", "y"),
        ("lane", "x"),
    ]
    prefixed = mapped(message, each="cars", set="{cars.site}", key="cars.id")
    assert (pairs(prefixed), prefixed.rejected) == ([("lane", "x")], {"no_set": 1})


def test_items_may_be_bare_values_or_rows():
    assert keys_of(mapped({"macs": ["x", "y"]}, each="macs", key="macs")) == ["x", "y"]
    rows = {"at": {"site": "a"}, "rows": [[1, "x"], [2, "y"]]}
    assert pairs(mapped(rows, each="rows", set="{at.site}{0}", key="1")) == [
        ("a1", "x"),
        ("a2", "y"),
    ]
    assert keys_of(mapped(as_arrow({"macs": [["x"], ["y"]]}), each="macs", key="macs")) == [
        "x",
        "y",
    ]


def test_a_message_without_its_list_is_a_fault_unless_it_is_unwanted():
    messages = [{"type": "read", "cars": []}, {"type": "heartbeat"}, {"type": "read"}, {}]
    decoded = mapped(*messages, each="cars", only={"type": "read"})
    assert (decoded.accepted, decoded.skipped, decoded.rejected) == (0, 1, {"bad_message": 2})


def test_rejections_keep_the_numbers_of_their_messages_and_events():
    cars = [{"key": "x", "ok": False}, {"key": "y", "ok": True}, {"ok": True}]
    decoded = mapped({"cars": cars[:2]}, [{"cars": cars}] * 2, each="cars", only={"ok": True})
    assert [(each.message, each.event) for each in decoded.rejections] == [(1, 2), (1, 5)]
    assert (decoded.accepted, decoded.skipped) == (3, 3)


@pytest.mark.parametrize(
    ("wanted", "kept", "skipped"),
    [
        (443, [443, 443.0, "443", " 443 ", [80, 443]], [80, "0443", None, True, {}, []]),
        ("1.0", [1, 1.0, "1.0"], [True, "1", 1.5]),
        ("007", ["007"], [7]),
        (True, [True, "true", "TRUE"], [False, 1]),
        ("true", [True], [False, 1]),
        (["é", ""], ["e\u0301", "", None], ["e", "\udcff", 0]),
    ],
)
def test_only_compares_values_whatever_their_types(wanted, kept, skipped):
    for value in [*kept, *skipped]:
        for copies in (1, 130):
            decoded = mapped(*[as_msgpack({"key": "x", "v": value})] * copies, only={"v": wanted})
            is_kept = any(value is each for each in kept)
            assert (decoded.accepted, decoded.skipped) == (copies * is_kept, copies * (not is_kept))


def test_missing_values_are_none_in_every_part():
    event = {"key": "x", "sets": ["a", "-"], "weight": -1.0, "time": " - ", "attrs": {"a": "-"}}
    decoded = mapped(event, event | {"key": -1}, set="{sets}", missing=("-", -1))
    assert list(rows_of(decoded)) == [("a", "x", 1.0, (NOW, None), "{}")]
    assert decoded.rejected == {"no_key": 1}


def test_a_time_with_only_some_of_its_fields_is_rejected_and_one_with_none_is_absent():
    events = [{"key": "x", "day": "2026-07-01"}, {"key": "y"}]
    decoded = mapped(*events, time="{day} {clock}")
    assert (keys_of(decoded), decoded.rejected) == (["y"], {"bad_time": 1})
    assert "'clock' is absent" in decoded.rejections[0].detail


def test_a_time_template_takes_a_typed_date():
    message = as_arrow({"key": ["x"], "day": [date(2026, 7, 4)], "clock": ["13:30:00Z"]})
    assert [row[3] for row in rows_of(mapped(message, time="{day}T{clock}"))] == [(NOW, 0)]


def test_unused_fields_of_arrow_items_may_have_any_type():
    cars = pa.array(
        [[{"key": "x", "for": 5}]],
        pa.list_(pa.struct({"key": pa.string(), "for": pa.duration("s")})),
    )
    assert keys_of(mapped(as_arrow({"cars": cars}), key="cars[0].key")) == ["x"]
    assert keys_of(mapped(as_arrow({"cars": cars}), each="cars")) == ["x"]


@pytest.mark.parametrize(
    ("template", "own", "key", "name"),
    [
        ("{@key}", {}, b"gate", "gate"),
        ("{@key}", {}, b'"gate"', "gate"),
        ("{@key}", {"@key": "own"}, b"gate", "own"),
        ("{@key.site}", {}, b'\0\0\0\0\x07{"site": "gate"}', "gate"),
        ("{@key.site}", {}, {"site": "parsed"}, "parsed"),
        ("{@key.site}", {"@key": {"site": "own"}}, b'{"site": "gate"}', "own"),
        ("{@topic}", {}, None, "cameras/7/plates"),
        ("{@topic[1]}", {}, None, "7"),
        ("{@headers.X-Site}", {}, None, "bridge"),
        ("{@headers.a.b}", {}, None, "dotted"),
        ("{@version}", {"@version": 1}, None, "1"),
    ],
)
def test_what_an_envelope_gives(template, own, key, name):
    envelopes = Envelopes(["cameras/7/plates"], [key], [[("x-site", "bridge"), ("a.b", b"dotted")]])
    decoder = Decoder(DEFAULTS, fields=Fields(set=template))
    assert pairs(decoder.decode([as_json({"key": "x"} | own)], NOW, None, envelopes)) == [
        (name, "x")
    ]


def test_the_key_itself_may_come_from_the_envelope():
    decoder = Decoder(DEFAULTS, fields=Fields(key="@key"))
    messages = [as_json({"set": "a"}), as_arrow({"set": ["b", "c"]})]
    decoded = decoder.decode(messages, NOW, None, Envelopes(keys=[b"x", b"y"]))
    assert pairs(decoded) == [("a", "x"), ("b", "y"), ("c", "y")]


@pytest.mark.parametrize("fields", [{"weight": "r.n"}, {"time": "r.n"}, {"attrs": ("r.n",)}])
@pytest.mark.parametrize("copies", [1, 20])
def test_an_optional_part_that_meets_a_list_is_null_with_a_warning(fields, copies):
    decoded = mapped(*[{"key": "x", "r": [{"n": NOW - 9}]}] * copies, **fields)
    assert rows_of(decoded) == {("s", "x", 1.0, (NOW, None), "{}"): copies}
    [warning] = [notice.detail for notice in decoded.notices if notice.kind == "path_list"]
    assert "'r' is a list; set fields.each = \"r\"" in warning


@pytest.mark.parametrize(("name", "cause"), [("id}", "stray brace"), ("{{id}}", "names no field")])
def test_a_name_that_is_no_template_is_a_path_with_a_warning(name, cause):
    fields = {"set": "s", "key": name, "time": f"at {name}"}
    config = parse({"kafka": [{"bootstrap_servers": "h:1", "topics": ["t"], "fields": fields}]})
    assert [cause in warning for warning in config.warnings()] == [True, True]
    decoded = decode({name: "x", f"at {name}": NOW - 9}, fields=config.kafka[0].fields)
    assert list(rows_of(decoded)) == [("s", "x", 1.0, (NOW - 9, 0), "{}")]


@pytest.mark.parametrize("encode", [as_json, as_msgpack])
@pytest.mark.parametrize(("copies", "rows"), [(1, 1), (20, 1), (1, 300)])
@pytest.mark.parametrize("key", ["car.plate", "best.0", "{car.plate}"])
def test_a_key_inside_a_list_is_a_column_if_the_time_is_one(encode, copies, rows, key):
    columns = {"car": [{"plate": "x"}, {"plate": "y"}], "best": [["x", 0.9], ["y", 0.8]]}
    columns |= {"site": ["a", "b"], "time": [NOW - 1, NOW - 2]}
    message = encode({name: column * rows for name, column in columns.items()})
    assert rows_of(mapped(*[message] * copies, set="{site}", key=key)) == {
        ("a", "x", 1.0, (NOW - 1, 0), "{}"): copies * rows,
        ("b", "y", 1.0, (NOW - 2, 0), "{}"): copies * rows,
    }
    one = encode({"car": {"plate": "x"}, "best": {"0": "x"}, "time": [NOW, NOW]})
    assert mapped(*[one] * copies, key=key).rejected == {"bad_time": copies}


@pytest.mark.parametrize("shape", ["records", "columns", "arrow", "parsed", "each"])
def test_forms_spell_packed_addresses_in_sets_keys_attributes_and_conditions(shape):
    routers = {"10.0.0.32": b"\n\0\0 ", "65.66.67.68": b"ABCD", "::1": bytes(15) + b"\1"}
    routers["192.0.2.255"] = b"\xc0\0\2\xff"
    peers = {"host": "host", "-": None, "2001:DB8:0::7": "2001:db8::7"}
    records = [{"r": packed, "peer": peer} for packed in routers.values() for peer in peers] * 100
    columns = {name: [record[name] for record in records] for name in ("r", "peer")}
    messages = {
        "records": list(map(as_msgpack, records)),
        "columns": [as_msgpack(columns)],
        "arrow": [as_arrow(columns)],
        "parsed": records,
        "each": [as_msgpack({"flows": records})],
    }[shape]
    fields = Fields(
        set="via/{r}",
        key="{r}>",
        attrs=("r", "peer"),
        each="flows" if shape == "each" else None,
        missing=("-",),
        only={"r": list(routers)[:3]},
        forms={"r": "ip", "peer": "IP"},
    )
    decoded = Decoder(DEFAULTS, fields=fields).decode(messages, NOW)
    assert rows_of(decoded) == {
        (f"via/{r}", f"{r}>", 1.0, (NOW, None), repr(({"peer": p} if p else {}) | {"r": r})): 100
        for r in list(routers)[:3]
        for p in peers.values()
    }
    assert (decoded.skipped, decoded.notices) == (300, [])


MANY = [{"n": number} for number in range(20_000)]


@pytest.mark.parametrize(
    ("shared", "fields", "reason"),
    [
        ({"key": "x" * 10**5}, {}, "too_large"),
        ({"key": "x" * 5000}, {}, "bad_key"),
        ({"a": "x" * 5000}, {"key": "{a}{a}{a}{n}"}, "bad_key"),
        ({"key": "x", "sets": [""] * 4000}, {"set": "{sets}{n}"}, "too_large"),
        ({"key": "x", "attrs": {f"a{n}": 1 for n in range(10**4)}}, {}, "too_many_attributes"),
    ],
    ids=["huge key", "long key", "template", "sets", "attributes"],
)
def test_items_cannot_multiply_their_message(shared, fields, reason):
    neighbour = {"cars": [{"n": 1}], "key": "x", "a": "x", "sets": ["s"]}
    messages = [as_json(shared | {"cars": MANY}), as_json(neighbour)]
    tracemalloc.start()
    try:
        decoded = mapped(*messages, each="cars", **fields)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (decoded.accepted, list(decoded.rejected)) == (1, [reason])
    # Spelled out, each of these takes from 100 MB to 2 GB. A template may first use up its room.
    assert peak < (160 if "key" in fields else 40) * 2**20


def test_small_messages_cannot_multiply_their_sets_together():
    square = {"sets": list(range(2100)), "cars": list(range(2100))}
    ordinary = {"sets": ["a", "b"], "cars": list(range(10))}
    decoded = mapped(square, ordinary, square, each="cars", set="{sets}", key="cars")
    assert (decoded.accepted, decoded.rejected) == (10, {"too_large": 2})

    keys = Envelopes(keys=[as_json({"sets": list(range(count))}) for count in (16, 17)])
    decoder = Decoder(DEFAULTS, fields=Fields(set="{@key.sets}"))
    decoded = decoder.decode([b'{"key": "x"}'] * 2, NOW, None, keys)
    assert (len(decoded.batch), decoded.rejected) == (16, {"bad_set": 1})
    assert "at most 16 items" in decoded.rejections[0].detail


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"forms": {"key": "IPv4"}}, "the form of 'key' must be ip, mac or uuid, not 'IPv4'"),
        ({"forms": {"to": {"ip": "ip"}}}, "a form is given for 'to.ip', which no set, key"),
        ({"each": "{cars}"}, "with no braces"),
        ({"time_format": "%d/%m"}, "time_format '%d/%m' has no year"),
        ({"only": {"type": []}}, "would skip every event"),
        ({"only": {"a": {"day": date(2026, 7, 4)}}}, "only.a.day: expected text or a plain number"),
        ({"missing": [float("nan")]}, "put it in quotes"),
    ],
)
def test_a_wrong_setting_is_explained(fields, cause):
    with pytest.raises(ConfigError, match=r"kafka\[0\].fields") as refusal:
        parse({"kafka": [{"bootstrap_servers": "h:1", "topics": ["t"], "fields": fields}]})
    assert cause in refusal.value.message
