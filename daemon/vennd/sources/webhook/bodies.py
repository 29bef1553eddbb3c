"""Turning the body of a post into messages: gzip and JSON Lines."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from vennd.errors import VenndError
from vennd.events.formats.documents import detect, load_json
from vennd.events.reasons import MessageError
from vennd.sources.feed import RUN_BYTES, RUN_MESSAGES

_GZIP_START = b"\x1f\x8b"  # No message starts so, so a .gz file can be posted as it is.


class Run(NamedTuple):
    """Consecutive messages of one post. `lines` has their line numbers, if it is JSON Lines."""

    messages: Sequence[bytes]
    lines: Sequence[int] | None
    size: int


class Body(NamedTuple):
    """`gzipped` and `json_lines` are what the headers declare. Both are also recognised without."""

    data: bytes
    gzipped: bool = False
    json_lines: bool = False

    def expand(self, most: int) -> "Body | None":
        """The body uncompressed, or None if that is over `most` bytes. Raises VenndError."""
        if not (self.gzipped or self.data.startswith(_GZIP_START)):
            return self if len(self.data) <= most else None
        try:
            with gzip.GzipFile(fileobj=io.BytesIO(self.data)) as file:
                data = file.read(most + 1)
        except (OSError, EOFError, zlib.error):
            raise VenndError(
                "the body is not gzip, or is damaged or cut short: send it again, "
                "with Content-Encoding: gzip only if it is compressed",
                code="bad_request",
            ) from None
        return Body(data, json_lines=self.json_lines) if len(data) <= most else None

    def runs(self) -> Iterator[Run]:
        """The messages of an uncompressed body, in runs that are each quick to decode."""
        data = self.data
        if not (self.json_lines or _has_lines(data)):
            yield Run([data], None, len(data))
            return
        messages: list[bytes] = []
        numbers: list[int] = []
        size = 0
        for number, line in enumerate(io.BytesIO(data.removeprefix(codecs.BOM_UTF8)), 1):
            if line := line.strip():
                messages.append(line)
                numbers.append(number)
                size += len(line)
            # Blank lines count too, so that a body of nothing else cannot hold the event loop.
            if size >= RUN_BYTES // 2 or number % RUN_MESSAGES == 0:
                yield Run(messages, numbers, size)
                messages, numbers, size = [], [], 0
        if messages:
            yield Run(messages, numbers, size)


def _has_lines(data: bytes) -> bool:
    """Whether this is JSON Lines, and not one document that is laid out over several lines.

    Neither the first nor the last line of such a document is a map or a list by itself. Trying
    both ends means that one broken line does not cost the others.
    """
    if data.find(b"\n", 0, -1) < 0 or detect(data) != "json":
        return False
    data = data.strip()
    first, last = data.find(b"\n"), data.rfind(b"\n")
    return first >= 0 and (_is_document(data[:first]) or _is_document(data[last:]))


def _is_document(line: bytes) -> bool:
    line = line.removeprefix(codecs.BOM_UTF8).strip()
    if line[:1] + line[-1:] not in (b"{}", b"[]"):
        return False
    if len(line) > RUN_BYTES:  # Parsing it could be costly, so its brackets must only balance.
        return line.count(b"{") + line.count(b"[") == line.count(b"}") + line.count(b"]")
    try:
        load_json(line)
    except MessageError:
        return False
    return True
