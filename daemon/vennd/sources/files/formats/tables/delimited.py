"""Reads CSV and TSV.

The header is the first line that names all the wanted columns, with whichever delimiter makes it do
so. `splitting` cuts the lines below it into cells, and `rows` turns those into events.
"""

import csv
import re
from bisect import bisect
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, compress, islice, pairwise
from typing import NamedTuple

from vennd.errors import ConfigError
from vennd.sources.files.formats.tables.rows import Columns, numbered
from vennd.sources.files.formats.tables.splitting import (
    LONGEST_CELL,
    RowSplitter,
    csv_reader,
    with_endings,
)
from vennd.sources.files.job import Job, Message
from vennd.sources.files.names import folded, lacking, no_column

# The less likely one is to occur in a cell, the earlier it is. Hive separates cells by Ctrl-A.
_DELIMITERS = "\x01\t;|,"
_SEARCHED = 100  # lines
_MOST_COMMENTS = 10_000  # lines above the header
_STATED_DELIMITER = re.compile(r'sep=([^"])')  # a first line that Excel obeys
_COMMA_OUTSIDE_NUMBER = re.compile(r"(?<!\d),|,(?!\d)")


class _Header(NamedTuple):
    names: list[str]
    delimiter: str
    end: int  # how many lines there are above the data
    line: str = ""  # as it was written, if it is a comment


def read_delimited(runs: Iterator[list[str]], job: Job) -> Iterator[Message | None]:
    if not (found := (_find_header if job.options.header else _number_columns)(runs, job)):
        return
    header, first_lines = found
    columns = Columns(header.names, job, header.delimiter)
    width = max((at for at, name in enumerate(header.names, 1) if name.strip()), default=1)
    widths = range(width, len(header.names) + 1)
    splitter = RowSplitter(job, header.delimiter, widths, header.end + 1, header.line)
    events = _EventRows(header.names, width, columns.telling, job)
    for lines in chain([first_lines], runs):
        yield from columns.messages(*events.among(*splitter.cut(lines))) if lines else [None]
    yield from columns.messages(*events.among(*splitter.cut([], last=True)))


def _find_header(runs: Iterator[list[str]], job: Job) -> tuple[_Header, list[str]] | None:
    """The header, and the lines already read below it. None if the file is blank.

    Some programs write the header as a comment. But a comment may also just mention the columns,
    so it is the header only if the next line that is not a comment is no header.
    """

    def first_fit(headers: Iterator[_Header]) -> _Header | None:
        return next((header for header in headers if not lacking(header.names, job)), None)

    lines: list[str] = []
    for run in chain(runs, [None]):
        lines += run or ()
        comments, others = _sorted_lines(lines, job)
        last = run is None or len(others) >= _SEARCHED or _is_long(lines)
        for before, at in pairwise([-1, *others, *[len(lines)] * last]):
            between = comments[bisect(comments, before) : bisect(comments, at)]
            header = first_fit(_candidates(lines, [at] * (at < len(lines)), job))
            if header := header or first_fit(_commented_candidates(lines, between[::-1], job)):
                return header, lines[header.end :]
        if last:
            break
    if not any(map(str.strip, lines)):
        return None
    raise _no_header(lines, job)


def _is_long(lines: list[str]) -> bool:
    return len(lines) > _MOST_COMMENTS or sum(map(len, lines)) > LONGEST_CELL


def _sorted_lines(lines: list[str], job: Job) -> tuple[list[int], list[int]]:
    """The indexes of the first lines that begin as comments do, and of the others."""
    prefix, comments, others = job.options.comment_prefix, list[int](), list[int]()
    for at, line in enumerate(islice(lines, _MOST_COMMENTS + _SEARCHED)):
        if line.strip():
            (comments if prefix and line.startswith(prefix) else others).append(at)
        if len(others) == _SEARCHED:
            break
    return comments, others


def _no_header(lines: list[str], job: Job) -> ConfigError:
    """The error for a wanted column, with the names of the line that is most like a header."""
    wanted = {folded(name) for name in job.required}

    def likeness(header: _Header) -> tuple[int, int, int]:
        line = folded(" ".join(header.names))  # holds the names even if the delimiter is wrong
        named = wanted & set(map(folded, header.names))
        found = sum(name in line for name in wanted if not name.isdigit())
        return len(named), found, len(header.names)

    comments, others = _sorted_lines(lines, job)
    headers = chain(_candidates(lines, others, job), _commented_candidates(lines, comments, job))
    names = max(headers, key=likeness, default=_Header(lines[:1], "", 0)).names
    absent = (lacking(names, job) or job.required or ["key"])[0]
    advice = "; see --delimiter and --format" if len(names) == 1 else ""
    if absent.isdigit() or any(name.strip()[:1].isdigit() for name in names):
        advice += "; if there is no header, give --no-header, and number the columns from 1"
    return no_column(absent, names, job, advice)


def _candidates(lines: list[str], starts: list[int], job: Job) -> Iterator[_Header]:
    """Each of these lines, split by each delimiter that it might use."""
    for start in starts:
        line = lines[start]
        likely = sorted(",\t;|\x01", key=line.count, reverse=True)
        for delimiter in job.options.delimiter or likely:
            parser = csv_reader(with_endings(lines, start), delimiter)
            try:
                yield _Header(next(parser), delimiter, start + parser.line_num)
            except csv.Error:
                names = [name.strip().strip('"') for name in line[:LONGEST_CELL].split(delimiter)]
                yield _Header(names, delimiter, start + 1)


def _commented_candidates(lines: list[str], starts: list[int], job: Job) -> Iterator[_Header]:
    """As `_candidates`, with the comment's mark as part of the first name, and without it."""
    for start in starts[:_SEARCHED]:
        bare = lines[start].lstrip(job.options.comment_prefix).lstrip(" ")
        for header in _candidates([lines[start], bare], [0, 1], job):
            yield header._replace(end=start + 1, line=lines[start])


def _number_columns(runs: Iterator[list[str]], job: Job) -> tuple[_Header, list[str]] | None:
    """For `--no-header`: the delimiter that cuts the first lines most evenly, and their width."""
    lines: list[str] = []
    comments, others = _sorted_lines(lines, job)
    for run in runs:
        lines += run
        comments, others = _sorted_lines(lines, job)
        if others or _is_long(lines):
            break
    above, delimiters = 0, job.options.delimiter or _DELIMITERS
    if lines and (stated := _STATED_DELIMITER.fullmatch(lines[0])):
        above, delimiters, others = 1, stated[1], others[1:] or others
    if not (sample := [lines[at][:LONGEST_CELL] for at in others or comments[:_SEARCHED]]):
        return None
    choices = []
    for delimiter in delimiters:
        widths = Counter(len(next(csv.reader([line], delimiter=delimiter))) for line in sample)
        width, times = max(widths.items(), key=lambda pair: pair[::-1])
        in_cells = delimiter == "," and not any(map(_COMMA_OUTSIDE_NUMBER.search, sample))
        even = width > 1 and 10 * times >= 8 * len(sample)
        choices.append(((even, width > 1, not in_cells, width), delimiter))
    (*_, width), delimiter = max(choices, key=lambda choice: choice[0])
    return _Header(numbered(width, job), delimiter if width > 1 else ",", above), lines[above:]


class _EventRows:
    """Leaves out empty rows and repeated headers, and rejects rows of the wrong width.

    Only rows whose cell at `telling` is empty, or has the column's name, are looked at closely.
    """

    def __init__(self, names: list[str], width: int, telling: int, job: Job) -> None:
        self._names, self._width, self._telling, self._job = names, width, telling, job

    def among(
        self, rows: list[list[str]], lines: Sequence[int]
    ) -> tuple[list[list[str]], Sequence[int]]:
        width, at = len(self._names), self._telling
        name = self._names[at].strip() if self._job.options.header else ""
        suspect = ("", name, "\ufeff" + name)
        kept = [
            (len(row) == width and row[at].strip() not in suspect) or self._is_event(row, line)
            for row, line in zip(rows, lines, strict=True)
        ]
        if all(kept):
            return rows, lines
        return list(compress(rows, kept)), list(compress(lines, kept))

    def _is_event(self, row: list[str], line: int) -> bool:
        names, has_header = self._names, self._job.options.header
        is_header = has_header and list(map(folded, row)) == list(map(folded, names))
        if is_header or not "".join(row).strip():
            return False
        if len(row) >= self._width and not "".join(row[len(names) :]).strip():
            return True
        expected = "the header has" if has_header else "most of the first rows have"
        cells = f"{expected} {len(names)} cells, but this row has {len(row)}"
        self._job.report.reject("bad_event", self._job.at(line), cells)
        return False
