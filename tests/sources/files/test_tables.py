"""Tables other than a header above rows: logs, comments, no header, and workbooks."""

import io
import sys
from datetime import date, datetime, time

import openpyxl
import pytest

from tests.sources.files.sample import workbook, zeek_log

DAY = "2026-07-04"


def events(*keys, **parts):
    return [{"set": "s", "key": key, "time": DAY} | parts for key in keys]


def test_a_zeek_log_means_what_its_json_form_does(ingest, digest_of):
    types = {"ts": "time", "id.h": "addr", "tags": "set[string]", "took": "interval", "ok": "bool"}
    rows = [
        ["1783171800.250000", "10.0.0.1", r"a,b\x2cc", "1.234", "T"],
        ["1783171801.000000", r'"caf\xc3\xa9\\', "a", "-", "F"],
        ["1783171802.000000", "-", "a", "-", "F"],
        ["1783171803.000000", "10.0.0.2", "(empty)", "-", "F"],
        ["1783171804.000000", "10.0.0.3"],
    ]
    later = zeek_log(dict(reversed(types.items())), [["-", "2.0", "d", "::1", 1783171805]], "|")
    flags = "--set {tags} --key id.h --time ts --attr took --attr ok"
    outcome = ingest(zeek_log(types, rows) + later.replace("\n", " \n"), flags)
    assert outcome.summary == "3 accepted, 3 rejected (1 bad_event, 1 no_key, 1 no_set)"
    assert "line 12: the log has 5 fields, but this row has 2" in outcome.notes
    first = {"key": "10.0.0.1", "time": 1783171800.25, "attrs": {"took": 1.234, "ok": True}}
    assert outcome.digest == digest_of(
        [
            {"set": ["a", "b,c"], **first},
            {"set": "a", "key": '"café\\', "time": 1783171801, "attrs": {"ok": False}},
            {"set": "d", "key": "::1", "time": 1783171805, "attrs": {"took": 2}},
        ]
    )
    outcome = ingest(zeek_log(types, rows[:1]), "--set s --key tags.1 --time ts")
    assert outcome.digest == digest_of(events("b,c", time=1783171800.25))


@pytest.mark.parametrize("gap", [" ", "\t"])
def test_a_w3c_log_is_in_utc(ingest, digest_of, gap):
    head = "#Software: A server\n#Version: 1.0\n#Fields: date time c-ip sc-bytes\n"
    rows = "2026-07-04 02:00:00 10.0.0.1 -\n2026-07-04 02:00:00 10.0.0.2 7\n".replace(" ", gap)
    outcome = ingest(head + rows, "--set s --key c-ip --time '{date} {time}' --weight sc-bytes")
    at = "2026-07-04T02:00Z"
    assert outcome.digest == digest_of(
        events("10.0.0.1", time=at) + events("10.0.0.2", time=at, weight=7)
    )


@pytest.mark.parametrize(
    ("lines", "flags", "keys", "said"),
    [
        (["#go,s,{}", "#rust,s,{}"], "", ["#go", "#rust"], "was read as a row; give --comment"),
        (["#go,s,{}", "#short", "a,s,{}"], "", ["#go", "a"], "this row has 1"),
        (["#old,s,{}", "a,s,{}"], "--comment '#'", ["a"], ""),
        (["# is,s,{}"], "--comment ''", ["# is"], ""),
        (["# red, green, blue", "a,s,{}"], "", ["a"], "was skipped as a comment"),
        (["# 12,s,{}", "#,s,{}"], "", ["# 12", "#"], "was read as a row"),
        (["# padded,,", "a,s,{}"], "", ["a"], ""),
        (['"# quoted",s,{}', '"a', '# b",s,{}'], "", ["# quoted", "a\n# b"], ""),
        (['// a,"b', "a,s,{}"], "--comment //", ["a"], ""),
        ([r'"say \"hi\"",s,{}'], "", ['say "hi"'], ""),
    ],
)
def test_comments_are_told_from_rows(ingest, digest_of, lines, flags, keys, said):
    outcome = ingest("\n".join(["key,set,time", *lines]).replace("{}", DAY), flags)
    assert outcome.digest == digest_of(events(*keys))
    assert said in outcome.notes and bool(said) == bool(outcome.notes)


def test_negative_numbers_as_spreadsheets_write_them(ingest, digest_of):
    def outcome(*cells):
        rows = [f"s;{key};{DAY};{cell}" for key, cell in zip("ab", cells, strict=True)]
        return ingest("\n".join(["set;key;time;attrs.c", *rows]))

    expected = digest_of(events("a", attrs={"c": -3.5}) + events("b", attrs={"c": 2}))
    assert outcome("\u22123,5", "2") == ("2 accepted, 0 rejected", "", "", expected)
    for text in ("(3)", "3,5-"):
        assert f"line 3: the attribute 'c' has numbers, but {text!r}" in outcome("2", text).notes
        assert not outcome("note", text).notes


def test_a_comment_that_names_the_columns_is_not_the_header(ingest, digest_of):
    contents = "# note\n" * 300 + f"# set,key,time\nkey,set,time\na,s,{DAY}\n#end\n"
    assert ingest(contents).digest == digest_of(events("a"))
    assert ingest.described["read"] == "1 file, and skipped 1 comment line"


@pytest.mark.parametrize(
    "contents",
    [
        f"s,a,{DAY},1.5\ns,2,{DAY},\n",
        f"# exported\n\ns;a;{DAY};1,5\ns;2;{DAY};1,0\n",
        f'\ufeff"s"\t"a"\t{DAY}\t1.5\tx,y\r\ns\t2\t{DAY}\t1\tx,y\r\n',
        f"sep=~\ns~a~{DAY}~1.5\ns~2~{DAY}~\n",
        workbook({"one": [["s", "a", DAY, 1.5], ["s", 2, DAY]]}),
    ],
    ids=["commas", "semicolons", "tabs", "stated", "workbook"],
)
def test_columns_are_numbered_without_a_header(ingest, digest_of, contents):
    outcome = ingest(contents, "--no-header --set {1} --key 2 --time 3 --weight 4")
    expected = digest_of(events("a", weight=1.5) + events("2"))
    assert outcome == ("2 accepted, 0 rejected", "", "", expected)


def test_a_header_that_is_wrongly_thought_to_be_there_or_not(ingest):
    rows = f"s,a,{DAY}\n"
    assert "give --no-header" in ingest(rows, "--set {1} --key 2").error
    assert "go by their numbers" in ingest(rows, "--no-header --set s --key plate").error
    assert "has no column '4' for --key" in ingest(rows, "--no-header --set s --key 4").error
    outcome = ingest("set,key,time\n" + rows, "--no-header --set {1} --key 2")
    assert "line 1 looks like a header" in outcome.notes


@pytest.mark.parametrize("system", [{}, {"date_1904": True}])
def test_a_workbooks_cells_keep_their_meaning(ingest, digest_of, system):
    rows = [
        ["zip", "day", "at", "on", "size"],
        [123, date(2026, 7, 4), time(9, 30), True, 2.5],
        [12345, date(2026, 7, 4), time(0, 0), False, "#N/A"],
        [],
        ["zip", "day", "at", "on", "size"],
    ]
    contents = workbook({"one": rows}, {0: "00000", 1: "d/m/yyyy", 2: "h:mm"}, **system)
    outcome = ingest(contents, "--set s --key zip --time '{day} {at}' --attr on --attr size")
    expected = events("00123", time=f"{DAY}T09:30", attrs={"on": True, "size": 2.5})
    expected += events("12345", time=f"{DAY}T00:00", attrs={"on": False})
    assert outcome == ("2 accepted, 0 rejected", "", "", digest_of(expected))
    outcome = ingest(contents, "--set {day} --key zip --time day --attr on --only on=true")
    assert outcome.summary == "1 accepted, 0 rejected, 1 skipped"


def test_a_workbooks_dates_may_be_cells_text_or_bare_numbers(ingest, digest_of):
    rows = [["set", "key", "time"], ["s", "a", datetime(2026, 7, 4)], ["s", "b", "04/07/2026"]]
    outcome = ingest(workbook({"one": rows}, {2: "d/m/yy"}), "--time-format %d/%m/%Y")
    assert outcome.digest == digest_of(events("a", "b"))
    contents = workbook({"one": [rows[0], ["s", "a", 46207]]})
    assert "one row 2: the time '46207' may be a count of days" in ingest(contents).error


def test_every_visible_sheet_with_the_columns_is_read(ingest, digest_of):
    header = ["set", "key", "time"]
    sheets = {name: [header, ["s", name, DAY]] for name in ("a", "b", "old")}
    contents = workbook({"notes": [["Read me"]], "empty": [], **sheets}, hidden=["old"])
    outcome = ingest(contents)
    assert outcome.digest == digest_of(events("a", "b"))
    assert "data:notes has no column" in outcome.notes
    assert "data:old was skipped, as it is hidden" in outcome.notes
    assert ingest(contents, "--sheet old").digest == digest_of(events("old"))
    assert "has no sheet 'note': found 'notes', 'empty'" in ingest(contents, "--sheet note").error
    assert "has no column 'id' for --key" in ingest(contents, "--key id --set s").error


def test_a_workbook_names_the_library_that_it_lacks(ingest, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    monkeypatch.delitem(sys.modules, "vennd.sources.files.formats.tables.workbooks", raising=False)
    assert "pip install 'vennd[xlsx]'" in ingest(workbook({"one": [["key"]]})).error


def test_a_cell_with_no_result_does_not_pass_for_the_default_weight(ingest):
    rows = [["set", "key", "weight"], ["s", "a", "#N/A"], ["s", "#N/A", 1]]
    assert ingest(workbook({"one": rows})).summary.endswith("(1 no_key, 1 bad_weight)")
    book = openpyxl.Workbook()
    for row in (rows[0], ["s", "a", "=2*3"]):
        book.active.append(row)
    book.save(sink := io.BytesIO())
    assert "never calculated, as in cell C2" in ingest(sink.getvalue()).notes


def test_words_in_a_name_may_be_joined_in_any_way(ingest, digest_of):
    contents = f"Plate-No,Seen At,_weight,A_B,a b\na,{DAY},5,s,t\n"
    outcome = ingest(contents, "--set {a_b} --key plate_no --time seen_at")
    assert outcome.digest == digest_of(events("a"))
