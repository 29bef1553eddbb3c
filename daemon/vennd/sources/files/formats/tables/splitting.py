"""Splits the lines of CSV and TSV into cells. A broken quote loses only the line that it is on."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from vennd.sources.files.job import Job

LONGEST_CELL = 2**20  # characters; also how far the end of a quoted cell is looked for
_MOST_REPARSES = 50
_PROSE = re.compile(r"#+[ \t]+[^\W\d]|##")


def csv_reader(lines: Iterator[str] | list[str], delimiter: str) -> Any:
    csv.field_size_limit(LONGEST_CELL)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def with_endings(lines: list[str], start: int) -> Iterator[str]:
    """Lines with their endings put back, so that a quoted cell keeps its line breaks."""
    return (lines[index] + "\n" for index in range(start, len(lines)))


class _Comments:
    """Tells comment lines from rows.

    With `--comment`, a line's start settles it. Otherwise a line that begins with "#" may still be
    a row, as a hashtag is a fine key. It is one if it has a row's cells and does not read as prose,
    which has a space after its "#" and after each delimiter.
    """

    def __init__(self, job: Job, delimiter: str, widths: range, header: str) -> None:
        self._job, self._delimiter, self._widths, self._header = job, delimiter, widths, header
        self._prefix = job.options.comment_prefix
        self._rows_begin_so = False

    def may_be_among(self, lines: list[str]) -> bool:
        return bool(self._prefix) and f"\n{self._prefix}" in "\n".join(["", *lines])

    def is_comment(self, line: str, number: int) -> bool:
        if not self._prefix or not line.startswith(self._prefix):
            return False
        if self._job.options.comment or line == self._header:
            return True
        prose = bool(_PROSE.match(line))
        try:
            cells = next(csv_reader([line], self._delimiter))
        except csv.Error:  # a row may go on in the next line
            return prose or self._delimiter not in line
        filled = max(at for at, cell in enumerate(cells, 1) if cell.strip() or at == 1)
        if len(cells) < self._widths.start or filled >= self._widths.stop:
            return prose or not self._rows_begin_so
        if filled == 1 < len(cells) and not self._rows_begin_so:  # a spreadsheet padded it
            return True
        prose &= line.count(self._delimiter) == line.count(f"{self._delimiter} ")
        self._rows_begin_so |= not prose
        self._job.report.warn_once(
            f"comments {prose}",
            f"{self._job.at(number)} begins with # and has the cells of a row, and was "
            f"{'skipped as a comment' if prose else 'read as a row'}; give --comment '#' to skip "
            "all such lines, or --comment '' to read them all",
        )
        return prose


class RowSplitter:
    """Splits successive lists of lines into rows. An unfinished row waits for the next list.

    `widths` is how many cells a row may have, and `header` is the header's line, if there is one.
    """

    def __init__(
        self, job: Job, delimiter: str, widths: range, first_line: int, header: str
    ) -> None:
        self._job, self._delimiter, self._width = job, delimiter, widths[-1]
        self._comments = _Comments(job, delimiter, widths, header)
        self._line = first_line
        self._waiting: list[str] = []

    def cut(self, lines: list[str], last: bool = False) -> tuple[list[list[str]], Sequence[int]]:
        """Rows, and the line on which each begins."""
        lines, first = self._waiting + lines, self._line
        try:
            plain = not self._comments.may_be_among(lines)
            rows = list(csv_reader(lines, self._delimiter)) if plain else []
        except csv.Error:
            rows = []
        numbers: Sequence[int] = range(first, first + len(lines))
        done = len(lines)
        if len(rows) != len(lines):
            rows, numbers, done = self._cut_slowly(lines, last)
        self._waiting, self._line = lines[done:], first + done
        return rows, numbers

    def _cut_slowly(self, lines: list[str], last: bool) -> tuple[list[list[str]], list[int], int]:
        """Handles comments, broken quotes and cells of several lines. Also gives the lines used."""
        rows, numbers = [], []
        done = reread = 0
        while done < len(lines):
            if self._comments.is_comment(lines[done], self._line + done):
                self._job.report.comments += 1
                done += 1
                continue
            start, parser = done, csv_reader(with_endings(lines, done), self._delimiter)
            try:
                for row in parser:
                    self._check_span(lines[done : start + parser.line_num], self._line + done)
                    rows.append(row)
                    numbers.append(self._line + done)
                    done = start + parser.line_num
                    if self._comments.may_be_among(lines[done : done + 1]):
                        break
            except csv.Error as error:
                unfinished = "end of data" in str(error)
                if unfinished and not last and sum(map(len, lines[done:])) <= LONGEST_CELL:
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

        So too one that escapes quotes with a backslash, as Spark does. Any other is rejected.
        """
        unpadded = re.sub(f'" +(?={re.escape(self._delimiter)}|$)', '"', line)
        try:
            return list(next(csv_reader([unpadded], self._delimiter)))
        except csv.Error:
            if self._delimiter == "\t" and line.count("\t") + 1 == self._width:
                return line.split("\t")
        if '\\"' in line:
            with suppress(csv.Error):
                doubled = re.sub(r'\\(["\\])', lambda m: '""' if m[1] == '"' else m[1], line)
                return list(next(csv_reader([doubled], self._delimiter)))
        problem = 'a quote is left open, or one inside a cell is not written as ""'
        if len(line) > LONGEST_CELL:
            problem = f"a cell has more than {LONGEST_CELL:,} characters"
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
