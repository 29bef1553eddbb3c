"""Deltas, without a broker: however events are shared out, merging them gives the same sketch."""

import json
import random
from contextlib import suppress

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.reference import as_reference, reference_sketch, sketch_of
from tests.support.strategies import samplings, timed_sightings
from tests.support.streams import as_event, sketch_settings
from vennd.config import parse
from vennd.errors import FormatError, MismatchError
from vennd.events import Decoder
from vennd.grid import Pane
from vennd.sketch import encode, merge
from vennd.sources.kafka.scaleout.deltas import Codec
from vennd.sources.kafka.scaleout.sampler import Sampler

DEFAULTS = parse({})
PANE = Pane("A", 18262 * 86400)


def delta_of(config=DEFAULTS, keys="abc"):
    [record] = Codec(config).records(PANE, sketch_of(config.sampling, keys), 10**6)
    return record.value


@given(
    samplings,
    timed_sightings,
    st.sampled_from([0, 10**6]),
    st.sampled_from([300, 10**6]),
    st.data(),
)
def test_any_sharing_forgetting_and_resending_gives_the_reference(
    sampling, seen, budget, room, data
):
    config = parse({"sketch": sketch_settings(sampling)})
    workers, published = [Sampler(config, budget) for _ in range(3)], []

    def publish(worker, acknowledged):
        worker.compact()
        for panes, records in worker.unpublished(room):
            published.extend(records if acknowledged else records[: len(records) // 2])
            if acknowledged:
                worker.acknowledge(panes)

    for at in range(0, len(seen), 4):
        events = [as_event(*PANE, sighting) for sighting in seen[at : at + 4]]
        worker = data.draw(st.sampled_from(workers))
        worker.add(Decoder(config).decode([json.dumps(events).encode()], PANE.period).batch)
        if data.draw(st.booleans()):
            publish(worker, data.draw(st.booleans()))
    for worker in workers:
        publish(worker, True)
    merged = merge(sampling, [])
    for record in data.draw(st.permutations(published)):
        merged = merge(sampling, [merged, Codec(config).read(record.value)[1]])
    assert as_reference(merged) == reference_sketch(sampling, seen)


def test_no_part_of_a_split_delta_has_its_threshold_until_every_key_is_sent():
    codec, whole = Codec(DEFAULTS), sketch_of(DEFAULTS.sampling, range(10_000))
    records = list(codec.records(PANE, whole, 5000))
    parts = [codec.read(record.value)[1] for record in records]
    first_full = [part.exact for part in parts].index(False)
    assert max(record.size for record in records) <= 5000
    assert len({record.route for record in records}) == 1
    assert sum(map(len, parts[: first_full + 1])) == len(whole)
    assert encode(merge(DEFAULTS.sampling, parts)) == encode(whole)


@pytest.mark.parametrize("budget", [0, 2000, 10**6])
def test_a_worker_that_forgot_a_full_pane_still_publishes_its_registers(budget):
    config = parse({"sketch": {"k": 8}})
    worker, codec, parts = Sampler(config, budget), Codec(config), []
    for start in range(0, 2000, 100):
        events = [{"set": name, "key": key} for name in "ABC" for key in range(start, start + 100)]
        worker.add(Decoder(config).decode([json.dumps(events).encode()], PANE.period).batch)
        worker.compact()
        for panes, records in worker.unpublished(10**6):
            parts += [codec.read(record.value) for record in records]
            assert bool(worker.acknowledge(panes)) == (budget < 10**6)
    merged = merge(config.sampling, [sketch for pane, sketch in parts if pane == PANE])
    assert encode(merged) == encode(sketch_of(config.sampling, map(str, range(2000))))


@pytest.mark.parametrize(
    ("section", "name", "value"),
    [
        ("sketch", "seed", 1),
        ("sketch", "ranks", "exponential"),
        ("sketch", "key_type", "integer"),
        ("time", "pane", "1h"),
        ("time", "timezone", "Asia/Kolkata"),
    ],
)
def test_a_mismatch_is_refused_by_name(section, name, value):
    foreign = delta_of(parse({section: {name: value}}), [1, 2])
    with pytest.raises(MismatchError, match=f"made with {name} = {value!r}"):
        Codec(DEFAULTS).read(foreign)


def test_version_2_is_as_documented():
    shape = {"seed": 9001, "ranks": "priority", "key_type": "text", "pane": "1d", "timezone": "UTC"}
    assert msgpack.unpackb(delta_of()) == {
        "vennd": 2,
        "kind": "delta",
        "shape": shape,
        "set": "A",
        "period": PANE.period,
        "sketch": encode(sketch_of(DEFAULTS.sampling, "abc")),
    }


@pytest.mark.parametrize(
    "change",
    [
        {"set": ""},
        {"set": " A"},
        {"period": 1},
        {"period": 2**62},
        {"sketch": b""},
        {"kind": "x"},
        {"vennd": 1},
    ],
    ids=str,
)
def test_a_malformed_delta_is_refused(change):
    with pytest.raises(FormatError, match="not a valid"):
        Codec(DEFAULTS).read(msgpack.packb(msgpack.unpackb(delta_of()) | change))


def test_an_overlong_name_is_refused_before_it_is_normalised(monkeypatch):
    normalised = []
    monkeypatch.setattr("vennd.sources.kafka.scaleout.deltas.normal_text", normalised.append)
    name = "a" + "\u0301" * 80_000 + "\u0316" * 80_000
    with pytest.raises(FormatError, match="too long"):
        Codec(DEFAULTS).read(msgpack.packb(msgpack.unpackb(delta_of()) | {"set": name}))
    assert len(normalised) == 0


def test_mangled_deltas_raise_only_what_the_reader_expects():
    codec, sound, draw = Codec(DEFAULTS), delta_of(), random.Random(1)
    refused = 5000
    for _ in range(5000):
        mangled = bytearray(sound)
        mangled[draw.randrange(len(sound))] ^= draw.randrange(1, 256)
        with suppress(FormatError, MismatchError):
            refused -= codec.read(bytes(mangled)) is not None
    assert 4000 < refused < 5000
