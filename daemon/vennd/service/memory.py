"""When garbage is collected, and when freed memory goes back to the system.

Python collects by counting objects. Decoding makes millions that are in no cycle, while one
cycle, like that of a failed query's traceback, can hold megabytes. So collection runs on a timer.
"""

import asyncio
import ctypes
import gc
import platform
from itertools import count

_FULL_EVERY = 60  # Seconds between full collections. Young objects are collected each second.

# By default glibc keeps a heap for each thread, and returns NumPy's scratch arrays so eagerly
# that a quarter of a query's time goes on faulting their pages in again.
_MALLOC = {
    -1: 32 * 2**20,  # M_TRIM_THRESHOLD
    -3: 16 * 2**20,  # M_MMAP_THRESHOLD
    -8: 1,  # M_ARENA_MAX
}


def configure() -> None:
    gc.freeze()
    gc.set_threshold(100_000, 20, 100)
    if platform.libc_ver()[0] == "glibc":
        for parameter, value in _MALLOC.items():
            ctypes.CDLL(None).mallopt(parameter, value)


async def collect() -> None:
    """Runs until it is cancelled."""
    for second in count(1):
        await asyncio.sleep(1)
        gc.collect(1 if second % _FULL_EVERY else 2)
