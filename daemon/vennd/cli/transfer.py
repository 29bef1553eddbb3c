"""`vennd export` and `vennd import`. The daemon sees bytes, never a path."""

from itertools import count
from typing import BinaryIO

import click

from vennd.cli.connection import socket_option
from vennd.cli.streams import reading, writing
from vennd.cli.terminal import counted, note, pointing_into, say, warn
from vennd.client import Client
from vennd.client.calls import Result
from vennd.errors import VenndError

_PART = 2**20
_FILE = click.Path(dir_okay=False, allow_dash=True, readable=False)
_FAULTS_OF_THE_FILE = ("bad_format", "newer_format", "mismatch")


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
    with Client(socket) as client, writing(file) as target:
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

    All of it is merged or none, and importing it again changes nothing. Give - for standard
    input. SET names one pane: the current one, unless it has a window.

    \b
    Examples:
      vennd import backup.vennd
      vennd import --theta 'JFK[2013-07-04]' jfk.theta
    """
    with Client(socket) as client, reading(file) as source:
        most = client.status()["settings"]["message_size"]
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
    if result["expired"]:
        warn([f"left out {counted(result['expired'], 'pane')} older than retention"])


def _copy_snapshot(client: Client, target: BinaryIO) -> int:
    size = 0
    for part in count():
        result = client.call("export", part=part)
        size += target.write(result["data"])
        if result["last"]:
            break
    return size


def _send_snapshot(client: Client, source: BinaryIO, part_size: int) -> Result:
    part = 0
    while data := source.read(part_size):
        client.call("import", data=data, part=part, last=False)
        part += 1
    return client.call("import", data=b"", part=part, last=True)


def _send_theta(client: Client, source: BinaryIO, most: int, pane: str) -> Result:
    data = source.read(most + 1)
    if len(data) > most:
        message = f"the sketch is larger than the daemon's limits.message_size, {most:,} bytes"
        raise VenndError(message, code="limit_exceeded")
    with pointing_into(pane):
        return client.call("import_theta", set=pane, data=data)
