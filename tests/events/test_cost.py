"""Messages that are small, but would be much work for the store."""

import random
import tracemalloc
from collections import Counter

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
    plain_decode,
    rows_of,
)
from tests.events.test_limits import GOOD, MIB, peak_of
from vennd.config import Fields
from vennd.events import Decoder, steps, tables
from vennd.events.formats import documents
from vennd.grid import DAY

FAT = {f"{number}" * 500: "v" * 1000 for number in range(10, 42)}


def test_the_limit_on_the_sets_of_an_event():
    within, beyond = ({"set": [f"s{n}" for n in range(size)], "key": 1} for size in (5000, 5001))
    for encode in (as_json, as_msgpack, lambda event: as_arrow(pa.Table.from_pylist([event]))):
        decoded = decode(encode(within), encode(beyond))
        assert (len(decoded.batch), decoded.rejected) == (5000, {"too_many_sets": 1})
        assert decoded.rejections[0].detail == "5,001 is more than limits.event_sets (5,000)"
        assert decode(encode(beyond), limits={"event_sets": 5001}).accepted == 1
    assert decode(beyond, fields=Fields(set="x/{set}")).rejected == {"too_many_sets": 1}


def test_a_long_list_of_sets_is_refused_before_its_names_are_read():
    decoded, peak = peak_of(as_msgpack([{"set": [1] * MIB, "key": 1}, GOOD]))
    assert (keys_of(decoded), decoded.rejected) == (["good"], {"too_many_sets": 1})
    assert peak < 16 * MIB  # the list itself takes 8


COSTLY = {
    "attributes in each set": [
        {"set": [*range(n, n + 200)], "key": 1, "attrs": FAT} for n in range(0, 3000, 200)
    ],
    "keys in each set": [{"set": [*range(4000)], "key": f"{n}" * 4000} for n in range(9)],
    "one value for all sets": {"set": [*range(3000)], "key": [1] * 3000, "attrs": FAT},
    "one value for all days": {
        "set": "s",
        "key": [1] * 3000,
        "time": [NOW - day * DAY for day in range(3000)],
        "attrs": FAT,
    },
    "a code for each name": [
        {"set": [*range(100)] * 25, "key": 1, "attrs": {f"a{n}": 1}} for n in range(250)
    ],
}


@pytest.mark.parametrize("case", COSTLY)
def test_a_message_that_expands_too_far_costs_only_itself(case):
    decoded = decode(GOOD, GOOD, as_msgpack(COSTLY[case]), GOOD, None)
    assert (keys_of(decoded), decoded.rejected) == (["good"] * 3, {"too_large": 1, "tombstone": 1})
    rejection = decoded.rejections[0]
    assert (rejection.message, rejection.event) == (2, None)
    assert "limits.message_size" in rejection.detail


def test_a_larger_message_size_allows_more():
    assert decode(COSTLY["keys in each set"], limits={"message_size": "32MiB"}).accepted == 9


def test_an_event_that_expands_too_far_costs_only_itself():
    decoded = decode([{"set": [*range(sets)], "key": "k", "attrs": FAT} for sets in (262, 263)])
    assert (len(decoded.batch), decoded.rejected) == (262, {"too_large": 1})
    assert decoded.rejections[0].detail.startswith("64,008 bytes in each of 263 sets")


@pytest.mark.parametrize("encode", [as_json, as_msgpack])
def test_a_map_of_very_many_names_is_refused_before_it_is_built(encode):
    names = dict.fromkeys(map(str, range(200_000)), 1)
    for document in (GOOD | names, GOOD | {"attrs": names}):
        decoded, peak = peak_of(encode(document))
        assert decoded.rejected == {"too_large": 1}
        assert peak < 10 * MIB


def test_millions_of_small_negative_numbers_are_refused_unread():
    count = 9 * MIB
    decoded, peak = peak_of(b"\xdd" + count.to_bytes(4) + b"\xec" * count)
    assert decoded.rejected == {"too_large": 1}
    assert peak < 16 * MIB


def test_messages_are_judged_one_by_one():
    message = {"set": [*range(1500)], "key": [1] * 1500, "attrs": FAT}
    messages = [message | {"time": NOW - day * DAY} for day in range(3)]
    assert decode(*messages).accepted == 4500
    times = [each["time"] for each in messages for _ in range(1500)]
    joined = {"set": message["set"] * 3, "key": [1] * 4500, "time": times, "attrs": FAT}
    assert decode(joined).rejected == {"too_large": 1}


def test_a_value_that_a_pane_holds_once_counts_once():
    assert decode({"set": "s", "key": [*range(50_000)], "attrs": FAT}).accepted == 50_000


def untidy_events(rng, sets):
    return [
        {
            "set": sets(f"s{rng.randrange(40)}"),
            "key": rng.choice([None, *range(30)]),
            "weight": rng.choice([1, 2.5, None, None, 0]),
            "time": NOW - rng.randrange(30 * DAY),
            "attrs": {rng.choice("abc"): rng.choice([None, 1, "x", []])},
        }
        for _ in range(3000)
    ]


@pytest.mark.parametrize(
    "sets",
    [lambda own: own, lambda own: ["all", own], lambda own: [own, None, f"{own}/x"][: len(own)]],
    ids=["one set", "a shared set", "lists"],
)
def test_steps_hold_each_event_once_and_few_panes_each(monkeypatch, sets):
    monkeypatch.setattr(steps, "STEP", 100)
    monkeypatch.setattr(steps, "UNCUT", 200)
    monkeypatch.setattr(tables, "_SECTION", 700)
    events = untidy_events(random.Random(2), sets)
    expected, rejected = plain_decode(events)
    found = list(Decoder(DEFAULTS).decode_in_steps(as_json(events), NOW))
    parts = [part for step in found for part in step.parts]

    assert sum(map(rows_of, parts), Counter()) == expected
    assert sum((Counter(part.rejected) for part in parts), Counter()) == rejected
    assert sum(part.accepted for part in parts) == len(events) - sum(rejected.values())
    assert all(part.accepted == (~part.batch.continuations()).sum() for part in parts)
    assert [step.last for step in found] == [False] * (len(found) - 1) + [True]
    panes = [
        {(row[0], row[3][0] // DAY) for part in step.parts for row in rows_of(part)}
        for step in found
    ]
    assert max(map(len, panes)) <= 100
    assert sum(map(len, panes)) < 1.3 * len(set().union(*panes))


def test_a_message_with_much_to_store_in_few_panes_is_several_steps():
    message = as_msgpack({"set": [*range(1500)], "key": [1] * 1500, "attrs": FAT})  # 96 MB
    found = Decoder(DEFAULTS).decode_in_steps(message, NOW)
    sizes = [sum(part.accepted for part in step.parts) for step in found]
    assert sum(sizes) == 1500 and max(sizes) < 200


def test_many_events_in_few_panes_are_one_step():
    columns = {"set": [n % 1000 for n in range(300_000)], "key": [*range(300_000)]}
    [step] = Decoder(DEFAULTS).decode_in_steps(as_msgpack(columns), NOW)
    assert sum(part.accepted for part in step.parts) == 300_000


def test_a_table_in_sections_gives_the_same_events_and_places(monkeypatch):
    events = untidy_events(random.Random(3), lambda own: own)
    events[2900]["time"] = "soon"
    events[2900] |= {"key": 1, "weight": 1}
    columns = {part: [event[part] for event in events] for part in events[0]}
    coded = pa.table({"set": pa.array(columns["set"]).dictionary_encode(), "key": columns["key"]})
    messages = [as_json(events), as_msgpack(columns), as_arrow(coded)]
    whole = decode(*messages)
    monkeypatch.setattr(tables, "_SECTION", 300)
    cut = decode(*messages)
    assert (rows_of(cut), cut.rejections) == (rows_of(whole), whole.rejections)
    assert [r.event for r in cut.rejections if r.reason == "bad_time"] == [2900, 2900]


@pytest.mark.parametrize("encode", [as_json, as_msgpack])
def test_a_very_wide_map_is_refused_however_deep_it_lies(monkeypatch, encode):
    monkeypatch.setattr(documents, "_WIDEST_MAP", 70_000)
    within, beyond = ({f"{n}}}\\": 1 for n in range(size)} for size in (70_000, 70_001))
    beyond["5}\\"] = {}  # a map inside it does not restart the count
    for wrap in (lambda m: [GOOD | {"x": m}], lambda m: [GOOD | {"x": [[{"y": m}], m]}]):
        assert decode(encode(wrap(within))).accepted == 1
        decoded = decode(encode(wrap(beyond)), GOOD)
        assert (keys_of(decoded), decoded.rejected) == (["good"], {"too_large": 1})
        assert "more than 70,000 fields" in decoded.rejections[0].detail
    lookalikes = {"text": '"{' + ":" * 300_000, "number": 0xDF00012000}
    assert decode(encode([GOOD | lookalikes])).accepted == 1


TINY = 2**18
TINY_EVENTS = {  # each with the most bytes that decoding may take for an event
    "small numbers": ({"set": [-20] * TINY, "key": [-20] * TINY, "weight": [1] * TINY}, 75),
    "a few long keys": ({"set": "a", "key": (["é" * 32] + ["a"] * 1023) * (TINY // 1024)}, 60),
    "distinct keys": ({"set": "a", "key": [f"{n:x}" + "é" * (n < 1) for n in range(TINY)]}, 80),
}


@pytest.mark.parametrize("case", TINY_EVENTS)
def test_memory_for_each_of_many_tiny_events(monkeypatch, case):
    monkeypatch.setattr(tables, "_SECTION", 2**13)
    columns, most = TINY_EVENTS[case]
    message, decoder = as_msgpack(columns), Decoder(DEFAULTS)
    tracemalloc.start()
    try:
        first = next(decoder.decode_in_steps(message, NOW))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert sum(part.accepted for part in first.parts) == TINY
    assert peak / TINY < most


def test_columns_of_one_byte_integers():
    events = {"set": "s", "key": [*range(-32, 128)] * 20}
    assert Counter(keys_of(decode(as_msgpack(events)))) == Counter(map(str, events["key"]))
    events["key"][7] = None  # also one byte
    assert decode(as_msgpack(events)).rejected == {"no_key": 1}
