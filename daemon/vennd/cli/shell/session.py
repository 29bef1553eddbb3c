"""`vennd shell`: what each line does. The line editor is in prompt.py."""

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
_HELP = """\
Type a query, or: sets [GLOB], status, help, exit.
Tab completes. Up and Ctrl-R recall. Ctrl-C abandons a line or a query; Ctrl-D leaves.

Measures
  count(JFK)                              distinct keys
  weight(JFK)                             their total weight, each key once
  sum(seats, JFK)   avg(seats, JFK)       of an attribute, each key once
  sightings(JFK)   total(distance, JFK)   how many sightings; an attribute added up over them
  travel(JFK then LGA within 1d)          the median seconds from one to the other
  jaccard(JFK, LGA)   hamming(JFK, LGA)   how alike, and how unlike
  share(JFK given LGA)                    how much of LGA is also in JFK
  share(JFK given LGA) unweighted         the same, by keys and not by weight
  overlap(EWR, JFK, LGA)                  each region of the Venn diagram
  sample(JFK, 5)                          some sampled keys
Sets
  count(JFK & LGA)   count(JFK | LGA)     in both; in either
  count(JFK - LGA)                        in one but not the other (keep the spaces)
  count(dest/*)   count("Canal Street")   every set that matches; a name in quotes
  count(atleast(2, EWR, JFK, LGA))        in two or more
  count(repeated(30, JFK))                seen 30 times or more
  count(JFK then LGA within 1d)           in one, and later in the other
  count(JFK where hour(time) in (7, 8) and weekday(time) <= 5)
  count(JFK where seats >= 200 and manufacturer in ("BOEING", "AIRBUS"))
Windows
  count(JFK) during 2013-07               or today, yesterday, last 7d, 2013-07..2013-09
  count(JFK) during 2013-07-04T09         or this week, last month, 2013-Q3, 2013-W27, 2013-07..
  count(JFK[2013-07-04] & JFK[2013-07-05])
Rows
  count(JFK) by manufacturer top 5
  count(JFK) by dest, hour(time)          or by cidr(key, 24), where keys are IP addresses
  count(JFK) during 2013-07 every 1d
  count(JFK[trailing 7d]) every 1d        in the 7 days that end with each row
  count(JFK - JFK[before]) every 1d       new in each row; also [before 7d] and [after 7d]
  count(JFK & each(dest/*)) top 10
The plan
  explain count(JFK & LGA) during 2013-07"""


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
        with Client(socket) as client, pointing_into(line):
            match word.lower():
                case "exit" | "quit":
                    raise EOFError
                case "help" | "?":
                    say(*_HELP.splitlines())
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
