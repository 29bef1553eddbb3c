"""Turns the rows of a table into events, for CSV, logs and workbooks alike."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from vennd.config.time_format import DAYS, EPOCH, SPREADSHEET
from vennd.errors import ConfigError
from vennd.events.columns import Coded, Column, constant, factorise, take, to_list
from vennd.events.mapping.paths import find
from vennd.events.reasons import shown
from vennd.events.report.survey import SURVEYED
from vennd.sources.files.formats.tables.numbers import AmbiguousError, Numbers, negative_text
from vennd.sources.files.job import Job, Message
from vennd.sources.files.mapping import map_columns
from vennd.sources.files.messages import messages
from vennd.sources.files.names import find_column, lacking, no_column
from vennd.sources.files.unpack.characters import is_text

# Gives the values of some cells of the column at an index. Its last argument is true if they are
# only weights or attributes, which have types, rather than the text of a key, a set or a time.
Convert: TypeAlias = Callable[[int, list[Any], bool], list[Any]]

_ATTRIBUTE = "attrs."
_INDEXED = re.compile(r"(.+)(?:\.(\d+)|\[(\d+)\])")
_REWRITTEN = re.compile(r"\d+\.0+")
_SMALL_TIMES = (
    (re.compile(r"[2-7]\d{4}(?:[.,]\d+)?"), "a count of days", f"{SPREADSHEET} or {DAYS}"),
    (re.compile(r"(?:19|20)\d\d"), "a year", "%Y"),
)
_SAMPLED = 200


def numbered(width: int, job: Job) -> list[str]:
    """The names of the columns under `--no-header`."""
    names = [str(number) for number in range(1, width + 1)]
    if absent := lacking(names, job):
        advice = "; with --no-header, columns go by their numbers" * (not absent[0].isdigit())
        raise no_column(absent[0], names, job, advice or "; see --delimiter")
    return names


class Columns:
    """Takes the wanted columns from rows. `telling` is the index of the key's, or of the first.

    Cells go through `convert`, if there is one. With a `delimiter`, which hints at the decimal
    mark, numbers are then found in text. With `lists`, a path may end in an index.
    """

    def __init__(
        self,
        names: list[str],
        job: Job,
        delimiter: str = "",
        convert: Convert | None = None,
        lists: bool = False,
    ) -> None:
        self._job, self._delimiter, self._convert = job, delimiter, convert
        self._mapping = mapping = job.options.mapping
        self._names = names = [name.strip() for name in names]
        if mapping.each:
            raise ConfigError(f"{job.name} is a table, whose rows are its events; leave out --each")
        self._places: dict[str, int] = {}
        self._indexes: dict[str, str] = {}
        for path in mapping.paths:
            at = find_column(path, names, job) if path != "attrs" or mapping.attrs else None
            if at is None and lists and (indexed := _INDEXED.fullmatch(path)):
                at = find_column(indexed[1], names, job)
                self._indexes[path] = indexed[2] or indexed[3]
            if at is not None:
                self._places[path] = at
        if absent := lacking([*names, *self._places], job):
            raise no_column(absent[0], names, job)
        self._attrs = {}  # without --attr, a column "attrs.class" is the attribute "class"
        if mapping.attrs is None:
            self._attrs = {n[len(_ATTRIBUTE) :]: n for n in names if n.startswith(_ATTRIBUTE)}
            self._places |= {name: names.index(name) for name in self._attrs.values()}
        self.telling = next((self._places[p] for p in mapping.key_paths if p in self._places), 0)
        self._numbers: list[Numbers] = []
        self._numeric: set[str] = set()  # the attributes that have had a number
        self._negatives: dict[str, tuple[int, str]] = {}  # by attribute, a line and its text
        self._surveyed = self._times_checked = False

    def messages(self, rows: Sequence[Sequence[Any]], lines: Sequence[int]) -> Iterator[Message]:
        if not rows:
            return
        if not self._surveyed:
            self._survey(rows[:SURVEYED], lines[0])
        job = self._job
        cells = {path: self._column(path, rows, lines) for path in self._places}
        self._check_keys(cells.get(self._mapping.key, []), lines)
        shared = job.shared if self._delimiter else job.typed_shared
        document: dict[str, Any] = {path: constant(v, len(rows)) for path, v in shared.items()}
        document |= cells
        if self._attrs:
            document["attrs"] = {name: cells[path] for name, path in self._attrs.items()}
        table, lines = map_columns(document, lines, job)
        if not lines:
            return
        self._check_times(table.time, lines)
        if self._delimiter:
            assert isinstance(table.attrs, dict)
            weight, *values = self._read_numbers([table.weight, *table.attrs.values()], lines)
            attrs = dict(zip(table.attrs, values, strict=True))
            self._check_negatives(attrs, lines)
            table = replace(table, weight=weight, attrs=attrs)
        yield from messages(table, lines, job)

    def _column(self, path: str, rows: Sequence[Sequence[Any]], lines: Sequence[int]) -> list[Any]:
        at = self._places[path]
        cells = [row[at] for row in rows]
        if type(cells[0]) is str:
            self._check_encoding(cells, lines)
        if index := self._indexes.get(path):
            assert self._convert
            return [find(items, index) for items in self._convert(at, cells, False)]
        if self._convert:
            is_value = path in (
                self._mapping.weight,
                *(self._mapping.attrs or self._attrs.values()),
            )
            return self._convert(at, cells, is_value and path not in self._job.options.text_paths)
        return cells

    def _survey(self, rows: Sequence[Sequence[Any]], line: int) -> None:
        self._surveyed, job = True, self._job
        columns = [list(cells) for cells in zip(*rows, strict=False)][: len(self._names)]
        if self._convert:
            columns = [self._convert(at, cells, False) for at, cells in enumerate(columns)]
        values = list(zip(*columns, strict=True))
        job.survey(dict(zip(self._names, row, strict=False)) for row in values)
        if not job.options.header and len(values) > 1:
            digits = [[any(map(str.isdigit, str(cell))) for cell in row] for row in values]
            if not any(digits[0]) and any(map(all, zip(*digits[1:], strict=True))):
                message = f"{job.at(line)} looks like a header, but --no-header makes it a row"
                job.report.warn_once("header", message)

    def _check_encoding(self, column: list[str], lines: Sequence[int]) -> None:
        if not is_text("".join(column)):
            row = next(row for row, text in enumerate(column) if not is_text(text))
            value = shown(column[row].encode(errors="surrogateescape").decode(errors="replace"))
            encoding = self._job.options.encoding or "UTF-8"
            advice = "give the file's --encoding, like cp1252 for Western European Windows"
            raise self._job.fault(lines[row], f"{value} is not {encoding}; {advice}")

    def _check_keys(self, keys: list[Any], lines: Sequence[int]) -> None:
        """Warns of keys like 42.0, which a program has probably rewritten."""
        for key, line in zip(keys[:_SAMPLED], lines, strict=False):
            if type(key) is str and _REWRITTEN.fullmatch(key):
                self._job.report.warn_once(
                    "rewritten keys",
                    f"{self._job.at(line)}: the key {shown(key)} looks like a whole number that a "
                    "program rewrote; keys are read as written, so it will not match the original",
                )

    def _check_times(self, column: Column, lines: Sequence[int]) -> None:
        """Refuses years and counts of days, which would be read as seconds since 1970."""
        if self._times_checked or self._job.options.fields.time_format:
            return
        cells = to_list(take(column, np.arange(min(len(column), _SAMPLED))))
        times = {str(cell).strip(): line for cell, line in zip(cells, lines, strict=False) if cell}
        self._times_checked = bool(times)
        for pattern, meaning, flag in _SMALL_TIMES:
            if len(found := list(filter(pattern.fullmatch, times))) > len(times) / 2:
                raise self._job.fault(
                    times[found[0]],
                    f"the time {shown(found[0])} may be {meaning} or seconds since 1970; "
                    f"give --time-format {flag} or --time-format {EPOCH}",
                )

    def _check_negatives(self, attrs: dict[str, Any], lines: Sequence[int]) -> None:
        """Warns of an attribute that has both numbers and a text like (3), in any of its rows."""
        for name, column in attrs.items():
            if not {int, float}.isdisjoint(map(type, column.values)):
                self._numeric.add(name)
            text = None if name in self._negatives else negative_text(column.values)
            if text and text in (cells := to_list(column)):
                self._negatives[name] = lines[cells.index(text)], text
            if name in self._numeric and name in self._negatives:
                line, text = self._negatives[name]
                self._job.report.warn_once(
                    "negatives",
                    f"{self._job.at(line)}: the attribute {shown(name)} has numbers, but "
                    f"{shown(text)} was kept as text; if it is negative, export it with a minus",
                )

    def _read_numbers(self, columns: list[Column], lines: Sequence[int]) -> list[Column]:
        """Parses the numbers in these columns: first the weights, then each attribute."""
        decimal, delimiter = self._job.options.decimal, self._delimiter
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
