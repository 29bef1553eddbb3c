"""Erasing keys on request, without holding up ingestion. Nothing here logs or quotes a key."""

import logging
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

from vennd.errors import StoreError, VenndError
from vennd.events.validate.keys import key_rules
from vennd.grid import Grid
from vennd.ingest.scheduler import Scheduler
from vennd.sketch import Sampling, hash_keys, key_column
from vennd.store import Erasures, Store, StoreView

log = logging.getLogger(__name__)

# In place of limits.key_size, which may have been higher when a key was stored.
_LONGEST_KEY = 2**16


def of_keys(keys: Sequence[object], store: Store, now: float) -> Erasures:
    """The erasure of these keys, read as events' keys are, up to the end of the current pane."""
    sampling, normal = store.sampling, []
    rule, _ = key_rules(sampling, _LONGEST_KEY)
    for number, key in enumerate(keys, 1):
        try:
            normal.append(rule(key))
        except ValueError:  # whose message may quote the key
            normal.append(b"")
        if normal[-1] == b"":
            message = f"key {number:,} of {len(keys):,} is not {_expected(sampling)}"
            raise VenndError(f"{message}, so nothing was erased", code="bad_params")
    column, secret = key_column(normal), sampling.key_secret
    hashes = hash_keys(secret.pseudonyms(column) if secret else column, sampling.hash_seed)
    return Erasures.of(hashes, store.grid.after(now))


def dry_run(erasures: Erasures, view: StoreView, check: Callable[[], None]) -> dict[str, Any]:
    """The result that `erase` would have."""
    names = [pane.name for pane in view.holding(erasures, check)]
    return _result(erasures, view.grid, set(names), len(names))


async def erase(scheduler: Scheduler, erasures: Erasures) -> dict[str, Any]:
    """Returns once no file holds the keys, or else with `warnings` that say why one may."""
    store = scheduler.store
    try:
        erased = await scheduler.upkeep(partial(store.erase, erasures))
    except StoreError as error:
        raise StoreError(f"nothing was erased: {error.message}", code=error.code) from error
    log.info("erasing %d key(s)", len(erasures))
    try:
        warnings = await scheduler.reclaim()
    except StoreError as error:
        outcome = "the keys are hidden, and will leave the files once the store can be written"
        raise StoreError(f"{outcome}: {error.message}", code=error.code) from error
    if damaged := sum(erasures.covers(pane.period) for pane in store.damaged):
        warnings.append(
            f"{damaged:,} damaged pane(s) cannot be read, and may still hold the keys: "
            "run `vennd drop --damaged`"
        )
    log.info("erased %d key(s) from %d pane(s)", len(erasures), erased.panes)
    result = _result(erasures, store.grid, erased.sets, erased.panes)
    return {**result, "warnings": warnings} if warnings else result


def _result(erasures: Erasures, grid: Grid, sets: Collection[str], panes: int) -> dict[str, Any]:
    until = grid.label(erasures.span[1])
    return {"keys": len(erasures), "sets": len(sets), "panes": panes, "until": until}


def _expected(sampling: Sampling) -> str:
    if sampling.key_type == "integer":
        return "an integer that fits 64 bits, as key_type is 'integer'"
    if sampling.key_form != "text":
        return f"valid under key_form = {sampling.key_form!r}"
    return "a valid key: it is blank, too long, or a number that has lost digits"
