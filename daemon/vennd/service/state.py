"""The running daemon, as the control socket and HTTP see it."""

import os
import time
from dataclasses import dataclass, field
from typing import Any

import msgspec
from prometheus_client import CollectorRegistry

from vennd import __version__
from vennd.config import Config
from vennd.errors import VenndError
from vennd.ingest.counters import EventCounters
from vennd.ingest.scheduler import Scheduler
from vennd.service.control.ingest import IngestHandler
from vennd.service.query_pool import QueryPool
from vennd.service.sources import Sources
from vennd.store import Store
from vennd.store.shape import shape_of
from vennd.units import format_span


@dataclass(frozen=True)
class Storage:
    """The store and the parts that use it. Every daemon but a worker has them."""

    store: Store
    scheduler: Scheduler
    queries: QueryPool
    ingest_handler: IngestHandler


@dataclass
class Service:
    config: Config
    counters: EventCounters
    registry: CollectorRegistry
    sources: Sources
    stored: Storage | None
    socket: str
    http: str | None = None  # the address bound, which matters when port 0 was asked for
    ready: bool = False
    started: float = field(default_factory=time.time)

    def storage(self) -> Storage:
        """Raises VenndError in a worker, which has none."""
        if self.stored is None:
            topic = self.config.worker and self.config.worker.sketch_topic
            raise VenndError(
                "this daemon is a worker, which keeps no data: ask a query daemon, "
                f'one that reads the topic {topic!r} with format = "sketches"',
                code="is_worker",
            )
        return self.stored

    def problems(self) -> list[str]:
        """Why the daemon is not healthy. An unreachable broker does not count: it is retried."""
        if self.stored is None:
            return []
        problems = []
        if error := self.stored.scheduler.checkpoints.error:
            problems.append(f"checkpoints are failing: {error}")
        if damaged := len(self.stored.store.damaged):
            problems.append(f"{damaged} damaged pane(s): see `vennd status`")
        return problems

    def status(self) -> dict[str, Any]:
        config, counters = self.config, self.counters
        retention = config.time.retention
        settings = msgspec.structs.asdict(config.sketch) | {
            **shape_of(config.sampling, config.grid),
            "retention": retention and format_span(retention),
            "max_future": format_span(config.time.max_future),
            "message_size": int(config.limits.message_size),
        }
        return {
            "version": __version__,
            "role": "worker" if config.worker else "standalone",
            "pid": os.getpid(),
            "started": self.started,
            "socket": self.socket,
            "http": self.http,
            "settings": settings,
            "problems": self.problems(),
            "accepted": counters.accepted,
            "rejected": dict(counters.rejected),
            "skipped": counters.skipped,
            "recent_rejections": counters.examples(),
            "warnings": counters.warnings(),
            **self.sources.status(),
            **(_store_status(self.stored.scheduler) if self.stored else {}),
        }


def _store_status(scheduler: Scheduler) -> dict[str, Any]:
    store, held = scheduler.store, scheduler.store.retention.held
    return {
        "data_dir": str(store.path.parent),
        "sets": store.set_count,
        "panes": store.pane_count,
        "memory_bytes": store.nbytes,
        "disk_bytes": store.disk_bytes,
        "checkpoints": vars(scheduler.checkpoints).copy(),
        "gaps": msgspec.to_builtins(store.ledger.gaps),
        "erasures": {"keys": len(store.erasures), "unfinished": store.erasing},
        "held": held._asdict() if held else None,
        "damaged": [
            {"set": pane.name, "time": store.grid.label(pane.period)}
            for pane in sorted(store.damaged)
        ],
    }
