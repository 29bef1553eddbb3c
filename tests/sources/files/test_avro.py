"""Avro's container files."""

import gzip
import io
import json
import random
import tracemalloc
import zlib

import fastavro
import pytest
import zstandard

from tests.support.record_batches import varint
from tests.support.tolls import FIELDS, as_event, avro_schema, payments
from vennd.errors import FormatError
from vennd.events.formats import schemas
from vennd.sources.files.formats import avro
from vennd.sources.files.job import Job, Options, Report
from vennd.sources.files.unpack.streams import Member, Place

SENT = payments(4, 300)
SYNC = b"sixteen byte key"
FLAGS = "--set toll/{plaza} --key vehicle.tag --time paid_at --weight amount"
FLAGS += "".join(f" --attr {name}" for name in FIELDS["attrs"])


def written(codec="null", records=SENT, block=1000):
    stream = io.BytesIO()
    options = {"codec": codec, "sync_interval": block, "sync_marker": SYNC}
    fastavro.writer(stream, avro_schema(), records, **options)
    return stream.getvalue()


def container(schema, codec, count, block):
    meta = {"avro.schema": json.dumps(schema).encode(), "avro.codec": codec.encode()}
    fastavro.schemaless_writer(header := io.BytesIO(), {"type": "map", "values": "bytes"}, meta)
    return b"Obj\1" + header.getvalue() + SYNC + varint(count) + varint(len(block)) + block + SYNC


def runs(*blocks, live=False):
    job = Job("data", Options(), Report(print), 2**24, "record")
    return avro.avro_values(Member("data", b"", iter(blocks), None, live, Place()), job)


def records(*blocks):
    return [record for run in runs(*blocks) for _, record in run]


def test_a_file_gives_the_digest_of_json(ingest, digest_of):
    expected = digest_of(list(map(as_event, SENT)))
    for contents in (written("snappy"), gzip.compress(written())):
        outcome = ingest(contents, FLAGS)
        assert (outcome.error, outcome.digest) == ("", expected)


def test_every_codec_and_size_of_block_gives_the_same_records():
    expected = records(written())
    assert [record["vehicle"] for record in expected] == [each["vehicle"] for each in SENT]
    for codec in ("deflate", "snappy", "bzip2", "xz"):
        assert records(written(codec)) == expected
    [block] = fastavro.block_reader(io.BytesIO(written(records=SENT * 30, block=10**7)))
    packed = zstandard.compress(block.bytes_.getvalue())
    assert records(container(avro_schema(), "zstandard", 9000, packed)) == expected * 30
    assert records(written(records=[])) == []


def test_a_pipe_passes_on_each_block_and_each_silence():
    data = written()
    cut = data.index(SYNC, data.index(SYNC) + 1) + len(SYNC) + 5  # just inside the second block
    first, silence, *rest = runs(data[:cut], b"", data[cut:], live=True)
    assert first and not silence
    assert [number for run in (first, *rest) for number, _ in run] == list(range(1, 301))


def test_the_records_before_damage_are_kept(ingest, digest_of):
    data = written("deflate")
    *whole, _ = fastavro.block_reader(io.BytesIO(data))
    count = sum(block.num_records for block in whole)
    expected = digest_of(list(map(as_event, SENT[:count])))
    outcome = ingest(data[:-20], FLAGS)
    assert f"data record {count + 1}: the file is cut short" in outcome.error
    assert outcome.digest == expected


def test_a_small_file_cannot_take_much_memory(monkeypatch):
    monkeypatch.setattr(avro, "_LARGEST", 2**20)
    zeros, nulls = bytes(2**25), {"type": "array", "items": "null"}
    cases = [
        (container("int", "deflate", 1, zlib.compress(zeros, 1)[2:]), "expands past"),
        (container("int", "zstandard", 1, zstandard.compress(zeros)), "expands past"),
        (container("int", "snappy", 1, b"\xff\xff\xff\xff\x07" + bytes(9)), "expands past"),
        (container("null", "null", 2**20, b""), "stand for more than"),
        (container(nulls, "null", 1, varint(10**9) + b"\0"), "stand for more than"),
        (container(nulls, "null", 1000, (varint(8000) + b"\0") * 1000), "stand for more than"),
        (container("int", "lzo", 1, b"\0"), "not 'lzo'"),
        (container("Nowhere", "null", 1, b"\0"), "its schema cannot be used"),
    ]
    tracemalloc.start()
    try:
        for data, cause in cases:
            with pytest.raises(FormatError, match=cause):
                records(data)
        assert tracemalloc.get_traced_memory()[1] < len(zeros)
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("codec", ["null", "deflate", "snappy", "bzip2", "xz"])
def test_damage_gives_records_or_a_clear_error(codec):
    draw, data, errors = random.Random(codec), written(codec, SENT[:12], 200), 0
    sound = records(data)
    for _ in range(150):
        at = draw.randrange(data.index(SYNC) * draw.randrange(2), len(data))
        try:
            found = records(data[:at] + draw.randbytes(draw.randrange(3)) + data[at + 1 :])
        except FormatError as error:
            errors += 1
            assert error.message.isprintable()
        else:  # the other codecs have checksums
            assert codec in ("null", "deflate") or at < data.index(SYNC) or found == sound
    assert errors > 75


def test_a_missing_library_is_named(ingest, monkeypatch):
    monkeypatch.setitem(schemas._MODULES, "avro", ["not_installed"])
    assert "pip install 'vennd[avro]'" in ingest(written(), FLAGS).error
