"""Arrow IPC as pyarrow writes it, whole and damaged."""

import io
import random
import subprocess
import sys
from datetime import UTC, date, datetime
from decimal import Decimal
from uuid import UUID

import numpy as np
import pyarrow as pa
import pytest

from tests.events.plain import NOW, as_arrow, decode, keys_of, rows_of
from vennd.config import Fields

LONG = "a text that a view cannot hold itself"
SECOND_IS_NULL = pa.array([False, True, False])
TEXT_TYPES = [pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.binary_view()]
RUNS = pa.RunEndEncodedArray.from_arrays([1, 3], ["p", "q"])
CODES = pa.array([0, 1, 0], pa.int8())
SPARSE = pa.UnionArray.from_sparse(CODES, [pa.array([1, 2, 3]), pa.array(list("abc"))])
DENSE = pa.UnionArray.from_dense(
    CODES, pa.array([0, 0, 1], pa.int32()), [pa.array([1, 2]), pa.array(["a"])]
)
UNREAD = [
    SPARSE,
    DENSE,
    pa.array([1, None, 3], pa.duration("s")),
    pa.array([1, None, 3], pa.time32("s")),
    pa.array([(1, 2, 3), None, None], pa.month_day_nano_interval()),
    pa.array([["a"], None, []], pa.list_view(pa.string())),
]
NESTED = [pa.array([[["a"]], None, []]), pa.array([[{"a": 1}], None, []])]


def struct(**arrays):
    return pa.StructArray.from_arrays(arrays.values(), list(arrays), mask=SECOND_IS_NULL)


# A part of an event as an array, and as JSON has it.
READ = [
    *[("key", pa.array([LONG, None, "é"], kind), [LONG, None, "é"]) for kind in TEXT_TYPES],
    *[
        ("key", pa.array([7, None, 100], kind), [7, None, 100])
        for kind in ("int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "float64")
    ],
    ("key", pa.array([2**64 - 1, 0, 2**53 + 1], "uint64"), [2**64 - 1, 0, 2**53 + 1]),
    ("key", pa.array([-128, -1, 127], "int8"), [-128, -1, 127]),
    ("key", pa.array(["ab", "ab", "ab"]), ["ab"] * 3),
    ("key", pa.array(["ab", "cd", "ab"]), ["ab", "cd", "ab"]),
    ("key", pa.array(["a\0", "b\0", "cd"]), ["a\0", "b\0", "cd"]),
    ("key", pa.array([b"ab", None, b"cd"], pa.binary(2)), ["ab", None, "cd"]),
    ("key", pa.array([UUID(int=5).bytes] * 3, pa.uuid()), [str(UUID(int=5))] * 3),
    ("key", pa.array([10**30, None, -4], pa.decimal256(40, 2)), [str(10**30), None, -4]),
    ("key", pa.array([2**62 + 1, None, -4], pa.decimal128(38, 0)), [2**62 + 1, None, -4]),
    ("key", pa.array([2**63, None, -4], pa.decimal128(38, 0)), [2**63, None, -4]),
    ("key", pa.array([2**53 + 1, None, 4], pa.decimal128(38, 2)), [2**53 + 1, None, 4]),
    ("key", pa.nulls(3), [None] * 3),
    ("set", RUNS, ["p", "q", "q"]),
    ("set", pa.array(["a", None, "a"]).dictionary_encode(), ["a", None, "a"]),
    ("set", pa.array([None] * 3, "string").dictionary_encode(), [None] * 3),
    ("set", pa.DictionaryArray.from_arrays(CODES, ["a", None, "c", "d"]), ["a", None, "a"]),
    *[
        ("set", pa.array([["a", "b"], None, ["c", None]], kind), [["a", "b"], None, ["c"]])
        for kind in (pa.list_(pa.utf8()), pa.large_list(pa.utf8()), pa.list_(pa.utf8(), 2))
    ],
    ("weight", pa.array([99.85, None, 0], "float32"), [99.85, None, 0]),
    ("weight", pa.array(np.array([1.5, 2, 0.1], "float16")), [1.5, 2, 0.1]),
    ("weight", pa.array([Decimal("99.85"), None, 2], pa.decimal128(5, 2)), [99.85, None, 2]),
    *[
        (
            "time",
            pa.array([datetime(2026, 7, 4, 9, tzinfo=UTC), None, 0], pa.timestamp(unit, "UTC")),
            ["2026-07-04T09:00Z", None, "1970-01-01T00:00Z"],
        )
        for unit in ("s", "ms", "us", "ns")
    ],
    ("time", pa.array([datetime(2026, 7, 4, 9)] * 3), ["2026-07-04T09:00"] * 3),
    *[
        ("time", pa.array([date(2026, 1, 2), None, None], kind), ["2026-01-02", None, None])
        for kind in ("date32", "date64")
    ],
    (
        "attrs",
        struct(run=RUNS, flag=[True, True, False], none=pa.nulls(3), n=[1.5, 2.5, None]),
        [{"run": "p", "flag": True, "n": 1.5}, None, {"run": "q", "flag": False}],
    ),
    (
        "attrs",
        pa.array([{"a": 1, "b": None}, None, {}], pa.map_(pa.string(), pa.int8())),
        [{"a": 1}, None, {}],
    ),
]
USUAL = {"set": ["s"] * 3, "key": ["x", "y", "z"]}
NEW_YORK = {"timezone": "America/New_York"}


def outcome(message, **settings):
    decoded = decode(message, time=NEW_YORK, **settings)
    return rows_of(decoded), decoded.rejected


@pytest.mark.parametrize(("part", "array", "values"), READ, ids=lambda v: getattr(v, "type", ""))
def test_each_type_reads_as_its_json_does(part, array, values):
    expected = outcome(USUAL | {part: values})
    for options in (
        {},
        {"rows": 2, "compression": "lz4"},
        {"new": pa.ipc.new_file, "compression": "zstd"},
    ):
        assert outcome(as_arrow(USUAL | {part: array}, **options)) == expected


def test_columns_that_are_not_wanted_may_have_any_type():
    others = {
        f"c{n}": array for n, array in enumerate([*UNREAD, *NESTED, *(case[1] for case in READ)])
    }
    vehicle = struct(odd=SPARSE, plate=["x", "y", "z"])
    message = as_arrow(others | {"vehicle": vehicle, "set": USUAL["set"]})
    decoded = decode(message, fields=Fields(key="vehicle.plate"))
    assert (keys_of(decoded), decoded.rejected) == (["x", "z"], {"no_key": 1})


@pytest.mark.parametrize("array", UNREAD, ids=lambda array: str(array.type)[:20])
def test_a_wanted_column_of_an_unread_type_is_named(array):
    """The unions, in a struct with nulls, abort a process that has pyarrow take them out."""
    [rejection] = decode(as_arrow(USUAL | {"attrs": struct(odd=array)})).rejections
    assert rejection.reason == "bad_message"
    assert "has the Arrow type" in rejection.detail


@pytest.mark.parametrize("array", NESTED, ids=lambda array: str(array.type)[:20])
def test_nested_lists_are_read_but_are_no_attribute(array):
    decoded = decode(as_arrow(USUAL | {"attrs": struct(odd=array)}))
    assert (decoded.accepted, decoded.rejected) == (1, {"bad_attribute": 2})


@pytest.mark.parametrize("deltas", [False, True])
def test_dictionaries_may_grow_or_be_replaced(deltas):
    dictionaries = [["a"], ["a", "b"], ["a", "b", "c"]] if deltas else [["a"], ["b"], ["c"]]
    sink, options = io.BytesIO(), pa.ipc.IpcWriteOptions(emit_dictionary_deltas=deltas)
    arrays = [pa.DictionaryArray.from_arrays([len(each) - 1], each) for each in dictionaries]
    batches = [pa.record_batch({"set": ["s"], "key": array}) for array in arrays]
    with pa.ipc.new_stream(sink, batches[0].schema, options=options) as writer:
        for batch in batches:
            writer.write_batch(batch)
        assert writer.stats.num_dictionary_deltas == 2 * deltas
    assert keys_of(decode(sink.getvalue())) == ["a", "b", "c"]


def test_text_that_is_not_utf8_costs_only_its_event():
    keys = pa.array([b"a", b"\xff", b"b"]).view(pa.string())
    decoded = decode(as_arrow(USUAL | {"key": keys}))
    assert (keys_of(decoded), decoded.rejected) == (["a", "b"], {"bad_key": 1})


@pytest.mark.parametrize(
    ("message", "detail"),
    [
        (as_arrow(USUAL) * 2, "more follows the end"),
        (as_arrow(USUAL)[:-20], "cut short"),
        (as_arrow(USUAL, metadata_version=pa.ipc.MetadataVersion.V4), "not V5"),
        (as_arrow({"set": ["s"], "plate": ["x"]}), "expected a column 'key'"),
        (as_arrow(pa.table([["s"], ["x"], ["y"]], ["set", "key", "key"])), "two columns"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_message_that_cannot_be_read_whole_is_refused_whole(message, detail):
    decoded = decode(message)
    assert (decoded.accepted, decoded.rejected) == (0, {"bad_message": 1})
    assert detail in decoded.rejections[0].detail


def test_decoding_needs_no_pyarrow():
    script = (
        "import sys; sys.modules['pyarrow'] = None\n"
        "from vennd.config import parse; from vennd.events import Decoder\n"
        "print(Decoder(parse({})).decode([sys.stdin.buffer.read()], 0).accepted)"
    )
    message = as_arrow(USUAL, compression="lz4")
    assert subprocess.check_output([sys.executable, "-c", script], input=message) == b"3\n"


def damage(rng, message):
    """Sizes and offsets are aligned words, so whole ones are replaced as well as bytes."""
    data = bytearray(message)
    for _ in range(rng.choice([1, 1, 3])):
        size = rng.choice([1, 1, 4, 8])
        at, top = rng.randrange(len(data) // size) * size, 256**size
        value = rng.choice([0, 1, 2, 17, top // 2 - 1, top // 2, top - 1, rng.randrange(top)])
        data[at : at + size] = value.to_bytes(size, "little")
    return bytes(data[: rng.choice([None] * 9 + [rng.randrange(len(data))])])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(len(READ)))
def test_damage_costs_only_its_own_message(seed):
    rng, (part, array, _) = random.Random(seed), READ[seed]
    columns = {part: array, "other": rng.choice(UNREAD)}
    message = as_arrow(USUAL | columns, compression=[None, "zstd", None, "lz4"][seed % 4])
    damaged = [damage(rng, message) for _ in range(100)]
    decoded = decode(*damaged, {"set": "last", "key": "k"}, limits={"message_size": "64KiB"})
    assert rows_of(decoded)["last", "k", 1.0, (NOW, None), "{}"] == 1
    assert decoded.rejected["bad_message"] > 10
