"""How many events were accepted and rejected since the start, with examples and warnings."""

import logging
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Mapping
from typing import Any

from vennd.events.batch import Decoded, Rejection
from vennd.events.validate import key_warnings
from vennd.events.validate.times import epoch_warnings as time_warnings

log = logging.getLogger(__name__)

_EXAMPLES = 5  # Kept for each reason, so that a common fault does not hide a rare one.
_LOG_INTERVAL = 60.0
# The reasons and kinds whose details never quote a sender's text when there is a key secret. In any
# other, a key may stand where it should not, such as in a broken message or a shifted column.
_NEVER_QUOTING = {"tombstone", "too_old", "too_new", "too_many_sets"}
_NEVER_QUOTING |= {time_warnings.KIND, *key_warnings.KINDS}
_WITHHELD = (
    "the detail is withheld, as it may quote a key and key_secret_file is set; "
    "see the sender's receipt, or run `vennd check-config --sample`"
)


class EventCounters:
    """For the event loop's thread only. With `hide_keys`, nothing kept or logged quotes a key."""

    def __init__(self, *, hide_keys: bool = False) -> None:
        self._hide_keys = hide_keys
        self.accepted = 0
        self.skipped = 0
        self.rejected: Counter[str] = Counter()
        self._examples: defaultdict[str, deque[dict[str, Any]]] = defaultdict(
            lambda: deque(maxlen=_EXAMPLES)
        )
        self._logged: dict[str, float] = {}
        self._warnings: dict[str, dict[str, Any]] = {}

    def count(self, decoded: Decoded, locate: Callable[[Rejection], str]) -> None:
        """`locate` says where a rejected event came from: a line, or a partition and offset."""
        self.accepted += decoded.accepted
        self.skipped += decoded.skipped
        self.rejected.update(decoded.rejected)
        latest: Mapping[str, list[Rejection]] = defaultdict(list)
        for rejection in decoded.rejections:
            latest[rejection.reason].append(rejection)
        for rejections in latest.values():
            for rejection in rejections[-_EXAMPLES:]:
                self.example(rejection.reason, rejection.detail, locate(rejection))
        for notice in decoded.notices:
            self.warn(notice.kind, notice.detail, locate(Rejection(*notice)))

    def warn(self, kind: str, detail: str, where: str) -> None:
        """Logs the first warning of each kind, and keeps the latest for `status`."""
        detail = self._shown(kind, detail)
        warning = {"time": time.time(), "kind": kind, "detail": detail, "where": where[:500]}
        if kind not in self._warnings:
            log.warning("accepted with a warning (%(kind)s) at %(where)s: %(detail)s", warning)
        self._warnings[kind] = warning

    def warnings(self) -> list[dict[str, Any]]:
        """The latest warning of each kind."""
        return list(self._warnings.values())

    def reject(self, reason: str, detail: str, where: str, count: int = 1) -> None:
        """Counts events that were refused outside the decoder."""
        self.rejected[reason] += count
        self.example(reason, detail, where)

    def example(self, reason: str, detail: str, where: str) -> None:
        """Keeps a rejection for `status`, and logs at most one a minute for each reason."""
        now, detail = time.time(), self._shown(reason, detail)
        example = {"time": now, "reason": reason, "detail": detail, "where": where[:500]}
        self._examples[reason].append(example)
        if abs(now - self._logged.get(reason, 0)) >= _LOG_INTERVAL:
            self._logged[reason] = now
            log.warning("rejected (%(reason)s) at %(where)s: %(detail)s", example)

    def examples(self) -> list[dict[str, Any]]:
        """The latest rejections of each reason, oldest first."""
        found = (example for examples in self._examples.values() for example in examples)
        return sorted(found, key=lambda example: example["time"])

    def _shown(self, name: str, detail: str) -> str:
        return _WITHHELD if self._hide_keys and name not in _NEVER_QUOTING else detail[:500]
