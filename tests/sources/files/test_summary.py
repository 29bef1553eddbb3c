"""What `vennd ingest` says that it did, its warnings of slips, and `--dry-run`."""

import json
import re
from datetime import datetime
from pathlib import Path

import pyarrow as pa
import pytest

from tests.sources.files.sample import as_parquet, json_lines, table, workbook

CSV = "cam,plate,time,Weight,attrs.kind\nb,A,2026-07-05T02:00Z,2,van\na,B,2026-07-01,,\n"
FLAGS = "--set {cam} --key plate"
SAVERS = {
    "csv": lambda records: table([r.values() for r in records], list(records[0])),
    "json": json_lines,
    "parquet": lambda records: as_parquet(pa.Table.from_pylist(records)),
    "xlsx": lambda records: workbook({"one": [records[0], *(r.values() for r in records)]}),
}


def test_the_summary_has_the_fields_used_unasked_and_the_daemons_dates(ingest):
    assert ingest(CSV, FLAGS)[:3] == ("2 accepted, 0 rejected", "", "")
    assert ingest.described == {
        "set": "{cam}",
        "key": "plate",
        "time": "time (by default)",
        "weight": "weight (by default; --weight '' ignores it)",
        "attrs": "kind",
        "sets": "2: a, b",
        "dates": "2026-07-01 to 2026-07-04 (America/New_York)",
    }
    assert not ingest(CSV + "c,,2020-01-01,,\nd,C,,,\n", f"{FLAGS} --weight ''").error
    assert ingest.described["weight"] == "none"
    assert ingest.described["sets"] == "3: a, b, d"
    assert ingest.described["dates"].startswith("2026-07-01 to ")
    assert ingest.described["time"].endswith("the time of arrival for 1 event with none")


def test_the_summary_as_json(ingest):
    outcome = ingest(CSV, f"{FLAGS} --json")
    result = json.loads(outcome.summary)
    assert (outcome.notes, ingest.described, result["warnings"]) == ("", {}, [])
    used = {"set": ["{cam}"], "key": "plate", "time": "time", "weight": "weight", "attrs": ["kind"]}
    assert result["fields"] == used
    assert result["summary"]["sets"] == ["a", "b"]
    assert result["summary"]["last"] == datetime.fromisoformat("2026-07-05T02:00Z").timestamp()


def test_more_sets_than_a_receipt_lists(ingest):
    contents = table([[f"{n:040}", "k"] for n in range(300)], ["set", "key"])
    assert ingest(contents, "--dry-run").summary.count("at least 300: 0000") == 1


@pytest.mark.parametrize("save", SAVERS.values(), ids=SAVERS)
def test_a_forgotten_time_and_forgotten_braces(ingest, save):
    records = [{"Cam": "a", "plate": "A", "phone": 1212555012, "logged": "2026-07-04 08:00"}]
    notes = ingest(save(records), "--set cam --key plate").notes
    assert "give --time logged to use it" in notes
    assert "give --set '{Cam}'" in notes
    assert ingest(save(records), "--set all --key plate --time ''").notes == ""


@pytest.mark.parametrize(
    ("name", "value", "is_time"),
    [
        ("a", "04/07/2026 09:30", True),
        ("a", "[04/Jul/2026:09:30:00 +0000]", True),
        ("a", "Sat, 04 Jul 2026 09:30:00 GMT", True),
        ("a", datetime(2026, 7, 4), True),
        ("ts", 1500000000123, True),
        ("pass_date", 20638, True),
        ("bytes", 20638, False),
        ("time_taken", 350, False),
        ("address", "10.1.10.20", False),
        ("version", "1.2.3", False),
    ],
)
def test_what_looks_like_a_time(ingest, name, value, is_time):
    contents = as_parquet({"key": ["k"], "inner": [{name: value}]})
    assert (f"--time inner.{name} " in ingest(contents, "--set s --dry-run").notes) == is_time


def test_a_flag_that_is_given_twice(ingest):
    outcome = ingest(CSV, "--set {cam} --key cam --key plate --decimal , --decimal .")
    assert "only 'plate' is used; to join them, give --key '{cam}-{plate}'" in outcome.notes
    assert "--decimal was given 2 times" in outcome.notes
    assert (outcome.error, ingest.described["key"]) == ("", "plate")


def test_a_warning_of_the_daemon_is_shown_once_with_its_line(ingest):
    rows = json_lines([{"set": "s", "key": "k", "time": at} for at in ("2026-07-04", 20638)])
    notes = ingest({"a.jsonl": rows, "b.jsonl": rows}).notes
    assert notes.count("warning") == 1
    assert "a.jsonl line 2: " in notes and "1970" in notes


def test_a_dry_run_stores_and_counts_nothing(ingest, files_daemon, digest_of):
    before = files_daemon.client.status()
    outcome = ingest(CSV + "c,,,,\n", f"{FLAGS} --set all --dry-run --strict")
    after = files_daemon.client.status()
    assert all(before[name] == after[name] for name in ("accepted", "rejected", "warnings"))
    assert outcome.digest == digest_of([])
    assert outcome.error == "rows were rejected, and --strict was given"
    lines = [" ".join(line.split()) for line in outcome.summary.splitlines()]
    assert lines[0] == "2 accepted, 1 rejected (1 no_key)"
    assert "sets 3: a, all, b" in lines
    assert 'b, all A 2026-07-04T22:00:00-04:00 2 kind="van"' in lines
    assert lines[-1] == "This was a dry run, so nothing was stored."


def test_the_manuals_dry_run(ingest):
    manual = (Path(__file__).parents[3] / "docs/files.md").read_text("utf-8")
    flags, shown = re.search(r"(?s)\$ vennd ingest gates.csv (.*?)\n(.*?)\n```", manual).groups()
    rows = "north,NY,KLM42,2026-07-04,08:15\nnorth,CT,KLM42,2026-07-04,08:20\n"
    assert ingest("gate,state,plate,date,time\n" + rows, flags).summary == shown


def test_the_stores_limit_on_sets(ingest, new_daemon):
    daemon = new_daemon("[sketch]\nkeep_keys = false\n[limits]\nsets = 1")
    flags = f"{FLAGS} --socket {daemon.socket}"
    outcome = ingest(CSV, f"{flags} --dry-run")
    assert "would pass limits.sets (1)" in outcome.notes
    assert "  b    A  " in outcome.summary
    assert ingest(CSV, flags).summary == "1 accepted, 1 rejected (1 too_many_sets)"
    assert ingest.described["sets"] == "1: b"
