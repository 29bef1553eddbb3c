"""Lines of delimited text to rows of cells. A broken quote costs only the line that it is on."""

import csv
import re
from collections.abc import Iterator, Sequence
from typing import Any

from vennd.sources.files.job import Job

LONGEST_CELL = 2**20  # characters; also how far the end of a quoted cell is looked for
_REREADINGS = 50


def reader(lines: Iterator[str] | list[str], delimiter: str) -> Any:
    csv.field_size_limit(LONGEST_CELL)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def with_endings(lines: list[str], start: int) -> Iterator[str]:
    """Lines for `reader`, which keeps a quoted line break only if it is given one."""
    return (lines[index] + "\n" for index in range(start, len(lines)))


class Rows:
    """Cuts successive lists of lines. A row that one list leaves unfinished waits for the next."""

    def __init__(self, job: Job, delimiter: str, width: int, first_line: int) -> None:
        self._job, self._delimiter, self._width = job, delimiter, width
        self._line = first_line
        self._waiting: list[str] = []

    def cut(self, lines: list[str], last: bool = False) -> tuple[list[list[str]], Sequence[int]]:
        """Rows, and the line on which each begins."""
        lines, first = self._waiting + lines, self._line
        try:
            rows = list(reader(lines, self._delimiter))
        except csv.Error:
            rows = []
        numbers: Sequence[int] = range(first, first + len(lines))
        done = len(lines)
        if len(rows) != len(lines):
            rows, numbers, done = self._cut_slowly(lines, last)
        self._waiting, self._line = lines[done:], first + done
        return rows, numbers

    def _cut_slowly(self, lines: list[str], last: bool) -> tuple[list[list[str]], list[int], int]:
        rows, numbers = [], []
        done = reread = 0
        while done < len(lines):
            start, parser = done, reader(with_endings(lines, done), self._delimiter)
            try:
                for row in parser:
                    self._check_span(lines[done : start + parser.line_num], self._line + done)
                    rows.append(row)
                    numbers.append(self._line + done)
                    done = start + parser.line_num
            except csv.Error as error:
                unfinished = "end of data" in str(error)
                if unfinished and not last and sum(map(len, lines[done:])) <= LONGEST_CELL:
                    break
                reread += start + parser.line_num - done
                if reread > _REREADINGS * len(lines):
                    raise self._job.fault(self._line + done, "too many quotes left open") from None
                if row := self._mend(lines[done], self._line + done):
                    rows.append(row)
                    numbers.append(self._line + done)
                done += 1
        return rows, numbers, done

    def _mend(self, line: str, number: int) -> list[str] | None:
        """The row of a line with padding after a quote, or with tabs and no quoting at all."""
        unpadded = re.sub(f'" +(?={re.escape(self._delimiter)}|$)', '"', line)
        try:
            return list(next(reader([unpadded], self._delimiter)))
        except csv.Error:
            if self._delimiter == "\t" and line.count("\t") + 1 == self._width:
                return line.split("\t")
        problem = 'a quote is left open, or one inside a cell is not written as ""'
        if len(line) > LONGEST_CELL:
            problem = f"a cell has more than {LONGEST_CELL:,} characters"
        self._job.report.reject("bad_event", self._job.at(number), problem)
        return None

    def _check_span(self, lines: list[str], number: int) -> None:
        """Two stray quotes make one valid row out of all the lines between them."""
        if len(lines) > 1 and all(x.count(self._delimiter) + 1 == self._width > 1 for x in lines):
            self._job.report.warn_once(
                "stray quotes",
                f"{self._job.at(number)}: a quoted cell runs over {len(lines)} lines that each "
                "look like a row, and they were read as one; if its quote is a stray, remove it",
            )
