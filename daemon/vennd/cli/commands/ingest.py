"""`vennd ingest` (docs/files.md)."""

import gc
import json
import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click

from vennd.cli.commands.options import socket_option
from vennd.client import Client
from vennd.config import Fields
from vennd.errors import ConfigError, VenndError
from vennd.sources.files import FORMATS, InputFile, Job, Options, Report, send
from vennd.text import printable

# Warn of a key like "NA" or "null" once it is in this many rows. In one row it may be a real key.
_MANY_NULL_KEYS = 2


@click.command()
@click.argument(
    "files",
    metavar="FILE...",
    nargs=-1,
    required=True,
    type=click.Path(exists=True, dir_okay=False, allow_dash=True),
)
@click.option(
    "--set",
    "sets",
    metavar="TEMPLATE",
    multiple=True,
    help="A set's name, with fields in braces. Repeat it for several sets.  [default: {set}]",
)
@click.option("--key", metavar="FIELD", default="key", show_default=True, help="What is counted.")
@click.option("--weight", metavar="FIELD", help="The key's weight; '' for none.  [default: weight]")
@click.option("--time", metavar="FIELD", help="The event's time; '' for now.  [default: time]")
@click.option("--attr", "attrs", metavar="FIELD", multiple=True, help="An attribute to keep.")
@click.option("--missing", metavar="TEXT", multiple=True, help="A value that means none, like NA.")
@click.option("--strict", is_flag=True, help="Exit 1 if any row is rejected.")
@click.option(
    "--time-format",
    metavar="PATTERN",
    help="For strptime, like '%d/%m/%Y %H:%M'; or epoch, or spreadsheet.",
)
@click.option("--format", type=click.Choice(FORMATS), help="If the file does not show it.")
@click.option("--encoding", metavar="NAME", help="If it is not Unicode, like cp1252.")
@click.option("--delimiter", metavar="CHAR", help="If it is not a comma, tab, semicolon or bar.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark of a table.")
@click.option("--json", "as_json", is_flag=True, help="Print the counts and examples as JSON.")
@socket_option
def ingest(
    files: tuple[str, ...], strict: bool, as_json: bool, socket: str | None, **flags: Any
) -> None:
    """Send the events in files to the daemon. FILE may be - for standard input.

    Reads CSV, TSV, JSON, JSON Lines, msgpack, Parquet and Arrow, also in gzip, zstd or zip.
    Sending rows that have a time twice changes nothing, so it is safe to run it again.

    \b
    Example:
      vennd ingest trips.csv --set '{origin}/{dest}' --key plate --time seen_at
    """
    options, report = _options(**flags), Report(_warn)
    with Client(socket) as client, _collecting_rarely():
        limit = client.status()["settings"]["message_size"]
        try:
            for path in files:
                with InputFile(path) as source, _progress(source, report) as progressed:
                    send(source, Job(source.name, options, report, limit), client, progressed)
        except (VenndError, KeyboardInterrupt):
            if report.accepted or report.rejected:
                _print(report, as_json)
            raise
    _print(report, as_json)
    if not report.accepted:
        raise VenndError("no row was accepted" if report.rejected else "there were no rows to read")
    if strict and report.rejected:
        raise VenndError("rows were rejected, and --strict was given; the others were kept")


def _options(
    sets: tuple[str, ...],
    key: str,
    weight: str | None,
    time: str | None,
    attrs: tuple[str, ...],
    missing: tuple[str, ...],
    delimiter: str | None,
    **others: Any,
) -> Options:
    try:
        fields = Fields(set=sets or "{set}", key=key, weight=weight, time=time, attrs=attrs or None)
    except ValueError as error:
        raise ConfigError(str(error)) from None
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter
    return Options(fields, frozenset(map(str.strip, missing)), delimiter=delimiter, **others)


def _warn(message: str) -> None:
    # The progress bar replaces sys.stderr, so that what is printed there appears above the bar.
    print(f"warning: {printable(message)}", file=sys.stderr)


@contextmanager
def _collecting_rarely() -> Iterator[None]:
    """Run the garbage collector less often. Each row is a list, which it would keep scanning."""
    usual = gc.get_threshold()
    gc.set_threshold(100_000)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


@contextmanager
def _progress(source: InputFile, report: Report) -> Iterator[Callable[[], None]]:
    """Show a progress bar if standard error is a terminal. Yields the function to update it."""
    if not sys.stderr.isatty():
        yield lambda: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

    name = TextColumn("{task.description}", markup=False)
    columns = name, BarColumn(), "{task.fields[accepted]:,} accepted", TimeRemainingColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(printable(source.name), total=source.size, accepted=report.accepted)
        yield lambda: bar.update(task, completed=source.position, accepted=report.accepted)


def _print(report: Report, as_json: bool) -> None:
    reasons = report.rejected.most_common()
    if as_json:
        examples = [
            {"reason": reason, **example._asdict()}
            for reason, _ in reasons
            for example in report.examples[reason]
        ]
        counts = {"accepted": report.accepted, "rejected": dict(reasons)}
        click.echo(json.dumps(counts | {"examples": examples}))
    else:
        by_reason = ", ".join(f"{count:,} {reason}" for reason, count in reasons)
        summary = f"{report.accepted:,} accepted, {report.rejected.total():,} rejected"
        click.echo(f"{summary} ({by_reason})" if reasons else summary)
        for reason, _ in reasons:
            for where, detail in report.examples[reason]:
                click.echo(printable(f"{reason}: {where}: {detail}"), err=True)
    for word, count in report.null_keys.most_common():
        if count >= _MANY_NULL_KEYS:
            _warn(
                f"at least {count:,} rows have the key {word}, which was counted like any other; "
                f"if it means that there is no key, give --missing {shlex.quote(word)}"
            )
