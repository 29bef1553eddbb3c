"""JSON as producers wrap it, and with the flaws that they leave in it."""

import json
import random

import pytest

from tests.events.plain import as_json, as_msgpack, decode, keys_of, mutate, rows_of
from tests.events.test_limits import GOOD, MIB, peak_of
from vennd.config import Fields
from vennd.events import REASONS
from vennd.events.formats.wrapping import flawed_document, json_documents

EVENTS = [{"set": "s", "key": key, "note": 'a "}" \\ é,]\n{'} for key in "abc"]
A, B, C = map(as_json, EVENTS)
LINES = b"\n".join([A, B, C])
LIST = as_json(EVENTS)

WRAPPED = {
    "lines": LINES,
    "CRLF and blank lines": b"\r\n%b\r\n\r\n%b\r\n%b\r\n" % (A, B, C),
    "concatenated": A + B + C,
    "indented": "".join(json.dumps(event, indent=2) for event in EVENTS).encode(),
    "commas": b"%b,%b,\n%b,\n" % (A, B, C),
    "text sequence": b"\x1e%b\n\x1e%b\n\x1e%b\n" % (A, B, C),
    "C strings": b"%b\0%b\0%b\0" % (A, B, C),
    "joined files": b"\xef\xbb\xbf%b\n\xef\xbb\xbf%b\n%b" % (A, B, C),
    "every shape": A + b"[%b]" % B + as_json({"set": "s", "key": ["c"]}),
    "Confluent": b"\0\0\0\0\x07" + LIST,
    "Confluent, with an id like JSON": b"\0\0\0{\n" + LINES,
    "Apicurio": b"\0" + (7).to_bytes(8) + LIST,
    "Glue": b"\x03\0" + bytes(range(16)) + LIST,
    **{name: LINES.decode().encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be")},
    "twice": as_json(LIST.decode()),
    "thrice": as_json(json.dumps(LIST.decode())),
    "lines, twice": as_json(LINES.decode()),
    "each line twice": b"\n".join(as_json(line.decode()) for line in (A, B, C)),
    "each item twice": as_json([A.decode(), B.decode(), EVENTS[2]]),
    "twice, after a header": b"\0\0\0\0\x07" + as_json(LIST.decode()),
}


@pytest.mark.parametrize("case", WRAPPED)
def test_wrapped_events_are_read(case):
    for format in ("auto", "json"):
        decoded = decode(WRAPPED[case], GOOD, format=format)
        assert (keys_of(decoded), decoded.rejected) == (["a", "b", "c", "good"], {})


def test_a_run_of_records_with_headers_keeps_its_places():
    records = [b"\0\0\0\0\x07" + as_json({"set": "s", "key": n}) for n in range(200)]
    records[50], records[60], records[70] = as_json(GOOD), b"\0\0\0\0\x07{}", b"12345" + A
    decoded = decode(*records)
    assert decoded.accepted == 198
    assert [(r.reason, r.message) for r in decoded.rejections] == [
        ("no_key", 60),
        ("bad_message", 70),
    ]


@pytest.mark.parametrize("encode", [as_json, as_msgpack])
@pytest.mark.parametrize("copies", [1, 200])
def test_a_path_goes_on_into_a_field_that_was_serialised(encode, copies):
    inner = {"car": json.dumps({"plate": "A1"}), "site": "gate"}
    records = [encode({"log": json.dumps(inner) + "\n"}), encode({"log": "{starting}"})] * copies
    decoded = decode(*records, fields=Fields(set="{log.site}", key="log.car.plate"))
    assert (keys_of(decoded), decoded.rejected) == (["A1"] * copies, {"no_key": copies})


def test_a_field_that_is_read_whole_stays_text():
    assert keys_of(decode({"set": "s", "key": '{"a": 1}'})) == ['{"a": 1}']


@pytest.mark.parametrize("cut", range(1, len(B), 3))
def test_a_line_that_is_cut_short_costs_only_itself(cut):
    decoded = decode(b"\n".join([A, B[:cut], C, b'{"set": "s"}']))
    assert (keys_of(decoded), decoded.rejected) == (["a", "c"], {"bad_message": 1, "no_key": 1})
    assert [r.event for r in decoded.rejections] == [1, 3]
    assert decoded.rejections[0].detail.startswith("line 2 is not valid JSON")


def test_a_bad_line_costs_only_itself_in_a_message_that_was_serialised():
    for encode in (as_json, as_msgpack):
        format = "json" if encode is as_json else "msgpack"
        decoded = decode(encode(b"\n".join([A, B[:9], C]).decode()), format=format)
        assert (keys_of(decoded), decoded.rejected) == (["a", "c"], {"bad_message": 1})


def test_every_bad_line_is_counted():
    decoded = decode(b"starting\n" * 20 + A + b"\n12\n" + B + C[:9])
    assert (keys_of(decoded), decoded.rejected) == (["a", "b"], {"bad_message": 22})


@pytest.mark.parametrize(
    "message",
    [
        A + b', "weight": 3}',
        b'{"sent": [\n%b,\n%b,\n{"se' % (A, B),
        b'{"sent": [\n%b\n], "n": "' % A,
        json.dumps({"wrapper": EVENTS}, indent=1).encode()[:-9],
        b'{"set": "s", "key": "a", weight: 3}',
        b'{"set": "s", "key": "a", "weight": 1,05}',
        b'{"set": "s", "key": "a", "agent": "say "hi""}',
        b"1 2 3",
        b'"a","b"\n"c","d"',
        b"\0",
    ],
)
def test_no_event_is_made_of_a_fragment(message):
    decoded = decode(message)
    assert (decoded.accepted, decoded.rejected) == (0, {"bad_message": 1})


@pytest.mark.parametrize(
    ("message", "advice"),
    [
        (b"\0\0\0\0\x07\x04A1\x02", "schema_registry"),
        (b"\x1f\x8b\x08\0\0", "compressed"),
        (repr(GOOD).encode(), "json.dumps"),
        (b"eyJzZXQiOiAicyJ9", "base64"),
    ],
)
def test_what_is_not_json_is_named(message, advice):
    assert advice in decode(message).rejections[0].detail


ESCAPES = [rb'"\x22hi\x22"', rb'"C:\users\new\\"', rb'"it\'s"', rb'"\u12"']
WORDS = [b"nan", b"-inf", b"-", b"None", b"undefined", b"007", b".5", b"+1", b"0x1F", b""]
NOT_UTF8 = [b'"caf\xe9"', rb'"\ud83d"']
HARMLESS = [b'"a\tb\nc\x01"', b"NaN", b"-Infinity", b"1e999", b"[1, nan,]", b'{"a": 1,}']


def with_field(name, value):
    return b'{"set": "s", "key": "a", "%b": %b, "last": "x,]"}' % (name, value)


@pytest.mark.parametrize("flaw", ESCAPES + WORDS + NOT_UTF8 + HARMLESS)
def test_a_flaw_in_a_field_that_nobody_reads_costs_nothing(flaw):
    record = with_field(b"agent", flaw)
    twice = as_json(record.decode(errors="surrogateescape"))
    messages = [record, b"[%b]" % record, record + b"\n" + record, b"\0\0\0\0\1" + record, twice]
    for copies in (1, 40):
        decoded = decode(*messages * copies)
        assert (keys_of(decoded), decoded.rejected) == (["a"] * 6 * copies, {})


@pytest.mark.parametrize("flaw", ESCAPES + WORDS + NOT_UTF8)
def test_a_flaw_in_a_field_that_is_read_costs_its_event(flaw):
    names = [b"key", b"set", b"weight", b"time", b"class"]
    message = b"[%b]" % b",".join([*(with_field(name, flaw) for name in names), as_json(GOOD)])
    decoded = decode(message, fields=Fields(attrs=("class",)))
    assert keys_of(decoded) == ["good"]
    reasons = ["bad_key", "bad_set", "bad_weight", "bad_time", "bad_attribute"]
    assert [r.reason for r in decoded.rejections] == reasons
    if flaw not in NOT_UTF8:
        problem = "JSON has no such escape" if flaw in ESCAPES else "expected a JSON value"
        assert all(problem in r.detail for r in decoded.rejections)


def test_a_flawed_document_is_found_in_a_stream():
    record = with_field(b"agent", rb'["\x22}", nan]').decode()
    document, end = flawed_document(f"  {record}{record}", 2)
    assert (document["last"], end) == ("x,]", 2 + len(record))
    assert all(flawed_document(record[:cut], 0) is None for cut in range(len(record)))


def any_value(rng, depth=2):
    if depth and rng.random() < 0.4:
        values = [any_value(rng, depth - 1) for _ in range(rng.randrange(3))]
        return values if rng.random() < 0.5 else {any_text(rng): value for value in values}
    return rng.choice([any_text(rng), any_text(rng), None, True, -0.5, 1e300, 0, 2**70])


def any_text(rng):
    return "".join(rng.choices('\\\\""{}[],: \nxu0é', k=rng.randrange(6)))


@pytest.mark.parametrize("seed", range(4))
def test_a_repair_changes_no_other_value(seed):
    rng = random.Random(seed)
    for _ in range(150):
        documents = [{"a": any_value(rng), "flaw": 12345, "z": any_value(rng)} for _ in range(3)]
        texts = [json.dumps(d, indent=rng.choice([None, 1])).encode() for d in documents]
        message = rng.choice([b"", b"\n", b"\0", b", "]).join(texts)
        found = json_documents(message.replace(b"12345", rng.choice(ESCAPES + WORDS + HARMLESS)))
        assert [document | {"flaw": 12345} for document in found] == documents


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(4))
def test_damaged_wrappings_cost_only_themselves(seed):
    rng = random.Random(seed)
    flawed = [with_field(b"agent", flaw) * 2 for flaw in ESCAPES + WORDS]
    messages = [mutate(rng, m) for m in rng.choices([*WRAPPED.values(), *flawed], k=500)]
    decoded = decode(*messages, GOOD)
    assert keys_of(decoded).count("good") == 1
    assert all(r.reason in REASONS and r.detail.isprintable() for r in decoded.rejections)
    whole = [
        m for at, m in enumerate(messages) if at not in {r.message for r in decoded.rejections}
    ]
    assert all(rows_of(decode(message)) for message in whole[:100])  # none vanishes unreported


HUGE = {
    "documents": (lambda: b"{}" * 2 * MIB, "too_large"),
    "documents, twice": (lambda: as_json("[]" * 2 * MIB), "too_large"),
    "documents in msgpack": (lambda: as_msgpack(["[]" * 2 * MIB]), "bad_event"),
    "maps of columns": (lambda: b'{"set":"s","key":[1]}' * 9000, "too_large"),
    "bad lines": (lambda: A + b"\nx" * 100_000, "bad_message"),
    "open lines": (lambda: b'{"a":\n' * 5000, "bad_message"),
    "escapes": (lambda: b'{"a":"' + b"\\x" * 300_000 + b'"}', "bad_message"),
}


@pytest.mark.parametrize("case", HUGE)
def test_what_would_unwrap_hugely_is_refused_in_little_memory(case):
    make, reason = HUGE[case]
    decoded, peak = peak_of(make(), GOOD)
    assert (keys_of(decoded), decoded.rejected) == (["good"], {reason: 1})
    assert peak < 48 * MIB
