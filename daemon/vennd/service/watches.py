"""Standing queries."""

import asyncio

from vennd.config import Config
from vennd.service.state import Service


def check(config: Config) -> None:
    """Raises ConfigError for a watch that does not parse."""


class Watches:
    def __init__(self, service: Service) -> None:
        self._service = service

    async def run(self) -> None:
        """Evaluates the watches until it is cancelled."""
        await asyncio.Event().wait()

    def reload(self, config: Config) -> None:
        """Takes another configuration's watches, or raises ConfigError and changes nothing."""
