"""The records of a sketch topic (docs/scaling.md): deltas, and notices from the workers."""

import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np

from vennd.config import Config
from vennd.errors import FormatError, MismatchError
from vennd.grid import EARLIEST, LATEST, Pane
from vennd.sketch import EXACT, Entries, Sketch, decode_checked, encode, normal_text
from vennd.sources.kafka.client.producer import OutgoingRecord
from vennd.store.shape import require_shape, shape_of

VERSION = 1

_LARGEST_DELTA = 10**6


class _Envelope(msgspec.Struct, frozen=True, kw_only=True, tag_field="kind"):
    vennd: int = VERSION


class Delta(_Envelope, frozen=True, tag="delta"):
    """The entries that have newly entered a worker's sketch of one pane, and its threshold."""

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
    """A heartbeat, by which query daemons tell a quiet stream from stopped workers."""


Notice = GapNotice | StartNotice | AliveNotice


class _Versioned(msgspec.Struct):
    vennd: Any


_VERSIONED = msgspec.msgpack.Decoder(_Versioned)
_MESSAGE = msgspec.msgpack.Decoder(Delta | Notice)
_UNREADABLE = (msgspec.MsgspecError, ValueError, RecursionError)


def difference(before: Sketch | None, after: Sketch) -> Sketch:
    """The entries of `after` that are new or changed, under its threshold."""
    if before is None or not len(before):
        return after
    both = Entries.concatenate([before.entries, after.entries])
    old = before.entries.hashes.searchsorted(after.entries.hashes).clip(max=len(before) - 1)
    changed = np.zeros(len(after), np.bool_)
    for column in (both.hashes, both.weights, *(each.codes for each in both.attrs.values())):
        changed |= column[old] != column[len(before) :]
    return replace(after, entries=after.entries.take(np.flatnonzero(changed)))


def notice_record(notice: Notice, route: int = 0) -> OutgoingRecord:
    return OutgoingRecord(route, b"notice", msgspec.msgpack.encode(notice))


class Codec:
    """Writes and reads deltas under one daemon's settings."""

    def __init__(self, config: Config) -> None:
        self._sampling, self._grid, self._limits = config.sampling, config.grid, config.limits
        self._shape = dict(shape_of(self._sampling, self._grid))

    def records(self, pane: Pane, delta: Sketch, room: int) -> Iterator[OutgoingRecord]:
        """A delta in records of at most `room` bytes, unless a single entry is larger.

        A threshold promises that every key below it has been sent, so only the last carries it.
        """
        key = f"{pane.name}@{pane.period}".encode()
        message = Delta(
            vennd=VERSION,
            shape=self._shape,
            set=pane.name,
            period=pane.period,
            sketch=encode(delta),
        )
        record = OutgoingRecord(zlib.crc32(key), key, msgspec.msgpack.encode(message))
        if record.size <= min(room, _LARGEST_DELTA) or len(delta) <= 1:
            yield record
            return
        head, tail = slice(len(delta) // 2), slice(len(delta) // 2, None)
        yield from self.records(pane, Sketch(delta.sampling, delta.entries.take(head), EXACT), room)
        yield from self.records(pane, replace(delta, entries=delta.entries.take(tail)), room)

    def read(self, value: bytes | None) -> tuple[Pane, Sketch] | Notice | None:
        """Decodes a delta or a notice. Returns None for a record that no worker wrote.

        Raises FormatError if it is malformed, and MismatchError if its version or settings differ.
        """
        try:
            version = _VERSIONED.decode(value or b"").vennd
        except _UNREADABLE:
            return None
        if version != VERSION:
            raise MismatchError(
                f"a delta has format version {version!r:.20}, but this daemon reads {VERSION}: "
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
        if not self._sampling.keep_keys:
            sketch = replace(sketch, entries=replace(sketch.entries, keys=None))
        return Pane(name, period), sketch
