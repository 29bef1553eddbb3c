"""Protobuf records of one type, whose schema is in a descriptor file."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from vennd.config.kafka import ProtobufConfig
from vennd.errors import ConfigError
from vennd.events import Envelopes, Message
from vennd.events.formats.schemas import SchemaError, Wanted, missing_extra
from vennd.events.reasons import MessageError
from vennd.sources.kafka.client.records.chunk import Chunk
from vennd.sources.kafka.schemas.parsing import Parse, as_message
from vennd.text import suggestion

_MAKE = "make it with: protoc --include_imports --descriptor_set_out=FILE your.proto"


class LocalSchema:
    def __init__(self, settings: ProtobufConfig, wanted: Wanted, limit: int) -> None:
        if advice := missing_extra("protobuf"):
            raise ConfigError(f"kafka.protobuf: {advice}")
        from vennd.events.formats.schemas.protobuf import ProtobufReader

        try:
            self._reader = ProtobufReader(_message_type(settings), wanted, limit)
        except SchemaError as error:
            where = f"kafka.protobuf.descriptors: {settings.descriptors}"
            raise ConfigError(f"{where} cannot be used ({error}); {_MAKE}") from None
        self._limit = limit
        self._read = self._reader.read_prefixed if settings.length_prefixed else self._read_bare

    async def prepare(self, chunk: Chunk, envelopes: Envelopes | None = None) -> Parse:
        def parse() -> list[Message]:
            # The decoder has its own words for a tombstone, and for a value that is too large.
            read, limit = self._read, self._limit
            return [v if v is None or len(v) > limit else as_message(read, v) for v in chunk.values]

        return parse

    async def recover(self) -> None:
        """There is nothing to wait for, as the file was read at the start."""

    def _read_bare(self, data: bytes) -> Any:
        try:
            return self._reader.read(data)
        except MessageError as error:
            if error.reason != "bad_message":
                raise
            advice = "if it follows its length, set protobuf.length_prefixed = true"
            if data[0] == 0:
                advice = "if it begins with a schema's id, set schema_registry instead of protobuf"
            raise MessageError(f"{error}; {advice}") from None


def _message_type(settings: ProtobufConfig) -> Any:
    from google.protobuf.descriptor_pb2 import FileDescriptorSet
    from google.protobuf.message import DecodeError

    from vennd.events.formats.schemas.protobuf import pool_of

    path = settings.descriptors
    try:
        files = FileDescriptorSet.FromString(Path(path).read_bytes()).file
    except OSError as error:
        raise ConfigError(
            f"kafka.protobuf.descriptors: cannot read {path}: {error.strerror}"
        ) from None
    except DecodeError:
        raise SchemaError("it is not a descriptor set") from None
    pool, wanted = pool_of(files), settings.message.removeprefix(".")
    names = [name for file in files for name in _names(file.package, file.message_type)]
    if wanted in names:
        return pool.FindMessageTypeByName(wanted)
    if not names:
        raise SchemaError("it defines no messages")
    whole = [name for name in names if name.endswith(f".{wanted}")]
    hint = suggestion(whole[0] if whole else wanted, names) or f"; it has {', '.join(names[-8:])}"
    raise ConfigError(f"kafka.protobuf.message: {path} has no message {wanted!r}{hint}")


def _names(scope: str, messages: Iterable[Any]) -> Iterator[str]:
    for message in messages:
        if not message.options.map_entry:
            yield (name := f"{scope}.{message.name}".removeprefix("."))
            yield from _names(name, message.nested_type)
