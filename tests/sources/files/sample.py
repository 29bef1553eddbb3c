"""A few sightings, and ways to save them."""

import csv
import io
import json
import zipfile
from datetime import datetime

import pyarrow as pa
import xlsxwriter
from pyarrow import parquet

NAMES = ["city", "plate", "seen", "tons", "class", "axles"]
ROWS = [
    ["Zürich", "007", "2026-03-04T09:30:00", 1234.5, "taxi", 2],
    ["Zürich", "7", "2026-03-14T17:05:00", 99.85, 'long, "wide"\nload', 5],
    ["São Paulo", "Ünal 9", "2026-01-02T00:10:00", 2.0, "café van", 1200],
    ["Köln", "9007199254740993", "2025-11-12T13:00:00", 12500.0, None, None],
]
RECORDS = [dict(zip(NAMES, row, strict=True)) for row in ROWS]
FLAGS = "--set {city} --key plate --time seen --weight tons --attr class --attr axles"
EVENTS = [
    {"set": city, "key": plate, "time": seen, "weight": tons, "attrs": {"class": kind, "axles": n}}
    for city, plate, seen, tons, kind, n in ROWS
]


def table(rows=ROWS, names=NAMES, **dialect):
    text = io.StringIO()
    csv.writer(text, **{"lineterminator": "\n"} | dialect).writerows([names, *rows])
    return text.getvalue()


def changed(name, change, rows=ROWS):
    at = NAMES.index(name)
    return [[*row[:at], row[at] and change(row[at]), *row[at + 1 :]] for row in rows]


def json_lines(records=RECORDS):
    return "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in records)


def as_parquet(columns, **options):
    sink = io.BytesIO()
    parquet.write_table(pa.table(columns), sink, **options)
    return sink.getvalue()


def zipped(files):
    sink = io.BytesIO()
    with zipfile.ZipFile(sink, "w") as archive:
        for name, contents in files.items():
            archive.writestr(zipfile.ZipInfo(name), contents, zipfile.ZIP_DEFLATED)
    return sink.getvalue()


def workbook(sheets, formats=(), hidden=(), **options):
    """An .xlsx file, by a library other than the one that reads it. `formats` go by column."""
    sink = io.BytesIO()
    options = {"in_memory": True, "default_date_format": "yyyy-mm-dd hh:mm"} | options
    with xlsxwriter.Workbook(sink, options) as book:
        book.set_properties({"created": datetime(2026, 7, 4)})
        styles = {at: book.add_format({"num_format": code}) for at, code in dict(formats).items()}
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                for at, value in enumerate(row):
                    if value == "#N/A":
                        sheet.write_formula(number, at, "=NA()", None, value)
                    else:
                        sheet.write(number, at, value, styles.get(at))
            if name in hidden:
                sheet.hide()
    return sink.getvalue()


def zeek_log(fields, rows, separator="\t"):
    """`fields` maps each name to its type."""
    lines = [
        ["#set_separator", ","],
        ["#empty_field", "(empty)"],
        ["#unset_field", "-"],
        ["#path", "test"],
        ["#fields", *fields],
        ["#types", *fields.values()],
        *rows,
        ["#close", "2026-07-04-10-00-00"],
    ]
    body = "".join(separator.join(map(str, line)) + "\n" for line in lines)
    return f"#separator \\x{ord(separator):02x}\n{body}"
