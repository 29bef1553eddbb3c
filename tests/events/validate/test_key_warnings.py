"""Warnings about keys that miscount, and none about ordinary keys."""

import base64
import ipaddress
import random
import string
import tracemalloc
import uuid
from itertools import islice, product

import pytest

from tests.events.plain import DEFAULTS, NOW, as_arrow, as_json, as_msgpack, decode
from vennd.events import Decoder
from vennd.events.validate import key_warnings

ID = "123e4567-e89b-12d3-a456-426614174000"


def streamed(batches):
    """The details of the notices by kind, when batches of keys come a second apart."""
    decoder, found = Decoder(DEFAULTS), {}
    for second, keys in enumerate(batches):
        decoded = decoder.decode([as_msgpack({"set": "s", "key": keys})], NOW + second)
        assert decoded.accepted == len(keys)
        found |= {notice.kind: notice.detail for notice in decoded.notices}
    return found


@pytest.mark.parametrize(
    ("keys", "kind", "words"),
    [
        (["ABC1234", "abc1234"], "key_spellings", 'key_form = "plate"'),
        (["ABC-1234", "ABC 1234"], "key_spellings", 'key_form = "plate"'),
        (["ab 12 cde", "AB12CDE"], "key_spellings", "'ab 12 cde' and 'AB12CDE'"),
        (["3c:22:fb:0a:1b:2c", "3C22.FB0A.1B2C"], "key_spellings", 'key_form = "mac"'),
        ([ID, ID.upper().replace("-", "")], "key_spellings", 'key_form = "uuid"'),
        (["2001:db8::1", "2001:0DB8:0:0:0:0:0:1"], "key_spellings", 'key_form = "ip"'),
        (["10.0.0.1", "::ffff:10.0.0.1"], "key_spellings", 'key_form = "ip"'),
        ([1234, "1234.0"], "key_spellings", 'key_type = "integer"'),
        (["Ann@example.org", "ann@example.org"], "key_spellings", "one letter case"),
        (["-"], "key_placeholder", "`missing`"),
        (["UNKNOWN", "UNKNOWN"], "key_placeholder", "'UNKNOWN'"),
        (["8.94412E+19"], "key_rounded", "spreadsheet"),
        ([b"\n\0\0\t"], "key_packed", 'key_form = "ip"'),
        ([b"ABC\t", b"ABC\n"], "key_packed", 'key_form = "ip"'),
        ([b"\x3c\x22\x01\x0a\x1b\x2c"], "key_packed", 'key_form = "mac"'),
    ],
)
def test_a_warning_names_its_remedy_in_one_message_or_across_several(keys, kind, words):
    for batches in ([["other", *keys]], [[key] for key in keys]):
        found = streamed(batches)
        assert list(found) == [kind]
        assert words in found[kind]


def ordinary_keys():
    rng, count = random.Random(4), range(4000)
    yield [base64.b64encode(rng.randbytes(9)).decode() for _ in count]
    yield [base64.b64encode(n.to_bytes(4)).decode() for n in count]
    yield [base64.urlsafe_b64encode(n.to_bytes(3)).decode() for n in count]
    alphabet = string.digits + string.ascii_letters
    yield ["".join(rng.choices(alphabet, k=4)) for _ in count]
    yield ["10" + "".join(letters) for letters in islice(product(alphabet, repeat=2), 6000)]
    yield [str(uuid.UUID(int=rng.getrandbits(128))) for _ in count]
    yield [".".join(rng.choices(["1", "11", "111", "0"], k=4)) for _ in count]
    yield [str(ipaddress.ip_address("2001:db8::") + rng.getrandbits(24) % 70000) for _ in count]
    yield [f"{rng.randrange(120)}-{rng.randrange(120)}" for _ in count]
    yield [rng.choice([1, -1, 0.1]) * rng.randrange(300) for _ in count]
    yield ["B-AB 123", "BA-B 123", "my-site.org", "mysite.org", "ann.lee", "annlee", "a", "A", "NA"]
    yield [b"ABC ", b" ABC", b"ABC", b"ABC\n", b"left\x1fright", "1.0.0", "1.0"]


@pytest.mark.parametrize("keys", [*ordinary_keys()], ids=lambda keys: str(keys[0]))
def test_ordinary_keys_raise_no_alarm(keys):
    assert streamed([keys[at : at + 1000] for at in range(0, len(keys), 1000)]) == {}
    assert streamed([key] for key in keys[:300]) == {}


def test_a_second_spelling_is_found_far_apart_in_a_large_message():
    plates = [f"AB{n:05}" for n in range(50_000)]
    message = as_arrow({"set": ["s"] * 100_000, "key": plates + [p.lower() for p in plates]})
    assert [notice.kind for notice in decode(message).notices] == ["key_spellings"]


def test_a_short_message_is_seen_whole_after_long_ones():
    decoder, long = Decoder(DEFAULTS), as_json({"set": "s", "key": list(range(5000))})
    for _ in range(12):
        decoder.decode([long], NOW)
    [notice] = decoder.decode([as_json({"set": "s", "key": ["a", "b", "-"]})], NOW).notices
    assert (notice.kind, notice.event) == ("key_placeholder", 2)


def test_memory_is_bounded_however_many_keys_pass(monkeypatch):
    monkeypatch.setattr(key_warnings, "_REMEMBERED", 1000)
    decoder = Decoder(DEFAULTS)
    decoder.decode([as_json({"set": "s", "key": ["first"]})], NOW)
    tracemalloc.start()
    try:
        for at in range(0, 8000, 500):  # Remembering all of these would take 1.7 MB.
            keys = [f"{n:060}" for n in range(at, at + 500)]
            decoder.decode([as_json({"set": "s", "key": keys})], NOW + at)
        assert tracemalloc.get_traced_memory()[0] < 800_000
    finally:
        tracemalloc.stop()


def test_under_a_secret_no_warning_quotes_a_key(tmp_path):
    (path := tmp_path / "secret").write_text("a secret of some length")
    keys = ["ABC1234", "abc1234", "8.94412E+19", b"ZZ\x01Z"]
    for parts in ({"set": "s", "attrs": {"plate": keys}}, {"set": ["car/ABC1234"] * 4}):
        decoded = decode(as_msgpack({"key": keys, **parts}), sketch={"key_secret_file": str(path)})
        details = {notice.kind: notice.detail for notice in decoded.notices}
        assert details.keys() == {"key_spellings", "key_rounded", "key_packed", "key_exposed"}
        assert not any(part in str(details) for part in ("1234", "94412", "ZZ"))
    assert not decode({"set": "s", "key": keys[0]}, sketch={"key_secret_file": str(path)}).notices
