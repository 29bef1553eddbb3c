"""The `[console]` and `[watching]` sections."""

from vennd.config.types import Section, Span


class ConsoleConfig(Section, frozen=True):
    show_keys: bool = False


class WatchingConfig(Section, frozen=True):
    interval: Span = Span(30)
