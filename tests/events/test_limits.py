"""Each limit at its edge, and small messages that stand for huge ones."""

import gc
import struct
import tracemalloc

import numpy as np
import pyarrow as pa
import pytest

from tests.events.plain import NOW, as_arrow, as_json, as_msgpack, decode, keys_of
from vennd.config import Fields, parse
from vennd.events import Decoder

MIB = 2**20
ENCODINGS = (as_json, as_msgpack)
GOOD = {"set": "s", "key": "good"}


@pytest.mark.parametrize(
    ("parts", "most", "reason", "setting"),
    [
        (lambda n: {"key": "é" * 100 + "k" * (n - 200)}, 4096, "bad_key", "key_size"),
        (lambda n: {"set": "s" * n}, 1024, "bad_set", "name_size"),
        (lambda n: {"attrs": {"a" * n: 1}}, 1024, "bad_attribute", "name_size"),
        (lambda n: {"attrs": {"a": "v" * n}}, 1024, "bad_attribute", "value_size"),
        (
            lambda n: {"attrs": {f"a{i}": 1 for i in range(n)}},
            32,
            "too_many_attributes",
            "attributes",
        ),
    ],
)
def test_limits_of_an_event(parts, most, reason, setting):
    within, beyond = (GOOD | parts(size) for size in (most, most + 1))
    for encode in (as_json, as_msgpack, lambda event: as_arrow(pa.Table.from_pylist([event]))):
        decoded = decode(encode(within), encode(beyond))
        assert (decoded.accepted, decoded.rejected) == (1, {reason: 1})
        assert decoded.rejections[0].message == 1
        assert f"limits.{setting} ({most:,})" in decoded.rejections[0].detail
        assert decode(encode(beyond), limits={setting: most + 1}).accepted == 1


def test_the_limit_of_a_message():
    decoded = decode(*(as_json(GOOD).ljust(16 * MIB + more) for more in (0, 1)))
    assert (decoded.accepted, decoded.rejected) == (1, {"too_large": 1})


@pytest.mark.parametrize("names", [1000, 5000])
def test_a_flood_of_attribute_names_costs_only_its_own_events(names):
    flood = [{"set": "s", "key": n, "attrs": {f"a{n}": 1}} for n in range(names)]
    decoded = decode(flood, [GOOD | {"attrs": {"usual": 1}}] * 2)
    assert decoded.rejected == {"too_many_attributes": names - 255}
    assert keys_of(decoded).count("good") == 2


def zeros(codec):
    return as_arrow({"key": np.zeros(3 * MIB, "i8")}, compression=codec)


def understated(codec):
    """Compressed buffers that expand to far more than they say."""
    message = zeros(codec).replace(struct.pack("<q", 24 * MIB), struct.pack("<q", 8))
    return message.replace(struct.pack("<q", 3 * MIB), struct.pack("<q", 1))


def shared_views():
    one = pa.array(["x" * 60_000], pa.string_view())
    _, view, text = one.buffers()
    buffers = [None, pa.py_buffer(view.to_pybytes()[:16] * 20_000), text]
    return as_arrow({"key": pa.Array.from_buffers(one.type, 20_000, buffers)}, compression="zstd")


def one_long_list():
    sets = pa.ListArray.from_arrays([0, 8 * MIB], np.ones(8 * MIB, "i1"))
    return as_arrow({"key": ["k"], "set": sets}, compression="zstd")


def nested_types():
    array = pa.array([1])
    for _ in range(40):
        array = pa.StructArray.from_arrays([array], ["a"])
    return as_arrow({"key": ["k"], "attrs": array})


def wide_columns():
    return {"set": "s", "key": [1] * 600_000, "attrs": {f"a{n}": 1 for n in range(32)}}


HUGE = {
    "zstd": (lambda: zeros("zstd"), "too_large"),
    "lz4": (lambda: zeros("lz4"), "too_large"),
    "understated lz4": (lambda: understated("lz4"), "bad_message"),
    "understated zstd": (lambda: understated("zstd"), "bad_message"),
    "nulls": (
        lambda: as_arrow({"key": pa.NullArray.from_buffers(pa.null(), 2**30, [None])}),
        "too_large",
    ),
    "one run": (
        lambda: as_arrow({"key": pa.RunEndEncodedArray.from_arrays([2**30], ["k"])}),
        "too_large",
    ),
    "one long list": (one_long_list, "too_large"),
    "shared views": (shared_views, "too_large"),
    "nested types": (nested_types, "bad_message"),
    "one value for all": (lambda: as_msgpack(wide_columns()), "too_large"),
    "promised list": (lambda: b"\xdd\xff\xff\xff\xff", "bad_message"),
    "promised lists": (lambda: b"\xdd\x00\x01\x00\x00" * 50_000, "bad_message"),
    "deep msgpack": (lambda: b"\x91" * 100_000 + b"\x01", "bad_message"),
    "deep JSON": (lambda: b"[" * 100_000 + b"]" * 100_000, "bad_message"),
    "empty JSON maps": (lambda: b"[" + b"{}," * 4 * MIB + b"{}]", "too_large"),
}


def peak_of(*messages, **settings):
    tracemalloc.start()
    try:
        return decode(*messages, **settings), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("case", HUGE)
def test_what_would_expand_hugely_is_refused_in_little_memory(case):
    make, reason = HUGE[case]
    decoded, peak = peak_of(make(), GOOD)
    assert (keys_of(decoded), decoded.rejected) == (["good"], {reason: 1})
    assert peak < 32 * MIB


def test_the_limit_of_arrow_batches():
    decoded = decode(as_arrow({"set": ["s"] * 9000, "key": range(9000)}, rows=1))
    assert decoded.rejections[0].detail.startswith("more than 8,192 Arrow batches")


def test_lists_and_maps_are_counted_but_bytes_like_theirs_are_not():
    maps = b"\xdd" + (2 * MIB).to_bytes(4) + b"\x80" * 2 * MIB
    decoded = decode(maps, as_msgpack(GOOD | {"picture": b"\x80" * 2 * MIB}))
    assert (keys_of(decoded), decoded.rejected) == (["good"], {"too_large": 1})


def test_a_template_cannot_multiply_a_long_field():
    flood = {"key": "k", "long": "x" * 60_000, "tags": list(range(50_000))}
    usual = {"key": "good", "long": "x", "tags": "y"}
    decoded, peak = peak_of(flood, usual, fields=Fields(set="{long}/{tags}"))
    assert (keys_of(decoded), decoded.rejected) == (["good"], {"bad_set": 1})
    assert peak < 32 * MIB


@pytest.mark.parametrize(
    "messages",
    [
        [as_arrow({"set": pa.array(["s"]).dictionary_encode(), "key": [1], "attrs": [{"a": 1}]})],
        *([encode(GOOD), encode(GOOD | {"weight": 0}), b"{bad"] * 300 for encode in ENCODINGS),
        *([encode({"set": "s", "key": [f"k{i}" for i in range(999)]})] for encode in ENCODINGS),
    ],
    ids=["arrow", "json records", "msgpack records", "json columns", "msgpack columns"],
)
def test_a_message_is_let_go_without_waiting_for_the_garbage_collector(messages):
    decoder = Decoder(parse({}))
    decoder.decode(messages, NOW)
    gc.collect()
    gc.disable()
    try:
        assert decoder.decode(messages, NOW).accepted
        assert gc.collect() == 0
    finally:
        gc.enable()
