"""The files that the command's arguments stand for, read as one stream of messages."""

import os
from collections.abc import Iterable, Iterator

from vennd.errors import VenndError
from vennd.sources.files.detection import read
from vennd.sources.files.job import Job, Message, Options, Report
from vennd.sources.files.unpack.folders import find_files
from vennd.sources.files.unpack.streams import InputFile


class Inputs:
    """Folders are listed at once, so that one that cannot be read is refused before any is sent.

    `limit` is the daemon's limits.message_size. `size` is the bytes of all the files, or None if
    one is a pipe. `name` and `position` say how far reading has got.
    """

    def __init__(self, paths: Iterable[str], options: Options, report: Report, limit: int) -> None:
        self.options, self._report, self._limit = options, report, limit
        self._files = []
        for path in paths:
            if not (found := list(find_files(path, self._skipped))):
                self._skipped(f"{path} holds no data files")
            self._files += found
        sizes = [os.path.getsize(p) if os.path.isfile(p) else None for p, _ in self._files]
        self.size = None if None in sizes else sum(filter(None, sizes))
        self.name, self.position = "", 0

    def messages(self) -> Iterator[Message | None]:
        """The messages of each file in turn, with None wherever a pipe goes quiet."""
        for path, partitions in self._files:
            with InputFile(path, partitions) as source:
                self.name, start = source.name, self.position
                for message in self._read(source):
                    self.position = start + source.position
                    yield message
                self.position = start + (source.size or 0)

    def _read(self, source: InputFile) -> Iterator[Message | None]:
        try:
            for member in source.members(self._skipped):
                self._report.files += 1
                job = Job(member.name, self.options, self._report, self._limit, place=member.place)
                yield from read(member, job)
        except OSError as error:
            raise VenndError(f"cannot read {source.name}: {error.strerror or error}") from None

    def _skipped(self, message: str) -> None:
        self._report.warn_once(message, message)
