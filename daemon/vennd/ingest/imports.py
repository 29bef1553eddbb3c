"""Importing a snapshot without holding up ingestion.

The snapshot is read twice. The first pass checks every pane and the store's limits, so a
refused import changes nothing. The second merges the panes in short transactions, and
checkpoints run between them. Every transaction but the last records a gap, and the last
removes it, so answers warn of an import that was interrupted. Merging is idempotent, so
importing the same snapshot again finishes the job.

The snapshot's erasures are carried out before any pane is merged.
"""

import asyncio
import time
from collections.abc import Iterator
from functools import partial
from typing import Any, BinaryIO

from vennd.config import Limits
from vennd.errors import VenndError
from vennd.grid import LATEST, Pane
from vennd.ingest.erasing import erase
from vennd.ingest.scheduler import Scheduler
from vennd.sketch import Sketch
from vennd.store import Gap, Store
from vennd.store.snapshot import Snapshot

# A transaction ends at whichever of these it reaches first.
_BATCH_PANES = 250
_BATCH_BYTES = 4 * 2**20

_Batch = list[tuple[Pane, Sketch]]


async def import_snapshot(scheduler: Scheduler, file: BinaryIO, limits: Limits) -> dict[str, Any]:
    """Merges a snapshot. Returns the result of `import` (docs/protocol.md)."""
    store = scheduler.store
    job = await asyncio.to_thread(_Import, store, file, limits)
    erased: dict[str, Any] = {}
    if not await asyncio.to_thread(store.erasures.includes, job.erasures):
        erased = {"erased": await erase(scheduler, job.erasures)}
        if warnings := erased["erased"].pop("warnings", None):
            erased["warnings"] = warnings
    batches, merged, last = job.batches(), 0, False
    while not last:
        batch = await asyncio.to_thread(next, batches, _Batch())
        last = merged + len(batch) == job.panes
        try:
            await scheduler.upkeep(partial(store.absorb, batch, job.ledger, job.gap, last=last))
        except VenndError as error:
            outcome = "the import stopped part way" if merged else "nothing was imported"
            raise VenndError(f"{outcome}: {error.message}", code=error.code) from error
        merged += len(batch)
    return {"panes": merged, "expired": job.expired, **erased}


class _Import:
    """A snapshot that has passed every check. Making one raises VenndError if it does not."""

    def __init__(self, store: Store, file: BinaryIO, limits: Limits) -> None:
        self._snapshot = Snapshot(file, store.sampling, store.grid, limits.name_size)
        self._is_expired = partial(store.retention.is_expired, now=time.time())
        self.ledger, self.erasures = self._snapshot.ledger, self._snapshot.erasures
        self.panes = self.expired = latest = 0
        sets, attributes = set[str](), set(self.ledger.attributes)
        for pane, sketch in self._snapshot:
            if self._is_expired(pane.period):
                self.expired += 1
                continue
            self.panes, latest = self.panes + 1, max(latest, pane.period)
            sets.add(pane.name)
            attributes.update(sketch.attribute_names)
        try:
            store.require_room(sets, attributes)
        except VenndError as error:
            raise VenndError(f"nothing was imported: {error.message}", code=error.code) from None
        # The gap depends on the snapshot alone, so that a repeated import removes the same one.
        name = self._snapshot.checksum.hex()[:12]
        detail = f"snapshot {name} is only partly merged; if its import has ended, import it again"
        self.gap = Gap("import", detail, min(store.grid.after(latest), LATEST) - 1)

    def batches(self) -> Iterator[_Batch]:
        batch, size = _Batch(), 0
        for pane, sketch in self._snapshot:
            if not self._is_expired(pane.period):
                batch.append((pane, sketch))
                size += sketch.entries.nbytes
                if len(batch) >= _BATCH_PANES or size >= _BATCH_BYTES:
                    yield batch
                    batch, size = [], 0
        yield batch
