"""Which panes are past retention, and whether it is safe to delete them yet.

The *cutoff* is the wall clock less `retention`. Panes that ended before it are always hidden.
Normally it advances as fast as the monotonic clock, and they are deleted at once. If it leaps
ahead, then retention was shortened, the wall clock jumped, or the daemon was stopped for long.
Any of these may be a mistake, so deletion is put on *hold* for a day of running. The hold ends
early if the cutoff returns to where the passing of time would have put it.

The same comparison of clocks shows when the wall clock has been corrected. Events that it
caused to be refused before then are recorded as a gap.
"""

import logging
import math
import threading
import time
from collections.abc import Callable, Mapping
from itertools import chain
from typing import NamedTuple

from msgspec.structs import replace

from vennd.config import Config
from vennd.grid import DAY
from vennd.store.disk.database import Database
from vennd.store.ledger import Gap, Hold, Ledger, Timekeeping
from vennd.store.view import Hidden
from vennd.store.write_buffer import WriteBuffer
from vennd.units import approximate_span, format_span

log = logging.getLogger(__name__)

Clock = Callable[[], tuple[float, float]]  # Returns the wall time and the monotonic time.

_HOLD = DAY
# A leap of the cutoff by up to this many seconds is ignored, so an ordinary restart holds nothing.
_LONGEST_LEAP = 3600
# The clock is saved at most this often, in seconds, or an idle daemon would write constantly.
_SAVE_INTERVAL = 60


class Held(NamedTuple):
    """Panes past retention that are still on disk."""

    panes: int
    cause: str
    seconds_left: float


def explain_hold(cause: str, seconds_left: float) -> str:
    return (
        f"panes past retention are hidden, because {cause}. They stay on disk for another "
        f"{approximate_span(seconds_left)} of running: correct the setting or the clock to "
        "bring them back, or run `vennd expire` to delete them now"
    )


def system_clock() -> tuple[float, float]:
    return time.time(), time.monotonic()


class Retention:
    """Keeps its state in `ledger`, so that a hold outlasts a restart.

    `lock` is the store's lock. The caller must hold it for `observe` and `hidden` only.
    """

    def __init__(
        self, config: Config, ledger: Ledger, database: Database, lock: threading.Lock, clock: Clock
    ) -> None:
        self.settings, self._grid, self._clock = config.time, config.grid, clock
        self._ledger, self._database, self._lock = ledger, database, lock
        self.span = None if config.time.retention is None else float(config.time.retention)
        self._held_panes = 0
        self._tolerance = min(_LONGEST_LEAP, max((self.span or math.inf) / 10, 1))
        self._state = ledger.timekeeping or Timekeeping(clock()[0], None)
        self._monotonic: float | None = None

    @property
    def held(self) -> Held | None:
        """The panes whose deletion is on hold, as `deletable_before` last counted them."""
        with self._lock:
            self.observe()
            hold, panes = self._state.hold, self._held_panes
        return Held(panes, hold.cause, hold.seconds_left) if hold and panes else None

    def oldest_period(self, now: float) -> int | None:
        """The first period that retention keeps."""
        return None if self.span is None else self._grid.floor(max(self.settings.cutoff(now), 0))

    def is_expired(self, period: int, now: float) -> bool:
        oldest = self.oldest_period(now)
        return oldest is not None and period < oldest

    def hidden(self, now: float) -> Hidden | None:
        """What a view must leave out."""
        oldest, first, hold = self.oldest_period(now), self._database.first_period, self._state.hold
        if oldest is None:
            return None
        if hold and first is not None and first < oldest:
            return Hidden(oldest, first, explain_hold(hold.cause, hold.seconds_left))
        return Hidden(oldest)

    def deletable_before(self, buffer: WriteBuffer) -> int | None:
        """The period before which panes may be deleted now, if any. For the upkeep thread.

        It also ends a hold that protects no pane, and expires the ledger's attributes and gaps.
        """
        with self._lock:
            oldest = self.oldest_period(self.observe())
            if oldest is None:
                return None
            if self._state.hold:
                first, others = self._database.first_period, chain(buffer.panes(), buffer.damaged)
                if (first is None or first >= oldest) and all(p.period >= oldest for p in others):
                    self._end_hold()
            if not (hold := self._state.hold):
                self._ledger.expire(oldest)
        self._held_panes = self._database.count_older_than(oldest) if hold else 0
        return None if hold else oldest

    def count_expired(self, now: float) -> int:
        """How many stored panes are past retention, held or not. For the upkeep thread."""
        oldest = self.oldest_period(now)
        return 0 if oldest is None else self._database.count_older_than(oldest)

    def observe(self) -> float:
        """Reads the clocks, starts or ends a hold if they call for it, and returns the time."""
        now, monotonic = self._clock()
        running = self._monotonic is not None
        elapsed = 0 if self._monotonic is None else monotonic - self._monotonic
        self._monotonic = monotonic
        before = self._state
        leap = now - before.time - elapsed
        hold = self._next_hold(now, elapsed, leap, running)
        self._state = replace(before, time=now, retention=self.span, hold=hold)
        changed = abs(leap) > self._tolerance or self.span != before.retention
        if changed:
            self._review_refusals(before, leap, running)
        saved = self._ledger.timekeeping
        stale = not saved or now - saved.time > min(_SAVE_INTERVAL, self._tolerance / 2)
        if changed or stale or (before.hold and not hold):
            self._ledger.timekeeping = self._state
        return now

    def release(self) -> None:
        """Ends the hold, so that whatever is past retention is deleted."""
        with self._lock:
            self.observe()
            self._end_hold()

    def count_refusals(self, rejected: Mapping[str, int]) -> None:
        """Remembers events refused for their time, in case the clock proves wrong."""
        old, new = rejected.get("too_old", 0), rejected.get("too_new", 0)
        if old or new:
            with self._lock:
                self.observe()
                old, new = old + self._state.too_old, new + self._state.too_new
                self._state = replace(self._state, too_old=old, too_new=new)
                self._ledger.timekeeping = self._state

    def _end_hold(self) -> None:
        if self._state.hold:
            self._ledger.timekeeping = self._state = replace(self._state, hold=None)

    def _next_hold(self, now: float, elapsed: float, leap: float, running: bool) -> Hold | None:
        """`leap` is how much further the wall clock moved than the `elapsed` monotonic time.

        `running` is false at the first reading after a start, when the leap is the time stopped.
        """
        if self.span is None:
            return None
        before, hold = self._state, self._state.hold
        earlier_span = before.retention or math.inf
        shortened = earlier_span - self.span
        if leap + shortened > self._tolerance:
            if before.retention is None:
                cause = "the store has no record of this retention"
            elif shortened > 0:
                cause = f"retention was shortened from {format_span(before.retention)}"
            elif running:
                cause = f"the clock jumped ahead by {approximate_span(leap)}"
            else:
                cause = f"the clock advanced by {approximate_span(leap)} while vennd was stopped"
            explained = hold.explained if hold else before.time - earlier_span
            hold = Hold(cause, explained + elapsed, _HOLD)
        elif hold:
            passed = elapsed + (leap if abs(leap) <= self._tolerance else 0)
            hold = Hold(hold.cause, hold.explained + passed, hold.seconds_left - elapsed)
        if (
            hold
            and hold.seconds_left > 0
            and self.settings.cutoff(now) > hold.explained + self._tolerance
        ):
            return hold
        return None

    def _review_refusals(self, before: Timekeeping, leap: float, running: bool) -> None:
        """After a change of clock or retention, records what was wrongly refused before it."""
        back, ahead = leap < -self._tolerance, leap > self._tolerance
        lengthened = (self.span or math.inf) > (before.retention or math.inf)
        step = f"the clock was set {'back' if back else 'ahead'} by {approximate_span(abs(leap))}"
        if back or (ahead and running):
            log.warning("%s", step)
        if back:
            self._record_gap(before.too_old, "too_old", step)
        elif before.hold and lengthened:
            self._record_gap(before.too_old, "too_old", "retention was lengthened again")
        # Across a restart, a leap ahead is only a long stop, unless it undoes a leap back.
        if ahead and (running or before.set_back):
            self._record_gap(before.too_new, "too_new", step)
        # A restart under a clock that is still wrong must not lose the counts.
        if back or running or before.set_back or self.span != before.retention:
            self._state = replace(self._state, too_old=0, too_new=0, set_back=back)
        elif not before.hold:
            self._state = replace(self._state, too_old=0)

    def _record_gap(self, count: int, reason: str, correction: str) -> None:
        if count:
            detail = f"{count:,} event(s) were refused as {reason} before {correction}"
            log.error("events were lost: %s", detail)
            self._ledger.add_gap(Gap("clock", detail, self._state.time))
