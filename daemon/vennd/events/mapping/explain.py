"""Says what a message had where a path found nothing, and what to write instead.

These texts name fields and kinds of value, but never a value, since keys may be secret.
"""

from collections import deque
from itertools import islice
from typing import Any

from vennd.events.mapping.envelopes import Envelopes, parsed_key, part_of
from vennd.events.mapping.fieldmap import FieldMap
from vennd.events.mapping.paths import IntoList, find, first_step, starts_with_index, steps
from vennd.events.reasons import shown
from vennd.events.validate.scalars import is_blank

_LONGEST_TUPLE = 8  # a longer list of mixed keys is taken for a column, without a warning
_LISTED = 12  # names of fields
_SEARCHED = 200  # fields, for one that has the name which was not found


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


def absence(record: Any, path: str, whole: str = "the message") -> str:
    """A clause that says where a path ends without a value. `whole` is what to call the record."""
    value, rest, walked = record, path, list[str]()
    while True:
        place = repr(".".join(walked)) if walked else whole
        literal, _, after = rest.partition(".")
        step, following = first_step(rest)
        if isinstance(value, dict):
            if rest in value or literal in value:
                step, following = (rest, None) if rest in value else (literal, after)
            if step not in value:
                return f"{place} has no {step!r}{_only(value)}"
            value = value[step]
        elif not isinstance(value, list):
            return f"{place} is {kind_of(value)}" + ", not a map or a list" * (value is not None)
        elif not value:
            return f"{place} is an empty list"
        elif not starts_with_index(rest):
            return absence(value[0], rest, f"the first item of {place}")
        elif int(step) >= len(value):
            return f"{place} has no item {step}, as they count from 0 and it has {len(value):,}"
        else:
            value = value[int(step)]
        walked.append(step)
        if following is None:
            return f"{'.'.join(walked)!r} is {_emptiness(value)}"
        rest = following


def _emptiness(value: Any) -> str:
    if value is None:
        return "null"
    return "empty" if is_blank(value) or isinstance(value, list) else "listed as missing"


def _only(names: dict[Any, Any]) -> str:
    listed = ", ".join(map(shown, islice(names, _LISTED))) + ", ..." * (len(names) > _LISTED)
    return listed and f", only {listed}"


def envelope_absence(envelopes: Envelopes | None, message: int, path: str) -> str:
    """As `absence`, for a path like `@key.site`."""
    name, (first, rest) = part_of(path), first_step(path)
    if not (values := envelopes.part(name) if envelopes else None):
        return f"the message has no {first!r}, and this source's messages come with no {name}"
    value = values[message]
    if name == "headers":
        if rest is None or rest in dict(value):
            return f"{path!r} is null, empty or listed as missing"
        return f"the message has no header {rest!r}{_only(dict(value))}"
    if rest is None:
        return f"the record's {name} is {_emptiness(value)}"
    if name == "topic":
        levels = value.count("/") + 1
        return f"the topic {shown(value)} has nothing at {rest!r}; its levels are 0 to {levels - 1}"
    return absence(parsed_key(value), rest, "the record's key")


def elsewhere(record: Any, path: str, fields: FieldMap) -> str:
    """A clause that points to another field of this name, or "" if there is none."""
    wanted, left = steps(path)[-1].casefold(), _SEARCHED
    pending: deque[tuple[Any, str, str | None]] = deque([(record, "", None)])
    while pending and left > 0:
        value, prefix, outer = pending.popleft()  # `outer` is the list that the value is in
        for name, inner in islice(value.items() if isinstance(value, dict) else (), left):
            here, left = f"{prefix}{name}", left - 1
            if str(name).casefold() == wanted and here != path and inner is not None:
                if outer is None or fields.each or not outer.isprintable():
                    return f"; did you mean {shown(here)}?"
                every = fields.advice("each", outer[:200])
                return f"; there is a {shown(here)}, so {every} to make an event of each item"
            if isinstance(inner, list) and inner:
                pending.append((inner[0], f"{here}.0.", outer or here))
            elif isinstance(inner, dict):
                pending.append((inner, f"{here}.", outer))
    return ""


def into_list(part: str, path: str, marker: IntoList, fields: FieldMap) -> str:
    outer = marker.list_path(path)
    one = f"write {f'{outer}.0.{marker.rest}'!r} for its first item"
    every = f"{fields.advice('each', outer)} to make an event of each item, or "
    return f"{part} {path!r}: {outer!r} is a list; {'' if fields.each else every}{one}"


def list_key(path: str, fields: FieldMap) -> str:
    """The error for an event whose key is a list, where that cannot be a column."""
    every = "" if fields.each else f", or {fields.advice('each', path)} for an event of each"
    return f"key {path!r} is a list; write {f'{path}.0'!r} for its first item{every}"


def packed(path: str, fields: FieldMap) -> str:
    return (
        f"the field {path!r} holds packed bytes, which are rejected, or read as trimmed text that "
        f"may merge distinct values; if it is an address, {fields.form_advice(path)} (or mac, uuid)"
    )


def mixed_key(document: dict[Any, Any], fields: FieldMap) -> str | None:
    """A warning if a column of keys looks like one key with other things, like ["AB12", 0.9]."""
    for path in () if fields.each else fields.key_paths:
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
