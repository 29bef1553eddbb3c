"""The numbers that can be asked of set expressions."""

from dataclasses import dataclass
from typing import TypeAlias

from vennd.estimate.membership.expression import Expression


@dataclass(frozen=True)
class Count:
    """The number of keys."""

    of: Expression


@dataclass(frozen=True)
class Weight:
    """The total weight of the keys."""

    of: Expression


@dataclass(frozen=True)
class Sum:
    """The sum of an attribute. True is 1; missing values are left out; text, with a warning."""

    attr: str
    of: Expression


@dataclass(frozen=True)
class Avg:
    """The plain mean of the values that `Sum` adds."""

    attr: str
    of: Expression


@dataclass(frozen=True)
class Jaccard:
    """The weight in both over the weight in either."""

    left: Expression
    right: Expression


@dataclass(frozen=True)
class Hamming:
    """The weight in one and not the other."""

    left: Expression
    right: Expression


@dataclass(frozen=True)
class Share:
    """`left` given `right`: the weight in both over the weight in `right`."""

    left: Expression
    right: Expression


Measure: TypeAlias = Count | Weight | Sum | Avg | Jaccard | Hamming | Share
