"""The control socket's methods (docs/protocol.md)."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, closing, suppress
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import msgspec

from vennd.errors import StoreError, VenndError
from vennd.ingest import erasing
from vennd.query.plan.selection import select
from vennd.service.control import transfers
from vennd.service.control.ingest import IngestParams
from vennd.service.control.rpc import Request
from vennd.service.control.server import Call
from vennd.service.query_pool import QueryParams, SetsParams
from vennd.service.state import Service, Storage
from vennd.text import suggestion

log = logging.getLogger(__name__)


class NoParams(msgspec.Struct):
    pass


class DropParams(msgspec.Struct):
    set: str | None = None
    damaged: bool = False
    gaps: bool = False
    dry_run: bool = False


class ExpireParams(msgspec.Struct, forbid_unknown_fields=True):
    dry_run: bool = False


class EraseParams(msgspec.Struct):
    keys: Annotated[list[str | int | float], msgspec.Meta(min_length=1, max_length=100_000)]
    dry_run: bool = False


@asynccontextmanager
async def open_session(service: Service) -> AsyncIterator[Call]:
    """Yields the function that runs one connection's requests."""
    with closing(transfers.Transfers(service)) as its_transfers:
        yield Session(service, its_transfers).call


@dataclass
class Session:
    """The methods, for one connection."""

    service: Service
    transfers: transfers.Transfers

    @property
    def storage(self) -> Storage:
        return self.service.storage()

    async def call(self, request: Request) -> Any:
        if request.fault:
            raise request.fault
        if request.method == "ingest":
            params = request.params(IngestParams)
            return await self.storage.ingest_handler.ingest(params, request.binary)
        if request.method == "preview":
            params = request.params(IngestParams)
            return await self.storage.ingest_handler.preview(params, request.binary)
        if request.method not in _METHODS:
            hint = suggestion(request.method, [*_METHODS, "ingest", "preview"])
            message = f"there is no method {request.method!r:.80}{hint}"
            raise VenndError(message, code="unknown_method")
        kind, method = _METHODS[request.method]
        return await method(self, request.params(kind))

    async def status(self, params: NoParams) -> dict[str, Any]:
        return self.service.status()

    async def query(self, params: QueryParams) -> dict[str, Any]:
        return await self.storage.queries.query(params)

    async def sets(self, params: SetsParams) -> dict[str, Any]:
        return await self.storage.queries.sets(params)

    async def digest(self, params: NoParams) -> dict[str, Any]:
        return {"digest": await self.storage.queries.run(lambda view, check: view.digest(check))}

    async def checkpoint(self, params: NoParams) -> dict[str, Any]:
        await self.storage.scheduler.checkpoint()
        return {"sets": self.storage.store.set_count, "panes": self.storage.store.pane_count}

    async def drop(self, params: DropParams) -> dict[str, Any]:
        storage, now = self.storage, time.time()
        scheduler, store = storage.scheduler, storage.store
        if [params.set is not None, params.damaged, params.gaps].count(True) != 1:
            raise VenndError("drop takes one of set, damaged and gaps", code="bad_params")
        panes, gaps, warnings = [], 0, []
        if params.set is not None:
            chosen = select(params.set, store.grid, now, self.service.config.limits)
            panes = await storage.queries.run(lambda view, _: chosen.panes(view), expired=True)
            if not params.dry_run:
                warnings = await scheduler.drop(panes)
                with suppress(StoreError):  # a damaged pane may have any attribute
                    await storage.queries.in_thread(partial(store.free_attributes, now))
                await scheduler.try_checkpoint()
        elif params.dry_run:
            panes = list(store.damaged) if params.damaged else []
            gaps = len(store.ledger.gaps) if params.gaps else 0
        elif params.damaged:
            panes = await scheduler.upkeep(lambda: store.drop_damaged(now))
            warnings = await scheduler.reclaim()
        else:
            gaps = store.clear_gaps()
            await scheduler.checkpoint()
        if not params.dry_run:
            log.info("dropped %d panes and %d gaps, as asked by %s", len(panes), gaps, params)
        result = {"sets": len({pane.name for pane in panes}), "panes": len(panes), "gaps": gaps}
        return {**result, "warnings": warnings} if warnings else result

    async def erase(self, params: EraseParams) -> dict[str, Any]:
        storage = self.storage
        erasures = await asyncio.to_thread(erasing.of_keys, params.keys, storage.store, time.time())
        if params.dry_run:
            return await storage.queries.run(partial(erasing.dry_run, erasures), expired=True)
        return await erasing.erase(storage.scheduler, erasures)

    async def expire(self, params: ExpireParams) -> dict[str, Any]:
        scheduler, retention = self.storage.scheduler, self.storage.store.retention
        if params.dry_run:
            return {"panes": await scheduler.upkeep(lambda: retention.count_expired(time.time()))}
        panes, warnings = await scheduler.expire()
        log.info("deleted %d panes past retention, as asked", panes)
        return {"panes": panes, "warnings": warnings} if warnings else {"panes": panes}


_METHODS: dict[str, tuple[type[msgspec.Struct], Callable[[Session, Any], Awaitable[Any]]]] = {
    "status": (NoParams, Session.status),
    "query": (QueryParams, Session.query),
    "sets": (SetsParams, Session.sets),
    "digest": (NoParams, Session.digest),
    "checkpoint": (NoParams, Session.checkpoint),
    "drop": (DropParams, Session.drop),
    "erase": (EraseParams, Session.erase),
    "expire": (ExpireParams, Session.expire),
    "export": (transfers.ExportParams, lambda s, params: s.transfers.export(params)),
    "import": (transfers.ImportParams, lambda s, params: s.transfers.import_(params)),
    "export_theta": (transfers.ExportThetaParams, lambda s, p: s.transfers.export_theta(p)),
    "import_theta": (transfers.ImportThetaParams, lambda s, p: s.transfers.import_theta(p)),
}
