"""Records that name their schema in a registry, in either of Confluent's framings.

A schema's id is 00 and four bytes, or 01 and the sixteen of a GUID. It begins the value, or else
is in a header. For Protobuf, the id is followed by the indexes of a message in the schema's file.
A header and its value, joined, therefore read like a value that begins with an id.

No JSON, msgpack or Arrow begins with 00 or 01, so a record with no id goes to the decoder as it is.
"""

import asyncio
import time
from collections import OrderedDict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any
from uuid import UUID

from vennd.config.kafka import RegistryConfig
from vennd.errors import ConfigError
from vennd.events import Envelopes, Message, Refused
from vennd.events.formats.schemas import SchemaError, Wanted, missing_extra
from vennd.events.reasons import MessageError, shown
from vennd.sources.kafka.client.cluster import UnavailableError
from vennd.sources.kafka.client.cursor import next_minute
from vennd.sources.kafka.client.records.chunk import Chunk
from vennd.sources.kafka.schemas.parsing import Parse, Read, as_message
from vennd.sources.kafka.schemas.registry import LARGEST_ID, AbsentError, Registry, Schema
from vennd.store import Gap

_ID_SIZES = {b"\x00": 5, b"\x01": 17}
_VALUE_HEADER, _KEY_HEADER = "__value_schema_id", "__key_schema_id"
_KEPT = 256  # schemas
_AT_ONCE = 8  # requests
_REPLICATION_TIME = 1.0  # One node of a registry may lack a schema that another has just taken.
_LOSS = "records were rejected because the registry lacks their schema, or it cannot be used"


@dataclass(frozen=True)
class _Unusable:
    """Stands for the reader of a schema that is invalid or `absent`."""

    detail: str
    absent: bool

    def __call__(self, _: bytes) -> Any:
        raise MessageError(self.detail)


class RegistrySchemas:
    """Fetches each schema once, and keeps the most recently used."""

    def __init__(self, settings: RegistryConfig, wanted: Wanted, limit: int) -> None:
        if (avro := missing_extra("avro")) and (protobuf := missing_extra("protobuf")):
            raise ConfigError(f"kafka.schema_registry: {avro}; {protobuf}")
        self._registry, self._wanted, self._limit = Registry(settings), wanted, limit
        self._readers: OrderedDict[bytes, Read] = OrderedDict()
        self._absent: set[bytes] = set()  # the ids for which `_REPLICATION_TIME` has been allowed
        self._awaited: bytes | None = None

    async def prepare(self, chunk: Chunk, envelopes: Envelopes | None = None) -> Parse:
        values, keys = chunk.values, envelopes.keys if envelopes else None
        found = chunk.envelopes({"headers"}) if chunk.mentions(b"_schema_id") else None
        headers = found.headers if found else None
        framed = _with_ids(values, headers, _VALUE_HEADER)
        framed_keys = _with_ids(keys, headers, _KEY_HEADER) if keys else []
        ids, key_ids = _ids(framed), _ids(framed_keys)
        readers = await self._readers_for({*ids, *key_ids} - {b""})
        # These records may well be sound, so answers must warn that their events are missing.
        if lost := {name for name, read in readers.items() if isinstance(read, _Unusable)}:
            rows = [at for names in (ids, key_ids) for at, name in enumerate(names) if name in lost]
            topics = sorted({chunk.partition(at).topic for at in rows})
            chunk.gaps += [Gap(topic, _LOSS, next_minute(time.time())) for topic in topics]

        def parse() -> list[Message]:
            messages: list[Message] = list(values)
            for at, (name, data) in enumerate(zip(ids, framed, strict=True)):
                if name and len(values[at] or b"") <= self._limit:
                    read, body = readers[name], data[len(name) :]
                    messages[at] = body if read is bytes else as_message(read, body)
            if isinstance(keys, list):
                for at, (name, data) in enumerate(zip(key_ids, framed_keys, strict=True)):
                    try:
                        keys[at] = readers[name](data[len(name) :]) if name else data
                    except MessageError as error:
                        messages[at] = Refused(f"the record's key: {error}", error.reason)
            return messages

        return parse

    async def recover(self) -> None:
        if self._awaited:
            await self._fetch(self._awaited)
            self._awaited = None

    async def _readers_for(self, ids: set[bytes]) -> dict[bytes, Read]:
        """A reader for each id. If there is no such schema, its reader says so.

        That is asked anew for each chunk, because the id may yet be given to a schema.
        """
        readers = {name: self._readers[name] for name in ids if name in self._readers}
        for name in readers:
            self._readers.move_to_end(name)
        await self._fetch_into(readers, ids - readers.keys())
        absent = {n for n, read in readers.items() if isinstance(read, _Unusable) and read.absent}
        if doubtful := absent - self._absent:
            await asyncio.sleep(_REPLICATION_TIME)
            await self._fetch_into(readers, doubtful)
            self._absent = (self._absent if len(self._absent) < 16 * _KEPT else set()) | doubtful
        return readers

    async def _fetch_into(self, readers: dict[bytes, Read], ids: set[bytes]) -> None:
        left = iter(sorted(ids))

        async def fetch_some() -> None:
            for name in left:
                readers[name] = await self._fetch(name)

        tasks = [asyncio.create_task(fetch_some()) for _ in range(min(len(ids), _AT_ONCE))]
        try:
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()

    async def _fetch(self, name: bytes) -> Read:
        number = int.from_bytes(name[1:])
        if len(name) != _ID_SIZES.get(name[:1]) or (name[0] == 0 and number > LARGEST_ID):
            return _refusing(f"expected a schema's id, found {name.hex(' ')}")
        path = f"schemas/guids/{UUID(int=number)}" if name[0] else f"schemas/ids/{number}"
        try:
            read = await self._reader(await self._registry.schema(path))
        except UnavailableError:
            self._awaited = name
            raise
        except SchemaError as error:
            absent = isinstance(error, AbsentError)
            read = _Unusable(f"{_title(name)} cannot be used: {error}", absent)
            if absent:
                return read
        self._readers[name] = read
        if len(self._readers) > _KEPT:
            self._readers.popitem(last=False)
        return read

    async def _reader(self, schema: Schema) -> Read:
        if schema.kind == "JSON":
            return bytes  # The body is plain JSON, which the decoder parses.
        if schema.kind not in ("AVRO", "PROTOBUF"):
            raise SchemaError(f"expected Avro, Protobuf or JSON Schema, not {shown(schema.kind)}")
        if advice := missing_extra(schema.kind.lower()):
            raise UnavailableError(advice)
        if schema.kind == "AVRO":
            from vennd.events.formats.schemas.avro import AvroReader

            references = list(schema.references.values())
            return (await asyncio.to_thread(AvroReader, schema.text, self._limit, references)).read
        from vennd.events.formats.schemas.protobuf import IndexedReader
        from vennd.sources.kafka.schemas.protoc import link

        return IndexedReader(await link(schema), self._wanted, self._limit).read


def _with_ids(parts: Sequence[Any], headers: Sequence[Any] | None, header: str) -> Sequence[Any]:
    """The records' values or keys, each after the id in its record's header, if it has one."""
    if headers is None:
        return parts
    joined = []
    for part, found in zip(parts, headers, strict=True):
        name = dict(found).get(header) if found and part is not None else None
        joined.append(name + part if name and len(name) >= _ID_SIZES.get(name[:1], 2**31) else part)
    return joined


def _ids(parts: Iterable[bytes | None]) -> list[bytes]:
    """The id that begins each part, or b"" for none."""
    size = _ID_SIZES.get
    return [part[: size(part[:1], 0)] if part else b"" for part in parts]


def _title(name: bytes) -> str:
    return f"schema {UUID(bytes=name[1:]) if name[0] else int.from_bytes(name[1:])}"


def _refusing(detail: str) -> Read:
    def refuse(_: bytes) -> None:
        raise MessageError(detail)

    return refuse
