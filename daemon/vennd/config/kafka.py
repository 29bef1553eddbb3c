"""The `[[kafka]]` and `[worker]` sections."""

from typing import Literal

from vennd.config.fields import Fields
from vennd.config.types import Section


class KafkaConfig(Section, frozen=True):
    bootstrap_servers: str | tuple[str, ...]
    topics: tuple[str, ...]
    group: str = "vennd"
    format: Literal["auto", "json", "msgpack", "arrow", "sketches"] = "auto"
    fields: Fields | None = None


class WorkerConfig(Section, frozen=True):
    sketch_topic: str = "vennd.sketches"
