"""What the console shows beside its answers: the stored sets, and how ingestion is going."""

import heapq
import time
from typing import Any

from vennd.service.query_pool import Check
from vennd.sketch.nfc import nfc
from vennd.store import StoreView
from vennd.store.retention import explain_hold

_LISTED = 200
_SHOWN = ("version", "started", "problems", "accepted", "rejected", "sets", "panes")


def sets(search: str, view: StoreView, check: Check) -> dict[str, Any]:
    """The first sets whose names contain `search`, ignoring case."""
    wanted = nfc(search.strip()).casefold()
    names = [name for name in view.names() if wanted in name.casefold()]
    return view.describe_sets(heapq.nsmallest(_LISTED, names), len(names), check)


def status(whole: dict[str, Any], *, show_keys: bool) -> dict[str, Any]:
    """Picks fields by name, so that a new one in the socket's `status` stays off HTTP."""
    # A rejection's detail quotes the event, key and all.
    shown = ("time", "reason", "detail", "where") if show_keys else ("time", "reason")
    held = whole["held"]
    return {name: whole[name] for name in _SHOWN} | {
        "time": time.time(),
        "pane": whole["settings"]["pane"],
        "timezone": whole["settings"]["timezone"],
        "held": held
        and {"panes": held["panes"], "why": explain_hold(held["cause"], held["seconds_left"])},
        "recent_rejections": [{n: each[n] for n in shown} for each in whole["recent_rejections"]],
        "kafka": _kafka(whole["kafka"]),
        "sources": [{n: each[n] for n in ("kind", "up")} for each in whole["sources"]],
    }


def _kafka(sources: list[dict[str, Any]]) -> dict[str, Any] | None:
    if not sources:
        return None
    lags = [source["lag"] for source in sources]
    return {"up": all(s["up"] for s in sources), "lag": None if None in lags else sum(lags)}
