"""The Kafka side of the daemon, behind the few calls that its lifecycle needs."""

import asyncio
from typing import Any

from prometheus_client import CollectorRegistry

from vennd.config import Config
from vennd.intake import Intake
from vennd.tally import Tally


def check(config: Config) -> None:
    """Raises ConfigError for what only using the settings reveals, without connecting."""


class Sources:
    """Built on the event loop. `intake` is None in a worker, which has no store."""

    def __init__(
        self, config: Config, intake: Intake | None, tally: Tally, registry: CollectorRegistry
    ) -> None:
        self._config = config

    async def run(self) -> None:
        """Reads until it is cancelled. A VenndError stops the daemon, which exits with 1."""
        await asyncio.Event().wait()

    async def finish(self) -> None:
        """After `run` has ended and the last checkpoint is made: last commits, and closing.

        It is cancelled when `shutdown_timeout` is nearly up.
        """

    def status(self) -> dict[str, Any]:
        """Keys to add to the `status` result."""
        return {"kafka": []}
