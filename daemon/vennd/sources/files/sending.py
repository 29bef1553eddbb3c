"""Sends the messages of files to the daemon, several at a time, and counts the outcomes."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import msgspec

from vennd.client.blocking import Client, pipeline
from vennd.errors import VenndError
from vennd.events.report.summary import Summary
from vennd.sources.files.inputs import Inputs
from vennd.sources.files.job import Message
from vennd.sources.files.keys import MANY_NULL_KEYS, PLACEHOLDER


def send(inputs: Inputs, client: Client, progressed: Callable[[], None]) -> None:
    """Sends the files, and returns once their events are durable. A dry run only previews them.

    If reading fails, the events read so far are still sent and counted before the error is raised.
    """
    feed = _RequestFeed(inputs.messages(), progressed)
    method = "preview" if inputs.options.dry_run else "ingest"
    while not feed.ended or feed.too_large:
        for receipt in pipeline(client, method, feed.until_quiet()):
            message = feed.unanswered.popleft()
            if len(message.lines) > 1 and _refused_whole(receipt) == "too_large":
                feed.too_large.append(message)
            else:
                _count(receipt, message)
        progressed()
    if feed.failure:
        raise feed.failure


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
                    "summary": True,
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

    def where(found: dict[str, Any]) -> str:
        return job.name if found["event"] is None else job.at(lines[found["event"]])

    for example in receipt["examples"]:
        job.report.example(example["reason"], where(example), example["detail"])
    for warning in receipt.get("warnings", ()):
        counted_here = max(job.report.null_keys.values(), default=0) >= MANY_NULL_KEYS
        if warning["kind"] != PLACEHOLDER or not counted_here:
            job.report.warn_once(warning["kind"], f"{where(warning)}: {warning['detail']}")
    job.report.summary.merge(msgspec.convert(receipt.get("summary", {}), Summary))
