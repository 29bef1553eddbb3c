"""Reads .xlsx workbooks, through openpyxl. Each visible sheet with the wanted columns is a table.

openpyxl streams a sheet row by row, but holds each row whole, and the workbook's other parts too.
`_check_parts` first bounds those, since a small archive may expand a thousandfold.
"""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from itertools import islice
from typing import IO, Any

import openpyxl

from vennd.errors import ConfigError, FormatError, VenndError
from vennd.sources.files.formats.tables.rows import Columns, numbered
from vennd.sources.files.job import Job, Message
from vennd.sources.files.names import folded, lacking, no_column
from vennd.sources.files.unpack.streams import (
    Member,
    as_errors,
    entry_blocks,
    is_workbook,
    seekable,
)
from vennd.text import suggestion

_SEARCHED = 100  # rows, for the header
_CELLS = 2**17  # in one table of events
_MOST_ROWS = 2**20  # as in Excel
_MOST_STRINGS = 2**28  # bytes of the table of texts that the sheets share
_LARGEST_PART = 2**24  # bytes of a row, or of the other parts that are held whole
_EXPANSION = 200  # real workbooks expand 5 to 30 times
_SHEET = re.compile(r"xl/worksheets/[^/]*\.xml")
_UNREAD = re.compile(
    r"xl/(?:media|pivotCache|embeddings|externalLinks)/|.*(?:calcChain\.xml|\.bin)"
)
_UNCALCULATED = re.compile(
    rb'<c r="([A-Z0-9]+)"(?![^<>]*t="str")[^<>]*><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>'
)
_NOT_A_CODE = re.compile(r'"[^"]*"|\\.|\[[^]]*\]')
_ESCAPE = re.compile(r"_x(00[01][0-9A-F])_")


def read_workbook(member: Member, job: Job) -> Iterator[Message]:
    with seekable(member) as file:
        _check_parts(file, job)
        with _as_damage(job.name):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        with closing(book):
            yield from _read_sheets(book.worksheets, job)


def _check_parts(file: IO[bytes], job: Job) -> None:
    name = job.name

    def refuse(problem: str) -> FormatError:
        return FormatError(f"{name} is too large to read as a workbook: {problem}; save it as CSV")

    with as_errors(name), zipfile.ZipFile(file) as archive:
        if not is_workbook(name, archive):
            raise FormatError(f"{name} is an archive, but not an .xlsx workbook; unpack it first")
        parts = [part for part in archive.infolist() if not _UNREAD.match(part.filename)]
        expanded = sum(part.file_size for part in archive.infolist())
        if expanded > max(_LARGEST_PART, _EXPANSION * file.seek(0, 2)):
            raise refuse(f"it expands more than {_EXPANSION} times")
        for part in parts:
            is_strings = part.filename.lower().endswith("sharedstrings.xml")
            streamed = is_strings or _SHEET.fullmatch(part.filename)
            most = _MOST_STRINGS if is_strings else expanded if streamed else _LARGEST_PART
            if part.file_size > most:
                raise refuse(f"its part {part.filename} has more than {most:,} bytes")
            since_end = 0
            for block in entry_blocks(name, archive, part):  # which also checks for damage
                if b"</f>" in block and (formula := _UNCALCULATED.search(block)):
                    job.report.warn_once(
                        "formulas",
                        f"{name} has formulas that were never calculated, as in cell "
                        f"{formula[1].decode()}, and they are read as empty; open and save it",
                    )
                end = block.rfind(b"si>" if is_strings else b"row>")
                since_end = since_end + len(block) if end < 0 else len(block) - end
                if since_end > _LARGEST_PART:
                    raise refuse(f"a row or text has more than {_LARGEST_PART:,} bytes")


@contextmanager
def _as_damage(name: str) -> Iterator[None]:
    """openpyxl has no error class for a bad file, and warns of features that do not matter here."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except VenndError:
        raise
    except Exception as error:
        cause = str(error.__cause__ or error).strip()[:200] or type(error).__name__
        raise FormatError(f"{name} is a damaged workbook ({cause}); save it again") from None


def _read_sheets(sheets: list[Any], job: Job) -> Iterator[Message]:
    if (chosen := job.options.sheet) is not None:
        titles = [sheet.title for sheet in sheets]
        if not (sheets := [sheet for sheet in sheets if folded(sheet.title) == folded(chosen)]):
            found = ", ".join(map(repr, titles[:20]))
            hint = suggestion(chosen, titles)
            raise ConfigError(f"{job.name} has no sheet {chosen!r}: found {found}{hint}")
    tables, errors = [], []
    for sheet in sheets:
        own = replace(job, name=f"{job.name}:{sheet.title}", unit="row")
        sheet.reset_dimensions()  # some programs state too few rows, which would hide the rest
        if sheet.sheet_state != "visible" and chosen is None:
            job.report.warn_once(own.name, f"{own.name} was skipped, as it is hidden; see --sheet")
            continue
        try:
            if header := _find_header(sheet, own):
                tables.append((sheet, *header, own))
        except ConfigError as error:
            errors.append(error)
    if errors and not tables:
        raise errors[0]
    for skipped in errors:
        job.report.warn_once(skipped.message, f"a sheet was skipped: {skipped.message}")
    for table in tables:
        yield from _read_sheet(*table)


def _find_header(sheet: Any, job: Job) -> tuple[list[str], int] | None:
    """The columns' names, and the number of the first row below them. None for an empty sheet."""
    with _as_damage(job.name):
        rows = [_texts(row) for row in islice(sheet.iter_rows(), _SEARCHED)]
    if not any(rows):
        return None
    if not job.options.header:
        return numbered(max(map(len, rows)), job), 1
    names = min(rows, key=lambda row: (len(lacking(row, job)), not row))
    if absent := lacking(names, job):
        raise no_column(absent[0], names, job)
    return names, rows.index(names) + 2


def _texts(row: tuple[Any, ...]) -> list[str]:
    texts = ["" if cell.value is None else str(_value(cell, False)) for cell in row]
    while texts and not texts[-1].strip():
        texts.pop()
    return texts


def _read_sheet(sheet: Any, names: list[str], first: int, job: Job) -> Iterator[Message]:
    mapping = job.options.mapping
    as_text = {*mapping.key_paths, *mapping.set_paths, *mapping.only, *(mapping.attrs or ())}
    only_time = folded(mapping.time) if mapping.time not in as_text else None

    # An error there is sent on to be rejected, since an empty cell would get the default.
    optional = set(map(folded, [mapping.weight, *mapping.time_paths]))
    as_written = set(map(folded, job.options.text_paths))

    def convert(at: int, cells: list[Any], _: bool) -> list[Any]:
        as_time, as_value = folded(names[at]) == only_time, folded(names[at]) not in as_written
        values = [_value(cell, as_time, as_value) for cell in cells]
        if folded(names[at]) not in optional:
            return values
        return [c.value if c.data_type == "e" else v for c, v in zip(cells, values, strict=True)]

    columns, header = Columns(names, job, ",", convert), list(map(folded, names))
    prefix, at = job.options.comment, columns.telling
    numbered_rows = enumerate(sheet.iter_rows(min_row=first, max_col=len(names)), first)
    while True:
        with _as_damage(job.name):
            run = list(islice(numbered_rows, max(_CELLS // len(names), 1)))
            rows, lines = [], []
            for number, row in run:
                if row[at].value in (None, names[at]):
                    texts = _texts(row)
                    if not texts or (job.options.header and list(map(folded, texts)) == header):
                        continue
                if prefix and str(row[0].value).startswith(prefix):
                    job.report.comments += 1
                    continue
                rows.append(row)
                lines.append(number)
            if run and run[-1][0] > _MOST_ROWS:
                raise ValueError(f"a sheet has more than {_MOST_ROWS:,} rows")
            found = list(columns.messages(rows, lines)) if rows else []
        if not run:
            return
        yield from found


def _value(cell: Any, as_time: bool, as_value: bool = True) -> Any:
    """A cell's value. An error like #N/A is none, and a date is ISO text unless `as_time`."""
    value = cell.value
    if value is None or cell.data_type == "e":
        return None
    if isinstance(value, str):
        return _ESCAPE.sub(lambda m: chr(int(m[1], 16)), value) if "_x" in value else value
    if isinstance(value, bool):
        return value if as_value else str(value).upper()
    if isinstance(value, timedelta):
        return str(value)
    if (
        isinstance(value, datetime)
        and value.time() == time()
        and not _has_hours(cell.number_format)
    ):
        value = value.date()
    if isinstance(value, date | time):
        return value if as_time and isinstance(value, date) else value.isoformat()
    if type(value) is int and len(code := cell.number_format) > 1 and not code.strip("0"):
        padded = f"{value:0{len(code)}}"  # the format 00000 shows 123 as the code 00123
        return padded if padded.startswith("0") else value
    return value


@lru_cache(256)
def _has_hours(number_format: str) -> bool:
    return "h" in _NOT_A_CODE.sub("", number_format).lower()
