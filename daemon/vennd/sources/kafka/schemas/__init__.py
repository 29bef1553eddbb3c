"""Turns a chunk's Avro and Protobuf records into the documents that the decoder takes.

This is done in two phases. `prepare` runs on the event loop, and fetches the schemas that the
chunk's records name. The function that it returns does no I/O, and may run in a thread.
"""

from vennd.config import Config, Fields
from vennd.config.kafka import KafkaConfig
from vennd.events.formats.schemas import Wanted, names_in
from vennd.events.mapping import FieldMap
from vennd.sources.kafka.schemas.framing import RegistrySchemas
from vennd.sources.kafka.schemas.local import LocalSchema
from vennd.sources.kafka.schemas.parsing import Parse, Schemas

__all__ = ["Parse", "Schemas", "open_schemas"]


def open_schemas(config: Config, settings: KafkaConfig, whole: bool = False) -> Schemas | None:
    """None if the section uses no schemas. Raises ConfigError. It connects to nothing.

    Unless `whole` is set, documents may lack the fields that the section's mapping does not read.
    """
    limit = config.limits.message_size
    mapping = FieldMap(settings.fields or Fields())
    # The items of `each` are not read whole, so its path must not seem to end at them.
    paths = None if whole else [f"{p}." if p == mapping.each else p for p in mapping.paths]
    wanted = Wanted(paths, _time_field(mapping))
    if settings.protobuf:
        return LocalSchema(settings.protobuf, wanted, limit)
    if settings.schema_registry:
        return RegistrySchemas(settings.schema_registry, wanted, limit)
    return None


def _time_field(mapping: FieldMap) -> str:
    """Its name, or "" if the time is a template, or the mapping has another use for that name."""
    if mapping.time_part.template:
        return ""
    others = [*mapping.set_paths, *mapping.key_paths, mapping.weight, *(mapping.attrs or ())]
    name = names_in(mapping.time)[-1]
    return "" if any(name in names_in(other) for other in (*others, *mapping.only)) else name
