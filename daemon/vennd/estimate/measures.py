"""The numbers that can be asked of set expressions."""

from dataclasses import dataclass
from typing import ClassVar, TypeAlias

from vennd.estimate.membership.expression import Expression
from vennd.estimate.membership.terms import Field

OWN_WEIGHT = " weight"  # each sighting's own weight; no attribute's name starts with a space


@dataclass(frozen=True)
class _OfOne:
    of: Expression
    weighted: ClassVar[bool] = False

    @property
    def arguments(self) -> tuple[Expression, ...]:
        return (self.of,)


@dataclass(frozen=True)
class _OfField:
    attr: Field
    of: Expression
    weighted: ClassVar[bool] = False

    @property
    def arguments(self) -> tuple[Expression, ...]:
        return (self.of,)


@dataclass(frozen=True)
class _OfTwo:
    """A key's weight is the largest of its sightings in either. If not `weighted`, it is 1."""

    left: Expression
    right: Expression
    weighted: bool = True

    @property
    def arguments(self) -> tuple[Expression, ...]:
        return self.left, self.right


class Count(_OfOne):
    """The number of keys."""


class Weight(_OfOne):
    """The total weight of the keys, each at the largest of its sightings."""

    weighted = True


class Sum(_OfField):
    """The sum of a field. True is 1; missing values are left out; text, with a warning."""


class Avg(_OfField):
    """The plain mean of the values that `Sum` adds."""


class Jaccard(_OfTwo):
    """The weight in both over the weight in either."""


class Hamming(_OfTwo):
    """The weight in one and not the other."""


class Share(_OfTwo):
    """`left` given `right`: the weight in both over the weight in `right`."""


class Sightings(_OfOne):
    """The number of sightings."""


@dataclass(frozen=True)
class Total:
    """An attribute, or `OWN_WEIGHT`, added up over sightings."""

    attr: str
    of: Expression
    weighted: ClassVar[bool] = False

    @property
    def arguments(self) -> tuple[Expression, ...]:
        return (self.of,)


@dataclass(frozen=True)
class Travel(_OfOne):
    """A quantile of the seconds to each sighting of a `Then` from the one that it follows."""

    quantile: float = 0.5


KeyMeasure: TypeAlias = Count | Weight | Sum | Avg | Jaccard | Hamming | Share
Measure: TypeAlias = KeyMeasure | Sightings | Total | Travel
