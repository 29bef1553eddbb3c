"""What each part of an event may be, and that a bad event costs only itself."""

import math
from datetime import UTC, datetime

import msgpack
import numpy as np
import pytest

from tests.events.plain import NOW, as_json, as_msgpack, decode, keys_of, rows_of
from vennd.config import Fields

NEW_YORK = {"timezone": "America/New_York"}
both_formats = pytest.mark.parametrize("encode", [as_json, as_msgpack])


def event(key="k", **parts):
    return {"set": "s", "key": key} | parts


def shapes(encode, events):
    """The events as a message each, as a list, and as columns."""
    columns = {name: [each.get(name) for each in events] for name in set().union(*events)}
    return [list(map(encode, events)), [encode(events)], [encode(columns)]]


def test_bad_messages_leave_their_neighbours():
    decoded = decode(event("a"), b"{bad", None, b"\xff", b"", b"42", b"\x81\xa1", event("b"))
    assert keys_of(decoded) == ["a", "b"]
    assert decoded.rejected == {"bad_message": 5, "tombstone": 1}
    assert [(r.message, r.event) for r in decoded.rejections] == [(n, None) for n in range(1, 7)]


@both_formats
def test_keys_that_are_null_empty_or_absent(encode):
    for messages in shapes(encode, [event(None), event(""), {"set": "s"}, event("a")]):
        decoded = decode(*messages)
        assert (keys_of(decoded), decoded.rejected) == (["a"], {"no_key": 3})


@both_formats
def test_weights(encode):
    weights = [0, -1, math.nan, math.inf, True, "heavy", 99.85]
    for messages in shapes(encode, [event(weight=weight) for weight in weights]):
        decoded = decode(*messages)
        assert decoded.rejected == {"bad_weight": 6}
        assert decoded.batch.entries.weights.tolist() == [99.85]


@both_formats
def test_spellings_of_a_key(encode):
    sent = [42, 42.0, "42", " 42\t", "007", 7, "é", "e\u0301", "É", 2**53, 2**53 + 1]
    kept = ["42"] * 4 + ["007", "7", "é", "é", "É", "9007199254740992", "9007199254740993"]
    assert keys_of(decode(encode([event(key) for key in sent]))) == sorted(kept)
    odd = [True, {"a": 1}, math.nan, 2.0**60, "\udcff"]
    assert decode(encode([event(key) for key in odd])).rejected == {"bad_key": 5}


def test_integer_keys():
    sent = [7, "007", 7.0, -(2**63), 2**63, "x", 1.5, ""]
    decoded = decode([event(key) for key in sent], sketch={"key_type": "integer"})
    assert keys_of(decoded) == [-(2**63), 7, 7, 7]
    assert decoded.rejected == {"bad_key": 3, "no_key": 1}


def test_rejections_name_the_event_and_are_few():
    decoded = decode([event(), "text", *[event(weight=-n) for n in range(50)]])
    assert (decoded.accepted, decoded.rejected) == (1, {"bad_event": 1, "bad_weight": 50})
    assert [r.event for r in decoded.rejections] == [1, 2, 3, 4, 5, 6]
    assert decoded.rejections[2].detail == "weight -1: expected a number above 0"


def test_columns_of_unequal_length_are_refused():
    [rejection] = decode({"set": ["a", "b"], "key": [1, 2, 3]}).rejections
    assert rejection.detail.startswith("'set' has 2 values for 3 keys")


@pytest.mark.parametrize(
    "time",
    [
        *["2026-07-04T13:30:00Z", "2026-07-04T09:30:00-04:00", "2026-07-04 19:00+0530"],
        *["2026-07-04T09:30:00", "2026-07-04 09:30", "2026/07/04 9:30 AM", "20260704T093000"],
        *["2026-07-04 13:30:00.999999999 UTC", "2026-07-04T09:30-04:00[America/New_York]"],
        *[NOW * scale for scale in (1, 10**3, 10**6, 10**9)],
        *[str(NOW * scale + scale - 1) for scale in (1, 10**3, 10**6, 10**9)],
        *[NOW + 0.9, f"{NOW}.9", NOW * 1e3, msgpack.Timestamp(NOW, 999_999_999)],
    ],
    ids=str,
)
def test_forms_of_one_time(time):
    decoded = decode(as_msgpack(event(time=time)), times=np.array([0]), time=NEW_YORK)
    assert decoded.batch.seconds.tolist() == [NOW]


@pytest.mark.parametrize(
    ("wall", "utc"),
    [
        ("2026-07-04", "2026-07-04T04:00"),
        ("2026-03-08T01:59:59", "2026-03-08T06:59:59"),
        ("2026-03-08T02:30:00", "2026-03-08T07:00"),  # skipped: when the clock jumps over it
        ("2025-11-02T01:30:00", "2025-11-02T05:30"),  # repeated: the first time
        ("2025-11-02T02:00:00", "2025-11-02T07:00"),
    ],
)
def test_a_time_without_a_zone_is_on_the_local_clock(wall, utc):
    expected = datetime.fromisoformat(utc).replace(tzinfo=UTC).timestamp()
    assert decode(event(time=wall), time=NEW_YORK).batch.seconds.tolist() == [expected]


@pytest.mark.parametrize(
    ("time", "detail"),
    [
        ("04/07/2026", "never guessed"),
        ("13/07/2026 09:30", "--time-format"),
        ("4 juillet 2026", "--time-format"),
        ("2026-07-04 09:30 EST", "EST is out of season"),
        ("2026-02-30", "day is out of range"),
        (20260704, "may be a date or a time since 1970"),
        (True, "expected ISO 8601"),
        (math.inf, "years 2 to 9998"),
    ],
)
def test_times_that_are_refused(time, detail):
    [rejection] = decode(event(time=time)).rejections
    assert rejection.reason == "bad_time"
    assert detail in rejection.detail


def test_time_comes_from_the_event_then_the_record_then_the_clock():
    events = [event("own", time=NOW - 5), event("record"), event("clock")]
    decoded = decode(*events, times=np.array([1, (NOW - 9) * 1000 + 999, -1]))
    assert {row[1]: NOW - row[3][0] for row in rows_of(decoded)} == {
        "own": 5,
        "record": 9,
        "clock": 0,
    }


def test_the_edges_of_retention_and_of_the_future():
    ages = [86400 * 7 + 1, 86400 * 7, -86400, -86401]
    decoded = decode([event(age, time=NOW - age) for age in ages], time={"retention": "7d"})
    assert keys_of(decoded) == ["-86400", "604800"]
    assert decoded.rejected == {"too_old": 1, "too_new": 1}


@both_formats
def test_mapping_reaches_into_maps_and_feeds_several_sets(encode):
    fields = Fields(
        set=("{at.borough}/{at.camera}", "tag/{tags}", "all"), key="car.plate", attrs=("car.axles",)
    )
    records = [
        {"at": {"borough": "bx", "camera": 12}, "car": {"plate": "A", "axles": 3}, "tags": [1, 2]},
        {"at": {"borough": "bx"}, "car.plate": "B"},
        {"car": "C"},
    ]
    decoded = decode(encode(records), fields=fields)
    assert (decoded.accepted, decoded.rejected) == (2, {"no_key": 1})
    assert {(row[0], row[1], row[4]) for row in rows_of(decoded)} == {
        *[(name, "A", "{'car.axles': 3}") for name in ("bx/12", "tag/1", "tag/2", "all")],
        ("all", "B", "{}"),
    }


def test_only_one_field_of_a_template_may_be_a_list():
    record = {"a": [1, 2], "b": [3, 4], "key": "k"}
    [rejection] = decode(record, fields=Fields(set="{a}/{b}")).rejections
    assert rejection[:2] == ("bad_set", "set names: only one field of a template may be a list")


@pytest.mark.parametrize("template", ["", "{a", "a}", "{}", ()])
def test_a_template_that_cannot_be_read(template):
    with pytest.raises(ValueError, match=r"^set "):
        Fields(set=template)
