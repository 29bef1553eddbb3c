"""Sketches and queries in one process, with no daemon (docs/python.md).

Keys are read by the daemon's own rules and questions are in its query language, so the same
data gives the same answer here and there.
"""

import sys
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Self

import msgpack
import msgspec
import numpy as np

from vennd import query, sketch
from vennd.config import Limits
from vennd.errors import ConfigError, FormatError, QueryError, VenndError
from vennd.events.validate import rules, scalars
from vennd.events.validate.keys import key_rules
from vennd.grid import Grid, Pane
from vennd.query.syntax import ast
from vennd.query.syntax.parser import parse
from vennd.sketch import Attribute, Entries, Sampling, normal_attribute, normal_text
from vennd.sketch.formats import theta
from vennd.sketch.key_forms import KeyForm
from vennd.sketch.sampling import KeyType, Ranks

_DEFAULT = Sampling()
_MAGIC = b"vennd sketch"
_VERSION = 2
_CHECKSUM_SIZE = 4

# The other limits protect a daemon from its clients. Here the caller is the only client.
_LIMITS = Limits(query_rows=2**31, query_entries=2**62)


class Sketch:
    """A sample of a set of keys. It never changes; `merge` gives a new one."""

    __slots__ = ("_attributes", "_sketch")

    def __init__(
        self,
        keys: Iterable[Any] = (),
        *,
        weights: Iterable[Any] | None = None,
        attrs: Mapping[str, Iterable[Any]] | None = None,
        k: int = _DEFAULT.k,
        ranks: Ranks = _DEFAULT.ranks,
        seed: int = _DEFAULT.seed,
        key_type: KeyType = _DEFAULT.key_type,
        keep_keys: bool = _DEFAULT.keep_keys,
        threshold: float | None = None,
        sightings: int = _DEFAULT.sightings,
        registers: bool = _DEFAULT.registers,
        key_form: KeyForm = _DEFAULT.key_form,
    ) -> None:
        """`weights` and each of `attrs` have a value for each key. The rest are as `[sketch]`."""
        sampling = _sampling(
            k=k,
            ranks=ranks,
            seed=seed,
            key_type=key_type,
            keep_keys=keep_keys,
            threshold=threshold,
            sightings=sightings,
            registers=registers,
            key_form=key_form,
        )
        entries = _entries(sampling, keys, weights, attrs or {})
        self._sketch = sketch.merge(sampling, [], entries)
        # Sampled or not, so that a rare attribute is never taken for a misspelt one.
        self._attributes = frozenset(entries.attrs)

    def __len__(self) -> int:
        """The number of keys sampled, which is the size of the set only if `exact`."""
        return len(self._sketch)

    def __eq__(self, other: object) -> bool:
        return self.to_bytes() == other.to_bytes() if isinstance(other, Sketch) else NotImplemented

    def __hash__(self) -> int:
        return hash(self.to_bytes())

    def __repr__(self) -> str:
        return f"<Sketch of {len(self):,} {'keys, exact' if self.exact else 'sampled keys'}>"

    def __reduce__(self) -> tuple[Callable[[bytes], Self], tuple[bytes]]:
        return type(self).from_bytes, (self.to_bytes(),)

    @property
    def exact(self) -> bool:
        """Whether it holds every key of its set."""
        return self._sketch.exact

    def merge(self, *others: "Sketch") -> Self:
        """The sketch of the keys of all, with this one's settings."""
        parts: list[Sketch] = [self, *others]
        sampling = _coordinated(parts)
        merged = sketch.merge(sampling, [part._sketch for part in parts])
        return self._of(merged, (name for part in parts for name in part._attributes))

    def to_bytes(self) -> bytes:
        """Everything, with the settings and a checksum."""
        settings = msgspec.to_builtins(self._sketch.sampling)
        del settings["key_secret"]  # Only a daemon has one.
        if settings["key_form"] == "text":
            del settings["key_form"]
        if self._sketch.format == 1:  # keeps the bytes that it had
            del settings["sightings"], settings["registers"]
        body = msgpack.packb([settings, sorted(self._attributes), sketch.encode(self._sketch)])
        data = _MAGIC + bytes([self._sketch.format]) + body
        return data + _checksum(data)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        data = bytes(memoryview(data))
        content, start = data[:-_CHECKSUM_SIZE], len(_MAGIC) + 1
        if len(content) < start or not content.startswith(_MAGIC):
            raise FormatError("these bytes are not from Sketch.to_bytes; for Theta, use from_theta")
        if not 1 <= content[start - 1] <= _VERSION:
            raise FormatError(
                f"the sketch has format {content[start - 1]}, and this vennd reads formats up "
                f"to {_VERSION}: read it with the newer vennd that wrote it",
                code="newer_format",
            )
        if data[-_CHECKSUM_SIZE:] != _checksum(content):
            raise FormatError("the sketch is damaged or cut short (its checksum fails)")
        try:
            form = tuple[Sampling, list[str], bytes]
            sampling, attributes, encoded = msgspec.msgpack.decode(content[start:], type=form)
        except (msgspec.DecodeError, UnicodeError, ConfigError) as error:
            raise FormatError(f"not a valid sketch: {error}") from None
        return cls._of(sketch.decode_checked(encoded, sampling), attributes)

    def to_theta(self) -> bytes:
        """A compact Theta sketch of Apache DataSketches: the plain sample's hashes, unweighted."""
        return theta.to_theta(self._sketch)

    @classmethod
    def from_theta(cls, data: bytes, **settings: Any) -> Self:
        """`settings` are the constructor's; `seed` and `key_type` must be those that made it."""
        return cls._of(theta.from_theta(bytes(memoryview(data)), _sampling(**settings)), ())

    @classmethod
    def _of(cls, inner: sketch.Sketch, attributes: Iterable[str]) -> Self:
        made = cls.__new__(cls)
        made._sketch, made._attributes = inner, frozenset(attributes)
        return made


def answer(
    q: str,
    sets: Mapping[str, Sketch],
    *,
    confidence: float = 0.95,
    totals: Mapping[str, float] | None = None,
) -> dict[str, Any]:
    """What `Client.query` gives, for sketches by name. They have no time, so no windows."""
    _refuse_times(parse(q, _LIMITS))
    known = {name: _plain(total) for name, total in (totals or {}).items()}
    view = _Sets(sets)
    return query.answer(q, view, now=0, confidence=float(confidence), limits=_LIMITS, totals=known)


class _Sets:
    """A query's View of sketches by name: one pane each."""

    grid = Grid()

    def __init__(self, sets: Mapping[str, Sketch]) -> None:
        self._sets = _by_normal_name(sets, "sets")
        self.sampling = _coordinated(list(self._sets.values()))

    def knows(self, name: str) -> bool:
        return name in self._sets

    def names(self) -> Sequence[str]:
        return list(self._sets)

    def attributes(self) -> Collection[str]:
        return {name for part in self._sets.values() for name in part._attributes}

    def panes(self, names: Sequence[str], start: int | None, end: int | None) -> list[Pane]:
        return [Pane(name, 0) for name in sorted(names)]

    def sketches(self, panes: Sequence[Pane], *, details: bool = True) -> Iterator[sketch.Sketch]:
        return (self._sets[pane.name]._sketch for pane in panes)

    def caveats(self, start: int | None, end: int | None) -> list[str]:
        return []


def _refuse_times(parsed: ast.Query) -> None:
    expressions = list(ast.walk(parsed.measure.arguments))
    clocked = [part.position for part in expressions if isinstance(part, ast.Then)]
    clocked += [field.position for field in ast.fields_read(parsed) if field.of_time]
    if clocked:
        raise QueryError(
            "a Sketch has no time, so it cannot tell order, hour or weekday: give it the hour "
            "or weekday as an attribute, or send the events to a daemon",
            position=min(clocked),
            code="not_applicable",
        )
    parts = [part.start for part in expressions if isinstance(part, ast.Windowed | ast.EachPeriod)]
    if parts or parsed.during or parsed.every:
        raise QueryError(
            "a Sketch has no time, so the query can have no window or span: make a sketch for "
            "each period, name them like JFK/07-04, and choose among them with a glob",
            position=min(parts, default=None),
            code="not_applicable",
        )


def _sampling(**settings: Any) -> Sampling:
    if unknown := settings.keys() - (Sampling.__dataclass_fields__.keys() - {"key_secret"}):
        raise TypeError(f"a sketch has no setting named {min(unknown)!r}")
    try:
        return msgspec.convert({name: _plain(v) for name, v in settings.items()}, Sampling)
    except msgspec.ValidationError as error:
        fault, _, name = str(error).partition(" - at `$.")
        raise ConfigError(f"the setting {name.rstrip('`')} cannot be used: {fault}") from None


def _coordinated(sketches: Sequence[Sketch]) -> Sampling:
    """The first one's settings, if all can be combined with it."""
    for each in sketches:
        if not isinstance(each, Sketch):
            raise TypeError(f"expected a Sketch, not a {type(each).__name__}: use Sketch(keys)")
        sketches[0]._sketch.sampling.require_coordinated(each._sketch.sampling)
    return sketches[0]._sketch.sampling if sketches else _DEFAULT


def _entries(
    sampling: Sampling,
    keys: Iterable[Any],
    weights: Iterable[Any] | None,
    attrs: Mapping[str, Iterable[Any]],
) -> Entries:
    rule, shortcut = key_rules(sampling, sys.maxsize)
    if sampling.key_form == "text":
        rule = partial(sketch.normal_key, key_type=sampling.key_type)
    column = _checked("keys", _column("keys", keys), partial(_key, rule=rule), shortcut)
    size = len(column)
    weighed = sketch.repeated(1.0, size)
    if weights is not None:
        weighed = _checked(
            "weights", _column("weights", weights, size), scalars.weight, scalars.plain_weights
        )
    attributes = {
        name: attribute
        for name, values in _by_normal_name(attrs, "attrs").items()
        if (attribute := _attribute(f"attrs[{name!r}]", values, size)).values
    }
    return Entries(sketch.hash_keys(column, sampling.hash_seed), weighed, column, attributes)


def _key(value: object, rule: rules.Rule) -> Any:
    if (key := rule(value)) in (None, b""):
        raise ValueError("a key cannot be null or empty")
    return key


def _attribute(label: str, values: Iterable[Any], size: int) -> Attribute:
    column = _column(label, values, size)
    listed = column if isinstance(column, list) else column.tolist()
    normal, refused = rules.each(listed, normal_attribute)
    _refuse(label, listed, normal_attribute, refused)
    return Attribute.of(normal)


def _column(label: str, values: Iterable[Any], size: int | None = None) -> Any:
    """An array of numbers, or a list of Python's own values."""
    column: Any = np.asanyarray(values) if hasattr(values, "__array__") else values
    unordered = size is not None and isinstance(values, set | frozenset)
    if (
        isinstance(values, str | bytes | Mapping)
        or not isinstance(column, Iterable)
        or getattr(column, "ndim", 1) != 1
        or unordered
    ):
        raise TypeError(f"{label} must be a list or one column, not a {type(values).__name__}")
    if isinstance(column, np.ndarray) and column.dtype.kind in "mM":
        raise TypeError(f"{label} cannot hold times: convert them to text or numbers")
    if type(column) is np.ndarray and column.dtype.kind in "if":
        column = column.astype(np.int64 if column.dtype.kind == "i" else np.float64)
    else:
        column = column.tolist() if isinstance(column, np.ndarray) else list(column)
        if any(issubclass(kind, np.generic) for kind in set(map(type, column))):
            column = list(map(_plain, column))
    if size is not None and len(column) != size:
        message = f"{label} has {len(column):,} values for {size:,} keys: give one for each key"
        raise VenndError(message, code="bad_value")
    return column


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) and value.dtype.kind not in "mM" else value


def _checked(label: str, column: Any, rule: rules.Rule, shortcut: rules.Shortcut) -> Any:
    if not len(column):
        return np.empty(0, np.int64)
    values, refused = rules.apply(column, rule, shortcut)
    _refuse(label, column, rule, refused)
    return values


def _refuse(label: str, column: Any, rule: rules.Rule, refused: Any) -> None:
    if len(refused):
        row = int(refused.min())
        complaint = rules.complaint(f"{label}[{row}] is", rule, _plain(column[row]))
        raise VenndError(complaint, code="bad_value")


def _by_normal_name(given: Mapping[str, Any], label: str) -> dict[str, Any]:
    named: dict[str, Any] = {}
    for name, value in given.items():
        (normal,), _ = rules.each([_plain(name)], normal_text)
        if not normal or normal in named:
            raise VenndError(
                f"{label} has the name {name!r}: names must be text that is not empty, and that "
                "differs from the others once trimmed and in Unicode NFC",
                code="bad_value",
            )
        named[normal] = value
    return named


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(_CHECKSUM_SIZE, "little")
