"""What a source needs of its schemas, wherever they come from."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

from vennd.events import Envelopes, Message, Refused
from vennd.events.reasons import MessageError, shown
from vennd.sources.kafka.client.records.chunk import Chunk

Read: TypeAlias = Callable[[bytes], Any]  # raises MessageError
Parse: TypeAlias = Callable[[], list[Message]]


class Schemas(Protocol):
    async def prepare(self, chunk: Chunk, envelopes: Envelopes | None = None) -> Parse:
        """A function that gives a message for each of the chunk's values.

        It also parses, in place, those of the `envelopes`' keys that name a schema. If a
        record's schema is lost, the chunk gets a gap.
        Raises UnavailableError if a schema cannot be had now, but may be later.
        """

    async def recover(self) -> None:
        """Raises UnavailableError while the last `prepare` that failed would still fail."""


def as_message(read: Read, data: bytes) -> Message:
    """The document in some bytes, or else the reason that there is none."""
    try:
        value = read(data)
    except MessageError as error:
        return Refused(str(error), error.reason)
    if type(value) is dict or type(value) is list:
        return value
    return Refused(f"expected its schema to give a record or a list of them, not {shown(value)}")
