"""Detects a file's format from its flags, name and contents, and starts that format's parser."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

from vennd.errors import VenndError
from vennd.events.formats.documents import detect
from vennd.sources.files.formats import avro
from vennd.sources.files.formats.documents import (
    SPACE,
    JsonValues,
    json_lines,
    msgpack_values,
    read_values,
)
from vennd.sources.files.formats.tables.delimited import read_delimited
from vennd.sources.files.formats.tables.logs import is_log, read_log
from vennd.sources.files.job import Job, Message
from vennd.sources.files.unpack import characters
from vennd.sources.files.unpack.streams import BLOCK, Member
from vennd.text import install_command

FORMATS = ("csv", "json", "jsonl", "msgpack", "parquet", "arrow", "avro")

_ENDING = re.compile(r"\.(csv|tsv|jsonl|ndjson)(?:\.(?:gz|zst|bz2|xz|deflate))?$", re.IGNORECASE)


def read(member: Member, job: Job) -> Iterator[Message | None]:
    """A file's messages, with None wherever a pipe goes quiet."""
    ending = (found := _ENDING.search(member.name)) and found[1].lower()
    format = job.options.format or _binary_format(member.head, bool(ending or job.options.encoding))
    if member.is_zip:
        return _read_workbook(member, job)
    if format in ("parquet", "arrow"):
        return _read_columnar(member, format, replace(job, unit="row"))
    if format == "avro":
        job = replace(job, unit="record")
        return read_values(avro.avro_values(member, job), job)
    if format == "msgpack":
        job = replace(job, unit="event")
        return read_values(msgpack_values(member.blocks, job), job)
    start, pieces = _start(characters.pieces(member, job))
    if format in (None, "csv") and is_log(start):
        return read_log(start, characters.lines(pieces, job), job)
    format = format or _text_format(start, ending, job)
    if format == "json":
        return read_values(JsonValues(job).read(pieces), job)
    lines = characters.lines(pieces, job)
    return (
        read_values(json_lines(lines, job), job)
        if format == "jsonl"
        else read_delimited(lines, job)
    )


def _binary_format(head: bytes, said_to_be_text: bool) -> str | None:
    if head.startswith(b"PAR1\x15"):
        return "parquet"
    if head.startswith(avro.MAGIC):
        return "avro"
    format = detect(head)
    return format if format == "arrow" or (format == "msgpack" and not said_to_be_text) else None


def _start(pieces: Iterator[str]) -> tuple[str, Iterator[str]]:
    """The text through the first line that is not blank, and the pieces with it put back."""
    start = ""
    for piece in pieces:
        start += piece
        if "\n" in start.lstrip() or len(start) > BLOCK or start.rstrip().endswith(("}", "]")):
            break
    return start, chain([start], pieces)


def _text_format(start: str, ending: str | None, job: Job) -> str:
    if ending in ("csv", "tsv") or job.options.delimiter:
        return "csv"
    if start.lstrip().startswith(('"{\\"', '"[{\\"')):  # each line was serialised twice
        return "jsonl"
    if not job.options.header:
        return "csv"
    if (body := SPACE.sub("", start, count=1)).startswith(("{", "[")):  # after any comments
        start = body
    first, _, rest = start.lstrip().partition("\n")
    if ending:  # a list over many lines is JSON, whatever the file is called
        return "json" if first.startswith("[") and first.rstrip()[-1] in "[{," else "jsonl"
    if re.match(r'\s*\[\s*(?:[{\[\]"0-9]|null|$)', start):
        return "json"
    if first.startswith("{"):
        whole_lines = first.rstrip().endswith("}") and not re.match(r'\s*["}\],]', rest)
        return "jsonl" if whole_lines or (rest.startswith("{") and "[" not in first) else "json"
    if rest.lstrip().startswith('{"'):  # a first line that is broken, or is a heading
        return "jsonl"
    return "json" if job.name.lower().endswith(".json") else "csv"


def _read_columnar(member: Member, format: str, job: Job) -> Iterator[Message | None]:
    try:
        from vennd.sources.files.formats.columnar import read_columnar
    except ImportError:
        advice = install_command("pyarrow")
        raise VenndError(f"{job.name} is {format.title()}, which needs pyarrow: {advice}") from None
    return read_columnar(member, format, job)


def _read_workbook(member: Member, job: Job) -> Iterator[Message]:
    try:
        from vennd.sources.files.formats.tables.workbooks import read_workbook
    except ImportError:
        advice = install_command("xlsx")
        raise VenndError(f"{job.name} is a workbook, which needs openpyxl: {advice}") from None
    return read_workbook(member, job)
