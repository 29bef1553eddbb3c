import doctest
import pickle
import re
import subprocess
import sys
import zlib
from pathlib import Path

import datasketches
import msgpack
import numpy as np
import pyarrow
import pytest

import vennd
from tests.support.reference import as_reference, reference_sketch
from vennd import QueryError, Sketch, VenndError, answer
from vennd.sketch import Sampling

PAGE = Path(__file__).parents[1] / "docs" / "python.md"


def count(sketch):
    return answer("count(a)", {"a": sketch})["estimate"]


def refusal(call, *args, **kwargs):
    with pytest.raises(VenndError) as caught:
        call(*args, **kwargs)
    return caught.value


def test_the_examples_in_the_docs(shared_daemon, monkeypatch):
    monkeypatch.setenv("VENND_SOCKET", str(shared_daemon.socket))
    failed, attempted = doctest.testfile(str(PAGE), module_relative=False, encoding="utf-8")
    assert (failed, attempted) == (0, PAGE.read_text("utf-8").count(">>> "))


def test_the_docs_list_every_public_name():
    listed = re.findall(r"`(\w+)`", PAGE.read_text("utf-8").split("\n\n")[1])
    assert sorted(listed) == sorted(["vennd", *vennd.__all__])
    assert all(getattr(vennd, name).__doc__ for name in vennd.__all__)


def test_imports_are_paid_for_only_when_used():
    program = """if True:
        import sys, vennd
        vennd.Client, vennd.AsyncClient, vennd.quote
        assert "numpy" not in sys.modules
        sets = {"a": vennd.Sketch(range(99), k=8), "b": vennd.Sketch(range(50), k=8)}
        for q in ("count(a & b)", "jaccard(a, b)", "avg(weight, a)", "overlap(a, b)"):
            vennd.answer(q, sets)
        assert not {"scipy.stats", "scipy.optimize", "aiohttp", "sqlite3"} & sys.modules.keys()
    """
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("ranks", ["priority", "exponential"])
def test_answers_are_the_daemons(new_daemon, ranks):
    client, sets = new_daemon(f'[sketch]\nk = 32\nranks = "{ranks}"').client, {}
    for name, keys in {"a": np.arange(900), "b": np.arange(500, 1200)}.items():
        weights, attrs = 1 + keys % 7, {"size": keys % 3}
        client.ingest({"set": name, "key": keys, "weight": weights, "attrs": attrs, "time": 0})
        sets[name] = Sketch(keys, weights=weights, attrs=attrs, k=32, ranks=ranks)
    for q in [
        "weight(a - b) by size",
        "jaccard(a, b) using scs",
        'avg(size, * where key like "1%")',
        "overlap(each(*))",
        "sample(a & b, 5)",
    ]:
        assert answer(q, sets, confidence=0.9) == client.query(q, confidence=0.9)


def test_it_keeps_what_the_plain_sampler_keeps():
    sightings = [(f"k{i % 70}", 1 + i % 4, {"n": i % 3}) for i in range(200)]
    keys, weights, attrs = zip(*sightings, strict=True)
    made = Sketch(keys, weights=weights, attrs={"n": [a["n"] for a in attrs]}, k=16)
    assert as_reference(made._sketch) == reference_sketch(Sampling(k=16), sightings)


@pytest.mark.parametrize("key_type", ["text", "integer"])
@pytest.mark.parametrize(
    "keys",
    [
        lambda: iter([3, 1, 2, 1]),
        lambda: {1, 2, 3},
        lambda: ["1", " 2 ", b"3"],
        lambda: [np.int8(1), np.float32(2), np.str_("3")],
        lambda: np.array([1, 2, 3], np.uint64),
        lambda: np.array([1, 2, 3], ">i2"),
        lambda: np.array([1, 2, 3], np.float32),
        lambda: np.array(["1", "2", "3"]),
        lambda: np.array([1, "2", 3.0], object),
        lambda: pyarrow.array(["1", "2", "3"]),
    ],
)
def test_every_form_of_the_same_keys_gives_one_sketch(keys, key_type):
    assert Sketch(keys(), key_type=key_type) == Sketch([1, 2, 3], key_type=key_type)


def test_keys_that_only_look_alike_stay_apart():
    assert count(Sketch([2**53, 2**53 + 1, 2**70, "a", "A", "a\0", "x" * 9000, -1, 1])) == 9
    assert count(Sketch(["\u00e9", "e\u0301"])) == 1


def test_a_sketch_does_not_follow_its_inputs():
    keys, weights = np.arange(3), np.array([1.0, 2, 3])
    made = Sketch(keys, weights=weights, key_type="integer")
    before = made.to_bytes()
    keys[:], weights[:] = 7, 7
    assert made.to_bytes() == before


@pytest.mark.parametrize("key_type", ["text", "integer"])
def test_an_empty_sketch_is_exactly_empty(key_type):
    empty = Sketch([], weights=[], attrs={"a": []}, key_type=key_type)
    assert empty == Sketch(key_type=key_type) == Sketch.from_bytes(empty.to_bytes())
    assert (count(empty), empty.exact, len(empty)) == (0, True, 0)
    assert empty.merge(Sketch([1], key_type=key_type)) == Sketch([1], key_type=key_type)


@pytest.mark.parametrize(
    ("given", "says"),
    [
        ({"keys": ["a", None]}, "keys[1]"),
        ({"keys": ["a", "b", " "]}, "keys[2]"),
        ({"keys": np.array([1, np.nan])}, "keys[1]"),
        ({"keys": np.ma.array([1, 2], mask=[False, True])}, "keys[1]"),
        ({"keys": [1, True]}, "keys[1]"),
        ({"keys": [1, (1, 2)]}, "keys[1]"),
        ({"keys": [1, {1}]}, "keys[1]"),
        ({"keys": [1, object()]}, "keys[1]"),
        ({"keys": ["a", "\ud800"]}, "keys[1]"),
        ({"keys": [1, "x"], "key_type": "integer"}, "keys[1]"),
        ({"keys": [1, 2], "weights": [1, 0]}, "weights[1]"),
        ({"keys": [1, 2], "weights": np.array([np.inf, 1])}, "weights[0]"),
        ({"keys": [1, 2], "weights": [1]}, "1 values for 2 keys"),
        ({"keys": [1, 2], "attrs": {"a": [1, [2]]}}, "attrs['a'][1]"),
        ({"keys": [1], "attrs": {"a": [1], "a ": [2]}}, "'a '"),
    ],
)
def test_a_bad_value_is_named(given, says):
    error = refusal(Sketch, **given)
    assert error.code == "bad_value"
    assert says in error.message


@pytest.mark.parametrize(
    "call",
    [
        lambda: Sketch("abc"),
        lambda: Sketch(5),
        lambda: Sketch({"a": 2.0}),
        lambda: Sketch(np.ones((2, 2))),
        lambda: Sketch(np.array([1], "datetime64[ns]")),
        lambda: Sketch([1, 2], weights={1, 2}),
        lambda: Sketch([1, 2], attrs={"a": "xy"}),
        lambda: Sketch().merge([1]),
        lambda: Sketch.from_bytes(20),
        lambda: Sketch.from_theta(Sketch().to_theta(), sede=1),
        lambda: answer("count(a)", {"a": {1, 2}}),
    ],
)
def test_an_argument_of_the_wrong_shape_is_a_type_error(call):
    with pytest.raises(TypeError):
        call()


@pytest.mark.parametrize(
    ("name", "value"), [("k", 1), ("k", 8.5), ("ranks", "exp"), ("seed", "1"), ("threshold", 0)]
)
def test_a_bad_setting_is_named(name, value):
    error = refusal(Sketch, **{name: value})
    assert error.code == "bad_config"
    assert re.search(rf"\b{name}\b", error.message)


@pytest.mark.parametrize("other", [{"seed": 1}, {"ranks": "exponential"}, {"key_type": "integer"}])
def test_sketches_that_are_not_coordinated_never_combine(other):
    a, b = Sketch([1]), Sketch([1], **other)
    assert refusal(a.merge, b).code == "mismatch"
    assert refusal(answer, "count(a & b)", {"a": a, "b": b}).code == "mismatch"


@pytest.mark.parametrize(
    "q",
    ["count(a) during 1970", "count(a[today])", "count(a) every 1d", "count(each(a, 1d) & a)"],
)
def test_time_is_refused_rather_than_ignored(q):
    with pytest.raises(QueryError, match="no time"):
        answer(q, {"a": Sketch([1])})


def test_an_attribute_that_no_sampled_key_has_is_still_known():
    made = Sketch(range(5000), attrs={"rare": [1] + [None] * 4999}, k=8)
    for sketch in (made, Sketch().merge(made), Sketch.from_bytes(made.to_bytes())):
        result = answer("count(a where rare = 1)", {"a": sketch})
        assert result["estimate"] == 0 < 1 < result["upper"]


def test_bytes_and_pickles_keep_everything():
    made = Sketch(range(99), weights=range(1, 100), attrs={"a": range(99)}, k=8, threshold=0.5)
    assert pickle.loads(pickle.dumps(made)) == made != Sketch(range(99), k=8)
    assert len({made, Sketch.from_bytes(bytearray(made.to_bytes()))}) == 1


def test_bytes_of_format_1_are_still_read():
    stored = bytes.fromhex(
        "76656e6e6420736b65746368019386a16bcd1000a572616e6b73a87072696f72697479a473656564cd2329a8"
        "6b65795f74797065a474657874a96b6565705f6b657973c3a97468726573686f6c64c091a16ec43301000000"
        "00020100ffffffffffffffff000000000000f07f000000000000f03f17c11d528507017b610500000092a16e"
        "9101011a2d284e"
    )
    old = Sketch.from_bytes(stored)
    assert old.to_bytes() == old.merge(Sketch(["a"], attrs={"n": [1]})).to_bytes() == stored
    assert answer("sample(s, 9)", {"s": old})["rows"] == [
        {"key": "a", "weight": 1, "attrs": {"n": 1}, "probability": 1}
    ]


def test_damaged_bytes_are_refused():
    data = Sketch(range(20), k=4).to_bytes()
    for at in range(len(data)):
        flipped = data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :]
        assert refusal(Sketch.from_bytes, flipped).code == (
            "newer_format" if at == len("vennd sketch") else "bad_format"
        )
        assert refusal(Sketch.from_bytes, data[:at]).code == "bad_format"
    for body in (7, [{"k": 0}, [], b""], [{}, [], b"short"]):
        content = b"vennd sketch\1" + msgpack.packb(body)
        sealed = content + zlib.crc32(content).to_bytes(4, "little")
        assert refusal(Sketch.from_bytes, sealed).code == "bad_format"


def test_theta_sketches_go_both_ways():
    theirs = datasketches.update_theta_sketch(6)
    for key in range(1000):
        theirs.update(str(key))
    theirs.trim()
    ours = Sketch(range(1000), k=64)
    read = datasketches.compact_theta_sketch.deserialize(ours.to_theta())
    assert list(read) == sorted(theirs)
    imported = Sketch.from_theta(theirs.compact().serialize())
    uncalibrated = Sketch(range(1000), k=64, registers=False)
    assert count(imported) == count(uncalibrated) == pytest.approx(theirs.get_estimate())
    assert Sketch(range(1000), weights=range(1, 1001), k=64).to_theta() == ours.to_theta()
