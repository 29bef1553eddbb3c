"""`vennd query`. Scripts run it in loops, so it imports little."""

import re

import click

from vennd.cli.commands.options import json_option, socket_option
from vennd.cli.render import answers
from vennd.cli.render.terminal import pointing_into, say_json, warn, write
from vennd.client import Client, spreadsheet

_EPOCH_SECONDS = re.compile(r"[0-9]{9,}(\.[0-9]+)?")  # fewer digits would be a date


def _totals(
    context: click.Context, option: click.Parameter, given: tuple[str, ...]
) -> dict[str, float] | None:
    totals = {}
    for text in given:
        name, _, weight = text.rpartition("=")
        if not name or name in totals:
            raise click.BadParameter(f"expected SET=WEIGHT, once for each set, not {text!r}")
        totals[name] = click.FLOAT(weight, option, context)
    return totals or None


def _one_argument(context: click.Context, argument: click.Parameter, words: tuple[str, ...]) -> str:
    if len(words) > 1:
        raise click.BadParameter(f"it came as {len(words)} words: put all of it in single quotes")
    return words[0] if words else ""


@click.command()
@click.argument("text", metavar="QUERY", nargs=-1, required=True, callback=_one_argument)
@json_option
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV, with the numbers in full.")
@click.option(
    "--confidence",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    metavar="LEVEL",
    help="How often an interval holds the truth.  [default: 0.95]",
)
@click.option(
    "--now", metavar="TIME", help="What `today` and `last` count from: ISO 8601 or epoch seconds."
)
@click.option(
    "--total",
    "totals",
    metavar="SET=WEIGHT",
    multiple=True,
    callback=_totals,
    help="A set's known total weight, for `using ml`. May be repeated.",
)
@socket_option
def query(
    text: str,
    as_json: bool,
    as_csv: bool,
    confidence: float | None,
    now: str | None,
    totals: dict[str, float] | None,
    socket: str | None,
) -> None:
    """Answer a query, with its interval.

    Put QUERY in single quotes. `help` in `vennd shell` sums up the language.

    \b
    Examples:
      vennd query 'count(hudson/* & east/*) during today'
      vennd query 'count(JFK - LGA) during 2013-07 by manufacturer top 5'
      vennd query 'count(JFK) during last 7d every 1d' --now 2013-07-08 --csv
      vennd query 'jaccard(JFK, LGA)' --confidence 0.99 --json
    """
    if as_json and as_csv:
        raise click.UsageError("choose one of --json and --csv")
    moment = float(now) if now and _EPOCH_SECONDS.fullmatch(now) else now
    with Client(socket) as client, pointing_into(text):
        result = client.query(text, confidence=confidence, now=moment, totals=totals)
    if as_json:
        say_json(result)
    elif as_csv:
        write(spreadsheet.as_csv(result).encode())
    else:
        answers.show(result)
        return
    warn(answers.warnings(result))
