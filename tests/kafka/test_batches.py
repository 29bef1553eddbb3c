"""Record batches that a real broker would refuse to store, or that few clients write."""

import random
import struct
import tracemalloc

import pytest
from aiokafka.record.util import calc_crc32c

from tests.support.record_batches import CODECS, batch, record
from vennd.config.kafka import KafkaConfig
from vennd.kafka.chunk import Chunk, Position
from vennd.kafka.cluster import Partition
from vennd.kafka.cursor import Cursor, Rules
from vennd.kafka.progress import Progress

MIB = 2**20


def chunks(data, offset=0, end=10**6):
    chunk = Chunk(MIB // 4)
    cursor = Cursor(Partition("t", 0), Position(offset, "id"), False, Rules(2 * MIB, False), chunk)
    for _ in cursor.unpack(data, end, []):
        yield chunk.take()
    yield chunk.take()


@pytest.mark.parametrize("codec", CODECS)
def test_a_large_batch_is_read_in_pieces_from_any_offset(codec):
    values = [b"%d" % n * (n % 400) for n in range(4000)]
    data = batch([record(n, value) for n, value in enumerate(values)], codec, first=100)
    *early, last = taken = list(chunks(data + data[:70], offset=150))
    assert [value for chunk in taken for value in chunk.values] == values[50:]
    assert max(chunk.size for chunk in taken) < MIB
    # A position may pass a batch only with the last of its records.
    assert {at.offset for chunk in early for at in chunk.positions.values()} == {150}
    assert [at.offset for at in last.positions.values()] == [4100]


def test_a_source_is_current_once_the_last_piece_of_a_fetch_is_applied():
    progress = Progress(KafkaConfig(bootstrap_servers="127.0.0.1:1", topics=("t",)))
    progress.up, progress.partitions = True, [Partition("t", 0)]
    caveats = []
    for chunk in chunks(batch([record(n, bytes(1000)) for n in range(2000)]), end=2000):
        progress.advance(chunk)
        caveats.append(progress.caveat())
    assert "2000 records are still to be read" in caveats[-2]
    assert caveats[-1] is None


@pytest.mark.parametrize("codec", ["gzip", "snappy", "lz4", "zstd"])
def test_a_record_that_expands_hugely_is_never_held(codec):
    data = batch([record(0, b"a"), record(1, bytes(80 * MIB)), record(2, b"b")], codec)
    tracemalloc.start()
    try:
        taken = list(chunks(data))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 3 * len(data) + 8 * MIB
    assert [value for chunk in taken for value in chunk.values] == [b"a", b"b"]
    assert [(r.record.offset, r.reason) for c in taken for r in c.refusals] == [(1, "too_large")]


@pytest.mark.parametrize("codec", CODECS)
def test_records_mangled_under_a_valid_checksum_never_stall_or_vanish_unreported(codec):
    sound, draw = (
        batch([record(n, b"value %d" % n, b"h") for n in range(20)], codec),
        random.Random(2),
    )
    for _ in range(1000):
        data = bytearray(sound)
        data[draw.randrange(61, len(data))] ^= draw.randrange(1, 256)
        struct.pack_into(">I", data, 17, calc_crc32c(bytes(data[21:])))
        [chunk] = chunks(bytes(data))
        assert len(chunk.values) + len(chunk.refusals) == 20 or chunk.gaps
        assert [at.offset for at in chunk.positions.values()] == [20]
