"""Reading a configuration file, with errors that name the setting and the remedy."""

import codecs
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import msgspec
from msgspec import inspect

from vennd.config.settings import Config
from vennd.config.types import Duration, Size
from vennd.errors import ConfigError
from vennd.text import suggestion
from vennd.units import parse_size, parse_span

_WITH_LOCATION = re.compile(r"(.*?)(?: - at `\$\.?(.*)`)?", re.DOTALL)
_UNKNOWN = re.compile(r"Object contains unknown field `(.*)`", re.DOTALL)
_INVALID = re.compile(r"Invalid enum value (.*)", re.DOTALL)
_MISSING = re.compile(r"Object missing required field `(.*)`")


def load(path: Path | None, overrides: Mapping[str, Any] | None = None) -> Config:
    """The settings in a TOML file, or the defaults if there is none. `overrides` take priority."""
    document = {} if path is None else _read(path)
    for name, value in (overrides or {}).items():
        both_tables = isinstance(value, dict) and isinstance(document.get(name), dict)
        document[name] = document[name] | value if both_tables else value
    try:
        return parse(document)
    except ConfigError as error:
        raise ConfigError(f"{path}: {error.message}" if path else error.message) from None


def parse(document: Mapping[str, Any]) -> Config:
    """The settings in a decoded TOML document."""
    try:
        return msgspec.convert(document, Config, dec_hook=_quantity)
    except msgspec.ValidationError as error:
        raise ConfigError(_explain(str(error))) from None


def _read(path: Path) -> dict[str, Any]:
    try:
        data = path.read_bytes()
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = data.decode("utf-16" if wide else "utf-8-sig")
        return tomllib.loads(re.sub("\r\n?", "\n", text))
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{path}: line {line} is not UTF-8; save the file as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"{path} is not valid TOML: {error}") from None


def _quantity(kind: type, value: object) -> Duration | Size:
    """Convert a value like "10s" or "4KiB". msgspec calls this for types it does not know."""
    if kind is Duration:
        return Duration(parse_span(str(value)))
    size = value if type(value) is int else parse_size(str(value))
    if size < 1:
        raise ValueError(f"expected a size above 0, not {value!r}")
    return Size(size)


def _settings(kind: inspect.Type, prefix: str = "") -> Iterator[tuple[str, inspect.Type]]:
    """Every setting under a type, by its dotted name."""
    if isinstance(kind, inspect.UnionType):
        for member in kind.types:
            yield from _settings(member, prefix)
    elif isinstance(kind, inspect.VarTupleType):
        yield from _settings(kind.item_type, prefix)
    elif isinstance(kind, inspect.StructType):
        for field in kind.fields:
            yield prefix + field.name, field.type
            yield from _settings(field.type, f"{prefix}{field.name}.")


def _explain(complaint: str) -> str:
    """Reword a msgspec validation error in terms of settings, with a suggestion if one fits."""
    placed = _WITH_LOCATION.fullmatch(complaint)
    fault, place = (placed[1], placed[2] or "") if placed else (complaint, "")
    name = re.sub(r"\[\d+\]", "", place)
    settings = dict(_settings(inspect.type_info(Config)))
    if unknown := _UNKNOWN.fullmatch(fault):
        wrong = unknown[1]
        siblings = [leaf for s in settings for head, _, leaf in [s.rpartition(".")] if head == name]
        elsewhere = [s for s in settings if s.rpartition(".")[2] == wrong]
        hint = suggestion(elsewhere[0], elsewhere) if elsewhere else suggestion(wrong, siblings)
        fault = f"unknown setting {wrong!r}" + (hint or f"; expected one of {', '.join(siblings)}")
    elif invalid := _INVALID.fullmatch(fault):
        kind = settings.get(name)
        kinds = kind.types if isinstance(kind, inspect.UnionType) else (kind,)
        choices = [repr(v) for k in kinds if isinstance(k, inspect.LiteralType) for v in k.values]
        fault = f"expected one of {', '.join(choices)}, not {invalid[1]}"
    elif missing := _MISSING.fullmatch(fault):
        fault = f"{missing[1]} must be set"
    elif place == "kafka":
        fault = "write each source as [[kafka]], in double brackets"
    return f"{place}: {fault}" if place else fault
