"""Recently used panes, as their bytes."""

import threading
from collections import OrderedDict

from vennd.grid import Pane

ENTRY_BYTES = 320  # beside a pane's own bytes


class Cache:
    """Each pane's bytes go with their checksum, so a reader can tell that they are current."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._panes: OrderedDict[Pane, tuple[int, bytes]] = OrderedDict()
        self._lock = threading.Lock()
        self.nbytes = 0

    def get(self, pane: Pane) -> tuple[int, bytes] | None:
        with self._lock:
            found = self._panes.get(pane)
            if found:
                self._panes.move_to_end(pane)
            return found

    def put(self, pane: Pane, checksum: int, data: bytes) -> None:
        with self._lock:
            self._remove(pane)
            self._panes[pane] = checksum, data
            self.nbytes += len(data) + ENTRY_BYTES
            while self.nbytes > self._capacity:
                self._remove(next(iter(self._panes)))

    def discard(self, pane: Pane) -> None:
        with self._lock:
            self._remove(pane)

    def _remove(self, pane: Pane) -> None:
        if found := self._panes.pop(pane, None):
            self.nbytes -= len(found[1]) + ENTRY_BYTES
