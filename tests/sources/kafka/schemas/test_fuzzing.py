"""Damaged records, from their framing to the decoder's verdict."""

import random

import pytest

from tests.sources.kafka.schemas.reading import Reader
from tests.support import tolls
from tests.support.record_batches import varint
from tests.support.registry import Registry

SENT = tolls.payments(3, 20)
PIECES = [b"\0", b"\1", b"\xff" * 9 + b"\1", b"\x80" * 12, varint(10**9), varint(-(10**9)), b"\x0b"]
# Its nulls and its recursion make every record go through the walk that bounds them.
TREE = {
    "type": "record",
    "name": "Tree",
    "fields": [
        {"name": "nulls", "type": {"type": "array", "items": "null"}},
        {"name": "branches", "type": {"type": "map", "values": ["null", "Tree"]}},
    ],
}


def damaged(draw, data, keep):
    data = bytearray(data)
    for _ in range(draw.randrange(1, 4)):
        at = draw.randrange(keep, len(data) + 1)
        piece = draw.choice([draw.randbytes(1), draw.randbytes(1), b"", draw.choice(PIECES)])
        data[at : at + draw.choice([0, 1, 1, 1, 1, 8])] = piece
    return bytes(data)


@pytest.mark.parametrize("count", [2000, pytest.param(50_000, marks=pytest.mark.soak)])
def test_each_damaged_record_is_accepted_or_rejected_alone(count):
    draw, tree = random.Random(count), {"nulls": [None], "branches": {"a": None}}
    tree = {"nulls": [], "branches": {"b": tree}}
    treed = tolls.avro_schema(tolls.VEHICLE, "millis", {"name": "tree", "type": TREE})
    with Registry() as registry:
        reader = Reader(schema_registry={"url": registry.url})
        for schema, values in [
            (tolls.avro_schema(), SENT),
            (treed, [payment | {"tree": tree} for payment in SENT]),
            (tolls.toll_class(), map(tolls.as_protobuf, SENT)),
        ]:
            sound = [value for _, value, _ in tolls.serialize(registry.url, schema, values)]
            records = [damaged(draw, draw.choice(sound), keep=5) for _ in range(count)]
            records[::10] = draw.choices(sound, k=count // 10)
            decoded = reader.decode(records)
            rejected = {rejection.message for rejection in decoded.rejections}
            assert decoded.accepted + len(rejected) == count
            assert not rejected & set(range(0, count, 10))
            assert count // 10 < decoded.accepted < count // 2
            assert all(r.detail.isprintable() and len(r.detail) < 400 for r in decoded.rejections)
