"""Sends a file's messages to the daemon, several at a time, and counts the outcomes."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from vennd.client.blocking import Client, pipeline
from vennd.errors import VenndError
from vennd.sources.files.detection import read
from vennd.sources.files.job import Job, Message
from vennd.sources.files.streams import InputFile


def send(source: InputFile, job: Job, client: Client, progressed: Callable[[], None]) -> None:
    """Sends a file, and returns once its events are durable.

    If reading fails, the events read so far are still sent and counted before the error is raised.
    """
    feed = _RequestFeed(_messages(source, job), progressed)
    while not feed.ended or feed.too_large:
        for receipt in pipeline(client, "ingest", feed.until_quiet()):
            message = feed.unanswered.popleft()
            if len(message.lines) > 1 and _refused_whole(receipt) == "too_large":
                feed.too_large.append(message)
            else:
                _count(receipt, message)
        progressed()
    if feed.failure:
        raise feed.failure


def _messages(source: InputFile, job: Job) -> Iterator[Message | None]:
    def skipped(name: str) -> None:
        job.report.warn_once(name, f"{name} was skipped, as it is not data")

    try:
        for member in source.members(skipped):
            yield from read(member, replace(job, name=member.name))
    except OSError as error:
        raise VenndError(f"cannot read {source.name}: {error.strerror or error}") from None


class _RequestFeed:
    """Supplies requests to the pipeline, and remembers the messages that await a receipt.

    An error in reading is kept in `failure` rather than raised, so that the pipeline can drain.
    """

    def __init__(self, messages: Iterator[Message | None], progressed: Callable[[], None]) -> None:
        self._messages, self._progressed = messages, progressed
        self.unanswered: deque[Message] = deque()
        self.too_large: list[Message] = []  # refused, and to be sent again in halves
        self.ended = False
        self.failure: BaseException | None = None

    def until_quiet(self) -> Iterator[dict[str, Any]]:
        """The parameters of `ingest` requests, until the file ends or a pipe goes quiet."""
        try:
            for message in self._pending():
                if message is None:
                    return
                self.unanswered.append(message._replace(events=b""))
                job, events, lines, _ = message
                yield {
                    "events": events,
                    "source": job.name.encode(errors="replace").decode(),
                    "lines": lines.start if isinstance(lines, range) else lines,
                    "examples": True,
                }
                self._progressed()
        except (VenndError, KeyboardInterrupt) as failure:
            self.failure = failure
        self.ended = True

    def _pending(self) -> Iterator[Message | None]:
        while True:
            while self.too_large:
                yield from self.too_large.pop().halves()
            if self.ended:
                return
            try:
                message = next(self._messages)
            except StopIteration:
                return
            yield message


def _refused_whole(receipt: dict[str, Any]) -> str | None:
    """The reason, if the daemon took no event of a message and counted it as one rejection."""
    if receipt["accepted"] or sum(receipt["rejected"].values()) != 1:
        return None
    [reason] = receipt["rejected"]
    return str(reason)


def _count(receipt: dict[str, Any], message: Message) -> None:
    job, lines = message.job, message.lines
    job.report.accepted += receipt["accepted"]
    job.report.rejected.update(receipt["rejected"])
    if reason := _refused_whole(receipt):
        job.report.rejected[reason] += len(lines) - 1
    for example in receipt["examples"]:
        where = job.name if example["event"] is None else job.at(lines[example["event"]])
        job.report.example(example["reason"], where, example["detail"])
