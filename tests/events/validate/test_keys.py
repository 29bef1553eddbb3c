"""`key_form` and `key_secret_file`, in every shape of message."""

import base64
import hmac
import ipaddress
import random
import uuid

import pyarrow as pa
import pytest

from tests.events.plain import as_arrow, as_json, as_msgpack, decode, keys_of, mutate
from tests.support.reference import reference_hash
from vennd import Sketch, VenndError, answer
from vennd.config import parse
from vennd.sketch.key_forms import formed_key

ID = uuid.UUID("123e4567-e89b-12d3-a456-426614174000")
SPELLINGS = {
    "plate": {
        "ABC1234": ["abc1234", " ABC 1234", "A-B-C 12-34", "abc\u20131234", "ABC\u00a01234"],
        "AB12": ["\uff21\uff42\uff11\uff12", "\u200eAB12"],
        "MÜXY12": ["mü-xy 12", "Mu\u0308 XY 12"],
        "京A\u00b712345": ["京a\u00b712345"],
        "1234567": [1234567, 1234567.0, "1234567.0", "12-345-67"],
    },
    "mac": {
        "3c:22:fb:0a:1b:2c": [
            *("3C:22:FB:0A:1B:2C", "3c-22-fb-0a-1b-2c", "3c22.fb0a.1b2c", "3C22FB0A1B2C"),
            *("3c:22:fb:a:1b:2c", "3c22fb-0a1b2c", "3c 22 fb 0a 1b 2c", 0x3C22FB0A1B2C),
        ],
        "00:11:22:33:44:55": ["001122334455"],
        "70:b3:d5:7e:d0:00:00:01": ["70B3D57ED0000001", "70-B3-D5-7E-D0-00-00-01"],
    },
    "uuid": {
        str(ID): [
            *(str(ID).upper(), ID.hex, ID.urn, f"{{{ID}}}", f"\\x{ID.hex}"),
            base64.b64encode(ID.bytes).decode(),
        ]
    },
    "ip": {
        "10.0.0.9": [
            *("010.000.000.009", "::ffff:10.0.0.9", "::FFFF:a00:9", "/10.0.0.9", "10.0.0.9/32"),
            *(167772169, "167772169", "CgAACQ==", "0x0A000009"),
        ],
        "2001:db8::1": ["2001:0DB8:0:0:0:0:0:1", "[2001:db8::1]", "2001:db8::1%eth0"],
        "::12": ["0::0012"],
        "2001:db8::1:2345": ["2001:DB8::1:2345"],
    },
}
OTHERS = {
    "plate": ["N/A", "AB?123", "...", str(ID), "A\x00B", -5, 1.5, True],
    "mac": ["banana", "ABC12345", "名前", "3c:22:fb:0a:1b", "3c:22-fb:0a:1b:2c", "10.0.0.9", 443],
    "uuid": ["sixteen letters!", ID.hex[1:], f"{{{ID}", f"+{ID.hex[1:]}", 7],
    "ip": ["host", "äö", "10.0.0.256", "10.0.0.010", "10.0.0.9:80", "10.0.0.0/8", 443, 2**32],
}


def shapes(values):
    """The keys as each kind of message. Their repeats are enough for the scanners."""
    events = [{"set": "s", "key": value} for value in values]
    columns = {"set": ["s"] * len(values), "key": values}
    kinds = set(map(type, values))
    for encode in [as_msgpack] if bytes in kinds else [as_json, as_msgpack]:
        yield from ([encode(columns)], [encode(events)], list(map(encode, events)))
    if len(kinds) == 1:
        yield [as_arrow(columns)]
        yield [as_arrow(columns | {"key": pa.array(values).dictionary_encode()})]


def by_kind(values):
    return [[v for v in values if type(v) is kind] * 20 for kind in set(map(type, values))]


@pytest.mark.parametrize("form", SPELLINGS)
def test_every_spelling_is_one_key(form):
    for key, others in SPELLINGS[form].items():
        for values in [*by_kind([key, *others]), [key, *others]]:
            for messages in shapes(values):
                assert keys_of(decode(*messages, sketch={"key_form": form})) == [key] * len(values)


@pytest.mark.parametrize("form", OTHERS)
def test_a_value_of_another_form_is_rejected(form):
    for values in [*by_kind(OTHERS[form]), *([value] * 40 for value in OTHERS[form][:3])]:
        for messages in shapes(values):
            decoded = decode(*messages, sketch={"key_form": form})
            assert (decoded.accepted, decoded.rejected) == (0, {"bad_key": len(values)})
            assert f"as key_form is {form!r}" in decoded.rejections[0].detail
    blank = decode({"set": "s", "key": [None, "", " " * 4, " " * 6]}, sketch={"key_form": form})
    assert blank.rejected == {"no_key": 4}


@pytest.mark.parametrize(
    ("form", "size", "text"),
    [
        ("ip", 4, lambda packed: str(ipaddress.IPv4Address(packed))),
        ("ip", 16, lambda packed: str(ipaddress.IPv6Address(packed))),
        ("mac", 6, lambda packed: ":".join(f"{byte:02x}" for byte in packed)),
        ("uuid", 16, lambda packed: str(uuid.UUID(bytes=packed))),
    ],
)
def test_packed_bytes_are_never_trimmed_or_taken_for_text(form, size, text):
    rng = random.Random(size)
    odd = [b"\n" * size, b"\r".ljust(size), bytes(size), b"hostname"[:size].ljust(size, b"\t")]
    for values in ([rng.randbytes(size) for _ in range(300)] + odd, odd[-1:] * 40):
        fixed = {"set": ["s"] * len(values), "key": pa.array(values, pa.binary(size))}
        for messages in [*shapes(values), [as_arrow(fixed)]]:
            decoded = decode(*messages, sketch={"key_form": form})
            assert keys_of(decoded) == sorted(map(text, values))


@pytest.mark.parametrize("form", SPELLINGS)
def test_the_shortcuts_agree_with_the_rule_on_damaged_keys(form):
    rng, expected = random.Random(3), []
    whole = [str(v).encode() for key, others in SPELLINGS[form].items() for v in (key, *others)]
    values = [mutate(rng, rng.choice(whole).ljust(6)).decode(errors="replace") for _ in range(600)]
    values += [value.decode() for value in whole]
    for value in values:
        try:
            expected += filter(None, [formed_key(value, form)])
        except ValueError:
            continue
    assert [formed_key(key, form) for key in expected] == expected
    for messages in shapes(values):
        assert keys_of(decode(*messages, sketch={"key_form": form})) == sorted(expected)
    assert decode({"set": "s", "key": "a\u0301" * 10**6}, sketch={"key_form": form}).rejected


@pytest.mark.parametrize("secret", [b"0123456789abcdef", b"long" * 40])
def test_a_pseudonym_is_an_hmac_of_the_key_in_its_form(tmp_path, secret):
    (path := tmp_path / "secret").write_bytes(secret + b"\r\n")
    digest = hmac.digest(secret, b"1234567", "sha256")[:8]
    for settings, keys, pseudonym in [
        ({"key_form": "plate"}, ["12-345-67", 1234567], digest.hex()),
        ({"key_type": "integer"}, ["01234567", "1234567.0"], int.from_bytes(digest, signed=True)),
    ]:
        settings["key_secret_file"] = str(path)
        seed = 9001 ^ int.from_bytes(hmac.digest(secret, b"\xffvennd", "sha256")[:4])
        decoded = decode({"set": "s", "key": [*keys, None]}, sketch=settings)
        assert decoded.rejected == {"no_key": 1}
        stored = pseudonym.encode() if isinstance(pseudonym, str) else pseudonym
        assert decoded.batch.entries.keys.tolist() == [stored] * 2
        assert decoded.batch.entries.hashes.tolist() == [reference_hash(pseudonym, seed)] * 2
        assert secret.decode() not in repr(parse({"sketch": settings}).sampling)


@pytest.mark.parametrize(
    ("form", "keys", "counts", "refused"),
    [
        (
            "plate",
            ["ab-12", "AB 13", "cd-12"],
            {
                '= "Ab 12"': 1,
                '!= "ab12"': 2,
                'in ("ab-12", "cd12")': 2,
                'like "ab-1%"': 2,
                '< "b"': 2,
            },
            ['= "A/B"'],
        ),
        (
            "mac",
            ["3C22FB0A1B2C", "3c22.fb00.0001", bytes(6)],
            {'= "3C-22-FB-0A-1B-2C"': 1, 'like "3C-22-FB%"': 2, '> "3C"': 2},
            ['= "3c22"', 'like "3c22fb%"'],
        ),
        ("uuid", [ID.bytes], {f'= "{ID.hex}"': 1, 'like "123E4567-%"': 1}, ['like "123e4567e%"']),
        (
            "ip",
            [b"\n\0\0\t", "10.0.0.10", "::ffff:10.1.0.1", "2001:DB8:0::1"],
            {
                'in cidr("10.0.0.0/16")': 2,
                '= "2001:0db8::1"': 1,
                '< "10.0.0.10"': 1,
                'like "2001:DB8:%"': 1,
            },
            ['= "host"', '< "10"', 'like "2001:0db8:%"'],
        ),
    ],
)
def test_conditions_are_read_in_the_keys_form(form, keys, counts, refused):
    sets = {"s": Sketch.from_bytes(Sketch(keys, key_form=form).to_bytes())}
    found = {test: answer(f"count(s where key {test})", sets)["estimate"] for test in counts}
    assert found == counts
    for test in refused:
        with pytest.raises(VenndError, match="key_form is"):
            answer(f"count(s where key {test})", sets)
    with pytest.raises(VenndError, match="same key_form"):
        sets["s"].merge(Sketch(["a"]))


@pytest.mark.parametrize("form", ["text", "ip", "mac"])
def test_no_damaged_message_raises_or_leaks_a_key_under_a_secret(tmp_path, form):
    (path := tmp_path / "secret").write_text("a secret of some length")
    rng, accepted = random.Random(5), 0
    packed, texts = [b"\n\0\0\t", b"abcdef"] * 20, ["10.0.0.9", "3c22fb0a1b2c", "x" * 70] * 10
    whole = [message for values in (packed, texts) for run in shapes(values) for message in run[:2]]
    for _ in range(20):
        messages = [mutate(rng, rng.choice(whole)) for _ in range(20)]
        decoded = decode(*messages, sketch={"key_form": form, "key_secret_file": str(path)})
        assert {len(bytes.fromhex(key.decode())) for key in decoded.batch.entries.keys} == {8}
        accepted += decoded.accepted
    assert accepted > 500
