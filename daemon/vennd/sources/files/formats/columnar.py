"""Parquet and Arrow, which go to the daemon as Arrow, with no Python object for each row."""

import io
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from datetime import date
from functools import partial
from typing import Any

import pyarrow as pa

from vennd.config.time_format import EPOCH
from vennd.errors import FormatError
from vennd.events.columns import Coded, to_list
from vennd.events.mapping.paths import first_step, steps
from vennd.events.reasons import MessageError
from vennd.events.report.survey import SURVEYED
from vennd.sources.files.formats.arrays import (
    columns_of,
    in_utc,
    inner,
    is_binary,
    is_list,
    is_text,
    scalars_of,
    sliceable,
    stream_of,
    values_of,
)
from vennd.sources.files.formats.documents import check_fields
from vennd.sources.files.job import Job, Message
from vennd.sources.files.keys import check_keys
from vennd.sources.files.mapping import map_columns, map_records
from vennd.sources.files.messages import messages, too_large
from vennd.sources.files.names import find_column, lacking, no_column
from vennd.sources.files.unpack import characters
from vennd.sources.files.unpack.compression import Blocks
from vennd.sources.files.unpack.streams import Member, seekable

_ROWS = 2**17
_BYTES = 2**24
_NESTED_BYTES = 2**20  # of rows that become Python objects together
_SAMPLED = 2**12
_SURVEYED_COLUMNS = 64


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
        instants = _int96_times(footer.schema, [schema.names[at] for at in roots.values()], job)
        reader = parquet.ParquetFile(
            file,
            metadata=footer.metadata,
            read_dictionary=[field.name for field in coded if field.type.num_fields == 0],
            buffer_size=2**20,
            pre_buffer=False,
            page_checksum_verification=True,
            # In nanoseconds, a time like 9999-12-31 would wrap around to some other year.
            coerce_int96_timestamp_unit="ms" if instants else None,
        )
        _survey(schema, lambda names: next(reader.iter_batches(SURVEYED, columns=names)), job)
        wanted = [schema.names[at] for at in sorted(set(roots.values()))]
        for batch in reader.iter_batches(_ROWS, columns=wanted, use_threads=False):
            for root, inside in instants:
                at = batch.schema.names.index(root)
                batch = batch.set_column(at, root, in_utc(batch.column(at), inside))
            yield batch


def _int96_times(schema: Any, roots: list[str], job: Job) -> list[tuple[str, list[str]]]:
    """The column, and the steps into it, of each INT96 that may be the events' time.

    Spark and Hive write those in UTC, but the type has no way to say so.
    """
    names = {steps(path)[-1].strip().casefold() for path in job.options.mapping.time_paths}
    leaves = (schema.column(at) for at in range(len(schema)))
    return [
        (root, leaf.path[len(root) + 1 :].split("."))
        for leaf in leaves
        if leaf.physical_type == "INT96" and leaf.name.split(".")[-1].strip().casefold() in names
        for root in set(roots)
        if f"{leaf.path}.".startswith(f"{root}.")
    ]


def _survey(schema: Any, first_rows: Callable[[list[str]], Any], job: Job) -> None:
    """Notes the columns. Unwanted ones are read only if the file seems to lack its time."""
    job.survey([{f.name: date.min if _holds_times(f.type) else None for f in schema}])
    mapping = job.options.mapping
    if mapping.time and job.options.fields.time is None and "time" not in _roots(schema.names, job):
        names = [field.name for field in schema if not is_list(field.type)][:_SURVEYED_COLUMNS]
        # A flaw in a column that nobody asked for must not cost the file.
        with suppress(
            pa.ArrowException, OSError, ValueError, LookupError, StopIteration, MessageError
        ):
            batch = first_rows(names)
            batch.validate(full=True)
            job.survey(values_of(batch.slice(0, SURVEYED).to_struct_array(), ""))


def _holds_times(kind: Any) -> bool:
    return bool(pa.types.is_timestamp(kind) or pa.types.is_date(kind))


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
    for number, batch in enumerate(batches):
        batch.validate()
        if not number:
            _survey(schema, batch.select, job)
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
    mapping, roots, found = job.options.mapping, {}, []
    for path in mapping.paths:
        for root in (path, first_step(path)[0]):
            if (at := find_column(root, names, job)) is not None:
                roots[root] = at
                found.append(path)
                break
    for path in lacking(found, job):
        if mapping.each in (None, path):  # or else it may be a field of the list's items
            raise no_column(path, names, job)
    return roots


def _fields(batch: Any, job: Job) -> dict[str, Any] | None:
    """The array of each wanted field that the file has. None if one is inside a list or a map."""
    roots, found = _roots(batch.schema.names, job), {}
    for path in job.options.mapping.paths:
        root, *inside = [path] if path in roots else steps(path)
        if root in roots:
            array = batch.column(roots[root])
            for step in inside:
                if is_list(array.type) or _holds_json(array):
                    return None
                names = (
                    [field.name for field in array.type] if pa.types.is_struct(array.type) else []
                )
                if step not in names:
                    raise no_column(path, [f"{root}.{name}" for name in names] or [root], job)
                array = inner(array, names.index(step), path)
            found[path] = array
        elif path in job.shared:
            if type(value := job.typed_shared[path]) is str and not characters.is_text(value):
                value = value.encode(errors="surrogateescape")  # which the daemon rejects
            found[path] = pa.repeat(value, len(batch))
    return found


def _holds_json(array: Any) -> bool:
    """Whether it is a column of serialised maps, as an archive of a Kafka topic has."""
    texts = scalars_of(array.slice(0, _SAMPLED)) if is_text(array.type) else []
    return any(text and text.lstrip().startswith("{") for text in texts)


def _messages(batch: Any, rows: range, job: Job) -> Iterator[Message]:
    options, mapping = job.options, job.options.mapping
    if mapping.each or (fields := _fields(batch, job)) is None:
        return _nested_messages(batch, rows, job)
    as_text = {*options.text_paths, *mapping.only, *(mapping.attrs or ())} - {
        mapping.time,
        mapping.key,
    }
    for path in as_text & set(fields):
        if pa.types.is_temporal(fields[path].type):  # as a table's cell would show it
            fields[path] = fields[path].cast(pa.string())
    _check_types(fields, job)
    as_it_is = not mapping.reshapes and options.fields.time_format in (None, EPOCH)
    # The mapper warns of packed bytes that would be read as text.
    named = [*(() if mapping.set_paths == ["set"] else mapping.set_paths), *(mapping.attrs or ())]
    as_it_is &= not any(is_binary(fields[path].type) for path in named)
    if not as_it_is or (sets := _sets(fields, len(rows), job)) is None:
        columns = columns_of(fields)
        typed = {*mapping.key_paths, *mapping.forms} & set(fields)  # text must differ from bytes
        columns |= {path: scalars_of(fields[path]) for path in typed}
        return messages(*map_columns(columns, rows, job), job)
    _check_keys(fields[mapping.key], rows, job)
    parts = {"set": sets, "key": fields[mapping.key]}
    parts |= {"weight": fields.get(mapping.weight), "time": fields.get(mapping.time)}
    if mapping.attrs is None:
        parts["attrs"] = fields.get("attrs")
    elif names := list(dict.fromkeys(mapping.attrs)):
        parts["attrs"] = pa.StructArray.from_arrays(
            [sliceable(fields[n], job) for n in names], names
        )
    arrays = {name: sliceable(array, job) for name, array in parts.items() if array is not None}
    return _fitted(pa.record_batch(arrays), rows, job)


def _nested_messages(batch: Any, rows: range, job: Job) -> Iterator[Message]:
    """Reads the rows as records, which is slower, but lets the mapping reach into their lists."""
    roots = _roots(batch.schema.names, job)
    step = max(_NESTED_BYTES * len(batch) // max(batch.nbytes, _NESTED_BYTES), 1)
    for start in range(0, len(batch), step):
        part = batch.slice(start, step)
        columns = [values_of(part.column(at), root) for root, at in roots.items()]
        records = [dict(zip(roots, row, strict=True)) for row in zip(*columns, strict=True)]
        check_fields(records, job)
        yield from messages(*map_records(records, rows[start : start + step], job), job)


def _check_types(fields: dict[str, Any], job: Job) -> None:
    """Refuses the file at once, where the daemon would refuse each of its messages."""
    for path, column in columns_of({path: array[:1] for path, array in fields.items()}).items():
        if isinstance(column, dict) and (path != "attrs" or path in job.required):
            field = f"{path}.{next(iter(column), 'field')}"
            raise MessageError(f"{path!r} is a struct; name a field inside it, like {field!r}")


def _sets(fields: dict[str, Any], count: int, job: Job) -> Any | None:
    """The `set` column, or None if the templates give what no Arrow column of text can hold."""
    mapping = job.options.mapping
    if mapping.verbatim:
        return fields[mapping.set_paths[0]]
    sets = mapping.sets(columns_of({path: fields[path] for path in mapping.set_paths}), count)
    assert isinstance(sets, Coded)
    names = to_list(sets.values)
    if not all(name is None or type(name) is str for name in names):
        return None
    return pa.DictionaryArray.from_arrays(sets.codes.astype("int32"), pa.array(names, pa.string()))


def _check_keys(keys: Any, rows: range, job: Job) -> None:
    """A sample tells whether many keys are like "NA". All are read only if some may be rounded."""
    if is_text(keys.type):
        buffers = getattr(keys, "dictionary", keys).buffers()[2:]
        suspect = any(b"E+" in buffer.to_pybytes().upper() for buffer in filter(None, buffers))
        check_keys(scalars_of(keys if suspect else keys.slice(0, _SAMPLED)), rows, job)


def _fitted(batch: Any, rows: range, job: Job) -> Iterator[Message]:
    data = stream_of(batch)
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
