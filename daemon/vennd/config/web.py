"""The `[console]` and `[watching]` sections (docs/console.md, docs/metrics.md)."""

from vennd.config.limits import Count
from vennd.config.types import Duration, Section


class ConsoleConfig(Section, frozen=True):
    """Only where the token is kept is a setting, so no copy of the settings can show it."""

    show_keys: bool = False
    token_file: str | None = None
    token_env: str | None = None

    def __post_init__(self) -> None:
        if self.token_file is not None and self.token_env is not None:
            raise ValueError("set token_file or token_env, not both")


class WatchingConfig(Section, frozen=True):
    interval: Duration = Duration(30)
    max_rows: Count = 100  # of each watch

    def __post_init__(self) -> None:
        if self.interval < 0.1:
            raise ValueError("interval must be at least '100ms'")
