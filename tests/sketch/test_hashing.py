import random

import numpy as np
import pytest

from tests.support.reference import reference_hash
from vennd.sketch import hash_keys, key_column, normal_attribute, normal_key


def test_published_values():
    assert hash_keys(key_column([b"N14228"]), 9001).tolist() == [1496250909458688583]
    assert hash_keys(key_column([12345]), 9001).tolist() == [3736743174477768443]


@pytest.mark.parametrize("longest", [1, 7, 8, 9, 15, 16, 17, 24, 31, 32, 33, 48, 64, 65, 200])
@pytest.mark.parametrize("mixed", [False, True])
def test_text_hashes_as_mmh3_does(longest, mixed):
    rng = random.Random(longest)
    lengths = [rng.randint(1, longest) if mixed else longest for _ in range(200)]
    keys = ["".join(rng.choices("ab\0Z9", k=length - 1)) + "z" for length in lengths]
    hashes = hash_keys(key_column([key.encode() for key in keys]), 7)
    assert hashes.tolist() == [reference_hash(key, 7) for key in keys]


@pytest.mark.parametrize("dtype", [np.int64, object])
def test_integers_hash_as_eight_bytes(dtype):
    keys = [0, -1, 2**63 - 1, -(2**63), *range(1, 20_000)]
    assert hash_keys(np.array(keys, dtype), 9001).tolist() == [
        reference_hash(key, 9001) for key in keys
    ]


@pytest.mark.parametrize(
    ("value", "key"),
    [
        (42, b"42"),
        (42.0, b"42"),
        (" 42\t", b"42"),
        ("007", b"007"),
        (2**53 + 1, b"9007199254740993"),
        ("e\u0301", "\u00e9".encode()),
        ("Ab", b"Ab"),
        (" ", None),
        (None, None),
    ],
)
def test_text_keys_follow_one_rule(value, key):
    assert normal_key(value, "text") == key


@pytest.mark.parametrize("value", [True, [1], float("nan"), 2.0**53, "\ud800", b"\xff"])
def test_what_is_not_a_key(value):
    with pytest.raises(ValueError):
        normal_key(value, "text")


def test_integer_keys():
    assert [normal_key(value, "integer") for value in (7, 7.0, " 7", "+7")] == [7] * 4
    for value in (1.5, "x", 2**63, "1_000"):
        with pytest.raises(ValueError):
            normal_key(value, "integer")


def test_attribute_values():
    values = [3.0, 2.5, True, " a ", "", float("nan"), 2**64]
    assert repr([normal_attribute(v) for v in values]) == repr(
        [3, 2.5, True, "a", None, None, str(2**64)]
    )
