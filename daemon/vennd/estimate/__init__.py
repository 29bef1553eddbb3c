"""Estimates, with intervals, of measures over set expressions (docs/estimators.md). No I/O.

Build an expression over sketches, wrap it in a measure, and ask an `Estimator`:

    jfk = Union([Leaf(sketch, label=pane) for pane, sketch in panes])
    heavy = Where(jfk, lambda entries: entries.weights > 5)
    estimator = Estimator(sampling, "perkey", confidence=0.95, check=raise_if_cancelled)
    estimator.answer(Count(Intersection([heavy, lga])))     # an Answer
    estimator.by(Jaccard(jfk, lga), "manufacturer")         # [(value or None, Answer), ...]
    estimator.overlap([jfk, lga, ewr])                      # [((0, 2), Answer), ...]
    estimator.sample(heavy)                                 # Entries and their probabilities
    estimator.require(Count(heavy))                         # refuses, or does nothing
    limiting_leaf([jfk, lga])                               # the Leaf of least threshold

An expression object is evaluated once and keeps the result for as long as it lives: use the
same object in many rows and its panes are read once. Give a `Union` all its items at once,
not as a chain. Everything that cannot be answered raises QueryError with the reason.

`membership` works out which sampled keys are in an expression, and `measurement` takes a measure
from there to its answer. `adjusted` and `attributes` add the keys up, with `intervals`.
`calibration` corrects the sum by the registers, and `slack` widens it for what the cap leaves open.
`sightings` has the measures that take every sighting, and `paper` the estimators that are not sums.
`counting` gives the same counts more quickly for some large tables.
"""

from vennd.estimate.answer import Answer
from vennd.estimate.estimator import ESTIMATORS, MOST_OVERLAP_ITEMS, Estimator
from vennd.estimate.measures import (
    OWN_WEIGHT,
    Avg,
    Count,
    Hamming,
    Jaccard,
    Measure,
    Share,
    Sightings,
    Sum,
    Total,
    Travel,
    Weight,
)
from vennd.estimate.membership.conditions import Clause, Has, Junction, LargestWeight, Test
from vennd.estimate.membership.evaluation import Needs
from vennd.estimate.membership.expression import (
    AtLeast,
    Difference,
    Expression,
    Intersection,
    Leaf,
    Union,
    Where,
    WithTotal,
    limiting_leaf,
)
from vennd.estimate.membership.folding import Folded
from vennd.estimate.membership.pooling import Pool, union_of_panes
from vennd.estimate.membership.terms import Derived, Field
from vennd.estimate.membership.timing import During, Repeated, Then

__all__ = [
    "ESTIMATORS",
    "MOST_OVERLAP_ITEMS",
    "OWN_WEIGHT",
    "Answer",
    "AtLeast",
    "Avg",
    "Clause",
    "Count",
    "Derived",
    "Difference",
    "During",
    "Estimator",
    "Expression",
    "Field",
    "Folded",
    "Hamming",
    "Has",
    "Intersection",
    "Jaccard",
    "Junction",
    "LargestWeight",
    "Leaf",
    "Measure",
    "Needs",
    "Pool",
    "Repeated",
    "Share",
    "Sightings",
    "Sum",
    "Test",
    "Then",
    "Total",
    "Travel",
    "Union",
    "Weight",
    "Where",
    "WithTotal",
    "limiting_leaf",
    "union_of_panes",
]
