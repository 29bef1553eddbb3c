import csv
import io
import json
import math
import os
import subprocess
import sys

import pytest

from tests.cli.shell.screen import Screen
from tests.cli.town import DAY, FORMULAS, TITLE
from tests.support.daemon import VENND

TABLES = {
    "count(north & south)": "2 (exact)",
    "jaccard(north, south)": "0.4 (exact)",
    "share(north given south) during 2013-07-05": "unknown (0 to 1, 95%)",
    "count(north - north) by class": "no rows",
    "count(north) by class": """
group      answer
bus        1 (exact)
car        2 (exact)
(missing)  1 (exact)""",
    "count(north) by class, tilt": """
group1     group2  answer
bus        -2      1 (exact)
car        -2      2 (exact)
(missing)  -2      1 (exact)""",
    "sightings(north)": "6 (exact)",
    "total(toll, gate/*)": "6.5 (exact)",
    f"travel(gate/in then gate/out within 1h) during {DAY}T08:00..{DAY}T09:29 every 30m": """
time                       answer
2013-07-04T08:00:00+00:00     1200 (exact)
2013-07-04T08:30:00+00:00     2100 (exact)
2013-07-04T09:00:00+00:00  unknown (at least 0, 95%)""",
    "count(north) every 1d": """
time        answer
2013-07-04  4 (exact)
2013-07-05  2 (exact)""",
    "count(each(n*) & each(東*))": """
set1   set2  answer
north  東京  2 (exact)""",
    "overlap(north, south | 東京)": """
region                       answer
north only                   0 (exact)
(south | 東京) only          1 (exact)
north & (south | 東京) only  4 (exact)""",
    'sample(north where class = "bus", 5)': """
key  weight  probability  class  tilt
c         1            1  bus    -2""",
    "explain count(south)": """
measure    count
estimator  perkey
rows       1
panes      1
entries    3
precision  exact

set    time        entries  threshold
south  2013-07-04        3  none (exact)""",
}


def rows_of(done):
    return list(csv.DictReader(io.StringIO(done.stdout)))


@pytest.mark.parametrize("query", TABLES)
def test_an_answer_is_all_that_is_printed(town, query):
    done = town.run("query", query)
    assert (done.returncode, done.stdout, done.stderr) == (0, TABLES[query].lstrip() + "\n", "")


def test_an_estimate_has_its_interval_at_the_confidence_asked(town):
    answer = town.client.query("count(crowd)", confidence=0.99)
    span = f"{math.floor(answer['lower'])} to {math.ceil(answer['upper'])}"
    done = town.run("query", "count(crowd)", "--confidence", "0.99")
    assert done.stdout == f"{answer['estimate']:.0f} ({span}, 99%)\n"


def test_json_is_the_sockets_result(town):
    query = "count(each(*)) top 3"
    assert json.loads(town.run("query", query, "--json").stdout) == town.client.query(query)


def test_csv_has_the_numbers_in_full(town):
    answer = town.client.query("count(crowd)")
    [row] = rows_of(town.run("query", "count(each(cr*))", "--csv"))
    assert (row["set"], row["exact"], row["samples"]) == ("crowd", "false", "64")
    assert all(float(row[name]) == answer[name] for name in ("estimate", "lower", "upper"))


@pytest.mark.parametrize("flags", [[], ["--json"], ["--csv"]])
def test_warnings_go_to_standard_error(town, flags):
    done = town.run("query", f"count(north) during {DAY}T09", *flags)
    assert done.returncode == 0
    assert done.stderr.startswith(f"warning: the window {DAY}T09 cuts a pane")
    assert "warning:" not in done.stdout


@pytest.mark.parametrize("now", ["2013-07-05T12:00:00Z", "20130705", "1373025600"])
def test_now_moves_today(town, now):
    assert town.run("query", "count(north) during today", "--now", now).stdout == "2 (exact)\n"


def test_a_row_whose_span_has_not_ended_is_marked(town):
    args = ["query", "count(north) every 1d", "--now", "2013-07-05T12:00:00Z"]
    lines = town.run(*args).stdout.splitlines()
    assert lines[1:] == ["2013-07-04  4 (exact)", "2013-07-05  2 (exact), partial"]
    assert [row["partial"] for row in rows_of(town.run(*args, "--csv"))] == ["false", "true"]
    args[1] = f"count(north[after 1d]) during {DAY}"
    assert town.run(*args).stdout == "2 (exact), partial\n"


def test_csv_has_a_column_for_each_field_of_a_group(town):
    rows = rows_of(town.run("query", 'count(north | "=formulas") by class, "=note"', "--csv"))
    groups = [(row["group1"], row["group2"]) for row in rows]
    assert set(groups) == {("bus", ""), ("car", ""), ("", ""), *(("", f"'{f}") for f in FORMULAS)}


def test_csv_leaves_unknown_numbers_empty(town):
    [row] = rows_of(town.run("query", "travel(gate/out then gate/in within 1h)", "--csv"))
    assert (row["estimate"], row["lower"], row["upper"]) == ("", "0", "")


def test_totals_reach_the_estimator(town):
    query = "weight(crowd) using ml"
    done = town.run("query", query, "--total", "crowd=1000", "--json")
    assert json.loads(done.stdout) == town.client.query(query, totals={"crowd": 1000})
    assert json.loads(done.stdout)["estimate"] == pytest.approx(1000)


@pytest.mark.parametrize(
    ("query", "line", "column"),
    [
        ("count(nroth)", "count(nroth)", 6),
        ("count(東京 & )", "count(東京 & )", 13),  # wide characters take two columns
        ("count(north\n\t& nope)\nby class", " & nope)", 3),
        (f"count({'north | ' * 20}nope)", f"...rth | {'north | ' * 8}nope)", 73),
    ],
)
def test_a_bad_query_exits_2_and_is_pointed_at(town, query, line, column):
    done = town.run("query", query)
    message, *place = done.stderr.splitlines()
    assert (done.returncode, done.stdout) == (2, "")
    assert message.startswith("error: ")
    assert place == [f"  {line}", f"  {' ' * column}^"]


@pytest.mark.parametrize(
    ("args", "advice"),
    [
        (["during", "2013"], "put all of it in single quotes"),
        (["--json", "--csv"], "choose one"),
        (["--confidence", "95"], "0<x<1"),
        (["--now", "noon"], "ISO 8601"),
        (["--total", "north"], "SET=WEIGHT"),
    ],
)
def test_a_bad_command_line_exits_2(town, args, advice):
    done = town.run("query", "count(north)", *args)
    assert (done.returncode, done.stdout) == (2, "")
    assert advice in done.stderr


@pytest.mark.parametrize(
    "args",
    [
        ["query", "count(each(odd*))"],
        ["query", "sample(odd*, 1)"],
        ["query", "sample(odd*, 1)", "--csv"],
        ["query", "sample(odd*, 1)", "--json"],
        ["query", "explain count(odd*)"],
        ["query", f'count("no{TITLE}")'],
        ["sets"],
    ],
    ids=lambda args: ascii(" ".join(args)),
)
def test_escape_sequences_reach_a_terminal_as_text(town, args):
    with Screen(*args, env={"VENND_SOCKET": str(town.socket)}) as screen:
        screen.exit_status()
        assert "]0;owned" in screen.text
        assert b"\x1b" not in screen.raw and b"\x07" not in screen.raw


def test_csv_holds_no_formula_and_numbers_stay_numbers(town):
    inert = {f"'{formula}" for formula in FORMULAS}
    sampled = rows_of(town.run("query", 'sample("=formulas", 9)', "--csv"))
    assert {row["key"] for row in sampled} == {row["'=note"] for row in sampled} == inert
    grouped = rows_of(town.run("query", 'count(each("=*")) by "=note"', "--csv"))
    assert {(row["set"], row["group"]) for row in grouped} == {("'=formulas", f) for f in inert}
    [row] = rows_of(town.run("query", "sum(tilt, north) by tilt", "--csv"))
    assert (row["group"], row["estimate"]) == ("-2", "-8")


def test_a_name_outside_the_locale_is_spelled_out(town):
    args = [*VENND, "query", "count(each(??))", "--socket", town.socket]
    output = subprocess.check_output(args, env=os.environ | {"PYTHONIOENCODING": "latin-1"})
    assert rb"\u6771\u4eac" in output


def test_output_that_cannot_be_written(town):
    command = [*VENND, "query", "count(north)", "--socket", town.socket]
    with open("/dev/full", "w") as full:
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1
    assert done.stderr == "error: cannot write the output: No space left on device\n"
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, "")


@pytest.mark.parametrize("flags", [[], ["--csv"]])
def test_nothing_slow_is_imported(town, flags):
    command = [sys.executable, "-X", "importtime", "-m", "vennd", "query", "count(north)", *flags]
    done = subprocess.run([*command, "--socket", town.socket], capture_output=True, text=True)
    imported = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "msgpack" in imported
    assert not imported & {"numpy", "scipy", "rich", "asyncio", "lark", "prompt_toolkit", "msgspec"}


def test_csv_keeps_its_columns_in_their_places_and_adds_new_ones_last(town):
    header = town.run("query", "count(north)", "--csv").stdout.splitlines()[0]
    assert header == (
        "estimate,lower,upper,confidence,exact,estimator,samples,panes,warnings,calibrated,partial"
    )
