"""What a sender is told about a message (docs/protocol.md)."""

from collections import Counter
from typing import Any

from vennd.events import Decoded, Notice, Rejection
from vennd.events.tables import EXAMPLES


class Receipt:
    """The outcome of a message, summed over its parts."""

    def __init__(self) -> None:
        self.accepted = self._skipped = 0
        self._rejected = Counter[str]()
        self._examples: list[Rejection] = []
        self._notices: dict[str, Notice] = {}

    def count(self, part: Decoded) -> None:
        self.accepted += part.accepted
        self._skipped += part.skipped
        self._rejected.update(part.rejected)
        for rejection in part.rejections:
            alike = [each for each in self._examples if each.reason == rejection.reason]
            if len(alike) < EXAMPLES and rejection not in alike:
                self._examples.append(rejection)
        for notice in part.notices:
            self._notices.setdefault(notice.kind, notice)

    def result(self, examples: bool) -> dict[str, Any]:
        """The receipt as it is sent. It has `skipped` and `warnings` only if there are any."""
        result: dict[str, Any] = {"accepted": self.accepted, "rejected": dict(self._rejected)}
        if self._skipped:
            result["skipped"] = self._skipped
        if examples:
            result["examples"] = [
                {"reason": reason, "detail": detail, "event": event}
                for reason, detail, _, event in self._examples
            ]
        if self._notices:
            result["warnings"] = [
                {"kind": kind, "detail": detail, "event": event}
                for kind, detail, _, event in self._notices.values()
            ]
        return result
