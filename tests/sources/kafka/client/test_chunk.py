"""A chunk's envelopes line up with its values."""

from aiokafka.record.default_records import DefaultRecordBatchBuilder

from vennd.sources.kafka.client.cluster import Partition
from vennd.sources.kafka.client.records.chunk import Chunk


def batch(*names):
    builder = DefaultRecordBatchBuilder(2, 0, False, -1, -1, -1, 2**16)
    for offset, name in enumerate(names):
        builder.append(offset, 1, name, name, [("name", name)])
    return bytes(builder.build())


def test_envelopes_leave_out_the_records_that_were_read_before():
    chunk = Chunk()
    chunk.add(Partition("first", 0), batch(b"a", b"b", b"c"), skip_before=1)
    chunk.add(Partition("first", 1), batch(b"d"), skip_before=1)
    chunk.add(Partition("second", 0), batch(b"e"), skip_before=None)
    topics, keys, headers = chunk.envelopes({"topic", "key", "headers"})
    assert chunk.values == keys == [b"b", b"c", b"e"]
    assert [list(each) for each in headers] == [[("name", key)] for key in keys]
    assert topics == ["first", "first", "second"]
    assert chunk.envelopes({"topic"}) == (topics, None, None)
    assert chunk.envelopes(frozenset()) is None
