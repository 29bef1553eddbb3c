"""An error about a path says what was there instead, in the terms of its source."""

import pytest

from tests.events.plain import DEFAULTS, NOW, as_arrow, as_json, as_msgpack, decode
from vennd.config import Fields, Limits
from vennd.events import Decoder, Envelopes
from vennd.events.mapping import FieldMap
from vennd.events.mapping.mapper import Mapper

RECORD = {
    "site": "gate",
    "before": None,
    "after": {"id": 7, "blank": " ", "dash": "-", "label": ["SECRET", 0.9]},
    "results": [{"plate": "SECRET", "score": 1}],
}
ENVELOPE = ["cameras/7"], [b'{"site": "gate"}'], [[("trace", b"1")]]


@pytest.mark.parametrize(
    ("fields", "reason", "words"),
    [
        ({"key": "car"}, "no_key", "the message has no 'car', only 'site', 'before', 'after', "),
        ({"key": "after.ID"}, "no_key", "has no 'ID', only 'id', 'blank', 'dash', 'label'; did"),
        ({"key": "id"}, "no_key", "did you mean 'after.id'?"),
        (
            {"key": "plate"},
            "no_key",
            "there is a 'results.0.plate', so set fields.each = \"results",
        ),
        ({"key": "before.id"}, "no_key", "'before' is null"),
        ({"key": "site.id"}, "no_key", "'site' is text, not a map or a list"),
        ({"key": "after.blank"}, "no_key", "'after.blank' is empty"),
        ({"key": "after.dash", "missing": ("-",)}, "no_key", "'after.dash' is listed as missing"),
        ({"key": "after.label[2]"}, "no_key", "'after.label' has no item 2"),
        ({"key": "{site}-{after.no}"}, "no_key", "'after' has no 'no', only 'id'"),
        ({"key": "results.plate"}, "no_key", "'results' is a list; set fields.each = \"results\""),
        ({"time": "{site} {results.score}"}, "bad_time", "or write 'results.0.score' for its"),
        ({"only": {"results.score": 1}}, "bad_event", "only 'results.score': 'results' is a list"),
        ({"set": "{site}/{lane}"}, "no_set", "the message has no 'lane', only 'site'"),
        (
            {"set": "{results.lane}"},
            "no_set",
            "first item of 'results' has no 'lane', only 'plate'",
        ),
        ({"set": "{@key.site}{@key.lane}"}, "no_set", "record's key has no 'lane', only 'site'"),
        ({"set": "{@headers.site}"}, "no_set", "has no header 'site', only 'trace'"),
        ({"set": "{@topic.2}"}, "no_set", "'cameras/7' has nothing at '2'; its levels are 0 to 1"),
        ({"each": "result"}, "bad_message", "the message has no 'result', only 'site'"),
        ({"each": "after"}, "bad_message", "expected a list, but it is a map"),
        ({"each": "results.plate"}, "bad_message", "is inside the list 'results'"),
        ({"each": "results", "key": "car"}, "no_key", "the item has no 'car', only 'plate', 'sco"),
        ({"each": "results", "key": "after.label"}, "bad_key", "write 'after.label.0' for its"),
    ],
)
def test_what_was_there_instead(fields, reason, words):
    decoder = Decoder(DEFAULTS, fields=Fields(**{"set": "s", "key": "site"} | fields))
    for message, copies in [(as_json(RECORD), 1), (as_msgpack(RECORD), 200), (RECORD, 1)]:
        envelopes = Envelopes(*(part * copies for part in ENVELOPE))
        decoded = decoder.decode([message] * copies, NOW, None, envelopes)
        assert decoded.rejected == {reason: copies}
        for rejection in (decoded.rejections[0], decoded.rejections[-1]):
            assert words in rejection.detail
            assert "--" not in rejection.detail
            assert "SECRET" not in rejection.detail


def test_the_right_event_of_a_message_is_explained():
    records = [{"cars": [{"key": "x"}]}, {"cars": [{"key": "y"}, {"plate": "z"}]}]
    [rejection] = decode(records, fields=Fields(set="s", each="cars")).rejections
    assert rejection.detail.endswith("the item has no 'key', only 'plate'")


def test_columns_name_those_that_they_have():
    columns = {"site": ["a"], "key": ["x"]}
    for message in (as_json(columns), as_arrow(columns)):
        assert "has no 'set', only 'site', 'key'" in decode(message).rejections[0].detail
    [rejection] = decode(as_arrow({"set": ["s"], "plate": ["x"]})).rejections
    assert rejection.detail == "expected a column 'key', found 'set', 'plate'"


def test_a_source_without_keys_says_so():
    [rejection] = decode({"key": "x"}, fields=Fields(set="{@key}")).rejections
    assert "this source's messages come with no key" in rejection.detail


def test_files_are_advised_in_flags():
    mapper = Mapper(FieldMap(Fields(set="s", key="results.plate"), flags=True), Limits())
    mapper.records([RECORD] * 3)
    assert [count for _, count in mapper.refused] == [1, 1, 1]
    assert "give --each results to make" in mapper.refused[0][0].detail


@pytest.mark.parametrize(
    ("path", "values", "advised"),
    [
        ("label", ["AB12", 0.91], "label.0"),
        ("label", [91, "AB12"], "label.1"),
        ("label", [1234, 0.91], "label.0"),
        ("key", ["AB12", 0.91], "key.0"),
        ("label", ["AB12", None, "CD34"], None),
        ("key", ["AB12", 42], None),
    ],
)
def test_a_key_that_is_a_list_of_mixed_things_gets_a_warning(path, values, advised):
    decoded = decode({path: values}, fields=Fields(set="s", key=path))
    assert decoded.accepted == 2
    details = [notice.detail for notice in decoded.notices if notice.kind == "key_list"]
    assert [d.partition("fields.key = ")[2] for d in details] == [f'"{advised}"'] * bool(advised)


def test_a_time_that_no_event_has_had_gets_a_warning():
    decoder = Decoder(DEFAULTS, fields=Fields(set="s", time="seen"))
    untimed = as_json({"key": "x", "Seen": NOW})
    [notice] = decoder.decode([untimed], NOW).notices
    assert notice.kind == "time_absent"
    assert notice.detail.endswith("has no 'seen', only 'key', 'Seen'; did you mean 'Seen'?")
    decoder.decode([as_json({"key": "x", "seen": NOW})], NOW)
    assert not decoder.decode([untimed], NOW).notices


@pytest.mark.parametrize(
    "fields",
    [{"key": "{site}/{src}"}, {"key": "site", "set": "{src}"}, {"key": "site", "attrs": ("src",)}],
)
def test_packed_bytes_that_are_read_as_text_get_a_warning(fields):
    def kinds(values):
        columns = {"site": ["a", "a"], "src": values}
        messages = as_msgpack(columns), as_arrow(columns)
        found = (decode(message, fields=Fields(**{"set": "s"} | fields)) for message in messages)
        return ["value_packed" in [notice.kind for notice in each.notices] for each in found]

    assert kinds([bytes([10, 0, 0, 9]), bytes([10, 0, 0, 10])]) == [True, True]
    assert kinds([bytes([203, 200, 113, 77])] * 2) == [True, True]
    assert kinds([b"10.0.0.9\t", "tée".encode()]) == [False, False]
