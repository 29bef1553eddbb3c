"""Sketches of keys whose hashes a test chooses."""

import numpy as np

from vennd.estimate import Estimator, Leaf
from vennd.sketch import Entries, merge


def leaves(sampling, sets, fractions, weights):
    """A Leaf for each set of key numbers, which index the hash fractions and the weights."""
    hashes = (np.asarray(fractions) * 2.0**63).astype(np.uint64)
    table = Entries(hashes, np.asarray(weights, float), np.arange(len(hashes)), {})
    return [Leaf(merge(sampling, [], table.take(np.array(sorted(keys), int)))) for keys in sets]


def weighted_samples(panes):
    """The same sets as the paper samples them, and as format 1 has them."""
    return [Leaf(pane.sketch.weighted_sample()) for pane in panes]


def chances(sampling, expression, estimator="perkey"):
    """The probability of each counted key."""
    entries, found = Estimator(sampling, estimator).sample(expression)
    return dict(zip(entries.keys.tolist(), found.tolist(), strict=True)) if len(entries) else {}
