"""The files that `export` writes and `import` reads. `-` is a standard stream."""

import os
import signal
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

import click

from vennd.errors import VenndError


@contextmanager
def reading(path: str) -> Iterator[BinaryIO]:
    try:
        with _standard(0, "read from") if path == "-" else open(path, "rb") as file:
            yield file
    except OSError as error:
        raise VenndError(f"cannot read {path}: {error.strerror}") from None


@contextmanager
def writing(path: str) -> Iterator[BinaryIO]:
    """A file appears only if the block ends well. A pipe or device is written as it goes."""
    try:
        if path == "-":
            with _standard(1, "write to") as file:
                yield file
        elif os.path.exists(path) and not os.path.isfile(path):
            with open(path, "wb") as file:
                yield file
        else:
            with _replacing(os.path.realpath(path)) as file:
                yield file
    except BrokenPipeError:
        raise  # click ends quietly
    except OSError as error:
        raise VenndError(f"cannot write {path}: {error.strerror}") from None


def _standard(descriptor: int, verb: str) -> BinaryIO:
    if os.isatty(descriptor):
        raise click.UsageError(f"will not {verb} a terminal: name a file, or use a pipe")
    if descriptor:
        return open(descriptor, "wb", closefd=False)
    return open(descriptor, "rb", closefd=False)


@contextmanager
def _replacing(path: str) -> Iterator[BinaryIO]:
    _exit_on_signals()
    folder = os.path.dirname(path)
    descriptor, draft = tempfile.mkstemp(".partial", ".vennd-", folder)  # owner-only
    try:
        with open(descriptor, "wb") as file:
            yield file
            file.flush()
            os.fsync(descriptor)
        os.replace(draft, path)
    except BaseException:
        with suppress(OSError):
            os.unlink(draft)
        raise
    with suppress(OSError):  # not every folder can be read, or synced
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _exit_on_signals() -> None:
    """Has SIGTERM and SIGHUP unwind the stack, as Ctrl-C does, so that no draft is left."""
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:  # as it is under nohup
            signal.signal(number, lambda received, _: sys.exit(128 + received))
