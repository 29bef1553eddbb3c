"""Kafka record batches, built byte by byte."""

import gzip
import struct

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
