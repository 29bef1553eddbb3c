"""Which files in a folder or an archive hold data, and the fields that a file's path gives it.

Spark and Hive write a table as a folder of parts, among marker and checksum files. They leave a
partition column out of the parts, and put its value in a folder's name, like `day=2026-07-04`.
"""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import PurePath
from typing import NamedTuple, TypeAlias
from urllib.parse import unquote

from vennd.errors import FormatError, VenndError

Partitions: TypeAlias = dict[str, str | None]

_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_MARKER = re.compile(
    r"\..*|__macosx|thumbs\.db|desktop\.ini|~\$.*|.*\.crc|.*_\$folder\$"
    r"|_(?:success(?:\..*)?|(?:common_|spark_)?metadata|(?:started|committed)_.*)",
    re.IGNORECASE | re.DOTALL,
)
_UNFINISHED = re.compile(r"_temporary|.*\._COPYING_|.*\.(?:tmp|inprogress|partial|crdownload)")
_NOTE = re.compile(
    r".*\.(?:md|pdf|html|rst|docx?)|readme(?:\.\w*)?|licen[cs]e(?:\.txt)?", re.IGNORECASE
)
# These formats keep deleted and replaced rows in their parts, and say so only in a log.
_TABLE_LOGS = {
    "a Delta Lake table": re.compile(r"_delta_log"),
    "a Hudi table": re.compile(r"\.hoodie"),
    "an Iceberg table": re.compile(r"(?:v\d+|\d{5}-[-0-9a-f]{36})\.metadata\.json"),
}
_ENDINGS = re.compile(
    r"(?:\.(?:csv|tsv|psv|tab|txt|dat|log|json|jsonl|ndjson|msgpack|mpk|parquet|parq|pq|avro"
    r"|arrows?|feather|ipc|xlsx|xlsm|gz|gzip|zst|zstd|bz2|xz|zip|deflate|snappy|lz4|br)"
    r"(?:(?<=\.log)\.\d{1,3})?){1,4}$",  # a rotated log has a number after its ending
    re.IGNORECASE,
)


class Found(NamedTuple):
    """A file to read. `partitions` are those below the folder that was given, if one was."""

    path: str
    partitions: Partitions


def stem(path: str) -> str:
    """A file's name without its endings: the value of `@file`. Other dots are part of the name."""
    name = PurePath(path).name
    return _ENDINGS.sub("", name) or name


def partitions(folders: Iterable[str]) -> Partitions:
    """The columns that folders with these names give. Hive escapes characters as URLs do."""
    found: Partitions = {}
    for folder in folders:
        name, equals, value = folder.partition("=")
        if name and equals:
            text = None if value == _NULL_PARTITION else unquote(value, errors="surrogateescape")
            found[unquote(name)] = text or None
    return found


def is_data(path: str, name: str, is_folder: bool, skipped: Callable[[str], None]) -> bool:
    """Whether to read a file or folder called `name`. If it may hold data, `skipped` says why not.

    Raises FormatError if it shows that the parts beside it are not a table's current rows.
    """
    for kind, pattern in _TABLE_LOGS.items():
        if pattern.fullmatch(name):
            raise FormatError(
                f"{path} marks {kind}, whose files also hold rows that were deleted or replaced; "
                "export the table as plain Parquet, or name the files to read"
            )
    if is_folder and "=" in name and not name.startswith("."):
        return True
    if _MARKER.fullmatch(name):
        return False
    if _UNFINISHED.fullmatch(name):
        skipped(f"{path} was skipped, as it is unfinished; rows may be missing")
    elif _NOTE.fullmatch(name) and not is_folder:
        skipped(f"{path} was skipped, as it is not data")
    else:
        return True
    return False


def find_files(path: str, skipped: Callable[[str], None]) -> Iterator[Found]:
    """The path itself, or if it is a folder, the data files at any depth, in order of name."""
    if path == "-" or not os.path.isdir(path):
        yield Found(path, {})
        return
    own = partitions([os.path.basename(os.path.abspath(path))])
    pending: list[tuple[str, Partitions, set[str]]] = [(path, own, {os.path.realpath(path)})]
    while pending:
        folder, columns, above = pending.pop()
        inner = []
        for entry in _listing(folder):
            if not is_data(entry.path, entry.name, is_folder := os.path.isdir(entry), skipped):
                continue
            if entry.name.startswith("_") and "=" not in entry.name:
                skipped(f"{entry.path} was skipped, as Spark skips names that begin with _")
            elif os.path.isfile(entry):
                yield Found(entry.path, columns)
            elif not is_folder:
                skipped(f"{entry.path} was skipped, as it is not a file, or is a broken link")
            elif (real := os.path.realpath(entry.path)) not in above:  # or a link would loop
                inner.append((entry.path, columns | partitions([entry.name]), above | {real}))
        pending += reversed(inner)


def _listing(folder: str) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(folder) as entries:
            return sorted(entries, key=lambda entry: entry.name)
    except OSError as error:
        raise VenndError(f"cannot read {folder}: {error.strerror}") from None
