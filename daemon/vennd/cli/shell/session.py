"""`vennd shell`: what each line does. The line editor is in prompt.py, and `help` in help.py."""

import codecs
import io
import os
import sys
from contextlib import suppress

import click

from vennd.cli.commands.admin import show_sets
from vennd.cli.commands.options import socket_option
from vennd.cli.render import answers
from vennd.cli.render.status import status_lines
from vennd.cli.render.terminal import counted, note, pointing_into, report, say
from vennd.client import Client
from vennd.errors import VenndError

_COMMANDS = ("help", "sets", "status", "exit", "quit")


@click.command()
@socket_option
def shell(socket: str | None) -> None:
    """Ask queries at a prompt, with history and completion.

    Given a pipe or a file, it answers each line, and exits as the last failure would have.

    \b
    Examples:
      vennd shell
      vennd shell < questions.txt
    """
    with Client(socket) as client:
        stored = client.sets(limit=0)["total"]
    if os.isatty(0):
        note(f"{counted(stored, 'set')} stored. Type help for examples; Tab completes.")
        _run_interactive(socket)
    else:
        sys.exit(_run_script(socket))


def _run_interactive(socket: str | None) -> None:
    from vennd.cli.shell.prompt import line_reader

    read_line = line_reader(socket, _COMMANDS)
    while True:
        try:
            for line in read_line().splitlines():  # a paste may hold several
                _run_line(line, socket)
        except KeyboardInterrupt:
            note("")
        except EOFError:
            return


def _run_script(socket: str | None) -> int:
    status = 0
    with open(0, "rb", closefd=False) as file, suppress(EOFError):
        wide = file.peek(2).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        for line in io.TextIOWrapper(file, "utf-16" if wide else "utf-8-sig", "replace"):
            status = _run_line(line, socket) or status
    return status


def _run_line(line: str, socket: str | None) -> int:
    """Run one line and return its exit status. Raises EOFError for `exit` and `quit`."""
    line = line.strip().removesuffix(";")
    if not line or line.startswith("#"):
        return 0
    word, *rest = line.split(maxsplit=1)
    try:
        # A connection for each line, so that a restart of the daemon goes unnoticed.
        with Client(socket, wait=0) as client, pointing_into(line):
            match word.lower():
                case "exit" | "quit":
                    raise EOFError
                case "help" | "?":
                    from vennd.cli.shell.help import help_lines

                    say(*help_lines(client))
                case "sets":
                    show_sets(client, _unquoted(rest[0]) if rest else None)
                case "status":
                    say(*status_lines(client.status()))
                case _:
                    answers.show(client.query(line))
    except VenndError as error:
        return report(error)
    return 0


def _unquoted(glob: str) -> str:
    return glob[1:-1] if len(glob) > 1 and glob[0] == glob[-1] and glob[0] in "\"'" else glob
