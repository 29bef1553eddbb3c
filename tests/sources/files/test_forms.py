"""A file as people save it gives the digest of its events, or a message with cause and flag."""

import bz2
import csv
import gzip
import json
import lzma
import unicodedata
from datetime import datetime
from zoneinfo import ZoneInfo

import msgpack
import pyarrow as pa
import pytest
import zstandard

from tests.events.plain import as_arrow
from tests.sources.files.sample import (
    EVENTS,
    FLAGS,
    NAMES,
    RECORDS,
    ROWS,
    as_parquet,
    changed,
    json_lines,
    table,
    workbook,
    zeek_log,
    zipped,
)
from vennd.sources.files.unpack import streams

CSV, JSON = table(), json.dumps(RECORDS, indent=2, ensure_ascii=False)
ARROW = pa.Table.from_pylist(RECORDS)
SWAPPED = str.maketrans(",.", ".,")


def moment(text):
    return datetime.fromisoformat(text).replace(tzinfo=ZoneInfo("America/New_York"))


def with_times(write):
    return table(changed("seen", lambda text: write(moment(text))))


def with_numbers(write, **dialect):
    return table(changed("axles", write, changed("tons", write)), **dialect)


def records_with_times(write):
    return [record | {"seen": write(moment(record["seen"]))} for record in RECORDS]


def arrow_with(**arrays):
    return ARROW.to_pydict() | arrays


def serial(at):
    return f"{(at.replace(tzinfo=None) - datetime(1899, 12, 30)).total_seconds() / 86400:.7f}"


FORMS = {
    "csv": CSV,
    "tsv": table(delimiter="\t"),
    "bars": table(delimiter="|"),
    "json": JSON,
    "json on one line": json.dumps(RECORDS),
    "json columns": json.dumps(ARROW.to_pydict()),
    "json values in a row": "".join(json.dumps(record, indent=1) for record in RECORDS),
    "json lines": json_lines(),
    "json lines of lists": json_lines([RECORDS[:1], RECORDS[1:]]),
    "json names in another case": json_lines(
        [{name.upper(): value for name, value in record.items()} for record in RECORDS]
    ),
    "msgpack list": msgpack.packb(RECORDS),
    "msgpack records": b"".join(map(msgpack.packb, RECORDS)),
    "msgpack columns": msgpack.packb(ARROW.to_pydict()),
    "parquet": as_parquet(ARROW, row_group_size=3),
    "parquet names in another case": as_parquet(ARROW.rename_columns([n.title() for n in NAMES])),
    "arrow stream": as_arrow(ARROW, rows=1),
    "arrow file": as_arrow(ARROW, new=pa.ipc.new_file, compression="lz4"),
    "arrow views": as_arrow(
        arrow_with(
            city=ARROW["city"].cast("string_view"),
            plate=ARROW["plate"].cast("string_view"),
            **{"class": ARROW["class"].cast("string_view").dictionary_encode()},
        ),
        rows=3,
    ),
    "gzip": gzip.compress(CSV.encode()),
    "gzip in two members": gzip.compress(CSV[:50].encode()) + gzip.compress(CSV[50:].encode()),
    "zstd": zstandard.compress(json_lines().encode()),
    "zstd in two frames": b"".join(zstandard.compress(p.encode()) for p in (CSV[:50], CSV[50:])),
    "bzip2": bz2.compress(CSV.encode()),
    "bzip2 in several members": b"".join(
        bz2.compress(p.encode()) for p in ("", CSV[:50], CSV[50:])
    ),
    "xz": lzma.compress(json_lines().encode()),
    "xz in padded members": b"".join(
        lzma.compress(p.encode()) + bytes(8) for p in (CSV[:50], CSV[50:])
    ),
    "json lines serialised twice": json_lines(map(json.dumps, RECORDS)),
    "json lines with several on a line": json_lines().replace("\n", " ", 2),
    "json with a flaw that is not read": JSON.replace('"city"', '"agent": "\\x22", "city"'),
    "xlsx": workbook({"Sheet1": [NAMES, *changed("seen", datetime.fromisoformat)]}),
    "xlsx in a zip": zipped({"a.xlsx": workbook({"Sheet1": [["A title"], [], NAMES, *ROWS]})}),
    "zeek": zeek_log(
        dict(zip(NAMES, ["string", "string", "string", "double", "string", "count"], strict=True)),
        [[str(cell or "-").replace("\n", r"\x0a") for cell in row] for row in ROWS],
    ),
    "comments": '# one, "two\n#\n' + CSV.replace("\nKöln", '\n# its "end\n#x\nKöln') + "# 4 rows",
    "commented header": "# city, plate, seen, tons, class and axles\n# " + CSV,
    "gzipped parquet": gzip.compress(as_parquet(ARROW)),
    "zip": zipped(
        {"a.csv": table(ROWS[:2]), "b.jsonl": json_lines(RECORDS[2:]), "__MACOSX/._a.csv": "\0"}
    ),
    **{
        f"{kind} in {encoding}{' with a mark' * len(mark)}": (mark + text).encode(encoding)
        for kind, text in (("csv", CSV), ("json", JSON), ("json lines", json_lines()))
        for mark, encodings in (
            ("\ufeff", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le"]),
            ("", ["utf-16-le", "utf-16-be"]),
        )
        for encoding in encodings
    },
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "json lines with cr": json_lines().replace("\n", "\r"),
    "no last line end": CSV.rstrip(),
    "decomposed accents": unicodedata.normalize("NFD", CSV),
    "all quoted": table(quoting=csv.QUOTE_ALL),
    "decimal commas": with_numbers(lambda n: str(n).replace(".", ","), delimiter=";"),
    "thousands commas": with_numbers(lambda n: f"{n:,}"),
    "thousands points": with_numbers(lambda n: f"{n:,}".translate(SWAPPED), delimiter=";"),
    "thousands gaps": with_numbers(lambda n: f"{n:_}".replace("_", "\u202f")),
    "exponents": with_numbers(lambda n: f"{n:E}"),
    "header in another case": table(names=[name.upper() for name in NAMES]),
    "json lines with comments": "# from a sensor\n// today\n" + json_lines() + "# end\n",
    "json below a comment": "// from a sensor\n" + JSON,
    "xlsx with numbers as text": workbook(
        {"one": [NAMES, *changed("axles", str, changed("tons", lambda n: f"{n:,}"))]}
    ),
    "two commented headers": "#" + table(ROWS[:2]) + "#" + table(ROWS[2:]),
    "padded header": table(names=[f" {name}\u00a0" for name in NAMES]),
    "padded cells": table([[f" {cell or ''} " for cell in row] for row in ROWS]),
    "title": 'Sightings, by city\n"exported 4 July\n\n' + CSV,
    "delimiter line": "sep=;\n" + table(delimiter=";"),
    "empty rows": table([[], ROWS[0], [""] * 6, [" "], *ROWS[1:], []]),
    "empty columns": table([[*row, "", ""] for row in ROWS], [*NAMES, "", ""]),
    "two files joined": table(ROWS[:2]) + "\ufeff" + table(ROWS[2:]),
    "month names": with_times(lambda at: f"{at:%d %b %Y %H:%M%z}"),
    "offsets": with_times(datetime.isoformat),
    "utc": with_times(lambda at: f"{at.astimezone(ZoneInfo('UTC')):%Y-%m-%d %H:%M:%S}Z"),
    **{
        f"epoch in 10^-{power} s, {kind}": save(lambda at, p=power: int(at.timestamp()) * 10**p)
        for power in (0, 3, 6, 9)
        for kind, save in (
            ("text", with_times),
            ("number", lambda write: json_lines(records_with_times(write))),
        )
    },
    "msgpack timestamps": msgpack.packb(records_with_times(msgpack.Timestamp.from_datetime)),
    "parquet instants": as_parquet(pa.Table.from_pylist(records_with_times(lambda at: at))),
    "parquet local times": as_parquet(arrow_with(seen=ARROW["seen"].cast("timestamp[ns]"))),
}

# The contents, what the message says of them, and the flag that settles it.
AMBIGUOUS = {
    "code page": (CSV.encode("cp1252"), "line 2: 'Z\ufffdrich' is not UTF-8", "--encoding cp1252"),
    "json in a code page": (JSON.encode("cp1252"), "not UTF-8", "--encoding cp1252"),
    "day first": (
        with_times(lambda at: f"{at:%d/%m/%Y %H:%M}"),
        "line 2: time '04/03/2026 09:30': day/month or month/day is never guessed",
        "--time-format '%d/%m/%Y %H:%M'",
    ),
    "month first": (
        as_parquet(pa.Table.from_pylist(records_with_times(lambda at: f"{at:%m/%d/%y %I:%M %p}"))),
        "row 1: time '03/04/26 09:30 AM': day/month or month/day is never guessed",
        "--time-format '%m/%d/%y %I:%M %p'",
    ),
    "a time before its date": (
        with_times(lambda at: f"{at:%Hh%M on day %j of %Y%z}"),
        "expected ISO 8601",
        "--time-format '%Hh%M on day %j of %Y%z'",
    ),
    "days of a spreadsheet": (with_times(serial), "count of days", "--time-format spreadsheet"),
    "thousands points between tabs": (
        with_numbers(lambda n: f"{n:,}".translate(SWAPPED), delimiter="\t"),
        "line 5: '1.200' may be 1.2 or 1200",
        "--decimal ,",
    ),
    "another delimiter": (table(delimiter="~"), "has no column 'city'", "--delimiter ~"),
}


@pytest.fixture(scope="module")
def clean(digest_of):
    return "4 accepted, 0 rejected", "", "", digest_of(EVENTS)


@pytest.mark.parametrize("form", FORMS)
def test_forms_give_the_digest_of_their_events(ingest, clean, form, monkeypatch):
    assert ingest(FORMS[form], FLAGS) == clean
    if form.endswith(("csv", "json", "lines", "list", "crlf", "le with a mark", "members")):
        monkeypatch.setattr(streams, "BLOCK", 13)  # so that blocks end within everything
        assert ingest(FORMS[form], FLAGS) == clean


@pytest.mark.parametrize("form", AMBIGUOUS)
def test_an_ambiguous_file_names_its_cause_and_flag(ingest, clean, form):
    contents, cause, flag = AMBIGUOUS[form]
    outcome = ingest(contents, FLAGS + " --strict")
    assert outcome.error
    assert cause in outcome.notes + outcome.error
    assert flag.split()[0] in outcome.notes + outcome.error
    assert ingest(contents, f"{FLAGS} {flag}") == clean


@pytest.mark.parametrize(("contents", "name"), [(JSON, "a.jsonl"), (json_lines(), "a.json")])
def test_json_is_read_whichever_ending_it_has(ingest, clean, contents, name):
    assert ingest(contents, FLAGS, name) == clean


@pytest.mark.parametrize("save", [json_lines, lambda e: as_parquet(pa.Table.from_pylist(e))])
def test_standard_names_need_no_flags_and_paths_reach_inside(ingest, clean, save):
    assert ingest(save(EVENTS)) == clean
    nested = [
        event | {"set": {"of": {"city": event["set"]}}, "key": {"plate": event["key"]}}
        for event in EVENTS
    ]
    assert ingest(save(nested), "--set {set.of.city} --key key.plate") == clean


def test_a_table_with_standard_names_needs_no_flags(ingest, clean):
    names = ["set", "key", "time", "weight", "attrs.class", "attrs.axles"]
    assert ingest(table(names=names)) == clean


@pytest.mark.parametrize("form", ["csv", "json", "parquet"])
def test_one_row_feeds_several_sets(ingest, digest_of, form):
    events = [
        {
            "set": ["all", f"{r['city']}/{r['axles']}" if r["axles"] else None],
            "key": r["plate"],
            "time": r["seen"],
        }
        for r in RECORDS
    ]
    outcome = ingest(FORMS[form], "--set all --set {city}/{axles} --key plate --time seen")
    assert outcome == ("4 accepted, 0 rejected", "", "", digest_of(events))


@pytest.mark.parametrize(
    ("contents", "flags", "error"),
    [
        (CSV, "--set a --key plates", "no column 'plates' for --key: found 'city', 'plate'"),
        (FORMS["parquet"], "--set {town} --key plate", "no column 'town' for --set"),
        ("set,key,key\na,b,c\n", "", "columns 2 and 3 are both called 'key'"),
        (FORMS["gzip"][:-12], FLAGS, "cut short or damaged"),
        (FORMS["zstd"][:-5], FLAGS, "cut short or damaged"),
        (FORMS["zip"][:-30], FLAGS, "cut short or damaged"),
        (FORMS["parquet"][:-9], FLAGS, "cut short, damaged or not Parquet"),
        (FORMS["arrow stream"][:-20], FLAGS, "cut short, damaged or not Arrow"),
        (FORMS["msgpack list"][:-3], FLAGS, "event 4: the file is cut short"),
        (JSON[:-2], FLAGS, "the file is cut short"),
        (FORMS["bzip2"][:-5], FLAGS, "cut short or damaged"),
        (FORMS["bzip2"][:30] + bytes(300), FLAGS, "cut short or damaged"),
        (FORMS["xz"][:-5], FLAGS, "cut short or damaged"),
        (zipped({"xl/workbook.xml": ""}), FLAGS, "is a damaged workbook"),
        (zipped({"xl/workbook.bin": ""}), FLAGS, "not .xlsx; save it as .xlsx or CSV"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", FLAGS, "is an .xls workbook, or has a password"),
        ("", "", "there were no rows to read"),
        (CSV, "--time-format %d/%m", "has no year"),
        (CSV, "--time-format '%Y %I:%M'", "without %p"),
        (CSV, "--encoding klingon", "--encoding 'klingon' is unknown"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_read_says_why(ingest, contents, flags, error):
    assert error in ingest(contents, flags).error
