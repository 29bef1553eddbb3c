"""The syntax tree of a query, and the ways to walk it.

A tree depends on the text alone, so it is immutable and can be cached. Every `position`, `start`
and `end` is an index into the text, kept so that errors can point at their cause.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from ipaddress import IPv4Network, IPv6Network
from typing import Literal, NamedTuple, TypeAlias

from vennd.query.syntax.patterns import Pattern
from vennd.sketch import AttrValue

CLAUSES = ("during", "by", "every", "top", "using", "unweighted")
# The words that may follow `using`. A test holds them equal to those of `vennd.estimate`.
ESTIMATORS: tuple[str, ...] = ("perkey", "union", "scs", "lcs", "ml", "ml_lcs")
ESTIMATORS += ("mimic", "mimic_wsr", "mimic_wsrd", "mimic_wsrc")


class CalendarSpan(NamedTuple):
    """A length of time as a query writes it, like `7d` or `1mo`.

    Exactly one of `months` and `seconds` is above 0. Days and weeks are stored as seconds, but are
    counted on the local clock, so a day may last 23 or 25 hours.
    """

    text: str
    position: int
    unit: str
    months: int
    seconds: int


class Moment(NamedTuple):
    """A named period, from a year down to a second, which lasts `length` from `start`.

    `start` is None for one that depends on when the query is asked. It then lies `ago` periods
    before the current one: 0 for `today` and `this week`, and 1 for `yesterday` and `last week`.
    """

    text: str
    position: int
    start: datetime | None
    length: CalendarSpan
    ago: int = 0


class Between(NamedTuple):
    """The window `first..last`. In a window of one moment, both are the same object.

    An open window has None for one of them.
    """

    first: Moment | None
    last: Moment | None


class Last(NamedTuple):
    """The window `last SPAN`."""

    span: CalendarSpan


Window: TypeAlias = Between | Last


class Relative(NamedTuple):
    """A window that moves with the row. `span` is None only for a bare `before`."""

    side: str  # "trailing", "before" or "after"
    span: CalendarSpan | None
    position: int

    @property
    def text(self) -> str:
        return f"{self.side} {self.span.text}" if self.span else self.side


class Field(NamedTuple):
    """Something that a key or a sighting has. `bits` is the prefix length of `cidr(key, N)`."""

    kind: Literal["attribute", "key", "weight", "length", "cidr", "hour", "weekday"]
    name: str
    position: int
    bits: int = 0

    @property
    def of_key(self) -> bool:
        """Whether it is worked out from the key's text."""
        return self.kind in ("key", "length", "cidr")

    @property
    def of_time(self) -> bool:
        return self.kind in ("hour", "weekday")


class Grouping(NamedTuple):
    """The clause `by FIELD, ...`."""

    fields: tuple[Field, ...]
    position: int

    @property
    def kind(self) -> Literal["key", "other"]:
        """It is "key" if the labels of the groups show keys, whole or in part."""
        return "key" if any(field.kind in ("key", "cidr") for field in self.fields) else "other"


@dataclass(frozen=True, slots=True, eq=False)
class Test:
    """One test of a field, like `seats > 100`. `x = 1` is stored as `x in (1)`."""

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
    """A set's name or a glob. A glob stands for the union of the sets that it matches."""

    pattern: Pattern
    position: int


@dataclass(frozen=True, slots=True, eq=False)
class Combined(Expression):
    """A union (`|`), an intersection (`&`), or the first part minus all the others (`-`)."""

    operator: str


@dataclass(frozen=True, slots=True, eq=False)
class Windowed(Expression):
    """`E[WINDOW]`."""

    window: Window | Relative


@dataclass(frozen=True, slots=True, eq=False)
class Where(Expression):
    condition: Condition


@dataclass(frozen=True, slots=True, eq=False)
class AtLeast(Expression):
    """`atleast(M, E, ...)`."""

    least: int


@dataclass(frozen=True, slots=True, eq=False)
class Then(Expression):
    """`A then B [within SPAN]`. `position` is that of the word `then`."""

    within: CalendarSpan | None
    position: int


@dataclass(frozen=True, slots=True, eq=False)
class Repeated(Expression):
    """`repeated(N, E)`."""

    least: int


@dataclass(frozen=True, slots=True, eq=False)
class EachSet(Expression):
    """`each(GLOB)`, which expands to one item for each matching set."""

    name: Name


@dataclass(frozen=True, slots=True, eq=False)
class EachPeriod(Expression):
    """`each(E, SPAN)`, which expands to one item for each span of E's window."""

    span: CalendarSpan


class Whole(NamedTuple):
    """A whole number of 1 or more, as `top`, `sample` and `atleast` take."""

    value: int
    position: int


class Word(NamedTuple):
    text: str
    position: int


class Measure(NamedTuple):
    name: str
    position: int
    arguments: tuple[Expression, ...]
    field: Field | None = None  # of sum, avg and total
    size: Whole | None = None  # of sample
    quantile: float = 0.5  # of travel


@dataclass(frozen=True, slots=True, eq=False)
class Query:
    text: str
    explain: bool
    measure: Measure
    during: Window | None = None
    by: Grouping | None = None
    every: CalendarSpan | None = None
    top: Whole | None = None
    using: Word | None = None
    unweighted: Word | None = None

    def source(self, expression: Expression) -> str:
        """The text from which an expression was parsed."""
        return self.text[expression.start : expression.end]


def walk(expressions: Sequence[Expression], *, into_windows: bool = True) -> Iterator[Expression]:
    """Yield the expressions and all their parts, parents first and from left to right.

    With `into_windows=False`, `E[WINDOW]` is yielded but E is not.
    """
    pending = list(reversed(expressions))
    while pending:
        yield (expression := pending.pop())
        if into_windows or not isinstance(expression, Windowed):
            pending += reversed(expression.parts)


def tests(condition: Condition) -> Iterator[Test]:
    """Yield the tests of a condition from left to right."""
    if isinstance(condition, Test):
        yield condition
    else:
        for part in condition.parts:
            yield from tests(part)


def fields_read(query: Query) -> Iterator[Field]:
    """Yield every field that the query reads: in its measure, its conditions and `by`."""
    if query.measure.field:
        yield query.measure.field
    for part in walk(query.measure.arguments):
        if isinstance(part, Where):
            yield from (test.field for test in tests(part.condition))
    if query.by:
        yield from query.by.fields


def names(expressions: Sequence[Expression], *, into_windows: bool = True) -> list[Name]:
    """The names and globs, from left to right."""
    return [
        part.name if isinstance(part, EachSet) else part
        for part in walk(expressions, into_windows=into_windows)
        if isinstance(part, Name | EachSet)
    ]


def unwindowed_names(expressions: Sequence[Expression]) -> list[Name]:
    """The names that have no window of their own."""
    return names(expressions, into_windows=False)


def relative_windows(expressions: Sequence[Expression]) -> list[Relative]:
    """The windows, at any depth, that move with the row."""
    windows = (part.window for part in walk(expressions) if isinstance(part, Windowed))
    return [window for window in windows if isinstance(window, Relative)]


def reads_each_sighting(query: Query) -> bool:
    """Whether the query counts, adds up or orders sightings, and not only keys."""
    return query.measure.name in ("sightings", "total", "travel") or any(
        isinstance(part, Then | Repeated) for part in walk(query.measure.arguments)
    )


def has_rows(query: Query) -> bool:
    """Whether the result is rows. This depends on the text alone, never on what is stored."""
    measure = query.measure
    if query.by or query.every or measure.name in ("overlap", "sample"):
        return True
    return any(map(expands, measure.arguments))


def expands(expression: Expression) -> bool:
    """Whether an `each` makes this a list of items. `atleast` gathers its items into one set."""
    if isinstance(expression, EachSet | EachPeriod):
        return True
    return not isinstance(expression, AtLeast) and any(map(expands, expression.parts))
