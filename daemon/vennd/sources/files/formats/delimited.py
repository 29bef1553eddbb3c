"""Reads CSV and TSV.

The header is the first line that names all the wanted columns, with whichever delimiter makes it do
so. `_RowSplitter` splits the lines below it into cells, and `_Columns` turns those into events. A
broken quote loses only the line that it is on.
"""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, compress
from typing import Any, NamedTuple

import numpy as np

from vennd.events.columns import Coded, Column, factorise, take, to_list
from vennd.events.reasons import shown
from vennd.sources.files.characters import is_text
from vennd.sources.files.formats.numbers import AmbiguousError, Numbers
from vennd.sources.files.formats.time_formats import EPOCH, SPREADSHEET
from vennd.sources.files.job import Job, Message
from vennd.sources.files.messages import messages
from vennd.sources.files.names import find_column, folded, no_column

_DELIMITERS = ",\t;|"
_SEARCHED = 100  # lines

_LONGEST_CELL = 2**20  # characters; also how far the end of a quoted cell is looked for
_MOST_REPARSES = 50

_ATTRIBUTE = "attrs."
_REWRITTEN = re.compile(r"\d+\.0+|\d[.,]\d+E\+\d\d")
_SMALL_TIMES = (
    (re.compile(r"[2-7]\d{4}(?:[.,]\d+)?"), "a spreadsheet's count of days", SPREADSHEET),
    (re.compile(r"(?:19|20)\d\d"), "a year", "%Y"),
)
_SAMPLED = 200


def read_delimited(runs: Iterator[list[str]], job: Job) -> Iterator[Message | None]:
    if not (found := _find_header(runs, job)):
        return
    header, first_lines = found
    rows = _RowSplitter(job, header.delimiter, len(header.names), header.end + 1)
    columns = _Columns(header, job)
    for lines in chain([first_lines], runs):
        yield from columns.messages(*rows.cut(lines)) if lines else [None]
    yield from columns.messages(*rows.cut([], last=True))


class _Header(NamedTuple):
    names: list[str]
    delimiter: str
    end: int  # how many lines there are above the data


def _find_header(runs: Iterator[list[str]], job: Job) -> tuple[_Header, list[str]] | None:
    """The header, and the lines already read below it. None if the file is blank."""
    wanted = {folded(name) for name in job.options.required}
    lines: list[str] = []
    for run in runs:
        lines += run
        for header in _candidates(lines, job):
            if wanted <= set(map(folded, header.names)):
                return header, lines[header.end :]
        if len(lines) >= _SEARCHED or sum(map(len, lines)) > _LONGEST_CELL:
            break
    if not any(map(str.strip, lines)):
        return None

    def likeness(header: _Header) -> tuple[int, int, int]:
        line = folded(" ".join(header.names))  # holds the names even if the delimiter is wrong
        named = wanted & set(map(folded, header.names))
        return len(named), sum(name in line for name in wanted), len(header.names)

    names = max(_candidates(lines, job), key=likeness, default=_Header(lines[:1], "", 0)).names
    absent = next(n for n in job.options.required if folded(n) not in map(folded, names))
    advice = "; see --delimiter and --format" if len(names) == 1 else ""
    raise no_column(absent, names, job, advice)


def _candidates(lines: list[str], job: Job) -> Iterator[_Header]:
    """Each of the first lines, split by each delimiter that it might use."""
    for start, line in enumerate(lines[:_SEARCHED]):
        for delimiter in job.options.delimiter or sorted(_DELIMITERS, key=line.count, reverse=True):
            parser = _csv_reader(_with_endings(lines, start), delimiter)
            try:
                yield _Header(next(parser), delimiter, start + parser.line_num)
            except csv.Error:
                names = [name.strip().strip('"') for name in line[:_LONGEST_CELL].split(delimiter)]
                yield _Header(names, delimiter, start + 1)


def _csv_reader(lines: Iterator[str] | list[str], delimiter: str) -> Any:
    csv.field_size_limit(_LONGEST_CELL)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def _with_endings(lines: list[str], start: int) -> Iterator[str]:
    """Lines with their endings put back, so that a quoted cell keeps its line breaks."""
    return (lines[index] + "\n" for index in range(start, len(lines)))


class _RowSplitter:
    """Splits successive lists of lines into rows. An unfinished row waits for the next list."""

    def __init__(self, job: Job, delimiter: str, width: int, first_line: int) -> None:
        self._job, self._delimiter, self._width = job, delimiter, width
        self._line = first_line
        self._waiting: list[str] = []

    def cut(self, lines: list[str], last: bool = False) -> tuple[list[list[str]], Sequence[int]]:
        """Rows, and the line on which each begins."""
        lines, first = self._waiting + lines, self._line
        try:
            rows = list(_csv_reader(lines, self._delimiter))
        except csv.Error:
            rows = []
        numbers: Sequence[int] = range(first, first + len(lines))
        done = len(lines)
        if len(rows) != len(lines):
            rows, numbers, done = self._cut_slowly(lines, last)
        self._waiting, self._line = lines[done:], first + done
        return rows, numbers

    def _cut_slowly(self, lines: list[str], last: bool) -> tuple[list[list[str]], list[int], int]:
        """Handles broken quotes and cells of several lines. Also gives the number of lines used."""
        rows, numbers = [], []
        done = reread = 0
        while done < len(lines):
            start, parser = done, _csv_reader(_with_endings(lines, done), self._delimiter)
            try:
                for row in parser:
                    self._check_span(lines[done : start + parser.line_num], self._line + done)
                    rows.append(row)
                    numbers.append(self._line + done)
                    done = start + parser.line_num
            except csv.Error as error:
                unfinished = "end of data" in str(error)
                if unfinished and not last and sum(map(len, lines[done:])) <= _LONGEST_CELL:
                    break
                reread += start + parser.line_num - done
                if reread > _MOST_REPARSES * len(lines):
                    raise self._job.fault(self._line + done, "too many quotes left open") from None
                if row := self._repair(lines[done], self._line + done):
                    rows.append(row)
                    numbers.append(self._line + done)
                done += 1
        return rows, numbers, done

    def _repair(self, line: str, number: int) -> list[str] | None:
        """Splits a line that has spaces after a closing quote, or that is TSV without quoting.

        Any other broken line is rejected.
        """
        unpadded = re.sub(f'" +(?={re.escape(self._delimiter)}|$)', '"', line)
        try:
            return list(next(_csv_reader([unpadded], self._delimiter)))
        except csv.Error:
            if self._delimiter == "\t" and line.count("\t") + 1 == self._width:
                return line.split("\t")
        problem = 'a quote is left open, or one inside a cell is not written as ""'
        if len(line) > _LONGEST_CELL:
            problem = f"a cell has more than {_LONGEST_CELL:,} characters"
        self._job.report.reject("bad_event", self._job.at(number), problem)
        return None

    def _check_span(self, lines: list[str], number: int) -> None:
        """Warns if two stray quotes seem to have joined several rows into one."""
        if len(lines) > 1 and all(x.count(self._delimiter) + 1 == self._width > 1 for x in lines):
            self._job.report.warn_once(
                "stray quotes",
                f"{self._job.at(number)}: a quoted cell runs over {len(lines)} lines that each "
                "look like a row, and they were read as one; if its quote is a stray, remove it",
            )


class _Columns:
    """Takes the wanted columns from rows, and reads the numbers in them."""

    def __init__(self, header: _Header, job: Job) -> None:
        self._job, self._header = job, header
        self._mapping = mapping = job.options.mapping
        names = [name.strip() for name in header.names]
        self._width = max(at for at, name in enumerate(names, 1) if name)
        places = {
            path: find_column(path, names, job)
            for path in mapping.paths
            if path != "attrs" or mapping.attrs is not None
        }
        self._places = {path: at for path, at in places.items() if at is not None}
        self._attrs = {}  # without --attr, a column "attrs.class" is the attribute "class"
        if mapping.attrs is None:
            self._attrs = {n[len(_ATTRIBUTE) :]: n for n in names if n.startswith(_ATTRIBUTE)}
            self._places |= {name: names.index(name) for name in self._attrs.values()}
        self._numbers: list[Numbers] = []
        self._times_checked = False

    def messages(self, rows: list[list[str]], lines: Sequence[int]) -> Iterator[Message]:
        rows, lines = self._events_only(rows, lines)
        if not rows:
            return
        cells = {path: [row[at] for row in rows] for path, at in self._places.items()}
        for column in cells.values():
            self._check_encoding(column, lines)
        self._check_keys(cells[self._mapping.key], lines)
        table = self._mapping.of_columns(cells)
        assert isinstance(table.attrs, dict)
        clean = self._job.options.without_missing
        attrs = table.attrs | {name: clean(cells[path]) for name, path in self._attrs.items()}
        self._check_times(table.time, lines)
        weight, *values = self._read_numbers([table.weight, *attrs.values()], lines)
        table = replace(table, weight=weight, attrs=dict(zip(attrs, values, strict=True)))
        yield from messages(table, lines, self._job)

    def _events_only(
        self, rows: list[list[str]], lines: Sequence[int]
    ) -> tuple[list[list[str]], Sequence[int]]:
        width, key = len(self._header.names), self._places[self._mapping.key]
        name = self._header.names[key].strip()
        suspect = ("", name, "\ufeff" + name)
        kept = [
            (len(row) == width and row[key].strip() not in suspect) or self._is_event(row, line)
            for row, line in zip(rows, lines, strict=True)
        ]
        if all(kept):
            return rows, lines
        return list(compress(rows, kept)), list(compress(lines, kept))

    def _is_event(self, row: list[str], line: int) -> bool:
        """False for an empty row, a repeated header, or a row rejected for its width."""
        names = self._header.names
        is_header = len(row) == len(names) and list(map(folded, row)) == list(map(folded, names))
        if is_header or not "".join(row).strip():
            return False
        if len(row) >= self._width and not "".join(row[len(names) :]).strip():
            return True
        cells = f"the header has {len(names)} cells, but this row has {len(row)}"
        self._job.report.reject("bad_event", self._job.at(line), cells)
        return False

    def _check_encoding(self, column: list[str], lines: Sequence[int]) -> None:
        if not is_text("".join(column)):
            row = next(row for row, text in enumerate(column) if not is_text(text))
            value = shown(column[row].encode(errors="surrogateescape").decode(errors="replace"))
            encoding = self._job.options.encoding or "UTF-8"
            advice = "give the file's --encoding, like cp1252 for Western European Windows"
            raise self._job.fault(lines[row], f"{value} is not {encoding}; {advice}")

    def _check_keys(self, keys: list[str], lines: Sequence[int]) -> None:
        """Warns of keys like 42.0 or 1.2E+11, which a spreadsheet has probably rewritten."""
        for key, line in zip(keys[:_SAMPLED], lines, strict=False):
            if _REWRITTEN.fullmatch(key):
                self._job.report.warn_once(
                    "rewritten keys",
                    f"{self._job.at(line)}: the key {shown(key)} looks like a whole number that a "
                    "program rewrote; keys are read as written, so it will not match the original",
                )

    def _check_times(self, column: Column, lines: Sequence[int]) -> None:
        """Refuses years and spreadsheet day numbers, which would be read as seconds since 1970."""
        if self._times_checked or self._job.options.time_format:
            return
        cells = to_list(take(column, np.arange(min(len(column), _SAMPLED))))
        times = {text.strip(): line for text, line in zip(cells, lines, strict=False) if text}
        self._times_checked = bool(times)
        for pattern, meaning, flag in _SMALL_TIMES:
            if len(found := list(filter(pattern.fullmatch, times))) > len(times) / 2:
                raise self._job.fault(
                    times[found[0]],
                    f"the time {shown(found[0])} may be {meaning} or seconds since 1970; "
                    f"give --time-format {flag} or --time-format {EPOCH}",
                )

    def _read_numbers(self, columns: list[Column], lines: Sequence[int]) -> list[Column]:
        """Parses the numbers in these columns: first the weights, then each attribute."""
        decimal, delimiter = self._job.options.decimal, self._header.delimiter
        if not self._numbers:
            self._numbers = [Numbers(decimal, delimiter, not at) for at in range(len(columns))]
        surveyed, read = [], list[Column]()
        try:
            for numbers, coded in zip(self._numbers, map(factorise, columns), strict=True):
                texts = to_list(coded.values)
                surveyed.append((numbers, coded, texts, numbers.survey(texts)))
            marks = set[str]().union(*(numbers.shown for numbers in self._numbers))
            for numbers, coded, texts, meanings in surveyed:
                read.append(Coded(numbers.read(texts, meanings, marks), coded.codes))
        except AmbiguousError as error:
            raise self._job.fault(lines[to_list(coded).index(error.text)], str(error)) from None
        return read
