"""Parquet and Arrow, which go to the daemon as Arrow, with no Python object for each row."""

import io
import sys
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import pyarrow as pa

from vennd.errors import FormatError
from vennd.events.columns import Coded, to_list
from vennd.events.formats.arrow.columns import load_arrow
from vennd.events.reasons import MessageError
from vennd.sources.files.formats.time_formats import EPOCH
from vennd.sources.files.job import Job, Message
from vennd.sources.files.messages import NULL_WORDS, messages, too_large
from vennd.sources.files.names import find_column, no_column
from vennd.sources.files.streams import Blocks, Member, seekable

_ROWS = 2**17
_BYTES = 2**24
_SAMPLED = 2**12


def read_columnar(member: Member, format: str, job: Job) -> Iterator[Message | None]:
    first = 1
    try:
        for batch in _parquet(member, job) if format == "parquet" else _arrow(member, job):
            for start in range(0, len(batch), _ROWS):
                part = batch.slice(start, _ROWS)
                yield from _messages(part, range(first, first + len(part)), job)
                first += len(part)
            if member.live and format == "arrow":
                yield None
    except MessageError as error:
        raise FormatError(f"{job.name}: {error}") from None
    except (pa.ArrowException, OSError, ValueError, OverflowError, MemoryError) as error:
        problem = f"is cut short, damaged or not {format.title()}"
        raise FormatError(f"{job.name} {problem} ({str(error).strip() or 'too large'})") from None


def _parquet(member: Member, job: Job) -> Iterator[Any]:
    from pyarrow import parquet

    with seekable(member) as file:
        footer = parquet.ParquetFile(file)
        schema, mapping = footer.schema_arrow, job.options.mapping
        roots = _roots(schema.names, job)
        repeating = {*mapping.set_paths, *(mapping.attrs or ())} - {mapping.key}
        coded = [schema.field(roots[path]) for path in repeating & set(roots)]
        reader = parquet.ParquetFile(
            file,
            metadata=footer.metadata,
            read_dictionary=[field.name for field in coded if field.type.num_fields == 0],
            buffer_size=2**20,
            pre_buffer=False,
            page_checksum_verification=True,
        )
        wanted = [schema.names[at] for at in sorted(set(roots.values()))]
        yield from reader.iter_batches(_ROWS, columns=wanted, use_threads=False)


def _arrow(member: Member, job: Job) -> Iterator[Any]:
    if member.head.startswith(b"ARROW1"):
        with seekable(member) as file:
            reader = pa.ipc.open_file(file)
            batches = map(reader.get_batch, range(reader.num_record_batches))
            yield from _joined(_checked(reader.schema, batches, job))
    else:
        reader = pa.ipc.open_stream(io.BufferedReader(_BlockFile(member.blocks)))
        checked = _checked(reader.schema, reader, job)
        yield from checked if member.live else _joined(checked)


def _checked(schema: Any, batches: Iterable[Any], job: Job) -> Iterator[Any]:
    """Validates the wanted columns. pyarrow trusts its input, and may crash on unvalidated data."""
    wanted = sorted(set(_roots(schema.names, job).values()))
    for batch in batches:
        batch.validate()
        selected = batch.select(wanted)
        selected.validate(full=True)
        yield selected


class _BlockFile(io.RawIOBase):
    def __init__(self, blocks: Blocks) -> None:
        self._blocks, self._rest = filter(None, blocks), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._blocks, b""))
        size = min(len(buffer), len(self._rest))
        buffer[:size], self._rest = self._rest[:size], self._rest[size:]
        return size


def _joined(batches: Iterable[Any]) -> Iterator[Any]:
    """Small batches as larger ones, since each message waits for a checkpoint."""
    held, rows, size = [], 0, 0
    for batch in batches:
        held.append(batch)
        rows, size = rows + len(batch), size + batch.get_total_buffer_size()
        if rows >= _ROWS // 2 or size >= _BYTES or len(held) >= 1024:
            yield from _combined(held)
            held, rows, size = [], 0, 0
    if held:
        yield from _combined(held)


def _combined(batches: list[Any]) -> list[Any]:
    try:
        return list(pa.Table.from_batches(batches).combine_chunks().to_batches())
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):  # not all dictionaries can be united
        return batches


def _roots(names: list[str], job: Job) -> dict[str, int]:
    """The column that holds each wanted field, by the field's path or by its first step."""
    roots = {}
    for path in job.options.mapping.paths:
        for root in (path, path.partition(".")[0]):
            if (at := find_column(root, names, job)) is not None:
                roots[root] = at
                break
        else:
            if path in job.options.required:
                raise no_column(path, names, job)
    return roots


def _fields(batch: Any, job: Job) -> dict[str, Any]:
    """The array of each wanted field that the batch has."""
    roots, found = _roots(batch.schema.names, job), {}
    for path in job.options.mapping.paths:
        root, *steps = [path] if path in roots else path.split(".")
        if root in roots:
            array = batch.column(roots[root])
            for step in steps:
                names = (
                    [field.name for field in array.type] if pa.types.is_struct(array.type) else []
                )
                if step not in names:
                    raise no_column(path, [f"{root}.{name}" for name in names] or [root], job)
                array = _inner(array, names.index(step), path)
            found[path] = array
    return found


def _inner(struct: Any, index: int, path: str) -> Any:
    """A struct's field, null wherever the struct is. Refuses a union, on which pyarrow aborts."""
    from pyarrow import compute

    kind = struct.type.field(index).type
    if pa.types.is_union(getattr(kind, "storage_type", kind)):
        raise MessageError(f"{path!r} is a union, which is not read; cast it to text or a number")
    return compute.struct_field(struct, [index])


def _messages(batch: Any, rows: range, job: Job) -> Iterator[Message]:
    options, mapping = job.options, job.options.mapping
    fields = _fields(batch, job)
    for path in {*mapping.set_paths, *(mapping.attrs or ())} - {mapping.time}:
        if pa.types.is_temporal(fields[path].type):  # as a table's cell would show it
            fields[path] = fields[path].cast(pa.string())
    _check_types(fields, job)
    sets = (
        None
        if options.missing or options.time_format not in (None, EPOCH)
        else _sets(fields, len(rows), job)
    )
    if sets is None:
        return messages(mapping.of_columns(_columns(fields)), rows, job)
    _count_null_keys(fields[mapping.key], job)
    parts = {"set": sets, "key": fields[mapping.key]}
    parts |= {"weight": fields.get(mapping.weight), "time": fields.get(mapping.time)}
    if mapping.attrs is None:
        parts["attrs"] = fields.get("attrs")
    elif names := list(dict.fromkeys(mapping.attrs)):
        parts["attrs"] = pa.StructArray.from_arrays(
            [_sliceable(fields[n], job) for n in names], names
        )
    arrays = {name: _sliceable(array, job) for name, array in parts.items() if array is not None}
    return _fitted(pa.record_batch(arrays), rows, job)


def _check_types(fields: dict[str, Any], job: Job) -> None:
    """Refuses the file at once, where the daemon would refuse each of its messages."""
    for path, column in _columns({path: array[:1] for path, array in fields.items()}).items():
        if isinstance(column, dict) and (path != "attrs" or path in job.options.required):
            inner = f"{path}.{next(iter(column), 'field')}"
            raise MessageError(f"{path!r} is a struct; name a field inside it, like {inner!r}")


def _sets(fields: dict[str, Any], count: int, job: Job) -> Any | None:
    """The `set` column, or None if the templates give what no Arrow column of text can hold."""
    mapping = job.options.mapping
    if mapping.verbatim:
        return fields[mapping.set_paths[0]]
    sets = mapping.sets(_columns({path: fields[path] for path in mapping.set_paths}), count)
    assert isinstance(sets, Coded)
    names = to_list(sets.values)
    if not all(name is None or type(name) is str for name in names):
        return None
    return pa.DictionaryArray.from_arrays(sets.codes.astype("int32"), pa.array(names, pa.string()))


def _sliceable(array: Any, job: Job) -> Any:
    """The array in a form that is small once sliced.

    A slice of a dictionary or view array would carry the whole dictionary or all the buffers.
    """
    if isinstance(array, pa.DictionaryArray) and array.dictionary.nbytes > job.limit // 64:
        array = _sliceable(array.dictionary, job).take(array.indices)
    if array.type in (pa.string_view(), pa.binary_view()):  # which pyarrow's cast can crash on
        return pa.array(to_list(_columns({"texts": array})["texts"]), pa.large_binary())
    return array


def _count_null_keys(keys: Any, job: Job) -> None:
    """Counts keys like "NA" in a sample, which is enough to tell whether there are many."""
    if not pa.types.is_primitive(keys.type):
        sample = to_list(_columns({"key": keys.slice(0, _SAMPLED)})["key"])
        words = {word.encode(): word for word in NULL_WORDS}
        job.report.null_keys.update(words[k] for k in sample if type(k) is bytes and k in words)


def _stream_of(batch: Any) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    return bytes(sink.getvalue())


def _columns(arrays: dict[str, Any]) -> dict[str, Any]:
    """The arrays as the daemon would read them."""
    if not arrays:
        return {}
    return load_arrow(_stream_of(pa.record_batch(arrays)), arrays, sys.maxsize)[0]


def _fitted(batch: Any, rows: range, job: Job) -> Iterator[Message]:
    data = _stream_of(batch)
    values = len(rows) * sum(1 + 8 * field.type.num_fields for field in batch.schema)
    # The daemon counts values as well as bytes, however they are encoded.
    if len(data) + 2 * values <= job.limit and _fits_store(batch, job):
        yield Message(job, data, rows, partial(_halves, data, rows, job))
    elif len(rows) == 1:
        too_large(rows[0], job)
    else:
        yield from _halves(data, rows, job)


def _fits_store(batch: Any, job: Job) -> bool:
    sets, most_sets = batch["set"], 1
    if isinstance(sets, pa.ListArray | pa.LargeListArray | pa.FixedSizeListArray):
        most_sets = int(sets.value_lengths().fill_null(1).to_numpy().max())
    return job.fits_store(len(batch), most_sets, batch.nbytes - sets.nbytes, sets.nbytes)


def _halves(data: bytes, rows: range, job: Job) -> Iterator[Message]:
    batch = pa.ipc.open_stream(data).read_next_batch()
    for half in (slice(len(rows) // 2), slice(len(rows) // 2, None)):
        yield from _fitted(batch[half], rows[half], job)
