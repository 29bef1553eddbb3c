"""Folders as Spark and Hive write them, and the fields that a file's path gives."""

import gzip
import zlib

import duckdb
import pytest

from tests.sources.files.sample import as_parquet, json_lines, zipped
from vennd.sources.files.unpack.folders import stem

MARKERS = {
    "_SUCCESS": "",
    "._SUCCESS.crc": b"crc\0\0\0\0\0",
    "_common_metadata": b"PAR1\x15",
    "_committed_17": '{"added": []}',
    "day=2026-07-04_$folder$": "",
}
PARTS = {
    "parquet": lambda plate: as_parquet({"plate": [plate]}),
    "csv.gz": lambda plate: gzip.compress(f"plate\n{plate}\n".encode()),
    "json": lambda plate: json_lines([{"plate": plate}]),
}
FLAGS = "--set {gate} --key plate --time day --attr lane"


@pytest.mark.parametrize("ending", PARTS)
def test_partitions_are_columns(ingest, digest_of, ending):
    part = PARTS[ending]
    folder = MARKERS | {
        f"day=2026-07-04/gate=a%2Fb%3Dc+%C3%A9/lane=2/part-0.{ending}": part("A"),
        f"day=2026-07-04/gate=a%2Fb%3Dc+%C3%A9/lane=2/.part-0.{ending}.crc": b"crc\0\xff",
        f"day=2026-07-05/gate=007/lane=__HIVE_DEFAULT_PARTITION__/part-0.{ending}": part("B"),
        f"day=2026-07-05/gate=__HIVE_DEFAULT_PARTITION__/lane=1/part-0.{ending}": part("C"),
    }
    expected = digest_of(
        [
            {"set": "a/b=c+é", "key": "A", "time": "2026-07-04", "attrs": {"lane": 2}},
            {"set": "007", "key": "B", "time": "2026-07-05"},
        ]
    )
    for contents, name in ((folder, "table"), (zipped(folder), "table.zip")):
        outcome = ingest(contents, FLAGS, name)
        assert (outcome.summary, outcome.digest) == ("2 accepted, 1 rejected (1 no_set)", expected)
        assert "warning" not in outcome.notes
        assert ingest.described["read"] == "3 files"


def test_a_table_that_duckdb_partitioned(ingest, digest_of, tmp_path):
    gates = ["x y", "50%", "a=b", "ü/\\"]
    rows = [(gates[n % 4], f"2026-07-0{1 + n % 3}", n % 2, f"P{n}") for n in range(24)]
    with duckdb.connect() as database:
        database.sql("create table t (gate text, day date, lane int, plate text)")
        database.executemany("insert into t values (?, ?, ?, ?)", rows)
        database.sql(f"copy t to '{tmp_path}/out' (format parquet, partition_by (gate, day, lane))")
    folder = {p.relative_to(tmp_path): p.read_bytes() for p in tmp_path.glob("out/**/*.parquet")}
    events = [{"set": g, "time": d, "attrs": {"lane": n}, "key": p} for g, d, n, p in rows]
    assert ingest(folder, FLAGS) == ("24 accepted, 0 rejected", "", "", digest_of(events))


def test_hive_text_has_no_header_and_its_own_delimiter(ingest, digest_of):
    folder = {"dt=20260704/000000_0.deflate": zlib.compress(b"a,b\x01A\x01\\N\nc\x01B\x012\n")}
    outcome = ingest(folder, r"--no-header --set {1} --key 2 --weight 3 --time dt --missing '\N'")
    events = [{"set": "a,b", "key": "A"}, {"set": "c", "key": "B", "weight": 2}]
    assert outcome.digest == digest_of([event | {"time": "2026-07-04"} for event in events])


@pytest.mark.parametrize("ending", PARTS)
def test_a_folder_above_gives_only_the_fields_that_are_asked_for(ingest, digest_of, ending):
    name = f"weight=9/day=2026-07-04/plate=no/north.1.{ending}"
    outcome = ingest(PARTS[ending]("A"), "--set {@file} --key plate --time day", name)
    assert outcome.digest == digest_of([{"set": "north.1", "key": "A", "time": "2026-07-04"}])


def test_a_files_name_loses_only_its_endings():
    names = ["a/b.csv", "b.CSV.GZ", "b.snappy.parquet", "b.log.2.gz", "b", "b.east", "b.1.json"]
    assert list(map(stem, names)) == ["b"] * 5 + ["b.east", "b.1"]


def test_whatever_may_hold_rows_is_not_skipped_in_silence(ingest):
    rows = "set,key\ns,a\n"
    skipped = ["_temporary/0/part-1", "part-2._COPYING_", "_mine.csv", "README.md"]
    outcome = ingest({"license/licence.csv": rows} | dict.fromkeys(skipped, rows))
    assert outcome.summary == "1 accepted, 0 rejected"
    assert all(f"data/{name.split('/')[0]} was skipped" in outcome.notes for name in skipped)
    assert "holds no data files" in ingest(MARKERS).notes


@pytest.mark.parametrize("log", ["_delta_log/0.json", ".hoodie/a", "metadata/v1.metadata.json"])
def test_a_table_whose_parts_hold_deleted_rows_is_refused_before_any_is_sent(ingest, log):
    outcome = ingest({"0.csv": "set,key\ns,a\n", log: "{}"})
    assert "rows that were deleted" in outcome.error
    assert outcome.summary == ""


def test_a_link_that_loops_is_followed_no_further(ingest, tmp_path):
    (tmp_path / "real").mkdir()
    (tmp_path / "real/loop").symlink_to(tmp_path / "real")
    (tmp_path / "data").symlink_to(tmp_path / "real")
    assert ingest({"a.csv": "set,key\ns,a\n"}).summary == "1 accepted, 0 rejected"
