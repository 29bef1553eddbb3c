"""Single rows and cells: what they mean, and what a bad one costs."""

import json
from datetime import date

import pyarrow as pa
import pytest

from tests.events.plain import as_arrow
from tests.sources.files.sample import as_parquet, json_lines, table
from vennd.sources.files.unpack import streams

DAY = "2026-07-04"
NAMES = ["set", "key", "time"]
SAVERS = {
    "csv": lambda events: table([event.values() for event in events], list(events[0])),
    "json": json_lines,
    "parquet": lambda events: as_parquet(pa.Table.from_pylist(events)),
}
each_format = pytest.mark.parametrize("save", SAVERS.values(), ids=SAVERS)


def events(*keys, **parts):
    return [{"set": "s", "key": key, "time": DAY} | parts for key in keys]


def test_attributes_are_numbers_where_they_are_numbers(ingest, digest_of, files_daemon):
    cells = {"9": 9, "10": 10, "2.50": 2.5, "-3": -3, "TRUE": True, "": None}
    cells |= {
        code: code for code in ("007", "+1555", "10.0.0.1", "1,2", "1e999", "12345678901234567890")
    }
    expected = digest_of([events(n, attrs={"a": v})[0] for n, v in enumerate(cells.values())])
    rows = [["s", n, DAY, cell] for n, cell in enumerate(cells)]
    assert ingest(table(rows, [*NAMES, "a"]), "--attr a").digest == expected
    assert files_daemon.estimate("count(s where a > 3)") == 2


def test_a_plain_date_is_the_pane_of_local_midnight_and_no_time(ingest, digest_of):
    expected = digest_of(events("k", time=f"{DAY}-04:00"))
    assert expected != digest_of(events("k", time=f"{DAY}T04:00Z"))
    assert ingest(table([["s", "k", DAY]], NAMES)).digest == expected
    assert (
        ingest(as_parquet({"set": ["s"], "key": ["k"], "time": [date(2026, 7, 4)]})).digest
        == expected
    )


def test_small_times_are_not_taken_for_1970_unasked(ingest, digest_of):
    contents = table([["s", "k", 2013]], NAMES)
    assert "may be a year or seconds since 1970; give --time-format %Y" in ingest(contents).error
    assert ingest(contents, "--time-format %Y").digest == digest_of(events("k", time="2013-01-01"))
    assert ingest(contents, "--time-format epoch").digest == digest_of(events("k", time=2013))


def test_a_number_with_no_evidence_is_not_guessed(ingest, digest_of):
    contents = table([["s", "k", DAY, "1,234"]], [*NAMES, "weight"])
    assert "line 2: '1,234' may be 1234 or 1.234; give --decimal" in ingest(contents).error
    assert ingest(contents, "--decimal .").digest == digest_of(events("k", weight=1234))


def test_a_late_decimal_comma_stops_a_table_that_was_read_with_points(ingest, monkeypatch):
    monkeypatch.setattr(streams, "BLOCK", 64)
    rows = [["s", n, DAY, "1.200"] for n in range(9)] + [["s", "k", DAY, "2,5"]]
    error = ingest(table(rows, [*NAMES, "weight"], delimiter="\t")).error
    assert "line 11: '2,5' has a decimal comma, but '1.200' was read with a point" in error


@each_format
def test_keys_that_look_missing(ingest, digest_of, save):
    contents = save(events("NA", "a", "NA", "null", "null"))
    outcome = ingest(contents)
    assert outcome.summary == "5 accepted, 0 rejected"
    assert "--missing NA" in outcome.notes
    assert "--missing null" in outcome.notes
    outcome = ingest(contents, "--missing NA --missing null")
    assert outcome.summary == "1 accepted, 4 rejected (4 no_key)"
    assert "warning" not in outcome.notes
    assert outcome.digest == digest_of(events("a"))


def test_weights_that_look_missing(ingest, digest_of):
    contents = SAVERS["csv"](events("a", weight="n/a") + events("b", weight=2))
    assert "--missing n/a" in ingest(contents).notes
    assert ingest(contents, "--missing n/a").digest == digest_of(
        events("a") + events("b", weight=2)
    )


def test_bad_rows_are_named_by_line_and_leave_their_neighbours(ingest, digest_of):
    lines = ["a title", "set,key,time", f's,"a\nb",{DAY}', f"s,,{DAY}", "s,c", f's,"d,{DAY}']
    lines += ["", f"s,e,{DAY},extra", "s,f,\x1b[2Jsoon", f"s,g,{DAY}"]
    outcome = ingest("\n".join(lines), "--json")
    report = json.loads(outcome.summary)
    assert (report["accepted"], outcome.error) == (2, "")
    assert {example["where"]: example["reason"] for example in report["examples"]} == {
        "data line 5": "no_key",
        "data line 6": "bad_event",
        "data line 7": "bad_event",
        "data line 9": "bad_event",
        "data line 10": "bad_time",
    }
    assert outcome.digest == digest_of(events("a\nb", "g"))
    assert "\x1b" not in ingest("\n".join(lines)).notes


def test_bad_json_lines_leave_their_neighbours(ingest, digest_of):
    first, last = json_lines(events("a", "b")).encode().splitlines()
    deep = b'{"set": "s", "key": "k", "attrs": {"a": %b}}' % (b"[" * 600 + b"]" * 600)
    outcome = ingest(b"\n".join([first, b"{bad", b"\xff", b"null", deep, b"[" * 10**5, last]))
    assert outcome.summary.startswith("2 accepted, 5 rejected")
    assert "bad_message: data line 2: not valid JSON" in outcome.notes
    assert outcome.digest == digest_of(events("a", "b"))


@each_format
def test_a_file_larger_than_a_message_is_split(ingest, digest_of, save):
    good = events(*(f"{n:0100}" for n in range(3000)))
    outcome = ingest(save(good[:2000] + events("x" * 300_000, "") + good[2000:]))
    assert outcome.summary == "3,000 accepted, 2 rejected (1 too_large, 1 no_key)"
    first = 2002 if save is SAVERS["csv"] else 2001
    assert f" {first}: the event is too deep, or larger" in outcome.notes
    assert f" {first + 1}: the key is absent" in outcome.notes
    assert outcome.digest == digest_of(good)


def test_a_large_dictionary_of_views_is_not_sent_whole(ingest, digest_of):
    names = pa.array([f"{n:0100}" for n in range(3000)], pa.string_view())
    keys = pa.DictionaryArray.from_arrays([5, 2999], names)
    outcome = ingest(as_arrow({"set": ["s"] * 2, "key": keys, "time": [DAY] * 2}))
    assert outcome.digest == digest_of(events(f"{5:0100}", f"{2999:0100}"))


def test_a_struct_or_a_union_is_no_key(ingest):
    union = pa.UnionArray.from_sparse(pa.array([0, 0], "int8"), [pa.array([1, 2])])
    car = pa.StructArray.from_arrays(
        [union, ["a", "b"]], ["odd", "id"], mask=pa.array([False, True])
    )
    contents = as_arrow({"car": car})
    assert "is a struct; name a field" in ingest(as_parquet({"key": [{"a": 1}]}), "--set s").error
    assert "'car.odd' is a union" in ingest(contents, "--set s --key car.odd").error
    assert ingest(contents, "--set s --key car.id").summary.startswith("1 accepted, 1 rejected")


def test_a_row_that_a_template_cannot_name_is_rejected_alone(ingest):
    contents = json_lines(events("a", a=[1, 2], b=[3, 4]) + events("b", a=[1, 2], b=3))
    outcome = ingest(contents, "--set {a}/{b}")
    assert outcome.summary == "1 accepted, 1 rejected (1 bad_set)"
    assert "line 1: only one field of a template may be a list" in outcome.notes


@pytest.mark.parametrize(
    ("contents", "warning"),
    [
        ("set,key\ns,1.23457E+14\n", "line 2: the key '1.23457E+14' looks like a whole number"),
        ('set,key\ns,"a\ns,b\ns,c"\n', "line 2: a quoted cell runs over 3 lines"),
        ('{"set": "s", "plate": "a"}\n', "no field 'key' so far, only 'plate', 'set'"),
    ],
)
def test_likely_mistakes_are_warned_of(ingest, contents, warning):
    assert warning in ingest(contents).notes


@pytest.mark.parametrize(
    ("pattern", "written", "time"),
    [
        ("%d/%m/%Y", "04/07/2026", "2026-07-04"),
        ("%d/%m/%Y%z", "04/07/2026+0200", "2026-07-04+02:00"),
        ("%d/%m/%Y_%H", "04/07/2026_00", "2026-07-04T00:00"),
        ("%d/%m/%Y_%H:%M:%S.%f", "04/07/2026_09:30:00.1239", "2026-07-04T09:30:00.123"),
        ("spreadsheet", "46207", "2026-07-04"),
        ("spreadsheet", "46207.39583", "2026-07-04T09:30"),
        ("spreadsheet", "46207.39583476", "2026-07-04T09:30:00.123"),
    ],
)
def test_a_time_format_keeps_milliseconds_and_invents_no_time_of_day(
    ingest, digest_of, pattern, written, time
):
    found = ingest(f"set,key,time\ns,k,{written}\n", f"--time-format {pattern}")
    assert found.digest == digest_of(events("k", time=time))
