"""Kafka record batches, built byte by byte."""

import gzip
import struct
import zlib

import cramjam
import zstandard
from aiokafka.codec import lz4_encode, snappy_encode
from aiokafka.record.util import calc_crc32c, encode_varint

CODECS = {
    "none": (0, bytes),
    "gzip": (1, lambda data: gzip.compress(data, 1)),
    "snappy": (2, snappy_encode),
    "bare snappy": (2, lambda data: bytes(cramjam.snappy.compress_raw(data))),
    "lz4": (3, lambda data: lz4_encode(data, 1)),
    "zstd": (4, zstandard.compress),
}


def varint(number):
    encoded = bytearray()
    encode_varint(number, encoded.append)
    return bytes(encoded)


def record(offset, value, header=None):
    headers = varint(1) + varint(len(header)) + header + varint(-1) if header else varint(0)
    head = b"\0" + varint(0) + varint(offset) + varint(-1) + varint(len(value))
    return b"".join([varint(len(head) + len(value) + len(headers)), head, value, headers])


def batch(records, codec="none", *, first=0, time_ms=1593864000000):
    number, compress = CODECS[codec]
    count = len(records)
    covered = struct.pack(">hiqqqhii", number, count - 1, time_ms, time_ms, -1, -1, -1, count)
    covered += compress(b"".join(records))
    return struct.pack(">qiibI", first, len(covered) + 9, 0, 2, calc_crc32c(covered)) + covered


def message(magic, offset, value, *, key=None, time_ms=1593864000000, attributes=0):
    """A message of format 0 or 1."""
    covered = struct.pack(">bB", magic, attributes) + (struct.pack(">q", time_ms) if magic else b"")
    for field in (key, value):
        covered += struct.pack(">i", -1 if field is None else len(field)) + (field or b"")
    return struct.pack(">qiI", offset, len(covered) + 4, zlib.crc32(covered)) + covered


def messages(magic, values, codec="none", *, append_time=None):
    """The log entries of format 0 or 1 for these values by offset: one, if they are compressed."""
    number, compress = CODECS[codec]
    base = min(values) if magic and number else 0
    inner = b"".join(
        message(magic, at - base, value, key=b"%d" % at, time_ms=1593864000000 + at)
        for at, value in values.items()
    )
    if not number:
        return inner
    attributes, time_ms = number | (8 if append_time else 0), append_time or 1593864000000
    return message(magic, max(values), compress(inner), time_ms=time_ms, attributes=attributes)
