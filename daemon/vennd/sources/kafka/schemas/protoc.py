"""Links a registry's Protobuf schema and its imports into descriptors, with protoc.

A registry gives each file as .proto text, or as a descriptor in base64. It gives none of the
standard imports. protoc, which grpcio-tools ships, takes both forms. It runs in a process of its
own, so that no schema can crash or stall the daemon.
"""

import asyncio
import base64
import errno
import re
import sys
import tempfile
from collections.abc import Iterable
from importlib import resources
from pathlib import Path
from subprocess import DEVNULL, PIPE

from google.protobuf.descriptor import FileDescriptor
from google.protobuf.descriptor_pb2 import DescriptorProto, FileDescriptorProto, FileDescriptorSet
from google.protobuf.message import DecodeError
from google.type import date_pb2

from vennd.events.formats.schemas import SchemaError
from vennd.events.formats.schemas.protobuf import pool_of
from vennd.events.reasons import shown
from vennd.sources.kafka.client.cluster import UnavailableError
from vennd.sources.kafka.schemas.registry import Schema
from vennd.text import printable

_ROOT = "vennd-schema.proto"
_TIMEOUT = 30.0
_WARNING = re.compile(r"^WARNING:|^W[0-9]{4} |: warning:")
_BAD_PATH = (errno.EEXIST, errno.EISDIR, errno.ENOTDIR, errno.ENAMETOOLONG)
# Registries print a map as the entry type that it stands for, with an option that protoc refuses in
# text. An option that has no effect here takes its place, and is swapped back afterwards.
_MAP_ENTRY = re.compile(r"\boption\s+map_entry\s*=\s*true\s*;")
_STAND_IN = "option no_standard_descriptor_accessor = true;"


async def link(schema: Schema) -> FileDescriptor:
    """Raises SchemaError if the schema is at fault, and otherwise UnavailableError."""
    try:
        with tempfile.TemporaryDirectory(prefix="vennd-") as folder:
            _write(Path(folder), schema.references | {_ROOT: schema.text})
            files = FileDescriptorSet.FromString(await _run(folder)).file
    except OSError as error:
        cause = error.strerror or "it did not end in time"
        raise UnavailableError(f"cannot run protoc in a temporary folder: {cause}") from None
    except DecodeError:
        raise SchemaError("it is nested too deeply") from None
    for file in files:
        _restore_maps(file.message_type)
    root: FileDescriptor = pool_of(files).FindFileByName(_ROOT)
    return root


def _write(folder: Path, files: dict[str, str]) -> None:
    """Puts the texts under text/, and the descriptors in one file."""
    (folder / "text").mkdir()
    serialized = FileDescriptorSet()
    for name, text in files.items():
        refusal = SchemaError(f"it imports {shown(name)}, which is not a plain relative path")
        if not name.isprintable() or name.count("/") > 64 or {"", ".."} & set(name.split("/")):
            raise refusal
        if (descriptor := _as_descriptor(text)) is not None:
            descriptor.name = name
            serialized.file.append(descriptor)
            continue
        path = folder / "text" / name
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(_MAP_ENTRY.sub(_STAND_IN, text).encode(errors="replace"))
        except OSError as error:
            raise (refusal if error.errno in _BAD_PATH else error) from None
    (folder / "serialized").write_bytes(serialized.SerializeToString())


def _as_descriptor(text: str) -> FileDescriptorProto | None:
    try:
        return FileDescriptorProto.FromString(base64.b64decode(text, validate=True))
    except (ValueError, DecodeError):
        return None


async def _run(folder: str) -> bytes:
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", "grpc_tools.protoc"),
        f"--proto_path={folder}/text",
        f"--proto_path=google/type={Path(date_pb2.__file__).parent}",
        f"--proto_path={resources.files(__package__) / 'imports'}",
        f"--descriptor_set_in={folder}/serialized",
        *("--include_imports", "--descriptor_set_out=/dev/stdout", _ROOT),
        stdin=DEVNULL,
        stdout=PIPE,
        stderr=PIPE,
    )
    try:
        output, complaints = await asyncio.wait_for(process.communicate(), _TIMEOUT)
    finally:
        if process.returncode is None:
            process.kill()
            await process.communicate()
    if not process.returncode:
        return output
    lines = complaints.decode(errors="replace").replace(f"{folder}/text/", "").splitlines()
    lines = [line for line in lines if not _WARNING.search(line)]
    if process.returncode != 1 or not lines or "Traceback (most recent call last):" in lines:
        last = printable(lines[-1][:200]) if lines else "no message"
        raise UnavailableError(f"protoc failed with status {process.returncode} ({last})")
    first = lines[0].removeprefix(f"{_ROOT}:").strip()
    raise SchemaError(f"protoc says: {printable(first[:200])}")


def _restore_maps(messages: Iterable[DescriptorProto]) -> None:
    for message in messages:
        if message.options.no_standard_descriptor_accessor and message.name.endswith("Entry"):
            message.options.map_entry = True
        _restore_maps(message.nested_type)
