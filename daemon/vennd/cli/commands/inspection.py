"""`vennd sets`, `vennd status` and `vennd digest`."""

import sys

import click

from vennd.cli.commands.connection import json_option, socket_option
from vennd.cli.render.status import status_lines
from vennd.cli.render.terminal import note, say, say_json, table
from vennd.client import Client

_COLUMNS = ("name", "panes", "first", "last")


@click.command()
@click.argument("glob", required=False)
@json_option
@socket_option
def sets(glob: str | None, as_json: bool, socket: str | None) -> None:
    """List the stored sets and attributes.

    \b
    Examples:
      vennd sets
      vennd sets 'hudson/*' --json
    """
    with Client(socket) as client:
        if as_json:
            say_json(client.sets(glob, limit=sys.maxsize))
        else:
            show_sets(client, glob)


def show_sets(client: Client, glob: str | None) -> None:
    found = client.sets(glob, limit=sys.maxsize)
    if not found["sets"]:
        if not glob:
            note("no sets yet: see `vennd ingest --help`")
        elif client.sets(wider := f"*{glob}*", limit=0)["total"]:
            note(f"no stored set matches {glob!r}; did you mean {wider!r}?")
        else:
            note(f"no stored set matches {glob!r}")
        return
    rows = ([each[name] for name in _COLUMNS] for each in found["sets"])
    say(*table([("set", *_COLUMNS[1:]), *rows], right={1}))
    if found["attributes"]:
        say("", f"attributes: {', '.join(found['attributes'])}")


@click.command()
@json_option
@socket_option
def status(as_json: bool, socket: str | None) -> None:
    """Show the daemon's health, lag and rejected events.

    \b
    Examples:
      vennd status
      vennd status --json | jq .rejected
    """
    with Client(socket) as client:
        result = client.status()
    if as_json:
        say_json(result)
    else:
        say(*status_lines(result))


@click.command()
@json_option
@socket_option
def digest(as_json: bool, socket: str | None) -> None:
    """Print a digest of all the sketches.

    It is equal on two daemons exactly when their sketches are.

    \b
    Example:
      diff <(vennd digest --socket a.sock) <(vennd digest --socket b.sock)
    """
    with Client(socket) as client:
        result = client.digest()
    if as_json:
        say_json(result)
    else:
        say(result["digest"])
