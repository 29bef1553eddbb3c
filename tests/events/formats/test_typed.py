"""The typed decoder gives what the untyped one does, for every message."""

import random

import msgpack
import pytest

from tests.events.formats.test_paths import ODD, PAYS, no_fast_paths
from tests.events.plain import DEFAULTS, NOW, as_json, as_msgpack, mutate, rows_of
from vennd.config import Fields
from vennd.events import Decoder, Envelopes, Refused
from vennd.events.formats.typed import typed_decoder
from vennd.events.mapping import FieldMap

MAPPINGS = [
    Fields(),
    Fields(set=("{at.site}/{set}", "all"), key="car.plate", time="at.time", attrs=("car.a.b",)),
    Fields(key="{car.state}-{car.plate}", missing=("-", "NY"), only={"at.site": ("x", "y")}),
    Fields(set="{reads.site}", key="reads[0].plate", weight="car.a.b", attrs=("reads.1.plate",)),
    Fields(each="reads", set="{site}/{at.site}", key="plate"),
    Fields(set="{@topic}", key="car.plate", attrs=("car", "@topic.1")),
    Fields(set="{é}", key='say "key"'),
]
DOTTED = ["car.plate", "at.site", "a.b", "car.a", "reads[0]", "reads.0.plate", "@topic"]
TIMESTAMPS = [msgpack.Timestamp(NOW, nanoseconds) for nanoseconds in (0, 999_999, 999_999_999)]
RAW = {
    as_json: [
        *(b"9" * digits for digits in (19, 20, 40, 400, 5000)),
        *b'-0 -0.0 1E2 1e999 1e-999 0.1234567890123456789012 nan 01 tru "\\x22" "\\ud83d"'.split(),
        *[b'"\\ud83d\\ude00"', b'"\\u0041\\/"', b'"\xff"', b'"\t"', b"[1,]", b"[" * 50 + b"]" * 50],
    ],
    as_msgpack: [
        *map(as_msgpack, [*TIMESTAMPS, b"bytes", b"\xff", {1: 2}, msgpack.ExtType(5, b"x")]),
        *[b"\xd7\xff" + b"\xff" * 8, b"\xd4\xff\0", b"\xd4\xf0\0", b"\xc1", b"\x81\x90\x01"],
        b"\xca\x3f\xc0\0\0",
    ],
}


def some_record(rng):
    def plate():
        return f"p{rng.randrange(99)}"

    site, state = rng.choice("xyz"), rng.choice(["NY", "NJ", "-"])
    return {
        "set": site,
        "key": plate(),
        "é": site,
        'say "key"': plate(),
        "weight": rng.random(),
        "attrs": {"class": state},
        "at": {"site": site, "time": NOW - rng.randrange(10**6), "unread": 1},
        "car": {"plate": plate(), "state": state, "a": {"b": rng.randrange(1, 9)}},
        "reads": [{"plate": plate(), "site": site} for _ in range(rng.randrange(3))],
        "unread": [rng.random()] * rng.randrange(3),
    }


def untidily(rng, value, encode, mess):
    """Encodes a value. With chance `mess` at each place, it gets another type, field or order."""
    if rng.random() < mess:
        odd = [*map(encode, rng.sample([*ODD, [], ["a", "b"], [{"plate": 1}], None], 2))]
        return rng.choice([*odd, rng.choice(RAW[encode]), encode(as_json(value).decode())])
    if type(value) is not dict:
        return encode(value)
    pairs = [pair for pair in value.items() if rng.random() >= mess]
    if rng.random() < 4 * mess:
        name = rng.choice([*value, *DOTTED])  # perhaps for the second time
        pairs.append((name, rng.choice([None, "x", {"plate": "q", "b": 2}, value.get(name)])))
        rng.shuffle(pairs)
    fields = [(encode(name), untidily(rng, inner, encode, mess)) for name, inner in pairs]
    if encode is as_msgpack:
        return bytes([0x80 + len(fields)]) + b"".join(name + inner for name, inner in fields)
    return b"{%b}" % b",".join(name + b":" + inner for name, inner in fields)


def outcome(fields, messages):
    envelopes = Envelopes(topics=[f"t/{index % 3}" for index in range(len(messages))])
    decoded = Decoder(DEFAULTS, fields=fields).decode(messages, NOW, None, envelopes)
    return rows_of(decoded), decoded.rejected, decoded.skipped, decoded.rejections


def check(seed):
    rng = random.Random(seed)
    fields, encode = MAPPINGS[seed % len(MAPPINGS)], [as_json, as_msgpack][seed % 2]
    mess = rng.choice([0.001, 0.02, 0.06])
    messages = [untidily(rng, some_record(rng), encode, mess) for _ in range(120)]
    messages += [mutate(rng, message) for message in messages[:40] if len(message) > 10]
    messages += [b"[%b]" % b",".join(messages[at : at + 10]) for at in range(0, 50, 10)]
    messages += rng.sample([None, Refused("no"), some_record(rng), b"", b" " * 70_000], 2)
    rng.shuffle(messages)
    with no_fast_paths():
        untyped = outcome(fields, messages)
    assert outcome(fields, messages) == untyped
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(PAYS, lambda *_: True)  # the scanner goes first, as in a long run
        assert outcome(fields, messages) == untyped


@pytest.mark.parametrize("seed", [*range(28), 1197])  # the last has a list for a field's name
def test_untidy_records_read_the_same_typed_and_untyped(seed):
    check(seed)


@pytest.mark.soak
def test_many_more_untidy_records():
    for seed in range(28, 1500):
        check(seed)


@pytest.mark.parametrize("fields", MAPPINGS[:-1])
@pytest.mark.parametrize(("encode", "format"), [(as_json, "json"), (as_msgpack, "msgpack")])
def test_a_bad_message_leaves_its_neighbours_typed(fields, encode, format):
    record = {"key": "k", "car": {"plate": "p"}, "at": None, "reads": None, "unread": [1]}
    messages = [encode(record)] * 20
    messages[3:6] = b"{bad", encode(record)[:-1], encode([record])
    _, indexes = typed_decoder(FieldMap(fields)).records(messages, format, 2**24)
    assert indexes.tolist() == [*range(3), *range(6, 20)]
