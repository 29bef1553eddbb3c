"""Conversions of pyarrow's arrays, for `columnar`."""

import sys
from itertools import pairwise
from typing import Any

import pyarrow as pa

from vennd.events.columns import to_list
from vennd.events.formats.arrow.columns import load_arrow
from vennd.events.reasons import MessageError
from vennd.sources.files.job import Job
from vennd.sources.files.messages import decoded


def stream_of(batch: Any) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    return bytes(sink.getvalue())


def columns_of(arrays: dict[str, Any]) -> dict[str, Any]:
    """The arrays as the daemon would read them."""
    if not arrays:
        return {}
    return load_arrow(stream_of(pa.record_batch(arrays)), arrays, sys.maxsize)[0]


def inner(struct: Any, index: int, path: str) -> Any:
    """A struct's field, null wherever the struct is. Refuses a union, on which pyarrow aborts."""
    from pyarrow import compute

    kind = struct.type.field(index).type
    if pa.types.is_union(getattr(kind, "storage_type", kind)):
        raise MessageError(f"{path!r} is a union, which is not read; cast it to text or a number")
    return compute.struct_field(struct, [index])


def sliceable(array: Any, job: Job) -> Any:
    """The array in a form that is small once sliced.

    A slice of a dictionary or view array would carry the whole dictionary or all the buffers.
    """
    if isinstance(array, pa.DictionaryArray) and array.dictionary.nbytes > job.limit // 64:
        array = sliceable(array.dictionary, job).take(array.indices)
    if array.type in (pa.string_view(), pa.binary_view()):  # which pyarrow's cast can crash on
        texts = pa.array(to_list(columns_of({"texts": array})["texts"]), pa.large_binary())
        return texts.view(pa.large_string()) if is_text(array.type) else texts
    return array


def is_text(kind: Any) -> bool:
    """Whether this type holds text in any encoding, as opposed to bytes."""
    return _unencoded(kind) in (pa.string(), pa.large_string(), pa.string_view())


def is_binary(kind: Any) -> bool:
    kind = _unencoded(kind)
    varying = (pa.binary(), pa.large_binary(), pa.binary_view())
    return kind in varying or bool(pa.types.is_fixed_size_binary(kind))


def _unencoded(kind: Any) -> Any:
    encoded = pa.types.is_dictionary(kind) or pa.types.is_run_end_encoded(kind)
    return kind.value_type if encoded else kind


def scalars_of(array: Any) -> list[Any]:
    """An array's values as the daemon would read them. Text is `str`, and bytes are untouched."""
    values = to_list(columns_of({"values": array})["values"]) if len(array) else []
    return decoded(values) if is_text(array.type) else values


def is_list(kind: Any) -> bool:
    """Whether this type is a list or a map."""
    return isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType | pa.MapType)


def values_of(array: Any, path: str) -> list[Any]:
    """An array as Python's lists, maps and scalars, for a mapping that reaches inside lists.

    Scalars are as the daemon would read them, except that times are text. pyarrow's own conversion
    would give classes that no message has. A value of a type that is never read is null.
    """
    kind = array.type
    if pa.types.is_struct(kind):
        fields = [(at, f.name) for at, f in enumerate(kind) if not pa.types.is_union(f.type)]
        columns = [values_of(inner(array, at, path), path) for at, _ in fields]
        found: list[Any] = [
            {name: column[row] for (_, name), column in zip(fields, columns, strict=True)}
            for row in range(len(array))
        ]
    elif isinstance(kind, pa.FixedSizeListType):
        return values_of(array.cast(pa.list_(kind.value_type)), path)
    elif is_list(kind):
        edges = array.offsets.to_pylist()
        items = values_of(array.values[edges[0] : edges[-1]], path)
        found = [items[start - edges[0] : end - edges[0]] for start, end in pairwise(edges)]
        if pa.types.is_map(kind):
            found = [dict(map(_entry, entries)) for entries in found]
    else:
        try:
            found = scalars_of(array.cast(pa.string()) if pa.types.is_temporal(kind) else array)
        except MessageError:
            return [None] * len(array)
    if array.null_count:
        nulls = array.is_null().to_pylist()
        return [None if null else value for value, null in zip(found, nulls, strict=True)]
    return found


def _entry(entry: dict[str, Any]) -> tuple[str, Any]:
    name, value = entry.values()
    return str(decoded([name])[0]), value


def in_utc(array: Any, steps: list[str]) -> Any:
    """The array, with the timestamps at the end of these steps into it marked as UTC."""
    return array.view(_in_utc(array.type, steps))


def _in_utc(kind: Any, steps: list[str]) -> Any:
    if pa.types.is_timestamp(kind):
        return pa.timestamp(kind.unit, kind.tz or "UTC")
    if pa.types.is_struct(kind):
        return pa.struct(
            f.with_type(_in_utc(f.type, steps[steps.index(f.name) + 1 :])) if f.name in steps else f
            for f in kind
        )
    if pa.types.is_list(kind):
        return pa.list_(kind.value_field.with_type(_in_utc(kind.value_type, steps)))
    return kind
