"""Takes records through a source's schemas and decoder, with no broker or daemon."""

import asyncio
import tempfile
import time
import tomllib
from pathlib import Path
from types import SimpleNamespace

from aiokafka.record.default_records import DefaultRecordBatchBuilder

from tests.support import tolls
from tests.support.streams import source
from vennd.config import parse
from vennd.events import Decoder
from vennd.sources.kafka.client.cluster import Partition
from vennd.sources.kafka.client.records.chunk import Chunk
from vennd.sources.kafka.schemas import open_schemas
from vennd.store import Store

EXACT = "[sketch]\nk = 4096\n"  # so that every event counts towards the digest


def chunk_of(records):
    """Each record is a value, or a tuple of a key, a value and headers."""
    builder, chunk = DefaultRecordBatchBuilder(2, 0, 0, -1, -1, -1, 2**30), Chunk()
    for offset, record in enumerate(records):
        key, value, headers = record if isinstance(record, tuple) else (None, record, [])
        builder.append(offset, 1593864000000, key, value, headers)
    chunk.add(Partition("t", 0), bytes(builder.build()), None)
    return chunk


class Reader:
    def __init__(self, config=EXACT, **settings):
        section = source(
            SimpleNamespace(address="127.0.0.1:1"), "t", **{"fields": tolls.FIELDS} | settings
        )
        self.config = parse(tomllib.loads(config + section))
        [settings] = self.config.kafka
        self.schemas = open_schemas(self.config, settings)
        self._decoder = Decoder(self.config, fields=settings.fields)

    def decode(self, records):
        chunk = chunk_of(records)
        envelopes = chunk.envelopes(self._decoder.envelope_parts)
        messages = asyncio.run(self.schemas.prepare(chunk, envelopes))()
        return self._decoder.decode(messages, time.time(), chunk.times(), envelopes)

    def digest(self, records):
        decoded = self.decode(records)
        assert decoded.rejections == []
        with tempfile.TemporaryDirectory() as folder:
            store = Store(Path(folder), self.config)
            store.add(decoded.batch)
            with store.view(time.time()) as view:
                digest = view.digest()
            store.close()
        return digest

    def details(self, records):
        """The detail of each rejected record, by its index."""
        return {each.message: each.detail for each in self.decode(records).rejections}
