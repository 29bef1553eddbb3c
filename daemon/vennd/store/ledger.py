"""What a checkpoint records beside the panes."""

from typing import Any

import msgspec

_MOST_GAPS = 100


class Gap(msgspec.Struct, frozen=True):
    """Events that were lost. They were sent before `until`, in seconds since the epoch."""

    source: str
    detail: str
    until: float


class Ledger(msgspec.Struct):
    """`bookmarks` say how far each source has been read, in terms of the source's choosing.

    `attributes` has the latest time at which each attribute was seen, so that it can expire.
    """

    bookmarks: dict[str, Any] = msgspec.field(default_factory=dict)
    attributes: dict[str, int] = msgspec.field(default_factory=dict)
    gaps: list[Gap] = msgspec.field(default_factory=list)

    def copy(self) -> "Ledger":
        return Ledger(self.bookmarks.copy(), self.attributes.copy(), self.gaps.copy())

    def saw_attribute(self, name: str, second: int) -> None:
        self.attributes[name] = max(second, self.attributes.get(name, second))

    def add_gap(self, gap: Gap) -> None:
        """The latest gaps are kept: they cover every window that the earlier ones do."""
        if gap not in self.gaps:
            self.gaps = sorted([*self.gaps, gap], key=lambda each: each.until)[-_MOST_GAPS:]

    def take_history(self, other: "Ledger") -> None:
        """Adds another ledger's attributes and gaps."""
        for name, second in other.attributes.items():
            self.saw_attribute(name, second)
        for gap in other.gaps:
            self.add_gap(gap)

    def expire(self, before: int) -> None:
        self.attributes = {name: at for name, at in self.attributes.items() if at >= before}
        self.gaps = [gap for gap in self.gaps if gap.until >= before]
