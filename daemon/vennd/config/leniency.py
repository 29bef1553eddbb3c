"""Reads settings as people type them, where that has only one meaning.

`tidy` walks a TOML document beside the types of the settings, so a new setting needs nothing here.
It never refuses a value. What it cannot read goes on unchanged, for msgspec to report.
"""

import re
from collections.abc import Mapping
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

from msgspec import inspect

from vennd.config.time_format import DAYS, EPOCH, SPREADSHEET
from vennd.config.types import Duration, Size

_TRUTHS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_TRUTHS |= {"1": True, "0": False}
_SYNONYMS = {"warn": "warning", "int": "integer", "string": "text"}
_INTEGER = re.compile(r"\+?(?:[0-9]{1,20}|[1-9][0-9]{0,2}([,_ ])[0-9]{3}(?:\1[0-9]{3}){0,5})")
_FLOAT = re.compile(r"\+?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_QUANTITY = re.compile(r"([0-9.]+) ?([A-Za-z]+)")
_SPANS = {
    "ms": "msec millisecond",
    "s": "sec second",
    "m": "min minute",
    "h": "hr hour",
    "d": "day",
    "w": "wk week",
    "mo": "month",
    "y": "yr year",
}
# A lone M is left out: it means months to some and minutes to others.
_SPAN_UNITS = {unit: unit for unit in _SPANS if unit != "m"} | {
    word + plural: unit
    for unit, words in _SPANS.items()
    for word in words.split()
    for plural in ("", "s")
}
# A lone K, M or G is left out: it is a power of 1000 to some programs and of 1024 to others.
_SIZE_UNITS = {unit.lower(): unit for unit in ("B", "kB", "MB", "GB", "KiB", "MiB", "GiB")}
_SIZE_UNITS |= {"bytes": "B", "ki": "KiB", "mi": "MiB", "gi": "GiB"}


def tidy(value: Any, kind: inspect.Type, name: str = "") -> Any:
    """The value in the spelling that `kind` takes, if it has one. `name` is its setting's."""
    kinds = kind.types if isinstance(kind, inspect.UnionType) else (kind,)
    for each in kinds:
        if isinstance(each, inspect.StructType) and isinstance(value, Mapping):
            known = {field.encode_name: field.type for field in each.fields}
            return {n: tidy(v, known[n], n) if n in known else v for n, v in value.items()}
        if isinstance(each, inspect.VarTupleType) and isinstance(value, list | tuple):
            return [tidy(item, each.item_type, name) for item in value]
    if not isinstance(value, str | int | float):
        return value
    if any(isinstance(each, inspect.StrType) for each in kinds):
        return _text(value, name)
    readings = (_scalar(value, each) for each in kinds)
    return next((reading for reading in readings if reading is not None), value)


def _text(value: str | float, name: str) -> Any:
    """Text is kept as it is, but for the settings in which some texts are fixed words."""
    word = str(value).strip().lower()
    if name == "http" and _TRUTHS.get(word) is False:
        return "off"
    if name == "time_format" and word in (EPOCH, DAYS, SPREADSHEET):
        return word
    return _timezone(value) if name == "timezone" and isinstance(value, str) else value


def _scalar(value: str | float, kind: inspect.Type) -> Any:
    """None if the value has no reading of this kind."""
    text = " ".join(str(value).split())
    match kind:
        case inspect.BoolType():
            return _TRUTHS.get(text.lower())
        case inspect.IntType():
            return _integer(text.removesuffix(".0"))
        case inspect.FloatType() if isinstance(value, str):
            return float(text) if _FLOAT.fullmatch(text) else None
        case inspect.LiteralType():
            return _choice(value, text.lower(), kind.values)
        case inspect.CustomType() if kind.cls is Duration:
            return _quantity(text, _SPAN_UNITS)
        case inspect.CustomType() if kind.cls is Size:
            return _integer(text) or _quantity(text, _SIZE_UNITS)
        case inspect.VarTupleType() if _is_one_item(value, kind.item_type):
            return [value]
    return None


def _is_one_item(value: object, kind: inspect.Type) -> bool:
    """Whether a value can stand for a list of itself. With a comma, it may be meant as several."""
    return not isinstance(kind, inspect.StructType) and "," not in str(value)


def _integer(text: str) -> int | None:
    return int(re.sub("[,_ ]", "", text)) if _INTEGER.fullmatch(text) else None


def _choice(value: object, text: str, choices: tuple[Any, ...]) -> Any:
    """A file's mode may be written as "660", as 660 or as TOML's 0o660."""
    spellings = [text, _SYNONYMS.get(text), text.replace("_", "-"), f"0{text}"]
    if type(value) is int:
        spellings.append(f"0{value:o}")
    return next((choice for choice in choices if str(choice).lower() in spellings), None)


def _quantity(text: str, units: Mapping[str, str]) -> str | None:
    if not (found := _QUANTITY.fullmatch(text)):
        return None
    return found[1] + units.get(found[2].lower(), found[2])


def _timezone(name: str) -> str:
    """A name that works is kept as it is, since a store records it."""
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        wanted = "_".join(name.lower().split())
        return next((zone for zone in available_timezones() if zone.lower() == wanted), name)
    return name
