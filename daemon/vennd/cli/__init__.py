"""The `vennd` command (docs/commands.md).

`main` picks a subcommand from `commands` or `shell`. Most send one request to the daemon through
`vennd.client`, and print the result with `render`. A `VenndError` from any of them becomes a
message and an exit status here. A subcommand's module is imported only when it is run, so that
`vennd query` does not wait for NumPy to load.
"""

import io
import os
import sys
from importlib import import_module

import click

from vennd import __version__
from vennd.cli.render.terminal import report
from vennd.errors import VenndError
from vennd.text import suggestion

_COMMANDS = {
    "serve": "commands.serve:serve",
    "demo": "commands.demo:demo",
    "ingest": "commands.ingest:ingest",
    "query": "commands.query:query",
    "shell": "shell.session:shell",
    "sets": "commands.admin:sets",
    "status": "commands.admin:status",
    "digest": "commands.admin:digest",
    "checkpoint": "commands.admin:checkpoint",
    "drop": "commands.admin:drop",
    "erase": "commands.admin:erase",
    "expire": "commands.admin:expire",
    "export": "commands.transfer:export",
    "import": "commands.transfer:import_",
    "check-config": "commands.serve:check_config",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module, name = _COMMANDS[cmd_name].split(":")
        command: click.Command = getattr(import_module(f"vennd.cli.{module}"), name)
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in _COMMANDS and not ctx.resilient_parsing:
            ctx.fail(f"there is no command {args[0]!r}{_hint(args[0])}")
        return super().resolve_command(ctx, args)


def _hint(wrong: str) -> str:
    if "(" in wrong:
        return "; ask with `vennd query QUERY`"
    if wrong in ("help", "version"):
        return f"; did you mean --{wrong}?"
    return suggestion(wrong, _COMMANDS)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="vennd", message="%(prog)s %(version)s")
@click.option("--socket", metavar="PATH", help="The control socket, as each command takes it.")
def vennd(socket: str | None) -> None:
    """Counts, order and journey times across the sets of a stream, with error intervals.

    \b
    Examples:
      vennd demo
      vennd serve
      vennd ingest trips.csv --set '{station}' --key plate --time seen_at
      vennd query 'count(north & south) during last 7d'

    \b
    Shell completion (also zsh_source and fish_source):
      eval "$(_VENND_COMPLETE=bash_source vennd)"
    """
    if socket:
        os.environ["VENND_SOCKET"] = socket


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may be outside the locale's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        vennd(prog_name="vennd")
    except VenndError as error:
        sys.exit(report(error))
