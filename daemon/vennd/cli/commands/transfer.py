"""`vennd export` and `vennd import`.

The command opens the file and sends or receives its bytes, so the daemon never opens a path that
a client chose. The path `-` is standard input or output.
"""

import os
import re
import signal
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from typing import BinaryIO

import click

from vennd.cli.commands.options import socket_option
from vennd.cli.render.terminal import counted, note, pointing_into, say, warn
from vennd.client import Client
from vennd.client.calls import Result
from vennd.demo.scratch import scratch_warnings
from vennd.errors import FormatError, VenndError

_PART = 2**20
_FILE = click.Path(dir_okay=False, allow_dash=True, readable=False)
_FAULTS_OF_THE_FILE = ("bad_format", "newer_format", "mismatch")
_SNAPSHOT = b"\xaevennd snapshot"
# The first bytes of files that people give to `import` by mistake, with what to tell them.
# No snapshot or Theta sketch matches any of these.
_LOOKALIKES = {
    rb"\Z": "it is empty",
    rb"\x1f\x8b|\x28\xb5\x2f\xfd|PK\x03\x04|\xfd7zXZ|BZh": (
        "it is compressed; unpack it first, or if it holds events, use `vennd ingest`"
    ),
    rb"\xff\xfe|\xfe\xff|\xef\xbb\xbf": (
        "it was saved as text, which damages binary data; copy the original again, "
        "or if it holds events, use `vennd ingest`"
    ),
    rb"[ -~\s]{8}": (
        "it is text; decode it first if it is base64 or hex, "
        "or if it holds events, use `vennd ingest`"
    ),
}


@click.command()
@click.argument("file", type=_FILE)
@click.option("--theta", metavar="SET", help="Write SET as an Apache DataSketches Theta sketch.")
@socket_option
def export(file: str, theta: str | None, socket: str | None) -> None:
    """Write a snapshot, or one set as a Theta sketch.

    FILE is replaced only once the export is whole and on disk, and only its owner can read it.
    Give - for standard output. SET is a name or glob, with a window or without.

    \b
    Examples:
      vennd export backup.vennd
      vennd export - | ssh standby vennd import -
      vennd export --theta 'JFK[2013-07-04]' jfk.theta
    """
    with Client(socket) as client, _open_output(file) as target:
        if theta is None:
            what = f"a snapshot of {counted(_copy_snapshot(client, target), 'byte')}"
        else:
            with pointing_into(theta):
                result = client.call("export_theta", set=theta)
            target.write(result["data"])
            warn(result["warnings"])
            what = f"a Theta sketch of {counted(result['panes'], 'pane')}"
    if file != "-":
        note(f"wrote {what} to {file}")


@click.command("import")
@click.argument("file", type=_FILE)
@click.option("--theta", metavar="SET", help="Read FILE as a Theta sketch, into one pane of SET.")
@socket_option
def import_(file: str, theta: str | None, socket: str | None) -> None:
    """Merge a snapshot or a Theta sketch into the store.

    FILE is checked whole before any of it is merged. Importing it again is harmless, and finishes
    an import that was interrupted. Give - for standard input. SET names one pane: the current
    one, unless it has a window.

    \b
    Examples:
      vennd import backup.vennd
      vennd import --theta 'JFK[2013-07-04]' jfk.theta
    """
    with Client(socket) as client, _open_input(file) as source:
        status = client.status()
        warn(scratch_warnings(status))
        most = status["settings"]["message_size"]
        try:
            if theta is None:
                result = _send_snapshot(client, source, min(most, _PART))
            else:
                result = _send_theta(client, source, most, theta)
        except VenndError as error:
            if error.code in _FAULTS_OF_THE_FILE:
                error.message = f"{'standard input' if file == '-' else file}: {error.message}"
            raise
    say(f"merged {counted(result['panes'], 'pane')}")
    if erased := result.get("erased"):
        keys, panes = counted(erased["keys"], "erased key"), counted(erased["panes"], "pane")
        say(f"the snapshot lists {keys}, now also erased from {panes} that this store had")
    warn(result.get("warnings", ()))
    if result["expired"]:
        warn([f"left out {counted(result['expired'], 'pane')} older than retention"])


def _copy_snapshot(client: Client, target: BinaryIO) -> int:
    size = 0
    for part in count():
        result = client.call("export", part=part)
        size += target.write(result["data"])
        if result["last"]:
            warn(result.get("warnings", ()))
            break
    return size


def _send_snapshot(client: Client, source: BinaryIO, part_size: int) -> Result:
    part, data = 0, source.read(part_size)
    _refuse_lookalikes(data, "a vennd snapshot")
    while data:
        client.call("import", data=data, part=part, last=False)
        part, data = part + 1, source.read(part_size)
    return client.call("import", data=b"", part=part, last=True)


def _send_theta(client: Client, source: BinaryIO, most: int, pane: str) -> Result:
    data = source.read(most + 1)
    _refuse_lookalikes(data, "a Theta sketch")
    if data.startswith(_SNAPSHOT):
        raise FormatError("this is a vennd snapshot, not a Theta sketch: leave out --theta")
    if len(data) > most:
        message = f"the sketch is larger than the daemon's limits.message_size, {most:,} bytes"
        raise VenndError(message, code="limit_exceeded")
    with pointing_into(pane):
        return client.call("import_theta", set=pane, data=data)


def _refuse_lookalikes(opening: bytes, expected: str) -> None:
    for pattern, reason in _LOOKALIKES.items():
        if re.match(pattern, opening):
            raise FormatError(f"not {expected}: {reason}")


@contextmanager
def _open_input(path: str) -> Iterator[BinaryIO]:
    try:
        with _standard_stream(0, "read from") if path == "-" else open(path, "rb") as file:
            yield file
    except OSError as error:
        raise VenndError(f"cannot read {path}: {error.strerror}") from None


@contextmanager
def _open_output(path: str) -> Iterator[BinaryIO]:
    """Open a path for writing. A regular file is replaced only if the block succeeds.

    A pipe or a device cannot be replaced, so it is written directly.
    """
    try:
        if path == "-":
            with _standard_stream(1, "write to") as file:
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


def _standard_stream(descriptor: int, verb: str) -> BinaryIO:
    if os.isatty(descriptor):
        raise click.UsageError(f"will not {verb} a terminal: name a file, or use a pipe")
    if descriptor:
        return open(descriptor, "wb", closefd=False)
    return open(descriptor, "rb", closefd=False)


@contextmanager
def _replacing(path: str) -> Iterator[BinaryIO]:
    """Write a temporary file beside `path`, and rename it to `path` once it is on disk."""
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
    """Make SIGTERM and SIGHUP unwind the stack as Ctrl-C does, to remove the temporary file."""
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:  # as it is under nohup
            signal.signal(number, lambda received, _: sys.exit(128 + received))
