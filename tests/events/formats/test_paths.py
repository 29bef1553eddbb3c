"""The result depends on the events alone, whichever way they are sent and read."""

import contextlib
import math
import random
from collections import Counter
from datetime import UTC, datetime

import msgpack
import numpy as np
import pyarrow as pa
import pytest

from tests.events.plain import (
    DEFAULTS,
    NOW,
    as_arrow,
    as_json,
    as_msgpack,
    as_tight_json,
    mutate,
    plain_decode,
    rows_of,
)
from vennd.config import Fields, parse
from vennd.events import REASONS, Decoder
from vennd.events.columns import factorise, to_list
from vennd.events.formats.scan_columns import scan_columns
from vennd.events.formats.scan_records import scan_records
from vennd.events.mapping import FieldMap

PAYS = "vennd.events.formats.scan_records._pays"
ENCODERS = [as_json, as_tight_json, as_msgpack]
CONFIGS = [
    DEFAULTS,
    parse({"sketch": {"key_type": "integer"}, "time": {"timezone": "America/New_York"}}),
    parse(
        {
            "time": {"timezone": "Australia/Lord_Howe", "retention": "200d"},
            "limits": {"key_size": 7, "name_size": 5, "value_size": 4},
        }
    ),
]
ODD = [
    *[None, True, False, 0, 1, -1, -40, 1.0, 42.0, 1.5, 200, 70000, 2**53 + 1, 2.0**53, 2**63],
    *[math.nan, math.inf, 1e-101, 1e100, 1e101, 20260704, 202607040930, -(2**63), 2**64 - 1],
    *["", " ", " a", "a\t", "a b", "a\0", "\0a", "é", "e\u0301", "\u00a0a", "\udcff", 'a"b', "a\\"],
    *["x" * 31, "x" * 32, "x" * 64, "x" * 65, "x" * 600, "007", "+7", "-7", "1.5", "9" * 19, "1e3"],
    *["2026-03-08T02:30:00", "2025-11-02 01:30:00", "2026-02-29T00:00:00Z", "2026-07-04"],
    *["2026-04-05T01:45:00.5", "2026-07-03T23:59:59.9999999Z", "2026-07-04T09:30:00+24:00"],
    *["2026-07-03T24:00:00Z", "2026-07-04T09:30:00.Z", "20260704", "1783171800000", "04/07/2026"],
    *[{}, {"a": 1}, {"a": "b"}],
]


@pytest.fixture(autouse=True)
def scan_short_runs(monkeypatch):
    """The scanner of records takes only runs of thousands, which would make these tests slow."""
    monkeypatch.setattr(PAYS, lambda format, messages, slots: messages >= 128)


def iso(rng):
    wall = datetime.fromtimestamp(NOW - rng.randrange(3 * 10**7), UTC).replace(tzinfo=None)
    return wall.isoformat() + rng.choice(["", ".25"]) + rng.choice(["", "Z", "-04:00", "+05:30"])


USUAL = {
    "set": [lambda r: f"s{r.randrange(30)}", lambda r: r.choice("ab"), lambda r: r.randrange(9)],
    "key": [
        lambda r: f"{r.randrange(10**6):06}",
        lambda r: "k" * r.randrange(1, 20),
        lambda r: r.randrange(10 ** r.randrange(1, 19)),
        lambda r: r.randrange(2**20, 2**30),
    ],
    "weight": [None, lambda r: r.random() * 9, lambda r: r.randrange(1, 4)],
    "time": [
        None,
        iso,
        lambda r: NOW - r.random() * 3e7,
        lambda r: (NOW - r.randrange(10**7)) * 10 ** r.choice([0, 3, 6, 9]),
        lambda r: str(NOW * 1000 - r.randrange(10**9)),
    ],
    "attrs": [None, lambda r: {"class": r.choice(["taxi", "bus"]), "axles": r.randrange(3)}],
}


def some_events(rng, count=400, lists=True):
    """One producer's events, with a few odd values among them."""
    makers = {name: make for name, choices in USUAL.items() if (make := rng.choice(choices))}
    events = [{name: make(rng) for name, make in makers.items()} for _ in range(count)]
    odd = rng.sample(ODD, rng.choice([1, 3, len(ODD)]))
    for event in rng.sample(events, rng.choice([0, 1, 3, count // 3])):
        name = rng.choice(list(makers))
        if name == "attrs" and rng.random() < 0.8:
            event[name]["class"] = rng.choice(odd)
        elif lists and name == "set" and rng.random() < 0.3:
            event[name] = rng.choices([*odd, "a", "b"], k=rng.randrange(3))
        else:
            event[name] = rng.choice(odd)
    return events


def columns_of(events):
    columns = {name: [event[name] for event in events] for name in events[0]}
    maps = columns.get("attrs", [None])
    if all(type(attrs) is dict and list(attrs) == ["class", "axles"] for attrs in maps):
        columns["attrs"] = {name: [attrs[name] for attrs in maps] for name in maps[0]}
    return columns


def outcome(config, messages):
    decoded = Decoder(config).decode(messages, NOW)
    return rows_of(decoded), decoded.rejected


@pytest.mark.parametrize("seed", range(40))
def test_every_shape_and_format_agrees_with_the_plain_decoder(seed):
    rng = random.Random(seed)
    events, config = some_events(rng), rng.choice(CONFIGS)
    expected = plain_decode(events, config)
    for encode in ENCODERS:
        assert outcome(config, [encode(event) for event in events]) == expected
        assert outcome(config, [encode(events)]) == expected
        halves = [events[:300], events[300:]]
        assert outcome(config, [encode(columns_of(half)) for half in halves]) == expected


@pytest.mark.parametrize("seed", range(40))
def test_arrow_agrees_with_the_plain_decoder(seed):
    rng = random.Random(seed)
    events, config = some_events(rng, 60, lists=False), rng.choice(CONFIGS)
    columns = {}
    for name in events[0]:
        usual = Counter(type(event[name]) for event in events).most_common(1)[0][0]
        for event in events:
            value = event[name]
            if type(value) is not usual or value in ("\udcff", 2**63, 2**64 - 1):
                event[name] = None
            elif usual is dict:
                event[name] = {"class": str(value.get("class")).replace("\udcff", "")}
        columns[name] = pa.array([event[name] for event in events])
        if usual is not dict and rng.random() < 0.4:
            columns[name] = columns[name].dictionary_encode()
    message = as_arrow(columns, rows=25, compression=rng.choice([None, "zstd", "lz4"]))
    assert outcome(config, [message]) == plain_decode(events, config)


@pytest.mark.parametrize("encode", ENCODERS)
def test_odd_messages_leave_their_neighbours_to_the_scanner(encode):
    events = [{"set": f"s{n % 7}", "key": f"k{n}", "weight": n + 0.5} for n in range(500)]
    odd = [b"\xc1", b"", b"{bad", encode({"key": None}), encode([events[0]]), b" " * 5000]
    messages = [*map(encode, events[:250]), *odd, *map(encode, events[250:])]
    format = "msgpack" if encode is as_msgpack else "json"
    _, left = scan_records(messages, FieldMap(Fields()), format, 2**24)
    assert left.tolist() == list(range(250, 256))


@pytest.mark.parametrize("encode", ENCODERS)
def test_a_long_column_of_texts_is_scanned(encode):
    events = [{"set": f"s{n % 7}", "key": f"k{n}", "weight": n + 0.5} for n in range(500)]
    fields = FieldMap(Fields())
    format = "msgpack" if encode is as_msgpack else "json"
    assert scan_columns(encode(columns_of(events)), fields, format)["key"].dtype.kind == "S"


def test_timestamps_agree_one_at_a_time_and_together():
    stamps = [msgpack.Timestamp(NOW - n, ns) for n in range(99) for ns in (0, 5, 999_999_999)]
    events = [{"set": "a", "key": n, "time": stamp} for n, stamp in enumerate(stamps)]
    expected = plain_decode(events)
    assert {row[3] for row in expected[0]} == {(NOW - n, ms) for n in range(99) for ms in (0, 999)}
    for messages in (events, events[::3], events[:5]):
        for shape in (messages, [messages], [columns_of(messages)]):
            assert outcome(DEFAULTS, list(map(as_msgpack, shape))) == plain_decode(messages)


@contextlib.contextmanager
def no_fast_paths():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(PAYS, lambda *_: False)
        patch.setattr("vennd.events.formats.messages.scan_columns", lambda *_: None)
        patch.setattr("vennd.events.formats.messages.typed_decoder", lambda _: None)
        yield


@pytest.mark.parametrize("seed", range(18))
def test_damaged_messages_read_the_same_with_and_without_fast_paths(seed):
    rng = random.Random(seed)
    events, encode = some_events(rng, 600), ENCODERS[seed % 3]
    messages = [encode(event) for event in events]
    messages[::2] = [mutate(rng, message) for message in messages[::2]]
    messages += [mutate(rng, encode(columns_of(events[:250]))) for _ in range(6)]
    decoder = Decoder(rng.choice(CONFIGS))
    scanned = decoder.decode(messages, NOW)
    with no_fast_paths():
        plain = decoder.decode(messages, NOW)
    assert (rows_of(scanned), scanned.rejected) == (rows_of(plain), plain.rejected)
    assert [(r.reason, r.message, r.event) for r in scanned.rejections] == [
        (r.reason, r.message, r.event) for r in plain.rejections
    ]
    assert all(r.reason in REASONS and r.detail.isprintable() for r in scanned.rejections)


@pytest.mark.parametrize("distinct", [1, 100, 20_000])
def test_factorising_keeps_every_value(distinct):
    numbers = np.random.default_rng(distinct).integers(distinct, size=30_000)
    for column in (numbers, np.strings.add(b"a-long-prefix/", numbers.astype("S"))):
        coded = factorise(column)
        assert to_list(coded) == column.tolist()
        assert len(coded.values) < 1.01 * len(set(column.tolist())) + 1


def anything(rng, depth):
    """Values of any type in any place, with maps that have the names of an event's parts."""
    if depth and (kind := rng.random()) < 0.15 * depth**2:
        return {name: anything(rng, depth - 1) for name in rng.sample([*USUAL, "a", 1], 5)}
    if depth and kind > 0.8:
        return [anything(rng, depth - 1) for _ in range(rng.randrange(3))]
    return rng.choice(ODD)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(12))
def test_documents_of_any_shape_cost_only_themselves(seed):
    rng = random.Random(seed)
    fields = rng.choice([Fields(), Fields(set=("{set}", "{a}/{time.a}"), attrs=("a", "key.a"))])
    messages = [ENCODERS[seed % 3](anything(rng, 2)) for _ in range(200)]
    decoded = Decoder(DEFAULTS, fields=fields).decode([*messages, b'{"set":"z","key":"z"}'], NOW)
    assert rows_of(decoded)["z", "z", 1.0, (NOW, None), "{}"] == 1
    assert len(decoded.rejected) > 5
    assert all(r.reason in REASONS and r.detail.isprintable() for r in decoded.rejections)
