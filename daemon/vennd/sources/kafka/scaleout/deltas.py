"""The records of a sketch topic (docs/scaling.md): deltas, and notices from the workers."""

import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import msgspec

from vennd.config import Config
from vennd.errors import FormatError, MismatchError
from vennd.grid import EARLIEST, LATEST, Pane
from vennd.sketch import Sketch, decode_checked, encode, normal_text
from vennd.sketch.formats.deltas import halves
from vennd.sources.kafka.client.producer import OutgoingRecord
from vennd.store.shape import require_shape, shape_of

VERSION = 2
_READABLE = (1, 2)  # The deltas of version 1 hold sketches of format 1.

_LARGEST_DELTA = 10**6


class _Envelope(msgspec.Struct, frozen=True, kw_only=True, tag_field="kind"):
    vennd: int = VERSION


class Delta(_Envelope, frozen=True, tag="delta"):
    """What is new in a worker's sketch of one pane, under that sketch's thresholds."""

    shape: dict[str, int | str]
    set: str
    period: int
    sketch: bytes


class GapNotice(_Envelope, frozen=True, tag="gap"):
    """A gap that a worker found in an event topic, for query daemons to warn of."""

    source: str
    detail: str
    until: float


class StartNotice(_Envelope, frozen=True, tag="start"):
    """A worker found no committed offset for a partition, and began at its earliest offset."""

    group: str
    partition: str
    topic_id: str
    offset: int


class AliveNotice(_Envelope, frozen=True, tag="alive"):
    """A heartbeat, by which query daemons tell a quiet stream from stopped workers.

    `held_back` counts the records behind open transactions, if they keep the worker from being
    current. It stands until the next heartbeat that has the same `worker`.
    """

    worker: str = ""
    held_back: int = 0


Notice = GapNotice | StartNotice | AliveNotice


class _Versioned(msgspec.Struct):
    vennd: Any


_VERSIONED = msgspec.msgpack.Decoder(_Versioned)
_MESSAGE = msgspec.msgpack.Decoder(Delta | Notice)
_UNREADABLE = (msgspec.MsgspecError, ValueError, RecursionError)


def notice_record(notice: Notice, route: int = 0) -> OutgoingRecord:
    return OutgoingRecord(route, b"notice", msgspec.msgpack.encode(notice))


class Codec:
    """Writes and reads deltas under one daemon's settings."""

    def __init__(self, config: Config) -> None:
        self._sampling, self._grid, self._limits = config.sampling, config.grid, config.limits
        self._shape = dict(shape_of(self._sampling, self._grid))

    def records(self, pane: Pane, delta: Sketch, room: int) -> Iterator[OutgoingRecord]:
        """A delta in records of at most `room` bytes, unless a single sighting is larger."""
        key = f"{pane.name}@{pane.period}".encode()
        message = Delta(
            vennd=VERSION,
            shape=self._shape,
            set=pane.name,
            period=pane.period,
            sketch=encode(delta),
        )
        record = OutgoingRecord(zlib.crc32(key), key, msgspec.msgpack.encode(message))
        fits = record.size <= min(room, _LARGEST_DELTA)
        if fits or not (parts := halves(delta)):
            yield record
            return
        for part in parts:
            yield from self.records(pane, part, room)

    def read(self, value: bytes | None) -> tuple[Pane, Sketch] | Notice | None:
        """Decodes a delta or a notice. Returns None for a record that no worker wrote.

        Raises FormatError if it is malformed, and MismatchError if its version or settings differ.
        """
        try:
            version = _VERSIONED.decode(value or b"").vennd
        except _UNREADABLE:
            return None
        if version not in _READABLE:
            raise MismatchError(
                f"a delta has format version {version!r:.20}, but this daemon reads 1 and 2: "
                "upgrade query daemons before workers"
            )
        try:
            message: Delta | Notice = _MESSAGE.decode(value or b"")
        except _UNREADABLE as error:
            raise FormatError(f"not a valid delta: {error!s:.200}") from None
        if isinstance(message, GapNotice) and not 0 <= message.until < LATEST:
            raise FormatError("not a valid gap: its time is out of range")
        return self._open(message) if isinstance(message, Delta) else message

    def _open(self, delta: Delta) -> tuple[Pane, Sketch]:
        remedy = "give workers and query daemons the same [sketch] and [time] settings"
        require_shape(self._shape, delta.shape, "a delta", remedy)
        name, period = delta.set, delta.period
        if not name or len(name.encode()) > self._limits.name_size or name != normal_text(name):
            raise FormatError("not a valid delta: its set's name is not normalised, or too long")
        if not EARLIEST <= period < LATEST or self._grid.floor(period) != period:
            raise FormatError("not a valid delta: its period is not the start of a pane")
        sketch = decode_checked(delta.sketch, self._sampling)
        if sketch.format > delta.vennd:
            raise FormatError("not a valid delta: its sketch's format is newer than its version")
        if not self._sampling.keep_keys:
            sketch = replace(sketch, entries=replace(sketch.entries, keys=None))
        return Pane(name, period), sketch
