"""Printing results, warnings and errors.

Names and keys come from untrusted senders. So text passes through `printable`, which escapes the
control characters that a terminal would otherwise obey.
"""

import json
import os
import unicodedata
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click

from vennd.errors import ConfigError, QueryError, VenndError
from vennd.text import printable

_WIDEST_PADDED = 60  # one long name must not push every other row off the screen
_AROUND_CARET = 70


def say(*lines: str) -> None:
    """Print lines to standard output."""
    write("".join(f"{printable(line)}\n" for line in lines))


def say_json(result: dict[str, Any]) -> None:
    write(json.dumps(result) + "\n")


def say_result(result: dict[str, Any], as_json: bool, summary: str) -> None:
    """Print the daemon's result as JSON if --json was given, and otherwise its summary."""
    say(json.dumps(result) if as_json else summary)


def write(output: str | bytes) -> None:
    """Write to standard output with no escaping and no newline."""
    try:
        click.echo(output, nl=False)
    except BrokenPipeError:
        raise  # click ends quietly
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # or the flush at exit would fail again
        raise VenndError(f"cannot write the output: {error.strerror}") from None


def note(text: str) -> None:
    """Print a line to standard error."""
    click.echo(printable(text), err=True)


def warn(warnings: Iterable[str]) -> None:
    for text in warnings:
        note(f"warning: {text}")


def report(error: VenndError) -> int:
    """Print an error, and return the exit status for it."""
    note(f"error: {error.message}")
    for line in getattr(error, "__notes__", ()):
        note(line)
    return 2 if isinstance(error, ConfigError | QueryError) or error.code == "bad_params" else 1


@contextmanager
def pointing_into(query: str) -> Iterator[None]:
    """Add the query's line and a caret to any QueryError raised within, for `report` to print."""
    try:
        yield
    except QueryError as error:
        if error.position is not None and query.strip():
            before = query[: error.position].rpartition("\n")[2].replace("\t", " ")
            after = query[error.position :].partition("\n")[0].replace("\t", " ").rstrip()
            if len(before) > _AROUND_CARET:
                before = "..." + before[-_AROUND_CARET:]
            if len(after) > _AROUND_CARET:
                after = after[:_AROUND_CARET] + "..."
            error.add_note(f"  {before}{after}")
            error.add_note(f"  {' ' * width(printable(before))}^")
        raise


def width(text: str) -> int:
    """The columns that printable text takes on a terminal."""
    if text.isascii():
        return len(text)
    spacing = (c for c in text if unicodedata.category(c) not in ("Mn", "Me"))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in spacing)


def table(rows: Iterable[Sequence[object]], right: Container[int] = ()) -> list[str]:
    """Lay rows out in aligned columns. Those whose indexes are in `right` are right-aligned."""
    columns = []
    for index, column in enumerate(zip(*rows, strict=True)):
        cells = [printable(str(cell)) for cell in column]
        widths = list(map(width, cells))
        widest = max((each for each in widths if each <= _WIDEST_PADDED), default=0)
        padded = zip(cells, (" " * (widest - each) for each in widths), strict=True)
        columns.append([pad + cell if index in right else cell + pad for cell, pad in padded])
    return ["  ".join(cells).rstrip() for cells in zip(*columns, strict=True)]


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
