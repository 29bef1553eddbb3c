"""A worker's sketches, all in memory: each pane as last published, and as changed since."""

from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from vennd.config import Config
from vennd.events import Batch
from vennd.grid import Pane
from vennd.sketch import Sketch, decode, encode, registers
from vennd.sketch.formats.deltas import difference
from vennd.sources.kafka.client.producer import OutgoingRecord
from vennd.sources.kafka.scaleout.deltas import Codec
from vennd.store.stage.staging import Backlog, Stage

_MAX_STAGED = 64 * 2**20
_PANE_BYTES = 300  # of memory for each pane, in addition to its sketch and name
_SENT_AT_ONCE = 4 * 2**20


class Sampler:
    """Events go from the stage to `_changed` (by `compact`) to `_published` (by `acknowledge`).

    Only published panes are evicted to stay within `budget`, and the only cost is that their keys
    may be sent again. The stage keeps an evicted pane's filter. That is safe, because every query
    daemon has been sent its thresholds and registers. Only one thread may use a sampler at a time.
    """

    def __init__(self, config: Config, budget: int) -> None:
        self._sampling, self._codec, self._budget = config.sampling, Codec(config), budget
        self._stage = Stage(
            config.sampling, config.grid, min(budget // 8, _MAX_STAGED), budget // 8
        )
        self._published: OrderedDict[Pane, bytes] = OrderedDict()
        self._changed: dict[Pane, bytes] = {}
        self._published_bytes = self._changed_bytes = 0

    @property
    def nbytes(self) -> int:
        staged = self._stage.nbytes + self._stage.filter_bytes
        return staged + self._published_bytes + self._changed_bytes

    @property
    def needs_compaction(self) -> bool:
        """Whether `compact` is due."""
        return self._stage.needs_compaction

    @property
    def full(self) -> bool:
        """Whether unpublished changes take so much memory that they should be published early."""
        return self._changed_bytes > self._budget // 4

    def add(self, batch: Batch) -> None:
        self._stage.add(batch)

    def compact(self) -> None:
        backlog = self._stage.take()
        for group in backlog.compact(partial(self._load, backlog)):
            for pane, after in group:
                data, held = encode(after), self._changed.get(pane)
                if data != (held or self._published.get(pane)):
                    self._changed[pane] = data
                    self._changed_bytes += _cost(pane, data) - _cost(pane, held)
                elif not held:
                    self._published.move_to_end(pane)
            self._stage.tighten(group)

    def unpublished(self, room: int) -> Iterator[tuple[list[Pane], list[OutgoingRecord]]]:
        """The deltas of every compacted change, a few megabytes at a time, with their panes."""
        panes: list[Pane] = []
        records: list[OutgoingRecord] = []
        size = 0
        for pane in list(self._changed):
            before = self._decoded(self._published.get(pane))
            delta = difference(before, decode(self._changed[pane], self._sampling))
            panes.append(pane)
            for record in self._codec.records(pane, delta, room):
                records.append(record)
                size += record.size
            if size >= _SENT_AT_ONCE:
                yield panes, records
                panes, records, size = [], [], 0
        if panes:
            yield panes, records

    def acknowledge(self, panes: list[Pane]) -> int:
        """Marks these panes as published. Returns the number of panes evicted to make room."""
        for pane in panes:
            data = self._changed.pop(pane)
            self._changed_bytes -= _cost(pane, data)
            self._published_bytes -= _cost(pane, self._published.pop(pane, None))
            self._published[pane] = data
            self._published_bytes += _cost(pane, data)
        held = len(self._published)
        while self._published_bytes > self._budget // 2:
            self._published_bytes -= _cost(*self._published.popitem(last=False))
        return held - len(self._published)

    def _load(self, backlog: Backlog, pane: Pane) -> Sketch | None:
        if data := self._changed.get(pane) or self._published.get(pane):
            return decode(data, self._sampling)
        if (empty := backlog.stand_in(pane)) is None or not self._sampling.registers:
            return empty
        # The evicted registers were published, so the next delta needs only those that rise.
        return replace(empty, registers=registers.unite([], [], self._sampling.register_bits))

    def _decoded(self, data: bytes | None) -> Sketch | None:
        return None if data is None else decode(data, self._sampling)


def _cost(pane: Pane, data: bytes | None) -> int:
    return 0 if data is None else len(data) + len(pane.name) + _PANE_BYTES
