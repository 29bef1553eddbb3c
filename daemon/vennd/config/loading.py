"""Reading a configuration file, with errors that name the setting and the remedy."""

import codecs
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import msgspec
from msgspec import inspect

from vennd.config.leniency import tidy
from vennd.config.lookalikes import lookalike
from vennd.config.settings import Config
from vennd.config.types import Duration, Size
from vennd.errors import ConfigError
from vennd.text import suggestion
from vennd.units import parse_size, parse_span

_WITH_LOCATION = re.compile(r"(.*?)(?: - at `\$\.?(.*)`)?", re.DOTALL)
_UNKNOWN = re.compile(r"Object contains unknown field `(.*)`", re.DOTALL)
_INVALID = re.compile(r"Invalid enum value (.*)", re.DOTALL)
_MISSING = re.compile(r"Object missing required field `(.*)`")
_TOML_PLACE = re.compile(r"\(at line (\d+), column (\d+)\)")
_ESCAPE = re.compile(r"\\(?:x[0-9a-f]{2}|u[0-9a-f]{4})")
# The kinds in msgspec's errors, as a TOML file shows them.
_KINDS = {
    "int": "a whole number",
    "float": "a number",
    "str": "text in quotes",
    "bool": "true or false",
    "array": "a list in square brackets",
    "object": "a table",
}
_WRONG_KIND = re.compile(r"Expected `([a-z |]+)`, got `(\w+)`")
_CONFIG = inspect.type_info(Config)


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
        return msgspec.convert(tidy(document, _CONFIG), Config, dec_hook=_quantity)
    except msgspec.ValidationError as error:
        fault = _explain(str(error), document)
    # A message quotes a value by its repr, which shows a no-break space only as \xa0.
    if found := lookalike(_ESCAPE.sub(lambda escape: chr(int(escape[0][2:], 16)), fault)):
        fault += f" (it holds {found})"
    raise ConfigError(fault)


def _read(path: Path) -> dict[str, Any]:
    try:
        data = path.read_bytes()
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = re.sub("\r\n?", "\n", data.decode("utf-16" if wide else "utf-8-sig"))
        return tomllib.loads(text)
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{path}: line {line} is not UTF-8; save the file as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"{path} is not valid TOML: {error}{_cause(text, str(error))}") from None


def _cause(text: str, complaint: str) -> str:
    """A clause that names the likely cause of a syntax error. It quotes nothing from the file."""
    lines, place = text.split("\n"), _TOML_PLACE.search(complaint)
    line = lines[int(place[1]) - 1] if place else lines[-1]
    column = int(place[2]) - 1 if place else len(line)
    # A text that ends in a curly quote runs on to the end of its line.
    if found := lookalike(line[column : column + 1] or line.rstrip(" ")[-1:]):
        return f": that is {found}"
    name, equals, value = (part.strip() for part in line.partition("="))
    if name.startswith("```"):
        return ": delete the lines of backticks, which came from a page of Markdown"
    if name.startswith((";", "//")):
        return ": a comment starts with #"
    if "\\" in value and value.startswith('"'):
        return ": put a text that has backslashes in single quotes"
    if not equals or ":" in name:
        return ": write a setting as name = value" * (":" in name)
    if not value:
        return ": give it a value, or leave the line out"
    if value.startswith(('"', "'", "{")) or "overwrite" in complaint:
        return ""
    return ': put text in quotes, like "10s", and write numbers like 4096 or 0.5, true and false'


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


def _explain(complaint: str, document: Mapping[str, Any]) -> str:
    """Reword a msgspec validation error in terms of settings, with a suggestion if one fits."""
    placed = _WITH_LOCATION.fullmatch(complaint)
    fault, place = (placed[1], placed[2] or "") if placed else (complaint, "")
    name = re.sub(r"\[\d+\]", "", place)
    settings = dict(_settings(_CONFIG))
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
    elif place == name and _is_list_of_tables(settings.get(name)):
        fault = f"write each source as [[{name}]], in double brackets"
    elif wrong_kind := _WRONG_KIND.fullmatch(fault):
        wanted = [_KINDS[name] for name in wrong_kind[1].split(" | ") if name in _KINDS]
        fault = f"expected {' or '.join(wanted)}, not {_found(document, place)}"
    return f"{place}: {fault}" if place else fault


def _is_list_of_tables(kind: inspect.Type | None) -> bool:
    return isinstance(kind, inspect.VarTupleType) and isinstance(kind.item_type, inspect.StructType)


def _found(document: Any, place: str) -> str:
    """The value at a place, for a message. A table may hold a password, so it is only named."""
    for step in re.findall(r"[^.\[\]]+", place):
        if isinstance(document, list | tuple) and step.isdigit():
            document = document[int(step)]
        elif isinstance(document, Mapping):
            document = document.get(step, document)
    if isinstance(document, Mapping | list | tuple):
        return "a table" if isinstance(document, Mapping) else "a list"
    if isinstance(document, str):
        return "this text" if "sasl" in place or "@" in document else f"{document!r:.80}"
    return str(document).lower()
