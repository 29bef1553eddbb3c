"""Turns a table of events into messages of columns that fit the daemon's size limit."""

import shlex
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import compress
from operator import itemgetter
from typing import Any

import msgpack
import numpy as np

from vennd.events.columns import Coded, Column, holds_lists, to_list
from vennd.events.formats.documents import LENIENT_MSGPACK
from vennd.events.mapping import Table
from vennd.events.validate import rules
from vennd.events.validate.scalars import Unnamed
from vennd.events.validate.times.patterns import formatted_times
from vennd.sources.files.job import Job, Message
from vennd.sources.files.keys import NULL_WORDS, check_keys


def messages(table: Table, lines: Sequence[int], job: Job) -> Iterator[Message]:
    if not lines:
        return iter(())
    events: dict[str, Any] = {"key": to_list(table.key), "set": _wire_value(table.set)}
    events |= {"weight": _wire_value(table.weight), "time": _wire_value(table.time)}
    if isinstance(table.attrs, dict):
        events["attrs"] = {name: _wire_value(column) for name, column in table.attrs.items()}
    else:
        events["attrs"] = table.attrs
    if (template := job.options.mapping.key_part.template) and not template.verbatim:
        events["key"] = decoded(events["key"])
    check_keys(events["key"], lines, job)
    for part in ("weight", "time"):
        values = events[part] if type(events[part]) is list else [events[part]]
        if word := next(_null_words(values), None):
            advice = f"if that means that there is none, give --missing {shlex.quote(word)}"
            job.report.warn_once(
                part, f"{job.name}: rows whose {part} is {word} are rejected; {advice}"
            )
    kept = [True] * len(lines)
    for row, problem in _unnamed(table.set):
        job.report.reject("bad_set", job.at(lines[row]), problem)
        kept[row] = False
    times = formatted_times(table.time, job.options.fields.time_format, "--time-format")
    if times.column is not table.time:
        events["time"] = _wire_value(times.column)
    for row in times.refused.tolist():
        if kept[row]:
            job.report.reject("bad_time", job.at(lines[row]), times.complaint(row))
            kept[row] = False
    if not all(kept):
        events = _select(events, lambda column: list(compress(column, kept)))
        lines = list(compress(lines, kept))
    return _fitted(events, lines, job)


def decoded(values: list[Any]) -> list[Any]:
    """Text that is held as UTF-8, as text. The daemon may take bytes for a packed address."""
    return [v.decode(errors="surrogateescape") if type(v) is bytes else v for v in values]


def _null_words(values: list[Any]) -> Iterator[str]:
    return (value for value in values if type(value) is str and value in NULL_WORDS)


def _wire_value(column: Column) -> Any:
    """A column as a list, or as a single value if it is constant and that is a scalar."""
    if isinstance(column, Coded) and len(column.values) == 1:
        [value] = to_list(column.values)
        if not isinstance(value, list | dict):
            return value
    return to_list(column)


def _select(events: Any, rows: Any) -> Any:
    """Applies the function `rows` to each list in a map of columns."""
    if isinstance(events, dict):
        return {name: _select(value, rows) for name, value in events.items()}
    return rows(events) if isinstance(events, list) else events


def _unnamed(sets: Column) -> Iterator[tuple[int, str]]:
    """The rows for which a set template failed, and why. A message has no way to express that."""
    if not isinstance(sets, Coded) or not isinstance(sets.values, list):
        return
    problems = {
        code: name.problem
        for code, names in enumerate(sets.values)
        if type(names) is list
        for name in names
        if isinstance(name, Unnamed)
    }
    for row in rules.rows_with(sets, np.array(list(problems), np.intp)).tolist():
        yield row, problems[int(sets.codes[row])]


def _fitted(events: dict[str, Any], lines: Sequence[int], job: Job) -> Iterator[Message]:
    """The events as one message, or halved until each message fits. One event may be too large."""
    packed = _packed(events)
    # The daemon counts a value for each row of each attribute, and a line number takes 9 bytes.
    spelled_out = len(events["attrs"]) if isinstance(events["attrs"], dict) else 0
    size = len(packed or b"") + len(lines) * (9 + spelled_out)
    if packed and size <= job.limit and _fits_store(events, len(packed), job):
        if lines:
            yield Message(job, events, lines, partial(_unpacked_halves, packed, lines, job))
    elif len(lines) == 1:
        too_large(lines[0], job)
    else:
        yield from _halves(events, lines, job)


def _fits_store(events: dict[str, Any], packed_size: int, job: Job) -> bool:
    sets = events["set"]
    most_sets, set_bytes = 1, 0
    if holds_lists(sets):
        most_sets = max(len(names) if type(names) is list else 1 for names in sets)
        set_bytes = len(_packed({"set": sets}) or b"")
    return job.fits_store(len(events["key"]), most_sets, packed_size - set_bytes, set_bytes)


def _halves(events: dict[str, Any], lines: Sequence[int], job: Job) -> Iterator[Message]:
    for half in (slice(len(lines) // 2), slice(len(lines) // 2, None)):
        yield from _fitted(_select(events, itemgetter(half)), lines[half], job)


def _unpacked_halves(packed: bytes, lines: Sequence[int], job: Job) -> Iterator[Message]:
    """Halves a packed message. It awaits its receipt packed, which takes a tenth of the memory."""
    options: dict[str, Any] = {**LENIENT_MSGPACK, "unicode_errors": "surrogatepass"}
    [[events]] = msgpack.unpackb(packed, **options)
    return _halves(events, lines, job)


def _packed(events: dict[str, Any]) -> bytes | None:
    """The events in msgpack, nested as deeply as in a request. None if they are too deep."""
    try:
        return msgpack.packb([[events]], default=str, unicode_errors="surrogatepass")
    except ValueError:  # nested more deeply than msgpack allows
        return None


def too_large(line: int, job: Job) -> None:
    limit = f"the daemon's limits.message_size ({job.limit:,})"
    job.report.reject("too_large", job.at(line), f"the event is too deep, or larger than {limit}")
