"""Telling a daemon that is still starting from one that is absent.

Loading the code and opening a large store can take longer than anyone should wait to hear that no
daemon is there. So `vennd serve` first binds a name, made from its socket's path, in Linux's
abstract namespace. That leaves no file, and vanishes with the process. Nothing is sent to it. Where
it cannot be bound or seen, clients only give up sooner.
"""

import os
import socket
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress


@contextmanager
def announced(path: str | os.PathLike[str]) -> Iterator[None]:
    """Shows that this process listens at `path`, or soon will."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sign:
        with suppress(OSError, ValueError):
            sign.bind(_name(path))
        yield


def is_announced(path: str) -> bool:
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as probe:
            probe.connect(_name(path))
    except OSError:
        return False
    return True


def _name(path: str | os.PathLike[str]) -> str:
    return f"\0vennd-{zlib.crc32(os.fsencode(os.path.realpath(os.path.expanduser(path)))):08x}"
