"""Snapshots and Theta sketches over a connection. The client does all the file I/O."""

import asyncio
import io
import tempfile
import time
from collections.abc import Generator
from contextlib import suppress
from dataclasses import replace
from typing import Any, BinaryIO

import msgspec

from vennd.errors import VenndError
from vennd.ingest.imports import import_snapshot
from vennd.query.plan.selection import select
from vennd.service.query_pool import Check
from vennd.service.state import Service
from vennd.sketch import Sampling, merge
from vennd.sketch.formats.theta import drops_weights, from_theta, to_theta
from vennd.sketch.key_forms import EXAMPLES
from vennd.store import Ledger, Store, StoreView, explained, snapshot

_PART = 2**20
# An export is abandoned after this many idle seconds, since its view keeps copies of the panes
# that change meanwhile.
_IDLE = 120.0
_UNLIMITED_K = 2**24  # With this k, a union of sketches keeps every entry.
_WEIGHTS_LEFT = (
    "the weights are left behind: a Theta sketch counts keys, so every key in it weighs 1"
)


class ExportParams(msgspec.Struct):
    part: int = 0


class ImportParams(msgspec.Struct):
    data: bytes
    part: int = 0
    last: bool = True


class ExportThetaParams(msgspec.Struct):
    set: str


class ImportThetaParams(msgspec.Struct):
    set: str
    data: bytes


class Transfers:
    """One connection's export and import, each in numbered parts. Part 0 starts afresh."""

    def __init__(self, service: Service) -> None:
        self._storage, self._limits = service.storage, service.config.limits
        self._export: Generator[bytes] | None = None
        self._abandon: asyncio.TimerHandle | None = None
        self._spool: BinaryIO | None = None
        self._next_export = self._next_import = 0
        self._export_warnings: list[str] = []

    def close(self) -> None:
        self._end_export()
        self._end_import()

    async def export(self, params: ExportParams) -> dict[str, Any]:
        store = self._storage().store
        parts = self._export if params.part else self._parts(store)
        self._end_export()
        if parts is None or params.part not in (0, self._next_export):
            raise _out_of_turn("export", params.part)
        data = await asyncio.to_thread(next, parts, b"")
        if data:
            self._export, self._next_export = parts, params.part + 1
            self._abandon = asyncio.get_running_loop().call_later(_IDLE, self._end_export)
        result = {"data": data, "last": not data}
        return result | {"warnings": self._export_warnings} if self._export_warnings else result

    async def import_(self, params: ImportParams) -> dict[str, Any]:
        folder = self._storage().store.path.parent
        try:
            with explained(folder):
                if not params.part:
                    self._end_import()
                    self._spool = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
                spool = self._spool
                if spool is None or params.part != self._next_import:
                    raise _out_of_turn("import", params.part)
                await asyncio.to_thread(_append, spool, params.data)
        except VenndError:
            self._end_import()
            raise
        self._next_import += 1
        if not params.last:
            return {}
        self._spool, self._next_import = None, 0
        with spool:
            return await import_snapshot(self._storage().scheduler, spool, self._limits)

    async def export_theta(self, params: ExportThetaParams) -> dict[str, Any]:
        def unite(view: StoreView, check: Check) -> dict[str, Any]:
            chosen = select(params.set, view.grid, time.time(), self._limits)
            sampling = replace(view.sampling, k=_UNLIMITED_K, keep_keys=False, threshold=None)
            panes, union, weighted = chosen.panes(view), merge(sampling, []), False
            for sketch in view.sketches(panes, details=False):
                check()
                weighted |= bool(len(sketch)) and drops_weights(sketch)
                # Each pane becomes a Theta sketch first, so that weights play no part in the union.
                union = merge(sampling, [union, from_theta(to_theta(sketch), sampling)])
            warnings = view.caveats(*chosen.window or (None, None))
            if weighted:
                warnings.append(_WEIGHTS_LEFT)
            warnings += _form_warnings(sampling)
            if sampling.key_secret:
                warnings.append(
                    "the sketch is of pseudonyms (key_secret_file), so it combines only with "
                    f"others of the same secret; read it with seed {sampling.hash_seed}"
                )
            return {"data": to_theta(union), "panes": len(panes), "warnings": warnings}

        return await self._storage().queries.run(unite, self._limits.query_time)

    async def import_theta(self, params: ImportThetaParams) -> dict[str, Any]:
        store, now = self._storage().store, time.time()
        pane = select(params.set, store.grid, now, self._limits).one_pane(store.grid, now)
        if store.retention.is_expired(pane.period, now):
            raise VenndError(f"{params.set} is older than retention", code="too_old")
        if len(pane.name.encode()) > self._limits.name_size:
            raise VenndError("the name is past limits.name_size", code="limit_exceeded")

        def absorb() -> None:
            sketch = from_theta(params.data, store.sampling)
            store.absorb([(pane, replace(sketch, imported=bool(len(sketch))))], Ledger())

        await self._storage().scheduler.upkeep(absorb)
        result = {"panes": 1, "expired": 0}
        warnings = _form_warnings(store.sampling)
        return {**result, "warnings": warnings} if warnings else result

    def _parts(self, store: Store) -> Generator[bytes]:
        with store.view(time.time()) as view:
            self._export_warnings = view.held_warnings()
            buffer = io.BytesIO()
            for piece in snapshot.write(view):
                for at in range(0, len(piece), _PART):
                    buffer.write(piece[at : at + _PART])
                    if buffer.tell() >= _PART:
                        yield buffer.getvalue()
                        buffer = io.BytesIO()
        if buffer.tell():
            yield buffer.getvalue()

    def _end_export(self) -> None:
        # Dropping the generator closes its view, as soon as no thread is within it.
        self._export = None
        if self._abandon:
            self._abandon.cancel()

    def _end_import(self) -> None:
        spool, self._spool, self._next_import = self._spool, None, 0
        if spool:
            with suppress(OSError):
                spool.close()


def _form_warnings(sampling: Sampling) -> list[str]:
    if (form := sampling.key_form) == "text":
        return []
    return [
        f"a Theta sketch does not record key_form = {form!r}: it overlaps rightly only with "
        f"sketches whose keys were spelled like {EXAMPLES[form]}"
    ]


def _append(spool: BinaryIO, data: bytes) -> None:
    spool.write(data)
    spool.flush()


def _out_of_turn(what: str, part: int) -> VenndError:
    message = f"part {part} does not follow on from this connection's {what}: start again at 0"
    return VenndError(message, code="bad_params")
