"""The commands that inspect and maintain a running daemon.

They are `sets`, `status`, `digest`, `checkpoint`, `drop`, `erase` and `expire`.
"""

import os
import sys
from functools import partial

import click

from vennd.cli.commands.options import json_option, socket_option
from vennd.cli.render.status import status_lines
from vennd.cli.render.terminal import (
    counted,
    note,
    pointing_into,
    say,
    say_json,
    say_result,
    table,
    warn,
)
from vennd.client import Client
from vennd.client.calls import Result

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
    say_result(result, as_json, result["digest"])


@click.command()
@json_option
@socket_option
def checkpoint(as_json: bool, socket: str | None) -> None:
    """Make everything read so far durable now.

    \b
    Example:
      vennd checkpoint
    """
    with Client(socket) as client:
        result = client.checkpoint()
    say_result(result, as_json, f"checkpoint done: the store holds {_extent(result)}")


@click.command()
@click.argument("chosen", metavar="[SET]", required=False)
@click.option("--damaged", is_flag=True, help="Delete the damaged panes that `status` lists.")
@click.option("--gaps", is_flag=True, help="Forget the gaps, so that answers stop warning of them.")
@click.option("--dry-run", is_flag=True, help="Only say what would go.")
@click.option("--yes", "-y", is_flag=True, help="Do not ask first. A script is never asked.")
@json_option
@socket_option
def drop(
    chosen: str | None,
    damaged: bool,
    gaps: bool,
    dry_run: bool,
    yes: bool,
    as_json: bool,
    socket: str | None,
) -> None:
    """Delete sets or panes, for good.

    SET is a name or glob, written as in a query, with a window of whole panes or without.

    \b
    Examples:
      vennd drop 'test/*' --dry-run
      vennd drop 'JFK[2013-07-04]'
      vennd drop '"Canal Street"' --yes
      vennd drop --damaged
    """
    if [chosen is not None, damaged, gaps].count(True) != 1:
        raise click.UsageError("give one of SET, --damaged and --gaps")

    def described(result: Result) -> str:
        return counted(result["gaps"], "gap") if gaps else _extent(result)

    with Client(socket) as client, pointing_into(chosen or ""):
        call = partial(client.call, "drop", set=chosen, damaged=damaged, gaps=gaps)
        if not (dry_run or yes) and os.isatty(0) and any((affected := call(dry_run=True)).values()):
            click.confirm(
                f"Drop {described(affected)}? This cannot be undone.", abort=True, err=True
            )
        result = call(dry_run=dry_run)
    say_result(result, as_json, f"{'would drop' if dry_run else 'dropped'} {described(result)}")
    warn(result.get("warnings", ()))


@click.command()
@click.argument("keys", metavar="KEY...", nargs=-1, required=True)
@click.option("--dry-run", is_flag=True, help="Only say how many panes have the keys.")
@click.option("--yes", "-y", is_flag=True, help="Do not ask first. A script is never asked.")
@json_option
@socket_option
def erase(
    keys: tuple[str, ...], dry_run: bool, yes: bool, as_json: bool, socket: str | None
) -> None:
    """Erase keys from every pane, for good.

    Write each KEY as an event would. The erasure covers every pane up to and including the
    current one: no replay or import brings the key back there. Later panes count it again.

    \b
    Examples:
      vennd erase ABC1234 --dry-run
      vennd erase ABC1234 'XYZ 987' --yes
    """

    def described(result: Result) -> str:
        return f"{counted(result['keys'], 'key')} from {_extent(result)}"

    with Client(socket) as client:
        if not (dry_run or yes) and os.isatty(0):
            question = f"Erase {described(client.erase(keys, dry_run=True))}?"
            click.confirm(f"{question} This cannot be undone.", abort=True, err=True)
        result = client.erase(keys, dry_run=dry_run)
    said = f"{'would erase' if dry_run else 'erased'} {described(result)}"
    say_result(result, as_json, f"{said}; events from {result['until']} on still count")
    warn(result.get("warnings", ()))


@click.command()
@click.option("--dry-run", is_flag=True, help="Only say what would go.")
@click.option("--yes", "-y", is_flag=True, help="Do not ask first. A script is never asked.")
@json_option
@socket_option
def expire(dry_run: bool, yes: bool, as_json: bool, socket: str | None) -> None:
    """Delete the panes past retention now, for good.

    After retention is shortened, the clock jumps or a long stop, the daemon keeps such panes
    on disk for a day, in case it was a mistake. This ends the wait.

    \b
    Examples:
      vennd expire --dry-run
      vennd expire --yes
    """
    with Client(socket) as client:
        call = partial(client.call, "expire")
        if not (dry_run or yes) and os.isatty(0) and (due := call(dry_run=True)["panes"]):
            question = f"Delete {counted(due, 'pane')}? This cannot be undone."
            click.confirm(question, abort=True, err=True)
        result = call(dry_run=dry_run)
    verb = "would delete" if dry_run else "deleted"
    say_result(result, as_json, f"{verb} {counted(result['panes'], 'pane')} past retention")
    warn(result.get("warnings", ()))


def _extent(result: Result) -> str:
    return f"{counted(result['panes'], 'pane')} of {counted(result['sets'], 'set')}"
