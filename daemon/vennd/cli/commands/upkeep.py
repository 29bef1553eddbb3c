"""`vennd checkpoint`, `vennd drop` and `vennd expire`."""

import os
from functools import partial

import click

from vennd.cli.commands.connection import json_option, socket_option
from vennd.cli.render.terminal import counted, pointing_into, say, say_json
from vennd.client import Client
from vennd.client.calls import Result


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
    if as_json:
        say_json(result)
    else:
        say(f"checkpoint done: the store holds {_extent(result)}")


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
        if not (dry_run or yes) and os.isatty(0) and any((doomed := call(dry_run=True)).values()):
            click.confirm(f"Drop {described(doomed)}? This cannot be undone.", abort=True, err=True)
        result = call(dry_run=dry_run)
    if as_json:
        say_json(result)
    else:
        say(f"{'would drop' if dry_run else 'dropped'} {described(result)}")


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
    if as_json:
        say_json(result)
    else:
        verb = "would delete" if dry_run else "deleted"
        say(f"{verb} {counted(result['panes'], 'pane')} past retention")


def _extent(result: Result) -> str:
    return f"{counted(result['panes'], 'pane')} of {counted(result['sets'], 'set')}"
