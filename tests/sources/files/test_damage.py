"""Damaged and huge files, read without a daemon."""

import bz2
import gzip
import io
import lzma
import random
import re
import tracemalloc
import zipfile
import zlib
from contextlib import suppress
from functools import partial

import pyarrow as pa
import pytest
import zstandard

from tests.events.plain import as_arrow, mutate
from tests.sources.files.sample import RECORDS, as_parquet, json_lines, table, zipped
from tests.sources.files.test_forms import FORMS
from vennd.client.calls import request
from vennd.config import Fields
from vennd.errors import VenndError
from vennd.sources.files import Inputs, Options, Report, detection
from vennd.sources.files.formats import documents
from vennd.sources.files.formats.tables import workbooks
from vennd.sources.files.unpack import characters, streams

MIB = 2**20
ROUNDS = 60
FIELDS = Fields(set="{city}", key="plate", time="seen", weight="tons", attrs=("class", "axles"))
FUZZED = [
    *["csv", "thousands points", "csv in utf-16-le with a mark", "json", "json columns"],
    *["json lines", "msgpack list", "msgpack columns", "msgpack timestamps", "gzip", "zstd", "zip"],
    *["parquet", "parquet instants", "arrow stream", "arrow file", "arrow views"],
    *["bzip2", "xz", "xlsx", "zeek", "comments", "commented header", "json lines serialised twice"],
]


def rows_read(path, fields=FIELDS, **options):
    """How many rows would be sent."""
    inputs, rows = (
        Inputs([str(path)], Options(fields, **options), Report(lambda _: None), 16 * MIB),
        0,
    )
    for message in filter(None, inputs.messages()):
        request("ingest", {"events": message.events})
        rows += len(message.lines)
    return rows


@pytest.mark.parametrize("form", FUZZED)
def test_damage_gives_rows_or_a_clear_error(tmp_path, form):
    rng, path, whole = random.Random(form), tmp_path / "data", 0
    contents = FORMS[form].encode() if type(FORMS[form]) is str else FORMS[form]
    path.write_bytes(contents)
    assert rows_read(path) == 4
    for _ in range(100):
        path.write_bytes(mutate(rng, contents))
        with suppress(VenndError):
            whole += rows_read(path) == 4
    assert whole < 100


NESTED = [{"at": r["city"], "cars": [r | {"ids": [r["plate"]]}]} for r in RECORDS]
BY_ITEM = Fields(each="cars", set="{at}", key="{ids.0}-{city}", time="seen", missing=("-",))
MAPPED = {
    "no header": (table(names=[]), Fields(set="{1}", key="2", time="3", weight="4"), False),
    "w3c": ("#Version: 1.0\n#Fields: set key\n" + 'a "b c"\n' * 4, Fields(), True),
    "json items": (json_lines(NESTED), BY_ITEM, True),
    "parquet items": (as_parquet(pa.Table.from_pylist(NESTED)), BY_ITEM, True),
    "arrow items": (as_arrow(pa.Table.from_pylist(NESTED)), BY_ITEM, True),
    "int96": (
        as_parquet(
            {"set": ["s"] * 4, "key": [*"abcd"], "time": pa.array(range(4), "timestamp[s]")},
            use_deprecated_int96_timestamps=True,
        ),
        Fields(),
        True,
    ),
}


@pytest.mark.parametrize("form", MAPPED)
def test_damage_under_other_mappings(tmp_path, form):
    (contents, fields, header), rng, path = MAPPED[form], random.Random(form), tmp_path / "data"
    contents = contents.encode() if type(contents) is str else contents
    found = set()
    for damaged in [contents, *(mutate(rng, contents) for _ in range(ROUNDS))]:
        path.write_bytes(damaged)
        try:
            found.add(rows_read(path, fields, header=header))
        except VenndError:
            found.add("refused")
    assert found > {4}


def parts_of(archive):
    with zipfile.ZipFile(io.BytesIO(archive)) as opened:
        return {name: opened.read(name) for name in opened.namelist()}


def test_damage_inside_a_workbook(tmp_path):
    """A checksum catches damage to the archive, so this damages the parts before zipping."""
    rng, path, parts, whole = random.Random(1), tmp_path / "data", parts_of(FORMS["xlsx"]), 0
    for _ in range(ROUNDS):
        name = rng.choice([*parts, *["xl/worksheets/sheet1.xml"] * 8])
        digit = b"%d" % rng.choice([0, 9, 77, 2**31])
        renumbered = re.sub(
            rb"\d+", lambda m, d=digit: d if rng.random() < 0.02 else m[0], parts[name]
        )
        path.write_bytes(zipped(parts | {name: rng.choice([mutate(rng, parts[name]), renumbered])}))
        with suppress(VenndError):
            whole += rows_read(path) == 4
    assert 0 < whole < ROUNDS


ENTITIES = b'<!DOCTYPE a [<!ENTITY b "bbbbbbbb"><!ENTITY c "&b;&b;&b;&b;">]><sst '


@pytest.mark.parametrize(
    ("part", "old", "new", "error"),
    [
        ("worksheets/sheet1", b"</sheetData>", b"<row/>" * MIB, "expands more than 200 times"),
        ("worksheets/sheet1", b"</row>", None, "a row or text has more than"),
        ("styles", b"</fonts>", None, "its part xl/styles.xml has more than"),
        ("sharedStrings", b"<sst ", ENTITIES, "damaged workbook"),
        ("worksheets/sheet1", b'<row r="5"', b'<row r="2000000000"', "more than 5,000 rows"),
    ],
    ids=["expansion", "long row", "large part", "entities", "far row"],
)
def test_a_small_workbook_that_stands_for_too_much(tmp_path, monkeypatch, part, old, new, error):
    monkeypatch.setattr(workbooks, "_LARGEST_PART", MIB // 4)
    monkeypatch.setattr(workbooks, "_MOST_ROWS", 5000)
    monkeypatch.setattr(streams, "BLOCK", 2**14)
    parts, name = parts_of(FORMS["xlsx"]), f"xl/{part}.xml"
    new = new or b"<!--%b-->%b" % (random.Random(0).randbytes(MIB // 4).hex().encode(), old)
    (tmp_path / "data").write_bytes(zipped(parts | {name: parts[name].replace(old, new, 1)}))
    with pytest.raises(VenndError, match=error):
        rows_read(tmp_path / "data")


def test_an_xz_header_cannot_ask_for_gigabytes(tmp_path):
    data = bytearray(FORMS["xz"])
    data[16] = 40  # the dictionary's size, in the first block's header: 4 GiB
    data[20:24] = zlib.crc32(data[12:20]).to_bytes(4, "little")
    (tmp_path / "data").write_bytes(data)
    with pytest.raises(VenndError, match="needs over 256 MiB"):
        rows_read(tmp_path / "data")


@pytest.fixture
def traced():
    tracemalloc.start()
    yield
    tracemalloc.stop()


def peak_of(work):
    tracemalloc.reset_peak()
    before = tracemalloc.get_traced_memory()[0]
    work()
    return tracemalloc.get_traced_memory()[1] - before


ROW = b'{"set": "s", "key": "%b"}' % (b"k" * 200)
LONG = {
    "csv": lambda n: b"set,key\n" + b"s,%b\n" % (b"k" * 200) * n,
    "json lines": lambda n: (ROW + b"\n") * n,
    "json": lambda n: b"[" + b",".join([ROW] * n) + b"]",
    "msgpack": lambda n: b"\xdd" + n.to_bytes(4) + (b"\x81\xa3key\xd9\xc8" + b"k" * 200) * n,
    "gzip": lambda n: gzip.compress(LONG["csv"](n)),
    "bzip2": lambda n: bz2.compress(LONG["csv"](n), 1),
    "xz": lambda n: lzma.compress(LONG["csv"](n), preset=0),
    "zeek": lambda n: b"#fields\t" + LONG["csv"](n).replace(b",", b"\t"),
    "zip": lambda n: zipped({"a": LONG["csv"](n)}),
}


@pytest.mark.parametrize("form", LONG)
def test_memory_does_not_follow_the_length(tmp_path, monkeypatch, traced, form):
    for module in (streams, detection):
        monkeypatch.setattr(module, "BLOCK", 2**14)
    path, peaks, counts = tmp_path / "data", [], []
    for rows in (500, 5000):
        path.write_bytes(LONG[form](rows))
        peaks.append(peak_of(lambda: counts.append(rows_read(path, Fields()))))
    assert counts == [500, 5000]
    assert peaks[1] - peaks[0] < MIB / 8  # for nearly 1 MiB more


@pytest.mark.parametrize("compress", [bz2.compress, partial(lzma.compress, preset=0)])
def test_bzip2_and_xz_expand_a_block_at_a_time(tmp_path, monkeypatch, traced, compress):
    monkeypatch.setattr(characters, "LONGEST", 2 * MIB)
    (tmp_path / "data").write_bytes(compress(b"set,key\ns,") + compress(b"k" * 4 * MIB) * 1024)

    def refused():
        with pytest.raises(VenndError, match="2,097,152"):
            rows_read(tmp_path / "data", Fields())

    assert peak_of(refused) < 48 * MIB


@pytest.mark.parametrize("start", [b"set,key\ns,", b'[{"key": "', b"\x81\xa3key\xdb\x7f\0\0\0"])
def test_a_small_file_that_expands_to_an_endless_value(tmp_path, monkeypatch, traced, start):
    for module in (characters, documents):
        monkeypatch.setattr(module, "LONGEST", 2 * MIB)
    path = tmp_path / "data"
    path.write_bytes(zstandard.compress(start) + zstandard.compress(b"k" * 16 * MIB) * 256)
    assert path.stat().st_size < MIB / 4  # for 4 GiB

    def refused():
        with pytest.raises(VenndError, match="2,097,152"):
            rows_read(path, Fields())

    assert peak_of(refused) < 48 * MIB
