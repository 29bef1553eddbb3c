"""When garbage is collected.

Python decides that by counting objects. Decoding makes millions that are in no cycle, while one
cycle, like that of a failed query's traceback, can hold megabytes. So it goes by the clock.
"""

import asyncio
import gc
from itertools import count

_FULL_EVERY = 60  # seconds; young objects are collected each second


def configure() -> None:
    gc.freeze()
    gc.set_threshold(100_000, 20, 100)


async def collect() -> None:
    """Runs until it is cancelled."""
    for second in count(1):
        await asyncio.sleep(1)
        gc.collect(1 if second % _FULL_EVERY else 2)
