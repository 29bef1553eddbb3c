"""`vennd ingest` (docs/files.md)."""

import gc
import re
import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import click

from vennd.cli.render.summary import counts, describe, describe_events, fields_used, slips
from vennd.cli.render.terminal import counted, note, say, say_json
from vennd.client import Client
from vennd.config import Fields
from vennd.config.time_format import check_time_format
from vennd.demo.scratch import scratch_warnings
from vennd.errors import ConfigError, VenndError
from vennd.grid import Grid
from vennd.sources.files import FORMATS, Inputs, Options, Report, send
from vennd.sources.files.keys import MANY_NULL_KEYS, ROUNDED
from vennd.text import printable
from vennd.units import parse_span

_JOINERS = {"--key": "-", "--time": " "}
_Command = TypeVar("_Command", bound=Callable[..., Any])


def _once(
    *names: str, default: str | None = None, **settings: Any
) -> Callable[[_Command], _Command]:
    """An option that takes one value. If it is repeated the last one wins, with a warning."""

    def last(context: click.Context, _: click.Parameter, values: tuple[str, ...]) -> str | None:
        if len(values) > 1:
            flag, advice = names[0], ""
            if flag in _JOINERS and len(set(values)) > 1 and all(values):
                fields = (value if "{" in value else f"{{{value}}}" for value in values)
                advice = f"; to join them, give {flag} {shlex.quote(_JOINERS[flag].join(fields))}"
            context.meta.setdefault(__name__, []).append(
                f"{flag} was given {len(values)} times, and only {values[-1]!r} is used{advice}"
            )
        return values[-1] if values else default

    return click.option(*names, multiple=True, callback=last, **settings)


@click.command()
@click.argument(
    "files", metavar="FILE...", nargs=-1, required=True, type=click.Path(True, allow_dash=True)
)
@click.option(
    "--set",
    "sets",
    metavar="TEMPLATE",
    multiple=True,
    help="A set's name, with fields in braces. Repeat it for several sets.  [default: {set}]",
)
@_once(
    "--key",
    metavar="FIELD",
    default="key",
    help="What is counted: a field, or a template like '{state}-{plate}'.  [default: key]",
)
@_once("--weight", metavar="FIELD", help="The key's weight; '' for none.  [default: weight]")
@_once("--time", metavar="FIELD", help="A field or a template; '' for now.  [default: time]")
@click.option("--attr", "attrs", metavar="FIELD", multiple=True, help="An attribute to keep.")
@_once("--each", metavar="FIELD", help="A list whose items are the events.")
@click.option("--only", metavar="FIELD=VALUE", multiple=True, help="Skip the other events.")
@click.option("--missing", metavar="TEXT", multiple=True, help="A value that means none, like NA.")
@click.option(
    "--form", "forms", metavar="FIELD=FORM", multiple=True, help="A field holds an ip, mac or uuid."
)
@_once(
    "--time-format",
    metavar="PATTERN",
    help="For strptime, like '%d/%m/%Y %H:%M'; or epoch, days or spreadsheet.",
)
@click.option("--dry-run", is_flag=True, help="Show how the rows are understood; store nothing.")
@click.option("--strict", is_flag=True, help="Exit 1 if any row is rejected, or keys were rounded.")
@_once("--format", type=click.Choice(FORMATS), help="If the file does not show it.")
@_once("--encoding", metavar="NAME", help="If it is not Unicode, like cp1252.")
@_once("--delimiter", metavar="CHAR", help="If it is not a comma, tab, semicolon or bar.")
@_once("--decimal", type=click.Choice([".", ","]), help="The decimal mark of a table.")
@click.option("--no-header", is_flag=True, help="A table's columns are called 1, 2, 3 and so on.")
@_once("--comment", metavar="PREFIX", help="Skip the lines that begin with it; '' for none.")
@_once("--sheet", metavar="NAME", help="The one sheet of a workbook to read.")
@click.option("--json", "as_json", is_flag=True, help="Print the counts and summary as JSON.")
@_once(
    "--socket",
    metavar="PATH",
    type=click.Path(readable=False),
    help="The daemon's control socket.  [default: $VENND_SOCKET, else that of `vennd serve`]",
)
def ingest(
    files: tuple[str, ...], strict: bool, as_json: bool, socket: str | None, **flags: Any
) -> None:
    """Send the events in files to the daemon. FILE may be a folder, or - for standard input.

    Reads CSV, TSV, Zeek logs, xlsx, JSON, JSON Lines, msgpack, Parquet, Arrow and Avro, also in
    gzip, zstd, bzip2, xz or zip. Sending rows that have a time twice changes nothing, so it is safe
    to run it again.

    \b
    Examples:
      vennd ingest trips.csv --set '{origin}/{dest}' --key plate --time seen_at
      vennd ingest logs/ --set '{@file}' --key '{state}-{plate}' --dry-run
    """
    options = _options(**flags)
    report = Report(_warn, options.fields.each)
    for slip in [*click.get_current_context().meta.get(__name__, ()), *options.fields.warnings()]:
        report.warn_once(slip, slip)
    with Client(socket) as client, _collecting_rarely():
        status = client.status()
        for warning in () if options.dry_run else scratch_warnings(status):
            report.warn_once(warning, warning)
        settings = status["settings"]
        grid = Grid(int(parse_span(settings["pane"])), settings["timezone"])
        inputs = Inputs(files, options, report, settings["message_size"])
        try:
            with _progress(inputs, report) as progressed:
                send(inputs, client, _warning_early(progressed, report, options.fields))
        except (VenndError, KeyboardInterrupt):
            if report.accepted or report.rejected:
                _print(report, options, grid, as_json)
            raise
    _print(report, options, grid, as_json)
    if not report.accepted and report.rejected:
        raise VenndError("no row was accepted")
    if not report.accepted:
        raise VenndError(
            "no row matched --only" if report.skipped else "there were no rows to read"
        )
    if strict and (report.rejected or ROUNDED in report.warnings):
        kept = "the others were kept" if report.rejected else "they were kept as they are"
        fault = "rows were rejected" if report.rejected else "keys had been rounded"
        raise VenndError(f"{fault}, and --strict was given" + f"; {kept}" * (not options.dry_run))


def _options(
    sets: tuple[str, ...],
    key: str,
    weight: str | None,
    time: str | None,
    attrs: tuple[str, ...],
    each: str | None,
    only: tuple[str, ...],
    missing: tuple[str, ...],
    forms: tuple[str, ...],
    time_format: str | None,
    delimiter: str | None,
    no_header: bool,
    **others: Any,
) -> Options:
    wanted: dict[str, list[str]] = {}
    for condition in only:
        path, equals, value = condition.partition("=")
        if not equals or not path.strip() or path.endswith(("!", "<", ">")) or value[:1] == "=":
            raise ConfigError(f"--only takes FIELD=VALUE, like type=end, not {condition!r}")
        wanted.setdefault(path.strip(), []).append(value)
    if wrong := [form for form in forms if "=" not in form]:
        raise ConfigError(f"--form takes FIELD=FORM, like router=ip, not {wrong[0]!r}")
    try:
        if time_format is not None:
            check_time_format(time_format, "--time-format")
        fields = Fields(
            set=sets or "{set}",
            key=key,
            weight=weight,
            time=time,
            attrs=attrs or None,
            each=each,
            time_format=time_format,
            missing=missing,
            only=wanted or None,
            forms=dict(form.rsplit("=", 1) for form in forms) or None,
        )
    except ValueError as error:
        raise ConfigError(str(error)) from None
    if delimiter and (escape := re.fullmatch(r"\\(?:x|u00)([0-9a-fA-F]{2})", delimiter)):
        delimiter = chr(int(escape[1], 16))
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter
    return Options(fields, delimiter=delimiter, header=not no_header, **others)


def _warn(message: str) -> None:
    # The progress bar replaces sys.stderr, so that what is printed there appears above the bar.
    print(f"warning: {printable(message)}", file=sys.stderr)


def _warn_of_slips(report: Report, fields: Fields) -> None:
    for slip in slips(report.summary, report.survey, fields, flags=True):
        report.warn_once(slip, slip)


def _warning_early(then: Callable[[], None], report: Report, fields: Fields) -> Callable[[], None]:
    """Also warns of slips at the first receipt, since a pipe or a long file may not end soon."""
    warned = False

    def progressed() -> None:
        nonlocal warned
        if report.accepted and not warned:
            warned = True
            _warn_of_slips(report, fields)
        then()

    return progressed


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
def _progress(inputs: Inputs, report: Report) -> Iterator[Callable[[], None]]:
    """Show a progress bar if standard error is a terminal. Yields the function to update it."""
    if not sys.stderr.isatty():
        yield lambda: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

    name = TextColumn("{task.description}", markup=False)
    columns = name, BarColumn(), "{task.fields[accepted]:,} accepted", TimeRemainingColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=inputs.size, accepted=0)
        yield lambda: bar.update(
            task,
            description=printable(inputs.name),
            completed=inputs.position,
            accepted=report.accepted,
        )


def _print(report: Report, options: Options, grid: Grid, as_json: bool) -> None:
    _warn_of_slips(report, options.fields)
    for word, count in report.null_keys.most_common():
        if count >= MANY_NULL_KEYS:
            report.warn_once(
                f"key {word}",
                f"at least {count:,} rows have the key {word}, which was counted like any other; "
                f"if it means that there is no key, give --missing {shlex.quote(word)}",
            )
    if as_json:
        say_json(_as_json(report, options))
        return
    reasons = report.rejected.most_common()
    say(counts(report.accepted, report.rejected, report.skipped if options.fields.only else None))
    # Scripts take standard output to be that one line. Only a dry run's summary is its result.
    show: Callable[[str], None] = say if options.dry_run else note
    for line in describe(report.summary, report.survey, options.fields, grid, flags=True):
        show(line)
    if report.files > 1 or report.comments:
        skipped = f", and skipped {counted(report.comments, 'comment line')}" * bool(
            report.comments
        )
        show(f"  read    {counted(report.files, 'file')}{skipped}")
    if options.dry_run:
        if events := describe_events(report.summary, grid):
            say("Some of the events, as they were understood:", *events)
        say("This was a dry run, so nothing was stored.")
    for reason, _ in reasons:
        for where, detail in report.examples[reason]:
            note(f"{reason}: {where}: {detail}")


def _as_json(report: Report, options: Options) -> dict[str, Any]:
    reasons = report.rejected.most_common()
    summary = report.summary.to_builtins()
    return {
        "accepted": report.accepted,
        "rejected": dict(reasons),
        "examples": [
            {"reason": reason, **example._asdict()}
            for reason, _ in reasons
            for example in report.examples[reason]
        ],
        "skipped": report.skipped,
        "fields": fields_used(report.summary, report.survey, options.fields),
        "summary": summary,
        "warnings": list(report.warnings.values()),
        "dry_run": options.dry_run,
    }
