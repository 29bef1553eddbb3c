"""Says what a message had where a path found nothing, and what to write instead.

These texts name fields and kinds of value, but never a value, since keys may be secret.
"""

from typing import Any

from vennd.events.mapping.fieldmap import FieldMap
from vennd.events.mapping.paths import IntoList, find

_LONGEST_TUPLE = 8  # a longer list of mixed keys is taken for a column, without a warning


def kind_of(value: Any) -> str:
    if value is None or isinstance(value, bool):
        return "null" if value is None else "true or false"
    if isinstance(value, str | bytes):
        return "text"
    if isinstance(value, int | float):
        return "a number"
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "a map"
    return "a value of another type"


def into_list(part: str, path: str, marker: IntoList, fields: FieldMap) -> str:
    outer = marker.list_path(path)
    one = f"write {f'{outer}.0.{marker.rest}'!r} for its first item"
    every = f"{fields.advice('each', outer)} to make an event of each item, or "
    return f"{part} {path!r}: {outer!r} is a list; {'' if fields.each else every}{one}"


def mixed_key(document: dict[Any, Any], fields: FieldMap) -> str | None:
    """A warning if a column of keys looks like one key with other things, like ["AB12", 0.9]."""
    for path in fields.key_paths:
        values = find(document, path, None)
        if type(values) is not list or len(values) > _LONGEST_TUPLE:
            continue
        kinds = [_finer_kind(value) for value in values]
        distinct = list(dict.fromkeys(kind for kind in kinds if kind != "null"))
        # A producer that calls its column "key" may well send 42 beside "A42".
        if len(distinct) > 1 and (path != "key" or "a fraction" in distinct):
            wanted = f"{path}.{kinds.index('text' if 'text' in kinds else distinct[0])}"
            if fields.key_part.template:
                wanted = fields.key.replace(f"{{{path}}}", f"{{{wanted}}}")
            return (
                f"key {path!r} is a list of {' and '.join(distinct)}, and each item was counted "
                f"as a key; if only one of them is the key, {fields.advice('key', wanted)}"
            )
    return None


def _finer_kind(value: Any) -> str:
    return "a fraction" if type(value) is float and value % 1 > 0 else kind_of(value)
