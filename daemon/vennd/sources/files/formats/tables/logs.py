"""Logs that describe their columns in comment lines: Zeek's, and the W3C extended log format.

Neither quotes its cells as CSV does. Both may describe new columns midway, as happens when logs are
joined or a server is reconfigured.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import groupby
from typing import Any

from vennd.sources.files.formats.tables.rows import Columns
from vennd.sources.files.job import Job, Message, typed

_COMMENTS = re.compile(r"(?:#.*\n?)*")
_ZEEK = re.compile(r"^#separator \S|^#fields\t", re.MULTILINE)
_W3C = re.compile(r"^#Version: *1\.\d *\n(?:#.*\n)*?#Fields: [^,\n]*$", re.MULTILINE)
_ZEEK_DIRECTIVE = re.compile(
    r"#(separator|set_separator|empty_field|unset_field|path|open|close|fields|types)\W"
)
_ESCAPE = re.compile(rb"\\(?:x([0-9a-fA-F]{2})|\\)")
_CONTAINER = re.compile(r"(?:set|vector|table)\[")
_INTEGERS = ("count", "int", "port")
_W3C_CELL = re.compile(r'"((?:[^"]|"")*+)"(?!\S)|(\S+)')


def is_log(start: str) -> bool:
    """Whether text that begins like this is a log of either kind."""
    comments = _COMMENTS.match(start[: 2**16])
    return bool(comments and (_ZEEK.search(comments[0]) or _W3C.search(comments[0])))


def read_log(start: str, runs: Iterator[list[str]], job: Job) -> Iterator[Message | None]:
    log = _Zeek(job) if _ZEEK.search(start) else _W3c(job)
    number = 0
    for lines in runs:
        if not lines:
            yield None
        for is_directive, group in groupby(lines, lambda line: line.startswith("#")):
            run, first = list(group), number + 1
            number += len(run)
            if is_directive:
                for line in run:
                    log.obey(line)
            else:
                yield from log.messages(run, first)


class _Log(ABC):
    """The columns in force. A subclass reads the directives, and splits and converts cells."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._names: list[str] = []
        self._columns: Columns | None = None  # made anew after each directive

    @abstractmethod
    def obey(self, line: str) -> None:
        """Reads a line that begins with "#"."""

    @abstractmethod
    def _split(self, line: str) -> list[str]: ...

    @abstractmethod
    def _convert(self, at: int, cells: list[str], as_value: bool) -> list[Any]: ...

    def messages(self, run: list[str], first: int) -> Iterator[Message]:
        rows, lines, width = [], [], len(self._names)
        for number, line in enumerate(run, first):
            if len(row := self._split(line)) == width and line:
                rows.append(row)
                lines.append(number)
            elif line.strip() and not width:
                raise self._job.fault(number, "no line above this row names the fields")
            elif line.strip():
                problem = f"the log has {width} fields, but this row has {len(row)}"
                self._job.report.reject("bad_event", self._job.at(number), problem)
        if rows:
            self._columns = self._columns or Columns(
                self._names, self._job, convert=self._convert, lists=True
            )
            yield from self._columns.messages(rows, lines)


class _Zeek(_Log):
    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._separator, self._types = "\t", list[str]()
        self._marks = {"set_separator": ",", "empty_field": "(empty)", "unset_field": "-"}

    def obey(self, line: str) -> None:
        if not (found := _ZEEK_DIRECTIVE.match(line)):
            self._job.report.comments += 1
            return
        name, value, self._columns = found[1], line[found.end() :].rstrip(" "), None
        if name == "separator":
            self._separator = _unescaped(value.strip()) or "\t"
        elif name == "fields":
            self._names, self._types = value.split(self._separator), []
        elif name == "types":
            self._types = value.split(self._separator)
        elif name in self._marks and value:
            self._marks[name] = value

    def _split(self, line: str) -> list[str]:
        return line.rstrip(" ").split(self._separator)

    def _convert(self, at: int, cells: list[str], as_value: bool) -> list[Any]:
        """In a key or a set, a cell is the text that it shows, as an integer is anyway."""
        kind = self._types[at] if at < len(self._types) else ""
        nothing = (self._marks["unset_field"], self._marks["empty_field"])
        read: Callable[[str], Any] = _unescaped
        if not kind:
            return [None if c in nothing else typed(_unescaped(c), not as_value) for c in cells]
        if as_value or kind in _INTEGERS:
            read = _ZEEK_TYPES.get(kind, _unescaped)
        elif _CONTAINER.match(kind):
            read = self._items
        return [None if cell in nothing else read(cell) for cell in cells]

    def _items(self, cell: str) -> list[str | None]:
        items = cell.split(self._marks["set_separator"])
        return [None if item == self._marks["unset_field"] else _unescaped(item) for item in items]


def _unescaped(cell: str) -> str:
    """Zeek writes a separator, a backslash and any byte that it cannot print as an escape."""
    if "\\" not in cell:
        return cell
    data = cell.encode(errors="surrogatepass")
    data = _ESCAPE.sub(lambda found: bytes.fromhex(found[1].decode()) if found[1] else b"\\", data)
    try:
        return data.decode()
    except UnicodeDecodeError:
        return cell  # its escapes keep it distinct from any other value


def _number(cell: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(cell)
    return cell


_ZEEK_TYPES: dict[str, Callable[[str], Any]] = {
    **dict.fromkeys([*_INTEGERS, "double", "interval", "time"], _number),
    "bool": lambda cell: {"T": True, "F": False}.get(cell, cell),
}


class _W3c(_Log):
    """IIS separates cells by spaces, and CloudFront by tabs. The format fixes its times as UTC."""

    def obey(self, line: str) -> None:
        if line.startswith("#Fields:"):
            self._names, self._columns = line.split()[1:], None

    def _split(self, line: str) -> list[str]:
        if "\t" in line:
            return line.split("\t")
        if '"' not in line:
            return line.split()
        return [bare or quoted.replace('""', '"') for quoted, bare in _W3C_CELL.findall(line)]

    def _convert(self, at: int, cells: list[str], as_value: bool) -> list[Any]:
        template = (self._job.options.fields.time or "").replace(" ", "").lower()
        if self._names[at] == "time" and template.endswith("{time}"):
            return [None if cell == "-" else f"{cell}Z" for cell in cells]
        return [None if cell == "-" else typed(cell, not as_value) for cell in cells]
