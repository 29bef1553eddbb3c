"""What the console shows beside its answers: the stored sets, and how ingestion is going."""

import heapq
import time
from typing import Any

from vennd.service.query_pool import Check
from vennd.sketch.nfc import nfc
from vennd.store import StoreView

_LISTED = 200
_SHOWN = ("version", "started", "problems", "accepted", "rejected", "sets", "panes")


def sets(search: str, view: StoreView, check: Check) -> dict[str, Any]:
    """The first sets whose names hold `search`, in any case."""
    wanted = nfc(search.strip()).casefold()
    names = [name for name in view.names() if wanted in name.casefold()]
    check()
    label = view.grid.label
    listed = [
        {"name": name, "panes": len(held), "first": label(held[0]), "last": label(held[-1])}
        for name, held in view.periods(heapq.nsmallest(_LISTED, names))
    ]
    return {"sets": listed, "total": len(names), "attributes": sorted(view.attributes())}


def status(whole: dict[str, Any], *, show_keys: bool) -> dict[str, Any]:
    """Named fields only, so that one added to the socket's `status` is not published unawares."""
    # A rejection's detail quotes the event, key and all.
    shown = ("time", "reason", "detail", "where") if show_keys else ("time", "reason")
    return {name: whole[name] for name in _SHOWN} | {
        "time": time.time(),
        "pane": whole["settings"]["pane"],
        "recent_rejections": [{n: each[n] for n in shown} for each in whole["recent_rejections"]],
        "kafka": _kafka(whole["kafka"]),
    }


def _kafka(sources: list[dict[str, Any]]) -> dict[str, Any] | None:
    if not sources:
        return None
    lags = [source["lag"] for source in sources]
    return {"up": all(s["up"] for s in sources), "lag": None if None in lags else sum(lags)}
