"""Finding a table's header and delimiter, which is wherever the wanted columns are named."""

import csv
from collections.abc import Iterator
from typing import NamedTuple

from vennd.sources.files.formats.rows import LONGEST_CELL, reader, with_endings
from vennd.sources.files.job import Job
from vennd.sources.files.names import folded, no_column

_DELIMITERS = ",\t;|"
_SEARCHED = 100  # lines


class Header(NamedTuple):
    names: list[str]
    delimiter: str
    end: int  # how many lines there are above the data


def find_header(runs: Iterator[list[str]], job: Job) -> tuple[Header, list[str]] | None:
    """The header, and the lines already read below it. None if the file is blank."""
    wanted = {folded(name) for name in job.options.required}
    lines: list[str] = []
    for run in runs:
        lines += run
        for header in _candidates(lines, job):
            if wanted <= set(map(folded, header.names)):
                return header, lines[header.end :]
        if len(lines) >= _SEARCHED or sum(map(len, lines)) > LONGEST_CELL:
            break
    if not any(map(str.strip, lines)):
        return None

    def likeness(header: Header) -> tuple[int, int, int]:
        line = folded(" ".join(header.names))  # holds the names even if the delimiter is wrong
        named = wanted & set(map(folded, header.names))
        return len(named), sum(name in line for name in wanted), len(header.names)

    names = max(_candidates(lines, job), key=likeness, default=Header(lines[:1], "", 0)).names
    absent = next(n for n in job.options.required if folded(n) not in map(folded, names))
    advice = "; see --delimiter and --format" if len(names) == 1 else ""
    raise no_column(absent, names, job, advice)


def _candidates(lines: list[str], job: Job) -> Iterator[Header]:
    for start, line in enumerate(lines[:_SEARCHED]):
        for delimiter in job.options.delimiter or sorted(_DELIMITERS, key=line.count, reverse=True):
            parser = reader(with_endings(lines, start), delimiter)
            try:
                yield Header(next(parser), delimiter, start + parser.line_num)
            except csv.Error:
                names = [name.strip().strip('"') for name in line[:LONGEST_CELL].split(delimiter)]
                yield Header(names, delimiter, start + 1)
