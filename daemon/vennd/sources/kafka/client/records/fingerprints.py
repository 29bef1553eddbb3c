"""Telling whether the record at an offset is still the one that was read there.

A fingerprint covers one record's timestamp, key and value. It does not cover the batch, since
some Kafka services build batches anew for each fetch.
"""

import zlib
from collections.abc import Generator, Iterable
from typing import Any

from aiokafka.errors import CorruptRecordException
from aiokafka.record.default_records import DefaultRecordBatch

from vennd.sources.kafka.client.records import batches


def fingerprint(record: Any) -> int:
    """Fingerprints are stored with positions, so this function must never change."""
    key = record.key or b""
    head = b"%d %d " % (-1 if record.timestamp is None else record.timestamp, len(key))
    return zlib.crc32(record.value or b"", zlib.crc32(key, zlib.crc32(head)))


def find_record(pieces: Iterable[object], offset: int) -> Generator[None, None, Any | None]:
    """Returns the record at `offset`, or None if it is absent or unreadable. Yields to pause."""
    try:
        for piece in pieces:
            if isinstance(piece, bytes) and (record := _find_in(piece, offset)) is not None:
                return record
            yield
    except ValueError:
        pass
    return None


def _find_in(batch: bytes, offset: int) -> Any | None:
    try:
        return next((each for each in DefaultRecordBatch(batch) if each.offset == offset), None)
    except (CorruptRecordException, ValueError):  # A malformed neighbour must not hide it.
        for single in batches.singly(batch):
            if single != batch and batches.record_offset(single) == offset:
                return _find_in(single, offset)
        return None
