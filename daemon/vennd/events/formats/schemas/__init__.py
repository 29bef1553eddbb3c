"""Formats that cannot be read without a schema: Avro and Protobuf.

A source finds the schema, and these readers turn a record into the maps and lists that the same
event would be in JSON. `avro` and `protobuf` each need an extra, so import them only on demand.
"""

from collections.abc import Collection
from importlib import invalidate_caches
from importlib.util import find_spec
from typing import NamedTuple

from vennd.text import install_command

_MODULES = {"avro": ["fastavro"], "protobuf": ["google.protobuf", "google.type", "grpc_tools"]}


class SchemaError(Exception):
    """A schema that cannot be used. The text says why."""


class Wanted(NamedTuple):
    """What a mapping reads of a record: its `paths`, or None for all, and its `time` field's name.

    proto3 does not tell 0 from a number that was never set. In the time, 0 is taken as not set.
    """

    paths: Collection[str] | None = None
    time: str = ""


def names_in(path: str) -> list[str]:
    return path.replace("[", ".").replace("]", "").split(".")


def missing_extra(extra: str) -> str | None:
    """What to tell the user if the libraries of "avro" or "protobuf" are not installed."""
    invalidate_caches()  # They may have been installed since the last look.
    try:
        if all(map(find_spec, _MODULES[extra])):
            return None
    except ImportError:
        pass
    return f"reading {extra.title()} needs an extra: {install_command(extra)}"
