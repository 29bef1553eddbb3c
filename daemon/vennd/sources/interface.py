"""What the daemon asks of every source that runs inside it, whatever protocol it speaks."""

from typing import NamedTuple, Protocol

CURRENT_FOR = 30.0  # Seconds for which a source may be behind before answers warn of it.


class Health(NamedTuple):
    """The state of a source, in the terms that `status`, the metrics and the alerts share.

    `kind` is the source's section in the configuration, and `name` is unique within that kind.
    `up` says whether it can take events, and `current` whether it had taken all that were sent at
    some time in the last `CURRENT_FOR` seconds. `gaps` counts the losses found since the start.
    """

    kind: str
    name: str
    up: bool
    current: bool
    problem: str | None
    gaps: int


class Source(Protocol):
    """A source is built, run and asked on the event loop."""

    async def run(self) -> None:
        """Takes events until it is cancelled, and outlasts outages.

        A VenndError stops the daemon, which exits with 1.
        """

    async def finish(self) -> None:
        """Disconnects. It is called after `run` has ended, and after the last checkpoint."""

    def health(self) -> Health: ...

    def caveat(self) -> str | None:
        """A warning for answers while the source is not current.

        It names no server, as answers also go out by HTTP.
        """
