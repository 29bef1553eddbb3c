"""Record batches that a real broker would refuse to store, or that few clients write."""

import random
import struct
import tracemalloc

import pytest
from aiokafka.record.memory_records import MemoryRecords
from aiokafka.record.util import calc_crc32c

from tests.support.record_batches import CODECS, batch, message, messages, record
from vennd.config.kafka import KafkaConfig
from vennd.sources.kafka.client.cluster import Partition
from vennd.sources.kafka.client.cursor import Bounds, Cursor, TopicRules
from vennd.sources.kafka.client.records.chunk import Chunk, EndOffsets, Position
from vennd.sources.kafka.progress import Progress

MIB = 2**20


def chunks(data, offset=0, end=10**6):
    chunk = Chunk(MIB // 4)
    cursor = Cursor(
        Partition("t", 0), Position(offset, "id"), False, TopicRules(2 * MIB, False), chunk
    )
    for _ in cursor.unpack(data, EndOffsets(end, end), []):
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


@pytest.mark.parametrize(
    ("magic", "codec"),
    [(2, "gzip"), (2, "snappy"), (2, "lz4"), (2, "zstd"), (1, "lz4"), (0, "snappy")],
)
def test_a_record_that_expands_hugely_is_never_held(magic, codec):
    values = {0: b"a", 1: bytes(80 * MIB), 2: b"b"}
    if magic == 2:
        data = batch([record(*each) for each in values.items()], codec)
    else:
        data = messages(magic, values, codec)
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


def taken_records(data, offset=0):
    taken = list(chunks(data, offset))
    assert not any(chunk.gaps or chunk.refusals for chunk in taken)
    found = [(c.record(n), time) for c in taken for n, time in enumerate(c.times().tolist())]
    return [(record.offset, time, record.key, record.value) for record, time in found]


@pytest.mark.parametrize("codec", ["none", "gzip", "snappy", "bare snappy", "lz4"])
@pytest.mark.parametrize(("magic", "append_time"), [(0, None), (1, None), (1, 1600000000000)])
def test_formats_0_and_1_are_read_from_any_offset(magic, append_time, codec):
    # Compaction has left holes, and a tombstone.
    values = {n: b"%d" % n * (n % 400) for n in range(100, 900) if n % 7} | {900: None}
    old = messages(magic, values, codec, append_time=append_time)
    data = old + batch([record(0, b"new")], first=901)

    def time(offset):
        return -1 if not magic else (codec != "none" and append_time) or 1593864000000 + offset

    expected = [(n, time(n), b"%d" % n, value) for n, value in values.items()]
    expected.append((901, 1593864000000, None, b"new"))
    assert taken_records(data) == expected
    assert taken_records(data, 500) == [each for each in expected if each[0] >= 500]
    if (magic, codec) != (0, "lz4"):  # aiokafka reads neither that nor a mix of formats.
        theirs = MemoryRecords(old)
        parsed = [each for entry in iter(theirs.next_batch, None) for each in entry]
        assert [(r.offset, r.timestamp or -1, r.key, r.value) for r in parsed] == expected[:-1]


@pytest.mark.parametrize("magic", [0, 1])
def test_old_messages_mangled_under_a_valid_checksum_never_stall_or_vanish_unreported(magic):
    inner, draw = messages(magic, {n: b"value %d" % n for n in range(20)}), random.Random(3)
    for _ in range(500):
        mangled = bytearray(inner)
        mangled[draw.randrange(len(mangled))] ^= draw.randrange(1, 256)
        taken = list(chunks(message(magic, 19, CODECS["gzip"][1](mangled), attributes=1)))
        accounted = sum(len(chunk.values) + len(chunk.refusals) for chunk in taken)
        assert accounted == 20 or any(chunk.gaps for chunk in taken)
        assert [at.offset for at in taken[-1].positions.values()] == [20]


def test_a_damaged_old_message_costs_only_itself():
    entries = [messages(1, {n: b"a", n + 1: b"b"}, "gzip") for n in (0, 2, 4)]
    entries[1] = entries[1][:-1] + b"!"
    chunk = Chunk(MIB)
    cursor = Cursor(Partition("t", 0), Position(0, "id"), False, TopicRules(MIB, False), chunk)
    for _ in range(3):  # It is fetched twice before it is given up.
        list(cursor.unpack(b"".join(entries[cursor.fetch_offset // 2 :]), EndOffsets(6, 6), []))
    assert [chunk.record(n).offset for n in range(len(chunk.values))] == [0, 1, 4, 5]
    assert [gap.detail for gap in chunk.gaps] == ["the batch of offsets 2 to 3 fails its checksum"]


def resumed(position, data):
    """The values taken, the gaps found and the position reached by a cursor that resumes."""
    chunk = Chunk(MIB)
    cursor = Cursor(Partition("t", 0), position, False, TopicRules(MIB, False), chunk)
    list(cursor.unpack(data, EndOffsets(9, 9), []))
    if cursor.needs_bounds:
        cursor.apply_bounds(Bounds(start=1, end=9, first_time=None))
    return chunk.values, len(chunk.gaps), cursor.position.offset


@pytest.mark.parametrize("magic", [0, 1])
@pytest.mark.parametrize("codec", ["none", "gzip"])
def test_a_position_in_an_old_format_is_checked_on_resuming(magic, codec):
    [*_, chunk] = chunks(messages(magic, {1: b"a", 2: b"b"}, codec))
    [position] = chunk.positions.values()
    assert resumed(position, messages(magic, {1: b"a", 2: b"b", 3: b"c"}, codec)) == ([b"c"], 0, 4)
    assert resumed(position, messages(magic, {1: b"a", 2: b"!", 3: b"c"}, codec)) == ([], 1, 1)


def test_a_batchs_checksum_that_differs_has_the_partition_read_again_with_no_gap():
    assert resumed(Position(3, "id", crc=1), batch([record(0, b"b")], first=2)) == ([], 0, 1)


def test_the_stored_fingerprint_of_a_record_never_changes():
    [chunk] = chunks(batch([record(0, b"first"), record(1, b"last")]))
    [position] = chunk.positions.values()
    assert position == (2, "id", None, calc_crc32c(b"1593864000000 0 last"), 0)
