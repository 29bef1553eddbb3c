"""JSON, JSON Lines and msgpack: files of messages, each an event, a list of events or columns."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, TypeAlias

import msgpack

from vennd.events.formats.documents import LENIENT_JSON, LENIENT_MSGPACK
from vennd.events.formats.wrapping import (
    Unreadable,
    flawed_document,
    json_documents,
    open_fields,
    unserialised,
)
from vennd.events.mapping.explain import absence, elsewhere
from vennd.events.mapping.matching import ValueSet
from vennd.events.mapping.paths import find, first_step, is_name
from vennd.events.reasons import MessageError, shown
from vennd.sources.files.job import Job, Message
from vennd.sources.files.mapping import map_message, map_records
from vennd.sources.files.messages import messages
from vennd.sources.files.names import folded
from vennd.sources.files.unpack.characters import LONGEST, is_text
from vennd.sources.files.unpack.compression import Blocks
from vennd.text import suggestion

# Lists of (line number, value). An empty list means that a pipe has gone quiet.
Values: TypeAlias = Iterator[list[tuple[int, Any]]]

# White space, NUL, the separator of JSON text sequences, the byte-order marks of joined files, and
# comment lines.
SPACE = re.compile(r"(?:[\s\0\x1e\ufeff]++|(?:#|//).*+\n)*+")
_MSGPACK_LISTS = frozenset([*range(0x90, 0xA0), 0xDC, 0xDD])


def read_values(runs: Values, job: Job) -> Iterator[Message | None]:
    for run in runs:
        yield from _messages(run, job) if run else [None]


def _messages(run: list[tuple[int, Any]], job: Job) -> Iterator[Message]:
    mapping = job.options.mapping
    events = [(line, e) for line, value in run for e in (value if type(value) is list else [value])]
    check_fields([event for _, event in events if type(event) is dict], job)
    records, lines = [], []
    for line, event in events:
        if type(event) is not dict:
            job.report.reject("bad_event", job.at(line), f"expected a map, not {shown(event)}")
        elif mapping.holds_columns(event):
            yield from messages(*map_message(event, line, job), job)
        else:
            records.append(event)
            lines.append(line)
    if records:
        yield from messages(*map_records(records, lines, job), job)


def check_fields(records: list[dict[Any, Any]], job: Job) -> None:
    """Lets "Key" stand for "key", opens serialised fields, and warns of one that no record has."""
    mapping, items = job.options.mapping, []
    names = _normalise_names(records, job)
    if mapping.nested:
        open_fields(records, mapping.tree)
    if mapping.each:
        lists = (found for record in records if type(found := find(record, mapping.each)) is list)
        items = [item for found in lists for item in found]
        names |= _normalise_names([item for item in items if type(item) is dict], job)
    job.survey(records)
    # Records that --only leaves out, such as heartbeats, need not have the other fields.
    wanted = (r for r in records if all(_may_be(find(r, p), v) for p, v in mapping.only.items()))
    if (example := next(wanted, None)) is None:
        return
    for path in job.required:
        if (is_name(path) and path in names) or f"field {path}" in job.report.warnings:
            continue
        if any(find(holder, path) is not None for holder in chain(items, records)):
            continue
        if names & {path, first_step(path)[0]}:
            in_item = bool(items) and first_step(path)[0] not in example
            found = "as " + (
                absence(items[0], path, "the item") if in_item else absence(example, path)
            )
        else:
            found = "only " + ", ".join(map(shown, sorted(names)[:20]))
        advice = elsewhere(example, path, mapping) or suggestion(
            path, names - {first_step(path)[0]}
        )
        message = f"{job.name}: no field {path!r} so far, {found}{advice}"
        job.report.warn_once(f"field {path}", message)


def _may_be(value: Any, wanted: ValueSet) -> bool:
    return value is None or type(value) is list or value in wanted


def _normalise_names(records: list[dict[Any, Any]], job: Job) -> set[str]:
    """Copies each field that is another spelling of a wanted one. Returns all the fields' names."""
    mapping = job.options.mapping
    wanted = {folded(root): root for root in mapping.roots}
    names = {name for name in set().union(*records) if type(name) is str}
    for name in sorted(names - mapping.roots):
        if root := wanted.get(folded(name)):
            for record in records:
                if name in record:
                    record.setdefault(root, record[name])
            names.add(root)
    return names


def json_lines(runs: Iterable[list[str]], job: Job) -> Values:
    number, given = 0, job.options.comment
    comment = ("#", "//") if given is None else given
    for lines in runs:
        _check_encoding("".join(lines), job)
        values = []
        for line in lines:
            number += 1
            if not (text := line.strip().lstrip("\ufeff")):
                continue
            if comment and text.startswith(comment):
                job.report.comments += 1
                continue
            try:
                for value in json_documents(text.encode(errors="surrogatepass")):
                    if type(value) is Unreadable:
                        job.report.reject("bad_message", job.at(number), value.detail)
                    else:
                        values.append((number, value))
            except MessageError as error:
                job.report.reject(error.reason, job.at(number), str(error))
        if values or not lines:
            yield values


def _check_encoding(text: str, job: Job) -> None:
    if not is_text(text):
        advice = "if it is in a code page, give its --encoding, like cp1252"
        job.report.warn_once("encoding", f"{job.name} has bytes that are not UTF-8; {advice}")


class JsonValues:
    """Parses JSON incrementally. A top-level list is yielded by item, so it may be any size."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._text, self._at, self._line = "", 0, 1
        self._in_list = self._after_value = False

    def read(self, pieces: Iterable[str]) -> Values:
        retry_at = 0  # an unfinished value is parsed afresh only once it has doubled
        for piece in pieces:
            _check_encoding(piece, self._job)
            self._text, self._at = self._text[self._at :] + piece, 0
            if not piece or len(self._text) >= min(retry_at, LONGEST):
                if values := list(self._values()):
                    yield values
                retry_at = 2 * (len(self._text) - self._at)
            if not piece:
                yield []
            if len(self._text) - self._at > LONGEST:
                if each := self._job.options.mapping.each:
                    raise self._job.fault(
                        self._line,
                        f"a message is longer than {LONGEST:,} characters, or is not valid JSON; "
                        f"pipe its items in, as from jq -c '.{each}[]', and leave out --each",
                    )
                raise self._fault(f"or a value is longer than {LONGEST:,} characters")
        self._text += "\n"
        if values := list(self._values()):
            yield values
        if self._at < len(self._text) or self._in_list:
            raise self._fault("or the file is cut short")

    def _values(self) -> Iterator[tuple[int, Any]]:
        """The complete values in the buffer. Stops at one that is unfinished or invalid."""
        text = self._text
        while True:
            self._advance(SPACE.match(text, self._at).end())  # type: ignore[union-attr]
            mark = text[self._at : self._at + 1]
            if mark == ("]" if self._in_list else "["):
                self._in_list, self._after_value = not self._in_list, False
            elif mark == "," and self._after_value:
                self._after_value = False
            else:
                try:
                    value, end = LENIENT_JSON.raw_decode(text, self._at)
                except (ValueError, RecursionError):
                    if mark not in ("{", "[") or not (found := flawed_document(text, self._at)):
                        return
                    value, end = found
                if end == len(text) and mark != "{":  # a number may go on in the next piece
                    return
                yield self._line, unserialised(value)
                self._after_value = True
                self._advance(end)
                continue
            self._at += 1

    def _advance(self, to: int) -> None:
        self._line += self._text.count("\n", self._at, to)
        self._at = to

    def _fault(self, alternative: str) -> Exception:
        problem = "nested too deeply"
        try:
            LENIENT_JSON.raw_decode(self._text, self._at)
        except json.JSONDecodeError as error:
            problem = error.msg.removesuffix(" at").lower()
            self._advance(min(error.pos, len(self._text.rstrip())))
        except RecursionError:
            pass
        advice = "if each line is a message, give --format jsonl"
        return self._job.fault(self._line, f"not valid JSON ({problem}), {alternative}; {advice}")


def msgpack_values(blocks: Blocks, job: Job) -> Values:
    """Numbered values. A top-level list is yielded item by item, so it may be any size."""
    pending, number, listed = b"", 0, 0
    for block in blocks:
        pending += block
        # Skip over each value before parsing it, so that a false length allocates nothing.
        skipper, values, done = msgpack.Unpacker(), [], 0
        skipper.feed(pending)
        try:
            while done < len(pending):
                if not listed and pending[done] in _MSGPACK_LISTS:
                    listed = skipper.read_array_header()
                else:
                    skipper.skip()
                    value = msgpack.unpackb(pending[done : skipper.tell()], **LENIENT_MSGPACK)
                    number, listed = number + 1, max(listed - 1, 0)
                    values.append((number, value))
                done = skipper.tell()
        except msgpack.OutOfData:
            pass
        except (ValueError, msgpack.UnpackException):
            yield values
            raise job.fault(number + 1, "not valid msgpack") from None
        pending = pending[done:]
        if values or not block:
            yield values
        if len(pending) > LONGEST:
            raise job.fault(number + 1, f"a value is longer than {LONGEST:,} bytes")
    if pending or listed:
        raise job.fault(number + 1, "the file is cut short")
