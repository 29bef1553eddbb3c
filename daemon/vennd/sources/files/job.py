"""What every format's parser shares: the options, the report, and the messages that it yields."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from vennd.config import Fields, Limits
from vennd.errors import ConfigError, FormatError
from vennd.events.columns import Coded, Column, factorise, to_list
from vennd.events.mapping import FieldMap
from vennd.events.steps import EXPANSION, PANE_BYTES, ROW_BYTES
from vennd.sources.files.formats.time_formats import check_time_format

_EXAMPLES = 3  # of each reason


@dataclass(frozen=True)
class Options:
    """The flags of `vennd ingest`. Those that are None are detected from the file."""

    fields: Fields = field(default_factory=Fields)
    missing: frozenset[str] = frozenset()
    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    time_format: str | None = None

    def __post_init__(self) -> None:
        if self.encoding:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                message = f"--encoding {self.encoding!r} is unknown; try utf-8, cp1252 or gbk"
                raise ConfigError(message) from None
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise ConfigError(f"--delimiter must be one character or 'tab', not {self.delimiter!r}")
        if self.time_format is not None:
            check_time_format(self.time_format)

    @cached_property
    def mapping(self) -> FieldMap:
        return FieldMap(self.fields, self.without_missing)

    @property
    def required(self) -> list[str]:
        """The fields that a table must have: those that were named, and the set's and key's."""
        fields = self.fields
        named = [fields.key, fields.weight, fields.time, *(fields.attrs or ())]
        return list(dict.fromkeys([*self.mapping.set_paths, *filter(None, named)]))

    def is_missing(self, value: object) -> bool:
        if isinstance(value, bytes):
            value = value.decode(errors="replace")
        return type(value) in (str, int, float) and str(value).strip() in self.missing

    def without_missing(self, column: Column) -> Column:
        """The column with null in place of each value that `--missing` names."""
        if not self.missing:
            return column
        coded = factorise(column)
        values = [None if self.is_missing(value) else value for value in to_list(coded.values)]
        return Coded(values, coded.codes)


class Example(NamedTuple):
    where: str
    detail: str


class Report:
    """The counts of accepted and rejected rows over all files, with examples and warnings."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self.accepted = 0
        self.rejected = Counter[str]()
        self.examples: defaultdict[str, list[Example]] = defaultdict(list)
        self.null_keys = Counter[str]()  # keys that look as if they mean "no key"
        self._warn = warn
        self._warned: set[str] = set()

    def reject(self, reason: str, where: str, detail: str) -> None:
        self.rejected[reason] += 1
        self.example(reason, where, detail)

    def example(self, reason: str, where: str, detail: str) -> None:
        if len(self.examples[reason]) < _EXAMPLES:
            self.examples[reason].append(Example(where, detail))

    def warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            self._warn(message)


@dataclass(frozen=True)
class Job:
    """The context for reading one file.

    `limit` is the daemon's limits.message_size. `unit` is what error messages count in: lines, rows
    or events.
    """

    name: str
    options: Options
    report: Report
    limit: int
    unit: str = "line"

    def at(self, line: int) -> str:
        return f"{self.name} {self.unit} {line}"

    def fits_store(self, events: int, most_sets: int, event_bytes: int, set_bytes: int) -> bool:
        """Whether a message should stay within the daemon's limit on its size once stored.

        This assumes the worst: that every event feeds `most_sets` sets, each in a pane of its
        own. `set_bytes` is the size of the column of sets, and `event_bytes` that of the others.
        """
        defaults = Limits()
        overhead = events * (ROW_BYTES + PANE_BYTES + defaults.attribute_names)
        most = EXPANSION * max(self.limit, defaults.message_size)
        return events == 1 or most_sets * (overhead + event_bytes) + set_bytes <= most

    def fault(self, line: int, problem: str) -> FormatError:
        """An error after which the rest of the file cannot be trusted."""
        return FormatError(f"{self.at(line)}: {problem}")


class Message(NamedTuple):
    """Columns, or Arrow IPC bytes, and the line on which each event began.

    Only the daemon can tell exactly what a message will take in its store. If it refuses one as too
    large, `halves` gives the same events in smaller messages.
    """

    job: Job
    events: dict[str, Any] | bytes
    lines: Sequence[int]
    halves: Callable[[], Iterator["Message"]]
