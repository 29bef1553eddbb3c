"""Damaged and huge files, read without a daemon."""

import gzip
import random
import tracemalloc
from contextlib import suppress

import pytest
import zstandard

from tests.events.plain import mutate
from tests.sources.files.sample import zipped
from tests.sources.files.test_forms import FORMS
from vennd.client.calls import request
from vennd.config import Fields
from vennd.errors import VenndError
from vennd.sources.files import Inputs, Options, Report, characters, detection, streams
from vennd.sources.files.formats import documents

MIB = 2**20
FIELDS = Fields(set="{city}", key="plate", time="seen", weight="tons", attrs=("class", "axles"))
FUZZED = [
    *["csv", "thousands points", "csv in utf-16-le with a mark", "json", "json columns"],
    *["json lines", "msgpack list", "msgpack columns", "msgpack timestamps", "gzip", "zstd", "zip"],
    *["parquet", "parquet instants", "arrow stream", "arrow file", "arrow views"],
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
