"""What a checkpoint records beside the panes."""

from typing import Any

import msgspec

_MOST_GAPS = 100


class Gap(msgspec.Struct, frozen=True):
    """Events that were lost. They were sent before `until`, in seconds since the epoch."""

    source: str
    detail: str
    until: float


class Hold(msgspec.Struct, frozen=True):
    """A delay in deleting panes past retention (see retention.py).

    `explained` is the cutoff that the passing of time alone would have given.
    """

    cause: str
    explained: float
    seconds_left: float


class Timekeeping(msgspec.Struct, frozen=True):
    """The wall clock and retention as last seen, and the events refused since either changed.

    `set_back` is whether the clock's last leap was backwards.
    """

    time: float
    retention: float | None
    hold: Hold | None = None
    too_old: int = 0
    too_new: int = 0
    set_back: bool = False


class Ledger(msgspec.Struct):
    """`bookmarks` holds each source's positions, in a form that the source chooses.

    `attributes` has the latest time at which each attribute was seen, so that it can expire.
    """

    bookmarks: dict[str, Any] = msgspec.field(default_factory=dict)
    attributes: dict[str, int] = msgspec.field(default_factory=dict)
    gaps: list[Gap] = msgspec.field(default_factory=list)
    timekeeping: Timekeeping | None = None

    def copy(self) -> "Ledger":
        return Ledger(
            self.bookmarks.copy(), self.attributes.copy(), self.gaps.copy(), self.timekeeping
        )

    def saw_attribute(self, name: str, second: int) -> None:
        self.attributes[name] = max(second, self.attributes.get(name, second))

    def add_gap(self, gap: Gap) -> None:
        """Only the latest gaps are kept, since they warn on every window that earlier ones do."""
        if gap not in self.gaps:
            self.gaps = sorted([*self.gaps, gap], key=lambda each: each.until)[-_MOST_GAPS:]

    def take_history(self, other: "Ledger") -> None:
        """Adds another ledger's attributes and gaps."""
        for name, second in other.attributes.items():
            self.saw_attribute(name, second)
        for gap in other.gaps:
            self.add_gap(gap)

    def expire(self, before: int) -> None:
        """Forgets the attribute names and gaps that concern only earlier times."""
        self.attributes = {name: at for name, at in self.attributes.items() if at >= before}
        self.gaps = [gap for gap in self.gaps if gap.until >= before]
