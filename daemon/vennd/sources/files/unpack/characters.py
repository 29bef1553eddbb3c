"""Decodes blocks of bytes into text, and splits text into lines.

An empty piece of text, or an empty list of lines, means that a pipe has gone quiet.
"""

import codecs
import io
from collections.abc import Iterator

from vennd.sources.files.job import Job
from vennd.sources.files.unpack.streams import Member

LONGEST = 2**25  # characters in a line, or in a value that must be read whole

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def _encoding(head: bytes, given: str | None) -> str:
    for mark, name in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return name
    if given in (None, "utf-16"):  # without a mark, ASCII letters show by their zero halves
        zeros = [head[start:64:2].count(0) for start in (0, 1)]
        if min(zeros) == 0 and max(zeros) > len(head[:64]) // 4:
            return "utf-16-be" if zeros[0] else "utf-16-le"
    return given or "utf-8"


def pieces(member: Member, job: Job) -> Iterator[str]:
    """Text with "\\n" for every line ending. A byte that is not text becomes a lone surrogate."""
    encoding = _encoding(member.head, job.options.encoding)
    decoder = io.IncrementalNewlineDecoder(
        codecs.getincrementaldecoder(encoding)("surrogateescape"), translate=True
    )
    line, start = 1, True
    try:
        for block in member.blocks:
            text = decoder.decode(block)
            if start and text:
                text, start = text.lstrip("\ufeff"), False
            line += text.count("\n")
            if text or not block:
                yield text
        if text := decoder.decode(b"", final=True):
            yield text
    except UnicodeError:
        problem = f"from about here on, this is not {encoding}, or is cut short; see --encoding"
        raise job.fault(line, problem) from None


def lines(texts: Iterator[str], job: Job) -> Iterator[list[str]]:
    """Whole lines, without their endings."""
    partial, count = "", 0
    for text in texts:
        *whole, partial = (partial + text).split("\n") if "\n" in text else [partial + text]
        count += len(whole)
        if whole or not text:
            yield whole
        if len(partial) > LONGEST:
            raise job.fault(count + 1, f"no line end in {LONGEST:,} characters; see --format")
    if partial := partial.rstrip("\x1a"):  # DOS programs end a file with Ctrl-Z
        yield [partial]


def is_text(text: str) -> bool:
    """Whether every byte was valid in the encoding."""
    try:
        text.encode()
    except UnicodeEncodeError:
        return False
    return True
