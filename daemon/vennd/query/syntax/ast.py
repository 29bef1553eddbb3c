"""A query as it was written. It knows no store and no clock, so it can be cached."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from ipaddress import IPv4Network, IPv6Network
from typing import Literal, NamedTuple, TypeAlias

from vennd.query.syntax.patterns import Pattern
from vennd.sketch import AttrValue

CLAUSES = ("during", "by", "every", "top", "using")
# The words that may follow `using`. A test holds them equal to those of `vennd.estimate`.
ESTIMATORS: tuple[str, ...] = ("perkey", "union", "scs", "lcs", "ml", "ml_lcs")
ESTIMATORS += ("mimic", "mimic_wsr", "mimic_wsrd", "mimic_wsrc")


class CalendarSpan(NamedTuple):
    """A number of months, or of seconds; whole days and weeks follow the calendar."""

    text: str
    position: int
    unit: str
    months: int
    seconds: int


class Moment(NamedTuple):
    """A year, month, day, hour, minute or second. With no `start`, today or yesterday."""

    text: str
    position: int
    start: datetime | None
    length: CalendarSpan


class Between(NamedTuple):
    first: Moment
    last: Moment


class Last(NamedTuple):
    span: CalendarSpan


Window: TypeAlias = Between | Last


class Field(NamedTuple):
    """Something that each key has: an attribute, or its text, weight or length."""

    kind: Literal["attribute", "key", "weight", "length"]
    name: str
    position: int


@dataclass(frozen=True, slots=True, eq=False)
class Test:
    """One question about a field. `in` stands for `=` too."""

    field: Field
    operator: str
    end: int
    values: tuple[AttrValue, ...] = ()
    pattern: Pattern | None = None
    network: IPv4Network | IPv6Network | None = None
    depth: int = 0


@dataclass(frozen=True, slots=True, eq=False)
class Logic:
    operator: Literal["and", "or", "not"]
    parts: tuple["Condition", ...]
    end: int
    depth: int


Condition: TypeAlias = Test | Logic


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class Expression:
    """A set of keys, written at `text[start:end]`, with `depth` levels below it."""

    start: int
    end: int
    parts: tuple["Expression", ...] = ()
    depth: int = 0


@dataclass(frozen=True, slots=True, eq=False)
class Name(Expression):
    pattern: Pattern
    position: int


@dataclass(frozen=True, slots=True, eq=False)
class Combined(Expression):
    """A union, an intersection, or the first part less all the others."""

    operator: str


@dataclass(frozen=True, slots=True, eq=False)
class Windowed(Expression):
    window: Window


@dataclass(frozen=True, slots=True, eq=False)
class Where(Expression):
    condition: Condition


@dataclass(frozen=True, slots=True, eq=False)
class AtLeast(Expression):
    least: int


@dataclass(frozen=True, slots=True, eq=False)
class EachSet(Expression):
    name: Name


@dataclass(frozen=True, slots=True, eq=False)
class EachPeriod(Expression):
    span: CalendarSpan


class Whole(NamedTuple):
    value: int
    position: int


class Word(NamedTuple):
    text: str
    position: int


class Measure(NamedTuple):
    name: str
    position: int
    arguments: tuple[Expression, ...]
    field: Field | None = None  # of sum and avg
    size: Whole | None = None  # of sample


@dataclass(frozen=True, slots=True, eq=False)
class Query:
    text: str
    explain: bool
    measure: Measure
    during: Window | None = None
    by: Field | None = None
    every: CalendarSpan | None = None
    top: Whole | None = None
    using: Word | None = None

    def source(self, expression: Expression) -> str:
        return self.text[expression.start : expression.end]


def walk(expressions: Sequence[Expression], *, into_windows: bool = True) -> Iterator[Expression]:
    """Every part of some expressions, from left to right."""
    pending = list(reversed(expressions))
    while pending:
        yield (expression := pending.pop())
        if into_windows or not isinstance(expression, Windowed):
            pending += reversed(expression.parts)


def tests(condition: Condition) -> Iterator[Test]:
    if isinstance(condition, Test):
        yield condition
    else:
        for part in condition.parts:
            yield from tests(part)


def fields_read(query: Query) -> Iterator[Field]:
    if query.measure.field:
        yield query.measure.field
    for part in walk(query.measure.arguments):
        if isinstance(part, Where):
            yield from (test.field for test in tests(part.condition))
    if query.by:
        yield query.by


def has_rows(query: Query) -> bool:
    """Whether the result is rows. This depends on the text alone, never on what is stored."""
    measure = query.measure
    if query.by or query.every or measure.name in ("overlap", "sample"):
        return True
    return any(map(expands, measure.arguments))


def expands(expression: Expression) -> bool:
    if isinstance(expression, EachSet | EachPeriod):
        return True
    return not isinstance(expression, AtLeast) and any(map(expands, expression.parts))
