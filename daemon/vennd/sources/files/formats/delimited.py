"""CSV and TSV."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, compress

import numpy as np

from vennd.events.columns import Coded, Column, factorise, take, to_list
from vennd.events.reasons import shown
from vennd.sources.files.characters import is_text
from vennd.sources.files.formats.header import Header, find_header
from vennd.sources.files.formats.numbers import AmbiguousError, Numbers
from vennd.sources.files.formats.rows import Rows
from vennd.sources.files.formats.time_formats import EPOCH, SPREADSHEET
from vennd.sources.files.job import Job, Message
from vennd.sources.files.messages import messages
from vennd.sources.files.names import folded, place

_ATTRIBUTE = "attrs."
_REWRITTEN = re.compile(r"\d+\.0+|\d[.,]\d+E\+\d\d")
_SMALL_TIMES = (
    (re.compile(r"[2-7]\d{4}(?:[.,]\d+)?"), "a spreadsheet's count of days", SPREADSHEET),
    (re.compile(r"(?:19|20)\d\d"), "a year", "%Y"),
)
_SAMPLED = 200


def read_delimited(runs: Iterator[list[str]], job: Job) -> Iterator[Message | None]:
    if not (found := find_header(runs, job)):
        return
    header, first_lines = found
    rows = Rows(job, header.delimiter, len(header.names), header.end + 1)
    columns = _Columns(header, job)
    for lines in chain([first_lines], runs):
        yield from columns.messages(*rows.cut(lines)) if lines else [None]
    yield from columns.messages(*rows.cut([], last=True))


class _Columns:
    """Takes the wanted columns from rows, and reads the numbers in them."""

    def __init__(self, header: Header, job: Job) -> None:
        self._job, self._header = job, header
        self._mapping = mapping = job.options.mapping
        names = [name.strip() for name in header.names]
        self._width = max(at for at, name in enumerate(names, 1) if name)
        places = {
            path: place(path, names, job)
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
        """Not so an empty row, the header again, or a row whose cells may have shifted."""
        names = self._header.names
        if not "".join(row).strip() or (all(map(_same, row, names)) and len(row) == len(names)):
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
        for key, line in zip(keys[:_SAMPLED], lines, strict=False):
            if _REWRITTEN.fullmatch(key):
                self._job.report.warn_once(
                    "rewritten keys",
                    f"{self._job.at(line)}: the key {shown(key)} looks like a whole number that a "
                    "program rewrote; keys are read as written, so it will not match the original",
                )

    def _check_times(self, column: Column, lines: Sequence[int]) -> None:
        """Years and a spreadsheet's days would pass for the first hours of 1970."""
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
        """The weights, then each attribute."""
        decimal, delimiter = self._job.options.decimal, self._header.delimiter
        if not self._numbers:
            self._numbers = [Numbers(decimal, delimiter, not at) for at in range(len(columns))]
        surveyed, read = [], list[Column]()
        try:
            for numbers, coded in zip(self._numbers, map(factorise, columns), strict=True):
                texts = to_list(coded.values)
                surveyed.append((numbers, coded, texts, numbers.survey(texts)))
            marks = set[str]().union(*(numbers.shown for numbers in self._numbers))
            for numbers, coded, texts, readings in surveyed:
                read.append(Coded(numbers.read(texts, readings, marks), coded.codes))
        except AmbiguousError as error:
            raise self._job.fault(lines[to_list(coded).index(error.text)], str(error)) from None
        return read


def _same(cell: str, name: str) -> bool:
    return folded(cell) == folded(name)
