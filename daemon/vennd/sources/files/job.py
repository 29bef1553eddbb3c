"""What every format's parser shares: the options, the report, and the messages that it yields."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from vennd.config import Fields, Limits
from vennd.errors import ConfigError, FormatError
from vennd.events.mapping import FieldMap
from vennd.events.report.summary import Summary
from vennd.events.report.survey import Survey
from vennd.events.steps import EXPANSION, PANE_BYTES, ROW_BYTES
from vennd.sources.files.unpack.streams import Place

FILE = "@file"

_EXAMPLES = 3  # of each reason
_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]{0,17})(\.[0-9]{1,30})?")


@dataclass(frozen=True)
class Options:
    """The flags of `vennd ingest`. Those that are None are detected from the file."""

    fields: Fields = field(default_factory=Fields)
    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool = True
    comment: str | None = None
    sheet: str | None = None
    dry_run: bool = False

    def __post_init__(self) -> None:
        if self.encoding:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                message = f"--encoding {self.encoding!r} is unknown; try utf-8, cp1252 or gbk"
                raise ConfigError(message) from None
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise ConfigError(f"--delimiter must be one character or 'tab', not {self.delimiter!r}")

    @cached_property
    def mapping(self) -> FieldMap:
        return FieldMap(self.fields, flags=True)

    @cached_property
    def text_paths(self) -> set[str]:
        """The fields that are read as they are written, unlike a weight or an attribute."""
        mapping = self.mapping
        return {*mapping.set_paths, *mapping.key_part.lookups, *mapping.time_paths}

    @property
    def comment_prefix(self) -> str:
        return "#" if self.comment is None else self.comment


class ItemLine(int):
    """A line number that also says which item of the line's list an event was, counting from 0."""

    item: int

    @classmethod
    def of(cls, line: int, item: int) -> "ItemLine":
        found = cls(line)
        found.item = item
        return found


class Example(NamedTuple):
    where: str
    detail: str


class Report:
    """What became of the rows of all the files, with examples and warnings."""

    def __init__(self, warn: Callable[[str], None], each: str | None = None) -> None:
        self.accepted = 0
        self.rejected = Counter[str]()
        self.skipped = 0  # events that --only left out
        self.comments = 0  # lines among the rows
        self.files = 0
        self.examples: defaultdict[str, list[Example]] = defaultdict(list)
        self.null_keys = Counter[str]()  # keys that look as if they mean "no key"
        self.summary, self.survey = Summary(), Survey(each)
        self.warnings: dict[str, str] = {}  # by topic
        self._warn = warn

    def reject(self, reason: str, where: str, detail: str, count: int = 1) -> None:
        self.rejected[reason] += count
        self.example(reason, where, detail)

    def example(self, reason: str, where: str, detail: str) -> None:
        if len(self.examples[reason]) < _EXAMPLES:
            self.examples[reason].append(Example(where, detail))

    def warn_once(self, topic: str, message: str) -> None:
        if topic not in self.warnings:
            self.warnings[topic] = message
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
    place: Place = field(default_factory=Place)

    @cached_property
    def shared(self) -> dict[str, str | None]:
        """The wanted fields that the file's path gives. A row's own field of the same name wins.

        A folder above the one that was given may have any name, so it gives a field only if a flag
        asks for that, and never the default weight or time.
        """
        mapping, (stem, partitions, outer) = self.options.mapping, self.place
        found: dict[str, str | None] = {FILE: stem} if stem and FILE in mapping.paths else {}
        for columns, paths in ((outer, mapping.required), (partitions, mapping.paths)):
            values = {name.casefold(): value for name, value in columns.items()}
            found |= {path: values[path.casefold()] for path in paths if path.casefold() in values}
        return found

    @cached_property
    def typed_shared(self) -> dict[str, Any]:
        """As `shared`, with a weight or an attribute typed as a table's cell would be."""
        texts = self.options.text_paths
        return {path: typed(text, path in texts) for path, text in self.shared.items()}

    @cached_property
    def required(self) -> list[str]:
        """The fields that the file itself must have: those named, and the set's and the key's."""
        return [path for path in self.options.mapping.required if path not in self.shared]

    def survey(self, records: Iterable[dict[Any, Any]]) -> None:
        """Notes the fields of the file's first records, to tell later what the flags missed."""
        self.report.survey.see(records)
        self.report.survey.see([self.place.partitions])

    def at(self, line: int) -> str:
        item = f", item {line.item}" if isinstance(line, ItemLine) else ""
        return f"{self.name} {self.unit} {line}{item}"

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


def typed(text: str | None, as_written: bool) -> Any:
    """A number or truth value, if the text plainly is one. With `as_written`, only an integer."""
    number = _NUMBER.fullmatch(text or "")
    if number and not number[1] and text != "-0":
        return int(number[0])
    if as_written:
        return text
    if number:
        return float(number[0])
    return {"true": True, "false": False}.get((text or "").lower(), text)


class Message(NamedTuple):
    """Columns, or Arrow IPC bytes, and the line on which each event began.

    Only the daemon can tell exactly what a message will take in its store. If it refuses one as too
    large, `halves` gives the same events in smaller messages.
    """

    job: Job
    events: dict[str, Any] | bytes
    lines: Sequence[int]
    halves: Callable[[], Iterator["Message"]]
